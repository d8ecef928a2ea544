"""Tells a patch of bad cells from an instrument that has stopped working."""

from collections.abc import Awaitable, Callable

import numpy as np

from streamcss.numerics.randomness import RandomSource

Cell = tuple[int, int]

# This many cells given up in a row may point to the instrument, not to the cells.
_SUSPICIOUS, _SUSPICIOUS_WHEN_STOPPING = 4, 3
_SCATTERED = 30  # cells that must all fail before an instrument that blames cells is disbelieved


class OutageDetector:
    def __init__(self, stopping: bool) -> None:
        """`stopping` says that a bad cell stops the run anyway, so no check is worth a cell."""
        self._stopping, self._given_up, self._missing = stopping, 0, 0
        self._last_good: Cell | None = None
        self._failed_rows: set[int] = set()

    def worked(self, cell: Cell) -> None:
        self._given_up, self._last_good = 0, cell
        self._failed_rows.clear()

    def too_many_rows(self, row: int) -> int:
        """For a stream. How many rows have failed since a cell last worked, if that is too many."""
        self._failed_rows.add(row)
        return len(self._failed_rows) * (len(self._failed_rows) >= _SUSPICIOUS)

    async def nothing_works(
        self,
        failed: int,
        has_values: Callable[[], bool],
        shape: tuple[int, int],
        works: Callable[[Cell], Awaitable[bool]],
    ) -> bool:
        """Before `failed` cells count as missing. A resumed run may well start with a bad cell."""
        self._missing += failed
        if self._last_good or (self._missing < _SUSPICIOUS and has_values()):
            return False
        random = RandomSource(0, "outage")
        rows, cols = (random.integers(_SCATTERED, size).tolist() for size in shape)
        for cell in dict.fromkeys(zip(rows, cols, strict=True)):
            if not self._last_good and await works(cell):
                self.worked(cell)
        return self._last_good is None

    async def gave_up(
        self,
        cell: Cell,
        alone: bool,
        shape: tuple[int, int],
        works: Callable[[Cell], Awaitable[bool]],
    ) -> str | None:
        """What shows an outage, if anything does. `alone`: the cell was a whole call."""
        self._given_up += 1
        in_a_row = f"{self._given_up} cells in a row failed, the last of them"
        if self._stopping:
            return in_a_row if self._given_up >= _SUSPICIOUS_WHEN_STOPPING else None
        # A lone cell's NaN is handed on at once, so it needs proof that anything works at all.
        unproven = alone and not self._last_good
        if not unproven and self._given_up < _SUSPICIOUS:
            return None
        far = ((np.add(cell, np.multiply(shape, n) // 4) % shape).tolist() for n in (2, 1, 3))
        for row, col in [self._last_good] if self._last_good else far:
            if await works((row, col)):
                self.worked((row, col))
                return None
        return "no cell could be measured, such as" if unproven else in_a_row
