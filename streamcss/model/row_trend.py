"""The prior of each row's scores, given its features."""

from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Encoding, Likeness
from streamcss.model import tuning
from streamcss.model.evidence import Evidence
from streamcss.model.factors import Factors, RowPrior
from streamcss.model.trend import Trend, TrendLearner
from streamcss.numerics.arrays import DENSE_CELLS, Floats, evenly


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
