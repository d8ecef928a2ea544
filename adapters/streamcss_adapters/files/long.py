"""A table with one line for each cell of the matrix: its row, its column and its value."""

import numpy as np

from streamcss.numerics.arrays import Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.matrix import Matrix, check_size
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.sheet import Sheet, listing

HEADER = ("row", "column", "value")
_SETTLE = "say --layout long or --layout wide"


def headings(cells: list[str]) -> list[str]:
    return ["column" if cell.lower() == "col" else cell.lower() for cell in cells]


def long_columns(sheet: Sheet, options: ReadOptions) -> list[int] | None:
    """Where the row, the column and the value stand, or None if the table is wide."""
    if options.layout == "wide":
        return None
    if set(HEADER) <= set(names := headings(sheet.header or [])):
        return [names.index(name) for name in HEADER]
    columns = sheet.kept_columns()
    if len(columns) > 3 and sheet.header and not sheet.header[columns[0]]:
        del columns[0]  # the row numbers that R and pandas write
    if len(columns) == 3 and sheet.is_text[columns].sum() == 2:
        columns.sort(key=lambda j: not sheet.is_text[j])  # the values may come first
    values = [j for j in columns[2:] if not sheet.is_text[j]]
    if options.layout == "long":
        if len(values) != 1:
            raise FormatError(
                "a long table has two columns of labels and then one of numbers, but this has "
                f"{len(values)} of numbers after its first two; leave columns out with --drop"
            )
        return columns[:2] + values
    if not values or not all(_could_be_keys(sheet, j) for j in columns[:2]):
        return None
    texts, pairs = (
        sheet.is_text[columns[:2]],
        set(zip(*map(sheet.column, columns[:2]), strict=True)),
    )
    if len(values) == 1 and (texts.all() or (texts.any() and len(pairs) == len(sheet.body))):
        return columns[:2] + values
    distinct = len(pairs) == len(sheet.body)
    # A few columns of numbers beside two of names may be values and their replicate numbers.
    if (distinct and len(values) == 1) or (texts.all() and (distinct or len(values) <= 3)):
        names_ = " and ".join(sheet.name(j) for j in columns[:2])
        raise FormatError(f"columns {names_} could name each cell's row and column; {_SETTLE}")
    return None


def _could_be_keys(sheet: Sheet, column: int) -> bool:
    cells = sheet.column(column)
    if sheet.is_text[column] or all(map(str.isdecimal, cells)):
        return 1 < len(set(cells)) < len(cells)
    return "" not in cells and 1 < len(set(cells)) <= len(cells) / 2  # such as doses


def long_matrix(sheet: Sheet, columns: list[int]) -> Matrix:
    (row_labels, rows), (col_labels, cols) = (_labels(sheet, j) for j in columns[:2])
    values = sheet.numbers(columns[2:])[:, 0]
    check_size(len(row_labels), len(col_labels))
    data = np.full((len(row_labels), len(col_labels)), np.nan)
    given = np.flatnonzero(~np.isnan(values))
    data[rows[given], cols[given]] = values[given]
    for at in given[data[rows[given], cols[given]] != values[given]][:1]:
        other = np.flatnonzero((rows == rows[at]) & (cols == cols[at]) & ~np.isnan(values))[-1]
        raise FormatError(
            f"lines {sheet.body[at].number} and {sheet.body[other].number} give the cell "
            f"({row_labels[rows[at]]!r}, {col_labels[cols[at]]!r}) different values; keep one, or "
            "say --layout wide if each line is a row"
        )
    row, column, value = map(sheet.name, columns)
    sheet.notes.append(
        f"read as long: rows from column {row}, columns from {column}, values from {value}"
    )
    if others := [sheet.name(j) for j in range(sheet.width) if j not in columns]:
        sheet.notes.append(f"left out {listing(others, 'column')}")
    return Matrix(data, row_labels, col_labels, sheet.notes)


def _labels(sheet: Sheet, column: int) -> tuple[list[str], Ints]:
    """In order of first appearance; numbers in their own order, since they may be indices."""
    cells = [cell.removeprefix("'") for cell in sheet.column(column)]
    if "" in cells:
        line = sheet.body[cells.index("")].number
        raise FormatError(f"line {line} has no label in column {sheet.name(column)}")
    labels = list(dict.fromkeys(cells))
    if all(label.isdecimal() for label in labels):
        numbers = sorted(map(int, labels))
        if numbers[-1] < 2 * len(labels):
            labels.sort(key=int)
    places = {label: place for place, label in enumerate(labels)}
    return labels, np.array([places[cell] for cell in cells], dtype=np.int64)
