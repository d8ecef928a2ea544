"""The cells that people have told, in the order of their files' lines."""

from itertools import groupby

from streamcss.numerics.arrays import Ints
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import Database


async def load_told_batches(database: Database) -> list[Ints]:
    """The keys in each file."""
    rows = await database.query(
        f"SELECT time, {blocks.PACKED} FROM blocks WHERE NOT given "
        "AND run IN (SELECT run FROM events WHERE event = 'told') ORDER BY id"
    )
    files = ([row[1:] for row in alike] for _, alike in groupby(rows, key=lambda row: row[0]))
    return [blocks.unpack(database, each)[0] for each in files]
