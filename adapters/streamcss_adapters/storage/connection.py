"""A connection to SQLite whose errors name the file and their cause."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import aiosqlite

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


def code_of(error: BaseException | None) -> int:
    """SQLite's primary result code; 0 for any other error."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        cause = CAUSES.get(code_of(error), "SQLite failed")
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
        self.sqlite = connect(None)  # never started: it stands in until the file is opened

    async def close(self) -> None:
        with explained(self.path):
            await self.sqlite.close()

    async def query(self, sql: str, *parameters: Any) -> list[Any]:
        return list(await self.sqlite.execute_fetchall(sql, parameters))

    async def insert(self, table: str, rows: Sequence[Sequence[Any]]) -> None:
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            await self.sqlite.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", rows)

    def error(self, cause: str) -> StorageError:
        return StorageError(f"{self.path}: {cause}")
