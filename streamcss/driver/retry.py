"""Makes an unreliable oracle reliable.

A passing failure is retried after a growing, jittered pause. A call that fails for good is cut in
two until the cells at fault stand alone, so they never take their neighbours with them.
"""

import math
import random
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal, TypeVar

import anyio
import numpy as np
from anyio.lowlevel import current_token

from streamcss.arguments import one_of, real_number, whole_number
from streamcss.cells import Cells
from streamcss.driver.oracle import Oracle, Wrapper, attach_measured, forward, salvage, watchers
from streamcss.errors import (
    AnswerError,
    InstrumentError,
    MeasurementError,
    StreamCSSError,
    TransientError,
)
from streamcss.numerics.arrays import Floats, Ints

T = TypeVar("T")

_PASSING = (TransientError, TimeoutError, ConnectionError)
_LONGEST_BACKOFF = 30.0
# This many cells given up in a row may point to the instrument, not to the cells.
_SUSPICIOUS = {"stop": 3, "missing": 4}


class Retry(Wrapper):
    """Timeouts, retries and a rate limit for any oracle.

    attempts: tries for a call that raises `TransientError`, `TimeoutError` or `ConnectionError`.
    timeout: seconds that an attempt may take.
    backoff: seconds before the second try; each pause doubles, up to 30 s, and is jittered.
    rate: the most calls a second, retries included.
    on_failure: what a cell that keeps failing does: "stop" the run, or count as "missing".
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
    ) -> None:
        super().__init__(oracle)
        self._attempts = whole_number("attempts", attempts)
        self._timeout = None if timeout is None else real_number("timeout", timeout)
        self._backoff = real_number("backoff", backoff, zero=True)
        self._interval = 0.0 if rate is None else 1 / real_number("rate", rate)
        self._on_failure = one_of("on_failure", on_failure, "stop", "missing")
        self._loop: object = None
        self._not_before = -math.inf
        self._jitter = random.Random()
        self._given_up = 0  # cells, since the last success
        self._last_good: tuple[int, int] | None = None

    async def _measure(self, rows: Ints, cols: Ints) -> Floats:
        call = _Call(self._inner, rows, cols, self._timeout)
        try:
            await self._settle(call, np.arange(len(rows)), self._attempts)
            if call.failure is not None and self._on_failure == "stop":
                raise call.failure
        except BaseException as error:
            attach_measured(error, Cells(rows[call.done], cols[call.done], call.values[call.done]))
            raise
        return call.values

    async def _settle(self, call: "_Call", places: Ints, attempts: int) -> None:
        try:
            await self._persist(lambda: call.attempt(places), attempts)
            self._given_up = 0
            for place in places[:1]:
                self._last_good = int(call.rows[place]), int(call.cols[place])
            return
        except ConnectionError as error:
            if attempts < self._attempts:
                await self._settle(call, places, self._attempts)
                return
            raise InstrumentError(f"the instrument cannot be reached: {error}") from error
        except Exception as error:
            if is_wrong_shape(error):
                raise InstrumentError(f"the instrument's answer is unusable: {error}") from error
            if _stops_the_run(error):
                raise
            failure = error
        left = places[~call.done[places]]
        if len(places) == 1 or isinstance(failure, AnswerError):  # which tells every bad cell
            for place in left.tolist():
                await self._give_up(call, place, failure, alone=len(left) < len(places))
        else:
            for half in np.array_split(left, 2):
                if len(half):  # a group that fails is cut again, so only a lone cell needs patience
                    await self._settle(call, half, self._attempts if len(half) == 1 else 1)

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
                if isinstance(
                    error, TransientError
                ):  # the instrument means all calls, not just ours
                    self._not_before = max(
                        self._not_before, anyio.current_time() + error.retry_after
                    )
                if not (attempts := attempts - 1):
                    raise
            await anyio.sleep(pause * self._jitter.uniform(0.5, 1))
            pause = min(2 * pause, max(_LONGEST_BACKOFF, self._backoff))

    async def _give_up(self, call: "_Call", place: int, error: Exception, alone: bool) -> None:
        """`alone` says that other cells of the same answer were good."""
        cell = (int(call.rows[place]), int(call.cols[place]))
        reason = str(error) if _about_cells(error) else f"{type(error).__name__}: {error}"
        if call.failure is None:
            call.failure = MeasurementError(f"cell {cell} could not be measured: {reason}")
            call.failure.__cause__ = error
        if alone or (isinstance(error, MeasurementError) and not isinstance(error, TransientError)):
            return  # the instrument works, or has itself blamed the cell
        self._given_up += 1
        # A lone cell's NaN is handed on at once, so it needs proof that anything works at all.
        unproven = self._on_failure == "missing" and not self._last_good and len(call.rows) == 1
        suspicious = unproven or self._given_up >= _SUSPICIOUS[self._on_failure]
        if suspicious and not await self._is_alive(cell):
            which = f"{self._given_up} cells in a row failed, the last of them"
            raise InstrumentError(
                f"{'no cell could be measured, such as' if unproven else which} {cell}: {reason}"
            ) from error

    async def _is_alive(self, failed: tuple[int, int]) -> bool:
        """Tells a patch of bad cells from an outage, at the price of one cell elsewhere."""
        if self._on_failure == "stop":
            return False
        shape = np.array(self.shape)
        far = [(failed + shape * quarters // 4) % shape for quarters in (2, 1, 3)]
        for row, col in [self._last_good] if self._last_good else far:
            rows, cols = np.array([[row], [col]])
            check = _Call(self._afresh(), rows, cols, self._timeout, repeat=True)
            try:
                await self._persist(partial(check.attempt, np.arange(1)), self._attempts)
            except Exception as error:
                if _stops_the_run(error):
                    raise
                continue
            self._given_up, self._last_good = 0, (int(row), int(col))
            return True
        return False

    def _afresh(self) -> Oracle:
        """The instrument, such that it does not answer from its memory of earlier calls."""
        return self._inner


def is_wrong_shape(error: BaseException | None) -> bool:
    """An answer that cannot be matched to its cells. No cell is at fault, so halving is no help."""
    return isinstance(error, AnswerError) and error.measured is None


def _stops_the_run(error: Exception) -> bool:
    return isinstance(error, StreamCSSError) and not _about_cells(error)


def _about_cells(error: Exception) -> bool:
    return isinstance(error, MeasurementError | AnswerError)


class _Call:
    """One call's cells, and what has come of them over all attempts."""

    def __init__(
        self, oracle: Oracle, rows: Ints, cols: Ints, timeout: float | None, repeat: bool = False
    ) -> None:
        self._oracle, self._timeout, self._repeat = oracle, timeout, repeat
        self.rows, self.cols = rows, cols
        self.values, self.done = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
        self.failure: MeasurementError | None = None

    async def attempt(self, places: Ints) -> None:
        places = places[~self.done[places]]
        if not len(places):
            return
        rows, cols, above = self.rows[places], self.cols[places], watchers.get()
        token = watchers.set(above._replace(repeat=above.repeat or self._repeat))
        self._repeat = True
        try:
            with anyio.move_on_after(self._timeout):
                try:
                    self.values[places] = await forward(self._oracle, rows, cols)
                    self.done[places] = True
                    return
                except BaseException as error:
                    kept, values = salvage(error, rows, cols, self._oracle.shape[0])
                    self.values[places[kept]], self.done[places[kept]] = values[kept], True
                    raise
        finally:
            watchers.reset(token)
        timeout = TimeoutError(f"no answer within {self._timeout:g} s")
        if above.on_failure is not None:
            above.on_failure(rows, cols, timeout)
        raise timeout
