"""The run that follows on from a logged one. It knows every cell in the file, and may spend what
is left of the budget."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Algorithm, BudgetError, GreedySelection, RowStream
from streamcss.algorithms.greedy.purse import TooLittleMoney
from streamcss.algorithms.registry import algorithm_class
from streamcss.algorithms.sequel import Earlier
from streamcss.description import Description
from streamcss.numerics.arrays import Ints
from streamcss.spec import SCALE_OPTIONS
from streamcss_adapters.identity import difference
from streamcss_adapters.sessions import streams
from streamcss_adapters.sessions.account import Account
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.inherited import takes_over
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import as_cells, positions
from streamcss_adapters.storage.matrix import load_matrix, save_matrix
from streamcss_adapters.storage.money import save_limit
from streamcss_adapters.storage.runs import add_run, has_options, load_runs
from streamcss_adapters.storage.store import Store


async def latest_in_line(store: Store, run: int) -> int:
    """The run itself, unless it has been replaced."""
    runs = {each.id: each for each in await store.read(load_runs)}
    for later in runs.values():
        run = later.id if later.parent == run and takes_over(later, runs[run]) else run
    return run


def last_round(history: History) -> Ints:
    """The cells that may be out: of the run's own last round, or of one that it waits for."""
    return history.requests[-1].keys if history.requests else history.awaited


async def follow_on(
    history: History,
    origin: str,
    n_columns: int,
    budget: int,
    grown: Description | None = None,
    *,
    money: float | None = None,
    prices: Any = None,
    changes: dict[str, Any] | None = None,
    account: Account | None = None,
    check: Callable[[Algorithm], None] | None = None,
) -> int:
    """Log the successor, unless it is there already. `changes` are to its options.

    `account` has the limit that `money` comes from, which is stored with the run.
    """
    parent, carried = history.run.id, history.run.carried + history.answered()
    if grown and history.run.result is None:
        carried = history.run.carried + history.asked()  # the round that is out stays valid
    elif history.run.method == RowStream.method and streams.position(history).open_request:
        # The successor makes that request again, and counts all of it.
        carried -= int(history.store.index.find(history.requests[-1].keys)[0].sum())
    shape, left = (grown or history.matrix).shape, max(budget - carried, 0)
    try:
        algorithm = await run_sync(
            _successor, history, origin, shape, n_columns, left, money, prices, changes or {}
        )
    except TooLittleMoney as error:
        if account is None or account.limit is None or (money or 0.0) < account.left:
            raise
        what = "the new rows and columns" if grown else f"going on to {n_columns} columns"
        raise account.too_little_for(what, error) from None
    except BudgetError as error:
        if grown:
            unspent = (
                0 if history.run.result else history.run.carried + history.run.budget - carried
            )
            least, given = error.least - unspent, left - unspent
            words = f"the new rows and columns need at least {least} cells, not {given}"
            raise BudgetError(words, least=least) from None
        raise BudgetError(
            f"{carried:,} cells are spent, and going on to {n_columns} columns takes a budget of "
            f"at least {carried + error.least} cells in all, not {budget}",
            least=carried + error.least,
        ) from None

    if check is not None:
        check(algorithm)

    async def add(database: Database) -> int:
        if account is not None and account.limit is not None:
            await save_limit(database, account.limit)
        for run in await load_runs(database):
            facts = (run.parent, run.origin, run.n_columns, run.carried + run.budget)
            if facts == (parent, origin, n_columns, budget) and (
                (money is None and origin != "extended") or has_options(run, algorithm)
            ):
                return run.id
        if grown:
            if (now := await load_matrix(database)) and difference(now, history.store.matrix):
                raise database.error("another program has changed its matrix meanwhile; try again")
            await save_matrix(database, grown)
        return await add_run(database, algorithm, shape, origin, parent, carried)

    return await history.store.write(add)


def _successor(
    history: History,
    origin: str,
    shape: tuple[int, int],
    n_columns: int,
    budget: int,
    money: float | None,
    prices: Any,
    changes: dict[str, Any],
) -> Algorithm:
    run, index = history.run, history.cells(whole_file=True)
    extended = origin != "diverged" and run.result is not None
    rounds, begun = history.complete_rounds(), history.columns_begun()
    if origin == "grown" and not extended:  # it inherits the round that is out
        keys = last_round(history)
        keys = keys[~index.find(keys)[0]]
        index.add(keys, np.full(len(keys), np.nan))
        rounds = len(history.requests)
        if rounds and history.requests[-1].kind == "columns":
            begun += np.unique(positions(keys)[1]).tolist()
    known = as_cells(*index.entries())
    position = streams.position(history) if run.method == RowStream.method else None
    if position is None:
        known = known.within(shape)
    else:
        known = streams.remembered(history, known, position.next_row)
    outcome = run.result or {}
    chosen, stop_reason = outcome.get("columns", []), outcome.get("stop_reason")
    if extended:  # with more columns, those chosen before stay, unless a wrong value had a say
        stay = n_columns > run.n_columns and not history.is_outdated()
        include = history.line[0].options["include"] + chosen * stay
    else:
        include = next(r for r in history.line[::-1] if r.origin != "diverged").options["include"]
    bought = run.options["include"] + chosen + begun
    bought = [column for column in bought if column not in run.options["exclude"]]
    if (
        money is None
        and origin != "grown"
        and (before := history.algorithm()).price_list
        and before.max_spend is not None
    ):
        money = max(before.max_spend - history.spent(before.price_list), 0.0)
    grown_from = (history.matrix.shape, chosen) if origin == "grown" else None
    earlier = Earlier(
        extended,
        rounds,
        stop_reason,
        bought,
        grown_from,
        prices,
        money,
        position,
    )
    options = run.options | {"include": include} | changes
    if history.takes_what_is_settled:
        # A wrong value may have had a say in the scale of a run that has left its path.
        scale = history.scale if origin != "diverged" else run.options.get("settled") or {}
        scale = {} if changes.keys() & SCALE_OPTIONS else scale
        scale = {name: scale.get(name) for name in (*SCALE_OPTIONS, "reasons")}
        if not extended:  # it goes on with the same plan
            plan = cast(GreedySelection, history.algorithm()).spec
            why = {
                name: why for name, why in (plan.reasons or {}).items() if name == "whole_columns"
            }
            reasons = (scale["reasons"] or {}) | why
            scale |= {"whole_columns": plan.whole_columns, "reasons": reasons}
        verdicts = {"slips": history.screening.slips(), "confirmed": history.spec.confirmed}
        options["settled"] = scale | verdicts
    options, may_explore = algorithm_class(run.method).plan_sequel(options, earlier)
    options["include"] = list(dict.fromkeys(options["include"]))[:n_columns]
    algorithm = history.make(shape, n_columns, budget, known, options)
    if may_explore:
        return algorithm

    def within(cells: int) -> Algorithm:
        return history.make(shape, n_columns, cells, known, options)

    def takes_rounds(cells: int) -> bool:
        planned = within(cells).planned_rounds()
        return planned is None or sum(size > 0 for size in planned) > 1

    # The least budget completes only the cheapest columns, so an unfinished run gets as much as it
    # can spend in one last round.
    least = algorithm.least_budget()
    larger = range(least + 1, budget + 1) if run.result is None else range(0)
    return within(least + bisect_left(larger, True, key=takes_rounds))
