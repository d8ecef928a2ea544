"""The signs of a session's cells, which are kept as events. Call these within a transaction."""

import json

from streamcss.numerics.arrays import Ints
from streamcss_adapters.signs import Signs
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.events import log, signs_in


async def log_signs(database: Database, run: int | None, signs: Signs) -> None:
    if signs:
        rows, cols = zip(*signs, strict=True)
        await log(database, run, "signs", rows=rows, cols=cols, signs=list(signs.values()))


async def load_signs(database: Database) -> Signs:
    """The sign is empty for a cell that is on record as exact."""
    signs: Signs = {}
    kept = False
    for event, data in await database.query(
        "SELECT event, data FROM events WHERE event IN ('signs_kept', 'signs', 'corrected') "
        "ORDER BY id"
    ):
        if event == "signs_kept":
            kept = True
        elif kept:  # before that, a correction lost its sign like any other value
            facts = json.loads(data)
            cells = zip(facts["rows"], facts["cols"], strict=True)
            signs.update(zip(cells, signs_in(database, facts), strict=True))
    return signs


async def begin_keeping_signs(database: Database) -> None:
    """From here on, a cell that is stored without a sign is exact."""
    if not await database.query("SELECT 1 FROM events WHERE event = 'signs_kept'"):
        await log(database, None, "signs_kept", after_block=await _last_block(database))


async def load_older_cells(database: Database) -> Ints:
    """The keys of the cells that were stored before the file began to keep signs."""
    marks = await database.query("SELECT data FROM events WHERE event = 'signs_kept'")
    last = json.loads(marks[0][0])["after_block"] if marks else await _last_block(database)
    select = f"SELECT {blocks.PACKED} FROM blocks WHERE id <= ? AND NOT given"
    return blocks.unpack(database, await database.query(select, last))[0]


async def _last_block(database: Database) -> int:
    return int((await database.query("SELECT coalesce(max(id), 0) FROM blocks"))[0][0])
