"""A table with one line for each row of the matrix."""

import re

import numpy as np

from streamcss.numerics.arrays import divide
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.header import mostly_fractions, ordered
from streamcss_adapters.files.matrix import Matrix, distinct_labels, first_duplicate
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.sheet import Sheet, listing

_IDENTIFIER = re.compile(
    r"(?i:(.*[_ .])?(id|index|no|number|row|sample|subject|patient|name|label)\.?)|.*I[Dd]|#"
)
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


def wide_matrix(sheet: Sheet, options: ReadOptions) -> Matrix:
    dropped = sorted(set(range(sheet.width)) - set(sheet.kept_columns()))
    labelled = 0 not in dropped and _has_row_labels(sheet, options)
    columns = [j for j in range(int(labelled), sheet.width) if j not in dropped]
    unnamed = [sheet.header is not None and not sheet.header[j] for j in range(sheet.width)]
    spacers = [j for j in columns if unnamed[j] and np.isnan(sheet.values[:, j]).all()]
    text = [j for j in columns if sheet.is_text[j]]
    for reason, left_out in (("text", text), ("empty", spacers), ("dropped", dropped)):
        if left_out:
            names = listing([sheet.name(j) for j in left_out], "column")
            sheet.notes.append(f"left out as {reason}: {names}")
    columns = sorted(set(columns) - {*text, *spacers})
    if not columns:
        raise FormatError("no column of numbers is left")
    matrix = Matrix(sheet.numbers(columns), notes=sheet.notes)
    if labelled:
        places = [f"line {line.number}" for line in sheet.body]
        matrix.row_labels = _labels(sheet, sheet.column(0), places, options, options.transpose)
    if sheet.header is not None:
        labels = [sheet.header[j] or f"column {j + 1}" for j in columns]
        places = [f"column {j + 1}" for j in columns]
        matrix.col_labels = _labels(sheet, labels, places, options, not options.transpose)
    return _without_summary(_without_summary(matrix, "row").transposed(), "column").transposed()


def _without_summary(matrix: Matrix, noun: str) -> Matrix:
    """Leaves out a last row that is labelled as, and is, the total or mean of the others."""
    labels, others, last = matrix.row_labels, matrix.data[:-1], matrix.data[-1]
    if not labels or not len(others) or not _SUMMARY.fullmatch(labels[-1]):
        return matrix
    totals, counts = np.nansum(others, axis=0), (~np.isnan(others)).sum(axis=0)
    slack = 0.01 * np.abs(np.nan_to_num(last)).max()  # for rounding
    if not any(
        np.isclose(last, summary, atol=slack)[~np.isnan(last)].all()
        for summary in (totals, divide(totals, counts))
    ):
        matrix.notes.append(f"the {noun} {labels[-1]!r} sums up nothing, and was read as data")
        return matrix
    matrix.notes.append(f"left out the last {noun}, {labels[-1]!r}, which sums up the others")
    return Matrix(others, labels[:-1], matrix.col_labels, matrix.notes)


def _labels(
    sheet: Sheet, labels: list[str], places: list[str], options: ReadOptions, chosen_from: bool
) -> list[str]:
    """Labels that name the result must be distinct. The others are only reported."""

    if not chosen_from and (pair := first_duplicate(labels)):
        sheet.notes.append(
            f"the label {labels[pair[0]]!r} stands in {places[pair[0]]} and in {places[pair[1]]}; "
            "duplicates were numbered"
        )
    return distinct_labels(labels, places, options.number_duplicates or not chosen_from)


def _has_row_labels(sheet: Sheet, options: ReadOptions) -> bool:
    if options.row_labels:
        return options.row_labels == "yes"
    if sheet.is_text[0] or (sheet.header is not None and not sheet.header[0]):
        return True
    cells = sheet.column(0)
    if sheet.width > 1 and len(set(cells)) == len(cells) and _could_be_labels(sheet):
        raise FormatError(
            f"column {sheet.name(0)} ({', '.join(cells[:3])}, ...) could be row labels or data; "
            "say --row-labels yes or --row-labels no"
        )
    return False


def _could_be_labels(sheet: Sheet) -> bool:
    """Whether the first column's distinct numbers might be identifiers, times or wavelengths."""
    cells, values, rest = sheet.column(0), sheet.values[:, 0], sheet.values[:, 1:]
    if not np.isfinite(values).all():
        return False
    if (
        len(cells) >= 6
        and ordered(values)
        and ordered(np.where(np.isinf(rest), np.nan, rest).T).mean() < 0.5
    ):
        return True
    if not all(map(str.isdecimal, cells)):
        return False
    named = sheet.header is not None and _IDENTIFIER.fullmatch(sheet.header[0])
    padded = any(cell[0] == "0" and len(cell) > 1 for cell in cells)
    if named or padded or len(cells) < 4:
        return bool(named or padded)
    others = rest[np.isfinite(rest)]
    apart = len(others) > 0 and values.min() > np.abs(others).max()
    return bool((np.diff(values) > 0).all() or apart or mostly_fractions(others))
