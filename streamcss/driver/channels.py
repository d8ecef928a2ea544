"""Keeps an instrument's limit on calls at once, also when several runs share the instrument."""

import threading
from weakref import WeakValueDictionary

import anyio

from streamcss.driver.oracle import Oracle, Wrapper


class Channels:
    def __init__(self, instrument: object, count: int) -> None:
        self._instrument = instrument  # while it is held, its id cannot be reused
        self.free = anyio.Semaphore(count, fast_acquire=True)


_in_use: WeakValueDictionary[object, Channels] = WeakValueDictionary()


def channels_of(oracle: Oracle, max_calls: int) -> Channels:
    """The same object for all runs on this event loop, for as long as one of them holds it."""
    while isinstance(oracle, Wrapper):
        oracle = oracle._inner
    key = (id(oracle), max_calls, threading.get_ident(), anyio.get_cancelled_exc_class())
    return _in_use.setdefault(key, Channels(oracle, max_calls))
