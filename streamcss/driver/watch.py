"""Keeps a run's bill, and turns what happens in it into events."""

import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager

import anyio.to_thread
import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.credentials import scrubbed
from streamcss.data.request import Request
from streamcss.driver.ledger import Ledger
from streamcss.driver.oracle import Terms, tell_caller
from streamcss.errors import UnfinishedError
from streamcss.events import OnEvent, Reporter

_REPORT_EVERY = 0.1  # seconds


class Watch:
    def __init__(
        self,
        algorithm: Algorithm,
        occasion: str,
        ledger: Ledger | None,
        on_event: OnEvent | None,
        log: OnEvent | None = None,
    ) -> None:
        self._algorithm, self.state = algorithm, algorithm.run_state
        self.report, self._is_followed = Reporter(log, on_event), on_event is not None
        self._rounds_reported = self._round = algorithm.seen.rounds
        # A ledger of this run alone, since the caller's may serve others too.
        price = ledger.price if ledger and ledger.has_price else None
        self.bill = Ledger(price=algorithm.price_list or price)
        ledgers = (self.bill, ledger) if ledger else (self.bill,)
        terms = Terms(ledgers, self._call_failed, occasion=occasion, prices=algorithm.price_list)
        self.terms = terms._replace(has_values=self._has_values, row_by_row=algorithm.row_by_row)
        self._phase, self._answered, self._next_report = "", 0, 0.0

    @asynccontextmanager
    async def running(self, reports_end: bool = True) -> AsyncIterator[None]:
        """Around the whole of the run."""
        algorithm = self._algorithm
        with algorithm.run_state.being_driven(self.report):
            try:
                facts = ["method", "shape", "n_columns", "budget", "seed"]
                facts += ["max_spend"] * bool(algorithm.price_list)
                self.report("run_started", **{name: getattr(algorithm, name) for name in facts})
                yield
            except GeneratorExit:  # a loop that is left has not failed
                raise
            except BaseException as error:
                if isinstance(error, Exception):
                    tell_caller(error, await anyio.to_thread.run_sync(algorithm.run_state.measured))
                self.report("run_failed", error=_in_words(error), **self.bill.as_dict())
                raise
        if reports_end and (result := self.state.result) is not None:
            outcome = {"stop_reason": result.stop_reason, "cells": result.cells_measured}
            self.report("run_finished", columns=result.columns, **outcome, **self.bill.as_dict())

    async def requests(self, max_pending: int) -> AsyncGenerator[Request]:
        """The run's, with an event after each round for a caller who is listening."""
        async with aclosing(self.state.requests(max_pending)) as requests:
            async for request in requests:
                if max_pending:
                    request.round.on_second_answer = self.report.second_answer
                    yield request  # the instruments get their work first
                    await self._report_rounds(request.round.number - 1)
                    continue
                await self._report_rounds(request.round.number - 1)
                if not self.state.stop_reason:
                    yield request
        await self._report_rounds(self.state.seen.rounds)

    async def _report_rounds(self, last: int) -> None:
        self.answered(0, last=True)
        if self._is_followed and self._rounds_reported < last:
            columns, r2 = await anyio.to_thread.run_sync(self._algorithm.standing)
            facts = dict(zip(("r2", "r2_low", "r2_high"), r2 or [None] * 3, strict=True))
            for number in range(self._rounds_reported + 1, last + 1):
                self.report("round_finished", request=number, columns=columns, **facts)
            self._rounds_reported = last

    def asked(self, request: Request) -> None:
        self._round = request.round.number
        if request.phase != self._phase:
            self._phase = request.phase
            self.report("phase", phase=request.phase)
        self._of_request("request", kind=request.kind, cells=len(request))

    def answered(self, cells: int, *, last: bool = False) -> None:
        """Reported in bulk, and at the latest with the `last` of a request."""
        self._answered += cells
        if self._answered and (last or time.perf_counter() > self._next_report):
            cells, self._answered = self._answered, 0
            self._next_report = time.perf_counter() + _REPORT_EVERY
            self._of_request("cells", cells=cells, cost=self.bill.cost, cached=self.bill.cached)

    def _has_values(self) -> bool:
        seen = self.state.seen
        in_round = any(np.isfinite(request.values).any() for request in seen.unfinished)
        return bool(in_round or np.isfinite(seen.index.entries()[1]).any())

    def _call_failed(self, call: Request, error: BaseException) -> None:
        first = (int(call.rows[0]), int(call.cols[0]))
        facts: dict[str, object] = {"cells": len(call), "first_cell": first}
        if isinstance(error, UnfinishedError):  # a session sends the very same call again
            facts["under_way"] = [call.rows.tolist(), call.cols.tolist()]
        self._of_request("call_failed", **facts, error=_in_words(error))

    def _of_request(self, event: str, **fields: object) -> None:
        self.report(event, phase=self._phase, request=self._round, **fields)


def _in_words(error: BaseException) -> str:
    return scrubbed(f"{type(error).__name__}: {error}".removesuffix(": "))
