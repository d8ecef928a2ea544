import asyncio
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from streamcss import IterativeNormSampling, select
from streamcss_adapters import Session, StorageError, read_runs, replay
from support import Rig, fill_the_disk_at, output_of, posix_only, python, sql

M = np.random.default_rng(0).normal(size=(60, 80))


def make():
    return IterativeNormSampling(M.shape, 3, budget=0.8, seed=0)


async def run(path, rig=None):
    async with Session(rig or Rig(M), path) as session:
        return await session.drive(make())


@pytest.fixture
def path(tmp_path):
    asyncio.run(run(tmp_path / "run.db"))
    return tmp_path / "run.db"


def foreign(path):
    path.unlink()
    sql(path, "CREATE TABLE patients (name)")


def flip_a_value(path):
    ((packed,),) = sql(path, "SELECT vals FROM blocks WHERE id = 1")
    sql(path, "UPDATE blocks SET vals = ? WHERE id = 1", b"\0" + packed[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-8192]), "damaged or truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "damaged or truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:90]), "damaged|not a streamcss"),
        (lambda path: path.write_text("a,b\n1,2\n" * 100), "not a streamcss session"),
        (lambda path: path.write_text("x"), "not a streamcss session"),
        (foreign, "not a streamcss session"),
        (lambda path: sql(path, "PRAGMA user_version = 99"), "format version 99.*upgrade"),
        (flip_a_value, "block 1 does not match its checksum"),
    ],
)
@pytest.mark.parametrize("use", [run, replay])
async def test_a_bad_file_is_named_and_left_as_it_was(path, spoil, message, use):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(StorageError, match=message):
        await use(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


async def test_the_stored_result_outlives_damaged_cells(path):
    flip_a_value(path)
    assert len((await read_runs(path))[0].result["columns"]) == 3


async def test_missing_places(tmp_path):
    with pytest.raises(StorageError, match="its folder does not exist"):
        await run(tmp_path / "none" / "run.db")
    with pytest.raises(StorageError, match="it is a folder"):
        await run(tmp_path)
    with pytest.raises(StorageError, match="no such file"):
        await replay(tmp_path / "run.db")
    assert not list(tmp_path.iterdir())


@posix_only
def test_a_read_only_folder_can_be_replayed_but_not_written(path):
    program = """
        import asyncio, os, sys, numpy as np
        from streamcss_adapters import Session, StorageError, replay
        from support import Rig
        asyncio.run(replay(sys.argv[1]))  # loads every module while we may still read them
        if os.getuid() == 0:
            os.setuid(65534)
        print(asyncio.run(replay(sys.argv[1])).columns)
        for name in (sys.argv[1], sys.argv[1] + "-new"):
            try:
                asyncio.run(Session(Rig(np.ones((60, 80))), name).__aenter__())
            except StorageError as error:
                print(error)
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(path, folder)
        Path(folder).chmod(0o555)
        out = output_of(python(program, copy))
    assert str(asyncio.run(replay(path)).columns) in out
    assert out.count("read-only") == 2


@pytest.mark.parametrize(("pages", "max_cells"), [(5, 300), (3, 3000)])
async def test_a_full_disk_loses_nothing_and_the_run_goes_on_when_there_is_room(
    tmp_path, monkeypatch, pages, max_cells
):
    rig, algorithm, path = Rig(M, delay=0.001, max_cells=max_cells), make(), tmp_path / "run.db"
    async with Session(rig, path) as session:
        fill_the_disk_at(monkeypatch, room := [sql(path, "PRAGMA page_count")[0][0] + pages])
        with pytest.raises(StorageError, match="the disk is full") as failure:
            await session.drive(algorithm, concurrency=3)
        stored = len(sql(path, "SELECT * FROM cells"))
        assert stored < len(failure.value.measured) == len(algorithm.measured) == rig.measured.sum()
        room[0] = 100_000
        result = await session.drive(algorithm)
    assert result == select(M, 3, budget=0.8, seed=0, method="iterative") == await replay(path)
    assert rig.measured.max() == 1


@posix_only
def test_a_file_that_the_system_will_not_let_grow(tmp_path):
    program = """
        import asyncio, resource, sys, numpy as np
        from streamcss import IterativeNormSampling
        from streamcss_adapters import Session, StorageError
        from support import Rig
        rig = Rig(np.random.default_rng(0).normal(size=(60, 80)), max_cells=100)
        async def main():
            async with Session(rig, sys.argv[1]) as session:
                resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
                await session.drive(IterativeNormSampling((60, 80), 3, budget=0.8, seed=0))
        try:
            asyncio.run(main())
        except StorageError as error:
            print(error, len(error.measured) == rig.measured.sum() > 0)
    """
    out = output_of(python(program, tmp_path / "run.db"))
    assert "is full" in out
    assert out.endswith("True\n")
    assert sql(tmp_path / "run.db", "PRAGMA integrity_check") == [("ok",)]
    assert len(asyncio.run(run(tmp_path / "run.db")).columns) == 3
