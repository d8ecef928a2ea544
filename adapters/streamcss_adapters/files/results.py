"""Measured cells as people keep them: in a worklist, or in a wide table with holes."""

from pathlib import Path

import numpy as np

from streamcss import Cells
from streamcss.description import Axis, Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import qualifiers
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.lines import Grid, Line, listing
from streamcss_adapters.files.long import headings
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.spreadsheet import places_by_name
from streamcss_adapters.files.worklist import (
    Entries,
    NoHeadingsError,
    Worklist,
    header_at,
    places_of,
    worklist_in,
    worklist_of,
)
from streamcss_adapters.signs import sign_of

_MOST_TITLES = 50  # lines above a table's header
_LABELS_WITHIN = 3  # columns from the left


def read_results(path: Path, matrix: Description, options: ReadOptions) -> Worklist:
    with reading(path):
        grid = read_grid(path, options)
        if header_at(grid.lines) is None and (found := _table_header(grid.lines, matrix)):
            return _without_holes(worklist_of(_entries(grid, matrix, *found), grid, options))
        try:
            return worklist_in(grid, matrix, options)
        except NoHeadingsError as error:
            raise NoHeadingsError(f"{error}, or the labels of the matrix's columns") from None


def _table_header(lines: list[Line], matrix: Description) -> tuple[int, bool] | None:
    """The place of the line of labels, and whether those are the labels of the rows."""
    rows, cols = places_by_name(matrix.rows), places_by_name(matrix.cols)
    top = [line.cells for line in lines[:_MOST_TITLES]]
    has_entries = any(len(cells) == 3 and cells[0] in rows and cells[1] in cols for cells in top)
    for at, cells in enumerate(top):
        if headings(cells[:2]) == ["row", "column"] or (
            has_entries and cells[0] not in ("", "row")
        ):
            return None  # a worklist, with none or only some of its headings
        if (cells[0] in rows or _is_value(cells[0])) and _has_values(cells[1:]):
            continue  # its values could pass for labels, if those are numbers
        names = [cell for cell in cells[1:] if cell] + cells[:1] * (cells[0] in cols)
        as_cols, as_rows = (sum(name in known for name in names) for known in (cols, rows))
        strange = sum(name not in cols and name not in rows for name in filter(_is_value, names))
        below = {name for cells in top[at + 1 :] for name in cells[:_LABELS_WITHIN]}
        if as_rows > max(as_cols, strange) and matrix.row_labels and below & cols.keys():
            return at, True
        if as_cols > strange and (len(names) > 1 or len(cells) == len(top[-1])):
            return at, False
    return None


def _is_value(cell: str) -> bool:
    return looks_numeric(cell.lstrip("<>=≤≥ ").replace("−", "-"))


def _entries(grid: Grid, matrix: Description, start: int, transposed: bool) -> Entries:
    down, across = (matrix.cols, matrix.rows) if transposed else (matrix.rows, matrix.cols)
    if transposed:
        grid.notes.append("its lines are the matrix's columns, so it was read the other way round")
    header, body = _table(grid, start, down, across)
    side = _label_column(body, down)
    places = _places_across(header, body, side, across, grid.notes)
    numbers = np.array([line.number for line in body], dtype=np.int64)
    of_lines = places_of([line.cells[side] for line in body], numbers, down)
    texts = [line.cells[j] for line in body for j in places]
    filled = np.flatnonzero(list(map(bool, texts)))
    line_at, field = np.divmod(filled, max(len(places), 1))
    first, second = of_lines[line_at], np.array(list(places.values()), dtype=np.int64)[field]
    names = across.names()

    def naming(line: int, row: int, col: int) -> str:
        return f"line {line}, column {names[row if transposed else col]!r}"

    rows, cols = (second, first) if transposed else (first, second)
    return Entries(rows, cols, numbers[line_at], [(texts[at],) for at in filled], naming)


def _table(grid: Grid, start: int, down: Axis, across: Axis) -> tuple[Line, list[Line]]:
    """The header and the lines that have values, all of one length."""
    header, known = grid.lines[start], places_by_name(down)
    if start:
        grid.notes.append(f"left out what stands above the header on line {header.number}")
    body, left_out = [], []
    for line in grid.lines[start + 1 :]:
        has_values = any(line.cells[1:]) if line.cells[0] in known else _has_values(line.cells[1:])
        if has_values and line.cells != header.cells:
            body.append(line)
        elif line.cells[0] not in known:
            left_out.append(line.number)
    if left_out:
        grid.notes.append(f"left out, for want of values: {listing(left_out, 'line')}")
    lengths = {len(line.cells) for line in body}
    if header.cells[0] in places_by_name(across) and (
        header.cells[0] not in known or lengths == {len(header.cells) + 1}
    ):
        header = header._replace(cells=["", *header.cells])  # R writes no corner
    width = max([*lengths, len(header.cells)])
    for line in body:
        if grid.delimiter == " " and len(line.cells) < len(header.cells):
            raise FormatError(
                f"line {line.number} has fewer cells than the header, and spaces do not show "
                "which are the holes; write NA in them"
            )
    header, *body = (
        Line(number, cells + [""] * (width - len(cells))) for number, cells, _ in (header, *body)
    )
    return header, body


def _has_values(cells: list[str]) -> bool:
    return any(map(_is_value, cells))


def _label_column(body: list[Line], down: Axis) -> int:
    """The first, unless it is empty or has the line numbers that R and pandas write."""
    known = places_by_name(down)
    columns = zip(*(line.cells[:_LABELS_WITHIN] for line in body), strict=True)
    return next((j for j, cells in enumerate(columns) if any(c in known for c in cells)), 0)


def _places_across(
    header: Line, body: list[Line], side: int, across: Axis, notes: list[str]
) -> dict[int, int]:
    """From the table's columns to the matrix's. One with values must have a label of the matrix."""
    known, places, left_out = places_by_name(across), {}, []
    for j, name in enumerate(header.cells[side + 1 :], start=side + 1):
        cells = [line.cells[j] for line in body]
        if (place := known.get(name)) is not None:
            places[j] = place
        elif qualifiers.holds_relations(cells) and any(map(sign_of, cells)):
            raise FormatError(
                f"column {name or j + 1!r} has signs; in a table, write each in the cell of its "
                "value, as in >10"
            )
        elif not _has_values(cells):
            left_out += [repr(name or j + 1)] * any(cells)
        elif not name:
            line = next(line for line in body if _is_value(line.cells[j]))
            raise FormatError(f"line {line.number} has a value in column {j + 1}, under no label")
        else:
            fault = "more than one" if name in known else "no"
            raise FormatError(
                f"line {header.number}: the matrix has {fault} {across.noun} {name!r:.80}; "
                "correct the label, or take that column out of the file"
            )
    if left_out:
        notes.append(f"left out as text: {listing(left_out, 'column')}")
    return places


def _without_holes(table: Worklist) -> Worklist:
    """R and many others write NA for a hole, so here it does not say that a cell cannot be had."""
    cells, kept = table.cells, ~np.isnan(table.cells.values)
    if kept.all():
        return table
    table.notes.append(f"took {(~kept).sum():,} missing values as cells that were not measured")
    holes = set(zip(cells.rows[~kept], cells.cols[~kept], strict=True))
    each = table.readings
    read = np.array([cell not in holes for cell in zip(each.rows, each.cols, strict=True)], bool)
    return table._replace(
        cells=Cells(cells.rows[kept], cells.cols[kept], cells.values[kept]),
        lines=table.lines[kept],
        signs=np.array(table.signs, str)[kept].tolist(),
        readings=Cells(each.rows[read], each.cols[read], each.values[read]),
        reading_signs=np.array(table.reading_signs, str)[read].tolist(),
    )
