"""The parameters of the factor model, which every solver returns. They are in standard units.

    value[i, j] = scores[i] · loadings[j] + noise of column j's own size

Score 0 is always 1, so loading 0 is the column's mean. The other scores are standard normal.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.censoring import beyond, sides_of
from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.stacks import (
    flat,
    gram_matrices,
    inflation,
    inverse,
    outer,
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
    def expected_error(self) -> float:
        """The squared error in a usual hole, if its row's scores were known."""
        return float(np.mean(self.noise + self.loading_variance))

    def standardised(self, moment: Floats) -> "Factors":
        """The same fit, such that scores which had this second moment are standard normal."""
        turn = np.linalg.cholesky(moment + 1e-14 * np.diag(np.diag(moment)))
        covariances, prior = self.loading_covariances, self.prior
        assert covariances is not None and prior is not None
        covariances = turn.T @ covariances @ turn
        return Factors(
            np.linalg.solve(turn, self.scores.T).T,
            self.loadings @ turn,
            self.noise,
            np.einsum("jaa->j", covariances),
            covariances,
            Prior(prior.centre @ turn, turn.T @ prior.covariance @ turn, prior.sizes),
            self.limits,
        )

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

    @staticmethod
    def spread(misses: Floats, doubt: Floats) -> Floats:
        """The covariance, from rows' scores less their prior means, and the sum of the scores'
        covariances. Few rows would understate it, so it is drawn towards the standard one."""
        total = misses.T @ misses + doubt + tuning.TAILS * np.eye(len(doubt))
        return np.asarray(total / (len(misses) + tuning.TAILS))


def condition(
    factors: Factors,
    cells: Floats,
    columns: Ints,
    shift: Shift | None = None,
    prior: RowPrior | None = None,
    known: Floats | None = None,
) -> RowScores:
    """The scores of rows that have these `cells`, which is rows × `columns` with NaN for holes.

    `known` are the variances of the cells' own errors.
    """
    weights = 1.0 * ~np.isnan(cells)
    if known is not None:
        weights /= 1 + known / (factors.noise + factors.loading_variance)[columns]
    found = _with_prior(factors, cells, weights, columns, shift, prior)
    if factors.limits is None or not (sides := sides_of(cells, factors.limits[:, columns])).any():
        return found
    # Each bound gives way to what the row's other cells lead one to expect beyond it.
    down, across = np.nonzero(sides)
    loadings, filled = factors.loadings[columns], cells.copy()
    noise = (factors.noise + factors.loading_variance)[columns][across]
    explained = flat(found.covariances) @ flat(outer(loadings[:, 1:])).T
    leverage = np.clip(explained[found.pattern[down], across] / noise, 0, 1 - 1e-6)
    for _ in range(_STEPS_FOR_BOUNDS):
        fitted = (found.means @ loadings.T)[down, across]
        left_out = (fitted - leverage * filled[down, across]) / (1 - leverage)
        bounds = cells[down, across], sides[down, across]
        filled[down, across] = beyond(*bounds, left_out, noise / (1 - leverage))[0]
        found = _with_prior(factors, filled, weights, columns, shift, prior)
    return found


def _with_prior(
    factors: Factors,
    cells: Floats,
    weights: Floats,
    columns: Ints,
    shift: Shift | None,
    prior: RowPrior | None,
) -> RowScores:
    if prior is None or not len(cells):
        return _condition(factors, cells, weights, columns, shift)
    # Rows share a covariance if they have the same doubt, so that is rounded.
    doubts, parts, count = np.rint(4 * prior.doubt) / 4, [], 0
    own, places = factors.of_columns(columns), np.arange(len(columns))
    for doubt in np.unique(doubts):
        rows = doubts == doubt
        means = (1 - doubt) * np.nan_to_num(prior.means[rows])
        root = np.linalg.cholesky((1 - doubt) * prior.covariance + doubt * np.eye(factors.rank))
        # About their prior means, and in these axes, the scores are standard normal again.
        loadings = np.column_stack([own.loadings[:, 0], own.loadings[:, 1:] @ root])
        left = cells[rows] - means @ own.loadings[:, 1:].T
        turned = shift and Shift(
            np.linalg.solve(root, shift.change[rows].T).T, places[np.isin(columns, shift.panel)]
        )
        found = _condition(own._replace(loadings=loadings), left, weights[rows], places, turned)
        found.means[:, 1:] = means + found.means[:, 1:] @ root.T
        covariances = root @ found.covariances @ root.T
        parts.append(found._replace(covariances=covariances, pattern=found.pattern + count))
        count += len(covariances)
    joined = RowScores._make(np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.argsort(np.argsort(doubts, kind="stable"))
    return RowScores(
        joined.means[order], joined.covariances, joined.pattern[order], joined.sizes[order]
    )


def _condition(
    factors: Factors, cells: Floats, weights: Floats, columns: Ints, shift: Shift | None
) -> RowScores:
    deviations = np.sqrt(factors.noise[columns] + factors.loading_variance[columns])
    design = factors.loadings[columns, 1:] / deviations[:, None]
    targets = (cells - factors.loadings[columns, 0]) / deviations
    seen = ~np.isnan(targets)
    targets[~seen] = 0.0
    patterns, pattern = _distinct(weights)
    covariances, tempering = _covariances(gram_matrices(design, patterns))
    weights = weights * tempering[pattern, None]

    scores, to_fit = np.zeros((len(cells), factors.rank)), targets
    if shift is not None:
        to_fit = targets - (shift.change @ design.T) * ~np.isin(columns, shift.panel)
    for _ in range(2):  # the second step removes the rounding errors of the first
        gradient = ((to_fit - scores @ design.T) * weights) @ design - scores
        if len(patterns) == 1:
            scores += gradient @ covariances[0]
        else:
            scores += times(covariances[pattern], gradient)
    if shift is not None:
        scores += shift.change
    misfit = targets - scores @ design.T
    distances = row_dots(misfit * weights, misfit) + row_dots(scores, scores)
    sizes = (tuning.TAILS + distances) / (tuning.TAILS + seen.sum(axis=1))
    return RowScores(np.column_stack([np.ones(len(cells)), scores]), covariances, pattern, sizes)


def _covariances(grams: Floats) -> tuple[Floats, Floats]:
    """Of the scores, and the weight that each pattern's cells were given.

    With next to no noise, and too few cells to determine the scores, their prior would be lost in
    the rounding. Such cells are taken to be noisier than they are.
    """
    covariances, tempering = np.empty_like(grams), np.ones(len(grams))
    todo = np.arange(len(grams))
    while len(todo):
        precisions = grams[todo] * tempering[todo, None, None] + np.eye(grams.shape[1])
        covariances[todo] = solved = inverse(precisions)
        todo = todo[inflation(precisions, solved) > _MOST_INFLATION]
        tempering[todo] /= 1000
    return covariances, tempering


def _distinct(weights: Floats) -> tuple[Floats, Ints]:
    seen = weights > 0
    if len(seen) == 1 or (weights != seen).any():  # as in a stream, or with known errors
        return weights, np.arange(len(seen))
    places: dict[bytes, int] = {}
    packed = np.packbits(seen, axis=1)
    which = np.array([places.setdefault(row.tobytes(), len(places)) for row in packed], np.int64)
    return weights[np.unique(which, return_index=True)[1]], which
