"""Opens a session file. Nothing is written to a file, not even its journal mode, until it is known
to be ours."""

import asyncio
import os
import secrets
import sqlite3
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from streamcss import ArgumentError
from streamcss_adapters.errors import StorageError
from streamcss_adapters.storage import schema
from streamcss_adapters.storage.connection import CAUSES, PATIENCE, Connection, connect, explained
from streamcss_adapters.storage.lock import has_locked_run
from streamcss_adapters.storage.migration import migrate

FilePath = str | os.PathLike[str]

_MIGRATION_PATIENCE = 2.0  # seconds to wait for others to close a file of an older format
_IN_USE = (
    "it has an older format, and cannot be migrated while another program has it open, such as "
    "an older streamcss; let that finish or close it, and try again"
)


class Database(Connection):
    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ArgumentError(f"expected the path of a session file, not {path!r:.80}")
        super().__init__(Path(path).resolve())
        self._log = Path(f"{self.path}-wal")
        self._own_log: int | None = None  # its inode, while the file is open for writing

    async def open(self, *, write: bool, create: bool = False, as_it_is: bool = False) -> None:
        """After this, failed or not, call `close`. Unless `as_it_is`, it has the latest format."""
        with explained(self.path):
            self._check_path(write, create)
            version = 0
            if self.path.exists():
                self._sqlite = await connect(self.path, self._harmless_mode())
                await self.query("PRAGMA query_only = ON")
                version = await self._version()
            if not version and not create:
                raise self.error("it holds no session")
            if write:
                # A process that has copied its file has lost SQLite's locks, but not its run's.
                if (is_old := 0 < version < schema.VERSION) and has_locked_run(self.path):
                    raise self.error(_IN_USE)
                await self.close()
                if is_old:
                    await self._migrate_alone()
                await self._connect_to_write()
                await self._migrate()
            elif version < schema.VERSION and not as_it_is:  # reading must not write to it
                await self.sqlite.backup(copy := await connect(None))
                await self.close()
                self._sqlite = copy
                await self._migrate()

    async def close(self) -> None:
        self._own_log = None
        await super().close()

    @asynccontextmanager
    async def transaction(self, *, write: bool) -> AsyncIterator[None]:
        await self._follow_the_log()
        async with super().transaction(write=write):
            yield
        await self._follow_the_log()

    def _check_path(self, write: bool, create: bool) -> None:
        if not self.path.parent.is_dir():
            raise self.error("its folder does not exist")
        if self.path.is_dir():
            raise self.error("it is a folder")
        if not create and not self.path.exists():
            raise self.error("there is no such file")
        if write and not self._writable():
            raise self.error(CAUSES[sqlite3.SQLITE_READONLY])

    def _writable(self) -> bool:
        return all(os.access(p, os.W_OK) for p in (self.path.parent, self.path) if p.exists())

    def _harmless_mode(self) -> str:
        """How to look at the file without changing it or leaving helper files beside it."""
        if self._log.exists():
            return "mode=ro"  # closing a writable connection would fold the log into the file
        return "mode=rw" if self._writable() else "immutable=1"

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

    async def _connect_to_write(self) -> None:
        """The write-ahead log lets others read during a run."""
        self._sqlite = await connect(self.path)
        await self.query("PRAGMA page_size = 16384")  # for a new file: fewer, larger writes
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                ((mode,),) = await self.query("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:  # SQLite does not wait for this switch
                if not _is_busy(error) or time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.01)
        if mode != "wal":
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
        with explained(self.path):
            with suppress(FileNotFoundError):
                if self._own_log is None or self._log.stat().st_ino == self._own_log:
                    return
            if not self.path.exists():
                raise self.error("it has been moved or deleted while it was open")
            await self.close()  # which moves whatever the lost log holds into the file
            await self._connect_to_write()

    async def _migrate(self) -> None:
        async with self.transaction(write=True):
            if (version := await self._version()) < schema.VERSION:
                await (migrate(self, version) if version else schema.create(self))
                await self.query(f"PRAGMA application_id = {schema.APPLICATION_ID}")
                await self.query(f"PRAGMA user_version = {schema.VERSION}")

    async def _migrate_alone(self) -> None:
        """An older release that has the file open could not write to it afterwards.

        In WAL mode even an idle connection holds a shared lock, which bars an exclusive one.
        """
        deadline = time.monotonic() + _MIGRATION_PATIENCE
        while True:
            await self._connect_to_write()
            try:
                if await self._version() < schema.VERSION:
                    await self.query("PRAGMA busy_timeout = 0")
                    await self.query("PRAGMA locking_mode = EXCLUSIVE")
                    await self._migrate()
                return
            except StorageError as error:
                if not _is_busy(error.__cause__):
                    raise
            finally:
                await self.close()
            if time.monotonic() > deadline:
                raise self.error(_IN_USE)
            await asyncio.sleep(secrets.randbelow(100) / 1000)  # so that two writers take turns


def _is_busy(error: BaseException | None) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
