"""Follow-ups of a session's result.

A worklist of suggestions is logged as a follow-up of one round. People often measure only some of
its cells, so it never counts as the file's latest run, and no later run waits for it.
"""

import warnings

import numpy as np
from anyio.to_thread import run_sync

from streamcss import ArgumentError, FollowUp, Selection
from streamcss.best_cells import By
from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Ints
from streamcss.prices import within_limit
from streamcss_adapters.sessions.account import Account, amount
from streamcss_adapters.sessions.by_hand import Waiting, advance
from streamcss_adapters.sessions.export import selection_with_all_cells
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import STRIDE
from streamcss_adapters.storage.runs import SUGGESTED, add_run, find_run
from streamcss_adapters.storage.store import Store


async def follow_up_of(history: History, cells: int, by: By, rounds: int) -> FollowUp:
    """From every cell in the file, and within the money that is left."""
    result = await run_sync(selection_with_all_cells, history)
    account, seed = await Account.load(history.store), history.run.seed
    if account.limit is None:
        return FollowUp(result, cells, by, rounds, seed)
    best = await run_sync(result.next_cells, cells, by)
    affordable = _affordable(*best, account, np.empty(0, np.int64))
    if result.spec.prices is None:
        return FollowUp(result, affordable or cells, by, rounds, seed)
    return FollowUp(result, cells, by, rounds, seed, max_spend=account.left)


async def suggest(store: Store, run: int | None, cells: int, by: By) -> Selection | Waiting:
    """The same cells again, unless the file has learnt something since."""
    history, account = await History.load(store, run), await Account.load(store)
    result, shape = await run_sync(selection_with_all_cells, history), history.matrix.shape
    if result.shape[0] > store.matrix.shape[0]:
        raise ArgumentError(
            "this run is a stream, and has gone beyond the rows that the file names, so there is "
            "no worklist of suggestions for it"
        )
    rows, cols = await run_sync(result.next_cells, cells, by)
    if account.limit is not None:
        cells = _affordable(rows, cols, account, account.cells_out()) or cells
    if (batch := result.spec.batch) and batch < cells <= len(rows) and cells % batch:
        cells -= cells % batch
        warnings.warn(f"batches have {batch:,} cells, so these are {cells:,}", stacklevel=2)
    follow_up = FollowUp(result, cells, by, 1, history.run.seed)
    follow_up.begin_with(rows[:cells], cols[:cells])

    async def add(database: Database) -> int:
        earlier = await find_run(database, follow_up, shape, SUGGESTED)
        return earlier or await add_run(database, follow_up, shape, SUGGESTED, history.run.id)

    return await advance(store, await store.write(add))


def _affordable(rows: Ints, cols: Ints, account: Account, free: Ints) -> int:
    """How many of the best cells the limit allows, if the `free` ones have their money already."""
    assert account.prices is not None
    costs = account.prices(rows, cols) * ~np.isin(cell_keys(rows, cols, STRIDE), free)
    totals = np.cumsum(costs)
    fitting = int((within_limit(account.used + totals, account.limit or 0.0) | (totals == 0)).sum())
    if fitting == len(rows):
        return fitting
    if not fitting:
        raise account.refusal(f"{len(rows):,} suggested cells", float(totals[-1]))
    warnings.warn(
        f"the money reaches to only {fitting:,} of the {len(rows):,} best cells. All would cost "
        f"{amount(totals[-1])}, but {account.how_to_afford(totals[-1])}",
        stacklevel=2,
    )
    return fitting
