"""A fitted model, and what it says of rows given some of their cells.

This is all that the rest of the library sees of it. Values go in and come out at the sample's
scale. Variances are in standard units, where their squares cannot overflow.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from streamcss.model import tuning
from streamcss.model.evidence import Units
from streamcss.model.factors import Factors, RowPrior, RowScores, condition
from streamcss.model.features import Blend, RowTrend
from streamcss.model.kernel import KernelCorrection
from streamcss.model.logits import Logits, chances, scores_given
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, slices
from streamcss.numerics.sample import Sample
from streamcss.numerics.stacks import flat, outer, quadratic_forms, row_dots, times


@dataclass(frozen=True)
class Model:
    factors: Factors
    units: Units
    floor: Floats  # the least and the most that each column can be
    ceiling: Floats
    has_values: Mask  # the other columns are predicted as NaN
    correction: KernelCorrection | None = None
    row_trend: RowTrend | None = None
    blend: Blend | None = None
    # Of each column's readings, which a new row is taken to have.
    usual_errors: Floats | None = None
    # Of 0/1 data. They make the predictions, and the factors still give the columns' covariance.
    logits: Logits | None = None

    def prior_of(self, rows: Ints) -> RowPrior | None:
        """What their features say of these rows of the sample."""
        return self.row_trend and self.row_trend.own_rows.of_rows(rows)

    def posterior(
        self,
        cells: Floats,
        columns: Ints,
        prior: RowPrior | None = None,
        errors: Floats | None = None,
    ) -> "Posterior":
        """Of rows that have these `cells`, which is rows × `columns` with NaN for holes."""
        if errors is None and self.usual_errors is not None:
            errors = self.usual_errors[columns]
        kind = LogisticPosterior if self.logits else Posterior
        return kind(self, cells, columns, prior, self.units.variances(errors, columns))

    def of_rows(self, sample: Sample, rows: Ints, columns: Ints) -> "Posterior":
        """Given their cells in these columns."""
        errors = sample.dense_errors(columns, rows)
        return self.posterior(sample.dense(columns, rows), columns, self.prior_of(rows), errors)

    def parts(self, n_rows: int) -> Iterator[slice]:
        """As many rows at a time as leave room for their scores' covariances."""
        return slices(n_rows, self.factors.rank**2 // 8)

    def in_parts(
        self, sample: Sample, rows: Ints, columns: Ints
    ) -> Iterator[tuple[Ints, "Posterior"]]:
        """`of_rows` for any number of them, with each part's places among the `rows`."""
        for block in slices(len(rows), len(columns) // 16):  # each takes a pass over the sample
            places, some = np.arange(block.start, block.stop), rows[block]
            cells, errors = sample.dense(columns, some), sample.dense_errors(columns, some)
            for part in self.parts(len(some)):
                own = self.prior_of(some[part]), None if errors is None else errors[part]
                yield places[part], self.posterior(cells[part], columns, *own)

    def guess_cells(self, sample: Sample, rows: Ints, cols: Ints, given: Ints) -> Floats:
        """The means and the deviations of scattered cells, from their rows' `given` cells."""
        distinct, down = np.unique(rows, return_inverse=True)
        wanted, across = np.unique(cols, return_inverse=True)
        guesses = np.empty((2, len(rows)))
        for places, posterior in self.in_parts(sample, distinct, given):
            here = np.isin(down, places)
            block = np.array([posterior.mean(wanted), posterior.deviation(wanted)])
            guesses[:, here] = block[:, down[here] - places[0], across[here]]
        return guesses

    def for_new_rows(self) -> "Model":
        """A small copy, without what concerns only the rows that it was fitted to."""
        factors, trend = self.factors.of_columns(np.arange(len(self.floor))), self.row_trend
        trend = trend and trend._replace(own_rows=trend.own_rows.of_rows(np.arange(0)))
        return replace(self, factors=factors, row_trend=trend)

    def with_rank(self, rank: int) -> "Model":
        """With the strongest factors alone. What the others explained counts as noise."""
        if rank >= self.factors.rank or self.logits:
            return self
        scores, loadings, noise, loading_variance, *_ = self.factors
        kept = slice(0, 1 + rank)
        noise = noise + row_dots(loadings[:, kept.stop :], loadings[:, kept.stop :])
        arrays = scores[:, kept], loadings[:, kept], noise, loading_variance
        factors = Factors(*arrays, limits=self.factors.limits)
        trend = self.row_trend and self.row_trend.with_rank(rank)
        return replace(self, factors=factors, correction=None, row_trend=trend)

    def of_columns(self, columns: Ints) -> "Model":
        """The same, of the matrix made of these columns."""
        arrays = self.floor[columns], self.ceiling[columns], self.has_values[columns]
        factors, units = self.factors.of_columns(columns), self.units.of_columns(columns)
        return Model(
            factors, units, *arrays, logits=self.logits and self.logits.of_columns(columns)
        )

    def for_rows_beyond(self, part: Mask) -> "Model":
        """For rows that may lie beyond all the old ones. Further factors leave their level free,
        and also that of this `part` of the columns."""
        ones = np.ones(len(part))

        def loosened(loadings: Floats) -> Floats:
            means = loadings[:, 0] - loadings[:, 0].mean()
            level = tuning.STRAY_LEVEL * ones
            of_part = tuning.STRAY_PART * (part - part.mean())
            return np.column_stack([loadings, level, of_part, tuning.STRAY_SLOPE * means])

        if logits := self.logits:
            logits = logits._replace(loadings=loosened(logits.loadings), peers=logits.peers[:0])
            return replace(self, logits=logits)
        factors = self.factors
        noise = tuning.STRAY_NOISE * factors.expected_error
        arrays = factors.scores[:0], loosened(factors.loadings), noise * ones, 0 * ones
        # Cells that are cut off at a bound would err to one side, and so would their sum.
        bounds = -np.inf * ones, np.inf * ones
        return Model(Factors(*arrays, limits=factors.limits), self.units, *bounds, self.has_values)

    def fitted(self, columns: Ints, rows: Ints | slice = slice(None)) -> Floats:
        """These columns' means by the factors, in the rows that it was fitted to."""
        standard = self.factors.scores[rows] @ self.factors.loadings[columns].T
        return np.clip(
            self.from_standard(standard, columns), self.floor[columns], self.ceiling[columns]
        )

    def column_means(self) -> Floats:
        return self.from_standard(self.factors.loadings[:, 0], slice(None))

    def from_standard(self, values: Floats, columns: Ints | slice) -> Floats:
        """At the sample's scale. NaN in a column that has no values."""
        unit = np.where(self.has_values[columns], self.units.unit[columns], np.nan)
        return self.units.offset[columns] + unit * values

    def error_units(self, by_column: bool) -> Floats:
        """In which errors are added up. A few cells can understate their column's deviation by
        far, so `by_column` takes the model's where that is larger."""
        if not by_column:
            return self.units.unit
        return self.units.unit * np.sqrt(np.maximum(self.variances * self.has_values, 1))

    @cached_property
    def variances(self) -> Floats:
        """Of a new row, in standard units. A column without values gets the usual one."""
        root, diagonal = self.row_covariance()
        own = (root**2).sum(axis=0) + diagonal
        return np.where(self.has_values, own, divide(own.sum(), self.has_values.sum()))

    def row_covariance(self) -> tuple[Floats, Floats]:
        """Of a new row, in standard units: `root` and `diagonal` of root.T @ root + diag()."""
        root = self.factors.loadings[:, 1:].T
        return root * self.has_values, self.factors.own_variance * self.has_values


@dataclass
class Posterior:
    """The joint law of some rows' cells. Each method takes the `wanted` columns, and treats their
    cells as not yet measured."""

    model: Model
    cells: Floats  # rows × columns, with NaN for holes
    columns: Ints
    prior: RowPrior | None
    known: Floats  # the variances of the cells' own errors

    tails = tuning.TAILS  # the degrees of freedom of the Student-t law of a weighted sum

    @cached_property
    def _rows(self) -> RowScores:
        given = self.model.factors, self._standard(), self.columns
        shift = self.model.correction and self.model.correction.shift(*given, self.known)
        return condition(*given, shift, self.prior, self.known)

    def _standard(self) -> Floats:
        standard = self.model.units.standard(self.cells, self.columns)
        return np.where(self.model.has_values[self.columns], standard, np.nan)

    @property
    def surprise(self) -> Floats:
        """How much each row's cells vary about the model, as a multiple of the usual variance."""
        return self._rows.sizes

    def bounds(self, wanted: Ints) -> tuple[Floats, Floats]:
        model, cells, columns = self.model, self.cells, self.columns
        # A row that passes a bound itself shows that it is none.
        below = (cells < model.floor[columns]).any(axis=1, keepdims=True)
        above = (cells > model.ceiling[columns]).any(axis=1, keepdims=True)
        floor, ceiling = model.floor[wanted], model.ceiling[wanted]
        return (
            np.where(below, -np.inf, floor) if below.any() else floor,
            np.where(above, np.inf, ceiling) if above.any() else ceiling,
        )

    def mean(self, wanted: Ints) -> Floats:
        """Within the bounds."""
        model, means, columns = self.model, self._rows.means, self.columns
        standard = means @ model.factors.loadings[wanted].T
        if model.blend:
            residuals = self._standard() - means @ model.factors.loadings[columns].T
            standard += model.blend.of(residuals, columns, wanted)
        return np.clip(model.from_standard(standard, wanted), *self.bounds(wanted))

    def filled(self) -> tuple[Floats, Floats]:
        """The means and the usual variances of the given cells' true values. An exact reading is
        its own mean, and a noisy one is drawn towards the model's."""
        columns, noise = self.columns, self.model.factors.noise[self.columns]
        left = np.where(np.isnan(self.cells), 1.0, self.known / (self.known + noise))
        means = left * np.nan_to_num(self.mean(columns)) + (1 - left) * np.nan_to_num(self.cells)
        return means, left**2 * (self.usual_variance(columns) - noise) + left * noise

    def variance(self, wanted: Ints) -> Floats:
        """From the noise and the doubt about the row, which grow with the row's size, and from the
        doubt about the column."""
        return self._row_variance(wanted) * self.surprise[:, None] + self._column_variance(wanted)

    def usual_variance(self, wanted: Ints) -> Floats:
        """The same if the rows had the usual size."""
        return self._row_variance(wanted) + self.model.factors.loading_variance[wanted]

    def deviation(self, wanted: Ints) -> Floats:
        return np.sqrt(self.variance(wanted)) * self.model.units.unit[wanted]

    def weighted_sum(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each row's sum, with a weight for each column.

        A measured cell counts as it is. The others err together, through the row's scores.
        """
        wanted, cells = np.flatnonzero(weights), np.full((len(self.cells), len(weights)), np.nan)
        cells[:, self.columns] = self.cells
        holes = np.isnan(cells[:, wanted])
        means = np.where(holes, self.mean(wanted), cells[:, wanted]) @ weights[wanted]

        weights = weights[wanted] * self.model.units.unit[wanted]
        largest = np.abs(weights).max(initial=0.0)
        shares = divide(weights, largest) * holes
        design, covariances, slopes, own = self._linearised(wanted)
        loadings = (shares * slopes) @ design
        variances = np.maximum(row_dots(times(covariances, loadings), loadings), 0.0)
        return means, np.sqrt(variances + row_dots(shares**2, own)) * largest

    def most_telling(self, weights: Floats, prices: Floats, count: int) -> list[int]:
        """The columns that, one after the other, remove most variance from the first row's weighted
        sum for their price. None has an infinite price."""
        design, (covariance,), (slopes,), (own,) = self._linearised(np.arange(len(weights)))
        design, shares = design * slopes[:, None], weights * self.model.units.unit
        shares[self.columns[~np.isnan(self.cells[0])]] = 0.0
        shares /= shares.max() or 1.0
        prices, columns = prices.copy(), []
        shared = design @ covariance  # of each cell with the scores
        for _ in range(min(count, int(np.isfinite(prices).sum()))):
            variances = np.maximum(row_dots(shared, design), 0.0) + own
            gains = divide((shared @ (shares @ design) + shares * own) ** 2, variances)
            columns.append(best := int(np.where(np.isinf(prices), -1, gains / prices).argmax()))
            shared -= np.outer(shared @ design[best], divide(shared[best], variances[best]))
            shares[best], prices[best] = 0.0, np.inf
        return columns

    def sensitivity(self, weights: Floats) -> Floats:
        """How much each cell changes with the weighted sum, among rows like these. Any unit."""
        design, _, slopes, _ = self._linearised(np.arange(len(weights)))
        slopes = slopes * self.model.units.unit / self.model.units.unit.max()
        return np.asarray(slopes * ((slopes * weights) @ design @ design.T))

    def _linearised(self, wanted: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """In standard units, a cell varies as slope × (design · scores), plus an error of its own.

        It gives the design, the scores' covariances, the slopes, and those errors' variances.
        """
        factors, rows = self.model.factors, self._rows
        covariances = rows.covariances[rows.pattern] * rows.sizes[:, None, None]
        own = np.outer(rows.sizes, factors.noise[wanted]) + self._column_variance(wanted)
        return factors.loadings[wanted, 1:], covariances, np.ones(own.shape), own

    def variance_in_turn(self, wanted: Ints, priority: Floats, depth: int) -> Floats:
        """Each cell's variance, once the cells ahead of it in its column have been measured.

        Cells go in the order of `priority` times that variance. A few cells pin a column down, and
        its others are then worth little. Only the first `depth` in each column are allowed for.
        """
        covariances = self.model.factors.loading_covariances
        own = self._row_variance(wanted) * self.surprise[:, None]
        if covariances is None:
            return own + self._column_variance(wanted)
        scores, across = self._rows.means, np.arange(len(wanted))
        covariances, own, waiting = covariances[wanted], own.T.copy(), priority.T.copy()
        variances, in_turn = own + self._column_variance(wanted).T, np.full(own.shape, np.nan)
        for _ in range(min(depth, len(scores))):
            first = (variances * waiting).argmax(axis=1)
            is_new = waiting[across, first] > 0
            in_turn[across[is_new], first[is_new]] = variances[across, first][is_new]
            waiting[across, first] = 0.0
            gain = times(covariances, scores[first])
            total = own[across, first] + np.maximum(row_dots(gain, scores[first]), 0.0)
            gain *= (is_new / np.sqrt(np.maximum(total, 1e-8 * variances[across, first])))[:, None]
            # Rounding must not take more from a variance than there is.
            most = np.sqrt(np.maximum(np.einsum("jaa->ja", covariances), 0.0))
            covariances -= outer(gain := np.clip(gain, -most, most))
            variances = np.maximum(variances - (gain @ scores.T) ** 2, own)
        return np.where(np.isnan(in_turn), variances, in_turn).T

    def _row_variance(self, wanted: Ints) -> Floats:
        factors, rows = self.model.factors, self._rows
        shared = quadratic_forms(rows.covariances, factors.loadings[wanted, 1:])
        return (shared + factors.noise[wanted])[rows.pattern]

    def _column_variance(self, wanted: Ints) -> Floats:
        factors, rows = self.model.factors, self._rows
        if factors.loading_covariances is None:
            return np.outer(rows.sizes, factors.loading_variance[wanted])
        moments = outer(rows.means)
        moments[:, 1:, 1:] += rows.covariances[rows.pattern]
        return np.maximum(flat(moments) @ flat(factors.loading_covariances[wanted]).T, 0)


class LogisticPosterior(Posterior):
    """Of 0/1 data, where a cell's mean is its chance of being 1."""

    tails = tuning.LOGISTIC_TAILS

    def mean(self, wanted: Ints) -> Floats:
        return np.where(self.model.has_values[wanted], self._chances(wanted)[0], np.nan)

    def variance(self, wanted: Ints) -> Floats:
        chance = self._chances(wanted)[0]
        return chance * (1 - chance) / self.model.units.unit[wanted] ** 2

    def _linearised(self, wanted: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        (chance, flattening), unit = self._chances(wanted), self.model.units.unit[wanted]
        design, covariances = self._logits.loadings[wanted, 1:], self._scores[1]
        slopes = flattening * chance * (1 - chance) / unit
        own = chance * (1 - chance) / unit**2 - slopes**2 * quadratic_forms(covariances, design)
        return design, covariances, slopes, own

    def _chances(self, wanted: Ints) -> tuple[Floats, Floats]:
        (means, covariances), loadings = self._scores, self._logits.loadings[wanted]
        variances = quadratic_forms(covariances, loadings[:, 1:])
        variances += self._logits.loading_variance[wanted]
        return chances(loadings[:, 0] + means @ loadings[:, 1:].T, variances)

    @property
    def _logits(self) -> Logits:
        return cast(Logits, self.model.logits)

    @cached_property
    def _scores(self) -> tuple[Floats, Floats]:
        answers = np.where(self.model.has_values[self.columns], self.cells, np.nan)
        return scores_given(self._logits, answers, self.columns, self.prior)
