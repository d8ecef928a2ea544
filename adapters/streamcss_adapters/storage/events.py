"""The events in a session file. Call these within a transaction."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from streamcss.cells import cell_keys
from streamcss.credentials import scrubbed
from streamcss.numerics.arrays import Ints
from streamcss_adapters.signs import SIGNS
from streamcss_adapters.storage.database import Database, now
from streamcss_adapters.storage.keys import STRIDE, positions
from streamcss_adapters.storage.runs import Run, load_runs


def event_row(run: int | None, event: str, data: dict[str, Any]) -> tuple[Any, ...]:
    """In arrays, NaN becomes null."""
    text = json.dumps(data, default=lambda array: [v if v == v else None for v in array.tolist()])
    return None, run, now(), event, text


async def log(database: Database, run: int | None, event: str, **data: Any) -> None:
    await database.insert("events", [event_row(run, event, data)])


async def load_told_files(database: Database, known: bool = True) -> set[str | None]:
    """Their SHA-256, with or without those that came as `known`."""
    told = await database.query("SELECT data FROM events WHERE event = 'told'")
    files = (json.loads(data) for (data,) in told)
    return {file.get("sha256") for file in files if known or not file.get("known")}


def signs_in(database: Database, event: dict[str, Any]) -> list[str]:
    """A file may come from someone else, and its signs are written into spreadsheets."""
    signs = list(event.get("signs", [""] * len(event["rows"])))
    if len(signs) != len(event["rows"]) or any(sign not in ("", *SIGNS) for sign in signs):
        raise database.error("it is damaged: the signs of its cells cannot be read")
    return signs


async def load_readings(database: Database) -> dict[tuple[int, int], list[tuple[float, str]]]:
    """The replicates behind each cell's present value, with their signs, if it has any."""
    readings: dict[tuple[int, int], list[tuple[float, str]]] = {}
    for event, data in await database.query(
        "SELECT event, data FROM events WHERE event IN ('readings', 'corrected') ORDER BY id"
    ):
        facts = json.loads(data)
        cells = list(zip(facts["rows"], facts["cols"], strict=True))
        for cell in cells:
            readings.pop(cell, None)
        if event == "readings":
            signs = signs_in(database, facts)
            for cell, value, sign in zip(cells, facts["values"], signs, strict=True):
                readings.setdefault(cell, []).append((math.nan if value is None else value, sign))
    return readings


async def load_late_corrections(database: Database, run: Run) -> Ints:
    """The cells that were corrected after the run last finished."""
    events = await database.query(
        "SELECT data FROM events WHERE event = 'corrected' "
        "AND id > (SELECT max(id) FROM events WHERE event = 'run_finished' AND run = ?)",
        run.id,
    )
    return _keys_in(events)


async def load_corrections(database: Database, run: Run) -> Ints:
    """The cells that were corrected since the run was started."""
    select = "SELECT data FROM events WHERE event = 'corrected' AND time >= ?"
    return _keys_in(await database.query(select, run.started))


def _keys_in(events: list[Any]) -> Ints:
    cells = [json.loads(data) for (data,) in events]
    rows, cols = (np.array([at for c in cells for at in c[n]], np.int64) for n in ("rows", "cols"))
    return cell_keys(rows, cols, STRIDE)


async def load_findings(database: Database, run: Run) -> list[dict[str, Any]]:
    """What a stream has found of changes and faulty columns, in order."""
    found = await database.query(
        "SELECT event, data FROM events WHERE run = ? "
        "AND event IN ('changed', 'column_retired', 'column_restored') ORDER BY id",
        run.id,
    )
    return [{"event": event, **json.loads(data)} for event, data in found]


async def load_whole_log(database: Database) -> list[dict[str, Any]]:
    """Runs, requests, answers and the other events, in order of time."""
    runs, query = map(asdict, await load_runs(database)), database.query
    events = [{"time": r.pop("started"), "run": r.pop("id"), "event": "run", **r} for r in runs]
    for event, names, source in (
        ("request", "number, kind, phase, count AS cells", "requests"),
        ("answer", "id AS block, count AS cells", "blocks WHERE NOT given"),
    ):
        keys = ["time", "run", "event", *(name.split()[-1] for name in names.split(","))]
        for row in await query(f"SELECT time, run, ?, {names} FROM {source}", event):
            events.append(dict(zip(keys, row, strict=True)))
    for time, run, event, data in await query(
        "SELECT time, run, event, data FROM events "
        "WHERE event NOT IN ('signs_kept', 'checkpoint', 'shelf')"  # mere bookmarks
    ):
        events.append({"time": time, "run": run, "event": event, **json.loads(data)})
        if "error" in events[-1]:  # an earlier release stored it word for word
            events[-1]["error"] = scrubbed(str(events[-1]["error"]))
    return sorted(events, key=lambda event: event["time"])


async def load_confirmed(database: Database) -> list[list[int]]:
    """The row and the column of each reading that the user has confirmed."""
    keys = _keys_in(await database.query("SELECT data FROM events WHERE event = 'confirmed'"))
    return list(np.column_stack(positions(keys)).tolist())


async def load_scale(database: Database, run: Run) -> dict[str, Any]:
    """What the run has decided of it so far."""
    select = "SELECT data FROM events WHERE event = 'scale_chosen' AND run = ? ORDER BY id DESC"
    return next((json.loads(data) for (data,) in await database.query(select, run.id)), {})
