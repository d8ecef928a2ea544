"""The cells of a session file, with an index of them in memory.

Callers that arrive while a transaction is under way share the next one, so many channels cost one
sync to disk between them. Values that could not be written stay queued for the next attempt.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Self, TypeVar

import anyio.to_thread
import numpy as np

from streamcss import ArgumentError, Cells
from streamcss.description import Description
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss_adapters.signs import Signs, by_cell, signs_at
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.checkpoints import count_corrections
from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.events import log
from streamcss_adapters.storage.keys import as_cells, positions
from streamcss_adapters.storage.matrix import IdentityOfPart, claim_matrix, load_matrix
from streamcss_adapters.storage.pending_log import PendingLog
from streamcss_adapters.storage.shelf import FileIndex, Shelf, load_shelf
from streamcss_adapters.storage.signs import log_signs
from streamcss_adapters.storage.tasks import Turn, to_the_end

T = TypeVar("T")

_SMALL = 100_000  # cells; less work than this is not worth a thread
_TIDY_EVERY = 50_000  # cells, after which it looks whether the shelf has grown
_RECENT = 0.05  # seconds


class Store:
    """Use with `async with`. `matrix` opens the file for writing, and creates it if need be."""

    matrix: Description

    def __init__(
        self,
        path: FilePath,
        matrix: Description | None = None,
        identity_of_part: IdentityOfPart | None = None,
        *,
        write: bool = False,
    ) -> None:
        self.database = Database(path)
        self.index = FileIndex(self.database, Shelf())
        self.corrections = 0  # how many of the file's the index is sure to have
        self._tidy_at = _TIDY_EVERY
        self.source_signs: Signs = {}  # each is written with its cell, once that is measured
        self._claim, self._write = matrix, write or matrix is not None
        self._identity_of_part = identity_of_part
        self._last_block, self.others_wrote = 0, False
        self._queue: list[tuple[Ints, Floats, PendingLog | None]] = []
        self._turn, self._synced_at = Turn(), 0.0
        self._left_over = False  # the queue has values that no caller is waiting for
        self._next_sync: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise ArgumentError(
                "session files need asyncio: aiosqlite does not run on trio"
            ) from None
        try:
            await to_the_end(self._open())
        except BaseException:
            await to_the_end(self.database.close())
            raise
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        await to_the_end(self._close(quietly=kind is not None))

    async def sync(self) -> None:
        """Write what is queued, and read what other processes have written."""
        if self._next_sync is None:
            self._next_sync = asyncio.create_task(self._sync())
            # If every waiter is cancelled, closing meets the failure again and reports it.
            self._next_sync.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.shield(self._next_sync)

    @property
    def has_queue(self) -> bool:
        return bool(self._queue)

    @property
    def just_synced(self) -> bool:
        return not self._left_over and time.monotonic() - self._synced_at < _RECENT

    async def put(self, keys: Ints, values: Floats, buyer: PendingLog | None = None) -> None:
        """Returns when the values are on the disk and in the index."""
        self._queue.append((keys, values, buyer))
        try:
            await self.sync()
        except BaseException:
            self._left_over = True
            raise

    async def change(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` in a transaction, with the index up to date before and after."""

        async def transaction() -> T:
            await self._read_new()
            return await work()

        async with self._turn:
            result = await self.database.write(transaction)
            await self.database.read(self._read_all)
            return result

    def cells(self) -> Cells:
        return as_cells(*self.index.entries())

    def extent(self) -> Description:
        """The matrix, with any rows beyond it that a stream has measured."""
        n_rows, n_cols = self.matrix.shape
        return self.matrix.resized((int(self.cells().rows.max(initial=n_rows - 1)) + 1, n_cols))

    async def read(self, work: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        """`work(database, *arguments)`, on one snapshot of the file."""
        return await self.database.read(partial(work, self.database, *arguments))

    async def write(self, work: Callable[..., Awaitable[T]], *arguments: Any, **more: Any) -> T:
        """The same in one transaction, which is on the disk when this returns."""
        return await self.database.write(partial(work, self.database, *arguments, **more))

    async def save(self, pending_log: PendingLog) -> None:
        await self.put(np.empty(0, dtype=np.int64), np.empty(0), pending_log)

    async def enter(self, keys: Ints, values: Floats, run: int | None, replaced: Mask) -> None:
        """Within `change`: store values that a person gave. The `replaced` ones stay in the log."""
        found, old = self.index.find(keys)
        await self.database.insert("blocks", blocks.pack(keys[~found], values[~found], run))
        if replaced.any():
            keys, old, new = keys[replaced], old[replaced], values[replaced]
            await blocks.correct(self.database, keys, new)
            rows, cols = positions(keys)
            await log(self.database, run, "corrected", rows=rows, cols=cols, old=old, new=new)

    async def _open(self) -> None:
        database, claim = self.database, self._claim
        await database.open(write=self._write, create=claim is not None)
        await database.read(self._read_all)
        self.others_wrote = False
        if claim is not None:
            await self.write(claim_matrix, claim, self._identity_of_part)
        matrix = claim or await self.read(load_matrix)
        if matrix is None:
            raise database.error("it holds no session")
        self.matrix = matrix

    async def _close(self, quietly: bool) -> None:
        try:
            async with self._turn:
                if self._queue:
                    await self._write_queue()
        except Exception:
            if not quietly:  # or else it would hide the error that carries the values
                raise
        finally:
            await self.database.close()

    async def _sync(self) -> None:
        async with self._turn:
            self._next_sync = None
            if self._queue:
                await self._write_queue()
            else:
                await self.database.read(self._read_new)
            if len(self.index) >= self._tidy_at:
                await self.database.read(self._tidy)
            self._synced_at = time.monotonic()
            self._left_over = self._left_over and bool(self._queue)

    async def _write_queue(self) -> None:
        taken = list(self._queue)
        buyers = dict.fromkeys(buyer for _, _, buyer in taken)

        async def transaction() -> tuple[Ints, Floats, int]:
            await self._read_new()
            rows, new = [], []
            for buyer in buyers:
                run = buyer.run.id if buyer else None
                own = [entry for entry in taken if entry[2] is buyer]
                keys, values = (np.concatenate([entry[at] for entry in own]) for at in (0, 1))
                keys, values = await self._without_repeats(keys, values, run)
                rows += blocks.pack(keys, values, run)
                new.append((keys, values))
                if self.source_signs:
                    cells = as_cells(keys, values)
                    signs = by_cell(cells.rows, cells.cols, signs_at(cells, self.source_signs))
                    await log_signs(self.database, run, signs)
                if buyer:
                    await buyer.save(self.database)
            await self.database.insert("blocks", rows)
            keys, values = (np.concatenate(arrays) for arrays in zip(*new, strict=True))
            return keys, values, self._last_block + len(rows)

        keys, values, last_block = await self.database.write(transaction)
        self._last_block = last_block
        try:
            await _add(self.index, keys, values)
        finally:
            del self._queue[: len(taken)]
        for buyer in buyers:
            if buyer:
                buyer.saved()

    async def _without_repeats(
        self, keys: Ints, values: Floats, run: int | None
    ) -> tuple[Ints, Floats]:
        """Another process may have stored a cell meanwhile. Its value stands; ours is logged."""
        if not self.others_wrote:
            return keys, values
        found, _ = self.index.find(keys)
        if found.any():
            rows, cols = positions(keys[found])
            await log(
                self.database, run, "measured_twice", rows=rows, cols=cols, values=values[found]
            )
        return keys[~found], values[~found]

    async def _read_all(self) -> None:
        index = FileIndex(self.database, shelf := await load_shelf(self.database))
        await self._read_into(index, 0, shelf.after_block)
        last = await self._read_into(index, shelf.last_block)
        self.others_wrote = self.others_wrote or last != self._last_block
        self.index, self._last_block, self._tidy_at = index, last, len(index) + _TIDY_EVERY
        self.corrections = await count_corrections(self.database)

    async def _tidy(self) -> None:
        """Lets go of the cells that a stream has shelved meanwhile."""
        self._tidy_at = len(self.index) + _TIDY_EVERY
        shelved = (await load_shelf(self.database)).cells - self.index.shelf.cells
        if shelved > len(self.index.at_hand) / 4:  # or else it would not repay reading the others
            await self._read_all()

    async def _read_new(self) -> None:
        if (last := await self._read_into(self.index, self._last_block)) != self._last_block:
            self._last_block, self.others_wrote = last, True

    async def _read_into(self, index: FileIndex, last: int, until: int = 2**62) -> int:
        """The blocks after the `last`. Returns the new last one."""
        parts = []
        while rows := await blocks.load_some(self.database, last, until):
            parts.append(blocks.unpack_own(self.database, rows))
            last = rows[-1][0]
        if parts:
            await _add(index, *map(np.concatenate, zip(*parts, strict=True)))
        return last


async def _add(index: FileIndex, keys: Ints, values: Floats) -> None:
    if index.at_hand.work_to_add(len(keys)) < _SMALL:
        index.at_hand.add(keys, values)
    else:
        await anyio.to_thread.run_sync(index.at_hand.add, keys, values)
