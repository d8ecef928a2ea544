"""A session's cells, result and log, in formats that other programs read."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import IO, Any, TextIO

import numpy as np

from streamcss import Cells, GreedySelection, RowStream, Selection
from streamcss.algorithms.provisional import provisional
from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import derived_selection, logged_selection
from streamcss_adapters.signs import Signs, moved, signs_at
from streamcss_adapters.storage.events import load_readings
from streamcss_adapters.storage.keys import as_cells
from streamcss_adapters.storage.signs import load_signs
from streamcss_adapters.storage.store import Store


def stored_selection(history: History) -> Selection:
    """The logged result, whether or not this version of streamcss can derive it again."""
    with suppress(ReplayError, ValueError):
        if history.can_be_derived and not history.known_was_corrected():
            return derived_selection(history, skip_ahead=True)
    return logged_selection(history)


def selection_with_all_cells(history: History) -> Selection:
    """The same, with what the file's other runs have bought too. The file's values win."""
    return history.with_cells(stored_selection(history), history.store.cells())


def current_selection(history: History) -> tuple[Selection, Ints]:
    """What to predict from, and which rows of the matrix it has.

    A stream has forgotten its old rows and faulty readings on purpose. Its rows without any cell
    are left out, so that a long stream takes no more time than a short one.
    """
    is_stream = history.run.method == RowStream.method
    result = stored_selection(history) if is_stream else selection_with_all_cells(history)
    n_rows, n_cols = result.shape
    if not is_stream or result.spec.row_features:  # which go by the rows' places
        return result, np.arange(n_rows)
    cells, index = result.measured, CellIndex()
    rows = np.union1d(cells.rows, [n_rows - 1])
    index.add(cell_keys(np.searchsorted(rows, cells.rows), cells.cols, len(rows)), cells.values)
    names = result.matrix.rows.names(rows)
    matrix = replace(result.matrix, shape=(len(rows), n_cols), row_labels=names)
    return replace(result, matrix=matrix, cells=index, spec=result.spec.of_rows(rows)), rows


def provisional_selection(history: History) -> Selection | None:
    """What an unfinished run would choose now, from all the file's cells."""
    cells = as_cells(*history.cells(whole_file=True).entries()).within(history.matrix.shape)
    algorithm = history.algorithm()
    algorithm.run_state.apply_to(history.matrix)
    spec = replace(history.spec, slips=history.screening.slips())
    if isinstance(algorithm, GreedySelection):
        reasons = {**(spec.reasons or {}), **(algorithm.spec.reasons or {})}
        spec = replace(spec, whole_columns=algorithm.spec.whole_columns, reasons=reasons)
    return provisional(algorithm, cells, spec)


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


def write_arrays(file: IO[bytes], store: Store, result: Selection | None, signs: Signs) -> None:
    matrix = store.extent()
    arrays: dict[str, Any] = {"shape": np.array(matrix.shape), **vars(store.cells())}
    if signs:
        arrays["signs"] = np.array(signs_at(store.cells(), signs), dtype=str)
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


async def all_readings(store: Store) -> tuple[Cells, list[str]]:
    """Every cell, once for each of its replicates; and their signs."""
    replicates, cells = await store.read(load_readings), store.cells()
    own = zip(cells.values.tolist(), signs_at(cells, await store.read(load_signs)), strict=True)
    triples = zip(cells.rows.tolist(), cells.cols.tolist(), own, strict=True)
    readings = [replicates.get((row, col), [reading]) for row, col, reading in triples]
    counts, values = list(map(len, readings)), np.array([value for value, _ in chain(*readings)])
    cells = Cells(cells.rows.repeat(counts), cells.cols.repeat(counts), values)
    return cells, [sign for _, sign in chain(*readings)]
