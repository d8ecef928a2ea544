"""Tells a table's header from its titles and its first row of data."""

import re

import numpy as np

from streamcss.numerics.arrays import Floats, Mask
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_labels, mostly_fractions, ordered
from streamcss_adapters.files.lines import Grid, Line
from streamcss_adapters.files.numbers import TEXT, NumberReader

_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z0/]+[!?]")
_FEWEST_STEPS = 12


class HeaderFinder:
    def __init__(self, read: NumberReader, width: int, line_named: int | None, grid: Grid) -> None:
        self._grid = grid
        self._read, self.width, self._line_named = read, width, line_named
        self._quotes_tell = False  # they do if the data's own numbers have none
        self._labels: list[str] = []  # the first cells of lines further down

    def find(self, lines: list[Line]) -> tuple[Line | None, int]:
        """The header, if there is one, and the place where the body starts."""
        full = [line for line in lines if len(line.cells) == self.width]
        lower = full[1:][-200:] or full
        below = line_values(self._read, lower, self.width)
        numeric = ~text_columns(below) & np.isfinite(below).any(axis=0)
        if not numeric.any():
            last = lines[-1]
            raise FormatError(
                f"no column holds numbers: line {last.number} reads as {last.cells[:4]!r:.100}"
                + self._grid.delimiter_advice(last)
            )
        self._labels = [line.cells[0] for line in lower]
        self._quotes_tell = not lower[-1].numbers_as_text
        chosen = self._line_named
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
            lone_word = numeric.sum() == 1 and headers and not is_remark(headers[-1])
            if (
                chosen == 0
                or lone_word
                or not self._is_header(line, numeric, None if headers else below)
            ):
                if headers or not is_remark(line) or not numeric[0]:
                    break
            elif not chosen:
                headers.append(line)
        else:
            line = Line(lines[-1].number + 1, [])
        start = sum(other.number < line.number for other in lines)
        if chosen and not headers:
            raise FormatError(f"--header {chosen}: that line is empty or past the end")
        headers = [header for header in headers if not is_remark(header)] or headers[-1:]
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
        if below is None or is_remark(line):
            return False
        labelled = not numeric[0]
        if labelled and numbers and (short or not cells[0]):
            return True  # as R and pandas write a header above row labels
        if numbers and not cells[0] and _counts_up(below[:, 0]):
            return True
        if line.numbers_as_text and self._quotes_tell:
            return True
        cornered = labelled and numbers > 0 and _unlike_labels(cells[0], self._labels, values)
        if cornered and _is_scale(values) and ordered(below[:, numeric]).mean() < 0.1:
            return True
        if not short and (text or cornered or _unlike_data(values, below[:, numeric], labelled)):
            raise FormatError(
                f"line {line.number} ({', '.join(cells[:4])}, ...) could be column labels or data; "
                f"say --header {line.number} or --header none"
            )
        return False


def line_values(read: NumberReader, lines: list[Line], width: int) -> Floats:
    values = np.empty((len(lines), width))
    for row, line in enumerate(lines):
        values[row] = list(map(read, line.cells))
    return values


def text_columns(values: Floats) -> Mask:
    text = (values == TEXT).sum(axis=0)
    return np.asarray(2 * text > (~np.isnan(values)).sum(axis=0))


def is_remark(line: Line) -> bool:
    first = line.cells[0]
    return first.startswith("#") and not _SPREADSHEET_ERROR.fullmatch(first)


def _is_title(line: Line, numeric: Mask) -> bool:
    return not any(line.cells[1:]) and bool(numeric[1:].any())


def _counts_up(column: Floats) -> bool:
    return bool(
        np.isfinite(column).all() and (column % 1 == 0).all() and (np.diff(column) > 0).all()
    )


def _is_scale(values: Floats) -> bool:
    """Many numbers in equal steps, as years or wavelengths are, and readings never."""
    if len(values) < _FEWEST_STEPS or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=1e-9, atol=0))


def _unlike_labels(corner: str, labels: list[str], values: Floats) -> bool:
    """Whether a line's first cell might be the heading of the labels under it."""
    if corner in labels or len(labels) < 2:
        return False
    if heads_labels(corner):
        return True
    numbered = [bool(re.search(r"\d", label)) for label in (corner, *labels)]
    ids = all(map(float.is_integer, values.tolist())) and len(set(values)) == len(values) > 1
    return bool(ids and len(labels) > 3 and not numbered[0] and all(numbered[1:]))


def _unlike_data(values: Floats, below: Floats, labelled: bool) -> bool:
    """Whether a line of numbers might be labels: identifiers, years, doses or wavelengths."""
    below = np.where(np.isinf(below), np.nan, below)
    if not np.isfinite(values).all() or len(below) < 2:
        return False

    if len(values) >= (3 if labelled else 5) and ordered(values) and ordered(below).mean() < 0.1:
        return True
    seen = below[np.isfinite(below)]
    outside = ((values < seen.min()) | (values > seen.max())).mean() > 0.5 if len(seen) else False
    if outside and len(below) >= 4:
        return True
    whole = (values % 1 == 0).all() and len(set(values)) > min(len(values) - 1, 1)
    return bool(whole and (outside or mostly_fractions(seen)))
