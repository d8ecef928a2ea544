"""Overlap, stops and known errors in a session: all are logged, and replay."""

import asyncio
import io
import json
import tempfile
from contextlib import suppress
from pathlib import Path

import anyio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import (
    FollowUp,
    GreedySelection,
    InstrumentError,
    InstrumentPool,
    RowStream,
    select,
)
from streamcss_adapters import Session, SimulatedMatrix, backup, replay
from support import Rig, count_events, families

M, PRICES = families(0, (40, 30)), 1.0 + np.arange(30) % 3
START, WHOLE = select(M[:20], 3, budget=0.5, seed=0), select(M, 3, budget=0.3, seed=0)
RUNS = {
    "greedy": lambda: GreedySelection(M.shape, 3, budget=500, seed=0),
    "priced": lambda: GreedySelection(M.shape, 3, prices=PRICES, max_spend=900, seed=0),
    "target": lambda: GreedySelection(M.shape, 3, budget=700, target_r2=0.2, seed=0),
    "follow-up": lambda: FollowUp(WHOLE, 100, seed=0),
    "stream": lambda: RowStream(START, 7, 20, seed=0),
}

pytestmark = pytest.mark.filterwarnings("ignore::streamcss.DataWarning", "error:.*goes on with all")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_stragglers(seed, **more):
    random = np.random.default_rng(seed)
    delay = lambda: random.choice([0, 0, 0.002, 0.08])  # noqa: E731
    return Rig(M, delay=delay, max_cells=6, max_calls=4, identity="a", **more)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from(list(RUNS)), st.integers(0, 99), st.integers(1, 100))
def test_after_failures_cancellations_and_kills_it_replays(name, seed, pending):
    rig = with_stragglers(seed, fail=lambda n, *_: n % (30 + seed) == 9 and InstrumentError("jam"))

    async def main(folder):
        path = folder / "0.db"
        for attempt in range(1, 200):
            result, copy = None, folder / f"{attempt}.db"
            async with Session(rig, path) as session:
                before = session.measured
                rig.measured[:] = 0
                with suppress(InstrumentError), anyio.move_on_after(0.1 * attempt):
                    async with anyio.create_task_group() as tasks:
                        tasks.start_soon(backup, path, copy)  # what a kill would have left
                        with suppress(InstrumentError):
                            result = await session.drive(RUNS[name](), max_pending=pending)
                assert rig.measured.max() <= 1
                assert not rig.measured[before.rows, before.cols].any()
                if result is not None:
                    return result, await replay(path), session.measured
            path = copy if attempt % 3 == 0 and copy.exists() else path
        return None

    with tempfile.TemporaryDirectory() as folder:
        result, replayed, cells = asyncio.run(main(Path(folder)))
    assert result == replayed
    assert result.cells_measured == len(cells) <= RUNS[name]().budget
    assert name != "priced" or PRICES[cells.cols].sum() <= 900


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
async def test_a_stop_is_logged_and_replays(name):
    run, rig = RUNS[name](), with_stragglers(0, fail=lambda n, *_: n == 12 and run.stop())
    async with Session(rig, "s.db") as session:
        result = await session.drive(run, max_pending=20)
        assert (await session.spending()).committed == 0
        assert await session.resume() == result == await replay("s.db")
    assert (result.stop_reason, result.cells_measured) == ("stopped", rig.measured.sum())


@pytest.mark.parametrize("seconds", [1e-6, 0.2])
async def test_a_run_that_ran_out_of_time_can_be_extended(seconds):
    async with Session(rig := Rig(M, delay=0.05, max_cells=20), "s.db") as session:
        result = await session.drive(RUNS["greedy"](), time_limit=seconds)
        assert (result.stop_reason, await replay("s.db")) == ("time_limit", result)
        rig.delay = 0
        assert 450 < (await session.resume(budget=500)).cells_measured == rig.cells_sent <= 500


async def test_an_own_loop_overlaps_and_logs_a_second_answer():
    run = RUNS["greedy"]()

    async def measure(part, delay):
        await asyncio.sleep(delay)
        for _ in range(1 + (delay > 0)):
            part.fulfil(M[part.rows, part.cols])

    async with Session.open("s.db", shape=M.shape) as session, asyncio.TaskGroup() as tasks:
        async for request in session.run(run, max_pending=10):
            for number, part in enumerate(request.split(10)):
                tasks.create_task(measure(part, 0.3 * (number == 0)))
    assert run.result == await replay("s.db")
    assert count_events("s.db", "measured_twice") > 0


async def test_errors_from_a_pool_are_stored_and_replayed():
    pool = InstrumentPool([SimulatedMatrix(M, noise=PRICES / 9, report_se=True) for _ in range(2)])
    async with Session(pool, "s.db") as session:
        result = await session.drive(RUNS["greedy"]())
    again = await replay("s.db")
    assert again == result
    np.testing.assert_array_equal(again.measured.se, PRICES[again.measured.cols] / 9)


async def test_worklists_in_python():
    async with Session.open("s.db", shape=M.shape, max_spend=520) as session:
        while todo := await session.ask(RUNS["greedy"]()):
            told = await session.tell(todo, M[todo.rows, todo.cols])
            assert (told.new, told.unasked) == (len(todo), 0)
        status = await session.status()
        assert status.result == select(M, 3, budget=500, seed=0)
        lists = [await session.suggest(8, by) for by in ("uncertainty", "high")]
        assert (
            len({cell for each in lists for cell in zip(each.rows, each.cols, strict=True)}) == 16
        )
        assert (await session.spending()).committed == 16


def asked(cli, *flags):
    done = cli("ask", "s.db", *flags)
    assert done.code == 0, done.err
    return pd.read_csv(io.StringIO(done.out))


def tell(cli, sheet, *flags, **columns):
    sheet.assign(value=M[sheet.row, sheet.column], **columns).to_csv("r.csv", index=False)
    return cli("tell", "s.db", "r.csv", *flags)


def test_the_next_worklist_can_go_out_while_a_plate_is_late(cli):
    cli("init", "s.db", "--shape", 40, 30, "--columns", 3, "--budget", 600, "--batch", 96)
    first = asked(cli)
    late = first[first.plate == 1]
    tell(cli, first[first.plate > 1])
    assert len(asked(cli)) == 96
    second = asked(cli, "--max-pending", 96)
    assert len(second) and not len(second.merge(first, on=["row", "column"]))
    assert cli("export", "s.db", "t.csv", "--what", "table").code == 0
    tell(cli, second)
    tell(cli, late)
    while len(sheet := asked(cli)):
        tell(cli, sheet)
    assert "Confirmed" in cli("replay", "s.db").err
    assert len(json.loads(cli("show", "s.db", "--json").out)["runs"]) == 1


def test_errors_come_from_a_column_se_and_from_replicates(cli):
    cli("init", "s.db", "--shape", 40, 30, "--columns", 3, "--budget", 600)
    sheet = asked(cli)
    assert "se must be a number" in tell(cli, sheet[:9], se=-1).err
    tell(cli, sheet[:9], se=0.5)
    rest = sheet[9:]
    second = M[rest.row, rest.column] + np.random.default_rng(0).normal(0, 0.2, len(rest))
    tell(cli, rest, "--replicates", "mean", value2=second)
    cli("export", "s.db", "cells.csv")
    se = pd.read_csv("cells.csv").se
    assert ((se == 0.5).sum(), se.median()) == (9, pytest.approx(0.1, rel=0.2))
