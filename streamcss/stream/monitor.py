"""Tells from each row's surprise whether the matrix has changed.

A surprise is the row's variance about the model, as a multiple of the usual. The test is Page's
cumulative sum (Biometrika 41, 1954) of its logarithm, in standard deviations of the recent ones.
"""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from streamcss.stream import tuning

_FEWEST_ROWS, _NORMAL_AT_90 = 30, 1.28
_LEAST_DEVIATION = 0.15  # where the model is exact, all rows are alike


class CumulativeSum:
    def __init__(self, slack: float, enough: float) -> None:
        self._slack, self._enough = slack, enough
        self._sum, self.rows = 0.0, 0  # since it was last 0

    @property
    def progress(self) -> float:
        """1 or more shows a change."""
        return self._sum / self._enough

    def add(self, deviations: float) -> None:
        step = min(max(deviations - self._slack, -tuning.MOST_PER_ROW), tuning.MOST_PER_ROW)
        self._sum = max(self._sum + step, 0.0)
        self.rows = self.rows + 1 if self._sum else 0

    def state(self) -> list[Any]:
        return [self._sum, self.rows]

    def restore(self, state: list[Any]) -> None:
        self._sum, self.rows = state


class Monitor:
    def __init__(self, surprises: Iterable[float] = ()) -> None:
        self._usual = deque(surprises, maxlen=tuning.USUAL_ROWS)
        self._enough = _FEWEST_ROWS if len(self._usual) >= _FEWEST_ROWS else tuning.SETTLING_ROWS
        self._middle, self._deviation, self._limit = math.inf, 1.0, math.inf
        self.start_again()
        self.take_stock()

    def start_again(self) -> None:
        self.sudden, self.slight = CumulativeSum(*tuning.SUDDEN), CumulativeSum(*tuning.SLIGHT)

    @property
    def is_in_doubt(self) -> bool:
        sums = self.sudden, self.slight
        return any(0.3 < each.progress < 1 and each.rows < tuning.LONGEST_DOUBT for each in sums)

    @property
    def is_settled(self) -> bool:
        """Whether it knows what is usual."""
        return math.isfinite(self._limit)

    def take_stock(self) -> None:
        """Now and then, and not for every row."""
        if len(self._usual) >= self._enough:
            self._middle, upper = np.log(np.quantile(self._usual, [0.5, 0.9])).tolist()
            self._deviation = max((upper - self._middle) / _NORMAL_AT_90, _LEAST_DEVIATION)
            self._limit = tuning.UNLIKE_ANY * max(*self._usual, 1.0)

    def is_unlike_any(self, surprise: float) -> bool:
        return surprise > self._limit

    def add(self, surprise: float) -> None:
        self._usual.append(min(surprise, self._limit))
        for each in (self.sudden, self.slight):
            each.add((math.log(surprise) - self._middle) / self._deviation)

    def state(self) -> dict[str, Any]:
        return {
            "usual": np.array(self._usual),
            "enough": self._enough,
            "stock": np.array([self._middle, self._deviation, self._limit]),
            "sudden": self.sudden.state(),
            "slight": self.slight.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._usual = deque(state["usual"].tolist(), maxlen=tuning.USUAL_ROWS)
        self._enough = state["enough"]
        self._middle, self._deviation, self._limit = state["stock"].tolist()
        self.sudden.restore(state["sudden"])
        self.slight.restore(state["slight"])
