"""A user's function as an oracle."""

import inspect
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamcss import ArgumentError, InstrumentError, TransientError
from streamcss.arguments import matrix_shape, optional_count
from streamcss.data.description import checked_labels
from streamcss.driver.oracle import NO_TERMS, Terms, takes_terms
from streamcss_adapters.instruments.cell_by_cell import cell_by_cell
from streamcss_adapters.instruments.threads import start_thread, until_done

_EXECUTOR_CALLS = 32
_Submitted = tuple[Future[Any], Callable[[], object]]  # and how to call it off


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

    def __init__(
        self,
        fn: Callable[..., Any],
        shape: tuple[int, int],
        *,
        vectorised: bool = False,
        executor: Executor | None = None,
        max_calls: int | None = None,
        max_cells: int | None = None,
        row_labels: Sequence[Any] | None = None,
        col_labels: Sequence[Any] | None = None,
        identity: str | None = None,
    ) -> None:
        if not callable(fn):
            raise ArgumentError(f"fn must be a function, not {fn!r:.80}")
        self._is_async = any(map(inspect.iscoroutinefunction, (fn, type(fn).__call__)))
        if executor is not None and self._is_async:
            raise ArgumentError("an async function runs on the event loop, not on an executor")
        if max_cells is not None and not vectorised:
            raise ArgumentError("max_cells is for a vectorised function")
        self._fn, self._vectorised, self._executor = fn, vectorised, executor
        self.shape, self.identity = matrix_shape(shape), identity
        self.row_labels = checked_labels("row_labels", row_labels, self.shape[0])
        self.col_labels = checked_labels("col_labels", col_labels, self.shape[1])
        # A call for each cell: each value is then stored, charged and retried on its own.
        self.max_cells = optional_count("max_cells", max_cells) if vectorised else 1
        default_calls = None if executor is None else _EXECUTOR_CALLS
        self.max_calls = optional_count("max_calls", max_calls) or default_calls
        # A thread cannot be stopped, so one that has timed out goes on using its place.
        self._places = threading.Semaphore(self.max_calls) if self.max_calls else nullcontext()
        self._pending: dict[Future[Any], bool] = {}  # and whether anyone still waits for it
        self._last_end = 0.0

    @takes_terms
    async def measure(self, rows: ArrayLike, cols: ArrayLike, terms: Terms = NO_TERMS) -> Any:
        rows, cols = np.asarray(rows), np.asarray(cols)
        if rows.size == 1 and not self._vectorised:  # as `drive` asks, so this has to be quick
            value = await self._call(terms, rows.item(), cols.item())
            return ([value[0]], value[1]) if type(value) is tuple and len(value) == 2 else [value]
        call = partial(self._call, terms)
        return await (call(rows, cols) if self._vectorised else cell_by_cell(call, rows, cols))

    async def _call(self, terms: Terms, *cells: Any) -> Any:
        try:
            return await (self._fn(*cells) if self._is_async else self._elsewhere(terms, *cells))
        except SystemExit as error:  # it would tear down the event loop under the other calls
            raise InstrumentError(f"the function called sys.exit({error.code!r})") from error

    async def _elsewhere(self, terms: Terms, *cells: Any) -> Any:
        (future, cancel), clock = self._submit(cells), terms.clock
        self._pending[future] = True
        future.add_done_callback(self._ended)

        def excuse_waiting() -> None:
            if clock and self._may_be_queued(future, clock.tick):
                clock.restart()

        try:
            await until_done(future, clock.tick if clock else None, excuse_waiting)
        finally:
            if not future.done():
                self._pending[future] = False
                cancel()
        value = _result(future)
        return await value if inspect.iscoroutine(value) else value  # a lambda around an async call

    def _submit(self, cells: tuple[Any, ...]) -> _Submitted:
        try:
            if self._executor is None:
                future = start_thread(partial(self._fn, *cells), self._places)
            elif type(self._executor).__module__.startswith("distributed."):
                return _on_dask(self._executor, self._fn, cells)
            else:
                future = self._executor.submit(self._fn, *cells)
        except RuntimeError as error:
            raise InstrumentError(f"the executor takes no more work: {error}") from error
        return future, future.cancel

    def _ended(self, future: Future[Any]) -> None:
        self._pending.pop(future, None)
        if not future.cancelled():
            self._last_end = time.monotonic()

    def _may_be_queued(self, future: Future[Any], tick: float) -> bool:
        if not future.running():
            awaited = [wanted for other, wanted in self._pending.copy().items() if other.running()]
            return any(awaited) or not awaited  # behind nothing but hung calls, it waits in vain
        # Only threads say exactly when a call starts. Elsewhere it may be when another ends.
        exact = self._executor is None or isinstance(self._executor, ThreadPoolExecutor)
        return not exact and time.monotonic() - self._last_end < 2 * tick

    def __repr__(self) -> str:
        return f"<FunctionOracle {getattr(self._fn, '__name__', self._fn)} {self.shape}>"


def _on_dask(executor: Any, fn: Callable[..., Any], cells: tuple[Any, ...]) -> _Submitted:
    """Dask's executor turns a result into an error if its worker dies just as the result is
    fetched. The futures of the client behind it do not, so they are used instead."""
    client, keywords = getattr(executor, "_client", executor), getattr(executor, "_kwargs", {})
    # For a "pure" function, Dask would answer a retry with the error that it remembers.
    task = client.submit(fn, *cells, **keywords | {"pure": False})
    return start_thread(task.result), task.cancel


def _result(future: Any) -> Any:
    try:
        return future.result()
    except BrokenExecutor as error:
        raise InstrumentError(f"the executor has broken down: {error}") from error
    except CancelledError as error:  # asyncio would take it for a cancellation of the run
        raise TransientError("the executor cancelled the call") from error
