"""Opens a session file, and copies one. Nothing is written to a file, not even its journal mode,
until it is known to be ours."""

import asyncio
import os
import secrets
import sqlite3
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from anyio.to_thread import run_sync

from streamcss import ArgumentError
from streamcss_adapters.errors import StorageError
from streamcss_adapters.storage import schema
from streamcss_adapters.storage.connection import (
    CAUSES,
    PATIENCE,
    Connection,
    code_of,
    connect,
    explained,
)
from streamcss_adapters.storage.lock import has_locked_run
from streamcss_adapters.storage.migration import migrate

FilePath = str | os.PathLike[str]

_MIGRATION_PATIENCE = 2.0  # seconds to wait for others to close a file of an older format
_IN_USE = (
    "it has an older format, and cannot be migrated while another program has it open, such as "
    "an older streamcss; let that finish or close it, and try again"
)


class Database(Connection):
    """After `look` or `open`, failed or not, call `close`."""

    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ArgumentError(f"expected the path of a session file, not {path!r:.80}")
        super().__init__(Path(path).resolve())
        self._log = Path(f"{self.path}-wal")
        self._own_log: int | None = None  # its inode, if the file is open for writing

    async def look(self, write: bool = False, create: bool = False) -> int:
        """Connect without changing the file or leaving others beside it. Returns its version."""
        path, version = self.path, 0
        is_writable = all(os.access(each, os.W_OK) for each in (path.parent, path) if each.exists())
        if not path.parent.is_dir():
            raise self.error("its folder does not exist")
        if path.is_dir():
            raise self.error("it is a folder")
        if not (create or path.exists()):
            raise self.error("there is no such file")
        if write and not is_writable:
            raise self.error(CAUSES[sqlite3.SQLITE_READONLY])
        if path.exists():
            # Closing a writable connection would fold a log into the file.
            mode = "mode=ro" if self._log.exists() else "mode=rw" if is_writable else "immutable=1"
            self.sqlite = await connect(path, mode)
            await self.query("PRAGMA query_only = ON")
            version = await self._version()
        if not (version or create):
            raise self.error("it holds no session")
        return version

    async def open(self, write: bool, create: bool) -> None:
        """In the latest format. For reading, an older one is migrated in memory."""
        with explained(self.path):
            is_old = 0 < await self.look(write, create) < schema.VERSION
            if write:
                await self._open_to_write(is_old)
            elif is_old:
                await self.sqlite.backup(copy := await connect(None))
                await self.close()
                self.sqlite = copy
                await self._migrate()
                await self.query("PRAGMA query_only = ON")  # or values would go into the copy

    @asynccontextmanager
    async def transaction(self, *, write: bool) -> AsyncIterator[None]:
        """One snapshot of the file. What is written is on the disk when this ends."""
        with explained(self.path):
            await self._follow_the_log()
            try:
                await self.query("BEGIN IMMEDIATE" if write else "BEGIN")
                yield
                await self.sqlite.commit()
            except BaseException:
                with suppress(sqlite3.Error):
                    await self.sqlite.rollback()
                raise
            await self._follow_the_log()

    async def _version(self) -> int:
        ((application, version, tables, page_size),) = await self.query(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master), page_size "
            "FROM pragma_application_id, pragma_user_version, pragma_page_size"
        )
        # SQLite takes a file of one byte for an empty database.
        if (size := self.path.stat().st_size) == 1 or (
            application != schema.APPLICATION_ID and (application or version or tables)
        ):
            raise self.error(CAUSES[sqlite3.SQLITE_NOTADB])
        # SQLite misses a cut within the last page. While there is a log, a page may be under way.
        if size % page_size and not (self._log.exists() and self._log.stat().st_size):
            raise self.error(CAUSES[sqlite3.SQLITE_CORRUPT])
        if version > schema.VERSION:
            raise self.error(
                f"it has format version {version}, and this streamcss reads up to "
                f"{schema.VERSION}; upgrade streamcss"
            )
        return int(version)

    async def _open_to_write(self, is_old: bool) -> None:
        """SQLite does not wait for other programs to turn its log on, or to migrate. So we do."""
        # A process that has copied its file has lost SQLite's locks, but not its run's.
        if is_old and has_locked_run(self.path):
            raise self.error(_IN_USE)
        deadline = time.monotonic() + (_MIGRATION_PATIENCE if is_old else PATIENCE)
        while True:
            try:
                with explained(self.path):
                    await self._connect_to_write()
                    if is_old and await self._version() < schema.VERSION:
                        # An older release that has the file open could not write to it afterwards.
                        # Even if it is idle, it holds a shared lock, which bars an exclusive one.
                        await self.query("PRAGMA busy_timeout = 0")
                        await self.query("PRAGMA locking_mode = EXCLUSIVE")
                        await self._migrate()
                        await self._connect_to_write()
                    return await self._migrate()
            except StorageError as error:
                if code_of(error.__cause__) != sqlite3.SQLITE_BUSY:
                    raise
                if time.monotonic() > deadline:
                    raise self.error(_IN_USE) if is_old else error from None
            await self.close()
            await asyncio.sleep(secrets.randbelow(100) / 1000)  # so that two writers take turns

    async def _connect_to_write(self) -> None:
        """The write-ahead log lets others read during a run."""
        await self.close()
        self.sqlite = await connect(self.path)
        await self.query("PRAGMA page_size = 16384")  # for a new file: fewer, larger writes
        if await self.query("PRAGMA journal_mode = WAL") != [("wal",)]:
            raise self.error(
                "SQLite's write-ahead log does not work on this file system, so values could be "
                "lost; keep the session on a local disk"
            )
        await self.query("PRAGMA synchronous = FULL")
        await self.query("PRAGMA fullfsync = ON")  # macOS's plain fsync stops at the disk's cache
        await self.query("SELECT count(*) FROM sqlite_master")  # which creates the log
        self._own_log = self._log.stat().st_ino

    async def _follow_the_log(self) -> None:
        """Reading the file by hand in this process, as a copy does, drops SQLite's locks. Another
        process then takes the log for a leftover, and removes it under us."""
        with suppress(FileNotFoundError):
            if self._own_log is None or self._log.stat().st_ino == self._own_log:
                return
        if not self.path.exists():
            raise self.error("it has been moved or deleted while it was open")
        await self._connect_to_write()  # closing moves whatever the lost log holds into the file

    async def _migrate(self) -> None:
        async with self.transaction(write=True):
            if (version := await self._version()) < schema.VERSION:
                await (migrate if version else schema.create)(self)
                await self.query(f"PRAGMA application_id = {schema.APPLICATION_ID}")
                await self.query(f"PRAGMA user_version = {schema.VERSION}")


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
    draft = Path(f"{target}.{secrets.token_hex(4)}.part")

    async def write() -> None:
        try:
            with explained(database.path):
                await database.look()
            with explained(target):
                async with connect(draft.resolve()) as other:
                    await database.sqlite.backup(other)
                draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
            await database.close()

    await run_sync(lambda: asyncio.run(write()))  # where no cancellation cuts it short
