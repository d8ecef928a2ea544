"""The prior of each row's scores, given its features, for a model that is fitted."""

from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Encoding, Likeness
from streamcss.model.factors import Factors, RowPrior, condition
from streamcss.model.trend import Trend, TrendLearner
from streamcss.model.units import Units
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, evenly
from streamcss.numerics.sample import Sample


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


def with_row_trend(
    factors: Factors, sample: Sample, units: Units, likeness: Likeness, rows: Ints, chosen: Ints
) -> tuple[Factors, RowTrend | None]:
    """The solver has learnt from these `rows`. The others get their scores again, with the prior.

    At first only those rows teach the trend, since the others' scores do not show it yet.
    """
    everything, scores = np.arange(sample.shape[0]), factors.scores.copy()
    others = np.setdiff1d(everything, rows)
    columns = np.union1d(chosen, evenly(np.flatnonzero(sample.counts), DENSE_CELLS // 2000))
    metric, found = factors.loadings[:, 1:].T @ factors.loadings[:, 1:], None
    counts = [sample.row_counts * np.isin(everything, rows)]
    counts += [sample.row_counts] * bool(sample.row_counts[others].any())
    for learner in (TrendLearner(likeness, each) for each in counts):
        teachers = learner.teachers
        cells = units.standard(sample.dense(columns, teachers), columns)
        prior = found and found.own_rows.of_rows(teachers)
        posterior = condition(factors, cells, columns, prior=prior)
        if learnt := learner.learn(posterior.means[:, 1:], metric):
            trend, means = learnt
            doubt = np.tensordot(np.bincount(posterior.pattern), posterior.covariances, 1)
            covariance = RowPrior.spread(posterior.means[:, 1:] - means[teachers], doubt)
            found = RowTrend(likeness.encoding, trend, RowPrior(means, covariance, likeness.doubt))
    if found is None:
        return factors, None
    for part, cells in sample.blocks(chosen, others):
        prior = found.own_rows.of_rows(others[part])
        cells = units.standard(cells, chosen)
        scores[others[part]] = condition(factors, cells, chosen, prior=prior).means
    return factors._replace(scores=scores), found
