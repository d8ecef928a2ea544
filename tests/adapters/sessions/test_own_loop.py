"""`session.run`: a hand-written loop, and a stream, that are logged."""

import asyncio
import os
import time
import warnings

import numpy as np
import pytest

from streamcss import (
    GreedySelection,
    InstrumentError,
    Ledger,
    LimitError,
    ProtocolError,
    RowStream,
    drive,
    select,
)
from streamcss_adapters import Session, StorageError, read_runs, replay
from support import Rig, edit_log, families, output_of, python, sql

M = families(0, (260, 30)) + np.arange(30)
M[150:] = M[150:, ::-1]
pytestmark = pytest.mark.filterwarnings("ignore::streamcss.DataWarning")
with warnings.catch_warnings(action="ignore"):
    EXPECTED = select(M[:60], 4, budget=0.5, seed=0)
KILLS = int(os.environ.get("STREAMCSS_KILLS", 4))


def make():
    return GreedySelection((60, 30), 4, budget=0.5, seed=0)


def stored(path):
    return sql(path, "SELECT count(*) FROM cells")[0][0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


@pytest.mark.slow
async def test_each_part_is_stored_as_it_is_fulfilled_and_the_run_replays(path):
    algorithm, ledger, events, parts = make(), Ledger(price=2), [], []
    labels = {"row_labels": range(60), "col_labels": [f"c{j}" for j in range(30)]}
    async with Session.open(path, **labels, identity="plate 1") as session:
        async for request in session.run(algorithm, ledger=ledger, on_event=events.append):
            for part in request.split(100):
                part.fulfil(M[part.rows, part.cols])
                parts.append(len(part))
                assert stored(path) == sum(parts) == len(session.measured)
        assert algorithm.result == session.result == EXPECTED == await replay(path)
    (run,) = await read_runs(path)
    assert run.ledger == ledger.as_dict()
    assert (ledger.calls, ledger.cost) == (len(parts), 2 * EXPECTED.cells_measured)
    assert [events[0]["event"], events[-1]["event"]] == ["run_started", "run_finished"]
    assert sum(e["cells"] for e in events if e["event"] == "cells") == EXPECTED.cells_measured
    async with Session.open(path) as session:
        assert [request async for request in session.run(make())] == []
        assert session.result.labels == [f"c{j}" for j in EXPECTED.columns]
    with pytest.raises(StorageError, match="another matrix"):
        await Session.open(path, **labels, identity="plate 2").__aenter__()


@pytest.mark.slow
@pytest.mark.parametrize("same", [True, False])
async def test_break_and_cancellation_lose_nothing(path, same):
    rig, algorithm = Rig(M), make()

    async def loop(session, most):
        async for request in session.run(algorithm if same else make()):
            for part in request.split(40):
                if not (most := most - 1):
                    return
                part.fulfil(await rig.measure(part.rows, part.cols))

    async with Session.open(path, shape=(60, 30)) as session:
        await loop(session, 3)
        await loop(session, 3)
        task = asyncio.create_task(loop(session, 99))
        while rig.calls < 9 and not task.done():
            await asyncio.sleep(0)
        assert task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        await loop(session, 2)
    assert stored(path) == rig.measured.sum() < EXPECTED.cells_measured
    async with Session(Rig(M[:60], measured=rig.measured), path) as session:
        assert await session.resume() == EXPECTED
    assert rig.measured.max() == 1
    assert (await read_runs(path))[0].ledger["sent"] == EXPECTED.cells_measured


async def test_asend_threads_and_mistakes(path):
    async with Session.open(path, shape=(60, 30)) as session:
        with pytest.raises(LimitError):
            await anext(session.run(make(), ledger=Ledger(limit=5)))
        with pytest.raises(InstrumentError, match="no oracle"):
            await session.drive(make())
        request = await anext(loop := session.run(make()))
        request = await loop.asend(M[request.rows, request.cols])
        with pytest.raises(StorageError, match="being driven"):
            await asyncio.create_task(session.drive(make()))
        await asyncio.to_thread((part := request.split(3)[0]).fulfil, M[part.rows, part.cols])
        with pytest.raises(ProtocolError, match="was not answered"):
            await anext(loop)
        assert len(await anext(session.run())) == len(request) - 3


@pytest.mark.slow
async def test_two_tasks_loop_over_one_fresh_session(path):
    async def loop(session, seed):
        async for request in session.run(
            run := GreedySelection((60, 30), 4, budget=0.5, seed=seed)
        ):
            await asyncio.sleep(0)
            request.fulfil(M[request.rows, request.cols])
        return run.result

    async with Session.open(path, shape=(60, 30)) as session:
        results = await asyncio.gather(loop(session, 0), loop(session, 1))
    assert results[0] == EXPECTED
    assert stored(path) == len(set(sql(path, "SELECT row, col FROM cells")))
    assert [await replay(path, run.id) for run in await read_runs(path)] in (results, results[::-1])


async def test_a_write_that_fails_stops_the_loop_and_loses_nothing(path):
    algorithm, asked = make(), []
    async with Session.open(path, shape=(60, 30)) as session:
        sql(path, "CREATE TRIGGER full BEFORE INSERT ON blocks BEGIN SELECT RAISE(FAIL, 'x'); END")
        with pytest.raises(StorageError) as stopped:
            async for request in session.run(algorithm):
                request.fulfil(M[request.rows, request.cols])
                asked.append(len(request))
        assert (asked, stored(path)) == ([len(stopped.value.measured)], 0)
        sql(path, "DROP TRIGGER full")
    assert stored(path) == asked[0]


@pytest.mark.slow
async def test_an_endless_stream_in_the_file_of_its_start_resumes_replays_and_predicts(path, cli):
    unbroken = await drive(RowStream(EXPECTED, 10, seed=3), Rig(M))
    for stop, seed in ((100, 3), (200, 3), (259, 3)):
        async with Session.open(path, shape=(60, 30)) as session:
            async for request in session.run(stream := RowStream(EXPECTED, 10, seed=seed)):
                request.fulfil(M[request.rows, request.cols])
                if request.rows[0] == stop:
                    break
    assert stream.result == unbroken == await replay(path)
    assert stored(path) == 2000
    assert len(sql(path, "SELECT * FROM events WHERE event = 'changed'")) == 1
    for what in ("cells", "table", "columns"):
        assert (
            await asyncio.to_thread(cli, "export", path, f"{path}.csv", "--what", what)
        ).code == 0
    for words in (["show", path], ["report", path]):
        assert (await asyncio.to_thread(cli, *words)).code == 0
    assert "is a stream" in (await asyncio.to_thread(cli, "ask", path)).err


@pytest.mark.slow
async def test_a_stream_that_leaves_its_path_goes_on_from_its_last_row(path):
    rig = Rig(M, fail=lambda number, *_: number == 30 and OSError("power cut"))
    async with Session(rig, path) as session:
        with pytest.raises(OSError, match="power cut"):
            await session.drive(RowStream(EXPECTED, 10, 80, seed=3))
    edit_log(path, "run", "seed", 4)
    async with Session(rig, path) as session:
        with pytest.warns(UserWarning, match="differs"):
            result = await session.resume()
    assert result.shape == (140, 30)
    assert rig.measured.sum(axis=1).max() == 10


WORKER = """
    import asyncio, os, sys, time
    from streamcss import GreedySelection, RowStream, select
    from streamcss_adapters import Session
    from support import families

    M = families(0, (260, 30)) + range(30)
    M[150:] = M[150:, ::-1]
    books = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    algorithm = GreedySelection(M.shape, 4, budget=0.25, seed=0)
    if sys.argv[3] == "stream":
        algorithm = RowStream(select(M[:60], 4, budget=0.5, seed=0), 10, seed=0)

    async def main():
        async with Session.open(sys.argv[1], shape=M.shape) as session:
            async for request in session.run(algorithm):
                for part in request.split(10):  # without ever awaiting
                    os.write(books, (part.rows * 30 + part.cols).astype("<i8").tobytes())
                    time.sleep(0.002)
                    part.fulfil(M[part.rows, part.cols])

    asyncio.run(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["loop", "stream"])
def test_killed_again_and_again_only_the_part_in_flight_is_measured_twice(path, tmp_path, kind):
    books, random = tmp_path / "books", np.random.default_rng(0)
    books.touch()
    for cells in np.sort(random.integers(0, 1700, KILLS)):
        start = books.stat().st_size
        with python(WORKER, path, books, kind) as worker:
            while books.stat().st_size <= max(8 * cells, start) and worker.poll() is None:
                time.sleep(0.001)
            time.sleep(random.uniform(0, 0.004))
            worker.kill()
        assert len(set(np.fromfile(books, "<i8"))) - stored(path) <= 10
    output_of(python(WORKER, path, books, kind))
    if kind == "stream":
        expected = asyncio.run(drive(RowStream(EXPECTED, 10, seed=0), Rig(M)))
    else:
        expected = select(M, 4, budget=0.25, seed=0)
    assert asyncio.run(replay(path)) == expected
    assert len(np.fromfile(books, "<i8")) <= expected.cells_measured + 10 * KILLS
