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
        return herd.extended(kept, len(chosen), chosen)  # in an order of which any start is even


class Herd:
    def __init__(
        self, window: Window, weights: Floats, pool: Mask, kept: list[int], rules: PanelRules | None
    ) -> None:
        self._rules, self._pool, points = rules, pool, _points(window)
        is_target = weights > 1e-9
        options = [evenly(np.flatnonzero(each), _MOST_COLUMNS) for each in (pool & is_target, pool)]
        cheapest = rules.cheapest if rules else []
        self._columns: Ints = np.unique(np.concatenate([*options, kept, cheapest]).astype(np.int64))
        self._points = points[self._columns]
        # A column without weight is no part of the mean, so it comes last.
        self._handicap = 1e6 * ~is_target[self._columns]
        targets = evenly(np.flatnonzero(is_target), _MOST_COLUMNS)
        self._remoteness = np.empty(len(self._columns))
        for part in slices(len(self._columns), len(targets)):
            distances = distances_between(self._points[part], points[targets])
            self._remoteness[part] = np.average(distances, axis=1, weights=weights[targets])

    def extended(self, chosen: list[int], count: int, within: list[int] | None = None) -> list[int]:
        """Each new column lies near to all the columns, and far from those that are chosen."""
        chosen, columns, points = list(chosen), self._columns, self._points
        apart = distances_between(points, points[np.searchsorted(columns, chosen)]).sum(axis=1)
        while len(chosen) < count:
            pool = self._pool & self._rules.allowed(chosen) if self._rules else self._pool
            is_open = pool[columns] if within is None else np.isin(columns, within)
            is_open &= ~np.isin(columns, chosen)
            if not is_open.any():
                break
            cost = (len(chosen) + 1) * self._remoteness - apart + self._handicap
            best = np.where(is_open, cost, np.inf).argmin()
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
