"""A logged run whose requests the caller's own loop answers."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from streamcss import Request
from streamcss.algorithms.run_state import RunState
from streamcss.driver.ledger import check_limits, count
from streamcss_adapters.sessions.attempt import Course
from streamcss_adapters.sessions.journal import to_the_end


class OwnLoop:
    """After a `break`, Python closes a generator only some time later. The session cannot wait for
    that before it closes, or goes on with the run, so it keeps a hold on the loop."""

    run_state: RunState  # of the algorithm that has made the latest request

    def __init__(self, course: Course, max_pending: int) -> None:
        self.course, self.requests = course, self._lacking_cells(max_pending)
        self._task = asyncio.current_task()
        self._closing: asyncio.Future[None] | None = None

    @property
    def was_left(self) -> bool:
        """As far as the calling task can tell."""
        task = self._task
        return bool(self._closing or task is None or task.done() or task is asyncio.current_task())

    async def close(self) -> None:
        if self._closing is None and not getattr(self.requests, "ag_running", False):
            self._closing = asyncio.ensure_future(self.requests.aclose())
        if self._closing:
            await to_the_end(self._closing)

    async def _lacking_cells(self, max_pending: int) -> AsyncGenerator[Request]:
        """Of each request, the part that the file cannot answer."""
        journal = self.course.journal
        async with aclosing(self.course.attempts()) as attempts:
            async for attempt in attempts:
                self.run_state, watch, terms = attempt.run_state, attempt.watch, attempt.watch.terms
                async with attempt.running(), aclosing(attempt.requests(max_pending)) as requests:
                    async for request in requests:
                        watch.asked(request)
                        journal.state.fill(request)
                        part = request.open_part()
                        count(terms.ledgers, cached=(cached := len(request) - len(part)))
                        watch.answered(cached)
                        if len(part):
                            await attempt.admit(part, False)
                            check_limits(terms.ledgers, terms.prices, part.rows, part.cols)
                            request.round.on_fulfil = attempt.keep
                            yield part
                        if journal.queue:  # the disk may have refused some values
                            await journal.commit()
