"""The cells that people have told, in the order of their files' lines."""

from itertools import groupby

from streamcss import Cells
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import as_cells


async def load_told_batches(database: Database) -> list[Cells]:
    """One for each file, with the values as they are now."""
    rows = await database.query(
        f"SELECT time, {blocks.PACKED} FROM blocks WHERE NOT given "
        "AND run IN (SELECT run FROM events WHERE event = 'told') ORDER BY id"
    )
    files = ([row[1:] for row in alike] for _, alike in groupby(rows, key=lambda row: row[0]))
    return [as_cells(*blocks.unpack(database, each)) for each in files]
