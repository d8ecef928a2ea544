"""A logged run, as requests for someone else to answer.

A run is resumed by running its algorithm again from the start, or a stream from its checkpoint,
with the file answering all that was bought before. Each request is compared with the logged one on
the way. If one differs, the run is closed, and a successor takes over what was paid for and what is
left of the budget.
"""

import warnings
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import cast
from weakref import WeakKeyDictionary

import anyio.to_thread

from streamcss import Algorithm, Ledger, Request, RowStream, Selection
from streamcss.driver.oracle import tell_caller
from streamcss.driver.watch import Watch
from streamcss.events import Event, OnEvent, Reporter
from streamcss.request import Kind
from streamcss_adapters.errors import StorageError
from streamcss_adapters.sessions.history import History, result_facts
from streamcss_adapters.sessions.inherited import InheritedRound
from streamcss_adapters.sessions.replaying import logged_selection
from streamcss_adapters.sessions.successors import follow_on, latest_in_line
from streamcss_adapters.storage.checkpoints import Checkpoint
from streamcss_adapters.storage.events import log
from streamcss_adapters.storage.keys import positions
from streamcss_adapters.storage.lock import run_lock
from streamcss_adapters.storage.pending_log import PendingLog
from streamcss_adapters.storage.store import Store
from streamcss_adapters.storage.tasks import to_the_end

_SMALL = 10_000  # cells; less work than this is not worth a thread
CHECKPOINT_ROWS = 100
_FINDINGS = ("scale_chosen", "set_aside")
# How many the file had had when each began. It may go on in another session, with the old values.
_CORRECTIONS_SEEN: WeakKeyDictionary[Algorithm, int] = WeakKeyDictionary()


class _Diverged(Exception):
    """The algorithm has left the logged path."""


class LoggedRun:
    """Whoever answers a request charges `watch`, and stores the values under `pending_log`."""

    watch: Watch
    pending_log: PendingLog
    result: Selection
    inherited: InheritedRound | None = None  # while the request is the rest of that round

    def __init__(
        self,
        store: Store,
        run: int,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
        *,
        warns: bool = True,
    ) -> None:
        self.id, self._store, self._ledger, self._on_event = run, store, ledger, on_event
        self._warns = warns  # of the result's data

    async def requests(self, algorithm: Algorithm | None = None) -> AsyncGenerator[Request]:
        """Throw an error in answering back in, so that it is logged."""
        first = self.id
        while True:
            self.id = await latest_in_line(self._store, first)
            with run_lock(self._store.database.path, self.id):
                history = await History.load(self._store, self.id)
                while history.inherited and len(history.awaited):
                    self._begin(history, await anyio.to_thread.run_sync(history.algorithm))
                    self.inherited, (kind, phase, _) = history.inherited, history.inherited.request
                    request = Request(*positions(history.awaited), cast(Kind, kind), phase)
                    try:
                        yield request
                    except BaseException as error:
                        tell_caller(error, request.answered())
                        with suppress(StorageError):  # the first error is the one to report
                            await to_the_end(self._store.save(self.pending_log))
                        raise
                    self.inherited, history = None, await History.load(self._store, self.id)
                if await anyio.to_thread.run_sync(history.lacks_verdicts):
                    await self._hand_over(history, "readings were set aside or confirmed")
                    continue
                try:
                    if await anyio.to_thread.run_sync(_stands_as_logged, history):
                        self.result = await anyio.to_thread.run_sync(logged_selection, history)
                        break
                    own = algorithm if self.id == first else None
                    own = own or await anyio.to_thread.run_sync(history.algorithm)
                    self._begin(history, own)
                    if isinstance(algorithm, RowStream) and isinstance(own, RowStream):
                        algorithm.hand_over_to(own)  # the caller reads each row's prediction there
                    try:
                        async with self.watch.running(), aclosing(own.run()) as requests:
                            async for request in requests:
                                await self._check_or_log(history, own)
                                self._note_checkpoint(history, own)
                                yield request
                    except BaseException:
                        with suppress(StorageError):  # the first error is the one to report
                            await to_the_end(self._store.save(self.pending_log))
                        raise
                    self.result = await self._conclude(history, own)
                    break
                except _Diverged as diverged:
                    successor = await self._hand_over(history, str(diverged))
                    warnings.warn(
                        f"{diverged}. A corrected value, or another version or machine, can cause "
                        f"this. Run {successor} goes on with all that was paid for, within the "
                        "same budget.",
                        stacklevel=3,
                    )
        if algorithm is not None:
            algorithm.run_state.end_with(self.result)

    def _begin(self, history: History, algorithm: Algorithm) -> None:
        algorithm.run_state.take_up_seed(history.run.seed)
        algorithm.run_state.apply_to(history.matrix)
        if not self._warns:
            algorithm.run_state.withhold_warnings()
        if is_new := algorithm.seen.rounds == 0:
            _CORRECTIONS_SEEN[algorithm] = self._store.corrections
        history.skip_ahead(algorithm)

        def note(event: Event) -> None:
            # A run that catches up meets its earlier findings again.
            logged = self.watch.round <= len(history.requests) or history.run.result is not None
            if not (logged and ("row" in event or event["event"] in _FINDINGS)):
                self.pending_log.note_event(event)

        self.watch = Watch(algorithm, history.run.occasion, self._ledger, note, self._on_event)
        reread = history.answered() - algorithm.seen.spent if is_new else 0
        self.pending_log = PendingLog(history.run, self.watch.bill, reread)

    async def _check_or_log(self, history: History, algorithm: Algorithm) -> None:
        number, request = algorithm.seen.rounds + 1, algorithm.run_state.request
        assert request is not None

        def work() -> None:
            if number <= len(history.requests):
                if difference := history.difference(number, request):
                    raise _Diverged(difference)
            elif history.run.result is not None:
                raise _Diverged(f"run {self.id} had finished, and now asks for more")
            else:
                self.pending_log.note_request(number, request)

        return work() if len(request) < _SMALL else await anyio.to_thread.run_sync(work)

    def _note_checkpoint(self, history: History, algorithm: Algorithm) -> None:
        rounds, last = algorithm.seen.rounds, history.checkpoint.rounds if history.checkpoint else 0
        is_due = rounds % CHECKPOINT_ROWS == 0 and rounds > last
        is_latest = rounds + CHECKPOINT_ROWS >= len(history.requests)
        if isinstance(algorithm, RowStream) and is_due and is_latest:
            corrections = _CORRECTIONS_SEEN.get(algorithm, -1)
            state = algorithm.run_state.checkpoint()
            self.pending_log.checkpoint = Checkpoint(
                rounds, algorithm.seen.spent, corrections, state
            )

    async def _conclude(self, history: History, algorithm: Algorithm) -> Selection:
        stored, result, seen = history.run.result, algorithm.result, algorithm.seen
        if len(history.requests) > seen.rounds or (stored and stored["columns"] != result.columns):
            raise _Diverged(f"run {self.id} has come to another end than the logged one")
        result = replace(result, cells_measured=history.run.carried + seen.spent)
        result = history.with_told_cells(result)
        if stored is None or history.is_outdated():
            facts = await anyio.to_thread.run_sync(result_facts, result)
            await self._store.write(self.pending_log.save, facts)
        elif self.pending_log.checkpoint:  # in place of one that no longer held
            await self._store.save(self.pending_log)
        return result

    async def _hand_over(self, history: History, reason: str) -> int:
        run = history.run
        successor = await follow_on(history, "diverged", run.n_columns, run.carried + run.budget)
        await self._store.write(log, run.id, "diverged", reason=reason)
        Reporter(self._on_event)("diverged", reason=reason, successor=successor)
        return successor


def _stands_as_logged(history: History) -> bool:
    """True for a finished run of another revision. Raises if the run cannot go on as it is."""
    if not history.can_be_derived and (history.run.result is None or history.is_outdated()):
        raise _Diverged(f"run {history.run.id} was begun by another revision of its method")
    if history.can_be_derived and history.known_was_corrected():
        raise _Diverged(f"run {history.run.id} started from a value that has been corrected")
    return not history.can_be_derived
