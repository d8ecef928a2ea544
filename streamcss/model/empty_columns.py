"""Predicts a column that has no cell at all, as a weighted sum of the columns that are like it.

The weights are those of kernel ridge regression on the features. They apply to the whole of the
other columns: to their loadings, and also to what the factors leave of their measured cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Likeness, matern
from streamcss.model.factors import Factors
from streamcss.model.trend import PENALTIES, teachers_of
from streamcss.model.units import Units
from streamcss.numerics.arrays import Floats, Ints, divide, evenly
from streamcss.numerics.ridge import Ridge
from streamcss.numerics.sample import Sample

_MOST_ROWS = 200  # in which the kernels are compared
_KERNELS: list[Callable[[Floats], Floats]] = [  # from rough to smooth
    lambda distances: np.exp(-distances),
    lambda distances: matern(2 * distances),
    matern,
    lambda distances: np.exp(-(distances**2)),
]


class Blend(NamedTuple):
    """The weights are `to_terms` @ `from_terms`, which is `sources` × `empty` columns."""

    sources: Ints
    empty: Ints
    to_terms: Floats
    from_terms: Floats

    def of(self, residuals: Floats, columns: Ints, wanted: Ints) -> Floats:
        """What these residuals, with NaN for holes, add to the `wanted` columns."""
        added = np.zeros((len(residuals), len(wanted)))
        is_source, is_empty = np.isin(columns, self.sources), np.isin(wanted, self.empty)
        to_terms = self.to_terms[np.searchsorted(self.sources, columns[is_source])]
        from_terms = self.from_terms[:, np.searchsorted(self.empty, wanted[is_empty])]
        added[:, is_empty] = np.nan_to_num(residuals[:, is_source]) @ to_terms @ from_terms
        return added


def with_empty_columns(
    factors: Factors, sample: Sample, units: Units, likeness: Likeness, rows: Ints
) -> tuple[Factors, Blend | None]:
    """`rows` are those that the solver has learnt from."""
    empty = np.flatnonzero(likeness.has_features & (sample.counts == 0))
    sources, roots = teachers_of(likeness, sample.counts)
    if not len(empty) or not len(sources):
        return factors, None
    rows = evenly(rows, _MOST_ROWS)
    cells = units.standard(sample.dense(sources, rows), sources)
    filled = np.where(np.isnan(cells), factors.scores[rows] @ factors.loadings[sources].T, cells)

    least, penalties = np.inf, np.r_[PENALTIES, 300.0]
    for tried in map(likeness.with_kernel, _KERNELS):
        ridge = Ridge(tried.basis(sources) * roots)
        squares = (ridge.left_out_errors(filled.T * roots, penalties) ** 2).sum(axis=(1, 2))
        if squares.min() < least:
            least, best = squares.min(), (tried, ridge, penalties[squares.argmin()])
    likeness, ridge, penalty = best
    to_terms = ridge.weights(np.diag(roots[:, 0]), penalty).T
    blend = Blend(sources, empty, to_terms, likeness.basis(empty).T)
    loadings = factors.loadings.copy()
    loadings[empty] = blend.from_terms.T @ (to_terms.T @ loadings[sources])

    # How far off it is shows in the measured cells of each other column, when that is left out.
    errors = ridge.left_out_errors(filled.T * roots, np.array([penalty]))[0] / roots
    leverages = ridge.doubt(likeness.basis(sources) * roots, penalty)[:, None]
    measured = ~np.isnan(cells.T)
    usual = divide(np.sum(errors**2 * (1 - leverages) * measured), measured.sum())
    noise, variances = factors.noise.copy(), factors.loading_variance.copy()
    noise[empty] = np.maximum(usual * (1 + ridge.doubt(blend.from_terms.T, penalty)), noise[empty])
    noise[empty] += likeness.doubt[empty] * filled.var(axis=1).mean()
    variances[empty], covariances = 0.0, factors.loading_covariances
    if covariances is not None:
        covariances = covariances * ~np.isin(np.arange(len(noise)), empty)[:, None, None]
    return Factors(factors.scores, loadings, noise, variances, covariances, factors.prior), blend
