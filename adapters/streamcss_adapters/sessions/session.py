"""The cache, plus a log of every run, so that a run can be resumed, extended and replayed."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import anyio
from anyio.to_thread import run_sync

from streamcss import (
    Algorithm,
    ArgumentError,
    FollowUp,
    InstrumentError,
    Ledger,
    Oracle,
    ProtocolError,
    Request,
    Selection,
    StreamCSSError,
)
from streamcss.arguments import one_of, real_number, whole_number
from streamcss.credentials import scrubbed
from streamcss.data.description import Description
from streamcss.data.labelled import by_position
from streamcss.driver.dispatch import Dispatcher
from streamcss.driver.drive import check_options, checked_algorithm
from streamcss.driver.oracle import Terms, Wrapper
from streamcss.events import OnEvent
from streamcss.results.best_cells import WAYS, By
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import Results, read_results
from streamcss_adapters.identity import difference, identify
from streamcss_adapters.sessions import bench, events, growing, planning
from streamcss_adapters.sessions.attempt import Course
from streamcss_adapters.sessions.bench import Told, Worklist
from streamcss_adapters.sessions.cache import Buyer, SqliteCache
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.money import checked_limit, new_limit
from streamcss_adapters.sessions.own_loop import OwnLoop, Requests
from streamcss_adapters.sessions.results import answer_record
from streamcss_adapters.sessions.state import Spending, State
from streamcss_adapters.sessions.status import Status
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage import tables
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import keys_from, keys_of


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

    course: Course | None = None  # of the run that was last taken further
    same_sample = True  # as far as is known, the file's values are those of the caller's sample
    is_by_hand = False  # so its rounds must fit a worklist
    _read_only = False

    def __init__(self, oracle: Oracle, path: FilePath, *, max_spend: float | None = None) -> None:
        super().__init__(oracle, path)
        self._new_limit = checked_limit(max_spend)
        self._loops: list[OwnLoop] = []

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
        read_only: bool = False,
    ) -> Self:
        """A session with no oracle, for worklists or your own loop. Use it with `async with`.

        Parameters
        ----------
        path : str or path
        shape, row_labels, col_labels, identity : optional
            Of the matrix, as an oracle would declare them. A file of another matrix is refused.
            Without any of them, the file must exist, and its matrix is taken as it is.
        max_spend : float, optional
            As for `Session`.
        read_only : bool
            For `status`, on a file that must not change.
        """
        if shape is None and row_labels is not None and col_labels is not None:
            shape = len(row_labels), len(col_labels)
        if shape is None and any(each is not None for each in (row_labels, col_labels, identity)):
            raise ArgumentError("give the shape, or the labels of both the rows and the columns")
        session = cls(
            _NoInstrument(shape, row_labels, col_labels, identity), path, max_spend=max_spend
        )
        session._read_only = read_only
        return session

    def _new_journal(self) -> Journal:
        if isinstance(self.inner, _NoInstrument) and (self.inner.is_unknown or self._read_only):
            return Journal(self._path, write=not self._read_only)
        return super()._new_journal()

    def _claim_the_file(self) -> None:
        state, nothing = self.state, self.inner if isinstance(self.inner, _NoInstrument) else None
        # A script that adds to the matrix opens it with the first shape when it is run again.
        is_earlier = nothing and nothing.shape in [run.shape for run in state.runs]
        if not (nothing and nothing.is_unknown) and not (
            is_earlier and not difference(state.matrix.resized(self.shape), identify(self.inner))
        ):
            super()._claim_the_file()
        self._follow_the_file()
        is_over = all(r.result or r.successor or r.origin == "suggested" for r in state.runs)
        self.same_sample = state.matrix.identity is not None or not (state.runs and is_over)
        if self._new_limit is not None and self._new_limit != state.limit:
            self.journal.write([events.Limited(None, self._new_limit)])

    def _follow_the_file(self) -> None:
        if isinstance(self.inner, _NoInstrument):
            self.inner.inner = self.state.matrix  # type: ignore[assignment]

    async def __aexit__(self, *error: object) -> None:
        async with AsyncExitStack() as closing:
            closing.push_async_callback(super().__aexit__, *error)
            while self._loops:
                closing.push_async_callback(self._loops.pop().close)

    @property
    def state(self) -> State:
        return self.journal.state

    @property
    def result(self) -> Selection:
        """Of the run that was last driven, resumed or looped over, once it has come to its end."""
        if self.course is None or self.course.result is None:
            raise ProtocolError("there is no result until a run has come to its end")
        return self.course.result

    async def spending(self) -> Spending:
        """The session's money, as `total`, `committed`, `limit` and `left`."""
        await self.journal.commit()
        return self.state.spending()

    async def status(
        self, run: int | None = None, *, fits: bool = True, all_rows: bool = False
    ) -> Status:
        """Where the session stands, with the answer from all its cells.

        Parameters
        ----------
        run : int, optional
            By default the latest.
        fits : bool
            Whether to give a `result`. For an unfinished run, that takes a fit.
        all_rows : bool
            Whether a stream's result has every row, and not only those that it remembers.
        """
        return await run_sync(Status.of, self.journal, run, all_rows, fits)

    async def answer(self, call: Request, terms: Terms) -> None:
        if (await self.spending()).limit is not None and len(self.state.lacking(keys_of(call))):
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
        max_pending: int = 0,
    ) -> Requests:
        """Like `algorithm.run()`, but logged. If the file has this run already, it goes on.

        Parameters
        ----------
        algorithm : Algorithm, optional
            By default, the file's latest run goes on; its result is then `session.result`.
        ledger, on_event, max_pending
            As for `streamcss.drive`. Each part that you fulfil counts as one call. A request that
            would pass the ledger's limit, or the session's, is not made.

        Yields
        ------
        Request
            For the cells that the file lacks. Each part is stored as it is fulfilled.
        """
        check_options(None, on_event, max_pending, None)
        course = await (self._go_on(None) if algorithm is None else self.begin(algorithm))
        await self._take_up(course, ledger, on_event)
        while True:
            self._loops.append(loop := OwnLoop(course, max_pending))
            values = None
            try:
                while not loop.is_paused:
                    values = yield (request := await loop.requests.asend(values))
            except StopAsyncIteration:
                return
            finally:
                await loop.close()
                self._loops = [each for each in self._loops if each is not loop]
            request.settle(values, bool(max_pending))  # and the loop goes on with the successor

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
        journal, limit = self.journal, checked_limit(max_spend)
        await journal.commit()
        view = await run_sync(planning.chooser, journal, None)
        if (matrix := growing.grown_matrix(view, row_labels, col_labels, shape)) is None:
            if limit is not None and limit > (self.state.limit or 0.0):
                await journal.commit(new_limit(self.state, limit))
            return
        plan = planning.Plan("grown", 0, None, matrix=matrix, limit=limit)
        if not isinstance(self.inner, _NoInstrument) and matrix.shape != self.shape:
            raise ArgumentError(
                f"the oracle's matrix is {self.shape}, not {matrix.shape}; open the session with "
                "the larger oracle, or with none"
            )
        if view.run.result is not None:
            view = await self._brought_up_to_date(view.run.id)
        if self.is_by_hand:
            bench.check_shape(matrix.shape)
            plan.check = bench.check_rounds
        for loop in list(self._loops):
            if loop.was_left:  # it may hold the run's lock
                loop.is_paused = True
                await loop.close()
        given = {"prices": prices, "row_features": row_features, "column_features": column_features}
        await run_sync(growing.grow, view, plan, cells, given)
        self._follow_the_file()

    async def drive(
        self,
        algorithm: Algorithm,
        *,
        concurrency: int | None = None,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
        max_pending: int = 0,
        time_limit: float | None = None,
    ) -> Selection:
        """Drive an algorithm, and log the run. If the file has this run already, it goes on.

        Parameters
        ----------
        algorithm, concurrency, ledger, on_event, max_pending, time_limit
            As for `streamcss.drive`.

        Returns
        -------
        Selection
        """
        check_options(concurrency, on_event, max_pending, time_limit)
        await self._take_up(course := await self.begin(algorithm), ledger, on_event)
        return await self._drive(course, concurrency, max_pending, time_limit)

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
        max_pending: int = 0,
        time_limit: float | None = None,
    ) -> Selection:
        """Go on with a logged run, or extend it with every cell in the file.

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
        concurrency, ledger, on_event, max_pending, time_limit
            As for `streamcss.drive`.

        Returns
        -------
        Selection
        """
        check_options(concurrency, on_event, max_pending, time_limit)
        course = await self._go_on(run, n_columns, budget, max_spend, center, scale, log)
        await self._take_up(course, ledger, on_event)
        return await self._drive(course, concurrency, max_pending, time_limit)

    async def ask(
        self, algorithm: Algorithm | None = None, *, max_pending: int = 0, **extension: Any
    ) -> Worklist:
        """The cells for a person to measure next. Until they are told, it gives the same again.

        Parameters
        ----------
        algorithm : Algorithm, optional
            By default, the file's latest run goes on.
        max_pending : int
            If at most so many cells are still out, give the next round without waiting for them.
        run, n_columns, budget, max_spend, center, scale, log : optional
            As for `resume`.
        """
        whole_number("max_pending", max_pending, 0)
        if algorithm is not None:
            bench.check_rounds(checked_algorithm(algorithm))
            extension["run"] = (await self.begin(algorithm)).run
        course = await self._go_on(**{"run": None} | extension)
        return await bench.advance(self.journal, course.run, max_pending, logs=True)

    async def suggest(
        self,
        cells: int,
        by: By = "uncertainty",
        *,
        run: int | None = None,
        max_spend: float | None = None,
    ) -> Worklist:
        """A worklist of further cells for a finished run. None of them is on another that is out.

        Parameters
        ----------
        cells, by
            As for `Selection.next_cells`. There are fewer if the money does not reach to all.
        run : int, optional
            By default the latest.
        max_spend : float, optional
            The session's new limit, what is spent included.
        """
        count, _ = whole_number("cells", cells), one_of("by", by, *WAYS)
        return await run_sync(bench.suggest, await self._finished(run, max_spend), count, by)

    async def tell(
        self, cells: Any, values: Any = None, *, se: Any = None, correct: bool = False
    ) -> Told:
        """Store results: all of them or, if one is at fault, none. They count towards the limit.

        Parameters
        ----------
        cells : Worklist, Cells or path
            A worklist with its `values`, cells that have their own, or a file that has both.
        values, se : array_like, optional
            As for `Request.fulfil`.
        correct : bool
            Replace stored values that differ. Without it, they are an error.
        """
        journal, matrix = self.journal, self.state.matrix
        if isinstance(cells, str | PathLike):
            cells = await run_sync(read_results, Path(cells), matrix, ReadOptions())
        elif not isinstance(cells, Results):
            cells = Results.of(
                cells, values, se, (await run_sync(partial(journal.load, whole=True))).extent()
            )
        told = await run_sync(partial(bench.tell, journal, cells, correct=correct, known=False))
        with suppress(StreamCSSError):  # the values are stored, whatever state the run is in
            if not await run_sync((view := await run_sync(RunView, journal, None)).is_outdated):
                told = told._replace(
                    waiting=await bench.advance(journal, view.run.id, 0, logs=False)
                )
        await self._store_the_answer()
        return told

    async def confirm(self, cells: Any = None) -> int:
        """Say that readings which were set aside are right. `resume` or `run` then uses them.

        Parameters
        ----------
        cells : optional
            `Cells`, a tuple `(rows, cols)` or a mask. By default, all that are set aside.

        Returns
        -------
        int
            How many they are.
        """
        await self.journal.commit()
        return await run_sync(lambda: bench.confirm(RunView(self.journal, None), cells))

    # For the command line

    async def begin(
        self, algorithm: Algorithm, max_spend: float | None = None, known: Sequence[Results] = ()
    ) -> Course:
        """Log the run, unless the file has it. `known` are the files of its known cells."""
        if not self.same_sample:
            raise self.state.error(
                "its runs have finished, and without an `identity` it cannot tell whether this is "
                "the same sample. For another sample, use a new file, and give the matrix an "
                "identity. For this one, call session.resume() first (or streamcss resume)"
            )
        await self.journal.commit()
        for each in known:  # so that no other run buys them
            await run_sync(partial(bench.tell, self.journal, each, correct=False, known=True))
        return await run_sync(Course.of, self.journal, checked_algorithm(algorithm), max_spend)

    async def follow_up(
        self, cells: int, by: By, rounds: int, run: int | None, max_spend: float | None, **how: Any
    ) -> Selection:
        """Measure suggestions. The same call again goes on with one that was interrupted."""
        last = self.state.going_on(run)
        if not last.result and (last.method, last.options.get("by")) == (FollowUp.method, by):
            return await self.resume(last.id, max_spend=max_spend, **how)
        view = await self._finished(run, max_spend)
        return await self.drive(await run_sync(bench.follow_up, view, cells, by, rounds), **how)

    async def log(self) -> list[dict[str, Any]]:
        """Its events and answers in order of time, without the packed cells."""
        lines = []
        for line in await run_sync(self.journal.read, tables.load_log):
            if line["event"] == "run":
                run = self.state.run(line["run"])
                line |= {"ledger": run.ledger, "result": run.result}
            elif line["event"] == "request":
                line["cells"] = len(keys_from(line["keys"]))
            elif "error" in line:  # whoever wrote the file may have stored it word for word
                line["error"] = scrubbed(str(line["error"]))
            if line["event"] not in ("described", "archived", "bill", "result"):
                lines.append({name: line[name] for name in line if name not in events.PACKED})
        return lines

    async def remember(
        self, source: str | None = None, price: float | None = None, **settings: Any
    ) -> None:
        """`settings` are dicts, of which only what is new is logged."""
        state, news = self.state, list[events.Event]()
        if source not in (None, state.source):
            news.append(events.Described(None, state.matrix, source))
        price = None if price is None else real_number("price", price, zero=True)
        if price is not None and (state.prices is None or state.prices.table.tolist() != [price]):
            news.append(events.Priced(None, price))
        for name, given in settings.items():
            if changes := {k: v for k, v in given.items() if state.settings[name].get(k) != v}:
                news.append(events.Note(None, name, {name: changes} if name == "snps" else changes))
        await self.journal.commit(news)

    async def _go_on(
        self,
        run: int | None,
        n_columns: int | None = None,
        budget: int | float | None = None,
        max_spend: float | None = None,
        center: bool | None = None,
        scale: bool | None = None,
        log: Any = None,
    ) -> Course:
        await self.journal.commit()
        self.same_sample = True
        scales = by_position({"center": center, "scale": scale, "log": log}, self.state.matrix)
        wanted = run, n_columns, budget, checked_limit(max_spend), scales
        await self._close_loops(run)
        return Course(self.journal, await run_sync(planning.extend, self.journal, *wanted))

    async def _close_loops(self, run: int | None) -> None:
        """Those of this run that were left."""
        for loop in list(self._loops):
            if loop.was_left and self.state.going_on(loop.course.run) is self.state.going_on(run):
                await loop.close()

    async def _take_up(
        self, course: Course, ledger: Ledger | None, on_event: OnEvent | None
    ) -> None:
        await self._close_loops(course.run)
        self.course, course.ledger, course.on_event = course, ledger, on_event

    async def _drive(
        self, course: Course, concurrency: int | None, max_pending: int, time_limit: float | None
    ) -> Selection:
        start = anyio.current_time()
        async with aclosing(course.attempts()) as attempts:
            async for attempt in attempts:
                buyer = Buyer(self.inner, self.journal, self._purchases, attempt.run, attempt.bill)
                left = time_limit and max(start + time_limit - anyio.current_time(), 0.0)
                async with attempt.running():
                    dispatcher = Dispatcher(buyer, concurrency, attempt.watch)
                    await dispatcher.answer_all(attempt.requests(max_pending), left)
        assert course.result is not None
        return course.result

    async def _brought_up_to_date(self, run: int | None) -> RunView:
        """A result that rests on a value which has been corrected is worked out again."""
        number = (await self._go_on(run)).run
        view = await run_sync(RunView, self.journal, number)
        if await run_sync(view.is_outdated) or (view.run.origin, view.run.budget) == (
            "diverged",
            0,
        ):
            await bench.advance(self.journal, number, 0, logs=True)
        return await run_sync(RunView, self.journal, self.state.going_on(number).id)

    async def _finished(self, run: int | None, max_spend: float | None) -> RunView:
        view = await self._brought_up_to_date(run)
        if view.run.result is None:
            raise ArgumentError(f"run {view.run.id} has to finish before cells can be suggested")
        await self.journal.commit(lambda state: new_limit(state, max_spend))
        return view

    async def _store_the_answer(self) -> None:
        with suppress(StreamCSSError):  # it only saves time
            if self.state.run().result is not None:
                view = await run_sync(RunView, self.journal, None)
                await self.journal.commit(await run_sync(answer_record, view))


class _NoInstrument(Wrapper):
    is_instrument = True

    def __init__(self, shape: Any, row_labels: Any, col_labels: Any, identity: str | None) -> None:
        self.is_unknown = shape is None  # until the file says
        self.inner = Description(shape, row_labels, col_labels, identity)  # type: ignore[assignment]

    async def answer(self, call: Request, terms: Terms) -> None:
        raise InstrumentError("this session has no oracle; measure in a loop over session.run()")
