"""A map from integer keys to floats that takes 16 bytes an entry and works on whole arrays.

Entries lie in a few sorted runs, each several times larger than the next. Adding a small batch to
a large index therefore copies little, and a look-up is one binary search in each run.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, is_increasing, slices

_GROWTH = 2

Run = tuple[Ints, Floats]  # keys in order, and their values


class CellIndex:
    def __init__(self) -> None:
        # Replaced, never changed in place: a reader on another thread sees a whole state.
        self._runs: tuple[Run, ...] = ()
        self._errors: CellIndex | None = None  # the standard errors, of the cells that have one

    def __len__(self) -> int:
        return sum(len(keys) for keys, _ in self._runs)

    def copy(self) -> "CellIndex":
        other = CellIndex()
        other._runs, other._errors = self._runs, self._errors and self._errors.copy()
        return other

    def add(self, keys: Ints, values: Floats, se: Floats | None = None) -> None:
        """Keys must be distinct and new. The arrays may be kept, so do not change them later."""
        if not len(keys):
            return
        if se is not None and (has_one := se > 0).any():
            self._errors = self._errors or CellIndex()
            self._errors.add(keys[has_one], se[has_one])
        runs, run = list(self._runs), _sorted(keys, values)
        while runs and len(runs[-1][0]) < _GROWTH * len(run[0]):
            run = _merged(runs.pop(), run)
        self._runs = (*runs, run)

    def find(self, keys: Ints) -> tuple[Mask, Floats]:
        """Which keys are present, and their values (NaN for the others), in the keys' shape."""
        shape, keys = keys.shape, keys.ravel()
        found, values = np.zeros(len(keys), dtype=bool), np.full(len(keys), np.nan)
        runs = self._runs
        for part in slices(len(keys) if runs else 0):
            # Searching in sorted order stays in cache.
            order = np.argsort(keys[part]) + part.start
            wanted = keys[order]
            for run_keys, run_values in runs:
                places = run_keys.searchsorted(wanted)
                hit = run_keys.take(places, mode="clip") == wanted
                where = order[hit]
                found[where], values[where] = True, run_values[places[hit]]
        return found.reshape(shape), values.reshape(shape)

    def errors_at(self, keys: Ints) -> Floats | None:
        """0 for a cell that has none. None if no cell at all has one."""
        return None if self._errors is None else np.nan_to_num(self._errors.find(keys)[1])

    def counts_by_column(self, shape: tuple[int, int]) -> Ints:
        """Cells that are NaN count too. A key is column × rows + row."""
        return np.diff(np.searchsorted(self.entries()[0], np.arange(shape[1] + 1) * shape[0]))

    def entries(self) -> Run:
        """All keys in order, and their values."""
        if not self._runs:
            return np.empty(0, dtype=np.int64), np.empty(0)
        *runs, run = before = self._runs
        while runs:
            run = _merged(runs.pop(), run)
        if self._runs is before:  # or else another thread has added some
            self._runs = (run,)
        return run


def _sorted(keys: Ints, values: Floats) -> Run:
    if is_increasing(keys):
        return keys, values
    order = np.argsort(keys, kind="stable")
    return keys[order], values[order]


def _merged(first: Run, second: Run) -> Run:
    # A stable sort of two sorted runs is a single merge.
    return _sorted(np.r_[first[0], second[0]], np.r_[first[1], second[1]])
