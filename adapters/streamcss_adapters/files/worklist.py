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
from streamcss.data.answers import checked_cells, checked_positions
from streamcss.data.description import Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import numbers
from streamcss_adapters.files.headings import WORKLIST, heads_ids, heads_worklist, plain
from streamcss_adapters.files.known_labels import KnownLabels, Labelled, labels_of
from streamcss_adapters.files.lines import TOP, Grid, Line
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import opened
from streamcss_adapters.files.replicates import ADVICE, merged, standard_errors
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.signs import sign_of

MOST_LINES = 5_000_000  # so that it can be read back
_FURTHER_READING = re.compile(
    r"value(\W*|_)(rep\w*)?(\W*|_)(\d+|[a-z])?\W*|(rep|replicate|reading|read|measurement)(\W*|_)\d+"
)
_OURS = (*WORKLIST, "se", "price", "plate", "well")  # the headings that streamcss writes


class NoHeadingsError(FormatError):
    """The file is no worklist at all."""


class Reading(NamedTuple):
    """What a file says of a cell, before it is read as a number. A cell may have several."""

    row: int
    col: int
    line: int
    text: str
    place: str
    error: str = ""


class Results(NamedTuple):
    cells: Cells  # distinct, and only those with a value
    signs: list[str]  # one for each cell, empty for an exact value
    place: Callable[[int], str]  # where a person finds a cell, such as "line 4" or "well B3"
    notes: list[str]
    reading_signs: list[str]
    readings: Cells = NO_CELLS  # all those of the cells that have several
    unfilled: int = 0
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
        cells = checked_cells(rows, cols, values, se)
        return cls(cells, [""] * len(rows), "entry {}".format, [], [])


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
    empty = [""] * len(cells)
    columns = {
        "row": map(names_for(matrix.rows).__getitem__, cells.rows),
        "column": map(names_for(matrix.cols).__getitem__, cells.cols),
        "value": map(number_text, map(float, cells.values), signs or empty) if filled else empty,
        **{f"value{number + 1}": empty for number in range(1, readings)},
        **(beside or {}),
    }
    if filled and cells.se is not None:
        columns["se"] = [number_text(se) if se else "" for se in cells.se.tolist()]
    write_csv(file, list(columns), zip(*columns.values(), strict=True))


def has_only_readings(path: Path) -> bool:
    """Whether it is a worklist to which nobody has added remarks of their own."""
    try:
        with opened(path, ReadOptions(hidden="keep")) as grid:
            header, *lines = grid.lines
    except FormatError:  # it was told with --encoding or the like
        return False
    own = {name for name in plain(header) if name and not _FURTHER_READING.fullmatch(name)}
    has_remarks = any(line.filled == 1 or line.end > header.end for line in lines)
    return {"row", "column"} <= own <= {*_OURS} and not has_remarks


def read_results(path: Path, matrix: Description, options: ReadOptions) -> Results:
    with opened(path, options, MOST_LINES) as grid:
        return results_of(_readings(grid, *labels_of(matrix, grid)), grid, path)


def _readings(grid: Grid, rows: KnownLabels, cols: KnownLabels) -> list[Reading]:
    for line in grid.lines:
        if heads_worklist(line):
            return _of_worklist(Labelled(grid, line, [rows, cols]))
    top = grid.lines[:TOP]
    is_list = any(x.end == 3 and x[0] in rows and x[1] in cols for x in top)
    if not is_list or top[0][0] in ("", "row"):
        if header := cols.header_in(top):
            return _of_table(grid, header, rows, cols)
        if (header := rows.header_in(top)) and any(cols.count(line[:3]) for line in top):
            grid.notes.append(
                "its lines are the matrix's columns, so it was read the other way round"
            )
            return _of_table(grid, header, cols, rows)
    if max(line.end for line in top) != 3 or plain(top[0][:2]) == ["row", "column"]:
        raise NoHeadingsError(
            "no line has the headings row, column and value, or the labels of the matrix's columns"
        )
    return _of_worklist(Labelled(grid, None, [rows, cols]))


def _of_worklist(sheet: Labelled) -> list[Reading]:
    grid, names = sheet.grid, plain(sheet.header) if sheet.header_line else [*WORKLIST]
    if names.count("row") + names.count("column") > 2:
        raise FormatError(f"line {sheet.header_line} has the heading row or column twice")
    if not names[-1]:
        line = next(line for line in sheet.body if line[-1])
        raise FormatError(
            f"line {line.number} has more cells than the header; if a value has a decimal "
            "comma, put it in quotes, and give a second reading the heading value2"
        )
    *_, value = fields = [*map(names.index, WORKLIST)]
    rows, cols = map(sheet.places, sheet.axes, fields)
    ours = _OURS[3:] if "well" in names else ("se", "price")
    sheet.take(*fields[:2], *(at for at in sheet.columns if names[at] in ours))
    further = [
        at
        for at in sheet.columns
        if at != value and _FURTHER_READING.fullmatch(names[at]) and not sheet.holds_relations(at)
    ]
    if further and not grid.options.replicates:
        grid.ask(f"the column {names[further[0]]!r} has further readings; {ADVICE}")
    for at in sheet.columns:
        if value not in sheet.columns and not further and names[at] and sheet.has_values(at):
            grid.ask(
                f"value is empty throughout; if the readings are under {names[at]!r}, move them "
                "to value"
            )
    sheet.qualify(values := sorted([value, *further]), cols)
    se = [*names, "se"].index("se")
    return [
        Reading(i, j, line.number, line[at], f"line {line.number}", line.cell(se))
        for i, j, line in zip(rows, cols, sheet.body, strict=True)
        for at in values
    ]


def _of_table(grid: Grid, header: Line, down: KnownLabels, across: KnownLabels) -> list[Reading]:
    sheet, is_transposed = Labelled(grid, header, [down], across), down.axis.noun == "column"
    side, body, remarks = sheet.take_labels(down), [], []
    for line in sheet.body:
        if line[side] in down or numbers.has_values(line):
            body.append(line)
        elif line.filled > 2 and line[1:] != sheet.header[1:]:
            # Under other headings, the values below would go to the wrong columns.
            raise FormatError(f"{line} starts a second table; give each table a file of its own")
        else:
            remarks.append(line)
    grid.leave_out(remarks, "", "without values")
    sheet.body, places = body, {}
    for at in sheet.columns:  # a column with values must have a known label
        heading = sheet.header[at]
        is_index = heads_ids(heading) or not (heading or at)
        if heading in across or (sheet.has_values(at) and not is_index):
            if not heading:
                raise FormatError(f"column {at + 1} has values, under no label")
            places[at] = across.place(heading, header.number)
    rows = sheet.places(down, side)
    sheet.qualify([*places], rows if is_transposed else None)
    if grid.delimiter == " " and any(1 < line.filled < sheet.width for line in body):
        grid.ask("it has holes, and spaces do not show where they are; write NA in them")
    read = numbers.number_reader(".", grid.options)  # R and many others write NA for a hole
    readings = []
    for i, line in zip(rows, body, strict=True):
        for at, j in places.items():
            if not np.isnan(read(text := line[at])):
                place = f"line {line.number}, column {sheet.name(at)}"
                readings.append(
                    Reading(*(j, i) if is_transposed else (i, j), line.number, text, place)
                )
    return readings


def results_of(readings: list[Reading], grid: Grid, path: Path) -> Results:
    """An empty value is one still to come. NA is a cell that cannot be measured."""
    count = len({each[:2] for each in readings})
    readings = [each for each in readings if each.text]
    read = numbers.reader_for(((each.line, each.text) for each in readings), grid, typed=True)
    by_column, table = defaultdict(list), []
    for _, col, line, text, place, error in readings:
        by_column[str(col + 1)].append(text)
        if np.isinf(value := read(text)):
            raise FormatError(numbers.not_a_number(place, text))
        if (se := read(error)) < 0 or se == numbers.TEXT or sign_of(error):
            raise FormatError(f"line {line}: se must be a number from 0, or empty, not {error!r}")
        table.append((value, se))
    numbers.check_formats(by_column, grid)
    rows, cols = np.array([each[:2] for each in readings], np.int64).reshape(-1, 2).T
    values, errors = np.reshape(table, (-1, 2)).T
    numbers.blank_overloads(values, grid)
    signs = np.where(np.isnan(values), "", np.array([sign_of(x.text) for x in readings], "U2"))
    keys = cell_keys(rows, cols, rows.max(initial=0) + 1)

    def clash(one: int, other: int) -> str:
        return (
            f"{readings[other].place}: this cell is {signs[other]}{values[other]} here, but "
            f"{signs[one]}{values[one]} on {readings[one].place}"
        )

    cells = merged(keys, values, signs, grid, clash)
    order = np.argsort(cells.first)
    first, errors = cells.first[order], np.nan_to_num(errors)
    repeated = (np.bincount(cells.cell_of) > 1)[cells.cell_of] & bool(grid.options.replicates)
    errors = standard_errors(values, errors, cells)[order] if repeated.any() else errors[first]
    return Results(
        Cells(rows[first], cols[first], cells.values[order], errors if errors.any() else None),
        cells.signs[order].tolist(),
        [readings[at].place for at in first].__getitem__,
        grid.notes,
        signs[repeated].tolist(),
        Cells(rows[repeated], cols[repeated], values[repeated]),
        count - len(first),
        path.name,
        digest_of(path) if path.is_file() else None,  # a pipe can be read only once
    )


def filled_sheet(path: Path, table: Matrix) -> tuple[list[Line], int]:
    """The lines of a worklist or a panel's sheet, and how many empty cells the table has filled."""
    matrix = Description(table.data.shape, table.row_labels, table.col_labels)
    with opened(path, ReadOptions()) as grid:
        (rows, cols), (header, *lines) = labels_of(matrix, grid), grid.lines
        names, is_worklist, count = plain(header), heads_worklist(header), 0
        if not grid.delimiter or not (is_worklist or names[0] == "row"):
            raise FormatError("it is no sheet as ask or export --what panel writes it")
        for line in lines:
            line += [""] * (len(header) - len(line))
            wanted = dict(enumerate(header))
            if is_worklist:
                wanted = {names.index("value"): line[names.index("column")]}
            for at, name in wanted.items():
                if name and not line[at]:
                    row = rows.place(line[names.index("row")], line.number)
                    cell = row, cols.place(name, line.number)
                    line[at] = number_text(float(table.data[cell]), table.signs.get(cell, ""))
                    count += 1
    return grid.lines, count
