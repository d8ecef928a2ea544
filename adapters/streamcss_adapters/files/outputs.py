"""Writes results and predictions, in formats that other programs read."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import IO, Any, TextIO

import numpy as np

from streamcss import ArgumentError, Cells, Prediction, Selection
from streamcss.data.description import Description
from streamcss.extras import require
from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Floats, Mask
from streamcss_adapters.files.predicted import CELLS_HEADER, CORNER, SET_ASIDE, as_estimate
from streamcss_adapters.files.spreadsheet import (
    SHEET_ROWS,
    as_text,
    names_for,
    number_text,
    write_csv,
)
from streamcss_adapters.signs import Signs, moved, open_signs, signs_at


def write_columns(file: TextIO, result: Selection, signs: Signs) -> None:
    """The chosen columns as measured: a gap is NaN."""
    names = names_for(result.matrix.cols)
    header = ["row", *(names[j] for j in result.columns)]
    signs = moved(signs, range(result.shape[0]), result.columns)
    _write_table(file, header, names_for(result.matrix.rows), result.measured_columns(), signs)


def write_coefficients(file: TextIO, result: Selection) -> None:
    """A line for each column of the matrix: its weights on the chosen ones."""
    names = names_for(result.matrix.cols)
    header, table = ["column", *(names[j] for j in result.columns)], result.coefficients.T
    if result.intercept.any():
        header, table = [*header, "(intercept)"], np.column_stack([table, result.intercept])
    if result.spec.log:
        header, table = [*header, "(log offset)"], np.column_stack([table, result.log_offset])
    _write_table(file, header, names, table)


def write_r2_by_column(file: TextIO, result: Selection) -> None:
    names = names_for(result.matrix.cols)
    _write_table(file, ["column", "r2", "low", "high"], names, np.transpose(result.r2_by_column))


def write_r2_curve(file: TextIO, result: Selection) -> None:
    """A line for each chosen column: the R² from it and those above it."""
    names = names_for(result.matrix.cols)
    chosen = [names[j] for j in result.columns]
    _write_table(file, ["up to column", "r2", "low", "high"], chosen, np.transpose(result.r2_curve))


def _write_table(
    file: TextIO,
    header: list[str],
    names: Iterable[str],
    values: Floats,
    signs: Signs | None = None,
) -> None:
    sign_at = (signs or {}).get
    lines = (
        [name, *(number_text(v, sign_at((i, j), "")) for j, v in enumerate(row.tolist()))]
        for i, (name, row) in enumerate(zip(names, values, strict=True))
    )
    write_csv(file, header, lines)


def write_arrays(
    file: IO[bytes], matrix: Description, cells: Cells, result: Selection | None, signs: Signs
) -> None:
    arrays: dict[str, Any] = {name: each for name, each in vars(cells).items() if each is not None}
    arrays["shape"] = np.array(matrix.shape)
    if signs:
        arrays["signs"] = np.array(signs_at(cells, signs), dtype=str)
    for name, labels in (("row_labels", matrix.row_labels), ("col_labels", matrix.col_labels)):
        if labels is not None:
            arrays[name] = np.array(labels, dtype=str)
    if result is not None:
        arrays["columns"] = np.array(result.columns, dtype=np.int64)
        for name in (
            "C",
            "gaps",
            "coefficients",
            "intercept",
            *["log_offset"] * bool(result.spec.log),
        ):
            arrays[name] = getattr(result, name)
    np.savez(file, **arrays)


_SHEETS = {"estimate": "values", "low": "low", "high": "high", "measured": "measured"}
_MOST_ROWS, _MOST_COLUMNS = SHEET_ROWS - 1, 2**14 - 1  # of a sheet, less its labels
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LIKE_AN_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # a spreadsheet reads _x0041_ as A


def check_output(path: Path, shape: tuple[int, int]) -> None:
    """Refuses what could not be written."""
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ArgumentError(f"predictions are written as .csv or .xlsx, not as {path.name}")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "excel")
        if shape[0] > _MOST_ROWS or shape[1] > _MOST_COLUMNS:
            raise ArgumentError(f"{shape[0]:,} x {shape[1]:,} is too large for a sheet; use .csv")


def write_predictions(
    file: TextIO, parts: Iterable[Prediction], signs: Signs, *, wide: bool, marked: bool = False
) -> None:
    """A line for each cell, with its interval; or, if `wide`, the estimates alone as a table.

    `parts` are successive rows of one table, and `signs` are those of the whole. If `marked`, a
    last column says whether the row is unusual.
    """
    for number, part in enumerate(_with_marks(parts, signs, wide=wide)):
        rows, cols = names_in_csv(part.row_labels), names_in_csv(part.col_labels)
        marks = [["yes" if each else "no"] * marked for each in part.unusual]
        lines = _table_lines(part, rows, marks) if wide else _cell_lines(part, rows, cols, marks)
        header = [*([CORNER, *cols] if wide else CELLS_HEADER), *["unusual"] * marked]
        write_csv(file, None if number else header, lines)


def _with_marks(parts: Iterable[Prediction], signs: Signs, *, wide: bool) -> Iterator[Prediction]:
    """With text such as >10.0 for a measured bound, and for whatever reaches a limit. A `wide`
    table has no other place to say that a reading is set aside."""
    start = 0
    for part in parts:
        height, width = part.values.shape
        own = moved(signs, range(start, start + height), range(width))
        start += height
        finite, arrays = part.within_limits(), [part.values, part.low, part.high]
        if own or part.limits is not None or part.set_aside.any():
            arrays = [each.astype(object) for each in (finite.values, finite.low, finite.high)]
            for array, marks in zip(arrays, open_signs(part), strict=True):
                marks[part.measured & bool(signs)] = ""  # the file has said which are bounds
                for cell in zip(*np.nonzero(marks), strict=True):
                    array[cell] = number_text(array[cell], marks[cell])
                for cell in filter(part.measured.__getitem__, own):
                    array[cell] = number_text(float(part.values[cell]), own[cell])
            for cell in zip(*np.nonzero(part.set_aside & wide), strict=True):
                arrays[0][cell] = f"{_text(arrays[0][cell])} ({SET_ASIDE})"
        yield replace(part, values=arrays[0], low=arrays[1], high=arrays[2])


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else number_text(value)


def _texts(values: Floats) -> Iterator[str]:
    is_plain = values.dtype == float and not np.isnan(values).any()  # which is much quicker
    return map(repr if is_plain else _text, values.tolist())


def names_in_csv(labels: Sequence[Any]) -> list[str]:
    return [str(label) if type(label) is int else as_text(label) for label in labels]


def _table_lines(part: Prediction, rows: list[str], marks: list[list[str]]) -> Iterator[list[str]]:
    for at, row in enumerate(rows):
        cells = zip(_texts(part.values[at]), part.measured[at].tolist(), strict=True)
        texts = (text if is_measured else as_estimate(text) for text, is_measured in cells)
        yield [row, *texts, *marks[at]]


def _cell_lines(
    part: Prediction, rows: list[str], cols: list[str], marks: list[list[str]]
) -> Iterator[Sequence[str]]:
    for at, row in enumerate(rows):
        kinds = np.select([part.set_aside[at], part.measured[at]], [SET_ASIDE, "yes"], "no")
        numbers = (_texts(array[at]) for array in (part.values, part.low, part.high))
        yield from zip(repeat(row), cols, *numbers, kinds.tolist(), *map(repeat, marks[at]))


def write_workbook(
    file: IO[bytes], parts: Iterable[Prediction], signs: Signs, *, marked: bool = False
) -> None:
    openpyxl = require("openpyxl", "excel")
    book, bold = openpyxl.Workbook(write_only=True), openpyxl.styles.Font(bold=True)
    sheets = {name: book.create_sheet(title) for title, name in _SHEETS.items()}
    marks = book.create_sheet("unusual") if marked else None

    def cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, str):
            value = _LIKE_AN_ESCAPE.sub("_x005F_", _NOT_IN_XML.sub("\ufffd", value))
        made = openpyxl.cell.WriteOnlyCell(sheet, value)
        made.font = bold
        if isinstance(value, str):
            made.data_type = "s"  # or a label that starts with = would be a formula
        return made

    for number, part in enumerate(_with_marks(parts, signs, wide=True)):
        for name, sheet in sheets.items():
            if not number:
                sheet.freeze_panes = "B2"
                sheet.append([cell(sheet, label) for label in (CORNER, *part.col_labels)])
            for at, label in enumerate(part.row_labels):
                pairs = zip(getattr(part, name)[at].tolist(), part.measured[at], strict=True)
                cells = (cell(sheet, v) if bolded else v if v == v else None for v, bolded in pairs)
                sheet.append([cell(sheet, label), *cells])
        if marks is not None:
            if not number:
                marks.append([cell(marks, "row"), cell(marks, "unusual")])
            for label, is_unusual in zip(part.row_labels, part.unusual.tolist(), strict=True):
                marks.append([cell(marks, label), is_unusual])
    book.save(file)


_BEYOND = "may lie beyond the old rows: do not trust it"


def write_means(
    file: TextIO, labels: Sequence[Any], means: Estimates, doubts: Sequence[Mask] = ()
) -> None:
    """For new rows, `doubts` has those that the panel cannot vouch for, and the unusual ones."""
    header = ["row", "mean", "low", "high"] + ["note", "unusual"] * bool(doubts)
    lines = []
    for at, name in enumerate(names_in_csv(labels)):
        mean, low, high = (float(each[at]) for each in means)
        # Some cell may lie beyond a limit, and then nothing is known of how far.
        ends = ((low, "<"), (high, ">"))
        numbers = [
            number_text(mean, sign) if math.isinf(end) else number_text(end) for end, sign in ends
        ]
        note = [_BEYOND * bool(doubts[0][at]), "yes" if doubts[1][at] else "no"] if doubts else []
        lines.append([name, number_text(mean), *numbers, *note])
    write_csv(file, header, lines)
