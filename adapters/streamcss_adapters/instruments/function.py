"""A user's function as an oracle."""

import contextvars
import inspect
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike

from streamcss import ArgumentError, InstrumentError, TransientError
from streamcss.data.description import describe
from streamcss.driver.oracle import current_terms
from streamcss_adapters.instruments.calling import cell_by_cell, in_a_thread

_EXECUTOR_CALLS = 32


@dataclass(eq=False)
class FunctionOracle:
    """A function as an oracle.

    Parameters
    ----------
    fn : callable
        Takes `(row, col)` and gives that cell's value. An async one runs on the event loop, and a
        plain one in a thread, or on `executor`.
    shape : tuple of int
    vectorised : bool
        Whether `fn` takes arrays `(rows, cols)` instead, and gives a value for each cell.
    executor : concurrent.futures.Executor, optional
    max_calls : int, optional
        Calls at once. By default 32 on an executor; otherwise `drive` decides.
    max_cells : int, optional
        Cells per call, for a vectorised function.
    row_labels, col_labels, identity : optional
        What the oracle declares.

    Examples
    --------
    >>> from streamcss import select
    >>> from streamcss_adapters import FunctionOracle
    >>> oracle = FunctionOracle(lambda row, col: row + col, shape=(20, 30))
    >>> select(oracle, n_columns=4, budget=0.5, seed=0).stop_reason
    'explained'
    """

    fn: Callable[..., Any]
    shape: tuple[int, int]
    _: KW_ONLY
    vectorised: bool = False
    executor: futures.Executor | None = None
    max_calls: int | None = None
    max_cells: int | None = None
    row_labels: Sequence[Any] | None = None
    col_labels: Sequence[Any] | None = None
    identity: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise ArgumentError(f"fn must be a function, not {self.fn!r:.80}")
        self.shape = describe(self).shape  # which checks all that the oracle declares
        self._is_async = any(map(inspect.iscoroutinefunction, (self.fn, type(self.fn).__call__)))
        if self.executor is not None:
            if self._is_async:
                raise ArgumentError("an async function runs on the event loop, not on an executor")
            self.max_calls = self.max_calls or _EXECUTOR_CALLS
        if not self.vectorised:
            if self.max_cells:
                raise ArgumentError("max_cells is for a vectorised function")
            self.max_cells = 1  # each value is then stored, charged and retried on its own
        # A thread cannot be stopped, so one that has timed out goes on using its place.
        self._places = threading.Semaphore(self.max_calls) if self.max_calls else nullcontext()
        self._abandoned: WeakSet[Future[Any]] = WeakSet()
        self._ended = 0  # calls; when this grows, a queue has moved

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Any:
        rows, cols = np.asarray(rows), np.asarray(cols)
        if self.vectorised:
            return await self._call(rows, cols)
        if rows.size != 1:
            return await cell_by_cell(self._call, rows, cols)
        value = await self._call(rows.item(), cols.item())  # as `drive` asks, so this is quick
        return ([value[0]], value[1]) if type(value) is tuple and len(value) == 2 else [value]

    async def _call(self, *cells: Any) -> Any:
        try:
            value = self.fn(*cells) if self._is_async else await self._elsewhere(cells)
            # A plain function may be a lambda around an async call.
            return await value if inspect.iscoroutine(value) else value
        except SystemExit as error:  # it would tear down the event loop under the other calls
            raise InstrumentError(f"the function called sys.exit({error.code!r})") from error
        except futures.BrokenExecutor as error:
            raise InstrumentError(f"the executor has broken down: {error}") from error
        except futures.CancelledError as error:  # it must not pass for a cancellation of the run
            raise TransientError("the executor cancelled the call") from error

    async def _elsewhere(self, cells: tuple[Any, ...]) -> Any:
        task = self._submit(cells)
        # Dask has futures of its own kind.
        future = task if isinstance(task, Future) else _start_thread(task.result, nullcontext())
        future.add_done_callback(self._count_end)
        clock, ended = current_terms.get().clock, -1  # its arrival counts as a move
        try:
            while not future.done():
                has_moved, ended = ended != self._ended, self._ended
                if clock and self._may_be_queued(future, has_moved):
                    clock.restart()
                # A cancellation leaves this thread behind, so it must not wait for long.
                await in_a_thread(futures.wait, [future], clock.tick if clock else 1)
        except BaseException:
            self._abandoned.add(future)
            task.cancel()
            raise
        return future.result()

    def _may_be_queued(self, future: Future[Any], has_moved: bool) -> bool:
        """`has_moved` says that some call has ended since the last look."""
        if future.running():
            # Only threads say exactly when a call starts. Elsewhere it may be when another ends.
            return has_moved and not isinstance(self.executor, futures.ThreadPoolExecutor | None)
        # In a queue that stands still behind hung calls, it waits in vain.
        return has_moved or not any(map(Future.running, self._abandoned))

    def _submit(self, cells: tuple[Any, ...]) -> Any:
        executor: Any = self.executor
        try:
            if executor is None:
                return _start_thread(partial(self.fn, *cells), self._places)
            if not type(executor).__module__.startswith("distributed."):
                return executor.submit(self.fn, *cells)
            # Dask's executor turns a result into an error if its worker dies just as the result is
            # fetched. The futures of the client behind it do not. And for a "pure" function, Dask
            # would answer a retry with the error that it remembers.
            keywords = getattr(executor, "_kwargs", {}) | {"pure": False}
            return getattr(executor, "_client", executor).submit(self.fn, *cells, **keywords)
        except RuntimeError as error:
            raise InstrumentError(f"the executor takes no more work: {error}") from error

    def _count_end(self, future: Future[Any]) -> None:
        if not future.cancelled():
            self._ended += 1

    def __repr__(self) -> str:
        return f"<FunctionOracle {getattr(self.fn, '__name__', self.fn)} {self.shape}>"


def _start_thread(work: Callable[[], Any], place: AbstractContextManager[Any]) -> Future[Any]:
    """The work waits for its `place`. Its thread is a daemon, so a hung one lets Python exit."""
    future: Future[Any] = Future()

    def run() -> None:
        with place:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return future
