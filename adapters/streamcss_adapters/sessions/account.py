"""A session's money: its one total, what is committed, and what its limit leaves."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcss import ArgumentError, BudgetError, FollowUp, LimitError, RowStream
from streamcss.algorithms.greedy.purse import TooLittleMoney
from streamcss.arguments import real_number
from streamcss.numerics.arrays import Ints
from streamcss.prices import Prices, within_limit
from streamcss_adapters.storage import money
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import positions
from streamcss_adapters.storage.runs import Run, load_requests, load_runs
from streamcss_adapters.storage.store import Store

HOW = "with --max-spend (in Python, max_spend)"


class SessionLimitError(LimitError):
    """It is the session's limit that would be passed. The message says how to raise it."""


class Spending(NamedTuple):
    """A session's money.

    total: of the bills of all its runs.
    committed: for cells that have been asked for, and have not come back.
    limit, left: its `max_spend`, and what that still allows; None without a limit.
    """

    total: float
    committed: float
    limit: float | None
    left: float | None


@dataclass(frozen=True)
class Account:
    """The dicts are by run."""

    limit: float | None
    max_cost: float | None  # the command line's stop, which counts failed calls too
    costs: dict[int, float]
    rounds: dict[int, float]  # what an instrument has yet to be paid for the round under way
    worklists: dict[int, Ints]  # the cells that a person has yet to tell
    prices: Prices | None  # of those cells
    wasted: dict[int, float]  # on failed calls, by runs whose plans count each cell once

    @classmethod
    async def read(cls, database: Database, store: Store, *, exact: bool = True) -> "Account":
        """Unless `exact`, it skips the slow search for wasted money, and may leave too little."""
        limit, costs = await money.load_limit(database), await money.load_costs(database)
        commitments = await money.load_commitments(database)
        rounds = {
            run: max(facts["cost"] - costs[run], 0.0)
            for run, facts in commitments.items()
            if "cost" in facts
        }
        runs = await load_runs(database) if exact or len(rounds) < len(commitments) else []
        worklists, wasted = {}, {}
        for run in runs:
            if number := commitments.get(run.id, {}).get("request"):
                keys = (await load_requests(database, run))[number - 1].keys
                worklists[run.id] = keys[~store.index.find(keys)[0]]
            if exact and planned_money(run) is not None and (prices := _own_prices(run)):
                bought = prices(*positions(await money.load_bought(database, run.id))).sum()
                wasted[run.id] = max(costs[run.id] - float(bought), 0.0)
        max_cost = await money.load_max_cost(database)
        prices = prices_by_hand(runs, limit is not None)
        return cls(limit, max_cost, costs, rounds, worklists, prices, wasted)

    @classmethod
    async def load(cls, store: Store) -> "Account":
        await store.sync()
        return await store.read(cls.read, store)

    @property
    def total(self) -> float:
        return math.fsum(self.costs.values())

    def cells_out(self, runs: Container[int] | None = None) -> Ints:
        """By default of all runs. A cell that is on several worklists is paid for once."""
        lists = (keys for run, keys in self.worklists.items() if runs is None or run in runs)
        return np.unique(np.concatenate([np.empty(0, np.int64), *lists]))

    def price_of(self, keys: Ints) -> float:
        """If a person measures them."""
        return float(self.prices(*positions(keys)).sum()) if self.prices else 0.0

    @property
    def committed(self) -> float:
        return self.price_of(self.cells_out()) + sum(self.rounds.values())

    @property
    def used(self) -> float:
        """Of the limit."""
        return self.total - sum(self.wasted.values()) + self.committed

    @property
    def left(self) -> float:
        return math.inf if self.limit is None else max(self.limit - self.used, 0.0)

    def allows(self, cost: float) -> bool:
        return self.limit is None or not cost or within_limit(self.used + cost, self.limit)

    @property
    def has_a_limit(self) -> bool:
        return self.limit is not None or self.max_cost is not None

    def spending(self) -> Spending:
        left = None if self.limit is None else self.left
        return Spending(self.total, self.committed, self.limit, left)

    def in_words(self) -> str:
        """Such as "1,900 is spent of the session's limit of 2,000"."""
        words = f"{amount(self.total)} is spent"
        if self.limit is not None:
            words += f" of the session's limit of {amount(self.limit)}"
        if self.limit is not None and (wasted := round(sum(self.wasted.values()), 6)):
            words += f" ({amount(wasted)} of it on failed calls, which come on top of the limit)"
        if committed := round(self.committed, 6):
            words += f", and {amount(committed)} is committed to cells that have not come back"
        return words

    def summary(self) -> str:
        stop = "" if self.max_cost is None else f" --max-cost is {amount(self.max_cost)}."
        return f"In all, {self.in_words()}.{stop}"

    def how_to_afford(self, cost: float) -> str:
        needed = self.used + cost
        unit = 10.0 ** (math.floor(math.log10(needed or 1.0)) - 5)
        least = math.ceil(needed / unit * (1 - 1e-13)) * unit
        return f"{self.in_words()}. For that, raise the limit to at least {least:.10g}, {HOW}"

    def too_little_for(self, what: str, error: TooLittleMoney) -> BudgetError:
        words = f"{what} would cost at least {amount(error.money)}, but "
        return BudgetError(words + self.how_to_afford(error.money), least=error.least)

    def refusal(self, what: str, cost: float) -> SessionLimitError:
        words = f"{what} would cost {amount(cost)}, but {self.how_to_afford(cost)}"
        return SessionLimitError(words)


def checked_limit(max_spend: float | None) -> float | None:
    return None if max_spend is None else real_number("max_spend", max_spend, zero=True)


async def with_new_limit(store: Store, limit: float | None, is_priced: bool) -> Account:
    """The account as it would be. Nothing is stored, since the command may yet be refused."""
    account = await Account.load(store)
    if (limit := checked_limit(limit)) is None:
        return account
    if account.limit is None and not is_priced:
        raise ArgumentError("max_spend needs prices, and this run has none")
    if limit != account.limit and not within_limit(account.used, limit):
        least = account.used if account.limit is None else max(account.used, account.limit)
        raise ArgumentError(
            f"the money is the new total, and {account.in_words()}; to go further, it must be "
            f"at least {least:.10g}"
        )
    return replace(account, limit=limit)


def amount(cost: float) -> str:
    return f"{round(cost, 9):,.10g}"


def planned_money(run: Run) -> float | None:
    """The money within which the run has made its plan, if it has."""
    if run.method == RowStream.method:
        return None
    return run.options.get("money" if run.method == FollowUp.method else "max_spend")


def is_limited_by_cells(run: Run) -> bool:
    """False if money is its only limit."""
    return planned_money(run) is None or run.carried + run.budget < run.n_rows * run.n_cols


def has_prices(run: Run) -> bool:
    """Without any, a bill counts 1 for each cell."""
    return _price_table(run) is not None or run.ledger["cost"] != run.ledger["sent"]


def latest_prices(runs: list[Run]) -> Prices | None:
    """The newest that cover the latest run's matrix."""
    for run in reversed(runs):
        covers = run.n_rows >= runs[-1].n_rows and run.n_cols >= runs[-1].n_cols
        if covers and (prices := _own_prices(run)):
            return prices
    return None


def prices_by_hand(runs: list[Run], is_limited: bool) -> Prices | None:
    """A limit needs a price. Without a list, a cell costs what one has cost so far."""
    if (prices := latest_prices(runs)) or not (runs and is_limited):
        return prices
    cost, sent = (sum(run.ledger[name] for run in runs) for name in ("cost", "sent"))
    shape = max(run.n_rows for run in runs), max(run.n_cols for run in runs)
    return Prices(np.full(shape[1], cost / sent if sent else 1.0), shape)


def _price_table(run: Run) -> object:
    return run.options.get("prices") or run.options.get("column_prices")


def _own_prices(run: Run) -> Prices | None:
    table = _price_table(run)
    return None if table is None else Prices(table, (run.n_rows, run.n_cols))
