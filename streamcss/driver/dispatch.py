"""Answers a run's requests from an oracle.

Requests wait in a backlog, from which a fixed number of workers cut their calls. When a call fails,
or the run is stopped, no new one starts, but those in flight are awaited: they are paid for.
"""

import time
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

import anyio
import anyio.lowlevel
import numpy as np

from streamcss.data.description import describe
from streamcss.data.request import Request
from streamcss.driver.channels import Channels, Slot, channels_of
from streamcss.driver.oracle import Oracle, Wrapper, instrument_of, pass_on
from streamcss.driver.pool import InstrumentPool, Member
from streamcss.driver.watch import Watch
from streamcss.errors import LimitError

_LARGEST_CALL = 2**15  # for an oracle that sets no limit
_BREATHE_EVERY = 0.002  # seconds; an oracle that never waits must not hold the event loop


@dataclass
class _Lane:
    """The workers for one instrument."""

    idle: int  # how many more may be started
    max_cells: int | None
    member: Member | None = None  # if it is one of a pool


class Dispatcher:
    def __init__(self, oracle: Oracle, concurrency: int | None, watch: Watch) -> None:
        about, pool = describe(oracle), instrument_of(oracle)
        self._oracle, self._watch = oracle, watch
        wanted = concurrency or about.max_calls or 1
        self._calls = min(wanted, about.max_calls or wanted)
        # Spare workers keep the channels busy while the others wait for the disk.
        self._stores = isinstance(oracle, Wrapper) and oracle.stores
        self._lanes = [_Lane(self._calls + self._calls // 4 * self._stores, about.max_cells)]
        if isinstance(pool, InstrumentPool):
            self._lanes = [_Lane(each.max_calls, each.max_cells, each) for each in pool.members]
        self._limits = [Channels(self._calls)]
        self._limits += [channels_of(oracle, about.max_calls)] if about.max_calls else []
        self._backlog: deque[tuple[Request, int]] = deque()  # with a size for its calls
        self._in_flight, self._is_ending, self._next_breath = 0, False, 0.0
        self._failure: Exception | None = None

    async def answer_all(self, requests: AsyncGenerator[Request], time_limit: float | None) -> None:
        """`requests` must itself wait for the answers that it needs."""
        async with aclosing(requests), anyio.create_task_group() as self._tasks:
            if time_limit is not None:
                self._tasks.start_soon(self._stop_after, time_limit)
            try:
                async for request in requests:
                    self._watch.asked(request)
                    size = min(-(-len(request) // self._calls), _LARGEST_CALL)
                    self._backlog.append((request, size))
                    self._start_workers()
            except Exception as error:
                self._failure = self._failure or error
            self._backlog.clear()
            self._cancel_when_idle()
            await anyio.sleep_forever()
        self._watch.answered(0, last=True)
        if self._failure is not None:
            raise self._failure

    async def _stop_after(self, seconds: float) -> None:
        await anyio.sleep(seconds)
        self._watch.state.stop("time_limit")

    def _cancel_when_idle(self) -> None:
        self._is_ending = True
        if not self._in_flight:
            self._tasks.cancel_scope.cancel()

    def _start_workers(self) -> None:
        for lane in self._lanes:
            for _ in range(min(lane.idle, sum(len(request) for request, _ in self._backlog))):
                lane.idle -= 1
                self._tasks.start_soon(self._work, lane)

    def _next_call(self, lane: _Lane) -> Request | None:
        if self._failure is not None or self._watch.state.stop_reason:
            return None
        for at, (request, size) in enumerate(self._backlog):
            size = min(lane.max_cells or size, len(request))
            if lane.member is None:
                call, rest = request.part(slice(0, size)), request.part(slice(size, len(request)))
            elif len(places := np.flatnonzero(lane.member.takes(request.cols))[:size]):
                call, others = request.part(places), np.delete(np.arange(len(request)), places)
                rest = request.part(others)
            else:
                continue
            if len(rest):
                self._backlog[at] = rest, size if lane.member is None else self._backlog[at][1]
            else:
                del self._backlog[at]
            return call
        return None

    async def _work(self, lane: _Lane) -> None:
        slot, terms = Slot(self._limits), self._watch.terms._replace(member=lane.member)
        if self._stores:
            terms = terms._replace(free_channel=slot.release)
        state = self._watch.state
        try:
            while self._backlog:
                await slot.acquire()
                if (call := self._next_call(lane)) is None:
                    break
                self._in_flight += 1
                state.calls_in_flight += 1
                try:
                    await pass_on(self._oracle, call, terms)
                    self._watch.answered(len(call))
                except Exception as error:
                    if not (isinstance(error, LimitError) and state.stop_reason == "max_spend"):
                        self._failure, self._is_ending = self._failure or error, True
                    self._watch.answered(len(call.answered()))
                finally:
                    self._in_flight -= 1
                    state.calls_in_flight -= 1
                    slot.release()
                state.wake()
                if self._is_ending:
                    self._cancel_when_idle()
                if lane.member is not None and lane.member.has_failed:
                    self._start_workers()
                if time.perf_counter() > self._next_breath:
                    await anyio.lowlevel.checkpoint()
                    self._next_breath = time.perf_counter() + _BREATHE_EVERY / self._calls
        finally:
            slot.release()
            lane.idle += 1
