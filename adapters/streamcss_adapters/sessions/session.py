"""The cache, plus a log of every run, so that a run can be resumed, extended and replayed."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from weakref import WeakKeyDictionary, WeakSet

from streamcss import (
    Algorithm,
    ArgumentError,
    Cells,
    InstrumentError,
    Ledger,
    Oracle,
    ProtocolError,
    Request,
    Selection,
)
from streamcss.algorithms.labelled import by_position
from streamcss.driver.dispatch import Dispatcher
from streamcss.driver.drive import check_options, checked_algorithm
from streamcss.driver.oracle import Terms
from streamcss.events import OnEvent
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.identity import identify
from streamcss_adapters.sessions.account import Account, Spending, checked_limit
from streamcss_adapters.sessions.committing import Guard
from streamcss_adapters.sessions.confirming import confirm_readings
from streamcss_adapters.sessions.extending import resumed_or_extended
from streamcss_adapters.sessions.growing import grow, has_grown_from, planned_growth
from streamcss_adapters.sessions.logged_run import LoggedRun
from streamcss_adapters.sessions.own_loop import Loop, OwnLoop, lacking_cells
from streamcss_adapters.sessions.streams import of_another_revision
from streamcss_adapters.sessions.successors import latest_in_line
from streamcss_adapters.storage.cache import SqliteCache
from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.money import load_limit, save_limit
from streamcss_adapters.storage.recorder import Recorder
from streamcss_adapters.storage.runs import SUGGESTED, add_run, find_run, load_run, load_runs
from streamcss_adapters.storage.store import Store

_FILES: WeakKeyDictionary[Algorithm, Path] = WeakKeyDictionary()  # where each one is logged


class Session(SqliteCache):
    """One file that holds a matrix's cells, and the log of any number of runs on it.

    Use it with `async with`, on asyncio.

    Parameters
    ----------
    oracle : Oracle
        Measures the cells that the file lacks.
    path : str or path
        Created if need be. A file of another matrix is refused.
    max_spend : float, optional
        The most that all the session's runs may cost together, now and later. The file keeps it
        until you give another.

    Examples
    --------
    >>> import asyncio
    >>> from streamcss import GreedySelection, Ledger
    >>> from streamcss_adapters import Session, SimulatedMatrix, synthetic
    >>> rig = SimulatedMatrix(synthetic.low_rank((30, 40), rank=3, noise=0.1))
    >>> async def cells_bought():
    ...     async with Session(rig, "run.db") as session:
    ...         alg = GreedySelection(rig.shape, 3, budget=0.4, seed=0)
    ...         await session.drive(alg, ledger=(ledger := Ledger()))
    ...     return ledger.sent
    >>> asyncio.run(cells_bought()) > 400, asyncio.run(cells_bought())
    (True, 0)
    """

    last_run: LoggedRun | None = None
    same_sample = True  # as far as is known, the file's values are those of the caller's sample

    def __init__(self, oracle: Oracle, path: FilePath, *, max_spend: float | None = None) -> None:
        super().__init__(oracle, path)
        self._new_limit = checked_limit(max_spend)
        self._recorder: Recorder | None = None
        self._loops: dict[int, OwnLoop] = {}  # by run
        self._paused: WeakSet[OwnLoop] = WeakSet()  # those that `add` has closed

    @classmethod
    def open(
        cls,
        path: FilePath,
        *,
        shape: tuple[int, int] | None = None,
        row_labels: Sequence[Any] | None = None,
        col_labels: Sequence[Any] | None = None,
        identity: str | None = None,
        max_spend: float | None = None,
    ) -> Self:
        """A session with no oracle, for your own loop over `run`. Use it with `async with`.

        Parameters
        ----------
        path : str or path
        shape, row_labels, col_labels, identity : optional
            Of the matrix, as an oracle would declare them. A file of another matrix is refused.
            Without any of them, the file must exist, and its matrix is taken as it is.
        max_spend : float, optional
            As for `Session`.
        """
        if shape is None and row_labels is not None and col_labels is not None:
            shape = len(row_labels), len(col_labels)
        if shape is None and any(each is not None for each in (row_labels, col_labels, identity)):
            raise ArgumentError("give the shape, or the labels of both the rows and the columns")
        nothing: Any = _NoInstrument(shape, row_labels, col_labels, identity)
        return cls(nothing, path, max_spend=max_spend)

    async def _new_store(self) -> Store:
        if isinstance(self.inner, _NoInstrument) and (
            self.inner.shape is None or await has_grown_from(self._path, identify(self))
        ):
            return Store(self._path, write=True)
        return await super()._new_store()

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._follow_the_file()
        try:
            runs = [run for run in await self.store.read(load_runs) if run.origin != SUGGESTED]
            followed = {run.parent for run in runs}
            is_over = all(run.result is not None or run.id in followed for run in runs)
            self.same_sample = self.store.matrix.identity is not None or not (runs and is_over)
            if self._new_limit is not None:
                await self.store.write(save_limit, self._new_limit)
        except BaseException as error:
            await super().__aexit__(type(error), error, None)
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        async with AsyncExitStack() as closing:
            closing.push_async_callback(super().__aexit__, *error)
            if self._recorder is not None:
                closing.push_async_callback(self._recorder.close)
            for loop in self._loops.values():
                closing.push_async_callback(loop.close)
            self._recorder, self._loops = None, {}

    @property
    def measured(self) -> Cells:
        """Every cell in the file."""
        return self.store.cells() if self._recorder is None else self._recorder.cells(self.store)

    @property
    def result(self) -> Selection:
        """Of the run that was last driven, resumed or looped over, once it has come to its end."""
        if not hasattr(self.last_run, "result") or self.last_run is None:
            raise ProtocolError("there is no result until a run has come to its end")
        return self.last_run.result

    async def spending(self) -> Spending:
        """The session's money, as `total`, `committed`, `limit` and `left`."""
        return (await Account.load(self.store)).spending()

    async def answer(self, call: Request, terms: Terms) -> None:
        has_all = self.store.index.find(keys_of(call))[0].all()
        if not has_all and await self.store.read(load_limit) is not None:
            raise ProtocolError(
                "this session has a limit on money, but as a plain oracle it keeps no bill; "
                "use session.drive(algorithm)"
            )
        await super().answer(call, terms)

    async def run(
        self,
        algorithm: Algorithm | None = None,
        *,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
    ) -> Loop:
        """Like `algorithm.run()`, but logged. If the file has this run already, it goes on.

        Parameters
        ----------
        algorithm : Algorithm, optional
            By default, the file's latest run goes on; its result is then `session.result`.
        ledger, on_event
            As for `streamcss.drive`. Each part that you fulfil counts as one call. A request that
            would pass the ledger's limit, or the session's, is not made.

        Yields
        ------
        Request
            For the cells that the file lacks. Each part is stored as it is fulfilled.
        """
        check_options(None, on_event)
        run = await self._run_of(algorithm)
        self._recorder = recorder = self._recorder or Recorder(self.store.database.path)
        while True:
            logged_run = await self._logged_run(run, ledger, on_event)
            requests, values = lacking_cells(logged_run, algorithm, self.store, recorder), None
            self._loops[run] = loop = OwnLoop(requests)
            try:
                while loop not in self._paused:
                    values = yield (request := await requests.asend(values))
            except StopAsyncIteration:
                return
            finally:
                await loop.close()
            # The caller has added to the matrix within its loop, which goes on with the successor.
            request.settle(values)
            await recorder.flush()

    async def add(
        self,
        cells: int | float,
        *,
        row_labels: Sequence[Any] = (),
        col_labels: Sequence[Any] = (),
        shape: tuple[int, int] | None = None,
        prices: Any = None,
        max_spend: float | None = None,
        row_features: Any = None,
        column_features: Any = None,
    ) -> None:
        """Let the matrix grow, and log a run that goes on from the latest. `resume` or `run` it.

        The latest run need not have finished. A round that is out then stays valid.

        Parameters
        ----------
        cells : int or float
            The most cells to measure: a number, or a share of those in the new rows and columns.
            They come on top of the budget of a run that has not finished.
        row_labels, col_labels : sequence, optional
            Of the new rows and columns. A session with an oracle takes them from that.
        shape : tuple of int, optional
            The new shape, for a matrix without labels.
        prices : array_like, optional
            For the whole of the grown matrix, if the run has prices.
        max_spend : float, optional
            The session's new limit, what is spent included. Growth keeps within the limit.
        row_features, column_features : array or DataFrame, optional
            Of the new rows or columns, unless the run's own features name them already.
        """
        max_spend = checked_limit(max_spend)
        added = row_labels, col_labels, shape
        if not (planned := await planned_growth(self.store, *added, max_spend)):
            return
        history, matrix = planned
        if not isinstance(self.inner, _NoInstrument) and matrix.shape != self.shape:
            raise ArgumentError(
                f"the oracle's matrix is {self.shape}, not {matrix.shape}; open the session with "
                "the larger oracle, or with none"
            )
        for loop in list(self._loops.values()):
            if history.run.result is None and loop.was_left:  # it may hold the run's lock
                self._paused.add(loop)
                await loop.close()
        features = {"row_features": row_features, "column_features": column_features}
        await grow(history, matrix, cells, prices, features, max_spend)
        self._follow_the_file()

    async def drive(
        self,
        algorithm: Algorithm,
        *,
        concurrency: int | None = None,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
    ) -> Selection:
        """Drive an algorithm, and log the run. If the file has this run already, it goes on.

        Parameters
        ----------
        algorithm, concurrency, ledger, on_event
            As for `streamcss.drive`.

        Returns
        -------
        Selection
        """
        check_options(concurrency, on_event)
        run = await self._run_of(checked_algorithm(algorithm))
        return await self._answer(
            await self._logged_run(run, ledger, on_event), algorithm, concurrency
        )

    async def resume(
        self,
        run: int | None = None,
        *,
        n_columns: int | None = None,
        budget: int | float | None = None,
        max_spend: float | None = None,
        center: bool | None = None,
        scale: bool | None = None,
        log: bool | Sequence[Any] | None = None,
        concurrency: int | None = None,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
    ) -> Selection:
        """Go on with a logged run, or extend a finished one with every cell in the file.

        Parameters
        ----------
        run : int, optional
            By default the latest.
        n_columns : int, optional
            More columns than before. Those chosen before stay.
        budget : int or float, optional
            A larger total. Without more columns, the method chooses afresh.
        max_spend : float, optional
            The session's new limit, what is spent included. An unfinished run goes on within it,
            and a finished one with prices is extended with the money that is left.
        center, scale, log : optional
            Another scale than before. On its own, this measures nothing.
        concurrency, ledger, on_event
            As for `streamcss.drive`.

        Returns
        -------
        Selection
        """
        check_options(concurrency, on_event)
        self.same_sample = True
        scales = by_position({"center": center, "scale": scale, "log": log}, self.store.matrix)
        run = await resumed_or_extended(self.store, run, n_columns, budget, max_spend, scales)
        return await self._answer(await self._logged_run(run, ledger, on_event), None, concurrency)

    async def confirm(self, cells: Any = None) -> None:
        """Say that readings which were set aside are right. `resume` or `run` then uses them.

        Parameters
        ----------
        cells : optional
            `Cells`, a tuple `(rows, cols)` or a mask. By default, all that are set aside.
        """
        await confirm_readings(self.store, cells)

    def _follow_the_file(self) -> None:
        if isinstance(self.inner, _NoInstrument):
            matrix = self.store.matrix
            self.inner.shape, self.inner.identity = matrix.shape, matrix.identity
            self.inner.row_labels, self.inner.col_labels = matrix.row_labels, matrix.col_labels

    async def _run_of(self, algorithm: Algorithm | None) -> int:
        if algorithm is None:
            self.same_sample = True
            return (await self.store.read(load_run, None)).id
        if not self.same_sample:
            raise self.store.database.error(
                "its runs have finished, and without an `identity` it cannot tell whether this is "
                "the same sample. For another sample, use a new file, and give the matrix an "
                "identity. For this one, call session.resume() first (or streamcss resume)"
            )
        matrix, shape = self.store.matrix, checked_algorithm(algorithm).shape
        if shape != matrix.shape and await self.store.read(find_run, algorithm, shape) is not None:
            matrix = matrix.resized(shape)  # a run from before the matrix grew
        algorithm.run_state.apply_to(matrix)
        return await self.store.write(_find_or_add, algorithm, matrix.shape)

    async def _logged_run(
        self, run: int, ledger: Ledger | None, on_event: OnEvent | None
    ) -> LoggedRun:
        for first, loop in list(self._loops.items()):  # a loop goes on with its run's successor
            if loop.was_left and run in (first, await latest_in_line(self.store, first)):
                await loop.close()
        self.last_run = LoggedRun(self.store, run, ledger, on_event)
        return self.last_run

    async def _answer(
        self, logged_run: LoggedRun, algorithm: Algorithm | None, concurrency: int | None
    ) -> Selection:
        guard = Guard(self.store, logged_run)
        async with aclosing(logged_run.requests(algorithm)) as requests:
            async for request in requests:
                try:
                    await guard.commit(request.open_part())
                    oracle = self.buying_for(logged_run.pending_log)
                    await Dispatcher(oracle, concurrency, logged_run.watch).answer(request)
                except BaseException as error:
                    await requests.athrow(error)
        return logged_run.result


@dataclass
class _NoInstrument:
    shape: tuple[int, int] | None
    row_labels: Sequence[Any] | None
    col_labels: Sequence[Any] | None
    identity: str | None

    async def measure(self, rows: Ints, cols: Ints) -> Floats:
        raise InstrumentError("this session has no oracle; measure in a loop over session.run()")


async def _find_or_add(database: Database, algorithm: Algorithm, shape: tuple[int, int]) -> int:
    run = await find_run(database, algorithm, shape)
    run = run or await of_another_revision(database, algorithm, shape)
    if algorithm.run_state.started and (run is None or _FILES.get(algorithm) != database.path):
        raise ProtocolError(
            "this algorithm was started outside this session, whose log would lack its first "
            "requests; make a new one with known=alg.measured"
        )
    _FILES[algorithm] = database.path
    return run or await add_run(database, algorithm, shape, "new")
