"""A copy of a session file that is safe to make while it is in use."""

import asyncio
import secrets
from pathlib import Path

from anyio.to_thread import run_sync

from streamcss_adapters.errors import StorageError
from streamcss_adapters.storage.connection import connect, explained
from streamcss_adapters.storage.database import Database, FilePath


async def backup(path: FilePath, copy: FilePath) -> None:
    """Copy a session file as it stands at one moment, also while a run is writing to it.

    Do not copy an open session by other means: such a copy can lack values or be damaged.

    Parameters
    ----------
    path : str or path
    copy : str or path
        A new file. It appears only once it is complete, and needs no other file beside it.
    """
    database, target = Database(path), Path(copy)
    if target.exists() or Path(f"{target}-wal").exists():
        raise StorageError(f"{target} exists, and will not be overwritten; choose another name")
    await run_sync(lambda: asyncio.run(_copy(database, target)))


async def _copy(database: Database, target: Path) -> None:
    draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
    try:
        await database.open(write=False, as_it_is=True)
        with explained(target):
            async with connect(draft.resolve()) as copy:
                await database.sqlite.backup(copy)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
        await database.close()
