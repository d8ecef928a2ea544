"""One go at a logged run, as requests for someone else to answer.

The algorithm is first taken along the logged path. Each further round is logged before it goes
out. If the run cannot go on as it was planned, a successor takes its place.
"""

import asyncio
import secrets
import warnings
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from anyio import from_thread
from anyio.to_thread import run_sync

from streamcss import Algorithm, BudgetError, Cells, Ledger, ProtocolError, Request, Selection
from streamcss.algorithms.run_state import Choice, RunState
from streamcss.driver.ledger import charge, check_limits, count
from streamcss.driver.watch import Watch
from streamcss.events import OnEvent, Reporter
from streamcss.numerics.arrays import Ints
from streamcss.results.outcome import StopReason
from streamcss_adapters.errors import ReplayError, StorageError
from streamcss_adapters.sessions import events, planning, results
from streamcss_adapters.sessions.events import Event, Round
from streamcss_adapters.sessions.journal import Journal, to_the_end
from streamcss_adapters.sessions.money import Spending
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.view import RunView, catch_up
from streamcss_adapters.storage.keys import STRIDE, keys_of, positions, restrided
from streamcss_adapters.storage.lock import run_lock
from streamcss_adapters.storage.tables import as_record

CHECKPOINT_ROWS = 100
ROWS_KEPT = 3000  # of a stream, in memory
_WORTH_A_NEW_PLAN = 0.9  # a run plans again if it has less than this share of what it counted on
_NOT_LOGGED = ("phase", "request", "cells", "round_finished")  # rounds and answers tell these

# For each caller's algorithm: its file, its run, and how many amendments its values allow for.
_BEGUN: WeakKeyDictionary[Algorithm, tuple[str, int, int]] = WeakKeyDictionary()


class _StartOver(Exception):
    """Ends an attempt, so that the next finds out how the run goes on."""


class _Rest(Algorithm):
    """Asks for the rest of a round whose run will not go on."""

    method = "rest"

    def __init__(self, logged: Round, keys: Ints) -> None:
        self._logged, self._keys = logged, keys
        rows, cols = positions(keys)
        super().__init__((int(rows.max()) + 1, int(cols.max()) + 1), 1, budget=len(keys))
        self.seen.rounds = logged.number - 1
        self.run_state.has_warned = True

    def least_budget(self) -> int:
        return 0

    def choose(self) -> Choice:
        keys = restrided(self._keys, STRIDE, self.shape[0])
        yield from self.seen.ask(keys, self._logged.kind, self._logged.phase)
        return self.so_far()

    def so_far(self, *_: Any, **__: Any) -> Selection:
        facts = self.run_state.matrix, self.method, self.seed
        return Selection(*facts, [], "n_columns", 0, None, stored={"warnings": []})


@dataclass
class Course:
    """The attempts that it takes to bring a run, or its successors, to an end."""

    journal: Journal
    run: int
    algorithm: Algorithm | None = None  # the caller's, which is kept up to date
    ledger: Ledger | None = None
    on_event: OnEvent | None = None
    by_hand: bool = False
    may_hand_over: bool = True
    result: Selection | None = None
    stop_reason: StopReason | None = None

    @classmethod
    def of(cls, journal: Journal, algorithm: Algorithm, limit: float | None) -> "Course":
        begun = _BEGUN.get(algorithm)
        if begun and begun[0] == journal.state.name:
            return cls(journal, begun[1], algorithm)
        if algorithm.run_state.started:
            raise ProtocolError(
                "this algorithm was started outside this session, whose log would lack its first "
                "requests; make a new one with known=alg.measured"
            )
        algorithm.check_size()
        return cls(journal, planning.start(journal, algorithm, limit), algorithm)

    async def attempts(self) -> AsyncGenerator["Attempt"]:
        while self.result is None:
            self.run = self.journal.state.going_on(self.run).id
            with run_lock(self.journal.path, self.run):
                if attempt := await to_the_end(run_sync(self._attempt)):
                    yield attempt
        if self.algorithm:
            self.algorithm.run_state.result = self.result

    def _attempt(self) -> "Attempt | None":
        """None if the run has a result or a successor now."""
        self.journal.write()  # it may have gone further before it was locked
        view = RunView(self.journal, self.run)
        run = view.run
        if self.algorithm:
            self.stop_reason = self.stop_reason or self.algorithm.run_state.stop_reason
        if run.successor:
            return None
        if not (view.method.row_by_row or self.stop_reason):
            for each, keys in view.state.open_rounds(run.id).items():
                if each.run != run.id or run.origin == "suggested":
                    return Attempt(self, RunView(self.journal, each.run), _Rest(each, keys))
        if not run.can_be_derived:
            if run.origin == "suggested" or (run.result and not view.is_outdated()):
                self.result = results.own_result(view)
            else:
                reason = f"run {run.id} was begun by another revision of its method"
                self.hand_over(reason, warns=True)
        elif view.lacks_verdicts():
            self.hand_over("readings were set aside or confirmed")
        else:
            try:
                catch_up(view, algorithm := self._algorithm_for(view))
                if self.stop_reason and run.result is None:
                    algorithm.run_state.stop(self.stop_reason)
                return Attempt(self, view, algorithm)
            except ReplayError as error:
                self.hand_over(str(error), warns=not view.amendments)
        return None

    def _algorithm_for(self, view: RunView) -> Algorithm:
        """The caller's own if that is the logged one. Otherwise it gets that one's state."""
        run, own = view.run, self.algorithm
        if own is None:
            algorithm = view.algorithm()
            algorithm.run_state.has_warned = self.by_hand  # the session's cautions say it better
            return algorithm
        algorithm, now = own, (view.state.name, run.id, len(view.state.amendments))
        if _BEGUN.get(own) == now:
            return own
        if run.parent or run.called_with or len(run.pending) or view.amendments:
            algorithm = view.algorithm()
            own.run_state = algorithm.run_state
        else:  # an earlier call may have drawn the seed
            own.run_state.settings = replace(own.run_state.settings, seed=run.seed)
            own.run_state.apply_to(view.matrix)
        _BEGUN[own] = now
        return algorithm

    def hand_over(self, reason: str, money: float | None = None, *, warns: bool = False) -> None:
        """To a successor, from a worker thread. It `warns` if the user is not the cause."""
        if not self.may_hand_over:
            raise ReplayError(reason)
        successor = planning.replace_run(RunView(self.journal, self.run), reason, money)
        report = partial(Reporter(self.on_event), "diverged", reason=reason, successor=successor)
        from_thread.run_sync(report)
        if warns:
            warnings.warn(
                f"{reason}. Another version or machine can cause this. Run {successor} goes on "
                "with all that was paid for, within the same budget.",
                stacklevel=2,
            )


class Attempt:
    """`check` and `log` wait for the disk, so call them in a worker thread."""

    def __init__(self, course: Course, view: RunView, algorithm: Algorithm) -> None:
        self._course, self.journal, self.run = course, course.journal, view.run
        self.algorithm, self.run_state = algorithm, algorithm.run_state
        self._amendments = len(view.state.amendments)  # that its values allow for
        # The same whenever the run is resumed, and for no other run in any file.
        occasion = f"{view.run.id} {view.run.seed} {view.run.started}"
        self.watch = watch = Watch(algorithm, occasion, course.ledger, course.on_event, self._note)
        watch.terms = watch.terms._replace(admit=self.admit)
        self._name, self._reserved = secrets.token_hex(8), 0.0
        self._has_own_price = watch.bill.has_price and algorithm.price_list is None
        if not watch.bill.has_price and (prices := view.state.prices):
            watch.bill.price = prices  # or else the total would add up money and cells
            watch.terms = watch.terms._replace(prices=prices)
        # The run's own earlier cells have come from the file again, which is no news to its bill.
        self._reread = algorithm.seen.spent - algorithm.seen.open_count()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        is_rest = isinstance(self.algorithm, _Rest)
        try:
            async with self.watch.running(reports_end=not is_rest):
                count(self.watch.terms.ledgers, cached=self._reread)
                self.watch.answered(self._reread)
                with suppress(_StartOver):
                    yield
        except BaseException:
            with suppress(StorageError):  # the first error is the one to report
                await self.journal.commit(self.bill())
            raise
        await self.journal.commit(self.bill())
        if is_rest:
            self._course.stop_reason = self.run_state.stop_reason
        elif self.run_state.result:
            await run_sync(self._finish, self.run_state.result)

    async def requests(self, max_pending: int) -> AsyncGenerator[Request]:
        async with aclosing(self.watch.requests(max_pending)) as requests:
            async for request in requests:
                await to_the_end(run_sync(self.log, request))
                if not self.run_state.stop_reason:
                    yield request

    def check(self, request: Request) -> None:
        """Before a round is logged, the run gives way to a new plan if that is called for."""
        if self.algorithm.row_by_row:
            return
        view = RunView(self.journal, self.run.id)
        state, bill = view.state, view.run.ledger
        if not len(lacking := state.lacking(keys_of(request))):
            return

        def give_way(reason: str, money: float | None = None) -> None:
            self._course.hand_over(reason, money)
            raise _StartOver

        if np.isin(lacking, state.on_worklists()).any():
            give_way("it asked for cells that are on another run's worklist")
        with suppress(BudgetError):  # or else it keeps its plan
            if planning.has_late_results(view):
                give_way("it was told cells that it had not asked for")
        if not (bill["failed"] and self.algorithm.max_spend):
            return
        cost, money = state.price_of(lacking), state.spending()
        if money.allows(max(cost, _WORTH_A_NEW_PLAN * (planning.money_left(view.run) or 0.0))):
            return
        # More will fail, and to fall short in the last round would leave the columns unfinished.
        most = (money.left or 0.0) * (1 - bill["failed"] / bill["sent"]) ** 1.5
        with suppress(BudgetError):
            give_way("failed calls have used up part of its money", most)
        if not (money.allows(cost) or self._course.by_hand):
            self.run_state.stop("max_spend")

    def log(self, request: Request) -> None:
        """Before it goes out. Its cells then count as out, and their price as committed."""
        algorithm, run, number = self.algorithm, self.run.id, request.round.number
        if number <= self.journal.state.run(run).n_rounds:
            return
        self.check(request)
        if self.run_state.stop_reason == "max_spend":
            return
        row = int(request.rows[0]) if algorithm.row_by_row else None
        facts = request.kind, request.phase, algorithm.seen.spent, keys_of(request)
        news: list[Event] = [asked := Round(run, number, *facts, self._unseen(), row)]
        if self._course.by_hand or (algorithm.row_by_row and not number % CHECKPOINT_ROWS):
            news += self._checkpoint(row)

        def entry(state: State) -> list[Event]:
            lacking = state.lacking(asked.keys)
            if not algorithm.row_by_row and np.isin(lacking, state.on_worklists()).any():
                raise _StartOver  # another program has listed them since the check
            if len(new := lacking[~np.isin(lacking, state.keys_out())]):
                cost = self.watch.bill.quote(*positions(new))
                state.spending().check(f"the {len(new):,} cells of round {number}", cost)
                if self._has_own_price and cost != state.price_of(new):
                    return [events.Priced(run, cost / len(new)), *news]
            return news

        self.journal.write(entry)
        if len(news) > 1 and len(self.journal.state.run(run).rounds) > ROWS_KEPT:
            self.journal.load(whole=False)

    def _unseen(self) -> Ints:
        return restrided(self.run_state.unseen, self.algorithm.shape[0])

    def _checkpoint(self, row: int | None) -> list[Event]:
        if (state := self.algorithm.checkpoint()) is None:
            return []
        run, rounds = self.run.id, self.algorithm.seen.rounds
        contents = {"rounds": rounds, "amendments": self._amendments, "state": state}
        record = events.Record(run, "checkpoint", as_record(contents))
        if row is None or self.journal.state.out(but=run):
            return [record]
        return [record, events.Archived(run, row + 1 - (rounds - state["taken"]))]

    def bill(self) -> list[Event]:
        bill = self.watch.bill.as_dict()
        bill["cached"] = max(bill["cached"] - self._reread, 0)
        bill["cost"] += self._reserved
        return [events.Billed(self.run.id, self._name, bill)] * any(bill.values())

    async def admit(self, call: Request, is_repeat: bool) -> None:
        """The round's committed money covers one try at each cell. A repeat is entered before it is
        sent, so that another program under the same limit cannot spend that money too."""
        if self.journal.state.limit is None:
            return
        own = self.watch.bill
        cost = own.quote(call.rows, call.cols)
        if is_repeat:
            self._reserved += cost
            try:
                await self.journal.commit(self.bill())
            finally:
                self._reserved -= cost
        with (state := self.journal.state).lock:
            # This attempt's stored bill lags behind its own.
            bills = (each for run in state.runs for each in run.bills.items())
            total = own.cost + sum(bill["cost"] for name, bill in bills if name != self._name)
            # Even this call's own cells count, since another program may be buying them now.
            others = state.keys_out(but=self.run.id)
        money = Spending(total, state.price_of(others), state.limit, None)
        if self.algorithm.max_spend and own.failed and not money.allows(cost):
            self.run_state.stop("max_spend")  # it was meant to end with the money
        money.check(f"a call of {len(call):,} cells", cost)

    def keep(self, cells: Cells) -> None:
        """What the caller's own loop has measured. If it cannot be written, it stays queued."""
        terms = self.watch.terms
        try:
            charge(terms.ledgers, terms.prices, cells.rows, cells.cols, paid=True)
        finally:
            with suppress(StorageError):
                self.journal.write([events.Measured(self.run.id, cells), *self.bill()])
        self.watch.answered(len(cells))

    def _note(self, report: dict[str, Any]) -> None:
        name = report["event"]
        is_repeat = self._course.by_hand and name == "run_started" and self.run.n_rounds
        if not (name in _NOT_LOGGED or self.run.result or is_repeat):
            data = {key: report[key] for key in report if key not in ("event", "run", "time")}
            self.journal.queue.append(events.Note(self.run.id, name, data))

    def _finish(self, result: Selection) -> None:
        view = RunView(self.journal, self.run.id)
        run, own = view.run, results.own_result(view, result)
        if run.result is None and self.run_state.stop_reason:
            # The cells that it leaves open are no longer out.
            own = replace(own, cells_measured=run.carried + result.cells_measured)
        if run.result is None or view.is_outdated():
            facts = results.result_facts(own)
            self.journal.write([events.Finished(run.id, facts, self._unseen(), self._amendments)])
            # That write may have brought another program's cells, which the view lacks.
            results.store_answer(RunView(self.journal, run.id), own)
        self._course.result = own


class OwnLoop:
    """A course whose requests the caller's own loop answers.

    After a `break`, Python closes a generator only some time later. The session cannot wait for
    that before it closes, or goes on with the run, so it keeps a hold on the loop.
    """

    run_state: RunState  # of the algorithm that has made the latest request

    def __init__(self, course: Course, max_pending: int) -> None:
        self.course, self.requests = course, self._lacking_cells(max_pending)
        self._task = asyncio.current_task()
        self._closing: asyncio.Future[None] | None = None

    @property
    def was_left(self) -> bool:
        """As far as the calling task can tell."""
        task = self._task
        return bool(self._closing or task is None or task.done() or task is asyncio.current_task())

    async def close(self) -> None:
        if self._closing is None and not getattr(self.requests, "ag_running", False):
            self._closing = asyncio.ensure_future(self.requests.aclose())
        if self._closing:
            await to_the_end(self._closing)

    async def _lacking_cells(self, max_pending: int) -> AsyncGenerator[Request]:
        """Of each request, the part that the file cannot answer."""
        journal = self.course.journal
        async with aclosing(self.course.attempts()) as attempts:
            async for attempt in attempts:
                self.run_state, watch, terms = attempt.run_state, attempt.watch, attempt.watch.terms
                async with attempt.running(), aclosing(attempt.requests(max_pending)) as requests:
                    async for request in requests:
                        watch.asked(request)
                        journal.state.fill(request)
                        part = request.open_part()
                        count(terms.ledgers, cached=(cached := len(request) - len(part)))
                        watch.answered(cached)
                        if len(part):
                            await attempt.admit(part, False)
                            check_limits(terms.ledgers, terms.prices, part.rows, part.cols)
                            request.round.on_fulfil = attempt.keep
                            yield part
                        if journal.queue:  # the disk may have refused some values
                            await journal.commit()
