"""The one owner of a run's state: its settings, its cells, its open request and its result.

A method is a plain generator. It lives here, and not in `Algorithm.run`, so a loop that was left
early can be taken up again.
"""

import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.algorithms.findings import Findings, selection_from
from streamcss.algorithms.observations import Observations, Steps
from streamcss.algorithms.settings import Settings
from streamcss.cells import Cells, cell_positions
from streamcss.description import Description
from streamcss.errors import ArgumentError, ProtocolError
from streamcss.known import with_known_labels
from streamcss.request import Request
from streamcss.selection import Selection
from streamcss.warning import users_level, warn

Choice = Steps[Sequence[int] | Findings | Selection]
_MOST_EVENTS = 100


class RunState:
    """Others read its attributes, and change them only through its methods."""

    def __init__(self, method: str, settings: Settings, choose: Callable[[], Choice]) -> None:
        self.settings, self._method, self._choose = settings, method, choose
        self.seen = Observations(settings.shape, settings.budget, settings.known)
        self.request: Request | None = None  # the whole of the current round
        self.result: Selection | None = None
        self.token = secrets.token_hex(16)  # tells this run from every other, whatever its seed
        self.matrix = settings.known_labels
        self._checks: list[Callable[[Description], object]] = []
        self._checked: Description | None = None
        self._steps: Choice | None = None
        self.report: Callable[..., None] | None = None  # of whoever is driving the run
        # What the method has found, for `Algorithm.run` to report outside the worker thread.
        self.events: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MOST_EVENTS)
        self._has_warned = False
        self._lock = threading.Lock()
        self._turn: AbstractContextManager[object] = nullcontext()

    @property
    def started(self) -> bool:
        return self._steps is not None

    def next_request(self) -> Request | None:
        with self._turn, self._lock:
            if self.result is not None:
                return None
            if self.request is not None and not self.request.fulfilled:
                return self.request.open_part()
            self._steps, self.request = self._steps or self._choose(), None
            try:
                self.request = next(self._steps)
            except StopIteration as end:
                if end.value is None:
                    raise ProtocolError(
                        "this run broke off inside the method; start another with "
                        "known=alg.measured"
                    ) from None
                if isinstance(end.value, Selection):
                    self.result = end.value
                    return None
                found = end.value if isinstance(end.value, Findings) else Findings(end.value)
                run = self._method, self.settings, self.seen, self.matrix
                self.result = selection_from(found, *run)
            return self.request

    def warn_once(self, anywhere: bool = False) -> None:
        """Of the result's data. In a worker thread, it leaves that to the user's own."""
        if self.result is not None and not self._has_warned:
            warnings = self.result.warnings  # worked out here, and not in the event loop
            if anywhere or users_level():
                self._has_warned = True
                for warning in warnings:
                    warn(warning)

    def withhold_warnings(self) -> None:
        """For a caller that has its own account of the data, as a session has."""
        self._has_warned = True

    def measured(self) -> Cells:
        with self._lock:
            keys, values = self.seen.index.entries()
            rows, cols = cell_positions(keys, self.settings.shape[0])
            new = (self.request or Request(rows[:0], cols[:0])).answered()
            return Cells(np.r_[rows, new.rows], np.r_[cols, new.cols], np.r_[values, new.values])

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

    def expect(self, check: Callable[[Description], object]) -> None:
        """An argument came with labels. `check` raises if the matrix's do not fit them."""
        self._checks.append(check)

    def check_labels(self, matrix: Description | None = None) -> None:
        """By default, those that it has: a loop of the user's own may never name a matrix."""
        if (matrix := matrix or self.matrix) != self._checked:
            for check in self._checks:
                check(matrix)
        self._checked = matrix

    def take_up_seed(self, seed: int) -> None:
        """Go on with the seed that an earlier attempt drew, in place of one drawn now."""
        if self.settings.seed_was_drawn and not self.started:
            self.settings = replace(self.settings, seed=seed)

    def take_turns(self, turn: AbstractContextManager[object]) -> None:
        """Compute only while holding `turn`, which other runs share."""
        self._turn = turn

    def end_with(self, result: Selection) -> None:
        """For a run whose result a session has from its log, or from a run that followed on."""
        self.result = result

    @contextmanager
    def being_driven(self, report: Callable[..., None]) -> Iterator[None]:
        if self.report is not None:
            raise ProtocolError("this algorithm is being driven already; make one for each run")
        self.report = report
        try:
            yield
        finally:
            self.report = None
