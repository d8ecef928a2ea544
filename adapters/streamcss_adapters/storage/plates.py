"""A session's plates, which are kept as events. Call these within a transaction."""

import json

import numpy as np

from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Ints
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import STRIDE


async def load_plate_format(database: Database) -> tuple[int, tuple[int, ...]] | None:
    """The number of wells, and those that are kept for controls."""
    for (data,) in await database.query("SELECT data FROM events WHERE event = 'plate_format'"):
        facts = json.loads(data)
        return facts["wells"], tuple(facts["controls"])
    return None


async def load_layouts(database: Database) -> list[list[Ints]]:
    """For each round that went out, the plate, well, row and column of its cells."""
    events = await database.query("SELECT data FROM events WHERE event = 'plates' ORDER BY id")
    layouts = (json.loads(data) for (data,) in events)
    names = "plates", "wells", "rows", "cols"
    return [[np.array(layout[name], np.int64) for name in names] for layout in layouts]


async def load_plates(database: Database) -> dict[int, Ints]:
    """The keys of each plate's cells, well by well."""
    return {
        int(number): cell_keys(rows, cols, STRIDE)[numbers == number]
        for numbers, _, rows, cols in await load_layouts(database)
        for number in np.unique(numbers)
    }
