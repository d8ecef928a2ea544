"""A session's cells, result and log, in formats that other programs read."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import IO, Any, TextIO

import numpy as np

from streamcss import Cells, Selection
from streamcss.description import Description
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import logged_selection, replay_history
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.events import load_readings, load_whole_log
from streamcss_adapters.storage.store import Store


def stored_selection(history: History) -> Selection:
    """The logged result, whether or not this version of streamcss can derive it again."""
    with suppress(ReplayError, ValueError):
        if history.can_be_derived:
            return replay_history(history)
    return logged_selection(history)


def selection_with_all_cells(history: History) -> Selection:
    """The same, with what the file's other runs have bought too. The file's values win."""
    return history.with_cells(stored_selection(history), history.store.cells())


def write_columns(file: TextIO, result: Selection) -> None:
    """The chosen columns as measured: a gap is NaN."""
    names = names_for(result.matrix.cols)
    header = ["row", *(names[j] for j in result.columns)]
    _write_table(file, header, names_for(result.matrix.rows), result.measured_columns())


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


def _write_table(file: TextIO, header: list[str], names: Iterable[str], values: Floats) -> None:
    rows = zip(names, values, strict=True)
    write_csv(file, header, ([name, *map(number_text, row.tolist())] for name, row in rows))


def write_arrays(file: IO[bytes], store: Store, result: Selection | None) -> None:
    matrix = store.extent()
    arrays: dict[str, Any] = {"shape": np.array(matrix.shape), **vars(store.cells())}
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


async def all_readings(path: FilePath) -> tuple[Description, Cells]:
    """Every cell, once for each of its replicates."""
    async with Store(path) as store:
        replicates, cells = await store.read(load_readings), store.cells()
    triples = zip(cells.rows.tolist(), cells.cols.tolist(), cells.values.tolist(), strict=True)
    readings = [replicates.get((row, col), [value]) for row, col, value in triples]
    counts, values = list(map(len, readings)), np.array(list(chain(*readings)))
    return store.extent(), Cells(cells.rows.repeat(counts), cells.cols.repeat(counts), values)


async def all_events(path: FilePath) -> list[dict[str, Any]]:
    async with Store(path) as store:
        return await store.read(load_whole_log)
