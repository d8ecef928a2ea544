"""From a file to lines of text cells. Matrices and worklists both start here."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from math import inf
from pathlib import Path

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.delimited import (
    check_cell_count,
    check_line_count,
    likeliest_delimiter,
    split,
)
from streamcss_adapters.files.formats import foreign
from streamcss_adapters.files.formats.expression import has_tabs_by_definition
from streamcss_adapters.files.formats.parquet import parquet_grid
from streamcss_adapters.files.lines import Grid, Line
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.predicted import without_estimates
from streamcss_adapters.files.text import decode, read_bytes
from streamcss_adapters.files.workbooks.reader import is_workbook, workbook_lines

_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_grid(path: Path, options: ReadOptions, most_lines: float = inf) -> Grid:
    """Cells are trimmed, and empty lines are left out. `most_lines` does not count the header."""
    return next(every_split(path, options, most_lines))


def every_split(path: Path, options: ReadOptions, most_lines: float = inf) -> Iterator[Grid]:
    """The likeliest reading, and then those under other delimiters, for a reader that can tell."""
    content = b""
    try:
        content = read_bytes(path)
        likeliest = next(grids := _grids(content, options, most_lines))
    except (FormatError, IsADirectoryError):
        foreign.refuse_foreign_binary(path, content)
        raise
    if not likeliest.lines:
        raise FormatError("it is empty")
    yield without_estimates(likeliest, partial(_sheet, content) if is_workbook(content) else None)
    yield from (grid for grid in grids if grid.lines)


def _sheet(content: bytes, name: str) -> list[Line]:
    return workbook_lines(content, name, [])


def _grids(content: bytes, options: ReadOptions, most_lines: float) -> Iterator[Grid]:
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        yield parquet_grid(content, most_lines)
    elif is_workbook(content):
        yield _workbook_grid(content, options)
    else:
        check_line_count((content.count(b"\n") or content.count(b"\r")) - 1, most_lines)
        yield from _text_grids(content, options)


def _workbook_grid(content: bytes, options: ReadOptions) -> Grid:
    notes: list[str] = []
    lines = workbook_lines(content, options.sheet, notes)
    gaps = (place for place, line in enumerate(lines, start=1) if line.number > place)
    if first_empty := next(gaps, 0):
        notes.append(_empty_rows_note(lines[-1].number - len(lines), first_empty))
    return Grid(lines, notes=notes)


def _text_grids(content: bytes, options: ReadOptions) -> Iterator[Grid]:
    if not options.header:  # which says that there is a table further down
        foreign.refuse_foreign_text(content)
    notes: list[str] = []
    text = decode(content, options.encoding, notes)
    delimiter = _NAMES.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text):  # Excel's convention
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _delimiter(text, options)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise FormatError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
    yield _text_grid(text, delimiter, notes.copy())
    for other in "" if options.delimiter else "\t;, ".replace(delimiter, ""):
        with suppress(FormatError):
            yield _text_grid(text, other, notes.copy())


def _text_grid(text: str, delimiter: str, notes: list[str]) -> Grid:
    check_cell_count(text, delimiter)
    lines, empty, first_empty = [], 0, 0
    for number, cells, quoted in split(text, delimiter):
        if any(cells):
            lines.append(Line(number, cells, quoted))
        else:
            empty, first_empty = empty + 1, first_empty or number
    if empty:
        notes.append(_empty_rows_note(empty, first_empty))
    return Grid(lines, delimiter, notes, is_quoted=text.startswith('"'))


def _delimiter(text: str, options: ReadOptions) -> str:
    """What stands above and below the table has no say, if the user has said where that is."""
    if has_tabs_by_definition(text):
        return "\t"
    if options.header or options.last_line:
        start = min(max((options.header or 0) - 1, 0), len(text))
        stop = min(options.last_line or start + 1000, start + 1000)
        lines = islice(re.finditer(r"[^\r\n]*+(?:\r\n?|\n|\Z)", text), start, stop)
        text = "".join(line[0] for line in lines)
    return likeliest_delimiter(text)


def _empty_rows_note(count: int, first: int) -> str:
    return f"left out {count} empty rows, the first on line {first}"
