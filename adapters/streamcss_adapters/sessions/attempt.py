"""One go at a logged run, as requests for someone else to answer.

The algorithm is first taken along the logged path. Each further round is logged before it goes
out. If the run cannot go on as it was planned, a successor takes its place.
"""

import secrets
import warnings
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import ExitStack, aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Algorithm, BudgetError, Cells, Ledger, ProtocolError, Request, Selection
from streamcss.algorithms.run_state import Choice
from streamcss.driver.ledger import charge, count
from streamcss.driver.watch import Watch
from streamcss.events import Event as Report
from streamcss.events import OnEvent, Reporter
from streamcss.numerics.arrays import Ints
from streamcss.selection import StopReason
from streamcss_adapters.errors import ReplayError, StorageError
from streamcss_adapters.sessions import planning, results
from streamcss_adapters.sessions.events import (
    Archived,
    Asked,
    Billed,
    Event,
    Finished,
    Measured,
    Note,
    Priced,
    Record,
)
from streamcss_adapters.sessions.journal import Journal, to_the_end
from streamcss_adapters.sessions.money import check_money
from streamcss_adapters.sessions.replaying import catch_up
from streamcss_adapters.sessions.state import Round, State
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage.keys import STRIDE, joined, keys_of, positions, restrided
from streamcss_adapters.storage.lock import run_lock
from streamcss_adapters.storage.records import as_record

CHECKPOINT_ROWS = 100
ROWS_KEPT = 3000  # of a stream, in memory
_WORTH_A_NEW_PLAN = 0.9  # a run plans again if it has less than this share of what it counted on
_NOT_LOGGED = ("phase", "request", "cells", "round_finished")  # rounds and answers tell these


class _Begun(NamedTuple):
    file: str
    run: int
    amendments: int  # that the file had had; the algorithm may have the values from before


_BEGUN: WeakKeyDictionary[Algorithm, _Begun] = WeakKeyDictionary()


class _Replan(ReplayError):
    """Why a run cannot go on as it was planned. It `warns` if the user is not the cause."""

    def __init__(self, reason: str, warns: bool = False) -> None:
        super().__init__(reason)
        self.warns = warns


class _Replaced(Exception):
    """Ends an attempt whose run has got a successor."""


class _Rest(Algorithm):
    """Asks for the rest of a round whose run will not go on."""

    revision = 0

    def __init__(self, logged: Round, keys: Ints) -> None:
        self.method, self._logged, self._keys = "rest", logged, keys  # type: ignore[misc]
        rows, cols = positions(keys)
        super().__init__((int(rows.max()) + 1, int(cols.max()) + 1), 1, budget=len(keys))
        self.seen.rounds = logged.number - 1
        self.run_state.has_warned = True

    def least_budget(self) -> int:
        return 0

    def choose(self) -> Choice:
        keys = restrided(self._keys, STRIDE, self.shape[0])
        yield from self.seen.ask(keys, cast(Any, self._logged.kind), self._logged.phase)
        return self.so_far(self.seen.cells_in_hand())

    def so_far(self, cells: Cells, spec: Any = None) -> Selection:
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
    handed_over: list[tuple[str, int, bool]] = field(default_factory=list)  # not yet reported
    result: Selection | None = None
    stop_reason: StopReason | None = None

    @classmethod
    def of(cls, journal: Journal, algorithm: Algorithm, limit: float | None = None) -> "Course":
        begun = _BEGUN.get(algorithm)
        if begun is not None and begun.file == journal.state.name:
            return cls(journal, begun.run, algorithm)
        if algorithm.run_state.started:
            raise ProtocolError(
                "this algorithm was started outside this session, whose log would lack its first "
                "requests; make a new one with known=alg.measured"
            )
        algorithm.check_size()
        return cls(journal, planning.start(journal, algorithm, limit), algorithm)

    def _next_attempt(self, held: ExitStack) -> "Attempt | None":
        """None once there is a result. The run's lock is then `held`."""
        while self.result is None:
            self.journal.write()
            self.run = self.journal.state.going_on(self.run).id
            with ExitStack() as lock:
                lock.enter_context(run_lock(self.journal.path, self.run))
                self.journal.write()  # it may have gone further before it was locked
                try:
                    if attempt := self._attempt(view := RunView(self.journal, self.run)):
                        held.enter_context(lock.pop_all())
                        return attempt
                except _Replan as need:
                    self.hand_over(view, need)
        if self.algorithm is not None:
            self.algorithm.run_state.result = self.result
        return None

    def _attempt(self, view: RunView) -> "Attempt | None":
        run, own = view.run, self.algorithm
        self.stop_reason = self.stop_reason or (own.run_state.stop_reason if own else None)
        if run.successor is not None:
            return None
        if not (view.method.row_by_row or self.stop_reason):
            for each, keys in view.open_rounds.items():
                if each.run != run.id or run.origin == "suggested":
                    return Attempt(self, RunView(self.journal, each.run), _Rest(each, keys), 0)
        if not view.can_be_derived:
            if run.origin == "suggested" or (run.result and not view.is_outdated()):
                self.result = results.own_result(view)
                return None
            raise _Replan(f"run {run.id} was begun by another revision of its method", warns=True)
        if view.lacks_verdicts():
            raise _Replan("readings were set aside or confirmed")

        algorithm, amendments = self._algorithm_for(view)
        try:
            catch_up(view, algorithm)
        except ReplayError as error:
            raise _Replan(str(error), warns=not view.corrections(run.begun_at)) from None
        if self.stop_reason and run.result is None:
            algorithm.run_state.stop(self.stop_reason)
        return Attempt(self, view, algorithm, amendments)

    def _algorithm_for(self, view: RunView) -> tuple[Algorithm, int]:
        """The caller's own if that is the logged one. Otherwise it gets that one's state."""
        run, own = view.run, self.algorithm
        now = _Begun(view.state.name, run.id, len(view.state.amendments))
        if own is not None and (begun := _BEGUN.get(own)) and begun.run == run.id:
            return own, begun.amendments
        is_as_called = not (run.parent or run.called_with or len(run.pending))
        if own is not None and is_as_called and not view.corrections(run.begun_at):
            algorithm, state = own, own.run_state
            state.settings = replace(
                state.settings, seed=run.seed
            )  # an earlier call may have drawn it
            state.apply_to(view.matrix)
        else:
            algorithm = view.algorithm()
        if own is not None:
            own.run_state, _BEGUN[own] = algorithm.run_state, now
        algorithm.run_state.has_warned |= self.by_hand  # the session's cautions say it better
        return algorithm, now.amendments

    def hand_over(self, view: RunView, need: _Replan, money: float | None = None) -> None:
        if not self.may_hand_over:
            raise need
        self.handed_over.append(
            (str(need), planning.replace_run(view, str(need), money), need.warns)
        )

    async def attempts(self) -> AsyncGenerator["Attempt"]:
        while True:
            with ExitStack() as lock:
                attempt = await to_the_end(run_sync(self._next_attempt, lock))
                while self.handed_over:
                    reason, successor, warns = self.handed_over.pop(0)
                    Reporter(self.on_event)("diverged", reason=reason, successor=successor)
                    if warns:
                        warnings.warn(
                            f"{reason}. Another version or machine can cause this. Run {successor} "
                            "goes on with all that was paid for, within the same budget.",
                            stacklevel=3,
                        )
                if attempt is None:
                    return
                yield attempt


class Attempt:
    def __init__(
        self, course: Course, view: RunView, algorithm: Algorithm, amendments: int
    ) -> None:
        self._course, self._journal, self._amendments = course, course.journal, amendments
        self.run, self.algorithm, self._is_rest = view.run, algorithm, isinstance(algorithm, _Rest)
        self.watch = Watch(algorithm, view.run.occasion, course.ledger, course.on_event, self._note)
        self.watch.terms = self.watch.terms._replace(admit=self.admit)
        self._name, self._reserved = secrets.token_hex(8), 0.0
        self._has_own_price = self.watch.bill.has_price and algorithm.price_list is None
        if not self.watch.bill.has_price and (prices := view.state.prices):
            self.watch.bill.price = prices  # or else the total would add up money and cells
            self.watch.terms = self.watch.terms._replace(prices=prices)
        # The run's own earlier cells come from the file again, which is no news to its bill.
        self._reread = (
            0 if self._is_rest else view.run.asked - sum(map(len, view.open_rounds.values()))
        )
        self._skipped = algorithm.seen.spent - algorithm.seen.open_count()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        state = self.algorithm.run_state
        try:
            async with self.watch.running(reports_end=not self._is_rest):
                count(self.watch.terms.ledgers, cached=self._skipped)
                self.watch.answered(self._skipped)
                yield
        except _Replaced:
            await self._journal.commit(self.bill())
        except BaseException:
            with suppress(StorageError):  # the first error is the one to report
                await self._journal.commit(self.bill())
            raise
        else:
            await self._journal.commit(self.bill())
            if self._is_rest:
                self._course.stop_reason = state.stop_reason
            elif state.result is not None:
                await run_sync(self._finish, state.result)

    async def requests(self, max_pending: int) -> AsyncGenerator[Request]:
        async with aclosing(self.watch.requests(max_pending)) as requests:
            async for request in requests:
                await self.log(request)
                if not self.algorithm.run_state.stop_reason:
                    yield request

    async def check(self, request: Request) -> None:
        """Before a round is logged, the run gives way to a new plan if that is called for."""
        state, run = self._journal.state, self._journal.state.run(self.run.id)
        lacking, money, bill = state.lacking(keys_of(request)), state.spending(), run.ledger
        if not len(lacking) or self.algorithm.row_by_row:
            return

        def give_way(reason: str, most: float | None = None) -> None:
            self._course.hand_over(RunView(self._journal, run.id), _Replan(reason), most)
            raise _Replaced

        if np.isin(lacking, state.on_worklists()).any():
            await run_sync(give_way, "it asked for cells that are on another run's worklist")
        with suppress(BudgetError):  # or else it keeps its plan
            if len(run.unasked) and await run_sync(planning.has_late_results, self._journal, run):
                await run_sync(give_way, "it was told cells that it had not asked for")
        if not (bill["failed"] and self.algorithm.max_spend):
            return
        cost = state.price_of(lacking)
        planned = planning.money_left(RunView(self._journal, run.id)) or 0.0
        if money.allows(max(cost, _WORTH_A_NEW_PLAN * planned)):
            return
        # More will fail, and to fall short in the last round would leave the columns unfinished.
        most = (money.left or 0.0) * (1 - bill["failed"] / bill["sent"]) ** 1.5
        try:
            await run_sync(give_way, "failed calls have used up part of its money", most)
        except BudgetError:
            if not (money.allows(cost) or self._course.by_hand):
                self.algorithm.run_state.stop("max_spend")

    async def log(self, request: Request) -> None:
        """Before it goes out. Its cells then count as out, and their price as committed."""
        algorithm, run, number = self.algorithm, self.run.id, request.round.number
        if number <= self._journal.state.run(run).n_rounds:
            return
        await self.check(request)
        if algorithm.run_state.stop_reason == "max_spend":
            return
        keys, events = keys_of(request), list[Event]()
        unseen = restrided(algorithm.run_state.unseen, algorithm.shape[0])
        row = int(request.rows[0]) if algorithm.row_by_row else None
        facts = request.kind, request.phase, algorithm.seen.spent, keys, unseen, row
        if self._course.by_hand or (algorithm.row_by_row and not number % CHECKPOINT_ROWS):
            events += await run_sync(self._checkpoint, row)
        bill, journal = self.watch.bill, self._journal

        def entry(state: State) -> list[Event]:
            out, lacking = state.out(), state.lacking(keys)
            if not algorithm.row_by_row and np.isin(lacking, state.on_worklists()).any():
                raise state.error("another program has asked for cells meanwhile; try again")
            new = np.setdiff1d(lacking, joined(out.values())) if out else lacking
            cost, price = bill.quote(*positions(new)) if len(new) else 0.0, []
            check_money(f"the {len(new):,} cells of round {number}", cost, state.spending())
            if self._has_own_price and len(new) and cost != state.price_of(new):
                price = [Priced(run, cost / len(new))]
            return [*price, Asked(run, number, *facts), *events]

        await journal.commit(entry)
        if events and len(journal.state.run(run).rounds) > ROWS_KEPT:
            await run_sync(lambda: journal.load(whole=False))

    def _checkpoint(self, row: int | None) -> list[Event]:
        if (state := self.algorithm.checkpoint()) is None:
            return []
        rounds, session = self.algorithm.seen.rounds, self._journal.state
        contents = {"rounds": rounds, "amendments": self._amendments, "state": state}
        events: list[Event] = [Record(self.run.id, "checkpoint", as_record(contents))]
        if row is not None and all(each.run == self.run.id for each in session.out()):
            events.append(Archived(self.run.id, row + 1 - (rounds - state["taken"])))
        return events

    def bill(self) -> list[Event]:
        bill = self.watch.bill.as_dict()
        bill["cached"] = max(bill["cached"] - self._reread, 0)
        bill["cost"] += self._reserved
        return [Billed(self.run.id, self._name, bill)] * any(bill.values())

    async def admit(self, call: Request, is_repeat: bool) -> None:
        """The round's committed money covers one try at each cell. A repeat is entered before it is
        sent, so that another program under the same limit cannot spend that money too."""
        if self._journal.state.limit is None:
            return
        cost = self.watch.bill.quote(call.rows, call.cols)
        if is_repeat:
            self._reserved += cost
            try:
                await self._journal.commit(self.bill())
            finally:
                self._reserved -= cost
        state = self._journal.state
        money, out = state.spending(), state.out()
        stored = state.run(self.run.id).bills.get(self._name, {}).get("cost", 0.0)
        own = joined(keys for each, keys in out.items() if each.run == self.run.id)
        money = money._replace(
            total=money.total - stored + self.watch.bill.cost,
            committed=max(money.committed - state.price_of(np.unique(own)), 0.0),
        )
        if self.algorithm.max_spend and self.watch.bill.failed and not money.allows(cost):
            self.algorithm.run_state.stop("max_spend")  # it was meant to end with the money
        check_money(f"a call of {len(call):,} cells", cost, money)

    def keep(self, cells: Cells) -> None:
        """What the caller's own loop has measured. If it cannot be written, it stays queued."""
        terms = self.watch.terms
        try:
            charge(terms.ledgers, terms.prices, cells.rows, cells.cols, paid=True)
        finally:
            with suppress(StorageError):
                self._journal.write([Measured(self.run.id, cells), *self.bill()])
        self.watch.answered(len(cells))

    def _note(self, report: Report) -> None:
        name = report["event"]
        is_old = self.run.result or (
            self._course.by_hand and name == "run_started" and self.run.n_rounds
        )
        if name not in _NOT_LOGGED and not is_old:
            data = {
                key: value for key, value in report.items() if key not in ("event", "run", "time")
            }
            self._journal.post(Note(self.run.id, name, data))

    def _finish(self, result: Selection) -> None:
        view = RunView(self._journal, self.run.id)
        is_news, own = (
            view.run.result is None or view.is_outdated(),
            results.own_result(view, result),
        )
        if view.run.result is None and self.algorithm.run_state.stop_reason:
            # The cells that it leaves open are no longer out.
            own = replace(own, cells_measured=view.run.carried + result.cells_measured)
        if is_news:
            unseen = restrided(self.algorithm.run_state.unseen, self.algorithm.shape[0])
            facts = results.result_facts(own)
            self._journal.write([Finished(self.run.id, facts, unseen, self._amendments)])
            self._journal.write(results.answer_record(RunView(self._journal, self.run.id), own))
        self._course.result = own
