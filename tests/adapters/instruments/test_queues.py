"""A timeout is for the time that a call runs, and a hung call holds nothing up."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial

import anyio
import numpy as np
import pytest

from streamcss import InstrumentError, Ledger, Retry, TransientError, UniformSampling, drive
from streamcss_adapters import FunctionOracle
from support import output_of, python


@contextmanager
def dask(workers):
    from distributed import Client

    local = {"processes": False, "dashboard_address": None, "host": "tcp://127.0.0.1"}
    with Client(n_workers=1, threads_per_worker=workers, **local) as client:
        client.submit(time.sleep, 0).result()  # so that it has started
        yield client.get_executor()


def processes(workers):
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    list(pool.map(time.sleep, [0.2] * workers))  # so that they have started
    return pool


@pytest.mark.slow
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, processes, dask])
def test_time_in_an_executors_queue_does_not_count(pool):
    slow, ledger = partial(eval, "__import__('time').sleep(0.4) or 1"), Ledger()

    class Sleeping:
        """Whatever the cell, the executor gets work that any process can unpickle."""

        def __init__(self, executor):
            self.submit = lambda *_: executor.submit(slow)

    with pool(2) as executor:
        executor = Sleeping(executor) if pool is processes else executor
        oracle = FunctionOracle(lambda *_: slow(), (4, 8), executor=executor)
        run = partial(drive, UniformSampling((4, 8), 1, budget=1.0), ledger=ledger)
        anyio.run(run, Retry(oracle, timeout=5.0))  # the last calls wait for longer
    assert (ledger.sent, ledger.retried) == (32, 0)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, lambda _: nullcontext()])
async def test_a_queue_behind_hung_calls_does_not_wait_for_ever(pool):
    released = threading.Event()
    with pool(1) as executor:
        oracle = FunctionOracle(lambda *_: released.wait(), (4, 8), executor=executor, max_calls=2)
        steady = Retry(oracle, timeout=0.05, attempts=2, backoff=0, on_failure="missing")
        with pytest.raises(InstrumentError, match="no answer within"):
            await drive(UniformSampling((4, 8), 1, budget=1.0), steady)
        released.set()


def test_dask_runs_a_retry_again(tmp_path):
    def flaky(row, col):
        if not os.path.exists(marker := tmp_path / "failed"):
            marker.touch()
            raise TransientError("bubble")
        return 7.0

    with dask(1) as executor:
        steady = Retry(FunctionOracle(flaky, (1, 1), executor=executor), attempts=2, backoff=0)
        np.testing.assert_array_equal(anyio.run(steady.measure, [0], [0]), [7.0])


def test_the_process_exits_after_a_function_has_hung(tmp_path):
    (tmp_path / "lab.py").write_text("import time\ndef hung(*_): time.sleep(9999)\n")
    program = """
        from streamcss_adapters.cli import main
        flags = "--shape 5 5 --columns 1 --budget 1.0 --timeout 0.05 --attempts 1"
        print(main(["select", "lab:hung", *flags.split()]))
    """
    assert output_of(python(program, cwd=tmp_path)) == "1\n"
