"""The user's words for a session's report: its title, two nouns and a unit."""

import json
from functools import partial

from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.events import log


async def load_wording(database: Database) -> dict[str, str]:
    """Each event has only the words that were given then."""
    words: dict[str, object] = {}
    for (data,) in await database.query(
        "SELECT data FROM events WHERE event = 'wording' ORDER BY id"
    ):
        words |= json.loads(data)
    return {name: text for name, text in words.items() if isinstance(text, str)}


async def save_wording(database: Database, words: dict[str, str]) -> None:
    if not words.items() <= (await load_wording(database)).items():
        await log(database, None, "wording", **words)


async def wording_of(path: FilePath, changes: dict[str, str]) -> dict[str, str]:
    """After these changes. Without any, nothing is written."""
    database = Database(path)
    try:
        await database.open(write=bool(changes))
        if changes:
            await database.write(partial(save_wording, database, changes))
        return await database.read(partial(load_wording, database))
    finally:
        await database.close()
