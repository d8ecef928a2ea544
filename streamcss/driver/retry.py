"""Makes an unreliable oracle reliable.

A passing failure is retried after a growing, jittered pause. A call that fails for good is cut in
two until the cells at fault stand alone, so they never take their neighbours with them.

An outage must not pass for a patch of bad cells. So when several cells fail in a row, or nothing
has worked yet, cells count as missing only after some other cell has been measured.
"""

import math
import secrets
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal

import anyio
from anyio.lowlevel import current_token

from streamcss.arguments import one_of, optional_number, real_number, whole_number
from streamcss.cells import NO_CELLS, Cells
from streamcss.credentials import scrubbed
from streamcss.data.request import Request
from streamcss.driver.oracle import Clock, Oracle, Terms, Wrapper, first_cell, in_words, pass_on
from streamcss.errors import (
    AnswerError,
    DataWarning,
    InstrumentError,
    MeasurementError,
    StreamCSSError,
    TransientError,
    UnexplainedError,
)
from streamcss.numerics.randomness import RandomSource
from streamcss.warning import warn

PASSING = TransientError, TimeoutError, ConnectionError
_LONGEST_BACKOFF = 30.0
_SUSPICIOUS = 4  # so many failures in a row may point to the instrument, not to the cells
_SCATTERED = 30  # cells that must all fail to show an outage, since many may be unwired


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
        self._loop: object = None
        self._not_before = -math.inf
        self._last_good: Cells | Request = NO_CELLS  # of the last call that brought any
        self._failed: set[object] = set()  # cells since then; in a stream, rows
        self._missing, self._has_warned = 0, False

    async def answer(self, call: Request, terms: Terms) -> None:
        terms = terms._replace(occasion=terms.occasion or secrets.token_hex())
        with anyio.move_on_after(self._deadline) as limit:
            failures = await self._settle(call, terms, self._attempts)
        if limit.cancelled_caught:
            raise InstrumentError(
                f"the call for cell {first_cell(call)} has no answer within the deadline of "
                f"{self._deadline:g} s; the instrument may still be measuring it"
            )
        if not failures:
            return
        if self._stopping:
            raise failures[0]
        unexplained = [each for each in failures if not is_blamed(each.__cause__)]
        self._missing += len(failures)
        if terms.row_by_row:  # no other row can be measured as a check
            if len(failures) == len(call):
                self._failed.add(call.rows[0])
            if len(self._failed) >= _SUSPICIOUS:
                raise InstrumentError(f"{_SUSPICIOUS} rows in turn have failed: {failures[0]}")
        elif not self._last_good:
            # A resumed run may well start with a bad cell, and its earlier values then vouch.
            is_vouched_for = not unexplained and self._missing < _SUSPICIOUS and terms.has_values()
            if not (is_vouched_for or await self._is_alive(terms)):
                raise InstrumentError(f"nothing at all can be measured: {failures[0]}")
        if unexplained and not self._has_warned:
            self._has_warned = True
            warn(
                DataWarning(
                    f"{unexplained[0]}. It counts as missing, as will others that fail like this, "
                    "but the fault may be the instrument's. Check what the error means"
                )
            )
        call.open_part().put(math.nan)

    async def _settle(self, part: Request, terms: Terms, attempts: int) -> list[MeasurementError]:
        """Measure what can be measured, and return an error for each of the other cells."""
        if (error := await self._try(part, terms, attempts)) is None:
            return []
        left, failures = part.open_part(), []
        if len(part) == 1 or isinstance(error, AnswerError):  # which tells every bad cell
            reason = scrubbed(str(error)) if isinstance(error, StreamCSSError) else in_words(error)
            for cell in map(first_cell, left.parts(1)):
                failure = MeasurementError(f"cell {cell} could not be measured: {reason}")
                failure.__cause__ = error
                failures.append(failure)
                # If other cells of the call have values, the instrument is not down.
                if len(left) == len(part) and not (is_blamed(error) or terms.row_by_row):
                    self._failed.add(cell)
                    # If a bad cell stops the run anyway, no check is worth a cell.
                    if len(self._failed) >= _SUSPICIOUS and (
                        self._stopping or not await self._is_alive(terms)
                    ):
                        words = f"{_SUSPICIOUS} cells in a row failed: {failure}"
                        raise InstrumentError(words) from error
        elif left:
            for half in left.parts(math.ceil(len(left) / 2)):
                # A group that fails is cut again, so only a lone cell needs patience.
                attempts = self._attempts if len(half) == 1 else 1
                failures += await self._settle(half, terms._replace(repeat=True), attempts)
        return failures

    async def _try(self, part: Request, terms: Terms, attempts: int) -> Exception | None:
        """Returns the last error if some cell may be at fault, and raises it if none can be."""
        try:
            await self._persist(partial(self._attempt, part), terms, attempts)
        except ConnectionError as error:
            if attempts < self._attempts:
                return await self._try(part, terms, self._attempts)
            words = scrubbed(f"the instrument cannot be reached: {error}")
            raise InstrumentError(words) from error
        except Exception as error:
            if not is_fatal(error):
                self._worked(part.answered())
                return error
            if isinstance(error, AnswerError):
                raise InstrumentError(f"the instrument's answer is unusable: {error}") from error
            raise
        self._worked(part)
        return None

    def _worked(self, cells: Cells | Request) -> None:
        if cells:
            self._last_good = cells
            self._failed.clear()

    async def _persist(
        self, attempt: Callable[[Terms], Awaitable[None]], terms: Terms, attempts: int
    ) -> None:
        """Repeat it after passing failures, within the rate limit."""
        pause = self._backoff
        if self._loop != (loop := current_token()):
            self._loop, self._not_before = loop, -math.inf  # each event loop has its own clock
        for remaining in reversed(range(attempts)):
            while self._not_before > anyio.current_time():
                await anyio.sleep_until(self._not_before)
            self._not_before = anyio.current_time() + self._interval
            try:
                await attempt(terms)
                return
            except PASSING as error:
                # The instrument means all calls, not just this one.
                wait = getattr(error, "retry_after", 0.0)
                self._not_before = max(self._not_before, anyio.current_time() + wait)
                if not remaining:
                    raise
            await anyio.sleep(pause * secrets.SystemRandom().uniform(0.5, 1))
            pause = min(2 * pause, max(_LONGEST_BACKOFF, self._backoff))
            terms = terms._replace(repeat=True)

    async def _attempt(self, part: Request, terms: Terms) -> None:
        if not (part := part.open_part()):
            return None
        if self._timeout is None:
            return await pass_on(self.inner, part, terms)
        with (clock := Clock(self._timeout)).scope:
            return await pass_on(self.inner, part, terms._replace(clock=clock))
        terms.on_failure(part, timeout := TimeoutError(f"no answer within {self._timeout:g} s"))
        raise timeout

    async def _is_alive(self, terms: Terms) -> bool:
        """Measure the last good cell again, or without one, scattered cells until one works."""
        terms = terms._replace(occasion=secrets.token_hex(), repeat=True)  # not from memory
        if self._last_good:
            cell = Request(self._last_good.rows[:1], self._last_good.cols[:1])
            return await self._try(cell, terms, self._attempts) is None
        random = RandomSource(0, "outage")
        rows, cols = (random.integers(_SCATTERED, size) for size in self.shape)
        for cell in Request(rows, cols).parts(1):
            if not self._last_good:  # which another call may have found meanwhile
                await self._try(cell, terms, 1)
        return bool(self._last_good)


def is_blamed(error: BaseException | None) -> bool:
    """Whether the instrument says that cells are at fault, and not itself."""
    is_doubtful = isinstance(error, TransientError | UnexplainedError)
    return isinstance(error, MeasurementError) and not is_doubtful


def is_fatal(error: BaseException | None) -> bool:
    """Whether no cell can be at fault, so that halving the call is no help."""
    if isinstance(error, AnswerError):
        return error.measured is None  # it cannot even be matched to its cells
    return isinstance(error, StreamCSSError) and not isinstance(error, MeasurementError)
