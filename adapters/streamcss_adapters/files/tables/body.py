"""Finds the table among a grid's lines: its header, its body, and how it writes numbers."""

import math
from collections import Counter

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.stacked import second_table
from streamcss_adapters.files.lines import Declared, Grid, Line, listing
from streamcss_adapters.files.numbers import reader_for
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables.header import HeaderFinder, is_remark
from streamcss_adapters.files.tables.short_header import completed


class Body:
    """`lines` are the table's rows, of `width` cells each. `header_line` is 0 without a header."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self._grid, self._notes, self._options = grid, grid.notes, options
        self.header: list[str] | None = None
        self.header_line = 0
        self.lines = self._take(grid.declared) if grid.declared else self._find(grid.lines)
        if not self.lines:
            raise FormatError("it has no rows of numbers")

    def _take(self, declared: Declared) -> list[Line]:
        """The body of a table whose format says where it is."""
        header, options = declared.header, self._options
        if header and declared.wide:  # a spreadsheet adds empty cells at the right
            header = header.fitted(header.end)
        self.header, self.header_line = (header.cells, header.number) if header else (None, 0)
        if options.header not in (None, self.header_line):
            raise FormatError(f"it is {declared.format}, which settles its header; omit --header")
        self._notes.append(f"read as {declared.format}")
        self.width = len((header or declared.body[0]).cells)
        body = self._wanted(declared.body)
        for line in body:
            if len(line.cells) < self.width or any(line.cells[self.width :]):
                raise FormatError(
                    f"line {line.number} has {len(line.cells)} cells in place of {self.width}; "
                    "it was cut short or edited"
                )
        skipped = {0, *declared.annotations}
        body = [line.fitted(self.width) for line in body]
        cells = (
            (line.number, cell)
            for line in body
            for j, cell in enumerate(line.cells)
            if j not in skipped
        )
        self.read = reader_for(cells, self._grid, options)
        return body

    def _find(self, lines: list[Line]) -> list[Line]:
        """The body of any other table."""
        options = self._options
        lines = _without_empty_edges(self._named_table(self._wanted(lines)), self._notes)
        table = [line for line in lines if line.number >= (options.header or 0)] or lines
        widths = Counter(len(line.cells) for line in table if not is_remark(line))
        self.width = max(widths or [1], key=lambda width: (widths[width], width))
        table = [_rejoined(line) if len(line.cells) > self.width else line for line in table]
        cells = ((line.number, cell) for line in table[1:] or table for cell in line.cells)
        self.read = reader_for(cells, self._grid, options)
        header, start = HeaderFinder(self.read, self.width, options.header, self._grid).find(table)
        rest = table[start:]
        if header:
            self.header, self.header_line = self._header_cells(header, rest), header.number
        if not (options.header or options.last_line) and (
            at := second_table(header, rest, options)
        ):
            self._find_body(rest[:at])  # a fault above it comes first: that may be no table
            raise FormatError(
                f"a second table starts on line {rest[at].number}; say --last-line "
                f"{rest[at - 1].number} to read the first, or --header LINE to read another"
            )
        body = self._find_body(rest)
        kept = {line.number for line in body} | {self.header_line}
        if others := [line for line in lines if line.number not in kept]:
            self._notes.append(
                f"left out as title or remark: {listing([line.number for line in others], 'line')}"
                f" ({' '.join(others[0].cells).strip()!r:.50})"
            )
        if again := [line.number for line in rest if line.cells == self.header]:
            self._notes.append(
                f"the header stands again on {listing(again, 'line')}, and the tables were joined; "
                f"to read only the first, say --last-line {again[0] - 1}"
            )
        marked = [line.number for line in body if is_remark(line)]
        if 0 < 2 * len(marked) < len(body):
            self._notes.append(f"read as data, in spite of the #: {listing(marked, 'line')}")
        return body

    def _wanted(self, lines: list[Line]) -> list[Line]:
        """Without the lines that the user has ruled out."""
        first, last = self._options.header or 0, self._options.last_line
        if dropped := set(self._options.drop_line):
            if absent := dropped - {line.number for line in lines}:
                raise FormatError(f"--drop-line {min(absent)}: that line holds no row")
            self._notes.append(f"left out as dropped: {listing(sorted(dropped), 'line')}")
        wanted = [
            line
            for line in lines
            if line.number not in dropped and (not last or first <= line.number <= last)
        ]
        if not wanted:
            raise FormatError("no line of the table is left")
        if last and lines[-1].number > last:
            self._notes.append(f"left out what stands below line {last}")
        return wanted

    def _named_table(self, lines: list[Line]) -> list[Line]:
        """The table that --header names ends where another starts."""
        options = self._options
        start = next((at for at, line in enumerate(lines) if line.number == options.header), None)
        if start is None or options.last_line:
            return lines
        if (at := second_table(lines[start], lines[start + 1 :], options)) is None:
            return lines
        self._notes.append(
            f"left out a second table, from line {lines[start + 1 + at].number} on; "
            "if the table ends elsewhere, say --last-line LINE"
        )
        return lines[: start + 1 + at]

    def _header_cells(self, line: Line, below: list[Line]) -> list[str]:
        cells = list(line.cells)
        cells[0] = cells[0].removeprefix("# ")
        if len(cells) not in (self.width, self.width - 1):
            raise self._ragged(line)
        if len(cells) == self.width:
            return cells
        rows = [row.cells for row in below[:200] if len(row.cells) == self.width]
        return completed(line._replace(cells=cells), rows, self.read, self._grid)

    def _find_body(self, lines: list[Line]) -> list[Line]:
        body = []
        for line in lines:
            words_only = not any(math.isfinite(self.read(cell)) for cell in line.cells)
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
            "correct it, or if it is no part of the table, say where that is with --header LINE "
            f"and --last-line LINE{self._grid.delimiter_advice(line)}"
        )


def _rejoined(line: Line) -> Line:
    """NumPy writes its header after "# ", which a split at spaces makes a cell of its own."""
    if line.cells[0] != "#":
        return line
    return line._replace(cells=[f"# {line.cells[1]}", *line.cells[2:]])


def _without_empty_edges(lines: list[Line], notes: list[str]) -> list[Line]:
    """Drops columns that are empty from top to bottom, at the left and the right."""
    start = min(line.start for line in lines)
    stop = max(line.end for line in lines if not is_remark(line) or line is lines[-1])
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
