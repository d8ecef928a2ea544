"""Predicts a column that has no cell at all, as a weighted sum of the columns that are like it.

The weights are those of kernel ridge regression on the features. They apply to the whole of the
other columns: to their loadings, and also to what the factors leave of their measured cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Likeness, matern
from streamcss.model.evidence import Evidence
from streamcss.model.factors import Factors
from streamcss.model.trend import PENALTIES, teachers_of
from streamcss.numerics.arrays import Floats, Ints, divide, evenly
from streamcss.numerics.ridge import Ridge

_MOST_ROWS = 200  # in which the kernels are compared
_PENALTIES = np.r_[PENALTIES, 300.0]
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


def fit_empty_columns(evidence: Evidence, factors: Factors, likeness: Likeness) -> Blend | None:
    """It also gives them their loadings and their noise, in place."""
    counts, rows = evidence.sample.counts, evenly(evidence.rows, _MOST_ROWS)
    empty = np.flatnonzero(likeness.has_features & (counts == 0))
    sources, roots = teachers_of(likeness, counts)
    if not len(empty) or not len(sources):
        return None
    cells = evidence.block(rows, sources)[0].T
    measured = ~np.isnan(cells)
    filled = np.where(measured, cells, factors.loadings[sources] @ factors.scores[rows].T)

    trials = []
    for tried in map(likeness.with_kernel, _KERNELS):
        ridge = Ridge(tried.basis(sources) * roots)
        trials.append((tried, ridge, *ridge.best(filled * roots, _PENALTIES, np.eye(len(rows)))))
    likeness, ridge, penalty, errors, _ = max(trials, key=lambda trial: trial[-1])
    weights, terms = ridge.weights(np.diag(roots[:, 0]), penalty), likeness.basis(empty)
    factors.loadings[empty] = terms @ (weights @ factors.loadings[sources])

    # How far off it is shows in the measured cells of each other column, when that is left out.
    leverages = ridge.doubt(likeness.basis(sources) * roots, penalty)[:, None]
    usual = np.sum((errors / roots) ** 2 * (1 - leverages) * measured)
    noise = divide(usual, measured.sum()) * (1 + ridge.doubt(terms, penalty))
    factors.noise[empty] = np.maximum(noise, factors.noise[empty])
    factors.noise[empty] += likeness.doubt[empty] * filled.var(axis=0).mean()
    factors.loading_variance[empty] = 0.0
    if factors.loading_covariances is not None:
        factors.loading_covariances[empty] = 0.0
    return Blend(sources, empty, weights.T, terms.T)
