"""A file of each released format version must open, whole, for ever. Never rewrite a fixture.

session-v1.db holds `MATRIX` and three runs: a finished one by greedy with a known cell, its
extension, and one by iterative that failed midway. session-v2.db holds a run by greedy on
20 x 25 of `SINES`, its growth to 24 x 30, and a stream of the other rows.
"""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamcss import Cells
from streamcss_adapters import Session, StorageError, read_runs, replay
from streamcss_adapters.storage import database
from streamcss_adapters.storage.lock import run_lock
from support import Rig, count_events, sql

SINES = np.sin(np.outer(np.arange(1, 41), np.arange(1, 31)) / 7).round(6)
MATRIX = SINES[:20].copy()
MATRIX[2, ::3] = np.nan
ABOUT = {"col_labels": [f"c{j}" for j in range(30)], "identity": "fixture", "max_cells": 40}


@pytest.fixture
def path(tmp_path):
    return shutil.copy(Path(__file__).parents[2] / "fixtures" / "session-v1.db", tmp_path)


def test_version_1_keeps_its_cells_and_its_log(path, cli, tmp_path):
    first, extended, broken = asyncio.run(read_runs(path))
    assert (first.method, first.seed, first.result["columns"]) == ("greedy", 1, [9, 5, 17])
    assert (extended.origin, extended.result["labels"]) == ("extended", ["c9", "c5", "c17", "c3"])
    assert (broken.result, broken.ledger["failed"]) == (None, 25)
    rows, cols, values = np.array(sql(path, "SELECT row, col, value FROM cells"), dtype=float).T
    assert len(values) == 316
    np.testing.assert_array_equal(values, MATRIX[rows.astype(int), cols.astype(int)])
    for words in (
        ["show", path],
        *(["export", path, tmp_path / f"a.{x}"] for x in ("npz", "jsonl")),
    ):
        assert cli(*words).code == 0


async def test_version_1_resumes_without_buying_a_cell_again(path):
    rig = Rig(MATRIX, **ABOUT)
    async with Session(rig, path) as session:
        before = session.measured
        result = await session.resume()
    assert len(before) == 316
    assert not rig.measured[before.rows, before.cols].any()
    assert result.columns == [1, 19, 20]
    assert await replay(path) == result


async def test_a_file_in_use_is_read_but_not_migrated(path, monkeypatch):
    monkeypatch.setattr(database, "_MIGRATION_PATIENCE", 0.05)
    rig = Rig(MATRIX, **ABOUT)
    with closing(sqlite3.connect(path, isolation_level=None)) as older:
        older.execute("SELECT * FROM matrix").fetchall()  # idle, as while it waits for a reading
        with pytest.raises(StorageError, match="another program has it open"):
            await Session(rig, path).__aenter__()
        assert len(await read_runs(path)) == 3
        assert older.execute("PRAGMA user_version").fetchall() == [(1,)]
        older.execute("INSERT INTO events VALUES (99, 1, '', 'remark', '{}')")
    async with Session(rig, path):
        assert count_events(path, "remark") == 1


async def test_a_file_is_not_migrated_while_one_of_its_runs_is_locked(path):
    rig = Rig(MATRIX, **ABOUT)
    Path(f"{path}-lock1").touch()  # as a run that was killed leaves it
    with run_lock(Path(path), 3), pytest.raises(StorageError, match="another program has it open"):
        await Session(rig, path).__aenter__()
    assert sql(path, "PRAGMA user_version") == [(1,)]
    async with Session(rig, path):
        assert sql(path, "PRAGMA user_version") == [(3,)]


@pytest.mark.parametrize("is_migrated", [False, True])
async def test_a_session_that_is_open_for_reading_takes_no_values(path, is_migrated):
    if is_migrated:
        async with Session.open(path):
            pass
    about = {"shape": MATRIX.shape, "col_labels": ABOUT["col_labels"], "identity": "fixture"}
    async with Session.open(path, **about, read_only=True) as session:
        old = session.measured.where([0])
        with pytest.raises(StorageError, match="read-only"):
            await session.tell(Cells(old.rows, old.cols, np.array([7.0])), correct=True)


async def test_a_migration_that_fails_changes_nothing(path):
    sql(path, "UPDATE requests SET keys = x'00'")
    before = Path(path).read_bytes()
    with pytest.raises(StorageError, match="damaged"):
        await Session(Rig(MATRIX, **ABOUT), path).__aenter__()
    assert Path(path).read_bytes() == before


async def test_writers_that_open_an_old_file_together_all_get_it(path):
    writers = [database.Database(path) for _ in range(3)]
    try:
        await asyncio.gather(*(writer.open(write=True, create=False) for writer in writers))
        assert [await writer.query("PRAGMA user_version") for writer in writers] == [[(3,)]] * 3
    finally:
        for writer in writers:
            await writer.close()


async def test_version_2_keeps_its_cells_and_replays(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "fixtures" / "session-v2.db", tmp_path)
    rows, cols, values = np.array(sql(path, "SELECT row, col, value FROM cells")).T
    assert len(values) == 462
    np.testing.assert_array_equal(values, SINES[rows.astype(int), cols.astype(int)])
    for run, shape in enumerate([(20, 25), (24, 30), (40, 30)], start=1):
        result = await replay(path, run)
        assert (result.shape, result.labels) == (shape, ["c20", "c19", "c12"])
