"""Real processes that die, race and are interrupted."""

import asyncio
import json
import os
import signal
import time

import numpy as np
import pytest

from streamcss import select
from streamcss_adapters import replay, synthetic
from support import count_events, output_of, posix_only, python, sql

KILLS = int(os.environ.get("STREAMCSS_KILLS", 4))
CHANNELS, CALL = 4, 10

WORKER = f"""
    import asyncio, os, sys
    from streamcss import IterativeNormSampling
    from streamcss_adapters import Session, synthetic
    from support import Rig

    class Booked(Rig):
        async def measure(self, rows, cols):
            values = await super().measure(rows, cols)
            os.write(books, (rows * 400 + cols).astype("<i8").tobytes())
            return values

    books = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    rig = Booked(synthetic.low_rank((200, 400), 9, noise=0.1), delay=float(sys.argv[3]),
                 max_cells={CALL}, max_calls={CHANNELS})

    async def main():
        print("ready", flush=True)
        async with Session(rig, sys.argv[1]) as session:
            await session.drive(IterativeNormSampling(rig.shape, 40, budget=0.2, seed=0))

    asyncio.run(main())
"""


def bought(books):
    return np.fromfile(books, "<i8") if books.exists() else np.empty(0, dtype=int)


def wait_for(condition, process):
    deadline = time.monotonic() + 60
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.slow
def test_killed_again_and_again_it_ends_as_an_unbroken_run(tmp_path, cli):
    path, books = tmp_path / "run.db", tmp_path / "books"
    matrix, random = synthetic.low_rank((200, 400), 9, noise=0.1), np.random.default_rng(0)
    expected = select(matrix, 40, budget=0.2, seed=0, method="iterative")
    in_flight = np.zeros(matrix.size, dtype=int)
    for number, moment in enumerate(np.sort(random.uniform(0, 0.95, KILLS))):
        start = len(bought(books))
        with python(WORKER, path, books, 0.001) as worker:
            worker.stdout.readline()
            if number % 4:  # the others fall while it opens the file and catches up
                goal = moment * expected.cells_measured
                wait_for(lambda goal=goal: len(bought(books)) >= goal, worker)
            time.sleep(random.uniform(0, 0.004 if number % 4 else 0.03))
            worker.kill()
            assert worker.wait() != 0
        if len(bought(books)):
            assert cli("show", path).code == 0
            stored = [key for (key,) in sql(path, "SELECT row * 400 + col FROM cells")]
            lost = np.setdiff1d(bought(books)[start:], stored)
            assert len(lost) <= (CHANNELS + 1) * CALL  # a spare worker for every four channels
            in_flight[lost] += 1
        assert sql(path, "PRAGMA integrity_check") == [("ok",)]
    output_of(python(WORKER, path, books, 0))
    assert asyncio.run(replay(path)) == expected
    times = np.bincount(bought(books), minlength=matrix.size)
    np.testing.assert_array_equal(times, (times > 0) + in_flight)


@pytest.mark.slow
def test_while_one_process_drives_another_can_look_but_not_drive(tmp_path, cli):
    path, books = tmp_path / "run.db", tmp_path / "books"
    with python(WORKER, path, books, 0.2) as first:
        try:
            wait_for(lambda: len(bought(books)) > 2 * CHANNELS * CALL, first)
            (run,) = json.loads(cli("show", path, "--json").out)["runs"]
            assert run["status"] == "unfinished"
            assert 0 < run["cells_measured"] <= run["ledger"]["sent"]
            assert "run 1 is being driven" in python(WORKER, path, books, 0).communicate()[1]
        finally:
            first.kill()


@pytest.mark.slow
def test_eight_processes_open_one_new_file_at_once(tmp_path):
    program = """
        import asyncio, sys, numpy as np
        from streamcss import NormSampling
        from streamcss_adapters import Session
        from support import Rig
        async def main(path):
            async with Session(Rig(np.eye(4, 100), identity="a"), path) as session:
                await session.drive(NormSampling((4, 100), 2, budget=0.5, seed=int(sys.argv[1])))
        print(flush=True)
        for line in sys.stdin:
            asyncio.run(main(line.strip()))
            print("done", flush=True)
    """
    workers = [python(program, seed, stdin=-1) for seed in range(8)]
    for worker in workers:
        worker.stdout.readline()
    for attempt in range(5):
        for worker in workers:
            print(tmp_path / f"{attempt}.db", file=worker.stdin, flush=True)
        for worker in workers:
            assert worker.stdout.readline() == "done\n", worker.stderr.read()
        path = tmp_path / f"{attempt}.db"
        assert count_events(path, "result") == 8
        assert not sql(path, "SELECT * FROM cells GROUP BY row, col HAVING count(*) > 1")
    for worker in workers:
        output_of(worker)


@pytest.mark.slow
def test_the_process_exits_however_the_session_ends(tmp_path):
    program = """
        import asyncio, sys, threading, time, numpy as np
        from streamcss_adapters import Session
        from support import Rig
        rig = Rig(np.eye(5))
        async def use(name):
            async with Session(rig, f"{sys.argv[1]}/{name}.db"):
                raise KeyError
        async def main():
            for step in range(60):  # cancelled, twice, at every stage of opening and closing
                task = asyncio.create_task(use(step))
                await asyncio.sleep(step / 4000)
                task.cancel()
                await asyncio.sleep(0)
                task.cancel()
                await asyncio.gather(task, return_exceptions=True)
            ours = [thread for thread in threading.enumerate()[1:] if "AnyIO" not in thread.name]
            print(sum(thread.join(10) or thread.is_alive() for thread in ours))
            global never_closed
            never_closed = await Session(rig, f"{sys.argv[1]}/open.db").__aenter__()
        asyncio.run(main())
    """
    assert output_of(python(program, tmp_path)) == "0\n"


@posix_only
def test_ctrl_c_says_how_to_resume(tmp_path, cli):
    matrix, path = synthetic.low_rank((30, 40), 5, noise=0.1), tmp_path / "my run.db"
    np.save(tmp_path / "m.npy", matrix)
    program = """
        import asyncio, signal, sys
        from streamcss_adapters import SimulatedMatrix
        from streamcss_adapters.cli import main
        signal.signal(signal.SIGINT, signal.default_int_handler)
        async def hang(*_):
            print(flush=True)
            await asyncio.sleep(600)
        SimulatedMatrix.measure = hang
        sys.exit(main(sys.argv[1:]))
    """
    words = ["select", tmp_path / "m.npy", "--columns", 3, "--budget", 0.5, "--seed", 1]
    with python(program, *words, "--session", path) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert f"streamcss resume '{path}'" in err
    assert "Traceback" not in err
    result = json.loads(cli("resume", path, "--json").out)
    assert result["columns"] == select(matrix, 3, budget=0.5, seed=1).columns
