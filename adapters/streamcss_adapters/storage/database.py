"""A connection to a session file that no cancellation can leave half done or half closed.

Every transaction runs to its end in a task of its own, whatever happens to its caller. Nothing is
written to a file, not even its journal mode, until it is known to be ours.
"""

import asyncio
import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import aiosqlite

from streamcss import ArgumentError, ProtocolError
from streamcss_adapters.errors import StorageError
from streamcss_adapters.storage import schema
from streamcss_adapters.storage.lock import has_locked_run
from streamcss_adapters.storage.tasks import Turn, to_the_end

T = TypeVar("T")
FilePath = str | os.PathLike[str]

_PATIENCE = 30.0  # seconds to wait for another process's transaction
_MIGRATION_PATIENCE = 2.0  # seconds to wait for others to close a file of an older format
_IN_USE = (
    "it has an older format, and cannot be migrated while another program has it open, such as "
    "an older streamcss; let that finish or close it, and try again"
)
_CAUSES = {
    sqlite3.SQLITE_FULL: "the disk is full",
    sqlite3.SQLITE_IOERR: "the disk failed or is full",
    sqlite3.SQLITE_READONLY: "the file or its folder is read-only",
    sqlite3.SQLITE_CANTOPEN: "it cannot be opened",
    sqlite3.SQLITE_CORRUPT: "it is damaged or truncated",
    sqlite3.SQLITE_NOTADB: "it is not a streamcss session file",
    sqlite3.SQLITE_BUSY: "another program keeps it locked",
}


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        cause = _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "SQLite failed")
        raise StorageError(f"{path}: {cause} ({error})") from error
    except OSError as error:
        raise StorageError(f"{path}: {error.strerror or error}") from error


class Database:
    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ArgumentError(f"expected the path of a session file, not {path!r:.80}")
        self.path = Path(path).resolve()
        self._log = Path(f"{self.path}-wal")
        self._connection: aiosqlite.Connection | None = None
        self._own_log: int | None = None  # its inode, while the file is open for writing
        self._turn = Turn()

    async def open(self, *, write: bool, create: bool = False, as_it_is: bool = False) -> None:
        """After this, failed or not, call `close`. Unless `as_it_is`, it has the latest format."""
        if self._connection is not None:
            raise ProtocolError(f"{self.path} is open already")
        with _explained(self.path):
            self._check_path(write, create)
            version = 0
            if self.path.exists():
                await self._connect(self._harmless_mode())
                await self.query("PRAGMA query_only = ON")
                version = await self.read(self._version)
            if not version and not create:
                raise self.error("it holds no session")
            if write:
                is_old = 0 < version < len(schema.MIGRATIONS)
                # A process that has copied its file has lost SQLite's locks, but not its run's.
                if is_old and has_locked_run(self.path):
                    raise self.error(_IN_USE)
                await self.close()
                if is_old:
                    await self._migrate_alone()
                await self._connect_to_write()
                await self.write(self._migrate)
            elif version < len(schema.MIGRATIONS) and not as_it_is:
                await self._migrate_in_memory()

    async def close(self) -> None:
        async with self._turn:
            connection, self._connection, self._own_log = self._connection, None, None
            if connection is not None:
                with _explained(self.path):
                    await connection.close()

    async def read(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` on one snapshot of the file."""
        return await to_the_end(self._transaction("BEGIN", work))

    async def write(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` in one transaction, which is on the disk when this returns."""
        return await to_the_end(self._transaction("BEGIN IMMEDIATE", work))

    async def query(self, sql: str, *parameters: Any) -> list[Any]:
        return list(await self._open_connection.execute_fetchall(sql, parameters))

    def query_now(self, sql: str, *parameters: Any) -> list[Any]:
        """For code that cannot await. It connects anew, so it also works after `close`."""
        with _explained(self.path):
            uri = f"{_uri(self.path)}?{self._harmless_mode()}"
            with closing(sqlite3.connect(uri, uri=True, timeout=_PATIENCE)) as connection:
                return connection.execute(sql, parameters).fetchall()

    async def insert(self, table: str, rows: Sequence[Sequence[Any]]) -> None:
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            await self._open_connection.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)

    async def copy_to(self, target: Path) -> None:
        draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
        try:
            with _explained(target):
                async with _daemon_connection(_uri(draft.resolve())) as copy:
                    await self._open_connection.backup(copy)
                draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def error(self, cause: str) -> StorageError:
        return StorageError(f"{self.path}: {cause}")

    @property
    def _open_connection(self) -> aiosqlite.Connection:
        if self._connection is None:
            raise ProtocolError(f"{self.path} is not open: use it inside `async with`")
        return self._connection

    async def _transaction(self, begin: str, work: Callable[[], Awaitable[T]]) -> T:
        async with self._turn:
            with _explained(self.path):
                await self._follow_the_log()
                connection = self._open_connection
                try:
                    await self.query(begin)
                    result = await work()
                    await connection.commit()
                except BaseException:
                    with suppress(sqlite3.Error):
                        await connection.rollback()
                    raise
                await self._follow_the_log()
                return result

    def _check_path(self, write: bool, create: bool) -> None:
        if not self.path.parent.is_dir():
            raise self.error("its folder does not exist")
        if self.path.is_dir():
            raise self.error("it is a folder")
        if not create and not self.path.exists():
            raise self.error("there is no such file")
        if write and not self._writable():
            raise self.error(_CAUSES[sqlite3.SQLITE_READONLY])

    def _writable(self) -> bool:
        return all(os.access(p, os.W_OK) for p in (self.path.parent, self.path) if p.exists())

    def _harmless_mode(self) -> str:
        """How to look at the file without changing it or leaving helper files beside it."""
        if self._log.exists():
            return "mode=ro"  # closing a writable connection would fold the log into the file
        return "mode=rw" if self._writable() else "immutable=1"

    async def _connect(self, mode: str) -> None:
        self._connection = await _daemon_connection(f"{_uri(self.path)}?{mode}")

    async def _version(self) -> int:
        ((application, version, tables),) = await self.query(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        )
        ((page_size,),), size = await self.query("PRAGMA page_size"), self.path.stat().st_size
        # SQLite takes a file of one byte for an empty database.
        if size == 1 or (
            application != schema.APPLICATION_ID and (application or version or tables)
        ):
            raise self.error("it is not a streamcss session file")
        # SQLite misses a cut within the last page. While there is a log, a page may be under way.
        if size % page_size and not (self._log.exists() and self._log.stat().st_size):
            raise self.error(_CAUSES[sqlite3.SQLITE_CORRUPT])
        if version > len(schema.MIGRATIONS):
            raise self.error(
                f"it has format version {version}, and this streamcss reads up to "
                f"{len(schema.MIGRATIONS)}; upgrade streamcss"
            )
        return int(version)

    async def _connect_to_write(self) -> None:
        await self._connect("mode=rwc")
        await self._use_write_ahead_log()
        await self.query("SELECT count(*) FROM sqlite_master")  # which creates the log
        self._own_log = self._log.stat().st_ino

    async def _follow_the_log(self) -> None:
        """Reading the file by hand in this process, as a copy does, drops SQLite's locks. Another
        process then takes the log for a leftover, and removes it under us."""
        if self._own_log is None:
            return
        with suppress(FileNotFoundError):
            if self._log.stat().st_ino == self._own_log:
                return
        if not self.path.exists():
            raise self.error("it has been moved or deleted while it was open")
        connection, self._connection = self._open_connection, None
        await connection.close()  # which moves whatever the lost log holds into the file
        await self._connect_to_write()

    async def _use_write_ahead_log(self) -> None:
        """Lets others read during a run. SQLite does not wait for this switch, so we do."""
        await self.query("PRAGMA page_size = 16384")  # for a new file: fewer, larger writes
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                ((mode,),) = await self.query("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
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

    async def _migrate(self) -> None:
        version = await self._version()
        for number, statements in enumerate(schema.MIGRATIONS[version:], start=version + 1):
            for statement in statements:
                await self.query(statement)
            await self.query(f"PRAGMA application_id = {schema.APPLICATION_ID}")
            await self.query(f"PRAGMA user_version = {number}")

    async def _migrate_alone(self) -> None:
        """An older release that has the file open could not write to it afterwards.

        In WAL mode even an idle connection holds a shared lock, which bars an exclusive one.
        """
        deadline = time.monotonic() + _MIGRATION_PATIENCE
        while True:
            await self._connect_to_write()
            try:
                if await self.read(self._version) < len(schema.MIGRATIONS):
                    await self.query("PRAGMA busy_timeout = 0")
                    await self.query("PRAGMA locking_mode = EXCLUSIVE")
                    await self.write(self._migrate)
                return
            except StorageError as error:
                if not _is_busy(error.__cause__):
                    raise
            finally:
                await self.close()
            if time.monotonic() > deadline:
                raise self.error(_IN_USE)
            await asyncio.sleep(secrets.randbelow(100) / 1000)  # so that two writers take turns

    async def _migrate_in_memory(self) -> None:
        """Reading an older file must not write to it."""
        copy = await _daemon_connection(":memory:")
        try:
            await self._open_connection.backup(copy)
        finally:
            await self.close()
            self._connection = copy
        await self.write(self._migrate)


def _is_busy(error: BaseException | None) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _uri(path: Path) -> str:
    uri = path.as_uri()
    # SQLite wants a Windows share's server in the path, not as the URI's host.
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def _daemon_connection(uri: str) -> aiosqlite.Connection:
    """aiosqlite's thread keeps the interpreter alive if a connection is never closed, unless it
    is a daemon. A thread is one when the thread that creates it is."""
    made: list[aiosqlite.Connection] = []
    connect = partial(aiosqlite.connect, uri, uri=True, timeout=_PATIENCE, isolation_level=None)
    maker = threading.Thread(target=lambda: made.append(connect()), daemon=True)
    maker.start()
    maker.join()
    return made[0]
