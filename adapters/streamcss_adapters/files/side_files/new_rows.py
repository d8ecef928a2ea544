"""Reads rows that are to be predicted: a table with some of a session's columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss.data.description import Axis, Description
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import (
    are_doses,
    heads_labels,
    heads_list,
    mostly_fractions,
    names_time,
    numbers_lines,
)
from streamcss_adapters.files.checks.marks import holds_readings
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import TOP, listing
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix, reading, table_grid
from streamcss_adapters.files.tables.sheet import Sheet
from streamcss_adapters.files.tables.wide import wide_matrix

_REMARKS = re.compile(r"(?i)(note|comment|remark)s?")


def read_new_rows(path: Path, matrix: Description, options: ReadOptions) -> Matrix:
    """As wide as the session's matrix, with NaN where the file has nothing."""
    n_cols = matrix.shape[1]
    new = _under_known_labels(path, matrix.cols, options) or read_matrix(path, options)
    values = new.data.toarray() if hasattr(new.data, "tocsc") else np.asarray(new.data, dtype=float)
    names = new.row_labels and [label.removeprefix("'") for label in new.row_labels]
    if new.col_labels is None:
        if values.shape[1] != n_cols:
            raise FormatError(
                f"{path}: it has {values.shape[1]:,} columns without labels, and the session has "
                f"{n_cols:,}; put a line of the session's column labels on top"
            )
        return Matrix(values, names, None, new.notes, new.signs)
    known = KnownLabels(matrix.cols, new.col_labels)
    if unknown := [label for label in new.col_labels if label not in known]:
        named = [repr(label) + known.hint(label) for label in unknown[:5]] + unknown[5:]
        as_names = not names and unknown[0] == new.col_labels[0]
        raise FormatError(
            f"{path}: the session does not have {listing(named, 'column')}; correct the label, "
            + "say --row-labels yes if the first column names the rows, " * as_names
            + "leave the column out with --drop, or say --transpose if the new rows are columns"
        )
    with reading(path):
        columns = [known.place(label) for label in new.col_labels]
    if len(set(columns)) < len(columns):
        raise FormatError(f"{path}: it has one of the session's columns twice")
    cells = np.full((len(values), n_cols), np.nan)
    cells[:, np.array(columns)] = values
    signs = {(i, columns[j]): sign for (i, j), sign in new.signs.items()}
    took = f"took the {listing(list(map(repr, new.col_labels)), 'column')}"
    took += f", and the row names {names[0]!r:.30} to {names[-1]!r:.30}" if names else ""
    return Matrix(cells, names, new.col_labels, [took, *known.notes, *new.notes], signs)


def _under_known_labels(path: Path, columns: Axis, options: ReadOptions) -> Matrix | None:
    """The table, if the session's labels give its header away, even where they look like data."""
    as_long = options.layout == "long" or any(options.long_fields)
    if options.transpose or options.metric or as_long or not is_table(path):
        return None
    with reading(path):
        grid = table_grid(path, options)
        top = list(filter(None, [grid.declared.header])) if grid.declared else grid.lines[:TOP]
        top = [line for line in top if options.header in (None, line.number)]
        known = KnownLabels.among(columns, top)
        if (header := known.header_in(top)) is None:
            return None
        options = replace(options, header=header.number)
        sheet = Sheet(grid, options)
        sheet.required = {j for j in sheet.kept_columns() if sheet.heading(j) in known}
        side = _names_column(sheet, known, options.row_labels)
        return wide_matrix(sheet, side, options)


def _names_column(sheet: Sheet, known: KnownLabels, row_labels: str | None) -> int | None:
    """The column that names the rows. Readings under a mistyped label must not pass for names."""
    kept = sheet.kept_columns()
    if row_labels:
        return 0 if row_labels == "yes" and 0 in kept else None
    if 0 in kept and heads_labels(sheet.heading(0)) and _is_words(sheet, 0):
        return 0  # even if the session has a column of that name
    taken = sheet.required | ({*sheet.relation_columns(), *sheet.unit_columns()} - {0})
    free = [j for j in kept if j not in taken and any(sheet.column(j))]
    headed = [j for j in free if heads_labels(sheet.heading(j))]
    if 0 in free and _are_names(sheet, known):
        only_numbered = not sheet.heading(0) and numbers_lines(sheet.column(0))
        return headed[0] if only_numbered and headed else 0
    distinct = [
        j
        for j in free
        if _is_words(sheet, j)
        and len(set(sheet.column(j)) - {""}) == len(sheet.body)
        and not _REMARKS.fullmatch(sheet.heading(j))
    ]
    return next(iter(headed + distinct), None)


def _are_names(sheet: Sheet, known: KnownLabels) -> bool:
    """Whether the first column holds names, where its heading is no label."""
    heading, cells = sheet.heading(0), sheet.column(0)
    if sheet.declared and sheet.declared.labelled:
        return True
    if not heading or heads_list(heading) or names_time(heading) or _is_words(sheet, 0):
        return True
    if sheet.is_text[0]:
        return are_doses(cells)
    if known.resembles(heading) or not all(map(str.isdecimal, filter(None, cells))):
        return False
    # Whole numbers are names only if they are unlike the readings beside them.
    own, readings = sheet.values[:, 0], sheet.values[:, sorted(sheet.required)]
    readings = readings[np.isfinite(readings)]
    among = (own >= readings.min(initial=np.inf)) & (own <= readings.max(initial=-np.inf))
    return numbers_lines(cells) or mostly_fractions(readings) or not among.any()


def _is_words(sheet: Sheet, column: int) -> bool:
    return bool(sheet.is_text[column]) and not holds_readings(sheet.words(column))
