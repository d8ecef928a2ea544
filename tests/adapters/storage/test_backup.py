import asyncio
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from streamcss import GreedySelection
from streamcss_adapters import Session, SqliteCache, StorageError, backup, replay
from streamcss_adapters.storage import database
from support import Rig, families, posix_only, python, sql

M = families(0, (30, 40))


@pytest.mark.slow
async def test_copies_made_during_a_run_are_whole_and_can_be_resumed(tmp_path):
    path, copies = tmp_path / "run.db", []
    async with Session(Rig(M, max_cells=20, delay=0.003, identity="a"), path) as session:
        run = asyncio.create_task(session.drive(GreedySelection(M.shape, 3, budget=0.5, seed=0)))
        while not run.done():
            stored, copy = len(session.measured), tmp_path / f"copy{len(copies)}.db"
            await backup(path, copy)
            copies += [copy]
            assert sql(copy, "SELECT count(*) FROM cells")[0][0] >= stored
    middle = copies[len(copies) // 2]
    async with Session(Rig(M, identity="a"), shutil.copy(middle, tmp_path / "moved.db")) as session:
        assert await session.drive(GreedySelection(M.shape, 3, budget=0.5, seed=0)) == await run
    assert await replay(path) == run.result()


def test_the_command_keeps_the_format_and_overwrites_nothing(cli, tmp_path):
    old = shutil.copy(Path(__file__).parents[2] / "fixtures" / "session-v1.db", tmp_path)
    assert cli("backup", old, tmp_path / "copy.db").code == 0
    assert sql(tmp_path / "copy.db", "PRAGMA user_version") == [(1,)]
    assert sql(tmp_path / "copy.db", "SELECT * FROM cells") == sql(old, "SELECT * FROM cells")
    assert "will not be overwritten" in cli("backup", old, old).err
    assert "cannot be opened" in cli("backup", old, tmp_path / "none" / "copy.db").err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy.db", "session-v1.db"]


@posix_only
@pytest.mark.parametrize(
    "copying", ["await backup('run.db', 'b.db')", "shutil.copy('run.db', 'b.db')"]
)
def test_a_copy_from_the_same_process_and_a_kill_lose_nothing(tmp_path, copying):
    program = f"""
        import asyncio, os, shutil, subprocess, sys
        import numpy as np
        from streamcss_adapters import Session, backup
        from support import Rig

        async def main():
            async with Session(Rig(np.ones((30, 11))), "run.db") as session:
                for col in range(11):
                    await session.measure(range(30), [col] * 30)
                    if col == 0:
                        {copying}
                        look = "import support; support.sql('run.db', 'SELECT * FROM matrix')"
                        subprocess.run([sys.executable, "-c", look], check=True)
                os.kill(os.getpid(), 9)
        asyncio.run(main())
    """
    process = python(program, cwd=tmp_path)
    assert (process.communicate(timeout=60)[1], process.returncode) == ("", -signal.SIGKILL)
    assert sql(tmp_path / "run.db", "SELECT count(*) FROM cells") == [(330,)]


@posix_only
async def test_a_file_system_without_a_write_ahead_log_is_refused(tmp_path, monkeypatch):
    connect = database.connect  # with SQLite's driver for shares that have no shared memory
    monkeypatch.setattr(database, "connect", lambda path: connect(path, "vfs=unix-dotfile"))
    with pytest.raises(StorageError, match="write-ahead log does not work"):
        await SqliteCache(Rig(np.ones((2, 2))), tmp_path / "run.db").__aenter__()
