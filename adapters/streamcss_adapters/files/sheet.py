"""Finds the table among a grid's lines: its header, its body, and which columns hold numbers."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamcss.numerics.arrays import Floats, Mask
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import Grid, Line
from streamcss_adapters.files.header import HeaderFinder, is_remark, line_values, text_columns
from streamcss_adapters.files.numbers import TEXT, NumberReader, decimal_mark, not_a_number
from streamcss_adapters.files.options import ReadOptions


class Sheet:
    """`values` has a number, NaN, `TEXT` or `CENSORED` for each cell of `body`."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.notes, self._options = grid.notes, options
        lines = _without_empty_edges(grid.lines, self.notes)
        widths = Counter(len(line.cells) for line in lines if not is_remark(line))
        self.width = max(widths or [1], key=lambda width: (widths[width], width))
        lines = [_rejoined(line) if len(line.cells) > self.width else line for line in lines]
        cells = ((line.number, cell) for line in lines[1:] or lines for cell in line.cells)
        self._read = NumberReader(
            decimal_mark(cells, options, commas_likely=grid.commas_likely), options
        )
        header, start = HeaderFinder(self._read, self.width, options.header).find(lines)
        self.header = None if header is None else self._header_cells(header)
        self.body = self._find_body(lines[start:])
        kept = {line.number for line in self.body} | {header.number if header else 0}
        if others := [line for line in lines if line.number not in kept]:
            self.notes.append(
                f"left out as title or remark: {listing([line.number for line in others], 'line')}"
                f" ({' '.join(others[0].cells).strip()!r:.50})"
            )
        if not self.body:
            raise FormatError("it has no rows of numbers")
        self.values = line_values(self._read, self.body, self.width)
        self.is_text: Mask = text_columns(self.values)
        for index in np.flatnonzero(self.is_text & np.isfinite(self.values).any(axis=0)).tolist():
            # One word among numbers, however often it stands there, marks a missing value.
            words = np.array(self.column(index))[self.values[:, index] == TEXT]
            self.is_text[index] = len(set(words)) > 1
        marked = [line.number for line in self.body if is_remark(line)]
        if 0 < 2 * len(marked) < len(self.body):
            self.notes.append(f"read as data, in spite of the #: {listing(marked, 'line')}")

    def column(self, index: int) -> list[str]:
        return [line.cells[index] for line in self.body]

    def name(self, index: int) -> str:
        return repr(self.header[index]) if self.header and self.header[index] else str(index + 1)

    def kept_columns(self) -> list[int]:
        """All but those that the user has dropped, by label or by place."""
        dropped = set()
        for name in self._options.drop:
            if self.header and name in self.header:
                dropped |= {j for j, label in enumerate(self.header) if label == name}
            elif name.isdecimal() and 1 <= int(name) <= self.width:
                dropped.add(int(name) - 1)
            else:
                raise FormatError(f"--drop {name}: no column has that label or number")
        return [j for j in range(self.width) if j not in dropped]

    def numbers(self, columns: Sequence[int]) -> Floats:
        """These columns' values, all of which must be numbers or missing."""
        values = self.values[:, columns]
        if np.isinf(values).any():
            row, at = np.argwhere(np.isinf(values))[0]
            line, column = self.body[row], columns[at]
            also = f", or --drop {self.name(column)} to leave the column out"
            raise not_a_number(
                f"line {line.number}, column {self.name(column)}",
                line.cells[column],
                values[row, at],
                also if column else f"{also}, or --row-labels yes if it holds labels",
            )
        return values

    def _header_cells(self, line: Line) -> list[str]:
        cells = list(line.cells)
        cells[0] = cells[0].removeprefix("# ")
        if len(cells) not in (self.width, self.width - 1):
            raise self._ragged(line)
        return [""] * (self.width - len(cells)) + cells

    def _find_body(self, lines: list[Line]) -> list[Line]:
        body = []
        for line in lines:
            words_only = not any(math.isfinite(self._read(cell)) for cell in line.cells)
            comment = is_remark(line) and (words_only or line.cells[0].startswith("# "))
            if len(line.cells) == self.width and not comment:
                if line.cells != self.header:
                    body.append(line)
            elif not (is_remark(line) or (words_only and not any(line.cells[1:]))):
                raise self._ragged(line)
        return body

    def _ragged(self, line: Line) -> FormatError:
        return FormatError(
            f"line {line.number} has {len(line.cells)} cells, but most lines have {self.width}; "
            "correct it, or use --delimiter if the cells were split wrongly"
        )


def listing(items: Sequence[object], noun: str) -> str:
    more = f" and {len(items) - 5:,} more" if len(items) > 5 else ""
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(map(str, items[:5]))}{more}"


def _rejoined(line: Line) -> Line:
    """NumPy writes its header after "# ", which a split at spaces makes a cell of its own."""
    if line.cells[0] != "#":
        return line
    return line._replace(cells=[f"# {line.cells[1]}", *line.cells[2:]])


def _without_empty_edges(lines: list[Line], notes: list[str]) -> list[Line]:
    """Drops columns that are empty from top to bottom, at the left and the right."""
    start = min(next(i for i, cell in enumerate(line.cells) if cell) for line in lines)
    stop = max(
        len(line.cells) - next(i for i, cell in enumerate(reversed(line.cells)) if cell)
        for line in lines
        if not is_remark(line) or line is lines[-1]
    )
    if start:
        notes.append(f"left out {start} empty columns at the left; indices count from the next")
    if len(lines[-1].cells) > stop:
        notes.append("left out the empty columns at the right")
    return [
        line
        if is_remark(line) and any(line.cells[stop:])
        else line._replace(cells=line.cells[start:stop])
        for line in lines
    ]
