"""R² over the recent rows, from the spot checks' errors."""

from collections import deque

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss.stream import tuning


class RunningR2:
    """Each pair below is a sum of squared errors, and one of squares about the columns' means."""

    def __init__(self, least_rate: float) -> None:
        """Columns that are seldom checked need more rows to show their errors."""
        rows = min(tuning.MEMORY / least_rate, tuning.LONGEST_MEMORY)
        self._rows: deque[Floats] = deque(maxlen=int(rows))

    @property
    def value(self) -> float | None:
        if not self._rows:
            return None
        whole, sampled, (weight, columns) = np.sum(self._rows, axis=0)
        missed, spread = whole + sampled * columns / weight
        return float(1 - missed / spread) if spread > 0 else None

    def add(self, whole: Floats, checks: Floats, rates: Floats, columns: int, wild: bool) -> None:
        """`whole` is the pair of the cells that count for themselves. The `checks`, a pair each,
        stand for this many `columns`; one that is made at a lower rate stands for more of them."""
        row = np.array([whole, checks @ (1 / rates), [np.sum(1 / rates), columns]])
        if wild and row[:2].any():  # it counts, but for no more than the largest of the others
            largest = max((_size(each) for each in self._rows), default=0.0)
            row[:2] *= min(largest / _size(row), 1.0)
        self._rows.append(row)

    def state(self) -> Floats:
        return np.array(self._rows)

    def restore(self, state: Floats) -> None:
        self._rows.extend(state)


def _size(row: Floats) -> float:
    whole, sampled, (weight, columns) = row
    return float(np.max(whole + sampled * columns / weight))
