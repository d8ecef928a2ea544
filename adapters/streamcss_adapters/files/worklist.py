"""Measured cells as people keep them: in a worklist, or in a table with holes.

A worklist has one line for each cell, with its row, column and value.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from streamcss import ArgumentError, Cells
from streamcss.cells import NO_CELLS, cell_keys
from streamcss.data.answers import checked_errors, checked_positions, checked_values
from streamcss.data.description import Description
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.headings import WORKLIST, plain
from streamcss_adapters.files.known_labels import KnownLabels, Labelled
from streamcss_adapters.files.lines import TOP, Grid, Line
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.numbers import (
    NumberReader,
    check_formats,
    has_values,
    not_a_number,
    reader_for,
    without_overloads,
)
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.replicates import ADVICE, merged, standard_errors
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.signs import sign_of

MOST_LINES = 5_000_000  # so that it can be read back
_FURTHER_READING = re.compile(
    r"value(\W*|_)(rep\w*)?(\W*|_)(\d+|[a-z])?\W*|(rep|replicate|reading|read|measurement)(\W*|_)\d+"
)

_OURS = ("se", "price", "plate", "well")  # the other headings that streamcss writes

Naming = Callable[[int, int, int], str]  # from a line, a row and a column to a place in the file


class NoHeadingsError(FormatError):
    """The file is no worklist at all."""


class Reading(NamedTuple):
    """What a file says of a cell, before it is read as a number. A cell may have several."""

    row: int
    col: int
    line: int
    text: str
    error: str = ""


class Results(NamedTuple):
    cells: Cells  # distinct, and only those with a value
    lines: Ints
    unfilled: int
    notes: list[str]
    readings: Cells  # all those of the cells that have several
    signs: list[str]  # one for each cell, empty for an exact value
    reading_signs: list[str]
    naming: Naming
    file: str | None = None
    sha256: str | None = None

    @classmethod
    def of(cls, given: Any, values: Any, se: Any, matrix: Description) -> "Results":
        """From Python: cells that have their values, or a worklist and its values."""
        if values is None and isinstance(given, Cells):
            values, se = given.values, given.se if se is None else se
        if values is None or not hasattr(given, "cols"):
            raise ArgumentError(
                f"tell a worklist with its values, Cells or a file, not {given!r:.60}"
            )
        rows, cols = checked_positions(given.rows, given.cols, matrix.shape)
        if len(np.unique(cell_keys(rows, cols, matrix.shape[0]))) < len(rows):
            raise ArgumentError("these cells have one twice; give each once")
        values = checked_values(values, rows, cols)
        cells, places = Cells(rows, cols, values, checked_errors(se, values)), np.arange(len(rows))
        return cls(
            cells, places, 0, [], NO_CELLS, [""] * len(rows), [], lambda at, *_: f"entry {at}"
        )

    def read_from(self, path: Path) -> "Results":
        """A pipe can be read only once, so it gets no hash."""
        return self._replace(file=path.name, sha256=digest_of(path) if path.is_file() else None)

    def place(self, at: int) -> str:
        """Where a person finds that cell in the file, such as "line 4" or "well B3"."""
        return self.naming(self.lines[at], self.cells.rows[at], self.cells.cols[at])


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_worklist(
    file: TextIO,
    cells: Cells,
    matrix: Description,
    *,
    filled: bool,
    readings: int = 1,
    beside: Mapping[str, Sequence[str]] | None = None,
    signs: Sequence[str] = (),
) -> None:
    """`beside` has further columns, by their headings."""
    row_names, col_names = names_for(matrix.rows), names_for(matrix.cols)
    triples = zip(map(int, cells.rows), map(int, cells.cols), map(float, cells.values), strict=True)
    more = [f"value{number}" for number in range(2, readings + 1)]
    lines = (
        (row_names[i], col_names[j], number_text(v, sign) if filled else "", *[""] * len(more))
        for (i, j, v), sign in zip(triples, signs or [""] * len(cells), strict=True)
    )
    beside = dict(beside or {})
    if filled and cells.se is not None:
        beside["se"] = [number_text(se) if se else "" for se in cells.se.tolist()]
    whole = ((*line, *rest) for line, *rest in zip(lines, *beside.values(), strict=True))
    write_csv(file, [*WORKLIST, *more, *beside], whole)


def has_only_readings(path: Path) -> bool:
    """Whether it is a worklist to which nobody has added remarks of their own."""
    try:
        header, *lines = read_grid(path, ReadOptions()).lines
    except FormatError:  # it was told with --encoding or the like
        return False
    own = [name for name in plain(header.cells) if name and not _FURTHER_READING.fullmatch(name)]
    has_remarks = any(line.filled == 1 or line.end > header.end for line in lines)
    return {*WORKLIST[:2]} <= {*own} <= {
        *WORKLIST,
        "se",
        "price",
        "plate",
        "well",
    } and not has_remarks


def read_results(path: Path, matrix: Description, options: ReadOptions) -> Results:
    with reading(path), (grid := read_grid(path, options, MOST_LINES)).asking():
        rows, cols = KnownLabels(matrix.rows, grid), KnownLabels(matrix.cols, grid)
        top, header = grid.lines[:TOP], worklist_header(grid)
        is_list = any(x.end == 3 and x.cells[0] in rows and x.cells[1] in cols for x in top)
        if not header and not (is_list and top[0].cells[0] not in ("", "row")):
            # The labels of the rows may stand on top, if those of the columns stand below.
            for down, across in ((rows, cols), (cols, rows)):
                found = across.header_in(top)
                if found and (down is rows or any(down.count(line.cells[:3]) for line in top)):
                    return _table(grid, found, down, across).read_from(path)
        if not header and (
            max(x.end for x in top) != 3 or plain(top[0].cells[:2]) == ["row", "column"]
        ):
            raise NoHeadingsError(
                "no line has the headings row, column and value, or the labels of the matrix's "
                "columns"
            )
        return _worklist(Labelled(grid, header, [rows, cols])).read_from(path)


def worklist_header(grid: Grid) -> Line | None:
    return next((line for line in grid.lines if {*WORKLIST} <= {*plain(line.cells)}), None)


def _worklist(sheet: Labelled) -> Results:
    grid, names = sheet.grid, plain(sheet.header) if sheet.header_line else [*WORKLIST]
    if names.count("row") + names.count("column") > 2:
        raise FormatError(f"line {sheet.header_line} has the heading row or column twice")
    if not names[-1]:
        line = next(line for line in sheet.body if line.cells[-1])
        raise FormatError(
            f"line {line.number} has more cells than the header; if a value has a decimal "
            "comma, put it in quotes, and give a second reading the heading value2"
        )
    row, column, value = map(names.index, WORKLIST)
    rows = sheet.axes[0].places(sheet.body, row)
    cols = sheet.axes[1].places(sheet.body, column)
    ours = _OURS if "well" in names else _OURS[:2]
    others = [at for at in sheet.others if at not in (row, column, value) and names[at] not in ours]
    further = [
        at
        for at in others
        if _FURTHER_READING.fullmatch(names[at]) and not sheet.holds_relations(at)
    ]
    if further and not grid.options.replicates:
        grid.ask(f"the column {names[further[0]]!r} has further readings; {ADVICE}")
    for at in others:
        if names[at] and sheet.has_values(at) and not ({value, *further} & {*sheet.others}):
            grid.ask(
                f"value is empty throughout; if the readings are under {names[at]!r}, move them "
                "to value"
            )
    values = sorted([value, *further])
    sheet.qualify([at for at in others if at not in further], values, cols)
    se = names.index("se") if "se" in names else sheet.width
    readings = [
        Reading(i, j, line.number, line.cells[at], line.cell(se))
        for i, j, line in zip(rows, cols, sheet.body, strict=True)
        for at in values
    ]
    return results_of(readings, grid, lambda line, *_: f"line {line}")


def _table(grid: Grid, header: Line, down: KnownLabels, across: KnownLabels) -> Results:
    sheet, is_transposed = Labelled(grid, header, [down], across), down.axis.noun == "column"
    if is_transposed:
        grid.notes.append("its lines are the matrix's columns, so it was read the other way round")
    side = sheet.take_labels(down)
    remarks = [x for x in sheet.body if x.cells[side] not in down and not has_values(x)]
    for line in remarks:
        # Under other headings, the values below would go to the wrong columns.
        if line.filled > 2 and line.cells[1:] != sheet.header[1:]:
            raise FormatError(f"{line} starts a second table; give each table a file of its own")
    grid.leave_out(remarks, "", "without values")
    numbers = {line.number for line in remarks}
    sheet.body = [line for line in sheet.body if line.number not in numbers]
    places, rows = sheet.take_values(across), down.places(sheet.body, side)
    sheet.qualify(sheet.others, [*places], rows if is_transposed else None)
    if grid.delimiter == " " and any(1 < line.filled < sheet.width for line in sheet.body):
        grid.ask("it has holes, and spaces do not show where they are; write NA in them")
    holes = NumberReader(".", grid.options)  # R and many others write NA for one
    readings = [
        Reading(*(j, i) if is_transposed else (i, j), line.number, line.cells[at])
        for i, line in zip(rows, sheet.body, strict=True)
        for at, j in places.items()
        if not np.isnan(holes(line.cells[at]))
    ]
    names = across.axis.names()

    def naming(line: int, row: int, col: int) -> str:
        return f"line {line}, column {names[row if is_transposed else col]!r}"

    return results_of(readings, grid, naming)


def results_of(readings: list[Reading], grid: Grid, naming: Naming) -> Results:
    """An empty value is one still to come. NA is a cell that cannot be measured."""
    count, how = len({each[:2] for each in readings}), grid.options.replicates
    readings = [each for each in readings if each.text]
    unfilled = count - len({each[:2] for each in readings})
    read = reader_for(((each.line, each.text) for each in readings), grid, typed=True)
    by_column = defaultdict(list)
    for row, col, line, text, error in readings:
        by_column[str(col + 1)].append(text)
        if np.isinf(read(text)):
            raise FormatError(not_a_number(naming(line, row, col), text))
        if error and (read(error) < 0 or np.isinf(read(error)) or sign_of(error)):
            raise FormatError(f"line {line}: se must be a number from 0, or empty, not {error!r}")
    check_formats(by_column, grid)
    values = without_overloads(np.array([read(each.text) for each in readings]), grid.notes)
    rows, cols, lines = np.array([each[:3] for each in readings], np.int64).reshape(-1, 3).T
    errors = np.nan_to_num([read(each.error) for each in readings])
    signs = np.where(np.isnan(values), "", np.array([sign_of(x.text) for x in readings], "U2"))
    keys = cell_keys(rows, cols, int(rows.max(initial=0)) + 1)
    cells = merged(keys, values, signs.tolist(), how, grid.notes)
    if cells.clash:
        one, other = cells.clash
        raise FormatError(
            f"{naming(lines[other], rows[other], cols[other])}: this cell is {signs[other]}"
            f"{values[other]} here, but {signs[one]}{values[one]} on "
            f"{naming(lines[one], rows[one], cols[one])}; {ADVICE}"
        )
    order = np.argsort(cells.first)
    first = cells.first[order]
    repeated = (np.bincount(cells.cell_of) > 1)[cells.cell_of] & bool(how)
    se: Floats = standard_errors(values, errors, cells) if repeated.any() else errors[cells.first]
    return Results(
        cells=Cells(rows[first], cols[first], cells.values[order], se[order] if se.any() else None),
        lines=lines[first],
        unfilled=unfilled,
        notes=grid.notes,
        readings=Cells(rows[repeated], cols[repeated], values[repeated]),
        signs=[cells.signs[at] for at in order],
        reading_signs=signs[repeated].tolist(),
        naming=naming,
    )


def filled_sheet(path: Path, table: Matrix) -> tuple[list[list[str]], int]:
    """The lines of a worklist or a panel's sheet, and how many empty cells the table has filled."""
    matrix = Description(table.data.shape, table.row_labels, table.col_labels)
    data = table.data.tocsr() if hasattr(table.data, "tocsr") else table.data
    with reading(path):
        grid = read_grid(path, ReadOptions())
        rows, cols = KnownLabels(matrix.rows, grid), KnownLabels(matrix.cols, grid)
        header, names = grid.lines[0].cells, plain(grid.lines[0].cells)
        is_worklist = {*WORKLIST} <= {*names}
        if grid.delimiter is None or not (is_worklist or names[0] == "row"):
            raise FormatError("it is no sheet as ask or export --what panel writes it")
        lines, count = [header], 0
        for number, given, *_ in grid.lines[1:]:
            lines.append(cells := given + [""] * (len(header) - len(given)))
            wanted = dict(enumerate(header))
            if is_worklist:
                wanted = {names.index("value"): cells[names.index("column")]}
            for at, name in wanted.items():
                if name and not cells[at]:
                    cell = rows.place(cells[names.index("row")], number), cols.place(name, number)
                    cells[at] = number_text(float(data[cell]), table.signs.get(cell, ""))
                    count += 1
    return lines, count
