"""An oracle that buys each cell once and keeps it in a file."""

import asyncio
from dataclasses import dataclass, field
from typing import Self

import anyio.to_thread
import numpy as np

from streamcss import Cells, Oracle, ProtocolError, Request
from streamcss.driver.ledger import count
from streamcss.driver.oracle import Terms, Wrapper, ignore, instrument_of, pass_on
from streamcss.numerics.arrays import Floats, Ints, among, is_increasing
from streamcss_adapters.identity import identify
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.pending_log import PendingLog
from streamcss_adapters.storage.store import Store


@dataclass(eq=False)
class _Purchase:
    """Cells that some caller is measuring now."""

    keys: Ints  # sorted
    over: asyncio.Event = field(default_factory=asyncio.Event)

    def __post_init__(self) -> None:
        self.first, self.last = int(self.keys[0]), int(self.keys[-1])

    def overlaps(self, other: "_Purchase") -> bool:
        if self.last < other.first or other.last < self.first:
            return False
        return bool(among(other.keys, self.keys).any())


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
        self._opened: Store | None = None
        self._purchases: list[_Purchase] = []

    async def __aenter__(self) -> Self:
        if self._opened is not None:
            raise ProtocolError(f"{self!r} is open already")
        self._opened = await (await self._new_store()).__aenter__()
        return self

    async def _new_store(self) -> Store:
        matrix = await anyio.to_thread.run_sync(identify, self.inner)
        of_part = getattr(instrument := instrument_of(self.inner), "identity_of_part", None)
        own = of_part and getattr(instrument, "identity", None) == matrix.identity
        return Store(self._path, matrix, of_part if own else None)

    async def __aexit__(self, *error: object) -> None:
        store, self._opened = self.store, None
        await store.__aexit__(*error)

    @property
    def measured(self) -> Cells:
        """Every cell in the file."""
        return self.store.cells()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r}, {str(self._path)!r})"

    @property
    def store(self) -> Store:
        if self._opened is None:
            raise ProtocolError(f"use a {type(self).__name__} inside `async with`, which opens it")
        return self._opened

    def buying_for(self, pending_log: PendingLog | None) -> "_Buying":
        """This cache, such that what it buys is entered in a run's log."""
        return _Buying(self.inner, self.store, self._purchases, pending_log)

    async def answer(self, call: Request, terms: Terms) -> None:
        await self.buying_for(None).answer(call, terms)


class _Buying(Wrapper):
    stores = True

    def __init__(
        self,
        oracle: Oracle,
        store: Store,
        purchases: list[_Purchase],
        pending_log: PendingLog | None,
    ):
        super().__init__(oracle)
        self._store, self._purchases, self._pending_log = store, purchases, pending_log

    async def answer(self, call: Request, terms: Terms) -> None:
        store, keys = self._store, keys_of(call)
        size, bought = len(store.index), 0
        found, values = store.index.find(keys)
        while not found.all():
            # Another process may have the cells. A run's next call follows its last write so
            # closely that looking again would only keep the instrument waiting.
            if self._pending_log is None or not store.just_synced:
                await store.sync()
            if len(store.index) != size:
                size, (found, values) = len(store.index), store.index.find(keys)
                continue
            places, wanted = _once_each(keys, np.flatnonzero(~found))
            purchase = _Purchase(wanted)
            if other := next((each for each in self._purchases if each.overlaps(purchase)), None):
                await other.over.wait()  # and look again: it may have failed
                continue
            self._purchases.append(purchase)
            try:
                values[places] = await self._buy(call.part(places), keys[places], terms)
            finally:
                self._purchases.remove(purchase)
                purchase.over.set()
            found[places], bought = True, len(places)
            if store.others_wrote:  # their value stands if they were first
                found, values = store.index.find(keys)
        count(terms.ledgers, cached=len(keys) - bought)
        call.put(values)

    def _has_values(self) -> bool:
        return bool(np.isfinite(self._store.index.entries()[1]).any())

    async def _buy(self, part: Request, keys: Ints, terms: Terms) -> Floats:
        try:
            await pass_on(
                self.inner, part, terms._replace(free_channel=ignore, has_values=self._has_values)
            )
            terms.free_channel()
        finally:  # a call that failed may have brought some values
            values = part.values
            if (came := ~np.isinf(values)).any():
                await self._store.put(keys[came], values[came], self._pending_log)
        return values


def _once_each(keys: Ints, places: Ints) -> tuple[Ints, Ints]:
    """`places` without those whose key has come before, and their keys in order."""
    if is_increasing(ordered := keys[places]) or is_increasing(ordered := np.sort(ordered)):
        return places, ordered
    ordered, first = np.unique(keys[places], return_index=True)
    return places[np.sort(first)], ordered
