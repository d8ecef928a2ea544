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

_SHEET_COLUMNS = 16_384
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LIKE_AN_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")  # a spreadsheet reads _x0041_ as A


def write_columns(file: TextIO, result: Selection, signs: Signs) -> None:
    """The chosen columns as measured: a gap is NaN."""
    table = result.measured_columns().astype(object)
    for cell, sign in moved(signs, range(len(table)), result.columns).items():
        table[cell] = number_text(table[cell], sign)
    _write_table(file, ["row", *_chosen(result)], names_for(result.matrix.rows), table.T)


def write_coefficients(file: TextIO, result: Selection) -> None:
    """A line for each column of the matrix: its weights on the chosen ones."""
    header, columns = ["column", *_chosen(result)], list(result.coefficients)
    if result.intercept.any():
        header.append("(intercept)")
        columns.append(result.intercept)
    if result.spec.log:
        header.append("(log offset)")
        columns.append(result.log_offset)
    _write_table(file, header, names_for(result.matrix.cols), columns)


def write_r2_by_column(file: TextIO, result: Selection) -> None:
    header = ["column", "r2", "low", "high"]
    _write_table(file, header, names_for(result.matrix.cols), result.r2_by_column)


def write_r2_curve(file: TextIO, result: Selection) -> None:
    """A line for each chosen column: the R² from it and those above it."""
    _write_table(file, ["up to column", "r2", "low", "high"], _chosen(result), result.r2_curve)


def _chosen(result: Selection) -> list[str]:
    return names_for(result.matrix.cols, result.columns)


def _write_table(
    file: TextIO, header: list[str], names: list[str], columns: Iterable[Floats]
) -> None:
    write_csv(file, header, zip(names, *(map(number_text, each) for each in columns), strict=True))


def write_arrays(
    file: IO[bytes], matrix: Description, cells: Cells, result: Selection | None, signs: Signs
) -> None:
    arrays: dict[str, Any] = vars(cells) | {"shape": matrix.shape}
    for name, texts in (
        ("signs", signs and signs_at(cells, signs)),
        ("row_labels", matrix.row_labels),
        ("col_labels", matrix.col_labels),
    ):
        if texts:
            arrays[name] = np.array(texts, dtype=str)
    if result:
        arrays |= {
            "columns": result.columns,
            "C": result.C,
            "gaps": result.gaps,
            "coefficients": result.coefficients,
            "intercept": result.intercept,
            "log_offset": result.log_offset if result.spec.log else None,
        }
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})


def check_output(path: Path, shape: tuple[int, int]) -> None:
    """Refuses what could not be written."""
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "excel")
        if shape[0] >= SHEET_ROWS or shape[1] >= _SHEET_COLUMNS:  # the labels take one of each
            raise ArgumentError(f"{shape[0]:,} x {shape[1]:,} is too large for a sheet; use .csv")
    elif path.suffix.lower() != ".csv":
        raise ArgumentError(f"predictions are written as .csv or .xlsx, not as {path.name}")


def write_predictions(
    file: TextIO, parts: Iterable[Prediction], signs: Signs, *, wide: bool, marked: bool = False
) -> None:
    """A line for each cell, with its interval; or, if `wide`, the estimates alone as a table.

    `parts` are successive rows of one table, and `signs` are those of the whole. If `marked`, a
    last column says whether the row is unusual.
    """

    def lines() -> Iterator[Sequence[str]]:
        for number, part in enumerate(_with_marks(parts, signs, wide=wide)):
            cols = _names(part.col_labels)
            if not number:
                yield [*([CORNER, *cols] if wide else CELLS_HEADER), *["unusual"] * marked]
            for at, row in enumerate(_names(part.row_labels)):
                mark, measured = ["yes" if part.unusual[at] else "no"] * marked, part.measured[at]
                if wide:
                    cells = zip(_texts(part.values[at]), measured, strict=True)
                    yield [row, *(x if is_read else as_estimate(x) for x, is_read in cells), *mark]
                else:
                    kinds = np.select([part.set_aside[at], measured], [SET_ASIDE, "yes"], "no")
                    numbers = (_texts(array[at]) for array in (part.values, part.low, part.high))
                    yield from zip(repeat(row), cols, *numbers, kinds.tolist(), *map(repeat, mark))

    write_csv(file, None, lines())


def _with_marks(parts: Iterable[Prediction], signs: Signs, *, wide: bool) -> Iterator[Prediction]:
    """With text such as >10.0 for a measured bound, and for whatever reaches a limit. A `wide`
    table has no other place to say that a reading is set aside."""
    start = 0
    for part in parts:
        height, width = part.values.shape
        own = moved(signs, range(start, start + height), range(width))
        start += height
        if not own and part.limits is None and not part.set_aside.any():
            yield part
            continue
        finite = part.within_limits()
        arrays = np.array([finite.values, finite.low, finite.high], object)
        marks = open_signs(part)
        marks[:, part.measured & bool(signs)] = ""  # the file has said which are bounds
        for cell in zip(*marks.nonzero(), strict=True):
            arrays[cell] = number_text(arrays[cell], marks[cell])
        for cell in filter(part.measured.__getitem__, own):
            arrays[:, *cell] = number_text(part.values[cell], own[cell])
        values, low, high = arrays
        for cell in zip(*np.nonzero(part.set_aside & wide), strict=True):
            values[cell] = f"{number_text(values[cell])} ({SET_ASIDE})"
        yield replace(part, values=values, low=low, high=high)


def _texts(values: Floats) -> list[str]:
    """As `number_text` gives them, without a call for each."""
    return [str(value) if value == value else "NaN" for value in values.tolist()]


def _names(labels: Sequence[Any]) -> list[str]:
    return [str(label) if type(label) is int else as_text(label) for label in labels]


def write_workbook(
    file: IO[bytes], parts: Iterable[Prediction], signs: Signs, *, marked: bool = False
) -> None:
    openpyxl = require("openpyxl", "excel")
    book, font = openpyxl.Workbook(write_only=True), openpyxl.styles.Font(bold=True)
    sheets = [book.create_sheet(title) for title in ("estimate", "low", "high", "measured")]

    def bold(value: object) -> object:
        cell = openpyxl.cell.WriteOnlyCell(sheets[0])
        cell.font = font
        if isinstance(value, str):
            cell.value = _LIKE_AN_ESCAPE.sub("_x005F_", _NOT_IN_XML.sub("\ufffd", value))
            cell.data_type = "s"  # or a label that starts with = would be a formula
        else:
            cell.value = value
        return cell

    unusual: list[tuple[object, object]] = [("row", bold("unusual"))]
    for number, part in enumerate(_with_marks(parts, signs, wide=True)):
        arrays = part.values, part.low, part.high, part.measured
        for sheet, array in zip(sheets, arrays, strict=True):
            if not number:
                sheet.freeze_panes = "B2"
                sheet.append([*map(bold, (CORNER, *part.col_labels))])
            for at, label in enumerate(part.row_labels):
                pairs = zip(array[at].tolist(), part.measured[at], strict=True)
                cells = (bold(v) if is_read else v if v == v else None for v, is_read in pairs)
                sheet.append([bold(label), *cells])
        unusual += zip(part.row_labels, part.unusual.tolist(), strict=True)
    if marked:
        sheet = book.create_sheet("unusual")
        for label, mark in unusual:
            sheet.append([bold(label), mark])
    book.save(file)


def write_means(
    file: TextIO, labels: Sequence[Any], means: Estimates, doubts: Sequence[Mask] = ()
) -> None:
    """For new rows, `doubts` has those that the panel cannot vouch for, and the unusual ones."""
    columns: dict[str, Iterable[str]] = {"row": _names(labels), "mean": _texts(means.value)}
    for name, ends, sign in (("low", means.low, "<"), ("high", means.high, ">")):
        # Some cell may lie beyond a limit, and then nothing is known of how far.
        columns[name] = [
            number_text(mean, sign) if math.isinf(end) else number_text(end)
            for mean, end in zip(means.value, ends, strict=True)
        ]
    if doubts:
        columns["note"] = np.where(doubts[0], "may lie beyond the old rows: do not trust it", "")
        columns["unusual"] = np.where(doubts[1], "yes", "no")
    write_csv(file, list(columns), zip(*columns.values(), strict=True))
