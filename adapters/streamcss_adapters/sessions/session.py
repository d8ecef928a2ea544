"""The cache, plus a log of every run, so that a run can be resumed, extended and replayed."""

from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import anyio
from anyio.to_thread import run_sync
from numpy.typing import ArrayLike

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
from streamcss.driver.dispatch import Dispatcher
from streamcss.driver.drive import check_options, checked_algorithm
from streamcss.driver.oracle import Terms, Wrapper
from streamcss.events import OnEvent
from streamcss.results.best_cells import WAYS, By
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import Results, read_results
from streamcss_adapters.identity import difference, identify
from streamcss_adapters.sessions import bench, events, growing, planning
from streamcss_adapters.sessions.attempt import Course, OwnLoop
from streamcss_adapters.sessions.cache import SqliteCache
from streamcss_adapters.sessions.journal import PACKED
from streamcss_adapters.sessions.money import Spending, checked_limit
from streamcss_adapters.sessions.reading import replayed
from streamcss_adapters.sessions.results import Status, store_answer
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.view import OnRound, RunView
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import keys_from, keys_of
from streamcss_adapters.storage.tables import load_log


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
    is_by_hand = False  # so its rounds must fit a worklist
    _may_write = True

    def __init__(self, oracle: Oracle, path: FilePath, *, max_spend: float | None = None) -> None:
        super().__init__(oracle, path)
        self._new_limit = checked_limit(max_spend)
        self._loops: set[OwnLoop] = set()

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
        about: Any = shape, row_labels, col_labels, identity
        if shape is None and any(each is not None for each in about):
            raise ArgumentError("give the shape, or the labels of both the rows and the columns")
        session = cls(_NoInstrument(Description(*about)), path, max_spend=max_spend)
        session._may_write = not read_only
        return session

    async def __aenter__(self) -> Self:
        has_oracle = not isinstance(self.inner, _NoInstrument)
        # A faulty oracle must not leave an empty file.
        matrix = await run_sync(identify, self.inner) if has_oracle or self.shape else None

        def claim(state: State) -> list[events.Event]:
            news: list[events.Event] = []
            # A script that adds to the matrix opens it with the first shape when it is run again.
            earlier = [] if has_oracle else [state.matrix.resized(run.shape) for run in state.runs]
            if matrix and all(difference(each, matrix) for each in earlier):
                news = self._claim(matrix, state)
            if self._new_limit is not None and self._new_limit != state.limit:
                news.append(events.Limited(None, self._new_limit))
            return news

        await self.journal.open(
            self._may_write, create=self._may_write and bool(matrix), first=claim
        )
        self._follow_the_file()
        runs = self.state.runs
        is_over = runs and all(r.result or r.successor or r.origin == "suggested" for r in runs)
        # Whether, as far as is known, the file's values are those of the caller's sample.
        self._is_same_sample = self.state.matrix.identity is not None or not is_over
        return self

    def _follow_the_file(self) -> None:
        if isinstance(self.inner, _NoInstrument):
            self.inner = _NoInstrument(self.state.matrix)

    async def __aexit__(self, *error: object) -> None:
        async with AsyncExitStack() as closing:
            closing.push_async_callback(super().__aexit__, *error)
            while self._loops:
                closing.push_async_callback(self._loops.pop().close)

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
        return await run_sync(Status, self.journal, run, all_rows, fits)

    async def answer(self, call: Request, terms: Terms) -> None:
        is_refused = (
            terms.occasion not in self._attempts and (await self.spending()).limit is not None
        )
        if is_refused and len(self.state.lacking(keys_of(call))):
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
    ) -> AsyncGenerator[Request, ArrayLike | None]:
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
        course = await (self._go_on() if algorithm is None else self.begin(algorithm))
        await self._take_up(course, ledger, on_event)
        while course.result is None:  # `add` closes the loop, and another takes up the successor
            self._loops.add(loop := OwnLoop(course, max_pending))
            try:
                async for request in loop.requests:
                    request.settle((yield request), bool(max_pending or loop.run_state.stop_reason))
            finally:
                await loop.close()
                self._loops.discard(loop)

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
        limit = checked_limit(max_spend)
        if (matrix := await self.grown(row_labels, col_labels, shape)) is None:
            await self.journal.commit(self.state.higher_limit(limit))
            return
        if not isinstance(self.inner, _NoInstrument) and matrix.shape != self.shape:
            raise ArgumentError(
                f"the oracle's matrix is {self.shape}, not {matrix.shape}; open the session with "
                "the larger oracle, or with none"
            )
        view = await self._view(self.state.chooser().id)
        if view.run.result:
            view = await self._brought_up_to_date(view.run.id)
        if self.is_by_hand:
            bench.check_shape(matrix.shape)
        await self._close_loops(view.run.id)
        check = bench.check_rounds if self.is_by_hand else None
        features = row_features, column_features
        await run_sync(growing.grow, view, matrix, cells, prices, features, limit, check)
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
        course = await self.begin(algorithm)
        return await self._drive(course, concurrency, ledger, on_event, max_pending, time_limit)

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
        return await self._drive(course, concurrency, ledger, on_event, max_pending, time_limit)

    async def ask(
        self, algorithm: Algorithm | None = None, *, max_pending: int = 0, **extension: Any
    ) -> bench.Worklist:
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
        view = await self._view((await self._go_on(**extension)).run)
        return await bench.advance(view, max_pending, logs=True)

    async def suggest(
        self,
        cells: int,
        by: By = "uncertainty",
        *,
        run: int | None = None,
        max_spend: float | None = None,
    ) -> bench.Worklist:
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
        count = whole_number("cells", cells)
        one_of("by", by, *WAYS)
        return await run_sync(bench.suggest, await self._finished(run, max_spend), count, by)

    async def tell(
        self, cells: Any, values: Any = None, *, se: Any = None, correct: bool = False
    ) -> bench.Told:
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
        if isinstance(cells, str | PathLike):
            cells = await run_sync(read_results, Path(cells), self.state.matrix, ReadOptions())
        elif not isinstance(cells, Results):
            cells = Results.of(cells, values, se, (await run_sync(self.journal.load)).extent())
        told = await run_sync(bench.tell, self.journal, cells, correct)
        with suppress(StreamCSSError):  # the values are stored, whatever state the run is in
            view = await self._view(None)
            if view.run.result:
                await run_sync(store_answer, view)
            if not await run_sync(view.is_outdated):
                return told._replace(waiting=await bench.advance(view, 0, logs=False))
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
        return await run_sync(bench.confirm, self.journal, cells)

    # For the command line

    async def begin(
        self, algorithm: Algorithm, max_spend: float | None = None, known: Sequence[Results] = ()
    ) -> Course:
        """Log the run, unless the file has it. `known` are the files of its known cells."""
        if not self._is_same_sample:
            raise self.state.error(
                "its runs have finished, and without an `identity` it cannot tell whether this is "
                "the same sample. For another sample, use a new file, and give the matrix an "
                "identity. For this one, call session.resume() first (or streamcss resume)"
            )
        await self.journal.commit()
        for each in known:  # so that no other run buys them
            await run_sync(partial(bench.tell, self.journal, each, known=True))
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

    async def grown(
        self, row_labels: Sequence[Any], col_labels: Sequence[Any], shape: Any
    ) -> Description | None:
        """The matrix as `add` would make it. None if these have been added before."""
        await self.journal.commit()
        return growing.grown_matrix(self.state, row_labels, col_labels, shape)

    def replay(self, run: int, on_round: OnRound) -> Selection:
        """As `streamcss_adapters.replay`, but it holds up its thread."""
        return replayed(self.journal, run, on_round)

    async def log(self) -> list[dict[str, Any]]:
        """Its events and answers in order of time, without the packed cells."""
        lines = []
        for line in await run_sync(self.journal.read, load_log):
            if line["event"] == "run":
                run = self.state.run(line["run"])
                line |= {"ledger": run.ledger, "result": run.result}
            elif line["event"] == "request":
                line["cells"] = len(keys_from(line["keys"]))
            elif "error" in line:  # whoever wrote the file may have stored it word for word
                line["error"] = scrubbed(str(line["error"]))
            if line["event"] not in ("described", "archived", "bill", "result"):
                lines.append({name: line[name] for name in line if name not in PACKED})
        return lines

    async def remember(
        self, source: str | None = None, price: float | None = None, **settings: Any
    ) -> None:
        """`settings` are dicts, of which only what is new is logged."""
        price = None if price is None else real_number("price", price, zero=True)

        def news(state: State) -> Iterator[events.Event]:
            if source not in (None, state.source):
                yield events.Described(None, state.matrix, source)
            if price is not None and not (state.prices and state.prices.table.tolist() == [price]):
                yield events.Priced(None, price)
            for name, given in settings.items():
                if changes := {k: v for k, v in given.items() if state.settings[name].get(k) != v}:
                    yield events.Note(None, name, {name: changes} if name == "snps" else changes)

        await self.journal.commit(news)

    async def _view(self, run: int | None) -> RunView:
        """Of that run, or of the one that has taken its place."""
        return await run_sync(RunView, self.journal, self.state.going_on(run).id)

    async def _go_on(self, run: int | None = None, *extension: Any, **more: Any) -> Course:
        await self.journal.commit()
        self._is_same_sample = True
        await self._close_loops(run)
        extend = partial(planning.extend, self.journal, run, *extension, **more)
        return Course(self.journal, await run_sync(extend))

    async def _close_loops(self, run: int | None) -> None:
        """Those of this run that were left, since they hold its lock."""
        for loop in list(self._loops):
            if loop.was_left and self.state.going_on(loop.course.run) is self.state.going_on(run):
                await loop.close()

    async def _take_up(
        self, course: Course, ledger: Ledger | None, on_event: OnEvent | None
    ) -> None:
        await self._close_loops(course.run)
        self.course, course.ledger, course.on_event = course, ledger, on_event

    async def _drive(
        self,
        course: Course,
        concurrency: int | None,
        ledger: Ledger | None,
        on_event: OnEvent | None,
        max_pending: int,
        time_limit: float | None,
    ) -> Selection:
        await self._take_up(course, ledger, on_event)
        start = anyio.current_time()
        async with aclosing(course.attempts()) as attempts:
            async for attempt in attempts:
                self._attempts[attempt.watch.terms.occasion] = attempt
                left = time_limit and max(start + time_limit - anyio.current_time(), 0.0)
                async with attempt.running():
                    dispatcher = Dispatcher(self, concurrency, attempt.watch)
                    await dispatcher.answer_all(attempt.requests(max_pending), left)
        assert course.result
        return course.result

    async def _brought_up_to_date(self, run: int | None) -> RunView:
        """A result that rests on a value which has been corrected is worked out again."""
        view = await self._view((await self._go_on(run)).run)
        is_being_redone = view.run.origin == "diverged" and not view.run.budget
        if is_being_redone or await run_sync(view.is_outdated):
            await bench.advance(view, 0, logs=True)
        return await self._view(view.run.id)

    async def _finished(self, run: int | None, max_spend: float | None) -> RunView:
        view = await self._brought_up_to_date(run)
        if view.run.result is None:
            raise ArgumentError(f"run {view.run.id} has to finish before cells can be suggested")
        await self.journal.commit(lambda state: state.new_limit(max_spend))
        return view


class _NoInstrument(Wrapper):
    is_instrument = True

    def __init__(self, matrix: Any) -> None:
        self.inner = matrix

    async def answer(self, call: Request, terms: Terms) -> None:
        raise InstrumentError("this session has no oracle; measure in a loop over session.run()")
