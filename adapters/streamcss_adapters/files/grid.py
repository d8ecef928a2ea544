"""From a file to lines of text cells. Matrices and worklists both start here."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import decode, read_bytes, tidy
from streamcss_adapters.files.workbook import workbook_rows

MAX_CELLS = 20_000_000
_DELIMITERS = "\t;|, "  # in order of preference
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_QUOTED_NUMBER = re.compile(r'"[-+]?[\d.,]+"')
_SAMPLE_LINES = 60


class Line(NamedTuple):
    number: int
    cells: list[str]
    numbers_as_text: bool = False  # it has digits in quotes, or stored as text in a spreadsheet


@dataclass
class Grid:
    lines: list[Line]
    commas_likely: bool = False  # as decimal marks: semicolons separate the cells
    notes: list[str] = field(default_factory=list)


def read_grid(path: Path, options: ReadOptions) -> Grid:
    """Cells are trimmed, and empty lines are left out."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FormatError("it is an old .xls workbook, or has a password; save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        grid = Grid([])
        grid.lines = [Line(*row) for row in workbook_rows(content, options.sheet, grid.notes)]
    else:
        grid = _text_grid(content, options)
    filled = [line for line in grid.lines if any(line.cells)]
    if not filled:
        raise FormatError("it is empty")
    if empty := [line.number for line in grid.lines if line.cells and not any(line.cells)]:
        grid.notes.append(f"left out {len(empty)} empty rows, the first on line {empty[0]}")
    grid.lines = filled
    return grid


def _text_grid(content: bytes, options: ReadOptions) -> Grid:
    notes: list[str] = []
    raw = io.StringIO(decode(content, options.encoding, notes), newline=None).readlines()
    delimiter = _NAMES.get(options.delimiter or "", options.delimiter)
    if raw and (declared := re.fullmatch(r'"?sep=(.)"?\n', raw[0])):  # Excel's convention
        delimiter, raw[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _fitness(raw, candidate))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise FormatError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
    lines, cells = [], 0
    for line in _split(raw, delimiter):
        lines.append(line)
        if (cells := cells + len(line.cells)) > MAX_CELLS:
            raise FormatError(f"it has more than {MAX_CELLS:,} cells; save the matrix as .npy")
    return Grid(lines, delimiter == ";", notes)


def _split(raw: list[str], delimiter: str) -> Iterator[Line]:
    source = (text.strip().replace("\t", " ") for text in raw) if delimiter == " " else raw
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num == len(raw) > start and raw[-1].count('"') % 2 == 0:
                raise csv.Error("a quote is opened and never closed")
            quoted = bool(_QUOTED_NUMBER.search(raw[start - 1]))
            yield Line(start, list(map(tidy, cells)), quoted)
            start = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(f"line {start}: {error}") from None


def _fitness(raw: list[str], delimiter: str) -> float:
    """The right delimiter gives lines of one length, and numbers rather than scraps."""
    sample = list(islice((text for text in raw if text.strip() and text[0] != "#"), _SAMPLE_LINES))
    rows = []
    for text in sample:
        try:
            rows += [line.cells for line in _split([text], delimiter)]
        except FormatError:  # a line too long to be one cell
            return 0.0
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths or 2 * widths.total() <= len(rows) - 1:
        return 0.0
    cells = [cell for cells in rows for cell in cells[:50] if cell]
    numeric, scraps = (
        sum(map(test, cells)) / max(len(cells), 1) for test in (looks_numeric, _is_scrap)
    )
    steady = max(widths.values()) / len(rows)
    # Labels often hold spaces, so any other delimiter that works is the likelier one.
    return steady + numeric - 4 * scraps + (delimiter != " " and steady > 0.7)


def _is_scrap(cell: str) -> bool:
    """Whether this looks like several cells, or a part of one."""
    if "\t" in cell or ";" in cell or cell.endswith(","):
        return True
    return not looks_numeric(cell) and sum(map(looks_numeric, cell.split()[:4])) > 1
