"""A table with one line for each cell of the matrix: its row, its column and its value."""

import re

import numpy as np

from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import names_id
from streamcss_adapters.files.checks.marks import without_marks
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, check_size
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.replicates import ADVICE, merged
from streamcss_adapters.files.tables import qualifiers
from streamcss_adapters.files.tables.screening import without_summary_rows
from streamcss_adapters.files.tables.sheet import Sheet
from streamcss_adapters.signs import by_cell

HEADER = ("row", "column", "value")
_MOMENT = re.compile(r"(?i)\d+([-/.:]\d+){1,2}( ?[ap]m)?")  # a date or a time of day


def headings(cells: list[str]) -> list[str]:
    return ["column" if cell.lower() == "col" else cell.lower() for cell in cells]


def long_columns(sheet: Sheet, options: ReadOptions) -> list[int] | None:
    """Where the row, the column and the value stand, or None if the table is wide."""
    asked = options.layout == "long" or any(options.long_fields)
    if options.layout == "wide" or (sheet.declared and sheet.declared.wide):
        if asked:
            wide = (
                sheet.declared.format if sheet.declared and sheet.declared.wide else "--layout wide"
            )
            raise FormatError(f"the flags for a long table do not apply to {wide}")
        return None
    names = headings(sheet.header or [])
    if set(HEADER) <= set(names) and not any(options.long_fields):
        return [names.index(name) for name in HEADER]
    columns = sheet.kept_columns()
    if len(columns) > 3 and sheet.header and not sheet.header[columns[0]]:
        del columns[0]  # the row numbers that R and pandas write
    # A first or second column that is merely headed "unit" may name the things measured.
    units = [
        j
        for j in sheet.unit_columns()
        if j not in columns[:2] or qualifiers.holds_units(sheet.words(j))
    ]
    empty = np.flatnonzero(np.isnan(sheet.values).all(axis=0)).tolist()
    no_fields = {*sheet.relation_columns(), *units, *empty}
    columns = [j for j in columns if j not in no_fields]
    if len(columns) == 3 and sheet.is_text[columns].sum() == 2:
        columns.sort(key=lambda j: not sheet.is_text[j])  # the values may come first
    return _asked_for(sheet, columns, options) if asked else _detected(sheet, columns, options)


def _asked_for(sheet: Sheet, columns: list[int], options: ReadOptions) -> list[int]:
    """The fields that were named. The others are taken in order from the remaining columns."""
    named = [
        sheet.named(f"--{field}-field", name)[0] if name else None
        for field, name in zip(HEADER, options.long_fields, strict=True)
    ]
    rest = [j for j in columns if j not in named]
    chosen = [rest.pop(0) if j is None and rest else j for j in named[:2]]
    values = [j for j in rest if not sheet.is_text[j]] if named[2] is None else [named[2]]
    if len(values) > 1:
        raise FormatError(
            f"the values could be in {listing([sheet.name(j) for j in values], 'column')}; "
            "name one with --value-field"
        )
    fields = [j for j in (*chosen, *values) if j is not None]
    if len(set(fields)) < 3:
        raise FormatError(
            "a long table needs three different columns: two of labels and one of numbers"
            + "; name them with --row-field, --column-field and --value-field" * (sheet.width > 2)
        )
    return fields


def _detected(sheet: Sheet, columns: list[int], options: ReadOptions) -> list[int] | None:
    keys, values = columns[:2], [j for j in columns[2:] if not sheet.is_text[j]]
    if not values or not all(_could_be_keys(sheet, j) for j in keys):
        return None
    first, second = map(sheet.column, keys)
    texts, distinct = sheet.is_text[keys], len(set(zip(first, second, strict=True))) == len(first)
    if len(values) == 1 and (texts.all() or (texts.any() and distinct)):
        return keys + values
    if len(values) > 1 and texts.all() and all(map(_MOMENT.fullmatch, first + second)):
        return None  # a date and a time name a row together
    crossed = distinct and len(first) >= max(10, 0.8 * len(set(first)) * len(set(second)))
    ids = all(names_id(sheet.heading(j)) for j in keys)
    # A few columns of numbers beside two of names may be values and their replicate numbers.
    if (
        (distinct and len(values) == 1)
        or (texts.all() and (distinct or len(values) <= 3))
        or (not options.row_labels and (ids or (crossed and len(values) <= 3)))
    ):
        which = " with --value-field COLUMN," * (len(values) > 1)
        raise FormatError(
            f"columns {' and '.join(map(sheet.name, keys))} could name each cell's row and column; "
            f"say --layout long{which} or --layout wide"
        )
    return None


def _could_be_keys(sheet: Sheet, column: int) -> bool:
    cells = sheet.column(column)
    if sheet.is_text[column] or all(map(str.isdecimal, cells)):
        return 1 < len(set(cells)) < len(cells)
    return "" not in cells and 1 < len(set(cells)) <= len(cells) / 2  # such as doses


def long_matrix(sheet: Sheet, columns: list[int], options: ReadOptions) -> Matrix:
    (row_labels, rows), (col_labels, cols) = (_labels(sheet, j) for j in columns[:2])
    check_size(len(row_labels), len(col_labels))
    values, used = _values(sheet, columns, rows if options.transpose else cols)
    given = np.flatnonzero(~np.isnan(values))
    of_line = sheet.signs(columns[2:], values[:, None])
    read = [of_line.get((at, 0), "") for at in given.tolist()]
    keys = (rows * len(col_labels) + cols)[given]
    cells = merged(keys, values[given], read, options.replicates, sheet.notes)
    if cells.clash:
        one, other = given[list(cells.clash)]
        wide = options.layout is None and not any(options.long_fields)
        raise FormatError(
            f"lines {sheet.body[one].number} and {sheet.body[other].number} give the cell "
            f"({row_labels[rows[one]]!r}, {col_labels[cols[one]]!r}) different values; {ADVICE}"
            + "; if each line is a row, say --layout wide"
            * wide
        )
    if options.replicates:
        several = np.count_nonzero(np.bincount(cells.cell_of) > 1)
        sheet.notes.append(f"{several:,} cells are the {options.replicates} of several lines")
    data = np.full((len(row_labels), len(col_labels)), np.nan)
    rows, cols = rows[given[cells.first]], cols[given[cells.first]]
    data[rows, cols] = cells.values
    signs = by_cell(rows, cols, cells.signs) if of_line else {}
    row, column, value = map(sheet.name, columns)
    sheet.notes.append(
        f"read as long: rows from column {row}, columns from {column}, values from {value}"
    )
    if others := [sheet.name(j) for j in range(sheet.width) if j not in used]:
        sheet.notes.append(f"left out {listing(others, 'column')}")
    matrix = without_summary_rows(Matrix(data, row_labels, col_labels, sheet.notes, signs), "row")
    return without_summary_rows(matrix.transposed(), "column").transposed()


def _values(sheet: Sheet, columns: list[int], groups: Ints) -> tuple[Floats, list[int]]:
    """With their relations, and one unit per group. Also all the columns that this took."""
    relations = [j for j in sheet.relation_columns() if j not in columns]
    units = [j for j in sheet.unit_columns() if j not in columns]
    for j in relations:
        sheet.apply_relations(j, columns[2:] if len(relations) == 1 else [])
    values = without_marks(sheet.numbers(columns[2:], wide=False)[:, 0], sheet.notes)
    for j in units:
        sheet.notes.append(
            qualifiers.check_units(
                sheet.heading(j) or str(j + 1),
                ["" if v != v else unit for unit, v in zip(sheet.words(j), values, strict=True)],
                groups.tolist(),
                [line.number for line in sheet.body],
                f", or say --drop {sheet.name(j)} if it is not their unit",
            )
        )
    return values, columns + relations + units


def _note_look_alikes(sheet: Sheet, column: int, labels: list[str]) -> None:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault("".join(label.casefold().split()), []).append(label)
    if alike := [" and ".join(map(repr, each[:3])) for each in spellings.values() if each[1:]]:
        sheet.notes.append(
            f"in column {sheet.name(column)}, labels that differ only in case or spacing were kept "
            f"apart: {listing(alike, 'the spelling')}"
        )


def _labels(sheet: Sheet, column: int) -> tuple[list[str], Ints]:
    """In order of first appearance; numbers in their own order, since they may be indices."""
    cells = [cell.removeprefix("'") for cell in sheet.column(column)]
    if "" in cells:
        line = sheet.body[cells.index("")].number
        raise FormatError(
            f"line {line} has no label in column {sheet.name(column)}; "
            f"give it one, or say --drop-line {line}"
        )
    labels = list(dict.fromkeys(cells))
    _note_look_alikes(sheet, column, labels)
    if all(label.isdecimal() for label in labels):
        numbers = sorted(map(int, labels))
        if numbers[-1] < 2 * len(labels):
            labels.sort(key=int)
    places = {label: place for place, label in enumerate(labels)}
    return labels, np.array([places[cell] for cell in cells], dtype=np.int64)
