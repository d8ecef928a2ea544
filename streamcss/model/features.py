"""What the features say of the rows' scores, or of the columns' loadings.

They give the means of their priors. This is the idea of Macau (Simm et al., MLSP 2017), with kernel
ridge regression. A line's prior is predicted from the other lines alone, so its own cells do not
count twice. Features that predict next to nothing are not used.

A column that has no cell at all is a weighted sum of the columns that are like it, with the weights
of the same regression. They apply to the whole of those columns: to their loadings, and also to
what the factors leave of their measured cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import FEWEST_LINES, INTERCEPT, Encoding, Likeness, matern
from streamcss.model import tuning
from streamcss.model.evidence import Evidence
from streamcss.model.factors import Factors, RowPrior
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, divide, evenly, slices
from streamcss.numerics.ridge import Ridge

_PENALTIES = np.logspace(-3, 1.5, 10)
_MOST_TEACHERS = 2000
_MOST_ROWS = 200  # in which the kernels are compared
_KERNELS: list[Callable[[Floats], Floats]] = [  # from rough to smooth
    lambda distances: np.exp(-distances),
    lambda distances: matern(2 * distances),
    matern,
    lambda distances: np.exp(-(distances**2)),
]


class Trend(NamedTuple):
    weights: Floats  # landmarks × targets
    intercept: Floats

    def at(self, distances: Floats) -> Floats:
        """NaN for a line that has no features."""
        means = np.empty((len(distances), len(self.intercept)))
        for part in slices(*distances.shape):
            means[part] = matern(distances[part].astype(float)) @ self.weights + self.intercept
        return means


def _teachers_of(likeness: Likeness, counts: Ints | Floats) -> tuple[Ints, Floats]:
    """The lines to learn from, and the roots of their weights, given each line's count of cells."""
    teachers = evenly(np.flatnonzero(likeness.has_features & (counts > 0)), _MOST_TEACHERS)
    if len(teachers) < FEWEST_LINES:
        return teachers[:0], np.empty((0, 1))
    weights = counts[teachers] / (counts[teachers] + np.median(counts[teachers]))
    return teachers, np.sqrt(weights / weights.mean())[:, None]


class TrendLearner:
    def __init__(self, likeness: Likeness, counts: Ints | Floats) -> None:
        self.likeness, self._penalties = likeness, _PENALTIES
        self.teachers, self._roots = _teachers_of(likeness, counts)
        self._ridge = Ridge(likeness.basis(self.teachers) * self._roots)

    def learn(self, targets: Floats, metric: Floats) -> tuple[Trend, Floats] | None:
        """From the `teachers`' targets, whose errors count by this metric. With the trend come the
        prior means of all the lines."""
        if not targets.size:
            return None
        mean = np.average(targets, axis=0, weights=self._roots[:, 0] ** 2)
        centred = (targets - mean) * self._roots
        best, errors, gain = self._ridge.best(centred, self._penalties, metric)
        if gain <= tuning.LEAST_TREND:
            return None
        weights = self._ridge.weights(centred, best)
        self._penalties = _PENALTIES[np.abs(np.log(_PENALTIES / best)) < 1.5]  # it moves slowly
        trend = Trend(self.likeness.whitening @ weights[:-1], mean + INTERCEPT * weights[-1])
        means = trend.at(self.likeness.distances)
        means[self.teachers] = targets - errors / self._roots
        return trend, means


# Rows


class RowTrend(NamedTuple):
    encoding: Encoding
    trend: Trend
    own_rows: RowPrior  # of the sample

    def of_new_rows(self, features: Floats) -> RowPrior:
        distances = self.encoding.distances(features)
        doubt = self.encoding.doubt(features, distances)
        return RowPrior(self.trend.at(distances), self.own_rows.covariance, doubt)

    def with_rank(self, rank: int) -> "RowTrend":
        weights, intercept = self.trend
        means, covariance, doubt = self.own_rows
        trend = Trend(weights[:, :rank], intercept[:rank])
        return RowTrend(
            self.encoding, trend, RowPrior(means[:, :rank], covariance[:rank, :rank], doubt)
        )


def learn_row_trend(
    learner: TrendLearner, factors: Factors, scores: Floats, doubt: Floats
) -> RowTrend | None:
    """From the teachers' `scores`, and the sum of their covariances."""
    if not (learnt := learner.learn(scores[:, 1:], factors.metric)):
        return None
    (trend, means), likeness = learnt, learner.likeness
    misses = scores[:, 1:] - means[learner.teachers]
    # Few rows would understate the covariance, so it is drawn towards the standard one.
    covariance = misses.T @ misses + doubt + tuning.TAILS * np.eye(len(doubt))
    covariance /= len(misses) + tuning.TAILS
    return RowTrend(likeness.encoding, trend, RowPrior(means, covariance, likeness.doubt))


def fit_row_trend(evidence: Evidence, factors: Factors, likeness: Likeness) -> RowTrend | None:
    """The rows that the solver has not learnt from get new scores by the trend, in place.

    At first they do not teach the trend, since their scores do not show it yet.
    """
    sample, chosen, found = evidence.sample, evidence.chosen, None
    is_other = ~np.isin(np.arange(sample.shape[0]), evidence.rows)
    columns = np.union1d(chosen, evenly(np.flatnonzero(sample.counts), DENSE_CELLS // 2000))
    stages = [sample.row_counts * ~is_other, sample.row_counts]
    for counts in stages if len(evidence.thin_rows()) else stages[:1]:
        learner, prior = TrendLearner(likeness, counts), found and found.own_rows
        posterior = evidence.scores(factors.of_columns(columns), learner.teachers, columns, prior)
        found = learn_row_trend(learner, factors, *posterior) or found
    if found:
        others, in_chosen = np.flatnonzero(is_other), factors.of_columns(chosen)
        factors.scores[others] = evidence.scores(in_chosen, others, chosen, found.own_rows)[0]
    return found


# Columns without any cell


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
    sources, roots = _teachers_of(likeness, counts)
    if not len(empty) or not len(sources):
        return None
    cells = evidence.block(rows, sources)[0].T
    measured = ~np.isnan(cells)
    filled = np.where(measured, cells, factors.loadings[sources] @ factors.scores[rows].T)

    trials, penalties = [], np.r_[_PENALTIES, 300.0]
    for tried in map(likeness.with_kernel, _KERNELS):
        ridge = Ridge(tried.basis(sources) * roots)
        trials.append((tried, ridge, *ridge.best(filled * roots, penalties, np.eye(len(rows)))))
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
