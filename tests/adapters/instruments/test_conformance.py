import anyio
import numpy as np
import pytest

from streamcss import Ledger, Meter, Retry
from streamcss_adapters import ReplayOracle, Session, SimulatedMatrix, SqliteCache, check_oracle
from support import Rig

M = np.random.default_rng(0).normal(size=(7, 9))


async def test_our_oracles_pass(tmp_path):
    flaky = SimulatedMatrix(M, noise=1, latency=0.002, failure_rate=0.2, max_cells=5)
    for oracle in (SimulatedMatrix(M), Meter(Rig(M), Ledger()), Retry(flaky, backoff=0)):
        await check_oracle(oracle)
    for cls in (SqliteCache, Session):
        async with cls(Rig(M), tmp_path / cls.__name__) as oracle:
            await check_oracle(oracle)
    async with ReplayOracle(tmp_path / "Session") as oracle:
        await check_oracle(oracle)


class Sorts(Rig):
    async def measure(self, rows, cols):
        return np.sort(M[rows, cols])


class CountsFromOne(Rig):
    async def measure(self, rows, cols):
        rows += 1


class SharesAStage(Rig):
    async def measure(self, rows, cols):
        self.position = rows, cols
        await anyio.sleep(0.002)
        return M[self.position]


class StaysLocked(Rig):
    max_calls = 1

    async def measure(self, rows, cols):
        assert not self.busy
        self.busy = True
        await anyio.sleep(0.01)
        self.busy = False
        return M[rows, cols]


class Drifts(Rig):
    async def measure(self, rows, cols):
        return await super().measure(rows, cols) + 1e-6 * self.calls


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (Rig(M, shape=(9, 7)), "one real number"),
        (Rig(M, row_labels="abc"), "3 row_labels"),
        (Rig(M.astype(str)), "not a finite real number"),
        (Rig(M, measure=lambda rows, cols: M[rows, cols]), "not async"),
        (Sorts(M), "in the order asked"),
        (CountsFromOne(M), "read-only"),
        (SharesAStage(M), "must not disturb each other"),
        (StaysLocked(M), "after a call was cancelled"),
        (Drifts(M), "same values"),
    ],
)
async def test_faults_are_named(oracle, message):
    with pytest.raises(AssertionError, match=message):
        await check_oracle(oracle)


async def test_a_noisy_instrument_passes_within_its_tolerance():
    await check_oracle(Drifts(M), tolerance=1e-3)
