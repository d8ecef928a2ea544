import asyncio
import re
from pathlib import Path

import anyio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamcss_adapters
from streamcss import ArgumentError, Cells, Ledger, MeasurementError, Meter, ProtocolError
from streamcss_adapters import SqliteCache, StorageError
from support import Rig, sql

M = np.random.default_rng(0).normal(size=(8, 9))
ROWS, COLS = np.indices(M.shape).reshape(2, -1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my cells?#%41'.db"


async def test_only_misses_reach_the_instrument(path):
    rig, ledger = Rig(M), Ledger()
    async with SqliteCache(rig, path) as cache:
        await Meter(cache, ledger).measure([0, 1, 1], [0, 2, 2])
        assert sql(path, "SELECT row, col, value FROM cells ORDER BY 1") == [
            (0, 0, M[0, 0]),
            (1, 2, M[1, 2]),
        ]
    async with SqliteCache(rig, path) as cache:
        np.testing.assert_array_equal(await Meter(cache, ledger).measure(ROWS, COLS), M.ravel())
        assert len(await cache.measure([], [])) == 0
        assert len(cache.measured) == M.size
    assert (rig.measured == 1).all()
    assert (ledger.sent, ledger.cached) == (M.size, 3)
    assert list(path.parent.iterdir()) == [path]


async def test_values_come_back_bit_for_bit_also_in_plain_sql(path):
    bits = np.random.default_rng(0).integers(0, 2**64, (50, 60), dtype=np.uint64)
    bits[0, :4] = [0x7FF8000000000123, 0xFFF8000000000000, 1, 2**52 - 1]  # NaNs and subnormals
    matrix = bits.view(float)
    matrix[1, :4] = [0.0, -0.0, np.finfo(float).max, np.finfo(float).tiny]
    rows, cols = np.indices(matrix.shape).reshape(2, -1)
    async with SqliteCache(Rig(matrix), path) as cache:
        await cache.measure(rows, cols)
    async with SqliteCache(Rig(np.zeros(matrix.shape)), path) as cache:
        assert (await cache.measure(rows, cols)).tobytes() == matrix.tobytes()
    seen = np.array(sql(path, "SELECT value FROM cells ORDER BY row, col"), dtype=float)
    np.testing.assert_array_equal(seen.ravel(), matrix.ravel())


@given(st.lists(st.lists(st.integers(0, M.size - 1), min_size=1, max_size=20), max_size=8))
def test_concurrent_askers_share_one_measurement(tmp_path_factory, calls):
    rig = Rig(M, delay=0.001)

    async def main():
        async with SqliteCache(rig, tmp_path_factory.mktemp("shared") / "c.db") as cache:
            return await asyncio.gather(*(cache.measure(ROWS[c], COLS[c]) for c in calls))

    for call, values in zip(calls, asyncio.run(main()), strict=True):
        np.testing.assert_array_equal(values, M.ravel()[call])
    assert rig.measured.max() <= 1


async def test_a_waiter_measures_for_itself_when_the_first_asker_is_cancelled(path):
    rig = Rig(M, delay=0.05)
    async with SqliteCache(rig, path) as cache:
        first, second = (asyncio.create_task(cache.measure([1], [1])) for _ in range(2))
        while not rig.busy:
            await asyncio.sleep(0)
        first.cancel()
        assert await second == M[1, 1]


async def test_a_value_that_arrives_as_the_caller_is_cancelled_is_stored(path):
    class Unlucky(Rig):
        async def measure(self, rows, cols):
            asyncio.current_task().cancel()
            return M[rows, cols]

    async with SqliteCache(Unlucky(M), path) as cache:
        with pytest.raises(asyncio.CancelledError):
            await asyncio.create_task(cache.measure([1], [2]))
    assert sql(path, "SELECT value FROM cells") == [(M[1, 2],)]


async def test_the_values_that_a_failed_call_did_get_are_stored(path):
    def half(_, rows, cols):
        return MeasurementError("jam", measured=Cells(rows[:2], cols[:2], M[rows, cols][:2]))

    async with SqliteCache(Rig(M, fail=half), path) as cache:
        with pytest.raises(MeasurementError):
            await cache.measure(ROWS, COLS)
    assert sql(path, "SELECT value FROM cells") == [(M[0, 0],), (M[0, 1],)]


async def test_two_writers_see_each_other_and_agree_on_one_value(path):
    class Overtaken(Rig):
        async def measure(self, rows, cols):
            assert await second.measure(rows, cols) == M[rows, cols] + 1
            return await super().measure(rows, cols)

    slow, fast = Overtaken(M), Rig(M + 1)
    async with SqliteCache(slow, path) as first, SqliteCache(fast, path) as second:
        await second.measure([0], [0])
        assert (await first.measure([0], [0]), slow.calls) == (M[0, 0] + 1, 0)
        assert (await first.measure([1], [1]), slow.calls) == (M[1, 1] + 1, 1)
    assert len(sql(path, "SELECT * FROM cells")) == 2
    assert len(sql(path, "SELECT * FROM events WHERE event = 'measured_twice'")) == 1


OURS = {"col_labels": list("abcdefghi"), "identity": "plate 7"}


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Rig(M.T), r"its shape is \(8, 9\), not \(9, 8\)"),
        (Rig(M, **OURS | {"col_labels": list("abcdXfghi")}), "column 4 is labelled 'e', not 'X'"),
        (Rig(M, **OURS | {"row_labels": range(8)}), "it has no row labels"),
        (Rig(M, **OURS | {"identity": "plate 8"}), "identity is 'plate 7', not 'plate 8'"),
    ],
)
async def test_another_matrix_is_refused(path, other, message):
    async with SqliteCache(Rig(M, **OURS), path):
        pass
    before = path.read_bytes()
    with pytest.raises(StorageError, match=message):
        async with SqliteCache(other, path):
            pass
    assert path.read_bytes() == before


async def test_it_must_be_opened(path):
    with pytest.raises(ProtocolError, match="async with"):
        await SqliteCache(Rig(M), path).measure([0], [0])
    with pytest.raises(ProtocolError, match="async with"):
        len(SqliteCache(Rig(M), path).measured)


def test_trio_gets_a_clear_refusal(path):
    with pytest.raises(ArgumentError, match="asyncio"):
        anyio.run(SqliteCache(Rig(M), path).__aenter__, backend="trio")


async def test_every_commit_is_synced_to_the_disk(tmp_path):
    async with SqliteCache(Rig(np.ones((2, 2))), tmp_path / "a.db") as cache:
        assert cache.journal.read(lambda file: file.query("PRAGMA synchronous")) == [(2,)]  # FULL


def test_only_storage_has_sql():
    package = Path(streamcss_adapters.__file__).parent
    with_sql = {
        path.parent.name
        for path in package.rglob("*.py")
        if re.search(
            r"\.query\(f?\"[A-Z]|database\.insert|SELECT |UPDATE ", path.read_text("utf-8")
        )
    }
    assert with_sql == {"storage"}


@pytest.mark.parametrize("who", ["second caller", "onlooker"])
async def test_nobody_sees_a_value_before_the_disk_has_it(path, who):
    async def look():
        count = 0
        while not count:
            await asyncio.sleep(0.05)
            count = len(cache.measured if who == "onlooker" else await cache.measure(ROWS, COLS))
        assert sql(path, "SELECT count(*) FROM cells") == [(count,)]

    slow_disk = (
        "WITH RECURSIVE t(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM t WHERE n < 1e6) "
        "SELECT count(*) FROM t"
    )
    async with SqliteCache(Rig(M), path) as cache:
        sql(path, f"CREATE TRIGGER slow AFTER INSERT ON blocks BEGIN SELECT ({slow_disk}); END")
        await asyncio.gather(cache.measure(ROWS, COLS), look())


async def test_a_value_that_the_disk_has_refused_is_neither_handed_on_nor_bought_again(path):
    async with SqliteCache(rig := Rig(M), path) as cache:
        sql(path, "CREATE TRIGGER full BEFORE INSERT ON blocks BEGIN SELECT RAISE(FAIL, 'x'); END")
        for _ in range(2):
            with pytest.raises(StorageError):
                await cache.measure([1], [2])
        assert not len(cache.measured)
        sql(path, "DROP TRIGGER full")
        assert (await cache.measure([1], [2]), rig.calls) == (M[1, 2], 1)
    assert sql(path, "SELECT value FROM cells") == [(M[1, 2],)]
