"""Follow-ups of a session's result.

A worklist of suggestions is logged as a follow-up of one round. People often measure only some of
its cells, so it never counts as the file's latest run, and no later run waits for it.
"""

from anyio.to_thread import run_sync

from streamcss import FollowUp, Selection
from streamcss.best_cells import By
from streamcss_adapters.sessions.by_hand import Waiting, advance
from streamcss_adapters.sessions.export import selection_with_all_cells
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.runs import SUGGESTED, add_run, find_run
from streamcss_adapters.storage.store import Store


async def follow_up_of(history: History, cells: int | float, by: By, rounds: int) -> FollowUp:
    """From every cell in the file."""
    result = await run_sync(selection_with_all_cells, history)
    return FollowUp(result, cells, by, rounds, history.run.seed)


async def suggest(store: Store, run: int | None, cells: int, by: By) -> Selection | Waiting:
    """The same cells again, unless the file has learnt something since."""
    history = await History.load(store, run)
    follow_up, shape = await follow_up_of(history, cells, by, 1), history.matrix.shape

    async def add(database: Database) -> int:
        earlier = await find_run(database, follow_up, shape, SUGGESTED)
        return earlier or await add_run(database, follow_up, shape, SUGGESTED, history.run.id)

    return await advance(store, await store.write(add))
