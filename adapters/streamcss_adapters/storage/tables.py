"""The matrix, its events and its records as rows. Call these within a transaction."""

import json
from typing import Any

from streamcss.data.description import Description
from streamcss_adapters.storage.connection import Connection


async def load_matrix(file: Connection) -> tuple[Description | None, str | None]:
    """With its source, from which the command line reaches it again."""
    for n_rows, n_cols, identity, source in await file.query("SELECT * FROM matrix"):
        select = "SELECT label FROM labels WHERE axis = ? ORDER BY position"
        rows, cols = [[each for (each,) in await file.query(select, a)] for a in ("row", "col")]
        return Description((n_rows, n_cols), rows or None, cols or None, identity), source
    return None, None


async def save_matrix(file: Connection, matrix: Description, source: str | None) -> None:
    await file.query("DELETE FROM matrix")
    await file.insert("matrix", [(*matrix.shape, matrix.identity, source)])
    for axis, labels in (("row", matrix.row_labels), ("col", matrix.col_labels)):
        await file.insert("labels", [(axis, *pair) for pair in enumerate(labels or ())])


async def last_ids(file: Connection) -> tuple[int, int]:
    """Of the events, and of the blocks."""
    ((event, block),) = await file.query(
        "SELECT (SELECT max(id) FROM events), (SELECT max(id) FROM blocks)"
    )
    return event or 0, block or 0


async def load_events(file: Connection, after: int, first_row: int) -> list[Any]:
    """Without the requests of a stream for rows before the `first_row`."""
    select = "SELECT id, run, event, data FROM events WHERE id > ? AND (row IS NULL OR row >= ?)"
    return await file.query(f"{select} ORDER BY id", after, first_row)


async def first_row_needed(file: Connection) -> int:
    """By the session's latest run, if that is a stream with a checkpoint."""
    select = (
        "SELECT json_extract(data, '$.before_row') FROM events WHERE slot = 'archived' "
        "AND json_valid(data) AND run = (SELECT max(run) FROM events WHERE slot LIKE 'run %')"
    )
    return next((row for (row,) in await file.query(select) if isinstance(row, int)), 0)


async def load_log(file: Connection) -> list[dict[str, Any]]:
    """The events and the answers, in order of time."""
    rows = await file.query(
        "SELECT time, run, event, data FROM events UNION ALL "
        "SELECT time, run, 'answer', json_object('block', id, 'cells', count) FROM blocks "
        "WHERE NOT given ORDER BY time"
    )
    return [
        {"time": t, "run": run, "event": name} | json.loads(data) for t, run, name, data in rows
    ]


async def load_record(file: Connection, run: int, name: str) -> bytes | None:
    select = "SELECT CAST(contents AS BLOB) FROM records WHERE run = ? AND name = ?"
    return next((contents for (contents,) in await file.query(select, run, name)), None)
