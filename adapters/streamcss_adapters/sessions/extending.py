"""What a command with more columns, cells or money leads to: the same run, or a further one."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Algorithm, ArgumentError, FollowUp, ProtocolError, RowStream
from streamcss.algorithms.greedy.options import log_columns
from streamcss.algorithms.greedy.purse import TooLittleMoney
from streamcss.arguments import budget_in_cells, optional_count, real_number, truth_value
from streamcss.prices import Prices, within_limit
from streamcss_adapters.sessions.account import Account, has_prices, planned_money, with_new_limit
from streamcss_adapters.sessions.by_hand import advance
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.successors import follow_on
from streamcss_adapters.storage.keys import keys_of, positions
from streamcss_adapters.storage.money import load_limit, save_limit
from streamcss_adapters.storage.runs import Run, find_run, load_run, load_runs
from streamcss_adapters.storage.store import Store


class _Offer(NamedTuple):
    """The money that a share, or the session's limit, leaves for an extension."""

    money: float
    is_more: bool  # than the run itself was given


async def set_limit(store: Store, max_spend: float) -> None:
    """Without extending any run."""
    is_priced = any(map(has_prices, await store.read(load_runs)))
    await store.write(save_limit, (await with_new_limit(store, max_spend, is_priced)).limit)


async def within_new_limit(
    store: Store, algorithm: Algorithm, limit: float, planned_with: Callable[[float], Algorithm]
) -> Algorithm:
    """For a separate run whose `max_spend` is to be the session's limit, earlier runs included.

    If the same call has started a run before, this is that run, and the limit is not lowered.
    """
    calls = [algorithm]
    for money in {money for _, money in await _planned_under(store, limit, "new")} - {limit}:
        with suppress(TooLittleMoney):  # then that was another call
            calls.append(planned_with(money))
    for earlier in calls:
        if await store.read(find_run, earlier, earlier.shape) is not None:
            if (stored := await store.read(load_limit)) is not None and limit > stored:
                await store.write(save_limit, limit)
            return earlier
    account = await with_new_limit(store, limit, is_priced=True)
    try:
        algorithm = planned_with(account.left) if account.used else algorithm
    except TooLittleMoney as error:
        raise account.too_little_for("another run", error) from None
    await store.write(save_limit, limit)
    return algorithm


async def resumed_or_extended(
    store: Store,
    run: int | None,
    n_columns: int | None,
    budget: int | float | None,
    max_spend: float | None = None,
    scales: Mapping[str, Any] | None = None,
) -> int:
    """`scales` may have a new `center`, `scale` or `log`."""
    scales = {name: value for name, value in (scales or {}).items() if value is not None}
    logged = await store.read(load_run, run)
    if n_columns is None and budget is None and not scales:
        if run is None and logged.method == FollowUp.method and logged.result is not None:
            # A follow-up keeps its columns, so a correction has to reach the run that chose them.
            choice = await (await History.load(store, None)).of_the_choice()
            if choice.is_outdated():
                await advance(store, choice.run.id)
                logged = await store.read(load_run, None)
        if max_spend is None:
            return logged.id
        if logged.result is None or logged.method == RowStream.method:
            await set_limit(store, max_spend)
            return logged.id
    history = await (await History.load(store, run)).of_the_choice()
    changes = {
        name: log_columns(value, history.run.n_cols) if name == "log" else truth_value(name, value)
        for name, value in scales.items()
    }
    if all(getattr(history.spec, name) == value for name, value in changes.items()):
        changes = {}
    logged, total = history.run, history.run.carried + history.run.budget
    n_columns = optional_count("n_columns", n_columns, least=logged.n_columns) or logged.n_columns

    prices = (await run_sync(history.algorithm)).price_list
    account = await with_new_limit(store, max_spend, prices is not None)
    money, has_more_money = None, False
    if prices is not None:
        account, budget, money, has_more_money = await _in_money(
            history, prices, account, n_columns, budget, max_spend
        )
    budget = total if budget is None else budget_in_cells(budget, history.matrix.shape)
    if budget < total:
        raise ArgumentError(f"budget is the new total, and must be at least {total} cells")
    no_larger = (n_columns, budget) == (logged.n_columns, total) and not has_more_money
    if no_larger and not changes:
        if account.limit is not None:
            await store.write(save_limit, account.limit)
        return logged.id
    if logged.result is None:
        raise ProtocolError(f"run {logged.id} has to finish before it can be extended")
    if no_larger:  # it is only worked out again, and measures nothing
        budget, money = logged.carried + history.answered(), None
    size = n_columns, budget
    return await follow_on(
        history, "extended", *size, money=money, changes=changes, account=account
    )


async def _in_money(
    history: History,
    prices: Prices,
    account: Account,
    n_columns: int,
    budget: int | float | None,
    max_spend: float | None,
) -> tuple[Account, int | float | None, float | None, bool]:
    """The account and the budget of cells; an extension's money, and whether that calls for one."""
    run, offers, asked = history.run, [], []
    if is_share := isinstance(budget, float):
        share = real_number("budget", budget, 1) * prices.available_total
        asked.append(await _offer_of_share(history, prices, share))
        if account.limit is not None and max_spend is None:  # the share is a new total of money
            account = replace(account, limit=max(account.limit, share))
    if account.limit is not None:
        offers.append(await _offer_of_limit(history, account, n_columns))
        asked += offers * (max_spend is not None)
    # More money for an unfinished run only lets it finish.
    is_more = bool(asked) and all(offer.is_more for offer in asked)
    is_more &= is_share or run.result is not None
    # A run that only works out a correction, or another scale, has no limits of its own.
    planned = (each for each in history.line[::-1] if each.origin != "diverged")
    run = next(each for each in planned if each.budget or each.origin != "extended")
    counted_cells = planned_money(run) is None or run.options.get("grown_from")
    if is_share or (budget is None and counted_cells):
        budget = 1.0 if is_more else None  # money takes the place of the limit on cells
    elif budget is None and (is_more or n_columns > run.n_columns):
        budget = run.carried + run.budget
    return account, budget, min((o.money for o in offers + asked), default=None), is_more


async def _offer_of_share(history: History, prices: Prices, share: float) -> _Offer:
    """Like a budget of cells, a share is for this run and those that it follows on from."""
    earlier, own = await _spent_by_ancestors(history, prices), history.spent(prices)
    before = earlier + (planned_money(history.run) or own)
    if share < before and not math.isclose(share, before):
        raise ArgumentError(f"the money is the new total, and must be at least {before:g}")
    return _Offer(max(share - earlier - own, 0.0), not math.isclose(share, before))


async def _offer_of_limit(history: History, account: Account, n_columns: int) -> _Offer:
    """The same command again leads to the same extension, and not to a further one."""
    run = history.run
    planned = await _planned_under(history.store, account.limit, "extended")
    for other, money in planned:
        if (other.parent, other.n_columns) == (run.id, n_columns):
            return _Offer(money, True)
    if {other.id for other, _ in planned} & {each.id for each in history.line}:
        return _Offer(account.left, False)
    spent = account.costs[run.id] - account.wasted.get(run.id, 0.0)
    unspent = max((planned_money(run) or 0.0) - spent, 0.0)
    return _Offer(
        account.left, not within_limit(account.used + account.left, account.used + unspent)
    )


async def _planned_under(store: Store, limit: float | None, origin: str) -> list[tuple[Run, float]]:
    """The runs of this origin that began under that limit, and the money that each was given."""
    return [
        (run, money)
        for run in await store.read(load_runs)
        if run.origin == origin
        and (money := planned_money(run)) is not None
        and await store.read(load_limit, run.id) == limit
    ]


async def _spent_by_ancestors(history: History, prices: Prices) -> float:
    """A cell that one left open, and a later run bought, counts only for that run."""
    ancestors = [await History.load(history.store, run.id) for run in history.line[:-1]]
    asked = [request.keys for ancestor in ancestors for request in ancestor.requests]
    known = keys_of(history.known)
    bought = known[np.isin(known, np.concatenate([known[:0], *asked]))]
    return float(prices(*positions(bought)).sum())
