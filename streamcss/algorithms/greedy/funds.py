"""What a run may still spend, in one currency for its budget of cells and its budget of money.

A cell costs the larger of its shares of the two budgets, so staying within the one sum keeps both.
The unit is the cost of an average cell, and all "money" in this package is in that unit. Without
prices it is simply a number of cells.
"""

import math

import numpy as np

from streamcss.algorithms.observations import Observations
from streamcss.cells import cell_keys, cell_positions
from streamcss.data.prices import Prices, within_limit
from streamcss.errors import BudgetError
from streamcss.numerics.arrays import Floats, Ints

_ROUNDING = 1 - 1e-10  # so that no way of adding up the prices passes the limit


class TooLittleMoney(BudgetError):
    """`money` is the smallest `max_spend` that works."""

    def __init__(self, message: str, *, least: int = 0, money: float = 0.0) -> None:
        super().__init__(message, least=least)
        self.money = money


class Funds:
    def __init__(self, seen: Observations, prices: Prices | None, max_spend: float | None) -> None:
        self._seen, self._costs, self.spent = seen, np.ones(seen.shape[1]), 0.0
        self._money, self.price_of_one = float(seen.left), 0.0
        if prices is None or max_spend is None:
            return
        in_hand = prices(*cell_positions(seen.index.entries()[0], seen.shape[0])).sum()
        if within_limit(prices.total - in_hand, max_spend):
            return
        least = max_spend / max(seen.left, 1) if seen.left < seen.unmeasured else 0.0
        costs = np.maximum(prices.table, least)
        self.price_of_one = float(costs.mean())
        money = max_spend / self.price_of_one
        if np.ptp(costs):
            self._costs, self._money = costs / self.price_of_one, _ROUNDING * money
        else:
            self._money = min(math.floor(round(money, 9)), seen.left)

    @property
    def left(self) -> float:
        return max(self._money - self.spent, 0.0)

    @property
    def is_even(self) -> bool:
        return not np.ptp(self._costs)

    @property
    def usual_costs(self) -> Floats:
        """Of a cell in each column."""
        return np.asarray(np.atleast_2d(self._costs).mean(axis=0))

    def full_costs(self, keys: Ints) -> Floats:
        rows, cols = cell_positions(keys, self._seen.shape[0])
        return self._costs[cols] if self._costs.ndim == 1 else self._costs[rows, cols]

    def costs(self, keys: Ints) -> Floats:
        """Nothing for a cell in hand."""
        return np.asarray(self.full_costs(keys) * ~self._seen.index.find(keys)[0])

    def to_finish(self, rows: Ints) -> Floats:
        """Each column in these rows."""
        if self._costs.ndim == 1:
            return np.asarray(self._costs * (len(rows) - self._seen.asked_within(rows)))
        keys = cell_keys(rows, np.arange(self._seen.shape[1])[:, None], self._seen.shape[0])
        return np.asarray(self.costs(keys.ravel()).reshape(keys.shape).sum(axis=1))

    def affordable(self, keys: Ints, money: float) -> Ints:
        """These cells, first to last, as far as the money goes."""
        return keys[within_limit(np.cumsum(self.costs(keys)), min(money, self.left))]
