"""The one owner of a run's state: its settings, its cells, its open requests and its result.

A method is a plain generator. It lives here, and not in `Algorithm.run`, so a loop that was left
early can be taken up again.
"""

import secrets
import threading
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Protocol

import anyio
import anyio.to_thread

from streamcss.algorithms.findings import Findings, selection_from
from streamcss.algorithms.observations import Observations, Steps
from streamcss.algorithms.settings import Settings
from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.known import with_known_labels
from streamcss.data.request import Request
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError, ProtocolError
from streamcss.events import Reporter
from streamcss.numerics.arrays import Ints
from streamcss.selection import Selection, StopReason
from streamcss.warning import users_level, warn

Choice = Steps[Sequence[int] | Findings | Selection]

_MOST_EVENTS = 100
_LOOK_AGAIN = 0.2  # seconds; an answer from another thread cannot wake the event loop


class Method(Protocol):
    method: str

    def choose(self) -> Choice: ...

    def so_far(self, cells: Cells, spec: Spec | None) -> Selection: ...


class RunState:
    """Others read its attributes, and change them only through its methods."""

    def __init__(self, owner: Any, settings: Settings, seen: Observations) -> None:
        self._owner: Method = owner
        self.settings, self.seen = settings, seen
        self.result: Selection | None = None
        self.token = secrets.token_hex(16)  # tells this run from every other, whatever its seed
        self.matrix = settings.known_labels
        self.stop_reason: StopReason | None = None  # once it has been told to stop
        self.calls_in_flight = 0  # whose values a stop still waits for
        # The keys of the cells that were pending when the latest plan was made.
        self.unseen: Ints = seen.pending
        self.report: Callable[..., None] | None = None  # of whoever is driving the run
        # What the method has found, to be reported outside the worker thread.
        self.events: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MOST_EVENTS)
        self.label_checks: list[Callable[[Description], object]] = []
        self.has_warned = False
        self.turn: AbstractContextManager[object] = nullcontext()  # which several runs may share
        self._checked: Description | None = None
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
        with self.turn, self._lock:
            stop_reason = self.stop_reason  # which another thread may set at any moment
            if self.result is not None or (stop_reason and self.calls_in_flight):
                return None
            self.seen.take_in(unseen)
            if self.seen.rounds > self._planned_after or stop_reason:
                self.unseen, self._planned_after = self.seen.pending, self.seen.rounds
            if stop_reason:
                spent = self.seen.spent - self.seen.open_count()
                result = self._owner.so_far(self.seen.cells_in_hand(), self._last_spec)
                self.result = replace(
                    result, stop_reason=stop_reason, cells_measured=spent, provisional=False
                )
                return None
            self._steps = self._steps or self._owner.choose()
            try:
                request = next(self._steps)
            except StopIteration as end:
                self.result = self._result_from(end.value)
                return None
            if request is not None:
                request.round.on_change = self.wake
            return request

    def _result_from(self, found: Sequence[int] | Findings | Selection | None) -> Selection:
        if found is None:
            raise ProtocolError(
                "this run broke off inside the method; start another with known=alg.measured"
            )
        if isinstance(found, Selection):
            return found
        found = found if isinstance(found, Findings) else Findings(found, spec=self.settings.spec)
        return selection_from(found, self._owner.method, self.settings, self.seen, self.matrix)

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
            part.round.on_change = self.wake
            if self.result is None and not self.stop_reason:
                yield part
        while self.result is None:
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
            return self.seen.measured()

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
        if matrix.shape != self.settings.shape:
            raise ArgumentError(
                f"the algorithm is for a {self.settings.shape} matrix, "
                f"but the oracle's is {matrix.shape}"
            )
        self.check_labels(matrix := with_known_labels(matrix, self.settings.known_labels))
        self.matrix = matrix
        self.result = self.result and replace(self.result, matrix=self.matrix)

    def check_labels(self, matrix: Description) -> None:
        """Against those that arguments came with."""
        if matrix != self._checked:
            for check in self.label_checks:
                check(matrix)
        self._checked = matrix

    @contextmanager
    def being_driven(self, report: Callable[..., None]) -> Iterator[None]:
        if self.report is not None:
            raise ProtocolError("this algorithm is being driven already; make one for each run")
        self.report = report
        try:
            yield
        finally:
            self.report = None
