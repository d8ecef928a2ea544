"""Measured cells as people keep them: in a worklist, or in a wide table with holes."""

from pathlib import Path

import numpy as np

from streamcss.data.description import Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import TOP, Grid, Line, column_of, lines_below, listing
from streamcss_adapters.files.numbers import is_missing, is_value
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.tables import qualifiers
from streamcss_adapters.files.tables.long import headings
from streamcss_adapters.files.worklist import (
    MOST_LINES,
    Entries,
    NoHeadingsError,
    Results,
    header_at,
    worklist_in,
    worklist_of,
)
from streamcss_adapters.signs import sign_of


def read_results(path: Path, matrix: Description, options: ReadOptions) -> Results:
    with reading(path):
        grid = read_grid(path, options, MOST_LINES)
        if header_at(grid.lines) is None and (entries := _table_entries(grid, matrix)):
            # R and many others write NA for a hole.
            return worklist_of(entries, grid, options, missing_are_holes=True).read_from(path)
        try:
            return worklist_in(grid, matrix, options).read_from(path)
        except NoHeadingsError as error:
            raise NoHeadingsError(f"{error}, or the labels of the matrix's columns") from None


def _table_entries(grid: Grid, matrix: Description) -> Entries | None:
    """None if the file is no table."""
    rows, cols = (KnownLabels.among(axis, grid.lines) for axis in (matrix.rows, matrix.cols))
    if not (found := _table_header(grid.lines, rows, cols)):
        return None
    start, transposed = found
    down, across = (cols, rows) if transposed else (rows, cols)
    grid.notes += rows.notes + cols.notes
    if transposed:
        grid.notes.append("its lines are the matrix's columns, so it was read the other way round")
    header, body, side = _table(grid, start, down, across)
    places = _places_across(header, body, side, across, grid.notes)
    numbers = np.array([line.number for line in body], dtype=np.int64)
    texts = [line.cell(j) for line in body for j in places]
    filled = np.flatnonzero(list(map(bool, texts)))
    line_at, field = np.divmod(filled, max(len(places), 1))
    first = down.places(body, side)[line_at]
    second = np.array(list(places.values()), dtype=np.int64)[field]
    names = across.axis.names()

    def naming(line: int, row: int, col: int) -> str:
        return f"line {line}, column {names[row if transposed else col]!r}"

    of_rows, of_cols = (second, first) if transposed else (first, second)
    entries = Entries(of_rows, of_cols, numbers[line_at], [(texts[at],) for at in filled], naming)
    for at, name in enumerate(header.cells):
        if name.lower() in ("unit", "units") and at != side and at not in places:
            _check_units(name, [body[line].cell(at) for line in line_at], entries, grid.notes)
    return entries


def _table_header(
    lines: list[Line], rows: KnownLabels, cols: KnownLabels
) -> tuple[int, bool] | None:
    """The place of the line of labels, and whether those are the labels of the rows."""
    top = [line.cells for line in lines[:TOP]]
    has_entries = any(len(cells) == 3 and cells[0] in rows and cells[1] in cols for cells in top)
    for at, cells in enumerate(top):
        if headings(cells[:2]) == ["row", "column"] or (
            has_entries and cells[0] not in ("", "row")
        ):
            return None  # a worklist, with none or only some of its headings
        if (cells[0] in rows or is_value(cells[0])) and _has_values(cells[1:]):
            continue  # its values could pass for labels, if those are numbers
        names = [cell for cell in cells[1:] if cell] + cells[:1] * (cells[0] in cols)
        as_cols, as_rows = (sum(name in known for name in names) for known in (cols, rows))
        strange = sum(name not in cols and name not in rows for name in filter(is_value, names))
        cols_below = any(name in cols for cells in top[at + 1 :] for name in cells[:3])
        if as_rows > max(as_cols, strange) and rows.axis.labels and cols_below:
            return at, True
        if as_cols > strange and (len(names) > 1 or len(cells) == len(top[-1])):
            return at, False
    return None


def _table(
    grid: Grid, start: int, down: KnownLabels, across: KnownLabels
) -> tuple[Line, list[Line], int]:
    """The header, the lines that have values, and the column of their labels."""
    below = lines_below(grid.lines, header := grid.lines[start])
    if start:
        grid.notes.append(f"left out what stands above the header on line {header.number}")
    header = _aligned(header, below, down, across)
    side, body, left_out = _label_column(header, below, down, across), [], []
    for line in below:
        cells, is_known = line.cells[:side] + line.cells[side + 1 :], line.cell(side) in down
        if any(cells) if is_known else _has_values(cells):
            body.append(line)
        elif not is_known:
            left_out.append(line)
    for line in left_out:
        if body and line.number < body[-1].number and _is_other_header(line, header, across):
            raise FormatError(
                f"line {line.number} starts a second table, with other headings; "
                "give each table a file of its own"
            )
    if numbers := [line.number for line in left_out]:
        grid.notes.append(f"left out, for want of values: {listing(numbers, 'line')}")
    for line in body:
        if grid.delimiter == " " and len(line.cells) < len(header.cells):
            raise FormatError(
                f"line {line.number} has fewer cells than the header, and spaces do not show "
                "which are the holes; write NA in them"
            )
    return header, body, side


def _aligned(header: Line, lines: list[Line], down: KnownLabels, across: KnownLabels) -> Line:
    """R writes no heading above its row names, which are labels or the lines' numbers."""
    first, firsts, last = header.cells[0], column_of(lines, 0), column_of(lines, header.end)
    if first and all(cell.isdecimal() or cell in down for cell in firsts[:1]):
        is_short = all(line.end == header.end + 1 for line in lines if line.filled > 1)
        needs_heading = _has_values(last) or down.count(last) or down.count(column_of(lines, 1))
        if is_short and needs_heading and (first in across or not down.count(firsts)):
            return header.with_corner()
    if first not in across or down.side_of(lines, _other_headings(header, across)) is not None:
        return header
    is_longer = any(len(line.cells) > len(header.cells) for line in lines)
    has_names = down.count(firsts) and first not in down
    return header.with_corner() if is_longer or has_names else header


def _other_headings(header: Line, across: KnownLabels) -> list[int]:
    """Under a label of the other axis stand values, even if they could be labels."""
    return [at for at in range(header.end) if header.cells[at] not in across]


def _label_column(header: Line, lines: list[Line], down: KnownLabels, across: KnownLabels) -> int:
    side = down.side_of(lines, _other_headings(header, across))
    if side is None and header.cells[0] in across:
        raise FormatError(
            f"it has no column with the labels of the {down.axis.noun}s; put one first, with the "
            f"heading {down.axis.noun!r}"
        )
    return side or 0


def _is_other_header(line: Line, header: Line, across: KnownLabels) -> bool:
    """For a line that has no values."""
    places = [at for at, name in enumerate(header.cells) if name in across]
    cells = [line.cell(at) for at in places]
    if line.cells[0].startswith("#") or cells == [header.cells[at] for at in places]:
        return False
    same_corner = line.cells[0].lower() == header.cells[0].lower() != ""
    return bool(across.count(cells)) or (same_corner and any(cells))


def _check_units(heading: str, units: list[str], entries: Entries, notes: list[str]) -> None:
    """`units` has one for each entry. A unit may as well be a ward, so the cells must show it."""
    pairs = zip(units, entries.readings, strict=True)
    units = ["" if is_missing(unit) or is_missing(text) else unit for unit, (text,) in pairs]
    if qualifiers.holds_units(units):
        units = [unit.replace("l", "L") for unit in units]
        cols, lines = entries.cols.tolist(), entries.lines.tolist()
        notes.append(qualifiers.check_units(heading, units, cols, lines))


def _has_values(cells: list[str]) -> bool:
    return any(map(is_value, cells))


def _places_across(
    header: Line, body: list[Line], side: int, across: KnownLabels, notes: list[str]
) -> dict[int, int]:
    """From the table's columns to the matrix's. One with values must have a label of the matrix."""
    places, left_out = {}, []
    for j in range(max(len(line.cells) for line in (header, *body))):
        name, cells = header.cell(j), column_of(body, j)
        if j == side:
            continue
        # Left of the labels may stand line numbers, and other facts about the lines.
        is_fact = j < side < 3 and not across.resembles(name)
        if (place := across.get(name)) is not None:
            places[j] = place
        elif qualifiers.holds_relations(cells) and any(map(sign_of, cells)):
            raise FormatError(
                f"column {name or j + 1!r} has signs; in a table, write each in the cell of its "
                "value, as in >10"
            )
        elif is_fact or not _has_values(cells):
            left_out += [repr(name or j + 1)] * any(cells)
        elif not name:
            line = next(line for line in body if is_value(line.cell(j)))
            raise FormatError(f"line {line.number} has a value in column {j + 1}, under no label")
        else:
            advice = "; correct the label, or take that column out of the file"
            raise across.refusal(name, header.number, advice)
    if left_out:
        notes.append(f"left out {listing(left_out, 'column')}")
    return places
