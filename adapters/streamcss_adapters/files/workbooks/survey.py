"""What calamine does not tell of a workbook's sheet, and the limits on its size."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from streamcss_adapters.errors import FormatError

MAX_CELLS = 2_000_000
MAX_CELLS_WITH_GAPS = 20_000_000  # calamine holds every gap


class TooLargeError(FormatError):
    """The sheet is over a limit."""


@dataclass
class Survey:
    """By row and column, both counted from 1."""

    # LibreOffice does compute array formulas on loading, so they say nothing about the others.
    formulas: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    # The values that calamine drops or changes.
    lost: dict[int, dict[int, Any]] = field(default_factory=lambda: defaultdict(dict))
    notes: list[str] = field(default_factory=list)
    refusal: FormatError | None = None  # which matters only if this is the sheet that is read


class Extent:
    """The rectangle around a sheet's values. One stray cell far away can make it huge."""

    def __init__(self) -> None:
        self._top = self._bottom = self._width = self._widest_row = 0

    def include(self, row: int, column: int) -> None:
        if column > self._width:
            self._width, self._widest_row = column, row
        if row > self._bottom:
            self._bottom = row
        if row < self._top or not self._top:
            self._top = row

    def check(self) -> None:
        height = self._bottom - self._top + 1
        if height * self._width > MAX_CELLS_WITH_GAPS:
            raise TooLargeError(
                f"line {self._widest_row} has a value in column {self._width:,}, and the last line "
                f"is {self._bottom}, which makes a table of {height:,} x {self._width:,}, over the "
                f"limit of {MAX_CELLS_WITH_GAPS:,} cells; delete what is no part of the table, or "
                "save the matrix as .npy"
            )
