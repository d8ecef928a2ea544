"""Keeps two processes, or two tasks, from driving one run.

The lock is an exclusive transaction on an empty database beside the session file. That works on
every system, and the system releases it when its holder dies.
"""

import glob
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from streamcss_adapters.errors import StorageError
from streamcss_adapters.storage.connection import explained


@contextmanager
def run_lock(session: Path, run: int) -> Iterator[None]:
    path = Path(f"{session}-lock{run}")
    with explained(path):
        connection = sqlite3.connect(path, timeout=0, check_same_thread=False)
    with closing(connection):
        try:
            connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise StorageError(
                f"{session}: run {run} is being driven by another process or task ({error})"
            ) from error
        yield
    # Only after success: removing a lock can let two holders in, which is harmless once there is
    # nothing left to measure.
    with suppress(OSError):
        path.unlink()


def has_locked_run(session: Path) -> bool:
    for path in session.parent.glob(f"{glob.escape(session.name)}-lock*"):
        try:
            with closing(sqlite3.connect(path, timeout=0)) as connection:
                connection.execute("PRAGMA schema_version")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                return True
    return False
