"""R² over the recent rows, from the spot checks' errors.

Prices divide the columns into three classes: those that are checked often, seldom, and never.
A few checks can miss a class's large errors, so until it has had enough, the cross-validation of
the stream's start speaks for it. Failing that, it counts as not predicted at all.

Each pair below is a sum of squared errors, and one of squares about the columns' means.
"""

from collections import deque
from typing import Any

import numpy as np

from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Ints, Mask, divide
from streamcss.stream import tuning
from streamcss.validation.row_folds import r_squared

_CLASSES, _NEVER = 3, 2
_WEIGHT, _COUNT, _COLUMNS = (
    2,
    3,
    4,
)  # beside a class's pair: its checks' weight and number, its size


class RunningR2:
    def __init__(self, rates: Floats, too_dear: Mask) -> None:
        """Columns that are seldom checked need more rows to show their errors."""
        self._rates, self._classes = rates, np.where(too_dear, _NEVER, rates < tuning.SELDOM)
        rows = min(tuning.MEMORY / rates.min(), tuning.LONGEST_MEMORY)
        self._rows: deque[Floats] = deque(maxlen=int(rows))
        self._at_start = np.zeros((0, _CLASSES, 2))  # the pairs of its cross-validated rows

    @property
    def has_classes(self) -> bool:
        return bool(self._classes.any())

    def begin_with(self, missed: Floats, spread: Floats) -> None:
        """Rows × columns, each column adding up to its mean square."""
        in_class = np.eye(_CLASSES)[self._classes]
        self._at_start = np.stack([missed @ in_class, spread @ in_class], axis=2)

    def estimate(self, variances: Floats) -> Estimate | None:
        """`variances` are those of the columns outside the panel, and 0 within it."""
        if not self._rows:
            return None
        rows = np.array(self._rows)
        whole, checks = rows[:, -1, :2] / len(rows), rows[:, :-1]
        totals = checks.sum(axis=0)
        trust = np.minimum(totals[:, _COUNT] / tuning.ENOUGH_CHECKS, 1.0)
        unchecked = self._at_start
        if not len(unchecked):
            if not totals[:, _COUNT].any() and totals[:, _COLUMNS].any():
                return None
            trust = 1.0 * (trust > 0)
            unchecked = np.bincount(self._classes, variances, _CLASSES)[None, :, None] * np.ones(2)
        stands_for = trust * divide(totals[:, _COLUMNS] / len(rows), totals[:, _WEIGHT])
        pairs = np.r_[
            whole + np.einsum("icp,c->ip", checks[:, :, :2], stands_for),
            np.einsum("icp,c->ip", unchecked, (1 - trust) * (totals[:, _COLUMNS] > 0)),
        ]
        figures = r_squared(pairs[:, 0], pairs[:, 1], luck=1)
        return None if np.isnan(figures[0]) else Estimate(*map(float, figures))

    def add(self, whole: Floats, checks: Floats, cols: Ints, sampled: Mask, wild: bool) -> None:
        """`whole` is the pair of the cells that count for themselves. The `checks`, a pair for each
        of the `cols`, stand for the `sampled` columns; one of a lower rate stands for more."""
        row, weights = np.zeros((_CLASSES + 1, 5)), 1 / self._rates[cols]
        for at, each in enumerate([*(checks * weights), weights, None]):
            row[:-1, at] = np.bincount(self._classes[cols], each, _CLASSES)
        row[:-1, _COLUMNS], row[-1, :2] = np.bincount(self._classes, sampled, _CLASSES), whole
        if wild and row[:, :2].any():  # it counts, but for no more than the largest of the others
            largest = max((_size(each) for each in self._rows), default=0.0)
            row[:, :2] *= min(largest / _size(row), 1.0)
        self._rows.append(row)

    def state(self) -> list[Any]:
        return [np.array(self._rows), self._at_start]

    def restore(self, state: list[Any]) -> None:
        self._rows.extend(state[0])
        self._at_start = state[1]


def _size(row: Floats) -> float:
    stands_for = divide(row[:-1, _COLUMNS], row[:-1, _WEIGHT])
    return float(np.max(row[-1, :2] + stands_for @ row[:-1, :2]))
