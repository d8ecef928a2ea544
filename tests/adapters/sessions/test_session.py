import asyncio
import warnings

import numpy as np
import pytest

from streamcss import (
    ArgumentError,
    BudgetError,
    IterativeNormSampling,
    Ledger,
    ProtocolError,
    drive,
    select,
)
from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.registry import make_algorithm
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters import (
    ReplayError,
    ReplayOracle,
    Session,
    StorageError,
    read_runs,
    replay,
    synthetic,
)
from support import METHODS, Rig, edit_log

M = synthetic.low_rank((40, 50), 6, noise=0.2)
M[3, 4:30] = np.nan
LABELS = [f"c{j}'); --" for j in range(50)]


def make(method="iterative", **keywords):
    return make_algorithm(method, M.shape, 4, **{"budget": 0.4, "seed": 0, **keywords})


def new_rig(fail_at=None):
    def fail(number, *_):
        return number == fail_at and OSError("power cut")

    return Rig(M, max_cells=20, col_labels=LABELS, fail=fail, identity="sample 1")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


async def run(rig, path, algorithm, **keywords):
    async with Session(rig, path) as session:
        return await session.drive(algorithm, **keywords)


async def resume(rig, path, **keywords):
    async with Session(rig, path) as session:
        return await session.resume(**keywords)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fail_at", [3, 35])
async def test_the_same_call_goes_on_to_the_result_of_an_unbroken_run(path, method, fail_at):
    rig = new_rig(fail_at)
    with pytest.raises(OSError, match="power cut"):
        await run(rig, path, make(method), concurrency=3)
    with pytest.raises(ReplayError, match="has not finished"):
        await replay(path)
    result = await run(rig, path, make(method), concurrency=5)
    assert result == select(M, 4, budget=0.4, seed=0, method=method) == await replay(path)
    assert rig.measured.max() == 1
    (logged,) = await read_runs(path)
    assert (
        logged.ledger["sent"] == rig.cells_sent == result.cells_measured + logged.ledger["failed"]
    )
    assert logged.ledger["cached"] == 0
    assert logged.result["labels"] == result.labels == (await replay(path)).labels


async def test_without_a_seed_the_same_call_takes_up_the_drawn_one(path):
    rig, first = new_rig(10), make(seed=None)
    with pytest.raises(OSError, match="power cut"):
        await run(rig, path, first)
    result = await run(rig, path, make(seed=None))
    assert result == select(M, 4, budget=0.4, seed=first.seed, method="iterative")
    ledger = Ledger()
    assert await run(rig, path, make(seed=None), ledger=ledger) == result
    assert (ledger.sent, ledger.cached) == (0, result.cells_measured)


async def test_resume_needs_only_the_file_and_the_instrument(path):
    rig, known = new_rig(10), np.where(np.eye(40, 50), M, np.nan)
    with pytest.raises(OSError, match="power cut"):
        await run(rig, path, make("norm", m1=5, known=known, include=[7]))
    expected = await drive(make("norm", m1=5, known=known, include=[7]), new_rig())
    assert await resume(rig, path) == expected == await replay(path)


@pytest.mark.slow
async def test_a_warm_cache_changes_the_bill_but_not_the_result(path):
    rig, ledger = new_rig(), Ledger()
    await run(rig, path, make())
    result = await run(rig, path, make(budget=0.5), ledger=ledger)
    assert result == select(M, 4, budget=0.5, seed=0, method="iterative")
    assert ledger.sent + ledger.cached == result.cells_measured
    assert ledger.sent < 0.2 * M.size
    assert (await replay(path, run=1)).cells_measured <= 0.4 * M.size


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
async def test_extending_uses_all_that_was_paid_for(path, method):
    rig = new_rig()
    first = await run(rig, path, make(method))
    richer = await resume(rig, path, budget=0.6)
    assert first.cells_measured < richer.cells_measured == rig.measured.sum() <= 0.6 * M.size
    wider = await resume(rig, path, budget=0.7, n_columns=6)
    assert wider.columns[:4] == richer.columns
    assert len(wider.columns) == 6
    assert len(wider.measured) == wider.cells_measured == rig.measured.sum() <= 0.7 * M.size
    assert await resume(rig, path, budget=0.7, n_columns=6) == wider == await replay(path)
    assert [each.origin for each in await read_runs(path)] == ["new", "extended", "extended"]
    assert rig.measured.max() == 1


@pytest.mark.slow
async def test_an_extension_goes_past_a_target_that_was_reached(path):
    first = await run(new_rig(), path, make("greedy", target_error=0.95))
    assert first.stop_reason == "target_error"
    assert len((await resume(new_rig(), path, n_columns=6, budget=0.6)).columns) == 6


async def test_extensions_that_cannot_work_are_refused(path):
    rig = new_rig(5)
    with pytest.raises(OSError, match="power cut"):
        await run(rig, path, make())
    await resume(rig, path)
    with pytest.raises(ArgumentError, match="new total"):
        await resume(rig, path, budget=0.1)
    with pytest.raises(BudgetError, match="in all") as refusal:
        await resume(rig, path, n_columns=8)
    assert len((await resume(rig, path, n_columns=8, budget=refusal.value.least)).columns) == 8


def change_the_random_stream(monkeypatch):
    real = RandomSource.__init__
    monkeypatch.setattr(
        RandomSource, "__init__", lambda self, seed, name: real(self, seed + 1, name)
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share_done", [0.1, 0.5, 0.85, 0.92, 1.0])
async def test_a_run_that_takes_another_path_says_so_and_keeps_its_budget(
    path, monkeypatch, method, share_done
):
    rig = new_rig()
    await drive(make(method), rig)
    rig = new_rig(int(share_done * rig.calls))
    with pytest.raises(OSError, match="power cut"):
        await run(rig, path, make(method))
    change_the_random_stream(monkeypatch)
    with pytest.warns(UserWarning, match="request 1 of run 1 differs.*same budget"):
        result = await run(rig, path, make(method))
    assert len(result.columns) == 4
    assert len(result.measured) == result.cells_measured == rig.measured.sum() <= 0.4 * M.size
    assert rig.measured.max() == 1
    with warnings.catch_warnings(action="error"):
        assert await run(rig, path, make(method)) == result == await replay(path)


async def test_replay_names_the_first_request_that_differs(path, monkeypatch):
    result = await run(new_rig(), path, make())
    real = Algorithm.random
    monkeypatch.setattr(
        Algorithm, "random", lambda self, name: real(self, "other" if name == "columns" else name)
    )
    with pytest.raises(ReplayError, match=r"request 2 of run 1 differs.*among them \(\d+, \d+\)"):
        await replay(path)
    assert (await read_runs(path))[0].result["columns"] == result.columns


async def test_replay_checks_the_result_too(path):
    await run(new_rig(), path, make())
    edit_log(path, "result", "result.columns", [1])
    with pytest.raises(ReplayError, match="columns differ"):
        await replay(path)


async def test_replay_writes_nothing_and_its_oracle_serves_a_users_controller(path):
    result = await run(new_rig(), path, make())
    before = path.read_bytes(), path.stat().st_mtime_ns
    await replay(path)
    async with ReplayOracle(path) as oracle:
        algorithm = IterativeNormSampling(oracle.shape, 4, budget=0.4, seed=0)
        async for request in algorithm.run():
            request.fulfil(await oracle.measure(request.rows, request.cols))
        assert algorithm.result == result
        with pytest.raises(ReplayError, match=r"cell \(\d+, \d+\) is not in"):
            await drive(make(seed=1), oracle)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert list(path.parent.iterdir()) == [path]


async def test_two_cannot_drive_one_run_but_two_runs_can_share_a_file(path):
    class Patient(Rig):
        async def measure(self, rows, cols):
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)  # the refusal
            return await super().measure(rows, cols)

    async with Session(rig := Patient(M, max_cells=50), path) as session:
        tasks = [asyncio.create_task(session.drive(make(seed=seed))) for seed in (0, 0, 1)]
        ends = await asyncio.gather(*tasks, return_exceptions=True)
    (refusal,) = [end for end in ends[:2] if isinstance(end, StorageError)]
    assert "is being driven" in str(refusal)
    replayed = [await replay(path, 1), await replay(path, 2)]
    assert [end for end in ends if end is not refusal] in (replayed, replayed[::-1])
    assert rig.measured.max() == 1


async def test_a_users_own_method_is_logged_and_replayed(path):
    class EveryNth(Algorithm):
        method = "every-nth"

        def __init__(self, shape, n_columns, *, budget, seed=None, known=None, step=1):
            self.step = step
            super().__init__(shape, n_columns, budget=budget, seed=seed, known=known)

        def choose(self):
            yield from self.seen.columns(columns := range(0, 50, self.step)[: self.n_columns])
            return columns

    result = await run(new_rig(), path, EveryNth(M.shape, 3, budget=0.2, step=7))
    assert result.columns == (await replay(path)).columns == [0, 7, 14]


async def test_an_algorithm_that_was_started_elsewhere_is_refused(path):
    algorithm = make()
    algorithm.next_request()
    with pytest.raises(ProtocolError, match=r"known=alg\.measured"):
        await run(new_rig(), path, algorithm)


async def test_a_second_sample_without_an_identity_does_not_get_the_first_ones_result(path):
    first = await run(Rig(M), path, make())
    async with Session(rig := Rig(2 * M), path) as session:
        with pytest.raises(StorageError, match=r"identity.*resume"):
            await session.drive(make())
        with pytest.raises(StorageError, match=r"identity.*resume"):
            await anext(session.run(make(seed=1)))
        assert (await session.resume(), rig.calls) == (first, 0)
        assert await session.drive(make()) == first
