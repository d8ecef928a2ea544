"""Writes values to a session file from a thread of its own.

A hand-written loop may measure without ever awaiting, and its values must reach the disk all the
same. So the recorder has its own event loop, and its own connection to the file.
"""

from concurrent.futures import wait
from contextlib import ExitStack
from pathlib import Path

import anyio.to_thread
from anyio.from_thread import start_blocking_portal

from streamcss import Cells
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.pending_log import PendingLog
from streamcss_adapters.storage.store import Store
from streamcss_adapters.storage.tasks import Turn, to_the_end

# Seconds. The file may be locked by a task on the very event loop that is waiting here.
_LONGEST_WAIT = 2.0


class Recorder:
    def __init__(self, path: Path) -> None:
        self._store, self._stack, self._opened = Store(path, write=True), ExitStack(), False
        self._turn = Turn()  # two tasks must not each start a thread for the one store

    async def open(self) -> None:
        def start() -> None:
            self._portal = self._stack.enter_context(start_blocking_portal())
            self._stack.enter_context(self._portal.wrap_async_context_manager(self._store))
            self._store.others_wrote = True  # two loops may each measure the same cell
            self._opened = True

        async with self._turn:
            if not self._opened:
                await to_the_end(anyio.to_thread.run_sync(start))

    def put(self, cells: Cells, pending_log: PendingLog) -> None:
        """Waits for the disk. If writing fails, the values stay queued, and `flush` says why."""
        put = self._portal.start_task_soon(
            self._store.put, keys_of(cells), cells.values, pending_log
        )
        wait([put], _LONGEST_WAIT)

    def cells(self, other: Store) -> Cells:
        """Every cell in the file, from whichever store on it has read further."""
        return max(self._store, other, key=lambda store: len(store.index)).cells()

    async def flush(self) -> None:
        if self._store.has_queue:
            await to_the_end(anyio.to_thread.run_sync(self._portal.call, self._store.sync))

    async def close(self) -> None:
        self._opened = False
        await to_the_end(anyio.to_thread.run_sync(self._stack.close))
