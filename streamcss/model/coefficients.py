"""The coefficients X of M ≈ C X, and the error of that, from cells that the fit has not seen.

X is the least-squares fit of the filled table, which is its posterior mean. The squared error and
the squared norm are both a sum over the measured cells, which is exact, plus a sum over all the
others, for which the held-out cells stand as a random sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamcss.model.estimate import Estimate
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints, divide, with_intercept
from streamcss.numerics.projection import least_squares, padded, span
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample
from streamcss.numerics.stacks import row_dots, times

_FEWEST_CELLS, _NEGLIGIBLE = 10, 0.02  # held-out cells, unless they stand for so small a share
_RESAMPLES = 400
# Wider than 5% to 95%, because a bootstrap cannot see the large errors that its sample missed.
_QUANTILES = (0.97, 0.03)
_REFIT = 0.02  # the final coefficients use the held-out cells too, which moves their error a little


class HeldOut(NamedTuple):
    keys: Ints  # sorted, NaN cells included
    unmeasured: int  # the cells that those in the target columns stand for, less themselves


class PaperEstimator(NamedTuple):
    """The paper's coefficients, in place of the model's: plain least squares on each column's
    cells, or else the rescaled sums over the cells of a `second_pass`."""

    second_pass: Ints | None = None

    def coordinates(self, sample: Sample, vectors: Floats) -> Floats:
        """Of every column, in this orthonormal basis."""
        n_rows, n_cols = sample.shape
        if self.second_pass is None:
            return least_squares(sample, vectors, np.arange(n_cols))[0]
        sample = sample.where(np.isin(sample.keys, self.second_pass, assume_unique=True))
        sums: Floats = vectors.T @ sample.sparse()
        return sums * divide(n_rows, sample.counts)


def filled(sample: Sample, fitted: Callable[[], Model], columns: Ints) -> Floats:
    """These columns. The model is fitted only if they have gaps."""
    values = sample.dense(columns)
    if (gaps := np.isnan(values)).any():
        # Within the sample's range too, so that no estimate can overflow.
        values[gaps] = np.clip(np.nan_to_num(fitted().fitted(columns)), -1.999, 1.999)[gaps]
    return values


class Projection:
    """The matrix in the span of some `columns`.

    `fitted` gives the model, which the paper's `estimator` can do without.
    """

    def __init__(
        self,
        sample: Sample,
        fitted: Callable[[], Model],
        columns: Ints,
        center: bool,
        estimator: PaperEstimator | None = None,
    ) -> None:
        self._sample, self._fitted, self._center = sample, fitted, center
        values = filled(sample, fitted, columns)
        # Coefficients on a column this much smaller than the largest value would overflow.
        values = np.where(np.abs(values).max(axis=0, initial=0.0) < 1e-150, 0.0, values)
        self._design = with_intercept(values) if center else values
        self._vectors, self._independent = span(self._design)
        self._squares = np.zeros(sample.shape[1])  # of the errors in each column's measured cells
        if estimator is not None and self._independent:
            self._coordinates = estimator.coordinates(sample, self._vectors)
        else:
            self._coordinates = self._of_filled_table()

    def coefficients(self, columns: Ints) -> tuple[Floats, Floats]:
        """The intercept and X, if `columns` are those that span it."""
        weights = np.zeros((self._design.shape[1], self._sample.shape[1]))
        triangle = np.triu(self._vectors.T @ self._design[:, self._independent])
        weights[self._independent] = np.linalg.inv(triangle) @ self._coordinates
        weights[:, columns] = np.eye(len(weights))[:, int(self._center) :]
        return (weights[0], weights[1:]) if self._center else (np.zeros(weights.shape[1]), weights)

    def error(self, held: Sample, held_out: HeldOut, weights: Floats) -> Estimate | None:
        """With each column's errors times its weight. `held` has the held-out cells' values.

        Zeros say too little to count towards enough.
        """
        sample = self._sample
        rows, cols, values = held.rows, held.cols, held.values
        enough = np.count_nonzero(values) >= _FEWEST_CELLS
        if not enough and held_out.unmeasured > _NEGLIGIBLE * len(sample.keys):
            return None
        origin = np.nan_to_num(self._fitted().column_means()) * self._center
        means, squares = sample.moments
        norm = (squares + sample.counts * (means - origin) ** 2) @ weights**2
        error = self._squares @ weights**2
        predicted = row_dots(self._vectors[rows], self._coordinates.T[cols])
        misses = ((values - predicted) * weights[cols]) ** 2
        sizes = ((values - origin[cols]) * weights[cols]) ** 2
        error, norm = error + misses.sum(), norm + sizes.sum()
        if not (enough and held_out.unmeasured):
            return Estimate(*[float(np.sqrt(divide(error, norm)))] * 3)
        stands_for, count = held_out.unmeasured / len(held_out.keys), len(values)
        tops, bottoms = error / count + stands_for * misses, norm / count + stands_for * sizes
        return _root_of_ratio(tops, bottoms)

    def _of_filled_table(self) -> Floats:
        sample, model = self._sample, self._fitted()
        loadings = model.factors.loadings * (model.units.unit * model.has_values)[:, None]
        loadings[:, 0] += model.units.offset * model.has_values
        coordinates = loadings @ (model.factors.scores.T @ self._vectors)
        scores, vectors = padded(model.factors.scores), padded(self._vectors)
        for batch in sample.batches(np.arange(sample.shape[1]), scores.shape[1]):
            columns, rows = batch.places, batch.shared_rows
            basis = vectors[rows]
            residuals = batch.values - times(scores[rows], loadings[columns])
            coordinates[columns] += times(basis.swapaxes(-1, -2), residuals)
            errors = batch.values - times(basis, coordinates[columns])
            self._squares[columns] = row_dots(errors, errors)
        return coordinates.T


def _root_of_ratio(tops: Floats, bottoms: Floats) -> Estimate:
    """sqrt(sum(tops) / sum(bottoms)), with a studentised bootstrap interval.

    Squared errors are very skewed, and a normal interval would lie too low.
    """

    def log_ratio(tops: Floats, bottoms: Floats) -> tuple[Floats, Floats]:
        top, bottom = tops.mean(axis=-1, keepdims=True), bottoms.mean(axis=-1, keepdims=True)
        spread = (tops / top - bottoms / bottom).std(axis=-1) / np.sqrt(tops.shape[-1])
        return np.log(top / bottom)[..., 0], spread

    if not (tops.min() > 0 and bottoms.min() > 0):
        return Estimate(0.0, 0.0, 0.0)
    centre, spread = log_ratio(tops, bottoms)
    drawn = RandomSource(0, "bootstrap").integers(_RESAMPLES * len(tops), len(tops))
    drawn = drawn.reshape(_RESAMPLES, -1)
    centres, spreads = log_ratio(tops[drawn], bottoms[drawn])
    above, below = np.clip(np.quantile(divide(centres - centre, spreads), _QUANTILES), -8, 8)
    steps = [0, -spread * max(above, 0) - _REFIT, -spread * min(below, 0) + _REFIT]
    value, low, high = np.exp((centre + np.array(steps)) / 2).tolist()
    # Rounding alone leaves an error of about 1e-15, which no sample can pin down.
    return Estimate(value, low, high) if value > 1e-12 else Estimate(value, 0.0, 1e-11)
