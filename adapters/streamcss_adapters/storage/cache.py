"""An oracle that buys each cell once and keeps it in a file."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import anyio.to_thread
import numpy as np

from streamcss import Cells, Oracle, ProtocolError
from streamcss.cells import cell_keys
from streamcss.driver.ledger import count
from streamcss.driver.oracle import Storing, attach_measured, forward, salvage, watchers
from streamcss.numerics.arrays import Floats, Ints, among, is_increasing
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.matrix_record import MatrixRecord
from streamcss_adapters.storage.store import Buyer, Store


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


class SqliteCache(Storing):
    """Use with `async with`. Only cells that the file lacks reach `oracle`, and their values are
    on the disk before they are handed on. The file refuses any other matrix."""

    def __init__(self, oracle: Oracle, path: FilePath) -> None:
        super().__init__(oracle)
        self._path = path
        self._opened: Store | None = None
        self._purchases: list[_Purchase] = []

    async def __aenter__(self) -> Self:
        if self._opened is not None:
            raise ProtocolError(f"{self!r} is open already")
        matrix = await anyio.to_thread.run_sync(MatrixRecord.of, self._inner)
        self._opened = await Store(self._path, matrix).__aenter__()
        return self

    async def __aexit__(self, *error: object) -> None:
        store, self._opened = self._store, None
        await store.__aexit__(*error)

    @property
    def measured(self) -> Cells:
        """Every cell in the file."""
        return self._store.cells()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._inner!r}, {str(self._path)!r})"

    @property
    def _store(self) -> Store:
        if self._opened is None:
            raise ProtocolError(f"use a {type(self).__name__} inside `async with`, which opens it")
        return self._opened

    async def _measure_and_store(
        self, rows: Ints, cols: Ints, answered: Callable[[], None], buyer: Buyer | None = None
    ) -> Floats:
        store, keys = self._store, cell_keys(rows, cols, self.shape[0])
        seen, bought = len(store.index), 0
        found, values = store.index.find(keys)
        while not found.all():
            # Another process may have the cells. A run's next call follows its last write so
            # closely that looking again would only keep the instrument waiting.
            if buyer is None or not store.just_synced:
                await store.sync()
            if len(store.index) != seen:
                seen, (found, values) = len(store.index), store.index.find(keys)
                if found.all():
                    break
            places, wanted = _once_each(keys, np.flatnonzero(~found))
            purchase = _Purchase(wanted)
            if other := next((each for each in self._purchases if each.overlaps(purchase)), None):
                await other.over.wait()  # and look again: it may have failed
                continue
            self._purchases.append(purchase)
            try:
                values[places] = await self._buy(store, rows[places], cols[places], answered, buyer)
            finally:
                self._purchases.remove(purchase)
                purchase.over.set()
            found[places], bought = True, len(places)
            if store.others_wrote:  # their value stands if they were first
                found, values = store.index.find(keys)
        count(watchers.get().ledgers, cached=len(keys) - bought)
        return values

    async def _buy(
        self,
        store: Store,
        rows: Ints,
        cols: Ints,
        answered: Callable[[], None],
        buyer: Buyer | None,
    ) -> Floats:
        async def keep(cells: Cells) -> None:
            keys = cell_keys(cells.rows, cells.cols, self.shape[0])
            try:
                await store.put(keys, cells.values.copy(), buyer)
            except BaseException as error:
                attach_measured(error, cells)
                raise

        try:
            values = await forward(self._inner, rows, cols)
        except BaseException as error:
            kept, values = salvage(error, rows, cols, self.shape[0])
            if kept.any():
                await keep(Cells(rows[kept], cols[kept], values[kept]))
            raise
        values = values.copy()  # the instrument may reuse its buffer for the next call
        answered()
        await keep(Cells(rows, cols, values))
        return values


def _once_each(keys: Ints, places: Ints) -> tuple[Ints, Ints]:
    """`places` without those whose key has come before, and their keys in order."""
    if is_increasing(ordered := keys[places]) or is_increasing(ordered := np.sort(ordered)):
        return places, ordered
    ordered, first = np.unique(keys[places], return_index=True)
    return places[np.sort(first)], ordered
