"""The cells of a stream's past rows, which stay on the disk until someone asks for one."""

import threading
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.hash_index import HashIndex
from streamcss_adapters.storage.keys import STRIDE, positions
from streamcss_adapters.storage.records import load_record, save_record


class Shelf(NamedTuple):
    """A range of blocks, the range of rows in which their cells lie, and how many those are."""

    after_block: int = 0
    last_block: int = 0
    first_row: int = STRIDE
    last_row: int = -1
    cells: int = 0


async def load_shelf(database: Database) -> Shelf:
    return Shelf(**await load_record(database, None, "shelf") or {})


async def extend_shelf(database: Database, run: int, next_row: int) -> None:
    """Up to the first block that has a cell of `next_row` or later. It starts with the `run`'s."""
    shelf = await load_shelf(database)
    if not shelf.cells:
        select = "SELECT min(id) - 1 FROM blocks WHERE run = ? AND NOT given"
        ((start,),) = await database.query(select, run)
        if start is None:
            return
        shelf = Shelf(start, start)
    shelf = await _extended(database, shelf, next_row)
    await save_record(database, None, "shelf", shelf._asdict())


async def _extended(database: Database, shelf: Shelf, next_row: int) -> Shelf:
    while more := await blocks.load_some(database, shelf.last_block):
        for block in more:
            rows = positions(blocks.unpack_own(database, [block])[0])[0]
            first, last = rows.min(initial=shelf.first_row), rows.max(initial=shelf.last_row)
            if last >= next_row:
                return shelf
            shelf = Shelf(shelf.after_block, block[0], first, last, shelf.cells + len(rows))
    return shelf


class FileIndex:
    """All of a file's cells, like a `HashIndex`. It reads the shelf when it first needs it."""

    def __init__(self, database: Database, shelf: Shelf) -> None:
        self.shelf, self.at_hand = shelf, HashIndex()
        self._database, self._lock = database, threading.Lock()
        self._shelved: HashIndex | None = None

    def __len__(self) -> int:
        return len(self.at_hand) + self.shelf.cells

    def find(self, keys: Ints) -> tuple[Mask, Floats]:
        """Which keys are present, and their values (NaN for the others)."""
        found, values = self.at_hand.find(keys)
        if self.shelf.cells and not found.all():
            rows = positions(keys)[0]
            older = ~found & (self.shelf.first_row <= rows) & (rows <= self.shelf.last_row)
            if older.any():
                found[older], values[older] = self._from_the_shelf().find(keys[older])
        return found, values

    def entries(self) -> tuple[Ints, Floats]:
        """All keys in order, and their values."""
        if not self.shelf.cells:
            return self.at_hand.entries()
        new, old = self.at_hand.entries(), self._from_the_shelf().entries()
        keys, values = np.r_[new[0], old[0]], np.r_[new[1], old[1]]
        order = np.argsort(keys, kind="stable")
        return keys[order], values[order]

    def _from_the_shelf(self) -> HashIndex:
        with self._lock:
            if self._shelved is None:
                select = f"SELECT {blocks.PACKED}, given FROM blocks WHERE id > ? AND id <= ?"
                rows = self._database.query_now(select, *self.shelf[:2])
                (index := HashIndex()).add(*blocks.unpack_own(self._database, rows))
                self._shelved = index
            return self._shelved
