"""Takes a file of format 1 or 2 to the present one, in one transaction. No other code knows them.

They had tables of `runs` and `requests` beside the events, which now become events themselves.
"""

import json
import sqlite3
import zlib
from collections import Counter
from typing import Any

import numpy as np

from streamcss import Cells
from streamcss.cells import cell_positions
from streamcss.goals import RowMean
from streamcss_adapters.storage import schema
from streamcss_adapters.storage.connection import Connection, now
from streamcss_adapters.storage.keys import (
    NO_KEYS,
    STRIDE,
    joined,
    keys_as_text,
    keys_from,
    keys_of,
    restrided,
)
from streamcss_adapters.storage.tables import packed

_STREAM = "row-stream"
_ROWS_COMPARED = 100  # to tell a stream's chosen columns from its spot checks
_BOOKMARKS = ("checkpoint", "shelf", "signs_kept", "committed")

Row = dict[str, Any]
Entry = tuple[str, int | None, str, Row]  # time, run, event, data


async def migrate(file: Connection) -> None:
    file.sqlite.row_factory = sqlite3.Row
    # In format 1 the matrix could not grow, so no row has a shape or a stride of its own.
    matrix = await file.query("SELECT n_rows, n_cols, n_rows AS stride FROM matrix")
    ((source,),) = await file.query("SELECT ifnull(max(source), '{}') FROM matrix")
    old = {}
    await file.query("DROP VIEW cells")
    for table in ("runs", "requests", "events", "blocks"):
        rows = await file.query(f"SELECT * FROM {table} ORDER BY rowid")
        old[table] = [dict(*matrix, **row) for row in rows]
        await file.query(f"DROP TABLE {table}")
    try:
        blocks = list(map(_block, old["blocks"]))
        entries, source = _entries(**old), json.loads(source)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise file.error(f"it is damaged, and cannot be migrated ({error!r:.80})") from error

    if (reading := source.get("reading")) and "keep" not in reading:
        reading["is_settled"] = True  # its file was read before doubtful things were asked about
    measuring = source.get("measuring", {})  # the command line had a limit and a price of its own
    if (most := measuring.pop("max_cost", None)) is not None:
        limits = [data["max_spend"] for *_, name, data in entries if name == "limit"]
        entries.append((now(), None, "limit", {"max_spend": min([most, *limits[-1:]])}))
    if (price := measuring.pop("price", None)) is not None:
        entries.append((now(), None, "price", {"price": price}))
    events = []
    for time, run, name, data in entries:
        slot = f"run {run}" if name == "run" else None
        row = data.get("row") if name == "request" else None
        events.append((None, run, time, name, json.dumps(data), slot, row))
    await schema.create(file)
    await file.insert("blocks", blocks)
    await file.insert("events", events)
    await file.query("UPDATE matrix SET source = ?", json.dumps(source) if source else None)


def _block(old: Row) -> tuple[Any, ...]:
    """One that is damaged stays so, and is reported when it is read."""
    keys, values, checksum = old["keys"], old["vals"], old["checksum"]
    head = old["id"], old["run"], old["given"], old["time"]
    if zlib.crc32(keys + values) != checksum:
        return *head, old["count"], STRIDE, checksum, keys, values, b""
    places = cell_positions(np.frombuffer(keys, ">i8"), old["stride"])
    old["cells"] = Cells(*places, np.frombuffer(values, ">f8"))
    return *head, *packed(old["cells"])


def _entries(
    runs: list[Row], requests: list[Row], events: list[Row], blocks: list[Row]
) -> list[Entry]:
    entries: list[Entry] = []
    by_hand, ends = set(), {}  # the runs whose last round is on a worklist; when each has finished
    waiting = [each for each in blocks if not each["given"] and "cells" in each]
    for event in events:
        time, run, name = event["time"], event["run"], event["event"]
        data = json.loads(event["data"])
        if name == "told":  # its cells were stored just before, in the order of the file's lines
            before = [keys_of(each["cells"]) for each in waiting if each["time"] <= time]
            keys, waiting = joined(before), waiting[len(before) :]
            data["keys"] = keys_as_text(keys[len(keys) - data["cells"] :])
        elif name == "limit":
            del data["after_run"]
        elif name == "run_finished":
            ends[run] = time
        if name in ("told", "plates") or (name == "committed" and "request" in data):
            by_hand.add(run)
        if name not in _BOOKMARKS:
            entries.append((time, run, name, data))

    for run in runs:
        number = run.pop("id")
        own = [each for each in requests if each["run"] == number]
        for request in own:
            request["keys"] = restrided(keys_from(request["keys"]), request["stride"])
        # If it took over as the matrix grew, it has NaN for the round that was out.
        parent = runs[run["parent"] - 1] if run["origin"] == "grown" else {}
        awaited = NO_KEYS if parent.get("result") else parent.get("out", NO_KEYS)
        entries += _of_run(number, run, own, keys_as_text(awaited))
        run["out"], last = own[-1]["keys"] if own else awaited, entries[-1][0]
        if own and (number in by_hand or run["origin"] == "suggested"):
            entries.append((last, number, "listed", {"number": len(own)}))
        if run["result"]:
            result = json.loads(run["result"])
            if result.get("goal") == "mean":
                result["purpose"] = RowMean.purpose
            entries.append((max(last, ends.get(number, "")), number, "result", {"result": result}))
    return sorted(entries, key=lambda entry: entry[0])


def _of_run(number: int, run: Row, requests: list[Row], awaited: str) -> list[Entry]:
    """Its start, its bill and its rounds, in order of time."""
    time, method = run["started"], run["method"]
    facts = {name: run[name] for name in run.keys() - {"ledger", "result", "stride"}}
    facts |= {name: json.loads(run[name]) for name in ("seed", "options", "versions")}
    facts["pending"] = facts["awaited"] = awaited
    options = facts["options"]
    if method in ("greedy", "follow-up", _STREAM):  # no run decided these for itself
        usual = {"center": False, "scale": False, "log": False, "whole_columns": True}
        options |= {name: value for name, value in usual.items() if options.get(name) is None}
    if method == "follow-up":
        options["max_spend"] = options.pop("money", None)
    entries: list[Entry] = [
        (time, number, "run", facts),
        (time, number, "bill", {"attempt": "", "ledger": json.loads(run["ledger"])}),
    ]
    asked = 0
    for request in requests:
        keys, time = request["keys"], max(time, request["time"])
        asked += len(keys)
        data = {name: request[name] for name in ("number", "kind", "phase")}
        data |= {"asked": asked, "keys": keys_as_text(keys)}
        if method == _STREAM:
            data["row"] = row = int(keys[0] % STRIDE)
        entries.append((time, number, "request", data))
    if method == _STREAM:
        options["prices"] = options.pop("column_prices", None)
        if requests:
            columns = _columns_in_use(options, requests[-_ROWS_COMPARED:], run["n_cols"])
            entries.append((time, number, "columns_chosen", {"row": row, "columns": columns}))
    return entries


def _columns_in_use(options: Row, requests: list[Row], n_cols: int) -> list[int]:
    """Those asked for in the most rows running: spot checks differ from row to row."""
    first = options["columns"]
    streaks: Counter[int] = Counter()
    unbroken = set(range(n_cols)) - set(options["exclude"])
    for request in reversed(requests):
        unbroken &= set((request["keys"] // STRIDE).tolist())
        streaks.update(unbroken)
    # A column that was chosen just now looks like a spot check. The cheapest keeps the price limit.
    prices = options["prices"] or [0.0] * n_cols
    used = sorted(streaks, key=lambda j: (-streaks[j], j not in first, prices[j], j))[: len(first)]
    return [j for j in first if j in used] + [j for j in used if j not in first]
