"""A table with one line for each row of the matrix."""

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import (
    are_doses,
    could_be_labels,
    heads_labels,
    numbers_lines,
)
from streamcss_adapters.files.checks.marks import holds_readings, without_marks
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, distinct_labels, first_duplicate
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables.screening import measured
from streamcss_adapters.files.tables.sheet import Sheet
from streamcss_adapters.signs import moved


def wide_matrix(sheet: Sheet, side: int | None, options: ReadOptions) -> Matrix:
    """`side` is the column of the row labels."""
    columns = _numeric_columns(sheet, side, options)
    _qualify(sheet, columns)
    whole = Matrix(
        without_marks(sheet.numbers(columns, wide=True), sheet.notes),
        None if side is None else sheet.column(side),
        sheet.header and [sheet.header[j] for j in columns],
    )
    rows, kept = measured(whole, sheet, columns, options)
    matrix = Matrix(whole.data[np.ix_(rows, kept)], notes=sheet.notes)
    matrix.signs = moved(sheet.signs(columns, whole.data), rows, kept)
    if side is not None:
        labels = [sheet.body[i].cells[side] for i in rows]
        places = [f"line {sheet.body[i].number}" for i in rows]
        matrix.row_labels = _labels(sheet, labels, places, options, options.transpose)
        if (
            not options.layout
            and len(kept) == 1
            and sheet.is_text.sum() > 1
            and first_duplicate(labels)
        ):
            sheet.notes.append(
                "if each line is one cell, name its columns with --row-field, --column-field and "
                "--value-field"
            )
    if sheet.header is not None:
        places = [f"column {columns[j] + 1}" for j in kept]
        labels = [sheet.header[columns[j]] or at for j, at in zip(kept, places, strict=True)]
        matrix.col_labels = _labels(sheet, labels, places, options, not options.transpose)
    return matrix


def _numeric_columns(sheet: Sheet, side: int | None, options: ReadOptions) -> list[int]:
    dropped = sorted(set(range(sheet.width)) - set(sheet.kept_columns()))
    described = [j for j in (sheet.declared.annotations if sheet.declared else ()) if j]
    columns = sorted(set(range(sheet.width)) - {side, *dropped, *described})
    unnamed = [j for j in columns if sheet.header is not None and not sheet.header[j]]
    text = [j for j in columns if sheet.is_text[j] and j not in sheet.required]
    # Readings that cannot be read stay, to be refused with their place.
    readings = [j for j in text if holds_readings(sheet.words(j))]
    last = sheet.width - 1
    repeated = np.isfinite(sheet.values[0, last]) and len(set(sheet.column(last))) == 1
    if last in unnamed and len(sheet.body) > 2 and repeated:
        described.append(last)  # a plate reader repeats the wavelength there
    if side and 0 in unnamed and numbers_lines(sheet.column(0)):
        described.append(0)
    # Where the labels are known, any other column without values is of no use.
    unused = [j for j in columns if j not in sheet.required] if sheet.required else unnamed
    left_out = {
        "annotation": described,
        "text": sorted(set(text) - set(readings)),
        "in the session so far, though it looks like readings": readings
        * options.readings_pass_for_text,
        "empty": [j for j in unused if np.isnan(sheet.values[:, j]).all()],
        "dropped": dropped,
    }
    for reason, places in left_out.items():
        sheet.leave_out(places, reason)
    if not (columns := sorted(set(columns).difference(*left_out.values()))):
        raise FormatError("no column of numbers is left")
    return columns


def _qualify(sheet: Sheet, columns: list[int]) -> None:
    """A column of < and > belongs to the column of numbers beside it."""
    for j in sheet.relation_columns():
        beside = [k for k in (j - 1, j + 1) if k in columns]
        if len(beside) == 2:
            beside = [
                k for k in beside if sheet.heading(k) and sheet.heading(k) in sheet.heading(j)
            ]
        sheet.apply_relations(j, beside)
    for j in sheet.unit_columns():
        units = sorted(set(sheet.column(j)) - {""})
        sheet.notes.append(
            f"the column {sheet.name(j)} gives the {listing(units, 'unit')}; no value was converted"
        )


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


def has_row_labels(sheet: Sheet, options: ReadOptions) -> bool:
    """In its first column."""
    if 0 not in sheet.kept_columns():
        return False
    if options.row_labels:
        return options.row_labels == "yes"
    if sheet.declared and (sheet.declared.labelled or sheet.declared.wide):
        return sheet.declared.labelled
    if sheet.header is not None and not sheet.header[0]:
        return True
    cells, values, heading = sheet.column(0), sheet.values, sheet.heading(0)
    if sheet.is_text[0]:
        # Doses such as 5% or 10 nM name rows. Other such cells may be readings.
        doubtful = holds_readings(sheet.words(0)) and not (
            heads_labels(heading) or are_doses(cells) or options.readings_pass_for_text
        )
    else:
        doubtful = sheet.width > 1 and could_be_labels(heading, cells, values[:, 0], values[:, 1:])
    if doubtful:
        raise FormatError(
            f"column {sheet.name(0)} ({', '.join(cells[:3])}, ...) could be row labels or data; "
            "say --row-labels yes or --row-labels no"
        )
    return bool(sheet.is_text[0])
