"""An oracle that buys each cell once and keeps it in a file."""

import asyncio
from dataclasses import replace
from functools import partial
from typing import Self
from weakref import WeakValueDictionary

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Cells, Oracle, Request
from streamcss.data.description import Description
from streamcss.driver.ledger import count
from streamcss.driver.oracle import Terms, Wrapper, ignore, instrument_of, pass_on
from streamcss.numerics.arrays import Ints, among
from streamcss_adapters.identity import difference, has_grown, identify
from streamcss_adapters.sessions.attempt import Attempt
from streamcss_adapters.sessions.events import Described, Event, Measured, Signed
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.state import State
from streamcss_adapters.signs import signs_at
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import joined, keys_of


class SqliteCache(Wrapper):
    """An oracle that buys each cell once, and keeps it in a file. Use it with `async with`.

    Only cells that the file lacks reach `oracle`, and their values are on the disk before they are
    handed on.

    Parameters
    ----------
    oracle : Oracle
    path : str or path
        Created if need be. A file of another matrix is refused.
    """

    stores = True

    def __init__(self, oracle: Oracle, path: FilePath) -> None:
        super().__init__(oracle)
        self.journal = Journal(path)
        # The logged runs that are being driven through it, by the occasion that their calls name.
        self._attempts = WeakValueDictionary[str, Attempt]()
        self._being_bought: dict[Request, Ints] = {}
        self._purchase_ended = asyncio.Event()

    async def __aenter__(self) -> Self:
        matrix = await run_sync(identify, self.inner)  # a faulty oracle must not leave a file
        await self.journal.open(write=True, create=True, first=partial(self._claim, matrix))
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.journal.__aexit__(*error)

    def _claim(self, matrix: Description, state: State) -> list[Event]:
        """Record the matrix in a new file, or check that it is the recorded one, perhaps grown."""
        if state.matrix.shape != (0, 0):
            if (other := difference(state.matrix, matrix)) is None:
                return []
            shapes = {state.matrix.shape, *(run.shape for run in state.runs)}
            if not has_grown(matrix, state.matrix, shapes, instrument_of(self.inner)):
                raise state.error(f"it belongs to another matrix: {other}")
        return [Described(None, replace(matrix, max_cells=None, max_calls=None), state.source)]

    @property
    def state(self) -> State:
        return self.journal.state

    @property
    def measured(self) -> Cells:
        """Every cell in the file."""
        return self.journal.load().all_cells()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r}, {self.state.name!r})"

    async def answer(self, call: Request, terms: Terms) -> None:
        keys, cached, attempt = keys_of(call), len(call), self._attempts.get(terms.occasion)
        if (call.rows < self.state.first_row).any():
            await run_sync(self.journal.load)
        while len(self.state.lacking(keys)):
            # Another program may have the cells. But a run's next call follows its last write so
            # closely that looking again would only keep the instrument waiting.
            if not (attempt and self.journal.is_fresh):
                await self.journal.commit()
            places = self._to_buy(keys, attempt.run.under_way if attempt else [])
            if among(joined(self._being_bought.values()), wanted := np.sort(keys[places])).any():
                await self._purchase_ended.wait()  # and look again: it may have failed
            elif len(part := call.part(places)):
                self._being_bought[part] = wanted
                try:
                    await self._buy(part, terms, attempt)
                finally:
                    del self._being_bought[part]
                    self._purchase_ended.set()
                    self._purchase_ended = asyncio.Event()
                cached -= len(part)
        count(terms.ledgers, cached=cached)
        call.put(self.state.cells.find(keys)[1], self.state.cells.errors_at(keys))

    def _to_buy(self, keys: Ints, under_way: list[Ints]) -> Ints:
        """The places of those that the file lacks, each key once."""
        lacking = np.flatnonzero(~self.state.cells.find(keys)[0])
        places: Ints = lacking[np.sort(np.unique(keys[lacking], return_index=True)[1])]
        for earlier in reversed(under_way):
            # A server knows a call that it has accepted only by the very same cells.
            if (is_in := np.isin(keys[places], earlier)).sum() == len(earlier):
                return places[is_in]
        return places

    def _has_values(self) -> bool:
        return bool(np.isfinite(self.state.cells.entries()[1]).any())

    async def _buy(self, part: Request, terms: Terms, attempt: Attempt | None) -> None:
        call = Request(part.rows, part.cols)  # so that the run sees no value before the disk has it
        try:
            own = terms._replace(free_channel=ignore, has_values=self._has_values)
            await pass_on(self.inner, call, own)
            terms.free_channel()
        finally:  # a call that failed may have brought some values
            try:
                if len(cells := call.answered()):
                    run, bill = (attempt.run.id, attempt.bill()) if attempt else (None, [])
                    signs = signs_at(cells, getattr(instrument_of(self.inner), "signs", {}))
                    signed = [Signed(run, cells.rows, cells.cols, signs)] * any(signs)
                    await self.journal.commit([Measured(run, cells), *signed, *bill])
            except BaseException:
                part.put(call.values, call.errors)  # so that the error carries them
                raise
            if not call.fulfilled:  # it has failed, so `answer` will not fill them in
                part.put(call.values, call.errors)
