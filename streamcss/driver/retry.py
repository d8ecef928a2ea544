"""Makes an unreliable oracle reliable.

A passing failure is retried after a growing, jittered pause. A call that fails for good is cut in
two until the cells at fault stand alone, so they never take their neighbours with them.
"""

import math
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeVar

import anyio
import numpy as np
from anyio.lowlevel import current_token

from streamcss.arguments import one_of, optional_number, real_number, whole_number
from streamcss.credentials import scrubbed
from streamcss.data.request import Request
from streamcss.driver.clock import Clock
from streamcss.driver.oracle import Oracle, Terms, Wrapper, new_occasion, pass_on
from streamcss.driver.outage import Cell, OutageDetector
from streamcss.errors import (
    AnswerError,
    DataWarning,
    InstrumentError,
    MeasurementError,
    StreamCSSError,
    TransientError,
    UnexplainedError,
)
from streamcss.warning import warn

T = TypeVar("T")

_PASSING = (TransientError, TimeoutError, ConnectionError)
_LONGEST_BACKOFF = 30.0
_UNEXPLAINED_ADVICE = (
    "It counts as missing, as will others that fail like this, but the fault may be the "
    "instrument's. Check what the error means"
)


@dataclass
class _Effort:
    """What all attempts at one call share."""

    call: Request
    terms: Terms
    failure: MeasurementError | None = None
    unexplained: str = ""  # the first failure that nobody blamed on its cell


class Retry(Wrapper):
    """Timeouts, retries and a rate limit for any oracle.

    Parameters
    ----------
    oracle : Oracle
    attempts : int
        Tries for a call that raises `TransientError`, `TimeoutError` or `ConnectionError`.
    timeout : float, optional
        Seconds that an attempt may take. Time in a `FunctionOracle`'s queue does not count.
    backoff : float
        Seconds before the second try. Each pause doubles, up to 30 s, and is jittered.
    rate : float, optional
        The most calls per second, retries included.
    on_failure : {"stop", "missing"}
        Whether a cell that keeps failing stops the run, or counts as NaN.
    deadline : float, optional
        Seconds that a call may take with all its attempts and pauses. Then the run stops.

    Examples
    --------
    >>> import asyncio
    >>> from streamcss import MeasurementError, Retry
    >>> class Reader:
    ...     shape = (8, 12)
    ...     async def measure(self, rows, cols):
    ...         if 5 in cols:
    ...             raise MeasurementError("a clogged well")
    ...         return cols * 10
    >>> steady = Retry(Reader(), timeout=30, on_failure="missing")
    >>> asyncio.run(steady.measure([0, 0, 0], [4, 5, 6])).tolist()
    [40.0, nan, 60.0]
    """

    def __init__(
        self,
        oracle: Oracle,
        *,
        attempts: int = 8,
        timeout: float | None = None,
        backoff: float = 0.1,
        rate: float | None = None,
        on_failure: Literal["stop", "missing"] = "stop",
        deadline: float | None = None,
    ) -> None:
        super().__init__(oracle)
        self._attempts = whole_number("attempts", attempts)
        self._timeout = optional_number("timeout", timeout)
        self._deadline = optional_number("deadline", deadline)
        self._backoff = real_number("backoff", backoff, zero=True)
        self._interval = 0.0 if rate is None else 1 / real_number("rate", rate)
        self._stopping = one_of("on_failure", on_failure, "stop", "missing") == "stop"
        self._outage, self._jitter = OutageDetector(self._stopping), random.Random()
        self._loop: object = None
        self._not_before = -math.inf
        self._has_warned = False

    async def answer(self, call: Request, terms: Terms) -> None:
        effort = _Effort(call, terms if terms.occasion else terms._replace(occasion=new_occasion()))
        with anyio.move_on_after(self._deadline) as limit:
            await self._settle(effort, call, self._attempts)
        if limit.cancelled_caught:
            raise InstrumentError(
                f"the call for cell {_first_cell(call)} has no answer within the deadline of "
                f"{self._deadline:g} s; the instrument may still be measuring it"
            )
        if effort.failure is None:
            return
        if self._stopping:
            raise effort.failure
        failed, works = len(call.open_part()), partial(self._works, terms)

        def has_worked() -> bool:
            """After a failure that nobody explains, the run's earlier values prove nothing."""
            return not effort.unexplained and terms.has_values()

        if terms.row_by_row:
            if not len(call.answered()) and (rows := self._outage.too_many_rows(int(call.rows[0]))):
                raise InstrumentError(f"{rows} rows in turn have failed: {effort.failure}")
        elif await self._outage.nothing_works(failed, has_worked, self.shape, works):
            raise InstrumentError(f"nothing at all can be measured: {effort.failure}")
        if effort.unexplained and not self._has_warned:
            self._has_warned = True
            warn(DataWarning(f"{effort.unexplained}. {_UNEXPLAINED_ADVICE}"))
        call.open_part().put(np.nan)

    async def _settle(self, effort: _Effort, part: Request, attempts: int) -> None:
        if not len(part):
            return
        try:
            await self._persist(partial(self._attempt, effort, part), attempts)
            self._outage.worked(_first_cell(part))
            return
        except ConnectionError as error:
            if attempts < self._attempts:
                await self._settle(effort, part, self._attempts)
                return
            words = f"the instrument cannot be reached: {scrubbed(str(error))}"
            raise InstrumentError(words) from error
        except Exception as error:
            if is_wrong_shape(error):
                raise InstrumentError(f"the instrument's answer is unusable: {error}") from error
            if _stops_the_run(error):
                raise
            failure = error
        left = part.open_part()
        if len(good := part.answered()):
            self._outage.worked((int(good.rows[0]), int(good.cols[0])))
        if len(part) == 1 or isinstance(failure, AnswerError):  # which tells every bad cell
            for cell in left.parts(1):
                await self._give_up(effort, _first_cell(cell), failure, len(left) < len(part))
        elif len(left):
            for half in left.parts(-(-len(left) // 2)):
                # A group that fails is cut again, so only a lone cell needs patience.
                await self._settle(effort, half, self._attempts if len(half) == 1 else 1)

    async def _attempt(self, effort: _Effort, part: Request) -> None:
        part, terms = part.open_part(), effort.terms
        effort.terms = terms._replace(repeat=True)
        if not len(part):
            return None
        if self._timeout is None:
            return await pass_on(self.inner, part, terms)
        with (clock := Clock(self._timeout)).scope:
            return await pass_on(self.inner, part, terms._replace(clock=clock))
        terms.on_failure(part, timeout := TimeoutError(f"no answer within {self._timeout:g} s"))
        raise timeout

    async def _persist(self, attempt: Callable[[], Awaitable[T]], attempts: int) -> T:
        pause = self._backoff
        if self._loop != (loop := current_token()):
            self._loop, self._not_before = loop, -math.inf  # each event loop has its own clock
        while True:
            while (wait := self._not_before - anyio.current_time()) > 0:
                await anyio.sleep(wait)
            self._not_before = anyio.current_time() + self._interval
            try:
                return await attempt()
            except _PASSING as error:
                # The instrument means all calls, not just this one.
                wait = getattr(error, "retry_after", 0.0)
                self._not_before = max(self._not_before, anyio.current_time() + wait)
                if not (attempts := attempts - 1):
                    raise
            await anyio.sleep(pause * self._jitter.uniform(0.5, 1))
            pause = min(2 * pause, max(_LONGEST_BACKOFF, self._backoff))

    async def _give_up(
        self, effort: _Effort, cell: Cell, error: Exception, others_good: bool
    ) -> None:
        reason = scrubbed(str(error) if _about_cells(error) else f"{type(error).__name__}: {error}")
        words = f"cell {cell} could not be measured: {reason}"
        if effort.failure is None:
            effort.failure = MeasurementError(words)
            effort.failure.__cause__ = error
        doubtful = isinstance(error, TransientError | UnexplainedError)
        blamed = isinstance(error, MeasurementError) and not doubtful
        if not blamed:
            effort.unexplained = effort.unexplained or words
        if others_good or blamed or effort.terms.row_by_row:
            return
        # Many channels may be unwired, so a refusal is left to the wider search of `nothing_works`.
        alone = len(effort.call) == 1 and not isinstance(error, UnexplainedError)
        works = partial(self._works, effort.terms)
        if sign := await self._outage.gave_up(cell, alone, self.shape, works):
            raise InstrumentError(f"{sign} {cell}: {reason}") from error

    async def _works(self, terms: Terms, cell: Cell) -> bool:
        check = Request(np.array(cell[:1]), np.array(cell[1:]))
        try:
            effort = _Effort(check, terms._replace(occasion=new_occasion()))  # not from memory
            await self._persist(partial(self._attempt, effort, check), self._attempts)
        except Exception as error:
            if _stops_the_run(error):
                raise
        return check.fulfilled


def is_wrong_shape(error: BaseException | None) -> bool:
    """An answer that cannot be matched to its cells. No cell is at fault, so halving is no help."""
    return isinstance(error, AnswerError) and error.measured is None


def _stops_the_run(error: Exception) -> bool:
    return isinstance(error, StreamCSSError) and not _about_cells(error)


def _about_cells(error: Exception) -> bool:
    return isinstance(error, MeasurementError | AnswerError)


def _first_cell(call: Request) -> Cell:
    return int(call.rows[0]), int(call.cols[0])
