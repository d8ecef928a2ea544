"""Finds the table among a grid's lines: its header, its body, and which columns hold numbers."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamcss.numerics.arrays import Floats, Mask
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import Grid, Line
from streamcss_adapters.files.numbers import TEXT, NumberReader, decimal_mark, not_a_number
from streamcss_adapters.files.options import ReadOptions

_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z0/]+[!?]")


class Sheet:
    """`values` has a number, NaN, `TEXT` or `CENSORED` for each cell of `body`."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.notes, self._options = grid.notes, options
        lines = _without_empty_edges(grid.lines)
        widths = Counter(len(line.cells) for line in lines if not _is_remark(line))
        self.width = max(widths or [1], key=lambda width: (widths[width], width))
        lines = [_rejoined(line) if len(line.cells) > self.width else line for line in lines]
        cells = ((line.number, cell) for line in lines[1:] or lines for cell in line.cells)
        self._read = NumberReader(
            decimal_mark(cells, options, commas_likely=grid.commas_likely), options
        )
        header, start = self._find_header(lines)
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
        self.values = self._numbers(self.body)
        self.is_text: Mask = _text_columns(self.values)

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

    def _numbers(self, lines: list[Line]) -> Floats:
        values = np.empty((len(lines), self.width))
        for row, line in enumerate(lines):
            values[row] = list(map(self._read, line.cells))
        return values

    def _find_header(self, lines: list[Line]) -> tuple[Line | None, int]:
        """The header, if there is one, and the place where the body starts."""
        full = [line for line in lines if len(line.cells) == self.width]
        lower = full[1:][-200:] or full
        below = self._numbers(lower)
        numeric = ~_text_columns(below) & (np.isfinite(below) | (below == -TEXT)).any(axis=0)
        if not numeric.any():
            last = lines[-1]
            raise FormatError(
                f"no column holds numbers: line {last.number} reads as {last.cells[:4]!r:.100}; "
                "if the cells were split wrongly, use --delimiter"
            )
        self._quotes_tell = not lower[-1].numbers_as_text
        chosen = self._options.header
        headers: list[Line] = []
        for line in lines:
            if chosen and line.number <= chosen:
                headers = [line] if line.number == chosen else []
                continue
            if len(line.cells) not in (self.width, self.width - 1) or _is_title(line, numeric):
                if len(line.cells) > 1 and all(np.isfinite(list(map(self._read, line.cells[1:])))):
                    break  # numbers, not a title: the body will name the fault
                continue
            # With one column of numbers, a second line of words is more likely a bad value.
            lone_word = numeric.sum() == 1 and headers and not _is_remark(headers[-1])
            if (
                chosen == 0
                or lone_word
                or not self._is_header(line, numeric, None if headers else below)
            ):
                if headers or not _is_remark(line) or not numeric[0]:
                    break
            elif not chosen:
                headers.append(line)
        else:
            line = Line(lines[-1].number + 1, [])
        start = sum(other.number < line.number for other in lines)
        if chosen and not headers:
            raise FormatError(f"--header {chosen}: that line is empty or past the end")
        headers = [header for header in headers if not _is_remark(header)] or headers[-1:]
        if len(headers) > 1:
            raise FormatError(
                f"lines {headers[0].number} and {headers[1].number} both look like a header; "
                "name the one with the column labels with --header LINE"
            )
        if not headers:
            return None, start
        # Rows under the header that have a label and no values belong to the body.
        while lines[start - 1] is not headers[0] and _is_title(lines[start - 1], numeric):
            start -= 1
        return headers[0], start

    def _is_header(self, line: Line, numeric: Mask, below: Floats | None) -> bool:
        """`below` holds values from further down, to judge a first line of numbers by."""
        short = len(line.cells) < self.width
        cells = [""] * short + line.cells
        values = np.array(list(map(self._read, cells)))[numeric]
        text, numbers = int((values == TEXT).sum()), int(np.isfinite(values).sum())
        if text > numbers:
            return True
        if below is None or _is_remark(line):
            return False
        labelled = not numeric[0]
        if labelled and numbers and (short or not cells[0]):
            return True  # as R and pandas write a header above row labels
        if numbers and not cells[0] and _counts_up(below[:, 0]):
            return True
        if line.numbers_as_text and self._quotes_tell:
            return True
        if not short and (text or _unlike_data(values, below[:, numeric], labelled)):
            raise FormatError(
                f"line {line.number} ({', '.join(cells[:4])}, ...) could be column labels or data; "
                f"say --header {line.number} or --header none"
            )
        return False

    def _header_cells(self, line: Line) -> list[str]:
        cells = list(line.cells)
        cells[0] = cells[0].removeprefix("# ")
        if len(cells) not in (self.width, self.width - 1):
            raise self._ragged(line)
        return [""] * (self.width - len(cells)) + cells

    def _find_body(self, lines: list[Line]) -> list[Line]:
        body = []
        for line in lines:
            words_only = not np.isfinite(list(map(self._read, line.cells[:3]))).any()
            if len(line.cells) == self.width and not (_is_remark(line) and words_only):
                if line.cells != self.header:
                    body.append(line)
            elif not (_is_remark(line) or (words_only and not any(line.cells[1:]))):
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


def _text_columns(values: Floats) -> Mask:
    text = (values == TEXT).sum(axis=0)
    return np.asarray(2 * text > (~np.isnan(values)).sum(axis=0))


def _is_remark(line: Line) -> bool:
    first = line.cells[0]
    return first.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first)


def _rejoined(line: Line) -> Line:
    """NumPy writes its header after "# ", which a split at spaces makes a cell of its own."""
    if line.cells[0] != "#":
        return line
    return line._replace(cells=[f"# {line.cells[1]}", *line.cells[2:]])


def _is_title(line: Line, numeric: Mask) -> bool:
    return not any(line.cells[1:]) and bool(numeric[1:].any())


def _counts_up(column: Floats) -> bool:
    return bool(
        np.isfinite(column).all() and (column % 1 == 0).all() and (np.diff(column) > 0).all()
    )


def _unlike_data(values: Floats, below: Floats, labelled: bool) -> bool:
    """Whether a line of numbers might be labels: identifiers, years, doses or wavelengths."""
    below = np.where(np.isinf(below), np.nan, below)
    if not np.isfinite(values).all() or len(set(values)) < len(values) or len(below) < 2:
        return False

    def ordered(rows: Floats) -> Mask:
        steps = np.diff(rows, axis=-1)
        return np.asarray((steps > 0).all(axis=-1) | (steps < 0).all(axis=-1))

    if len(values) >= (3 if labelled else 5) and ordered(values) and ordered(below).mean() < 0.1:
        return True
    seen = below[np.isfinite(below)]
    outside = ((values < seen.min()) | (values > seen.max())).mean() > 0.5 if len(seen) else False
    return bool((values % 1 == 0).all() and (outside or (seen % 1 != 0).mean() > 0.5))


def _without_empty_edges(lines: list[Line]) -> list[Line]:
    """Drops columns that are empty from top to bottom, at the left and the right."""
    start = min(next(i for i, cell in enumerate(line.cells) if cell) for line in lines)
    stop = max(
        len(line.cells) - next(i for i, cell in enumerate(reversed(line.cells)) if cell)
        for line in lines
        if not _is_remark(line) or line is lines[-1]
    )
    return [
        line
        if _is_remark(line) and any(line.cells[stop:])
        else line._replace(cells=line.cells[start:stop])
        for line in lines
    ]
