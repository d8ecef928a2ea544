"""Keeps a run's bill, and turns what happens in it into events."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio.to_thread
import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.credentials import scrubbed
from streamcss.driver.ledger import Ledger
from streamcss.driver.oracle import Terms, tell_caller
from streamcss.events import OnEvent, Reporter
from streamcss.request import Request

_REPORT_EVERY = 0.1  # seconds


class Watch:
    def __init__(
        self, algorithm: Algorithm, occasion: str, ledger: Ledger | None, *listeners: OnEvent | None
    ) -> None:
        self._algorithm, self._report = algorithm, Reporter(*listeners)
        # A ledger of this run alone, since the caller's may serve others too.
        price = ledger.price if ledger and ledger.has_price else None
        self.bill = Ledger(price=algorithm.price_list or price)
        self._ledgers = ledgers = (self.bill, ledger) if ledger else (self.bill,)
        terms = Terms(ledgers, self._call_failed, occasion=occasion, prices=algorithm.price_list)
        self.terms = terms._replace(has_values=self._has_values, row_by_row=algorithm.row_by_row)
        self._phase, self._answered, self._next_report = "", 0, 0.0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Around the whole of the run."""
        algorithm = self._algorithm
        with algorithm.run_state.being_driven(self._report):
            try:
                facts = ["method", "shape", "n_columns", "budget", "seed"]
                facts += ["max_spend"] * bool(algorithm.price_list)
                self._report("run_started", **{name: getattr(algorithm, name) for name in facts})
                yield
            except GeneratorExit:  # a loop that is left has not failed
                raise
            except BaseException as error:
                if isinstance(error, Exception):
                    tell_caller(error, await anyio.to_thread.run_sync(algorithm.run_state.measured))
                self._report("run_failed", error=_in_words(error), **self.bill.as_dict())
                raise
        result = algorithm.result
        outcome = {"stop_reason": result.stop_reason, "cells": result.cells_measured}
        self._report("run_finished", columns=result.columns, **outcome, **self.bill.as_dict())

    @property
    def round(self) -> int:
        return self._algorithm.seen.rounds + 1

    def limit_round(self, ledger: Ledger) -> None:
        """Charge this ledger too, in place of the last round's."""
        self.terms = self.terms._replace(ledgers=(*self._ledgers, ledger))

    def asked(self, request: Request) -> None:
        if request.phase != self._phase:
            self._phase = request.phase
            self._report("phase", phase=request.phase)
        self._of_request("request", kind=request.kind, cells=len(request))

    def answered(self, cells: int, *, last: bool = False) -> None:
        """Reported in bulk, and at the latest with the `last` of a request."""
        self._answered += cells
        if self._answered and (last or time.perf_counter() > self._next_report):
            cells, self._answered = self._answered, 0
            self._next_report = time.perf_counter() + _REPORT_EVERY
            self._of_request("cells", cells=cells, cost=self.bill.cost, cached=self.bill.cached)

    def _has_values(self) -> bool:
        state = self._algorithm.run_state
        in_round = state.request is not None and np.isfinite(state.request.values).any()
        return bool(in_round or np.isfinite(state.seen.index.entries()[1]).any())

    def _call_failed(self, call: Request, error: BaseException) -> None:
        first = (int(call.rows[0]), int(call.cols[0]))
        self._of_request("call_failed", cells=len(call), first_cell=first, error=_in_words(error))

    def _of_request(self, event: str, **fields: object) -> None:
        self._report(event, phase=self._phase, request=self.round, **fields)


def _in_words(error: BaseException) -> str:
    return scrubbed(f"{type(error).__name__}: {error}".removesuffix(": "))
