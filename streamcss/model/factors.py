"""The parameters of the factor model, which every solver returns. They are in standard units.

    value[i, j] = scores[i] · loadings[j] + noise of column j's own size

Score 0 is always 1, so loading 0 is the column's mean. The other scores are standard normal.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.numerics.arrays import Floats, Ints, Mask, slices
from streamcss.numerics.stacks import inverse, outer, row_dots, times, weighted_sums


class Prior(NamedTuple):
    """The Student-t law of the columns' loadings, which is learnt from all of them."""

    centre: Floats
    covariance: Floats
    sizes: Floats  # each column's multiple of that covariance


class Factors(NamedTuple):
    scores: Floats  # rows × (1 + rank)
    loadings: Floats  # columns × (1 + rank)
    noise: Floats  # a variance for each column
    loading_variance: Floats  # what the doubt about its loadings adds to that, in a usual row
    loading_covariances: Floats | None = None  # that doubt in full, if it fits in memory
    prior: Prior | None = None

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1]) - 1

    def of_columns(self, columns: Ints) -> "Factors":
        """What it takes to predict these columns of other rows, or to start a fit of them."""
        prior = self.prior and self.prior._replace(sizes=self.prior.sizes[columns])
        arrays = self.loadings[columns], self.noise[columns], self.loading_variance[columns]
        return Factors(self.scores[:0], *arrays, None, prior)


class RowScores(NamedTuple):
    """A normal posterior for some rows. Rows that have the same cells share a covariance."""

    means: Floats  # rows × (1 + rank)
    covariances: Floats  # patterns × rank × rank
    pattern: Ints  # for each row, which of the covariances it has
    sizes: Floats  # how much more than usual each row varies, as a ratio of variances


def condition(
    factors: Factors, cells: Floats, columns: Ints, shift: Floats | None = None
) -> RowScores:
    """The scores of rows that have these `cells`, which is rows × `columns` with NaN for holes.

    `shift` moves the scores' prior, in the form of a precision times a mean.
    """
    deviations = np.sqrt(factors.noise[columns] + factors.loading_variance[columns])
    design = factors.loadings[columns, 1:] / deviations[:, None]
    targets = (cells - factors.loadings[columns, 0]) / deviations
    seen = ~np.isnan(targets)
    targets[~seen] = 0.0
    patterns, pattern = _distinct(seen)
    precisions = np.tile(np.eye(factors.rank), (len(patterns), 1, 1))
    if len(patterns) <= factors.rank:
        for precision, has in zip(precisions, patterns, strict=True):
            precision += design[has].T @ design[has]
    else:
        for part in slices(len(columns), factors.rank**2 // 8):
            precisions += weighted_sums(patterns[:, part] * 1.0, outer(design[part]))
    covariances = inverse(precisions)

    scores, misfit = np.zeros((len(cells), factors.rank)), targets
    for _ in range(2):  # the second step removes the rounding errors of the first
        gradient = misfit @ design - scores + (0.0 if shift is None else shift)
        if len(patterns) == 1:
            scores += gradient @ covariances[0]
        else:
            scores += times(covariances[pattern], gradient)
        misfit = (targets - scores @ design.T) * seen
    distances = row_dots(misfit, misfit) + row_dots(scores, scores)
    sizes = (tuning.TAILS + distances) / (tuning.TAILS + seen.sum(axis=1))
    return RowScores(np.column_stack([np.ones(len(cells)), scores]), covariances, pattern, sizes)


def _distinct(seen: Mask) -> tuple[Mask, Ints]:
    places: dict[bytes, int] = {}
    packed = np.packbits(seen, axis=1)
    which = np.array([places.setdefault(row.tobytes(), len(places)) for row in packed], np.int64)
    return seen[np.unique(which, return_index=True)[1]], which
