"""A result and its cells, in formats that other programs read."""

from collections.abc import Iterable
from typing import IO, Any, TextIO

import numpy as np

from streamcss import Cells, Selection
from streamcss.data.description import Description
from streamcss.numerics.arrays import Floats
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.signs import Signs, moved, signs_at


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
