"""What a run is asked for, what it may still spend, and the least that it needs.

Its budget of cells and its budget of money are one currency here. A cell costs the larger of its
shares of the two, so staying within the one sum keeps both. The unit is the cost of an average
cell, and all "money" in this package is in that unit. Without prices it is a number of cells.
"""

import math

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.cells import cell_positions
from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import cheapest_panel, filled_up, panel_rules
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.randomness import RandomSource

_ROUNDING = 1 - 1e-10  # so that no way of adding up the prices passes the limit
_UNWANTED = 1e-20  # the worth of a cell that comes only when no other is left


class Task:
    """Make it before the run has measured anything."""

    def __init__(self, run: Algorithm, spec: Spec) -> None:
        seen, (n_rows, n_cols) = run.seen, run.shape
        self.spec, self.seen, self.count, self._seed = spec, seen, run.n_columns, run.seed
        self.goal, self.free = goal_for(spec, n_cols), run.candidates()
        self.has_no_probe = not run.budget or spec.max_rounds == 1  # the cells in hand must do
        has_target = spec.target_error or spec.target_r2
        self.is_staged = has_target and run.budget and not spec.max_rounds

        self._known_by_column, self._known_by_row = seen.asked.copy(), seen.sample().row_counts
        shuffled = run.random("rows").permutation(n_rows)
        # Rows join the window in this order: those with the most values in hand first.
        self.row_order: Ints = shuffled[np.argsort(-self._known_by_row[shuffled], kind="stable")]
        # The chosen columns must be measured in these rows at least.
        self.fewest_rows = self.row_order[: ROWS_PER_COLUMN * self.count * (not spec.grown_from)]
        self.fewest_rows = np.arange(n_rows) if spec.whole_columns else np.sort(self.fewest_rows)
        # After growth, the earlier columns that are still allowed. They stay unless beaten.
        self.in_use: list[int] = []
        if spec.grown_from:
            earlier = [column for column in spec.grown_from.columns if self.free[column]]
            rules = panel_rules(spec, self.free, self.count)  # prices may have risen
            self.in_use = filled_up(spec.include, earlier, self.count, rules)
        self.kept = self.in_use or run.include  # these are bought with the probe

        self.left: float = seen.left
        self.price_of_one = 0.0  # while the user's money is no limit
        self._costs = np.ones((1, n_cols))  # for each column, or for each cell
        if (prices := run.price_list) and spec.max_spend is not None:
            in_hand = prices(*cell_positions(seen.index.entries()[0], n_rows)).sum()
            if not within_limit(prices.total - in_hand, spec.max_spend):
                self._convert(prices.table, spec.max_spend)
        self.usual_costs: Floats = self._costs.mean(axis=0)  # of a cell in each column
        self.is_even = not np.ptp(self._costs)

    def _convert(self, prices: Floats, max_spend: float) -> None:
        least = max_spend / max(self.left, 1) if self.left < self.seen.unmeasured else 0.0
        costs = np.maximum(np.atleast_2d(prices), least)
        self.price_of_one = float(costs.mean())
        money = max_spend / self.price_of_one
        if np.ptp(costs):
            self._costs, self.left = costs / self.price_of_one, _ROUNDING * money
        else:
            self.left = min(math.floor(round(money, 9)), self.left)

    @property
    def rounds_left(self) -> float:
        return (self.spec.max_rounds or math.inf) - self.seen.rounds

    def random(self, purpose: str) -> RandomSource:
        """Other draws in each round."""
        return RandomSource(self._seed, f"{purpose} {self.seen.rounds}")

    # What cells are worth

    def worth(self, keys: Ints) -> Floats:
        """After growth, the money goes to the new part. In it, old rows that have only the chosen
        columns say less about how a new column varies."""
        rows, cols = cell_positions(keys, self.seen.shape[0])
        old_rows, old_cols = self.spec.grown_from.shape if self.spec.grown_from else (0, 0)
        is_well_measured = self._known_by_row[rows] > self.count
        is_wanted = (rows >= old_rows) | ((cols >= old_cols) & is_well_measured)
        return self.goal.cell_worth[cols] * np.where(is_wanted, 1, _UNWANTED)

    @property
    def probed(self) -> Ints:
        """Each column's values that can stand in for random ones. None say enough of a new part."""
        return self.seen.sample().counts * (not self.spec.grown_from)

    def alive(self, rows: Ints) -> Mask:
        """The columns that have a value, or may yet: cells of theirs are pending, or this run has
        tried none, though it could in these rows."""
        seen = self.seen
        alive: Mask = (seen.asked == self._known_by_column) & (seen.asked_within(rows) < len(rows))
        alive[seen.pending // seen.shape[0]] = True
        return alive | (seen.sample().counts > 0)

    # What they cost

    def full_costs(self, keys: Ints) -> Floats:
        shape = self.seen.shape
        return np.broadcast_to(self._costs, shape)[cell_positions(keys, shape[0])]

    def costs(self, keys: Ints) -> Floats:
        """Nothing for a cell in hand."""
        return self.full_costs(keys) * ~self.seen.has(keys)

    def to_finish(self, rows: Ints) -> Floats:
        """Each column in these rows."""
        if len(self._costs) == 1:
            return self.usual_costs * (len(rows) - self.seen.asked_within(rows))
        return np.asarray(self.costs(self.seen.keys(rows)).sum(axis=1))

    def affordable(self, keys: Ints, money: float) -> Ints:
        """These cells, first to last and each once, as far as the money goes."""
        keys = keys[np.sort(np.unique(keys, return_index=True)[1])]
        return keys[within_limit(np.cumsum(self.costs(keys)), min(money, self.left))]

    # The least that it needs

    def cheapest(self, costs: Floats, count: int, usable: Mask) -> Ints:
        """The panel for which money is kept in any case."""
        return np.array(self.in_use or cheapest_panel(self.spec, usable, count, costs))

    def least_money(self, rows: Ints, count: int) -> float:
        """For `count` columns in these rows, and a cell in every other column that has none."""
        spec, costs = self.spec, self.to_finish(rows)
        needed = self.costs(self.seen.keys(self.row_order[:1]).ravel()) * (self.seen.asked == 0)
        if spec.grown_from and spec.column_features and not spec.scale:
            needed[:] = 0  # an added column can be predicted from its features alone
        panel = self.cheapest(costs, count, self.free)
        needed[panel] = costs[panel]
        return float(needed.sum())

    def least_to_start(self) -> float:
        """With what the first round needs to fill its last batch."""
        least = self.least_money(self.fewest_rows, self.count)
        if self.spec.batch and not self.spec.grown_from:
            to_fill = -int((self.seen.asked == 0).sum()) % self.spec.batch
            least += min(to_fill, max(self.seen.unmeasured - least, 0))
        return least
