"""Sessions in which a person does the measuring."""

import hashlib
import warnings
from collections.abc import Mapping
from contextlib import aclosing, suppress
from pathlib import Path
from typing import NamedTuple

import anyio.to_thread
import numpy as np

from streamcss import (
    Algorithm,
    ArgumentError,
    Cells,
    Ledger,
    Request,
    Selection,
    StreamCSSError,
)
from streamcss.description import Description
from streamcss.driver.ledger import charge
from streamcss.numerics.arrays import Ints, Mask
from streamcss.prices import Prices, within_limit
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.bench.plate import Plate
from streamcss_adapters.files.replicates import differ
from streamcss_adapters.files.worklist import MOST_LINES, Worklist
from streamcss_adapters.sessions.account import Account, latest_prices, prices_by_hand
from streamcss_adapters.sessions.bounds import stored_signs
from streamcss_adapters.sessions.earlier_results import calls_for_new_plan, plan_anew
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.logged_run import LoggedRun
from streamcss_adapters.sessions.plates import save_plate
from streamcss_adapters.sessions.successors import latest_in_line
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.events import load_told_files, log
from streamcss_adapters.storage.keys import keys_of, positions
from streamcss_adapters.storage.money import load_limit, save_limit
from streamcss_adapters.storage.pending_log import PendingLog
from streamcss_adapters.storage.runs import SUGGESTED, add_run, load_requests, load_runs
from streamcss_adapters.storage.signs import begin_keeping_signs, log_signs
from streamcss_adapters.storage.store import Store


class Waiting(NamedTuple):
    """A person has yet to measure these cells."""

    rows: Ints
    cols: Ints
    number: int  # of the round
    phase: str
    run: int
    is_out: bool = True  # the round has been asked for


def check_shape(shape: tuple[int, int]) -> None:
    """Before any plan is made for it, which would take long."""
    if max(shape) > MOST_LINES:
        raise ArgumentError(
            f"a matrix that is measured by worklist may have at most {MOST_LINES:,} rows or "
            f"columns, not {max(shape):,}"
        )


def check_rounds(algorithm: Algorithm) -> None:
    if (largest := max(algorithm.planned_rounds() or [0])) > MOST_LINES:
        raise ArgumentError(
            f"a round of this run has {largest:,} cells, but a worklist may have at most "
            f"{MOST_LINES:,} lines; lower the budget"
        )


async def start(
    path: Path,
    matrix: Description,
    algorithm: Algorithm,
    max_spend: float | None,
    known: Mapping[Path, Worklist],
    plate: Plate | None,
) -> None:
    """`known` has the files that the algorithm's known cells come from."""

    async def add(database: Database) -> None:
        if await load_runs(database):
            raise database.error("it holds a session already; go on with streamcss ask")
        if max_spend is not None:
            await save_limit(database, max_spend)
        if plate is not None:
            await save_plate(database, plate)
        await add_run(database, algorithm, matrix.shape, "new")

    check_rounds(algorithm)
    async with Store(path, matrix) as store:
        await store.write(add)
        for source, worklist in known.items():  # without prices, since they were paid for before
            await tell(store, worklist, source, correct=False, known=True)


async def advance(store: Store, run: int) -> Selection | Waiting:
    """Take the run as far as the file's cells allow."""
    history = await History.load(store, await latest_in_line(store, run))
    # A worklist that is out stands, even if a correction has since changed the path.
    if waiting := _worklist_out(history):
        return waiting
    await plan_anew(history)
    # The run does not know in what order its cells were told. The session's cautions do.
    logged_run = LoggedRun(store, run, warns=False)
    async with aclosing(logged_run.requests()) as requests:
        async for request in requests:
            found, values = store.index.find(keys_of(request))
            if not found.all():
                return _open_part(store, request, logged_run.watch.round, logged_run.id)
            request.put(values)
    return logged_run.result


async def standing(store: Store) -> Selection | Waiting | None:
    """Where the latest run stands. If it needs no more cells it is finished, but no further round
    is logged: a correction may still change that. None if only `advance` can tell."""
    for run in (await store.read(load_runs))[-1:]:
        if run.origin == SUGGESTED and run.result is None:
            suggested = await History.load(store, run.id)
            if not (_worklist_out(suggested) or suggested.known_was_corrected()):
                await advance(store, run.id)
    history = await History.load(store, None)
    if history.is_outdated() or history.known_was_corrected():
        return None
    if waiting := _worklist_out(history):
        return waiting
    if history.run.result is None:
        if (
            not history.can_be_derived
            or history.lacks_verdicts()
            or await calls_for_new_plan(history)
        ):
            return None
        rounds: list[Request] = await anyio.to_thread.run_sync(list, history.rounds_by_the_file())
        if rounds and not rounds[-1].fulfilled:
            waiting = _open_part(store, rounds[-1], len(rounds), history.run.id)
            return waiting._replace(is_out=False)
    return await advance(store, history.run.id)


def _worklist_out(history: History) -> Waiting | None:
    if (out := history.inherited) and len(history.awaited):
        return Waiting(*positions(history.awaited), out.number, out.request.phase, out.run)
    for _, phase, keys in history.requests[-1:]:
        if len(keys := keys[~history.store.index.find(keys)[0]]):
            return Waiting(*positions(keys), len(history.requests), phase, history.run.id)
    return None


def _open_part(store: Store, request: Request, number: int, run: int) -> Waiting:
    is_open = ~store.index.find(keys_of(request))[0]
    return Waiting(request.rows[is_open], request.cols[is_open], number, request.phase, run)


async def prices_of(store: Store, run: int | None) -> Prices | None:
    """At which told cells are billed: the session's latest, or else the run's own."""
    runs, limit = await store.read(load_runs), await store.read(load_limit)
    if latest_prices(runs) is None:
        with suppress(StreamCSSError):  # another package's method may keep them elsewhere
            if prices := (await History.load(store, run)).algorithm().price_list:
                return prices
    return prices_by_hand(runs, limit is not None)


class Told(NamedTuple):
    new: int
    repeated: int
    corrected: int
    unasked: int


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _has_bounds(worklist: Worklist) -> Mask:
    """For each cell, whether it or one of its readings has a sign."""
    own, of_readings = (np.array(s, str) != "" for s in (worklist.signs, worklist.reading_signs))
    return np.asarray(
        own | np.isin(keys_of(worklist.cells), keys_of(worklist.readings)[of_readings])
    )


async def tell(
    store: Store,
    worklist: Worklist,
    source: Path,
    *,
    correct: bool,
    prices: Prices | None = None,
    known: bool = False,
) -> Told:
    """Store all of the worklist's values, or none."""
    database, cells = store.database, worklist.cells
    keys = keys_of(cells)

    digest = _digest(source) if source.is_file() else None  # a pipe can be read only once

    async def work() -> Told:
        found, stored = store.index.find(keys)
        await begin_keeping_signs(database)
        old = await stored_signs(database, cells)
        clash = found & (differ(stored, cells.values) | old.differ(worklist.signs))
        if clash.any() and not correct:
            at = int(clash.argmax())
            given, had = ("NA" if np.isnan(v) else v for v in (cells.values[at], stored[at]))
            raise FormatError(
                f"{source}: {worklist.place(at)} gives {worklist.signs[at]}{given} "
                f"for a cell that is stored as {old.signs[at]}{had} ({clash.sum()} such "
                "values in all); to replace stored values on purpose, give it to streamcss tell "
                "with --correct"
            )
        runs = await load_runs(database)
        run = runs[-1] if runs else None
        asked = [request.keys for request in await load_requests(database, run)] if run else []
        asked.append((await Account.read(database, store, exact=False)).cells_out())
        unasked = ~found & ~np.isin(keys, np.concatenate(asked))
        run_id = run.id if run else None
        await store.enter(keys, cells.values, run_id, clash)
        # A file that an earlier release has stored gives its cells back the signs that they lost.
        bounded = _has_bounds(worklist)
        restored = bool((bounded & old.unknown).any())
        signed = np.flatnonzero(bounded & (~found | clash | old.unknown))
        signs = {(int(cells.rows[at]), int(cells.cols[at])): worklist.signs[at] for at in signed}
        await log_signs(database, run_id, signs)
        told = Told(*(int(mask.sum()) for mask in (~found, found & ~clash, clash, unasked)))
        new = Cells(cells.rows[~found], cells.cols[~found], cells.values[~found])
        if run and prices and len(new := new.within((run.n_rows, run.n_cols))):
            charge([bill := Ledger()], prices, new.rows, new.cols)
            await PendingLog(run, bill, 0).save(database)
        unseen = digest is None or digest not in await load_told_files(database)
        if replicates := len(worklist.readings) and (unseen or told.corrected or restored):
            more = {"signs": worklist.reading_signs} if any(worklist.reading_signs) else {}
            await log(database, run_id, "readings", **vars(worklist.readings), **more)
        if told.new or told.corrected or replicates or restored or unseen:
            facts = {"file": source.name, "sha256": digest, "cells": told.new, "known": known}
            await log(database, run_id, "told", **facts)
        return told

    told = await store.change(work)
    if told.new and prices and await store.read(load_limit) is not None:
        account = await Account.load(store)
        if not within_limit(account.used, account.limit or 0.0):
            words = f"these values are stored, but they pass the limit: {account.in_words()}"
            warnings.warn(words, stacklevel=2)
    return told
