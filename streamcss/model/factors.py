"""The parameters of the factor model, which every solver returns. They are in standard units.

    value[i, j] = scores[i] · loadings[j] + noise of column j's own size

Score 0 is always 1, so loading 0 is the column's mean. The other scores are standard normal.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.censoring import beyond, sides_of
from streamcss.numerics.arrays import Floats, Ints, with_intercept
from streamcss.numerics.stacks import (
    gram_matrices,
    inflation,
    inverse,
    quadratic_forms,
    row_dots,
    times,
)

_MOST_INFLATION = 1e11  # of a variance, by nearly dependent cells; beyond it, rounding takes over
_STEPS_FOR_BOUNDS = 3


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
    # Each column's lower and upper. A cell that reaches one is a bound.
    limits: Floats | None = None

    @property
    def rank(self) -> int:
        return int(self.loadings.shape[1]) - 1

    @property
    def own_variance(self) -> Floats:
        """For each column: the squared error in a hole, if its row's scores were known."""
        return self.noise + self.loading_variance

    @property
    def expected_error(self) -> float:
        """The same in a usual column."""
        return float(self.own_variance.mean())

    @property
    def metric(self) -> Floats:
        """The quadratic form that gives the squared error in a row from the error in its scores."""
        return self.loadings[:, 1:].T @ self.loadings[:, 1:]

    def of_columns(self, columns: Ints) -> "Factors":
        """What it takes to predict these columns of other rows, or to start a fit of them."""
        prior = self.prior and self.prior._replace(sizes=self.prior.sizes[columns])
        arrays = self.loadings[columns], self.noise[columns], self.loading_variance[columns]
        limits = None if self.limits is None else self.limits[:, columns]
        return Factors(self.scores[:0], *arrays, None, prior, limits)


class RowScores(NamedTuple):
    """A normal posterior for some rows. Rows that have the same cells share a covariance."""

    means: Floats  # rows × (1 + rank)
    covariances: Floats  # patterns × rank × rank
    pattern: Ints  # for each row, which of the covariances it has
    sizes: Floats  # how much more than usual each row varies, as a ratio of variances


class Shift(NamedTuple):
    """A change to some rows' scores that only the cells outside the `panel` can overrule."""

    change: Floats  # rows × rank
    panel: Ints


class RowPrior(NamedTuple):
    """The law of some rows' scores, given their features. Without any, it is standard normal."""

    means: Floats  # rows × rank; NaN for a row that has no features
    covariance: Floats
    doubt: Floats  # for each row, from 0 to 1: how far its law is drawn to the standard one

    def of_rows(self, rows: Ints | slice) -> "RowPrior":
        return RowPrior(self.means[rows], self.covariance, self.doubt[rows])

    def centres(self) -> Floats:
        """The mean of each row's own law."""
        return (1 - self.doubt[:, None]) * np.nan_to_num(self.means)

    def precisions(self) -> Floats:
        """The inverse covariance of each row's own law."""
        (variances, axes), doubt = np.linalg.eigh(self.covariance), self.doubt[:, None]
        return gram_matrices(axes.T, 1 / ((1 - doubt) * variances + doubt))


def condition(
    factors: Factors,
    cells: Floats,
    columns: Ints,
    shift: Shift | None = None,
    prior: RowPrior | None = None,
    known: Floats | float = 0.0,
) -> RowScores:
    """The scores of rows that have these `cells`, which is rows × `columns` with NaN for holes.

    `known` are the variances of the cells' own errors.
    """
    design, noise = factors.loadings[columns, 1:], factors.own_variance[columns]
    seen = ~np.isnan(cells)
    targets = np.where(seen, cells - factors.loadings[columns, 0], 0)
    weights = seen / (noise + known)
    if prior:  # Rows share a covariance only if they have the same doubt, so that is rounded.
        prior = prior._replace(doubt=np.rint(4 * prior.doubt) / 4)
        first, pattern = _distinct(np.column_stack([weights, prior.doubt]))
        centres, priors = prior.centres(), prior.of_rows(first).precisions()
    else:
        first, pattern = _distinct(weights)
        centres, priors = np.zeros((len(cells), factors.rank)), np.eye(factors.rank)[None]
    covariances, tempering = _covariances(gram_matrices(design, weights[first]), priors)
    weights *= tempering[pattern, None]

    def by_pattern(matrices: Floats, vectors: Floats) -> Floats:
        return times(matrices[0] if len(matrices) == 1 else matrices[pattern], vectors)

    def scores_for(targets: Floats) -> Floats:
        if shift:
            targets = targets - (shift.change @ design.T) * ~np.isin(columns, shift.panel)
        scores = centres
        for _ in range(2):  # the second step removes the rounding errors of the first
            pull = ((targets - scores @ design.T) * weights) @ design
            scores = scores + by_pattern(covariances, pull - by_pattern(priors, scores - centres))
        return scores + shift.change if shift else scores

    scores = scores_for(targets)
    if factors.limits is not None and (sides := sides_of(cells, factors.limits[:, columns])).any():
        # Each bound gives way to what the row's other cells lead one to expect beyond it.
        at = np.nonzero(sides)
        bounds, noise = targets[at], noise[at[1]]
        leverage = np.minimum(quadratic_forms(covariances, design)[pattern][at] / noise, 1 - 1e-6)
        for _ in range(_STEPS_FOR_BOUNDS):
            left_out = ((scores @ design.T)[at] - leverage * targets[at]) / (1 - leverage)
            targets[at] = beyond(bounds, sides[at], left_out, noise / (1 - leverage))[0]
            scores = scores_for(targets)

    misfit, apart = targets - scores @ design.T, scores - centres
    distances = row_dots(misfit * weights, misfit) + row_dots(by_pattern(priors, apart), apart)
    sizes = (tuning.TAILS + distances) / (tuning.TAILS + seen.sum(axis=1))
    return RowScores(with_intercept(scores), covariances, pattern, sizes)


def _covariances(grams: Floats, priors: Floats) -> tuple[Floats, Floats]:
    """Of the scores, and the weight that each pattern's cells were given.

    With next to no noise, and too few cells to determine the scores, their prior would be lost in
    the rounding. Such cells are taken to be noisier than they are.
    """
    tempering = np.ones(len(grams))
    while True:
        covariances = inverse(precisions := grams * tempering[:, None, None] + priors)
        if not (too_close := inflation(precisions, covariances) > _MOST_INFLATION).any():
            return covariances, tempering
        tempering[too_close] /= 1000


def _distinct(rows: Floats) -> tuple[Ints, Ints]:
    """The first row of each kind, and each row's kind."""
    firsts: dict[bytes, int] = {}
    alike = [firsts.setdefault(row.tobytes(), at) for at, row in enumerate(rows)]
    return np.unique(np.array(alike, int), return_inverse=True)
