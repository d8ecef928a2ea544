"""A logged run whose requests the caller's own loop answers."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from numpy.typing import ArrayLike

from streamcss import Algorithm, Request
from streamcss.driver.ledger import charge, check_limits, count
from streamcss.driver.watch import Watch
from streamcss_adapters.sessions.committing import Guard
from streamcss_adapters.sessions.logged_run import LoggedRun
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.pending_log import PendingLog
from streamcss_adapters.storage.recorder import Recorder
from streamcss_adapters.storage.store import Store
from streamcss_adapters.storage.tasks import to_the_end

Loop = AsyncGenerator[Request, ArrayLike | None]


class OwnLoop:
    """After a `break`, Python closes a generator only some time later. The session cannot wait for
    that before it closes, or goes on with the run, so it keeps a hold on the loop."""

    def __init__(self, requests: Loop) -> None:
        self.requests, self._task = requests, asyncio.current_task()
        self._closing: asyncio.Future[None] | None = None

    @property
    def was_left(self) -> bool:
        """As far as the calling task can tell."""
        task = self._task
        return bool(self._closing or task is None or task.done() or task is asyncio.current_task())

    async def close(self) -> None:
        if self._closing is None and not getattr(self.requests, "ag_running", False):
            self._closing = asyncio.ensure_future(self.requests.aclose())
        if self._closing is not None:
            await to_the_end(self._closing)


async def lacking_cells(
    logged_run: LoggedRun, algorithm: Algorithm | None, store: Store, recorder: Recorder
) -> Loop:
    """Of each request, the part that the file cannot answer."""
    await recorder.open()
    guard = Guard(store, logged_run)
    async with aclosing(logged_run.requests(algorithm)) as requests:
        async for request in requests:
            try:
                watch = logged_run.watch
                watch.asked(request)
                _answer_from_file(request, store, watch)
                if not request.fulfilled:
                    await store.sync()  # another run may have bought some of it meanwhile
                    _answer_from_file(request.open_part(), store, watch)
                if not request.fulfilled:
                    await guard.commit(lacking := request.open_part())
                    check_limits(
                        watch.terms.ledgers, watch.terms.prices, lacking.rows, lacking.cols
                    )
                    lacking = lacking.telling(
                        partial(_keep, recorder, watch, logged_run.pending_log)
                    )
                    lacking.settle((yield lacking))
                    await recorder.flush()
                watch.answered(0, last=True)
            except GeneratorExit:
                raise
            except BaseException as error:
                await requests.athrow(error)


def _answer_from_file(request: Request, store: Store, watch: Watch) -> None:
    found, values = store.index.find(keys_of(request))
    request.part(places := found.nonzero()[0]).put(values[places])
    count(watch.terms.ledgers, cached=len(places))
    watch.answered(len(places))


def _keep(recorder: Recorder, watch: Watch, pending_log: PendingLog, part: Request) -> None:
    try:
        charge(watch.terms.ledgers, watch.terms.prices, part.rows, part.cols, paid=True)
    finally:
        recorder.put(part.answered(), pending_log)
    watch.answered(len(part))
