"""A session file, and the state that its events give.

The file is served by a thread of its own. So a value reaches the disk even from a loop that never
awaits, and no cancellation cuts a transaction short. Callers that arrive while one is under way
share the next, so many channels cost one sync to disk between them. Events that could not be
written stay queued for the next attempt.
"""

import asyncio
import json
import threading
import time
import zlib
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import astuple, fields
from typing import Any, Self, TypeVar

import anyio

from streamcss import ArgumentError, ProtocolError
from streamcss.cells import NO_CELLS
from streamcss.numerics.cell_index import CellIndex
from streamcss_adapters.sessions.events import Corrected, Described, Event, Measured, Note, Record
from streamcss_adapters.sessions.state import State
from streamcss_adapters.signs import SIGNS
from streamcss_adapters.storage import tables
from streamcss_adapters.storage.connection import now
from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.keys import keys_as_text, keys_from, keys_of

T = TypeVar("T")
# Events, or a function that decides them from the very latest state, within the transaction.
Change = Sequence[Event] | Callable[[State], Iterable[Event]]

PACKED = {"keys", "unseen", "awaited", "pending"}  # fields of keys
_NULLABLE = "parent", "file"  # any other field that is None is left out
_KINDS = {kind.name: kind for kind in Event.__subclasses__()}
_RECENT = 0.05  # seconds


class Journal:
    """Its plain methods wait for the disk, so call them in a thread. `async with` opens it to read.

    Unless it `has_cells`, its state has the events alone.
    """

    def __init__(self, path: FilePath, *, has_cells: bool = True) -> None:
        self._file, self._has_cells = Database(path), has_cells
        self.path = self._file.path
        self.state = State(str(self.path))
        self.queue: list[Event] = []  # what is written with whatever comes next
        self._loop: asyncio.AbstractEventLoop | None = None
        self._synced_at = 0.0

    async def open(self, write: bool = False, create: bool = False, first: Change = ()) -> Self:
        """If that fails, or the `first` change does, it is closed again."""
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise ArgumentError(
                "session files need asyncio: aiosqlite does not run on trio"
            ) from None
        if self._loop:
            raise ProtocolError(f"{self.path} is open already")
        self._loop, self._turn, self._may_write = asyncio.new_event_loop(), asyncio.Lock(), write
        self.queue.clear()
        threading.Thread(target=_serve, args=[self._loop], name="session", daemon=True).start()
        try:
            await to_the_end(self._start(self._file.open, write, create))
            await to_the_end(self._start(self._read, self._load, False))
            await self.commit(first)
            if self.state.matrix.shape == (0, 0):
                raise self.state.error("it holds no session")
        except BaseException:
            await self.__aexit__(True)
            raise
        return self

    __aenter__ = open

    async def __aexit__(self, has_failed: object, *_: object) -> None:
        try:
            if self.queue:
                await self.commit()
        except Exception:
            if not has_failed:  # or else it would hide the error that carries the values
                raise
        finally:
            closing, loop, self._loop = self._start(self._file.close), self._open_loop(), None
            closing.add_done_callback(lambda _: loop.call_soon_threadsafe(loop.stop))
            await to_the_end(closing)

    async def commit(self, change: Change = ()) -> None:
        """Afterwards the events are on the disk, and the state has those of other programs too."""
        await to_the_end(self._submit(change))

    def write(self, change: Change = ()) -> None:
        self._submit(change).result()

    @property
    def is_fresh(self) -> bool:
        return not self.queue and time.monotonic() - self._synced_at < _RECENT

    def load(self, whole: bool = True) -> State:
        """With a stream's archived rows, or without them again."""
        self._open_loop()
        if not whole or self.state.first_row:
            self.read(self._load, whole)
        return self.state

    def read(self, load: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        """`load(file, *arguments)`, on one snapshot."""
        reading: Future[T] = self._start(self._read, load, *arguments)
        return reading.result()

    def _submit(self, change: Change) -> Future[None]:
        if not callable(change):
            self.queue.extend(change)
        return self._start(self._flush, change)

    def _start(self, work: Callable[..., Awaitable[T]], *arguments: Any) -> Future[T]:
        async def in_turn() -> T:
            async with self._turn:
                return await work(*arguments)

        loop = self._open_loop()
        return asyncio.run_coroutine_threadsafe(in_turn(), loop)

    def _open_loop(self) -> asyncio.AbstractEventLoop:
        if self._loop is None:
            raise ProtocolError(f"{self.path} is not open: use it inside `async with`")
        return self._loop

    # In the file's own thread

    async def _read(self, load: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        async with self._file.transaction(write=False):
            return await load(self._file, *arguments)

    async def _load(self, file: Database, whole: bool) -> None:
        state = State(self.state.name, *(() if whole else await tables.archived(file)))
        await self._catch_up(state)
        self.state = state

    async def _catch_up(self, state: State) -> None:
        """With what the file has got since, from any program."""
        file, (after_event, after_block) = self._file, state.last_ids
        if (last_ids := await tables.last_ids(file)) == state.last_ids:
            return
        rows = await tables.load_events(file, after_event, state.first_row)
        state.apply(Described(None, *await tables.load_matrix(file)))
        cells = NO_CELLS
        if self._has_cells:
            cells = await tables.load_cells(file, after_block, state.first_row)
        with state.lock:
            state.apply(Measured(None, cells))
            for number, run, name, text in rows:
                try:
                    state.apply(_event_from(run, name, text))
                except (AttributeError, KeyError, TypeError, ValueError, zlib.error):
                    words = f"it is damaged: event {number} ({name}) cannot be read"
                    raise file.error(words) from None
        state.last_ids = last_ids
        state.settle()

    async def _flush(self, change: Change) -> None:
        state, queued, decided = self.state, self.queue.copy(), list[Event]()
        if change and not callable(change) and all(each is not change[-1] for each in queued):
            return  # another caller's transaction has taken them along
        async with self._file.transaction(write=self._may_write and bool(queued or change)):
            await self._catch_up(state)
            if callable(change):
                state.settle()
                decided += change(state)
            written = await self._write(queued + decided)
            last_ids = await tables.last_ids(self._file)
        with state.lock:
            for event in written:
                state.apply(event)
        del self.queue[: len(queued)]
        state.last_ids, self._synced_at = last_ids, time.monotonic()

    async def _write(self, events: list[Event]) -> list[Event]:
        """Returns them as any other program will read them."""
        file, blocks, rows, written = self._file, [], [], []
        for event in _without_repeats(events, self.state):
            match event:
                case Measured(run, cells, given):
                    blocks += tables.blocks_of(cells, run, given)
                case Record():
                    await file.insert("records", [astuple(event)])
                case Described(_, matrix, source):
                    await tables.save_matrix(file, matrix, source)
                case _:
                    stored, row = _as_stored(event), getattr(event, "row", None)
                    rows.append((None, event.run, now(), *stored, event.slot(), row))
                    event = _event_from(event.run, *stored)
            if isinstance(event, Corrected):
                await tables.correct(file, event.cells())
            written.append(event)
        await file.insert("blocks", blocks)
        await file.insert("events", rows)
        return written


def _as_stored(event: Event) -> tuple[str, str]:
    """Its name, and its data as JSON, in which NaN becomes null."""

    def listed(array: Any) -> Any:
        return [value if value == value else None for value in array.tolist()]

    if isinstance(event, Note):
        return event.event, json.dumps(event.data, default=listed)
    data = {each.name: getattr(event, each.name) for each in fields(event)[1:]}
    data |= {name: keys_as_text(data[name]) for name in PACKED & data.keys()}
    data = {name: value for name, value in data.items() if value is not None or name in _NULLABLE}
    return event.name, json.dumps(data, default=listed)


def _event_from(run: int | None, name: str, text: str) -> Event:
    data = json.loads(text)
    if name not in _KINDS:
        return Note(run, name, dict(data))
    # A file may come from someone else, and its signs are written into spreadsheets.
    if not {*(data.get("signs") or ())} <= {"", *SIGNS}:
        raise ValueError("a sign is neither < nor >")
    return _KINDS[name](run, **data | {key: keys_from(data[key]) for key in PACKED & data.keys()})


def _without_repeats(events: list[Event], state: State) -> Iterator[Event]:
    """Another loop or program may have a cell meanwhile. Its value stands, and ours is logged."""
    earlier = CellIndex()
    for event in events:
        if isinstance(event, Measured) and not event.given:
            cells, keys = event.cells, keys_of(event.cells)
            is_second = state.cells.find(keys)[0] | earlier.find(keys)[0]
            event = Measured(event.run, cells.where(~is_second))
            earlier.add(keys[~is_second], event.cells.values)
            if is_second.any():
                yield Note(event.run, "measured_twice", vars(cells.where(is_second)))
        yield event


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    loop.run_forever()
    loop.close()


async def to_the_end(work: Future[T] | Awaitable[T]) -> T:
    """Await `work`. If the caller is cancelled meanwhile, finish the work first."""
    task = asyncio.wrap_future(work) if isinstance(work, Future) else asyncio.ensure_future(work)
    with anyio.CancelScope(shield=True):
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:  # asyncio's own, which anyio's shield does not stop
            if not task.done():
                with suppress(Exception):
                    await to_the_end(task)
            raise
    return task.result()
