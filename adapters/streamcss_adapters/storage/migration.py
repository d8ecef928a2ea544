"""Takes a file of format 1 or 2 to the present one, in one transaction. No other code knows them.

They had tables of `runs` and `requests` beside the events, which now become events themselves.
"""

import json
import zlib
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from streamcss.goals import RowMean
from streamcss.numerics.arrays import Ints
from streamcss_adapters.storage import schema
from streamcss_adapters.storage.blocks import checksum
from streamcss_adapters.storage.connection import Connection, now
from streamcss_adapters.storage.keys import (
    STRIDE,
    joined,
    keys_as_text,
    keys_from,
    positions,
    restrided,
)

_STREAM = "row-stream"
_ROWS_COMPARED = 100  # to tell a stream's chosen columns from its spot checks
_BOOKMARKS = ("checkpoint", "shelf", "signs_kept", "committed")

Row = dict[str, Any]
Entry = tuple[str, int | None, str, dict[str, Any]]  # time, run, event, data


async def migrate(file: Connection, version: int) -> None:
    old: dict[str, list[Row]] = {}
    for table in ("matrix", "runs", "requests", "events", "blocks"):
        names = [name for _, name, *_ in await file.query(f"PRAGMA table_info({table})")]
        rows = await file.query(f"SELECT * FROM {table} ORDER BY rowid")
        old[table] = [dict(zip(names, row, strict=True)) for row in rows]
    matrix = old["matrix"][0] if old["matrix"] else {}
    if version == 1:  # the matrix could not grow
        usual = {name: matrix.get(name) for name in ("n_rows", "n_cols")}
        for row in (*old["runs"], *old["requests"], *old["blocks"]):
            row |= usual | {"stride": usual["n_rows"]}
    try:
        blocks = list(map(_block, old["blocks"]))
        entries, source = _entries(old), json.loads(matrix.get("source") or "{}")
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise file.error(f"it is damaged, and cannot be migrated ({error!r:.80})") from error

    await file.query("DROP VIEW cells")
    for table in ("runs", "requests", "events", "blocks"):
        await file.query(f"DROP TABLE {table}")
    await schema.create(file)
    await file.insert("blocks", blocks)
    if (most := source.get("measuring", {}).pop("max_cost", None)) is not None:
        limits = [data["max_spend"] for *_, name, data in entries if name == "limit"]
        entries.append((now(), None, "limit", {"max_spend": min([most, *limits[-1:]])}))
    if (price := source.get("measuring", {}).pop("price", None)) is not None:
        entries.append((now(), None, "price", {"price": price}))
    await file.query("UPDATE matrix SET source = ?", json.dumps(source) if source else None)
    await file.insert(
        "events",
        [
            (
                None,
                run,
                time,
                name,
                json.dumps(data | {}),
                f"run {run}" if name == "run" else None,
                row,
            )
            for time, run, name, data in entries
            for row in [data.pop("row") if name == "request" else None]
        ],
    )


def _block(old: Row) -> tuple[Any, ...]:
    """One that is damaged stays so, and is reported when it is read."""
    keys, values, check, last_row = old["keys"], old["vals"], old["checksum"], STRIDE
    if type(keys) is type(values) is bytes and checksum(keys, values) == check:
        old["cells"] = restrided(np.frombuffer(keys, ">i8").astype(np.int64), old["stride"])
        keys, last_row = old["cells"].astype(">i8").tobytes(), int((old["cells"] % STRIDE).max())
        check = checksum(keys, values)
    head = (old[name] for name in ("id", "run", "given", "time", "count"))
    return *head, check, keys, values, STRIDE, None, last_row


def _entries(old: dict[str, list[Row]]) -> list[Entry]:
    requests: dict[int, list[Row]] = defaultdict(list)
    for request in old["requests"]:
        request["keys"] = restrided(keys_from(request["keys"]), request["stride"])
        requests[request["run"]].append(request)
    events = [(e["time"], e["run"], e["event"], json.loads(e["data"])) for e in old["events"]]
    entries = _of_told_files([each for each in events if each[2] not in _BOOKMARKS], old["blocks"])
    ends: dict[int, str] = {run: time for time, run, name, _ in events if name == "run_finished"}
    by_hand = {run for _, run, name, _ in events if name in ("told", "plates")}
    by_hand |= {run for _, run, name, data in events if name == "committed" and "request" in data}
    for run in old["runs"]:
        own, last = requests[run["id"]], run["started"]
        entries += _of_run(run, own, _awaited(run, old["runs"], requests))
        last = max([last, *(request["time"] for request in own)])
        if own and (run["id"] in by_hand or run["origin"] == "suggested"):
            entries.append((last, run["id"], "listed", {"number": len(own)}))
        if run["result"]:
            result = {"result": json.loads(run["result"])}
            if result["result"].get("goal") == "mean":
                result["result"]["purpose"] = RowMean.purpose
            entries.append((max(last, ends.get(run["id"], "")), run["id"], "result", result))
    return sorted(entries, key=lambda entry: entry[0])


def _of_told_files(events: list[Entry], blocks: list[Row]) -> list[Entry]:
    """A file's cells were stored in the order of its lines, just before its event."""
    waiting = [each for each in blocks if not each["given"] and "cells" in each]
    for time, _, name, data in events:
        if name == "told":
            before = [each["cells"] for each in waiting if each["time"] <= time]
            keys, waiting = joined(before), waiting[len(before) :]
            data["keys"] = keys_as_text(keys[len(keys) - data["cells"] :])
        elif name == "limit":
            del data["after_run"]
    return events


def _awaited(run: Row, runs: list[Row], requests: dict[int, list[Row]]) -> Ints:
    """If it took over as the matrix grew, it has NaN for the round that was out."""
    while run["origin"] == "grown" and not (run := runs[run["parent"] - 1])["result"]:
        if requests[run["id"]]:
            return np.asarray(requests[run["id"]][-1]["keys"])
    return joined([])


def _of_run(run: Row, requests: list[Row], awaited: Ints) -> list[Entry]:
    number, start, is_stream = run["id"], run["started"], run["method"] == _STREAM
    facts = {name: json.loads(run[name]) for name in ("seed", "options", "versions")}
    kept = run.keys() - {"id", "ledger", "result", "stride"}
    facts = {name: run[name] for name in kept} | facts | {"awaited": keys_as_text(awaited)}
    options = facts["options"]
    if run["method"] in ("greedy", "follow-up", _STREAM):  # no run decided these for itself
        usual = {"center": False, "scale": False, "log": False, "whole_columns": True}
        options |= {name: value for name, value in usual.items() if options.get(name) is None}
    if run["method"] == "follow-up":
        options["max_spend"] = options.pop("money", None)
    if is_stream:
        options["prices"] = options.pop("column_prices", None)
    entries: list[Entry] = [
        (start, number, "run", facts),
        (start, number, "bill", {"attempt": "", "ledger": json.loads(run["ledger"])}),
    ]
    asked, time = 0, start
    for request in requests:
        asked, time = asked + len(request["keys"]), max(time, request["time"])
        data = {name: request[name] for name in ("number", "kind", "phase")} | {"asked": asked}
        row = int(request["keys"][0] % STRIDE) if is_stream else None
        data |= {"keys": keys_as_text(request["keys"]), "row": row}
        entries.append((time, number, "request", data))
    if is_stream and requests:
        columns = _columns_in_use(options, requests[-_ROWS_COMPARED:], run["n_cols"])
        entries.append((time, number, "columns_chosen", {"row": row, "columns": columns}))
    return entries


def _columns_in_use(options: dict[str, Any], requests: list[Row], n_cols: int) -> list[int]:
    """Those asked for in the most rows running: spot checks differ from row to row."""
    first: list[int] = options["columns"]
    streaks: Counter[int] = Counter()
    unbroken = set(range(n_cols)) - set(options["exclude"])
    for request in reversed(requests):
        unbroken &= set(positions(request["keys"])[1].tolist())
        streaks.update(unbroken)
    # A column that was chosen just now looks like a spot check. The cheapest keeps the price limit.
    prices = options["prices"] or [0.0] * n_cols
    used = sorted(streaks, key=lambda j: (-streaks[j], j not in first, prices[j], j))[: len(first)]
    return [j for j in first if j in used] + [j for j in used if j not in first]
