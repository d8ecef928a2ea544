import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import anyio
import numpy as np
import pytest

from streamcss import InstrumentError, IterativeNormSampling, Ledger, Meter, Retry, drive, select
from streamcss_adapters import FunctionOracle, check_oracle

M = np.hypot(*np.indices((12, 15)))
EXPECTED = select(M, 3, budget=0.5, seed=0, method="iterative")


def make():
    return IterativeNormSampling(M.shape, 3, budget=0.5, seed=0)


async def awaited(rows, cols):
    await anyio.sleep(0)
    return np.hypot(rows, cols)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("fn", [np.hypot, awaited, partial(awaited), lambda r, c: awaited(r, c)])
def test_every_kind_of_function(fn, vectorised, backend):
    oracle = FunctionOracle(fn, M.shape, vectorised=vectorised, max_calls=4)
    assert anyio.run(drive, make(), oracle, backend=backend) == EXPECTED
    anyio.run(check_oracle, oracle, backend=backend)


async def test_plain_functions_run_side_by_side_in_threads():
    barrier = threading.Barrier(50, timeout=30)  # more than anyio's default of 40
    oracle = FunctionOracle(lambda row, col: barrier.wait(), (1, 50))
    result = await drive(IterativeNormSampling((1, 50), 1, budget=1.0), oracle, concurrency=50)
    assert sorted(result.measured.values) == list(range(50))


async def test_a_timed_out_thread_still_counts_against_max_calls():
    busy, overlaps, ledger = [], [], Ledger()

    def measure(row, col):
        overlaps.append(len(busy))
        busy.append(1)
        while ledger.failed < 2:  # this attempt, and the next one too, have timed out
            time.sleep(0.01)
        return busy.pop()

    oracle = Retry(
        FunctionOracle(measure, (1, 1), max_calls=1), timeout=0.1, attempts=30, backoff=0
    )
    assert await Meter(oracle, ledger).measure([0], [0]) == 1
    assert len(overlaps) > 1
    assert not any(overlaps)


@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn")),
    ],
)
async def test_executors(pool):
    with pool(2) as executor:
        oracle = FunctionOracle(np.hypot, M.shape, executor=executor)
        assert await drive(make(), oracle) == EXPECTED
        await check_oracle(oracle)
    with pytest.raises(InstrumentError, match="takes no more work"):
        await drive(make(), oracle)


@pytest.mark.slow
def test_dask_with_a_worker_killed_midway(tmp_path):
    from distributed import Client, LocalCluster

    marker = str(tmp_path / "killed")

    def simulate(rows, cols):
        if 7 in cols and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return np.hypot(rows, cols)

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        executor = client.get_executor(pure=False)
        oracle = FunctionOracle(simulate, M.shape, vectorised=True, max_cells=5, executor=executor)
        assert anyio.run(drive, make(), oracle) == EXPECTED
    assert os.path.exists(marker)


async def exits_on_the_loop(*_):
    sys.exit("reader offline")


@pytest.mark.parametrize("fn", [exits_on_the_loop, lambda *_: sys.exit("reader offline")])
async def test_a_function_that_exits_stops_the_run_and_not_the_loop(fn):
    with pytest.raises(InstrumentError, match=r"sys\.exit\('reader offline'\)"):
        await drive(make(), Retry(FunctionOracle(fn, M.shape), on_failure="missing"))


async def test_cells_before_a_failure_are_not_measured_again():
    asked = []

    async def measure(row, col):
        asked.append(col)
        return 1 / (2 - col)

    lenient = Retry(FunctionOracle(measure, (1, 3)), on_failure="missing")
    np.testing.assert_array_equal(await lenient.measure([0] * 3, range(3)), [0.5, 1, np.nan])
    assert (asked.count(0), asked.count(1)) == (1, 1)
