"""An oracle that buys each cell once and keeps it in a file."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Cells, Oracle, ProtocolError, Request
from streamcss.data.description import describe
from streamcss.driver.ledger import count
from streamcss.driver.oracle import Terms, Wrapper, ignore, instrument_of, pass_on
from streamcss.numerics.arrays import Ints, among
from streamcss_adapters.identity import difference, has_grown, identify
from streamcss_adapters.sessions.events import Described, Event, Measured, Signed
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.state import Run, State
from streamcss_adapters.signs import Signs, signs_at
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import keys_of


@dataclass(eq=False)
class _Purchase:
    """Cells that some caller is measuring now."""

    keys: Ints  # sorted
    over: asyncio.Event = field(default_factory=asyncio.Event)

    def overlaps(self, keys: Ints) -> bool:
        if not len(keys) or self.keys[-1] < keys[0] or keys[-1] < self.keys[0]:
            return False
        return bool(among(keys, self.keys).any())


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
        self._path = path
        self._journal: Journal | None = None
        self._purchases: list[_Purchase] = []

    async def __aenter__(self) -> Self:
        if self._journal is not None:
            raise ProtocolError(f"{self!r} is open already")
        self._journal = await self._new_journal().__aenter__()
        try:
            await run_sync(self._claim_the_file)
        except BaseException as error:
            await self.__aexit__(type(error))
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        journal, self._journal = self.journal, None
        await journal.__aexit__(*error)

    def _new_journal(self) -> Journal:
        describe(self.inner)  # a faulty oracle must not leave an empty file
        return Journal(self._path, write=True, create=True)

    def _claim_the_file(self) -> None:
        """Record the matrix in a new file, or check that it is the recorded one, perhaps grown."""
        matrix = identify(self.inner)

        def claim(state: State) -> list[Event]:
            if state.matrix.shape != (0, 0):
                if (other := difference(state.matrix, matrix)) is None:
                    return []
                shapes = {state.matrix.shape, *(run.shape for run in state.runs)}
                if not has_grown(matrix, state.matrix, shapes, instrument_of(self.inner)):
                    raise state.error(f"it belongs to another matrix: {other}")
            return [Described(None, replace(matrix, max_cells=None, max_calls=None), state.source)]

        self.journal.write(claim)

    @property
    def measured(self) -> Cells:
        """Every cell in the file."""
        self.journal.load(whole=True)
        return self.journal.on_disk(State.all_cells)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r}, {str(self._path)!r})"

    @property
    def journal(self) -> Journal:
        if self._journal is None:
            raise ProtocolError(f"use a {type(self).__name__} inside `async with`, which opens it")
        return self._journal

    async def answer(self, call: Request, terms: Terms) -> None:
        await Buyer(self.inner, self.journal, self._purchases).answer(call, terms)


class Buyer(Wrapper):
    """The cache at work, for a run that gives its `bill` with each purchase, or for none."""

    stores = True

    def __init__(
        self,
        oracle: Oracle,
        journal: Journal,
        purchases: list[_Purchase],
        run: Run | None = None,
        bill: Callable[[], Sequence[Event]] = tuple,
    ) -> None:
        super().__init__(oracle)
        self._journal, self._purchases, self._run, self._bill = journal, purchases, run, bill
        self._signs: Signs = getattr(instrument_of(oracle), "signs", {})  # a file's bounds

    async def answer(self, call: Request, terms: Terms) -> None:
        journal, keys, bought = self._journal, keys_of(call), 0
        if (call.rows < journal.state.first_row).any():
            await run_sync(partial(journal.load, whole=True))
        # A run's next call follows its last write so closely that looking again would only keep
        # the instrument waiting.
        if len(journal.state.lacking(keys)) and not (self._run and journal.is_fresh):
            await journal.commit()  # another program may have the cells
        wanted = np.sort(keys)
        while True:
            # The state has another caller's values a moment before the disk has them.
            if other := next((each for each in self._purchases if each.overlaps(wanted)), None):
                await other.over.wait()  # and look again: it may have failed
                continue
            if not len(places := self._to_buy(keys)):
                break
            self._purchases.append(purchase := _Purchase(np.sort(keys[places])))
            try:
                await self._buy(call.part(places), terms)
            finally:
                self._purchases.remove(purchase)
                purchase.over.set()
            bought += len(places)
        count(terms.ledgers, cached=len(keys) - bought)
        call.put(journal.state.cells.find(keys)[1], journal.state.cells.errors_at(keys))

    def _to_buy(self, keys: Ints) -> Ints:
        """The places of those that the file lacks, each key once."""
        lacking = np.flatnonzero(~self._journal.state.cells.find(keys)[0])
        places = lacking[np.sort(np.unique(keys[lacking], return_index=True)[1])]
        for earlier in reversed(self._run.under_way if self._run else []):
            # A server knows a call that it has accepted only by the very same cells.
            if (is_in := np.isin(keys[places], earlier)).sum() == len(earlier):
                return np.asarray(places[is_in])
        return np.asarray(places)

    def _has_values(self) -> bool:
        return bool(np.isfinite(self._journal.state.cells.entries()[1]).any())

    async def _buy(self, part: Request, terms: Terms) -> None:
        call = Request(part.rows, part.cols)  # so that the run sees no value before the disk has it
        try:
            own = terms._replace(free_channel=ignore, has_values=self._has_values)
            await pass_on(self.inner, call, own)
            terms.free_channel()
        finally:  # a call that failed may have brought some values
            try:
                if len(cells := call.answered()):
                    run, signs = self._run.id if self._run else None, signs_at(cells, self._signs)
                    signed = [Signed(run, cells.rows, cells.cols, signs)] * any(signs)
                    await self._journal.commit([Measured(run, cells), *signed, *self._bill()])
            except BaseException:
                part.put(call.values, call.errors)
                raise
            if not call.fulfilled:
                part.put(call.values, call.errors)
