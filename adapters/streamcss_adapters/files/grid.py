"""From a file to lines of text cells. Matrices, worklists and plates all start here."""

import re
from collections.abc import Container
from itertools import islice
from math import inf
from pathlib import Path

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import formats
from streamcss_adapters.files.lines import TOP, Grid, Line
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.predicted import without_estimates
from streamcss_adapters.files.text import decode, delimiter_of, read_bytes, split, tidy
from streamcss_adapters.files.workbooks import is_workbook, workbook_lines

_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_grid(
    path: Path, options: ReadOptions, most_lines: float = inf, labels: Container[str] = ()
) -> Grid:
    """Cells are trimmed, and empty lines are left out. `most_lines` does not count the header.

    If a whole line is among the `labels`, which are in small letters, spaces and commas split none.
    """
    grid, content = Grid(options), b""
    try:
        content = read_bytes(path)
        if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
            formats.read_parquet(content, grid)
        elif is_workbook(content):
            grid.lines = workbook_lines(content, grid)
        else:
            _check_line_count(content.count(b"\n") or content.count(b"\r"), most_lines)
            _read_text(content, grid, labels)
    except (FormatError, IsADirectoryError):
        formats.refuse_foreign_binary(path, content)
        raise
    if not grid.lines:
        raise FormatError("it is empty")
    _check_line_count(len(grid.lines), most_lines)

    def other_sheet(name: str) -> list[Line]:
        return workbook_lines(content, Grid(ReadOptions(sheet=name)))

    grid.lines = without_estimates(grid, other_sheet if is_workbook(content) else None)
    return grid


def _check_line_count(count: int, most: float) -> None:
    if count - 1 > most:
        raise FormatError(f"it has {count - 1:,} lines, and the limit is {most:,}; split it")


def _read_text(content: bytes, grid: Grid, labels: Container[str]) -> None:
    options = grid.options
    if not options.header:  # which says that there is a table further down
        formats.refuse_foreign_text(content)
    text = decode(content, options.encoding, grid.notes)
    delimiter = _NAMES.get(options.delimiter or "", options.delimiter)
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text):  # Excel's convention
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _delimiter(text, options, labels)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise FormatError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
    grid.lines, grid.delimiter = list(split(text, delimiter)), delimiter


def _delimiter(text: str, options: ReadOptions, labels: Container[str]) -> str:
    """What stands above and below the table has no say, if the user has said where that is."""
    top = [tidy(line) for line in text[: 2**16].splitlines()[:TOP]]
    if formats.has_tabs_by_definition(text) or any(
        line.casefold() in labels and re.search("[ ,;|]", line) for line in top
    ):
        return "\t"
    if options.header or options.last_line:
        start = min(max((options.header or 0) - 1, 0), len(text))
        stop = min(options.last_line or start + TOP, start + TOP)
        lines = islice(re.finditer(r"[^\r\n]*+(?:\r\n?|\n|\Z)", text), start, stop)
        text = "".join(line[0] for line in lines)
    return delimiter_of(text)
