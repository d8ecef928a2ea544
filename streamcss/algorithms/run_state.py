"""The one owner of a run's state: its settings, its cells, its open requests and its result.

A method is a plain generator. It lives here, and not in `Algorithm.run`, so a loop that was left
early can be taken up again.
"""

import secrets
import threading
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import anyio
import anyio.to_thread

from streamcss.algorithms.findings import Findings, selection_from
from streamcss.algorithms.observations import Observations, Steps
from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.request import Request
from streamcss.data.spec import Spec
from streamcss.errors import ProtocolError
from streamcss.events import Reporter
from streamcss.numerics.arrays import Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss.results.outcome import StopReason
from streamcss.selection import Selection
from streamcss.warning import users_level, warn

if TYPE_CHECKING:
    from streamcss.algorithms.base import Algorithm

Choice = Steps[Sequence[int] | Findings | Selection]

_MOST_EVENTS = 100
_LOOK_AGAIN = 0.2  # seconds; an answer from another thread cannot wake the event loop


@dataclass(frozen=True)
class Settings:
    """The frame of a run. Its options are all in the `spec`."""

    shape: tuple[int, int]
    n_columns: int
    budget: int
    seed: int
    seed_was_drawn: bool
    known: CellIndex
    spec: Spec


class RunState:
    """Others read its attributes, and change them only through its methods."""

    def __init__(self, owner: "Algorithm", settings: Settings, seen: Observations) -> None:
        self._owner, self.settings, self.seen = owner, settings, seen
        self.result: Selection | None = None
        self.token = secrets.token_hex(16)  # tells this run from every other, whatever its seed
        self.matrix = Description(settings.shape)
        self.stop_reason: StopReason | None = None  # once it has been told to stop
        self.calls_in_flight = 0  # whose values a stop still waits for
        # The keys of the cells that were pending when the latest plan was made.
        self.unseen = seen.pending
        self.report: Callable[..., None] | None = None  # of whoever is driving the run
        # What the method has found, to be reported outside the worker thread.
        self.events: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MOST_EVENTS)
        self.has_warned = False
        self._last_spec: Spec | None = None
        self._steps: Choice | None = None
        self._planned_after = 0  # rounds
        self._lock = threading.RLock()
        self._waiter: tuple[int, anyio.Event] | None = None  # and its thread

    @property
    def started(self) -> bool:
        return self._steps is not None or self.seen.rounds > 0

    def is_ready(self, max_pending: int = 0) -> bool:
        """Whether `advance` may be called."""
        if self.stop_reason:
            return not self.calls_in_flight
        return self.seen.open_count() <= min(max_pending, self.seen.most_pending)

    def advance(self, unseen: Ints | None = None) -> Request | None:
        """The next round. None if the run is over, or has to wait for its pending cells.

        The plan sees all the answers so far, but for the `unseen` keys.
        """
        with self._lock:
            seen, stop_reason = self.seen, self.stop_reason  # another thread may stop the run
            if self.result is not None or (stop_reason and self.calls_in_flight):
                return None
            seen.take_in(unseen)
            if seen.rounds > self._planned_after or stop_reason:
                self.unseen, self._planned_after = seen.pending, seen.rounds
            if stop_reason:
                result = self._owner.so_far(seen.cells_in_hand(), self._last_spec)
                spent = seen.spent - seen.open_count()
                self.result = replace(
                    result, stop_reason=stop_reason, cells_measured=spent, provisional=False
                )
                return None
            self._steps = self._steps or self._owner.choose()
            try:
                return next(self._steps)
            except StopIteration as end:
                found = end.value
            if found is None:
                raise ProtocolError(
                    "this run broke off inside the method; start another with known=alg.measured"
                )
            if not isinstance(found, Selection | Findings):
                found = Findings(found, self.settings.spec)
            is_result = isinstance(found, Selection)
            self.result = found if is_result else selection_from(self._owner, found)
            return None

    def next_request(self) -> Request | None:
        """Without overlap: what is still open, or else the next round."""
        while self.result is None:
            if not self.stop_reason and (parts := self.seen.open_parts()):
                return parts[0]
            if (request := self.advance()) is not None:
                return request
        return None

    async def requests(self, max_pending: int) -> AsyncGenerator[Request]:
        """What is open from an earlier loop, and then each round as soon as it may be planned."""
        for part in self.seen.open_parts():
            if self.result is None and not self.stop_reason:
                yield part
        while self.result is None:
            for each in self.seen.unfinished:
                each.round.on_change = self.wake
            while True:
                self._waiter = threading.get_ident(), (changed := anyio.Event())
                if self.is_ready(max_pending):
                    break
                with anyio.move_on_after(_LOOK_AGAIN):
                    await changed.wait()
            self._waiter = None
            request = await anyio.to_thread.run_sync(self.advance)
            self.report_events()
            if request is not None and not self.stop_reason:
                yield request
        await anyio.to_thread.run_sync(self.warn_once)
        self.warn_once()

    def report_events(self) -> None:
        while self.events:
            event, fields = self.events.popleft()
            (self.report or Reporter())(event, **fields)

    def wake(self) -> None:
        """Something has happened that `requests` may be waiting for."""
        if (waiter := self._waiter) and waiter[0] == threading.get_ident():
            waiter[1].set()

    def stop(self, reason: StopReason, spec: Spec | None = None) -> None:
        """A log has the `spec` that the run had come to."""
        self.stop_reason, self._last_spec = self.stop_reason or reason, spec
        self.wake()

    def measured(self) -> Cells:
        with self._lock:
            recent = (request.answered() for request in self.seen.unfinished)
            return Cells.joined([self.seen.cells_in_hand(), *recent])

    def warn_once(self, anywhere: bool = False) -> None:
        """Of the result's data. In a worker thread, it leaves that to the user's own."""
        if self.result is not None and not self.has_warned:
            warnings = self.result.warnings  # worked out here, and not in the event loop
            if anywhere or users_level():
                self.has_warned = True
                for warning in warnings:
                    warn(warning)

    def apply_to(self, matrix: Description) -> None:
        """Check that the run fits this matrix, and take its labels."""
        self.matrix = self._owner.matched(matrix)
        self.result = self.result and replace(self.result, matrix=self.matrix)

    @contextmanager
    def being_driven(self, report: Callable[..., None]) -> Iterator[None]:
        if self.report is not None:
            raise ProtocolError("this algorithm is being driven already; make one for each run")
        self.report = report
        try:
            yield
        finally:
            self.report = None
