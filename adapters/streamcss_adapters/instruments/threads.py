"""Blocking work in threads that a timeout can leave behind."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import anyio
import anyio.to_thread

_AT_ONCE = nullcontext()


def start_thread(
    work: Callable[[], Any], place: AbstractContextManager[Any] = _AT_ONCE
) -> Future[Any]:
    """The work waits for its `place`. Its thread is a daemon, so a hung one lets Python exit."""
    future: Future[Any] = Future()

    def run() -> None:
        with place:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return future


async def until_done(
    future: Future[Any], tick: float | None = None, on_tick: Callable[[], None] = lambda: None
) -> None:
    over, limiter = threading.Event(), anyio.CapacityLimiter(1)  # not anyio's shared 40 threads
    future.add_done_callback(lambda _: over.set())
    try:
        while not await anyio.to_thread.run_sync(
            over.wait, tick, abandon_on_cancel=True, limiter=limiter
        ):
            on_tick()
    finally:
        over.set()
