"""A session's cells, result and log, in formats that other programs read."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from typing import IO, Any, TextIO

import numpy as np

from streamcss import Selection
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import replay_history
from streamcss_adapters.storage.matrix_record import MatrixRecord
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store


def stored_selection(history: History) -> Selection:
    """The logged result, whether or not this version of streamcss can replay it."""
    run, matrix = history.run, history.store.matrix
    if run.result is None:
        raise history.store.database.error(f"run {run.id} has not finished, so it has no result")
    try:
        return replay_history(history)
    except (ReplayError, ValueError):
        return Selection(
            shape=matrix.shape,
            columns=run.result["columns"],
            stop_reason=run.result["stop_reason"],
            method=run.method,
            seed=run.seed,
            cells_measured=run.result["cells_measured"],
            index=history.cells(),
        )._label(matrix)


def write_columns(file: TextIO, result: Selection, matrix: MatrixRecord) -> None:
    """The chosen columns as measured: a gap is NaN."""
    names = names_for(matrix.col_labels, matrix.shape[1])
    header = ["row", *(names[j] for j in result.columns)]
    _write_table(file, header, names_for(matrix.row_labels, matrix.shape[0]), result._as_measured())


def write_coefficients(file: TextIO, result: Selection, matrix: MatrixRecord) -> None:
    """A line for each column of the matrix: its weights on the chosen ones."""
    names = names_for(matrix.col_labels, matrix.shape[1])
    _write_table(
        file, ["column", *(names[j] for j in result.columns)], names, result.coefficients.T
    )


def _write_table(file: TextIO, header: list[str], names: Iterable[str], values: Floats) -> None:
    rows = zip(names, values, strict=True)
    write_csv(file, header, ([name, *map(number_text, row.tolist())] for name, row in rows))


def write_arrays(file: IO[bytes], store: Store, result: Selection | None) -> None:
    matrix = store.matrix
    arrays: dict[str, Any] = {"shape": np.array(matrix.shape), **vars(store.cells())}
    for name, labels in (("row_labels", matrix.row_labels), ("col_labels", matrix.col_labels)):
        if labels is not None:
            arrays[name] = np.array(labels, dtype=str)
    if result is not None:
        arrays["columns"] = np.array(result.columns, dtype=np.int64)
        arrays |= {name: getattr(result, name) for name in ("C", "gaps", "coefficients")}
    np.savez(file, **arrays)


async def all_events(store: Store) -> list[dict[str, Any]]:
    """Runs, requests, answers and the other events, in order of time."""
    query = store.database.query

    async def read() -> list[dict[str, Any]]:
        events = []
        for run in await load_runs(store.database):
            facts = asdict(run)
            events.append(
                {"time": facts.pop("started"), "run": facts.pop("id"), "event": "run", **facts}
            )
        for event, names, source in (
            ("request", "number, kind, phase, count AS cells", "requests"),
            ("answer", "id AS block, count AS cells", "blocks WHERE NOT given"),
        ):
            keys = ["time", "run", "event", *(name.split()[-1] for name in names.split(","))]
            for row in await query(f"SELECT time, run, ?, {names} FROM {source}", event):
                events.append(dict(zip(keys, row, strict=True)))
        for time, run_id, event, data in await query("SELECT time, run, event, data FROM events"):
            events.append({"time": time, "run": run_id, "event": event, **json.loads(data)})
        return sorted(events, key=lambda event: event["time"])

    return await store.database.read(read)
