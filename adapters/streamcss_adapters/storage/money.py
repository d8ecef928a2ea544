"""A session file's records of money. Call these within a transaction."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Ints
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.events import log
from streamcss_adapters.storage.keys import STRIDE
from streamcss_adapters.storage.matrix import load_source


async def load_limit(database: Database, run: int | None = None) -> float | None:
    """The present one, or the one under which that run began."""
    events = await database.query("SELECT data FROM events WHERE event = 'limit' ORDER BY id DESC")
    for (data,) in events:
        limit = json.loads(data)
        if run is None or limit["after_run"] < run:
            return float(limit["max_spend"])
    return None


async def save_limit(database: Database, limit: float) -> None:
    if limit != await load_limit(database):
        ((latest,),) = await database.query("SELECT coalesce(max(id), 0) FROM runs")
        await log(database, None, "limit", max_spend=limit, after_run=latest)


async def load_max_cost(database: Database) -> float | None:
    """The command line keeps that flag with the source, and tells if that is damaged."""
    with suppress(KeyError, TypeError, ValueError):
        return float((await load_source(database) or {})["measuring"]["max_cost"])
    return None


async def load_costs(database: Database) -> dict[int, float]:
    """Of each run's bill."""
    bills = await database.query("SELECT id, ledger FROM runs")
    return {run: json.loads(bill)["cost"] for run, bill in bills}


async def load_commitments(database: Database) -> dict[int, dict[str, Any]]:
    """For each unfinished run, the round that it has last been allowed.

    That is the number of a `request` that went out as a worklist. Or it is the `cost` that the
    run's bill will have reached, unless the run has been replaced and will never get there.
    """
    found = await database.query(
        "SELECT run, data, run IN (SELECT parent FROM runs WHERE origin IN ('diverged', 'grown')) "
        "FROM events WHERE event = 'committed' "
        "AND run IN (SELECT id FROM runs WHERE result IS NULL)"
    )
    rounds = ((run, json.loads(data), was_replaced) for run, data, was_replaced in found)
    return {run: facts for run, facts, replaced in rounds if "request" in facts or not replaced}


async def save_commitment(database: Database, run: int, **facts: float) -> None:
    """In place of the run's earlier one, so that a stream does not leave one for every row."""
    await database.query("DELETE FROM events WHERE event = 'committed' AND run = ?", run)
    await log(database, run, "committed", **facts)


async def load_bought(database: Database, run: int) -> Ints:
    """The cells that came back for this run, even if another had stored them first."""
    packed = f"SELECT {blocks.PACKED} FROM blocks WHERE run = ? AND NOT given"
    keys = [blocks.unpack(database, await database.query(packed, run))[0]]
    twice = "SELECT data FROM events WHERE event = 'measured_twice' AND run = ?"
    for (data,) in await database.query(twice, run):
        rows, cols = (np.array(json.loads(data)[side], np.int64) for side in ("rows", "cols"))
        keys.append(cell_keys(rows, cols, STRIDE))
    return np.concatenate(keys)
