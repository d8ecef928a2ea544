"""A session file, and the state that its events give.

The file is served by a thread of its own. So a value reaches the disk even from a loop that never
awaits, and no cancellation cuts a transaction short. Callers that arrive while one is under way
share the next, so many channels cost one sync to disk between them. Events that could not be
written stay queued for the next attempt.
"""

import asyncio
import threading
import time
import zlib
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import anyio

from streamcss import ArgumentError, ProtocolError
from streamcss.data.description import Description
from streamcss_adapters.sessions.events import (
    Corrected,
    Described,
    Event,
    Measured,
    Note,
    Record,
    Started,
    event_from,
    fold,
)
from streamcss_adapters.sessions.state import State
from streamcss_adapters.storage import blocks, tables
from streamcss_adapters.storage.connection import now
from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.records import from_record

T = TypeVar("T")
# Events, or a function that decides them from the very latest state, within the transaction.
Change = Sequence[Event] | Callable[[State], Sequence[Event]]

_RECENT = 0.05  # seconds


@dataclass
class _Job:
    change: Change
    is_done: bool = False
    error: Exception | None = None


class Journal:
    """Use it with `async with`. Its plain methods wait for the disk, so call them in a thread."""

    state: State

    def __init__(
        self, path: FilePath, *, write: bool = False, create: bool = False, has_cells: bool = True
    ) -> None:
        self._has_cells = has_cells
        self._file, self._mode = Database(path), {"write": write, "create": create}
        self.path = self._file.path
        self._queue: deque[_Job] = deque()
        self._last: tuple[int, int] | None = None  # ids that the state has; None if it is stale
        self._is_whole, self._synced_at = False, 0.0
        self._loop: asyncio.AbstractEventLoop | None = None

    async def __aenter__(self) -> Self:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise ArgumentError(
                "session files need asyncio: aiosqlite does not run on trio"
            ) from None
        self._loop, self._turn = asyncio.new_event_loop(), asyncio.Lock()
        threading.Thread(target=_serve, args=[self._loop], name="session", daemon=True).start()
        try:
            await to_the_end(self._start(self._file.open(**self._mode)))
            await self.commit()
            if self.state.matrix.shape == (0, 0) and not self._mode["create"]:
                raise self.state.error("it holds no session")
        except BaseException as error:
            await self.__aexit__(type(error))
            raise
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        try:
            if self._queue:
                await self.commit()
        except Exception:
            if kind is None:  # or else it would hide the error that carries the values
                raise
        finally:
            closing, loop, self._loop = self._start(self._close()), self._loop, None
            try:
                await to_the_end(closing)
            finally:
                assert loop is not None
                loop.call_soon_threadsafe(loop.stop)

    def post(self, event: Event) -> None:
        """It is written with whatever comes next."""
        self._queue.append(_Job([event]))

    def submit(self, change: Change = ()) -> Future[None]:
        """It is done when the events are on the disk, and the state has those of other programs."""
        self._queue.append(job := _Job(change))
        return self._start(self._flush(job))

    async def commit(self, change: Change = ()) -> None:
        await to_the_end(self.submit(change))

    def write(self, change: Change = ()) -> None:
        self.submit(change).result()

    @property
    def has_queue(self) -> bool:
        return bool(self._queue)

    @property
    def is_fresh(self) -> bool:
        return not self._queue and time.monotonic() - self._synced_at < _RECENT

    def load(self, *, whole: bool) -> State:
        """With a stream's archived rows, or without them again."""
        if not whole or self.state.first_row:
            self._start(self._reload(whole)).result()
        return self.state

    def read(self, load: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        """`load(file, *arguments)`, on one snapshot."""

        async def work() -> T:
            async with self._turn, self._file.transaction(write=False):
                return await load(self._file, *arguments)

        return self._start(work()).result()

    def on_disk(self, look: Callable[[State], T]) -> T:
        """`look(state)` between transactions: within one, the state is ahead of the file."""

        async def work() -> T:
            async with self._turn:
                return look(self.state)

        return self._start(work()).result()

    def record(self, run: int, kind: str) -> Any:
        """None if there is none, or it is damaged. That only costs time."""
        contents = self.read(tables.load_record, run, kind)
        return contents and from_record(contents)

    def _start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        if self._loop is None:
            work.close()
            raise ProtocolError(f"{self.path} is not open: use it inside `async with`")
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    # In the file's own thread

    async def _close(self) -> None:
        async with self._turn:
            await self._file.close()

    async def _reload(self, whole: bool) -> None:
        async with self._turn, self._file.transaction(write=False):
            self._is_whole, self._last = whole, None
            await self._catch_up()

    async def _flush(self, own: _Job) -> None:
        async with self._turn:
            if not own.is_done:
                jobs = [self._queue.popleft() for _ in range(len(self._queue))]
                try:
                    async with self._file.transaction(write=any(job.change for job in jobs)):
                        await self._catch_up()
                        await self._write(jobs)
                    self._synced_at = time.monotonic()
                except Exception as error:
                    self._last = None
                    for job in reversed(jobs):
                        job.error = error
                        if job.change and not callable(job.change):
                            self._queue.appendleft(_Job(job.change))
                for job in jobs:
                    job.is_done = True
        if own.error is not None:
            raise own.error

    async def _catch_up(self) -> None:
        file, last = self._file, await tables.last_ids(self._file)
        if last == self._last:
            return
        if self._last is None:
            first_row = 0 if self._is_whole else await tables.first_row_needed(file)
            archived = await blocks.count_before(file, first_row)
            state = State(str(self.path), Description((0, 0)), None, first_row, archived)
        else:
            state = self.state
        after_event, after_block = self._last or (0, 0)
        fold(state, [Described(None, *await tables.load_matrix(file))])
        if self._has_cells:
            fold(state, [Measured(None, await blocks.load(file, after_block, state.first_row))])
        for number, *row in await tables.load_events(file, after_event, state.first_row):
            try:
                fold(state, [event_from(*row)])
            except (AttributeError, KeyError, TypeError, ValueError, zlib.error):
                raise file.error(
                    f"it is damaged: event {number} ({row[1]}) cannot be read"
                ) from None
        self.state, self._last = _settled(state), last

    async def _write(self, jobs: list[_Job]) -> None:
        assert self._last is not None
        state, (number, _), rows, packed = self.state, self._last, [], []
        for job in jobs:
            try:
                events = job.change(state) if callable(job.change) else job.change
            except Exception as error:
                job.error = error
                continue
            for event in (part for each in events for part in _without_repeats(each, state)):
                match event:
                    case Measured():
                        packed += blocks.packed(event.cells, event.run)
                    case Started(known=known) if known is not None:
                        packed += blocks.packed(known, event.run, given=True)
                    case Record():
                        await self._file.insert(
                            "records", [(event.run, event.kind, event.contents)]
                        )
                    case Corrected():
                        await blocks.correct(self._file, event.cells)
                    case Described(matrix=matrix) if matrix is not None:
                        await tables.save_matrix(self._file, matrix, event.source)
                if not isinstance(event, Measured | Record):
                    stored, row = event.stored(), getattr(event, "row", None)
                    rows.append((number := number + 1, event.run, now(), *stored, event.slot, row))
                    if not isinstance(event, Described):  # as any other program will read it
                        event = event_from(event.run, *stored)
                fold(state, [event])
        if rows or packed:
            await self._file.insert("blocks", packed)
            await self._file.insert("events", rows)
            self._last = await tables.last_ids(self._file)
            _settled(state)


def _settled(state: State) -> State:
    """So that the work to find what is out does not grow with the rounds."""
    state.unsettled = [each for each in state.unsettled if len(state.lacking(each.keys))]
    return state


def _without_repeats(event: Event, state: State) -> list[Event]:
    """Another program may have stored a cell meanwhile. Its value stands, and ours is logged."""
    if (
        not isinstance(event, Measured)
        or not (found := state.cells.find(keys_of(event.cells))[0]).any()
    ):
        return [event]
    second = vars(event.cells.where(found))
    return [
        replace(event, cells=event.cells.where(~found)),
        Note(event.run, "measured_twice", second),
    ]


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    loop.run_forever()
    loop.close()


async def to_the_end(work: Future[T] | Awaitable[T]) -> T:
    """Await `work`. If the caller is cancelled meanwhile, finish the work first."""
    task = asyncio.wrap_future(work) if isinstance(work, Future) else asyncio.ensure_future(work)
    cancellation = None
    with anyio.CancelScope(shield=True):
        while not task.done():
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError as cancelled:  # asyncio's own, which no shield stops
                cancellation = cancelled
    if cancellation is not None:
        if not task.cancelled():
            task.exception()
        raise cancellation
    return task.result()
