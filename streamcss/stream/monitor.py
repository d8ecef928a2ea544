"""Tells from each row's surprise whether the matrix has changed.

A surprise is the row's variance about the model, as a multiple of the usual. The test is Page's
cumulative sum (Biometrika 41, 1954) of its logarithm, in standard deviations of the recent ones.
There are two such sums: one for a sudden change, and one for a slight one.
"""

import math

import numpy as np

from streamcss.stream import tuning

_FEWEST_ROWS, _NORMAL_AT_90 = 30, 1.28
_LEAST_DEVIATION = 0.15  # where the model is exact, all rows are alike
_SLACK, _ENOUGH = np.transpose([tuning.SUDDEN, tuning.SLIGHT])


class Monitor:
    def __init__(self, surprises: list[float]) -> None:
        self._usual = surprises
        self._fewest = _FEWEST_ROWS if len(surprises) >= _FEWEST_ROWS else tuning.SETTLING_ROWS
        self._middle, self._deviation = math.inf, 1.0
        self.limit = math.inf  # beyond which a row is unlike any, once it knows what is usual
        self.start_again()

    def start_again(self) -> None:
        # Of each sum: its share of what shows a change, and the rows since it was last 0.
        self.progress, self.rows = np.zeros((2, 2))

    @property
    def is_in_doubt(self) -> bool:
        return any((self.progress > 0.3) & (self.progress < 1) & (self.rows < tuning.LONGEST_DOUBT))

    def take_stock(self) -> None:
        """Now and then, and not for every row."""
        if len(self._usual) >= self._fewest:
            self._middle, upper = np.log(np.quantile(self._usual, [0.5, 0.9]))
            self._deviation = max((upper - self._middle) / _NORMAL_AT_90, _LEAST_DEVIATION)
            self.limit = tuning.UNLIKE_ANY * max(*self._usual, 1.0)

    def add(self, surprise: float) -> None:
        self._usual = [*self._usual, min(surprise, self.limit)][-tuning.USUAL_ROWS :]
        deviations = (math.log(surprise) - self._middle) / self._deviation
        steps = np.clip(deviations - _SLACK, -tuning.MOST_PER_ROW, tuning.MOST_PER_ROW)
        self.progress = np.maximum(self.progress + steps / _ENOUGH, 0)
        self.rows = (self.rows + 1) * (self.progress > 0)
