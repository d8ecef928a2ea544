"""A connection to SQLite whose errors name the file and their cause."""

import sqlite3
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import aiosqlite

from streamcss import ProtocolError
from streamcss_adapters.errors import StorageError

PATIENCE = 30.0  # seconds to wait for another process's transaction
CAUSES = {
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
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        cause = CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF, "SQLite failed")
        raise StorageError(f"{path}: {cause} ({error})") from error
    except OSError as error:
        raise StorageError(f"{path}: {error.strerror or error}") from error


def connect(path: Path | None, mode: str = "mode=rwc") -> aiosqlite.Connection:
    """Without a path, to a database in memory."""
    uri = ":memory:" if path is None else f"{path.as_uri()}?{mode}"
    if not uri.startswith("file:///"):  # SQLite wants a Windows share's server in the path
        uri = uri.replace("file://", "file:////", 1)
    return aiosqlite.connect(uri, uri=True, timeout=PATIENCE, isolation_level=None)


class Connection:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._sqlite: aiosqlite.Connection | None = None

    @property
    def sqlite(self) -> aiosqlite.Connection:
        if self._sqlite is None:
            raise ProtocolError(f"{self.path} is not open: use it inside `async with`")
        return self._sqlite

    async def close(self) -> None:
        connection, self._sqlite = self._sqlite, None
        if connection is not None:
            with explained(self.path):
                await connection.close()

    @asynccontextmanager
    async def transaction(self, *, write: bool) -> AsyncIterator[None]:
        """One snapshot of the file. What is written is on the disk when this ends."""
        with explained(self.path):
            try:
                await self.query("BEGIN IMMEDIATE" if write else "BEGIN")
                yield
                await self.sqlite.commit()
            except BaseException:
                with suppress(sqlite3.Error):
                    await self.sqlite.rollback()
                raise

    async def query(self, sql: str, *parameters: Any) -> list[Any]:
        return list(await self.sqlite.execute_fetchall(sql, parameters))

    async def insert(self, table: str, rows: Sequence[Sequence[Any]]) -> None:
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            await self.sqlite.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", rows)

    def error(self, cause: str) -> StorageError:
        return StorageError(f"{self.path}: {cause}")
