"""The goal of estimating each row's mean, also for rows that lie beyond all the old ones.

The columns that predict the old rows' means best are those that tell the old rows apart, and a
better row gets them all right. So the panel is a sample that mirrors all the columns instead: the
one nearest to them in energy distance (Mak and Joseph, "Support points", 2018), found by herding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcss.goals import tuning
from streamcss.goals.goal import Goal
from streamcss.goals.panel import PanelRules
from streamcss.goals.window import Window
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Ints, Mask, evenly, slices
from streamcss.numerics.ridge import distances_between

_MOST_COLUMNS, _MOST_ROWS, _SWAP_PASSES = 3000, 500, 3
_FEWEST_ROWS = 5


class RowMean(Goal):
    """Cells are worth what they are for predicting the columns."""

    name = "mean"
    purpose = "estimating a row's mean, as row_means and predict --means do"
    score_name = "R2 of a new row's mean"
    keeps_units = ranks_rows = True
    # A measured candidate shows extremes that the model's guesses at the others do not. A choice
    # among candidates would match those guesses, and so lack the extremes.
    tries_candidates = False

    def score(self, result: Any) -> Estimate | None:
        """By the width of the intervals, beside the spread of the rows' means."""
        value, low, high = result.means_from_panel()
        if len(value) < _FEWEST_ROWS or not np.isfinite([low, high]).all() or not value.std():
            return None
        left = float(np.mean(((high - low) / (2 * 1.645)) ** 2) / value.var(ddof=1))
        factor = np.exp(1.645 * np.sqrt(2 / len(value)))  # a variance is known only so well
        return Estimate(1 - left, float(1 - left * factor), float(1 - left / factor))

    def choose(
        self,
        window: Window,
        pool: Mask,
        count: int,
        rules: PanelRules | None,
        in_use: Sequence[int] = (),
        clear_gain: float = tuning.CLEAR_GAIN,
    ) -> list[int]:
        kept = list(in_use or self.fixed)
        herd = Herd(window, self.error_weights, pool, kept, rules)
        chosen = herd.extended(kept, count)
        # Any sample serves about as well as another, so columns in use never give way.
        for _ in range(_SWAP_PASSES * (len(chosen) - len(kept))):
            chosen = herd.extended(chosen[: len(kept)] + chosen[len(kept) + 1 :], len(chosen))
        among_them = np.isin(np.arange(len(pool)), chosen[len(kept) :])
        return herd.extended(kept, len(chosen), among_them)

    def candidates(
        self,
        window: Window,
        best: list[int],
        allowed: Mask,
        count: int,
        batch: int,
        rules: PanelRules | None,
    ) -> list[int]:
        """Those that would mend what the `best` leave out."""
        herd = Herd(window, self.error_weights, allowed, best, None)
        return herd.extended(best, len(best) + batch)[len(best) :]


class Herd:
    def __init__(
        self, window: Window, weights: Floats, pool: Mask, kept: list[int], rules: PanelRules | None
    ) -> None:
        self._rules, self._pool, points = rules, pool, _points(window)
        # A column without weight is no part of the mean, so it comes last.
        self._handicap = np.where(weights > 1e-9, 0.0, 1e6)
        options = evenly(np.flatnonzero(pool & (self._handicap == 0)), _MOST_COLUMNS)
        options = np.union1d(options, evenly(np.flatnonzero(pool), _MOST_COLUMNS))
        cheapest = options[:0] if rules is None else rules.cheapest[: rules.size]
        self._columns: Ints = np.unique(np.r_[options, kept, cheapest].astype(np.int64))
        self._points = points[self._columns]
        targets = evenly(np.flatnonzero(self._handicap == 0), _MOST_COLUMNS)
        self._remoteness = np.empty(len(self._columns))
        for part in slices(len(self._columns), len(targets)):
            distances = distances_between(self._points[part], points[targets])
            self._remoteness[part] = np.average(distances, axis=1, weights=weights[targets])

    def extended(self, chosen: list[int], count: int, within: Mask | None = None) -> list[int]:
        """Each new column lies near to all the columns, and far from those that are chosen."""
        chosen, columns, points = list(chosen), self._columns, self._points
        apart = distances_between(points, points[np.searchsorted(columns, chosen)]).sum(axis=1)
        while len(chosen) < count:
            pool = self._pool if within is None else within
            if self._rules is not None and within is None:
                pool = pool & self._rules.allowed(chosen)
            is_open = pool[columns] & ~np.isin(columns, chosen)
            if not is_open.any():
                break
            cost = (len(chosen) + 1) * self._remoteness - apart + self._handicap[columns]
            best = int(np.where(is_open, cost, np.inf).argmin())
            chosen.append(int(columns[best]))
            apart += distances_between(points, points[[best]])[:, 0]
        return chosen


def _points(window: Window) -> Floats:
    """Each column's mean and leading components, and its place: benchmarks are sorted by task."""
    block = window.block[evenly(np.arange(len(window.block)), _MOST_ROWS)]
    axes = np.linalg.eigh(block @ block.T)[1][:, ::-1][:, : tuning.MIRRORED_COMPONENTS]
    points = np.column_stack(
        [block.T @ axes, window.means * np.sqrt(len(block) / len(window.block))]
    )
    points -= points.mean(axis=0)
    points /= np.sqrt((points**2).sum(axis=1).mean()) or 1.0
    return np.column_stack([points, np.linspace(0, tuning.WORTH_OF_PLACE, len(points))])
