"""Answers a run's requests from an oracle.

Requests wait in a backlog, from which a fixed number of workers cut their calls. When a call fails,
or the run is stopped, no new one starts, but those in flight are awaited: they are paid for.
"""

import math
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

import anyio
import anyio.lowlevel
import numpy as np

from streamcss.data.description import describe
from streamcss.data.request import Request
from streamcss.driver.oracle import Oracle, Wrapper, instrument_of, pass_on
from streamcss.driver.pool import InstrumentPool, Member, channels_of
from streamcss.driver.watch import Watch
from streamcss.errors import LimitError

_LARGEST_CALL = 2**15  # for an oracle that sets no limit
_BREATHE_EVERY = 0.002  # seconds; an oracle that never waits must not hold the event loop


class Dispatcher:
    """A worker serves one `member` of a pool. For any other oracle, its member is None."""

    def __init__(self, oracle: Oracle, concurrency: int | None, watch: Watch) -> None:
        self._oracle, self._watch, self._state = oracle, watch, watch.state
        self._about = about = describe(oracle)
        self._calls = min(filter(None, (concurrency, about.max_calls)), default=1)
        self._limits = [anyio.Semaphore(self._calls, fast_acquire=True)]
        if about.max_calls:
            self._limits.append(channels_of(oracle, about.max_calls))
        # Spare workers keep the channels busy while the others wait for the disk.
        self._stores = isinstance(oracle, Wrapper) and oracle.stores
        self._idle: dict[Member | None, int] = {None: self._calls + self._calls // 4 * self._stores}
        if isinstance(pool := instrument_of(oracle), InstrumentPool):
            self._idle = {member: member.max_calls for member in pool.members}
        self._backlog: list[Request] = []
        self._is_ending, self._next_breath = False, 0.0
        self._failure: Exception | None = None

    async def answer_all(self, requests: AsyncGenerator[Request], time_limit: float | None) -> None:
        """`requests` must itself wait for the answers that it needs."""
        async with aclosing(requests), anyio.create_task_group() as self._tasks:
            if time_limit is not None:
                self._tasks.start_soon(self._stop_after, time_limit)
            try:
                async for request in requests:
                    self._watch.asked(request)
                    self._backlog.append(request)
                    self._start_workers()
            except Exception as error:
                self._failure = self._failure or error
            self._end_when_idle()
        self._watch.report_cells()
        if self._failure is not None:
            raise self._failure

    async def _stop_after(self, seconds: float) -> None:
        await anyio.sleep(seconds)
        self._state.stop("time_limit")

    def _end_when_idle(self) -> None:
        self._is_ending = True
        if not self._state.calls_in_flight:
            self._tasks.cancel_scope.cancel()

    def _start_workers(self) -> None:
        cells = sum(map(len, self._backlog))
        self._even_share = min(math.ceil(cells / self._calls), _LARGEST_CALL)
        for member, idle in self._idle.items():
            for _ in range(min(idle, cells)):
                self._idle[member] -= 1
                self._tasks.start_soon(self._work, member)

    def _next_call(self, member: Member | None) -> Request | None:
        if self._is_ending or self._state.stop_reason:
            return None
        for at, request in enumerate(self._backlog):
            size = min((member or self._about).max_cells or self._even_share, len(request))
            if member is None:  # slices copy nothing, which counts with one cell in a call
                call, rest = request.part(slice(0, size)), request.part(slice(size, len(request)))
            else:
                places = member.places_in(request)[:size]
                others = np.delete(np.arange(len(request)), places)
                call, rest = request.part(places), request.part(others)
            if call:
                self._backlog[at : at + 1] = [rest] if rest else []
                return call
        return None

    async def _work(self, member: Member | None) -> None:
        state, terms = self._state, self._watch.terms._replace(member=member)
        held: list[anyio.Semaphore] = []

        def release() -> None:
            while held:
                held.pop().release()

        if self._stores:
            terms = terms._replace(free_channel=release)
        while self._backlog:
            try:
                for limit in self._limits:
                    await limit.acquire()
                    held.append(limit)
                if (call := self._next_call(member)) is None:
                    break
                state.calls_in_flight += 1
                try:
                    await pass_on(self._oracle, call, terms)
                    self._watch.answered(len(call))
                except Exception as error:
                    if not (isinstance(error, LimitError) and state.stop_reason == "max_spend"):
                        self._failure, self._is_ending = self._failure or error, True
                    self._watch.answered(len(call.answered()))
                finally:
                    state.calls_in_flight -= 1
            finally:
                release()
            state.wake()
            if self._is_ending:
                self._end_when_idle()
            if member and member.has_failed:  # the others may have run out of work
                self._start_workers()
            if time.perf_counter() > self._next_breath:
                await anyio.lowlevel.checkpoint()
                self._next_breath = time.perf_counter() + _BREATHE_EVERY / self._calls
        self._idle[member] += 1
