"""Keeps a run's bill, and turns what happens in it into events."""

import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager

import numpy as np
from anyio.to_thread import run_sync

from streamcss.algorithms.base import Algorithm
from streamcss.data.request import Request
from streamcss.driver.ledger import Ledger
from streamcss.driver.oracle import Terms, first_cell, in_words, tell_caller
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
        self.report, self._on_event = Reporter(log, on_event), on_event
        # A ledger of this run alone, since the caller's may serve others too.
        price = ledger.price if ledger and ledger.has_price else None
        self.bill = Ledger(price=algorithm.price_list or price)
        self.terms = Terms(
            (self.bill, ledger) if ledger else (self.bill,),
            self._call_failed,
            occasion=occasion,
            prices=algorithm.price_list,
            row_by_row=algorithm.row_by_row,
            has_values=lambda: bool(np.isfinite(algorithm.measured.values).any()),
        )
        self._rounds_reported = self._round = algorithm.seen.rounds
        self._phase, self._answered, self._next_report = "", 0, 0.0

    @asynccontextmanager
    async def running(self, reports_end: bool = True) -> AsyncIterator[None]:
        """Around the whole of the run."""
        algorithm, facts = self._algorithm, ["method", "shape", "n_columns", "budget", "seed"]
        if algorithm.price_list:
            facts.append("max_spend")
        with self.state.being_driven(self.report):
            try:
                self.report("run_started", **{name: getattr(algorithm, name) for name in facts})
                yield
            except GeneratorExit:  # a loop that is left has not failed
                raise
            except BaseException as error:
                if isinstance(error, Exception):
                    tell_caller(error, await run_sync(self.state.measured))
                self.report("run_failed", error=in_words(error), **self.bill.as_dict())
                raise
        if reports_end and (result := self.state.result):
            self.report(
                "run_finished",
                columns=result.columns,
                stop_reason=result.stop_reason,
                cells=result.cells_measured,
                **self.bill.as_dict(),
            )

    async def requests(self, max_pending: int) -> AsyncGenerator[Request]:
        """The run's, with an event after each round for a caller who is listening."""
        async with aclosing(self.state.requests(max_pending)) as requests:
            async for request in requests:
                if max_pending:  # the instruments get their work first
                    request.round.on_second_answer = self.report.second_answer
                    yield request
                await self._report_rounds(request.round.number - 1)
                if not (max_pending or self.state.stop_reason):
                    yield request
        await self._report_rounds(self.state.seen.rounds)

    async def _report_rounds(self, last: int) -> None:
        self.report_cells()
        if self._on_event is not None and self._rounds_reported < last:
            columns, r2 = await run_sync(self._algorithm.standing)
            facts = dict(zip(("r2", "r2_low", "r2_high"), r2 or [None] * 3, strict=True))
            while self._rounds_reported < last:
                self._rounds_reported += 1
                self.report(
                    "round_finished", request=self._rounds_reported, columns=columns, **facts
                )

    def asked(self, request: Request) -> None:
        self._round = request.round.number
        if request.phase != self._phase:
            self._phase = request.phase
            self.report("phase", phase=request.phase)
        self._of_request("request", kind=request.kind, cells=len(request))

    def answered(self, cells: int) -> None:
        """They are reported in bulk, and at the latest when their round ends."""
        self._answered += cells
        if time.perf_counter() > self._next_report:
            self.report_cells()

    def report_cells(self) -> None:
        if cells := self._answered:
            self._answered, self._next_report = 0, time.perf_counter() + _REPORT_EVERY
            self._of_request("cells", cells=cells, cost=self.bill.cost, cached=self.bill.cached)

    def _call_failed(self, call: Request, error: BaseException) -> None:
        facts = {"cells": len(call), "first_cell": first_cell(call), "error": in_words(error)}
        if isinstance(error, UnfinishedError):  # a session sends the very same call again
            facts["under_way"] = [call.rows.tolist(), call.cols.tolist()]
        self._of_request("call_failed", **facts)

    def _of_request(self, event: str, **fields: object) -> None:
        self.report(event, phase=self._phase, request=self._round, **fields)
