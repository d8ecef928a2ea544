"""What the features say of the rows' scores, or of the columns' loadings: their priors' means.

This is the idea of Macau (Simm et al., MLSP 2017), with kernel ridge regression. A line's prior is
predicted from the other lines alone, so its own cells do not count twice. Features that predict
next to nothing are not used.
"""

from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import FEWEST_LINES, INTERCEPT, Likeness, matern
from streamcss.model import tuning
from streamcss.numerics.arrays import Floats, Ints, evenly, slices
from streamcss.numerics.ridge import Ridge

PENALTIES = np.logspace(-3, 1.5, 10)
_MOST_TEACHERS = 2000


class Trend(NamedTuple):
    weights: Floats  # landmarks × targets
    intercept: Floats

    def at(self, distances: Floats) -> Floats:
        """NaN for a line that has no features."""
        means = np.empty((len(distances), len(self.intercept)))
        for part in slices(*distances.shape):
            means[part] = matern(distances[part].astype(float)) @ self.weights + self.intercept
        return means


def teachers_of(likeness: Likeness, counts: Ints | Floats) -> tuple[Ints, Floats]:
    """The lines to learn from, and the roots of their weights, given each line's count of cells."""
    teachers = evenly(np.flatnonzero(likeness.has_features & (counts > 0)), _MOST_TEACHERS)
    if len(teachers) < FEWEST_LINES:
        return teachers[:0], np.empty((0, 1))
    weights = counts[teachers] / (counts[teachers] + np.median(counts[teachers]))
    return teachers, np.sqrt(weights / weights.mean())[:, None]


class TrendLearner:
    def __init__(self, likeness: Likeness, counts: Ints | Floats) -> None:
        self.likeness, self._penalties = likeness, PENALTIES
        self.teachers, self._roots = teachers_of(likeness, counts)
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
        self._penalties = PENALTIES[np.abs(np.log(PENALTIES / best)) < 1.5]  # it moves slowly
        trend = Trend(self.likeness.whitening @ weights[:-1], mean + INTERCEPT * weights[-1])
        means = trend.at(self.likeness.distances)
        means[self.teachers] = targets - errors / self._roots
        return trend, means
