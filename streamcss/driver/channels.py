"""Keeps the limits on calls at once: a run's own, and the instrument's, which runs share."""

import threading
from weakref import WeakValueDictionary

import anyio

from streamcss.driver.oracle import Oracle, instrument_of


class Channels:
    def __init__(self, count: int, instrument: object = None) -> None:
        self._instrument = instrument  # while it is held, its id cannot be reused
        self.free = anyio.Semaphore(count, fast_acquire=True)


_in_use: WeakValueDictionary[object, Channels] = WeakValueDictionary()


def channels_of(oracle: Oracle, max_calls: int, in_pool: bool = False) -> Channels:
    """The same object for all runs on this event loop, for as long as one of them holds it."""
    oracle = instrument_of(oracle)
    key = (id(oracle), max_calls, in_pool, threading.get_ident(), anyio.get_cancelled_exc_class())
    return _in_use.setdefault(key, Channels(max_calls, oracle))


class Slot:
    """One worker's hold on a channel of each limit. Releasing it twice is harmless."""

    def __init__(self, limits: list[Channels]) -> None:
        self._limits = limits
        self._held: list[Channels] = []

    async def acquire(self) -> None:
        for limit in self._limits:
            await limit.free.acquire()
            self._held.append(limit)

    def release(self) -> None:
        while self._held:
            self._held.pop().free.release()
