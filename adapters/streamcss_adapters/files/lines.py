"""A file as lines of text cells, before any of them is read as a number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

TOP = 50  # lines, among which a heading is looked for


class Line(NamedTuple):
    number: int
    cells: list[str]
    numbers_as_text: bool = False  # it has digits in quotes, or stored as text in a spreadsheet

    def cell(self, at: int) -> str:
        """Empty beyond the line's end."""
        return self.cells[at] if at < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def start(self) -> int:
        """The place of its first filled cell."""
        return next((at for at, cell in enumerate(self.cells) if cell), 0)

    @property
    def end(self) -> int:
        """The place after its last filled cell."""
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)

    def with_corner(self) -> "Line":
        """For a header that has no cell above the rows' labels, as R writes it."""
        return self._replace(cells=["", *self.cells])

    def fitted(self, width: int) -> "Line":
        """Cut, or padded with empty cells."""
        return self._replace(cells=self.cells[:width] + [""] * (width - len(self.cells)))


class Declared(NamedTuple):
    """Where a format says that its table is, so that nothing has to be guessed."""

    format: str
    header: Line | None
    body: list[Line]
    labelled: bool = True  # the first column is known to hold labels
    annotations: Sequence[int] = ()  # further columns that describe the rows
    wide: bool = True  # all other columns are known to be the matrix's


@dataclass
class Grid:
    lines: list[Line]
    delimiter: str | None = None  # if the file is text
    notes: list[str] = field(default_factory=list)
    declared: Declared | None = None
    is_quoted: bool = False  # it starts with a quote, as R's files do

    def delimiter_advice(self, line: Line) -> str:
        """Empty unless another delimiter could split this line better."""
        doubtful = (
            self.delimiter == " "
            or len(line.cells) == 1
            or any(re.search(r"[\t;|,]|\d +[-\d]", cell) for cell in line.cells)
        )
        advice = "; if the cells were split wrongly, use --delimiter"
        return advice if self.delimiter and doubtful else ""


def column_of(lines: Sequence[Line], at: int) -> list[str]:
    return [line.cell(at) for line in lines]


def lines_below(lines: Sequence[Line], header: Line) -> list[Line]:
    """Without the header's repeats, which joined files and printed pages have."""
    return [line for line in lines if line.number > header.number and line.cells != header.cells]


def left_out(lines: Sequence[Line]) -> list[str]:
    """The note on lines that are no part of a list."""
    named = [f"{line.number} ({', '.join(filter(None, line.cells))!r:.50})" for line in lines]
    return [f"left out as title or heading: {listing(named, 'line')}"] if lines else []


def listing(items: Sequence[object], noun: str) -> str:
    more = f" and {len(items) - 5:,} more" if len(items) > 5 else ""
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(map(str, items[:5]))}{more}"
