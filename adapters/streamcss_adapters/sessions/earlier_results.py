"""Lets a run plan with cells that were told to it, though no run had asked for them.

A run learns only from its requests and its known cells. So a successor takes over, which knows
every cell in the file and has what is left of the budget.
"""

import numpy as np
from anyio.to_thread import run_sync

from streamcss import BudgetError, FollowUp, RowStream
from streamcss_adapters.sessions.account import Account, planned_money
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.successors import follow_on, latest_in_line
from streamcss_adapters.storage.events import log
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.runs import load_requests, load_runs

# Once a run has begun, a new plan costs it its held-out cells. So there must be enough told cells
# to be worth that, and enough left to spend on a new error estimate. Both are shares of the budget.
_LEAST_TOLD, _LEAST_LEFT = 0.05, 0.5


async def calls_for_new_plan(history: History) -> bool:
    run, store = history.run, history.store
    if run.result is not None or run.method in (FollowUp.method, RowStream.method):
        return False
    told = keys_of(history.told.within(history.matrix.shape))
    if not len(told) or len(history.awaited) or history.complete_rounds() < len(history.requests):
        return False
    seen = [keys_of(history.known)]
    for each in await store.read(load_runs):
        seen += [request.keys for request in await store.read(load_requests, each)]
    unasked = np.setdiff1d(told, np.concatenate(seen))
    if len(unasked) and history.can_be_derived:
        # A sheet that was rescued from a full disk, or is told to a backup, is the run's own.
        own = await run_sync(list, map(keys_of, history.rounds_by_the_file()))
        unasked = np.setdiff1d(unasked, np.concatenate([unasked[:0], *own]))
    if not len(unasked) or not len(history.requests):
        return bool(len(unasked))
    if (most := run.options.get("max_rounds")) and most - len(history.requests) < 2:
        return False  # a plan takes two rounds
    worth, spent = len(unasked) / run.budget, history.answered() / run.budget
    account = await Account.load(store)
    if (money := planned_money(run)) and account.prices is not None:
        worth = max(worth, account.price_of(unasked) / money)
        spent = max(spent, history.spent(account.prices) / money, 1 - account.left / money)
    return worth >= _LEAST_TOLD and 1 - spent >= _LEAST_LEFT


async def plan_anew(history: History) -> None:
    """If that is called for. Whoever goes on with the run then finds its successor."""
    run, store = history.run, history.store
    if await latest_in_line(store, run.id) != run.id or not await calls_for_new_plan(history):
        return
    account, money = await Account.load(store), planned_money(run)
    if money is not None and account.prices is not None:
        # The told cells were billed, so the limit may leave less than the run was to have.
        money = min(max(money - history.spent(account.prices), 0.0), account.left)
    budget = run.carried + run.budget
    try:
        await follow_on(history, "diverged", run.n_columns, budget, money=money, account=account)
    except BudgetError:
        if len(history.requests):
            return  # the plan that it has still works
        raise
    await store.write(log, run.id, "diverged", reason="it was told cells that it had not asked for")
