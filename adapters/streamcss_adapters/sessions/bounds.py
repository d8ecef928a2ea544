"""Keeps the signs of readings such as >10 in a session, and finds them again."""

from typing import NamedTuple

import numpy as np

from streamcss import Cells
from streamcss.numerics.arrays import Mask
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.signs import by_cell, signs_at
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.signs import (
    begin_keeping_signs,
    load_older_cells,
    load_signs,
    log_signs,
)
from streamcss_adapters.storage.store import Store


class StoredSigns(NamedTuple):
    signs: list[str]
    unknown: Mask  # stored by a release that kept no signs, so it may have had one

    def differ(self, signs: list[str]) -> Mask:
        return np.asarray((np.array(self.signs, str) != np.array(signs, str)) & ~self.unknown)


async def stored_signs(database: Database, cells: Cells) -> StoredSigns:
    """Within a transaction."""
    signs = await load_signs(database)
    unknown = np.isin(keys_of(cells), await load_older_cells(database))
    for at in np.flatnonzero(unknown) if signs else ():
        unknown[at] = (cells.rows[at], cells.cols[at]) not in signs
    return StoredSigns(signs_at(cells, signs), unknown)


async def keep_signs_of(store: Store, source: Matrix | None) -> None:
    """Of the cells that will be measured, and of those that an earlier release has measured."""

    async def work(database: Database) -> None:
        await begin_keeping_signs(database)
        if source and source.signs:
            rows, cols = np.array(list(source.signs), dtype=np.int64).T
            cells = Cells(rows, cols, source.data[rows, cols])
            same = store.index.find(keys_of(cells))[1] == cells.values
            lost = same & (await stored_signs(database, cells)).unknown
            signs = np.array(list(source.signs.values()))[lost].tolist()
            await log_signs(database, None, by_cell(rows[lost], cols[lost], signs))

    await store.write(work)
    store.source_signs = source.signs if source else {}
