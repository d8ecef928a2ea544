"""Learns a factor model from a dense block with holes, by variational Bayes.

    block[i, j] = mean[j] + scores[i] · loadings[j] + noise of column j's own size

Scores are standard normal. Each column's mean and loadings have a Student-t prior whose centre and
covariance are learnt from all columns, so a thinly measured column is drawn towards what is usual,
and factors that the data do not support fade. The mean is kept as loading 0, on a score of 1.

This is Bayesian PCA with missing values (Ilin and Raiko, JMLR 11, 2010), with the rotation of
Luttinen and Ilin (Neurocomputing 73, 2010) after each sweep to make it converge in few sweeps.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.numerics.arrays import Floats, divide
from streamcss.numerics.randomness import RandomSource

LEAST_NOISE = 1e-12  # a variance; less would vanish in the rounding of the solves
_MOST_SWEEPS, _SETTLED = 80, 0.85  # learning ends when a sweep leaves this share of the noise


class Factors(NamedTuple):
    scores: Floats  # rows × (1 + rank)
    loadings: Floats  # columns × (1 + rank)
    noise: Floats  # a variance for each column, the doubt about its loadings included


class _Belief(NamedTuple):
    """A normal posterior for each row of `mean`, with independent entries."""

    mean: Floats
    variance: Floats

    def times(self, matrix: Floats) -> "_Belief":
        return _Belief(self.mean @ matrix, self.variance @ matrix**2)


def learn(block: Floats, rank: int) -> Factors:
    """`block` has NaN for holes, and about unit variance within a column."""
    seen = (~np.isnan(block)).astype(float)
    values = np.nan_to_num(block)
    # Any factors fit a row whose cells are all alike, so it says nothing about the noise.
    counts = (np.fmax.reduce(block, axis=1) > np.fmin.reduce(block, axis=1)) @ seen
    rows, columns, spread = _first_guess(values, seen, min(rank, len(block) - 1, len(counts)))
    centre: Floats = np.zeros(len(spread))
    size: Floats = np.ones(len(counts))
    usual = 0.3
    noise = np.full(len(counts), usual)
    for sweep in range(1, _MOST_SWEEPS):
        precision = np.linalg.inv(spread)
        columns = _regress(values, seen, rows, columns.mean, centre, precision, noise / size)
        columns = _Belief(columns.mean, columns.variance * noise[:, None])
        rows = _update_rows(values, seen, rows, columns, noise)

        misfit = (values - rows.mean @ columns.mean.T) * seen
        squares = np.einsum("ij,ij->j", misfit, misfit)
        blur = _dot(seen.T @ rows.variance, columns.mean**2 + columns.variance)
        blur += _dot(seen.T @ rows.mean**2, columns.variance)
        # The fit has used up some cells, which say nothing about the noise (MacKay, 1992).
        free, before = np.maximum(counts - blur / noise, counts / 10), usual
        for _ in range(3):
            noise = (squares + tuning.POOLED_NOISE * usual) / (free + tuning.POOLED_NOISE)
            noise = np.maximum(noise, LEAST_NOISE)
            usual = 1 / np.mean(1 / noise)

        turn = _rotation(rows, columns)
        rows, columns = rows.times(np.linalg.inv(turn).T), columns.times(turn)
        centre, spread, size = _prior(columns, size, usual)
        if sweep >= tuning.SWEEPS and usual > _SETTLED * before:
            break
    return Factors(rows.mean, columns.mean, noise + columns.variance.sum(axis=1))


def _first_guess(values: Floats, seen: Floats, rank: int) -> tuple[_Belief, _Belief, Floats]:
    """From the leading singular vectors of the block with its holes at the column's mean."""
    (n_rows, n_cols), counts = values.shape, seen.sum(axis=0)
    means = divide(values.sum(axis=0), counts)
    centred = divide((values - means) * seen, np.sqrt(counts))
    basis = RandomSource(0, "factors").uniform(n_rows * rank).reshape(n_rows, rank) - 0.5
    for _ in range(3):
        basis = np.linalg.qr(centred @ (centred.T @ basis))[0]
    loads = centred.T @ basis
    powers, axes = np.linalg.eigh(loads.T @ loads)
    scores = np.column_stack([np.ones(n_rows), basis @ axes * n_rows**0.5])
    loadings = np.column_stack([means, np.zeros((n_cols, rank))])
    spread = np.diag(np.r_[np.mean(means**2), divide(powers, powers.sum())] + 1e-3)
    return _Belief(scores, 0 * scores), _Belief(loadings, 0 * loadings), spread


def _update_rows(
    values: Floats, seen: Floats, rows: _Belief, columns: _Belief, noise: Floats
) -> _Belief:
    weight, rank = noise[:, None] ** -0.5, rows.mean.shape[1] - 1
    design = _Belief(columns.mean[:, 1:] * weight, columns.variance[:, 1:] * weight**2)
    targets = (values.T - columns.mean[:, :1]) * weight
    ones = np.ones(len(values))
    new = _regress(targets, seen.T, design, rows.mean[:, 1:], np.zeros(rank), np.eye(rank), ones)
    return _Belief(np.column_stack([ones, new.mean]), np.column_stack([0 * ones, new.variance]))


def _regress(
    values: Floats,
    seen: Floats,
    design: _Belief,
    start: Floats,
    centre: Floats,
    precision: Floats,
    strength: Floats,
) -> _Belief:
    """Ridge regression of each column on an uncertain design, at unit noise.

    Two steps of conjugate gradients from `start` are enough for one sweep, and unlike a solve for
    each column they are nothing but matrix products.
    """
    blur, strength = seen.T @ design.variance, strength[:, None]
    variance = 1 / (seen.T @ design.mean**2 + blur + strength * np.diag(precision))

    def pull(weights: Floats, targets: Floats | None = None) -> Floats:
        fitted = design.mean @ weights.T
        if targets is not None:
            fitted -= targets
        fitted *= seen
        return fitted.T @ design.mean + blur * weights + strength * (weights @ precision)

    solution, gradient = start, strength * (centre @ precision) - pull(start, values)
    direction, previous = 0 * start, np.ones_like(strength[:, 0])
    for _ in range(2):
        slope = _dot(gradient, gradient * variance) + 1e-200
        direction, previous = gradient * variance + (slope / previous)[:, None] * direction, slope
        curvature = pull(direction)
        step = divide(slope, _dot(direction, curvature))[:, None]
        solution, gradient = solution + step * direction, gradient - step * curvature
    return _Belief(solution, variance)


def _rotation(rows: _Belief, columns: _Belief) -> Floats:
    """Makes the scores standard normal again, and the loadings uncorrelated."""
    moment = rows.mean.T @ rows.mean + np.diag(rows.variance.sum(axis=0) + LEAST_NOISE)
    turn: Floats = np.linalg.cholesky(moment / len(rows.mean))
    loadings = columns.mean @ turn[:, 1:]
    doubt = turn[:, 1:].T * columns.variance.sum(axis=0) @ turn[:, 1:]
    turn[:, 1:] = turn[:, 1:] @ np.linalg.eigh(loadings.T @ loadings + doubt)[1]
    return turn


def _prior(columns: _Belief, size: Floats, noise: float) -> tuple[Floats, Floats, Floats]:
    """The centre and covariance of the columns' loadings, and each column's multiple of that."""
    centre = columns.mean.T @ (1 / size) / ((1 / size).sum() + 1)
    apart = columns.mean - centre
    spread = apart.T / size @ apart
    least = tuning.FAINTEST_FACTOR * noise + 1e-14 * spread.trace()
    spread = (spread + np.diag(columns.variance.T @ (1 / size) + least)) / (len(size) + 1)
    precision = np.linalg.inv(spread)
    distance = _dot(apart @ precision, apart) + columns.variance @ np.diag(precision)
    return centre, spread, (tuning.TAILS + distance) / (tuning.TAILS + len(centre))


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))
