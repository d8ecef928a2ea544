"""What a run is asked for, and the least that this takes."""

from functools import cached_property

import numpy as np

from streamcss.algorithms.greedy.funds import Funds
from streamcss.algorithms.observations import Observations
from streamcss.algorithms.settings import Settings
from streamcss.cells import cell_keys, cell_positions
from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import cheapest_panel, panel_limits
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.randomness import RandomSource


class Task:
    """Make it before the run has measured anything."""

    def __init__(
        self,
        settings: Settings,
        spec: Spec,
        seen: Observations,
        funds: Funds,
        unavailable: Ints | int = 0,
    ) -> None:
        """`unavailable` counts each column's cells that are known not to be had."""
        self._unavailable = unavailable
        self.settings, self.spec, self.seen, self.funds = settings, spec, seen, funds
        self.goal, self.free = goal_for(spec, seen.shape[1]), settings.candidates()
        (keys, values), n_rows = seen.index.entries(), seen.shape[0]
        self._known_keys = keys[~np.isnan(values)]
        in_hand = np.bincount(self._known_keys % n_rows, minlength=n_rows)
        shuffled = RandomSource(settings.seed, "rows").permutation(n_rows)
        # Rows join the window in this order: those with the most values in hand first.
        self.row_order: Ints = shuffled[np.argsort(-in_hand[shuffled], kind="stable")]

    @property
    def has_no_probe(self) -> bool:
        """The choice has to be made from the cells in hand."""
        return not self.settings.budget or self.spec.max_rounds == 1

    @property
    def is_staged(self) -> bool:
        has_target = self.spec.target_error or self.spec.target_r2
        return bool(has_target and not (self.spec.max_rounds or self.has_no_probe))

    @cached_property
    def in_use(self) -> list[int]:
        """After growth, the earlier columns that are still allowed. They stay unless beaten."""
        if self.spec.grown_from is None:
            return []
        include, exclude = self.settings.include, self.settings.exclude
        earlier = [column for column in self.spec.grown_from.columns if column not in exclude]
        columns = list(dict.fromkeys(include + earlier))[: self.settings.n_columns]
        for prices, most in panel_limits(self.spec):  # which may have risen
            while len(columns) > len(include):
                others = np.setdiff1d(np.flatnonzero(self.free), columns)
                rest = np.sort(prices[others])[: self.settings.n_columns - len(columns)]
                if within_limit(prices[columns].sum() + rest.sum(), most):
                    break
                columns.remove(max(columns[len(include) :], key=prices.__getitem__))
        return columns

    def probed_already(self, rows: Ints) -> float:
        """The price of as many cells in each column as nearly all have known in these rows."""
        known_rows, cols = cell_positions(self._known_keys, self.seen.shape[0])
        counts = np.bincount(cols[np.isin(known_rows, rows)], minlength=self.seen.shape[1])
        return float(np.quantile(counts, 0.1) * self.funds.usual_costs.sum())

    def untried(self, rows: Ints) -> Mask:
        """The columns of which no cell has been tried, though some in these rows could be."""
        seen = self.seen
        return np.asarray((seen.asked == self._unavailable) & (seen.asked_within(rows) < len(rows)))

    @property
    def fewest_rows(self) -> Ints:
        """In which the chosen columns must be measured."""
        if self.spec.whole_columns:
            return np.arange(self.seen.shape[0])
        if self.spec.grown_from:
            return self.row_order[:0]
        return np.sort(self.row_order[: ROWS_PER_COLUMN * self.settings.n_columns])

    @property
    def _need_a_cell(self) -> Mask:
        """An added column can be predicted from its features alone."""
        may_stay_empty = self.spec.grown_from and self.spec.column_features and not self.spec.scale
        return np.asarray((self.seen.asked == 0) & (not may_stay_empty))

    def least_budget(self) -> int:
        """In cells: one in every column, and the cheapest choice of columns."""
        seen, rows = self.seen, self.fewest_rows
        first, missing = self._need_a_cell, len(rows) - seen.asked_within(rows)
        if self.spec.grown_from:
            return int(first.sum() + (missing - (first & (missing > 0)))[self.in_use].sum())
        least = int(first.sum()) + self.settings.cost_of_columns(missing - first, cheapest=True)
        return min(least + self._to_fill_a_batch, max(least, seen.unmeasured))

    @property
    def _to_fill_a_batch(self) -> int:
        """Cells that the first round needs beyond one in every column."""
        count, batch = int(self._need_a_cell.sum()), self.spec.batch
        return -count % batch if batch and not self.spec.grown_from else 0

    def money_to_fill_a_batch(self) -> float:
        return self._to_fill_a_batch * float(self.funds.usual_costs.mean())

    def least_money(self, rows: Ints, count: int) -> tuple[float, Ints]:
        """The same from the funds, for `count` columns in these rows; and those columns."""
        costs = self.funds.to_finish(rows)
        panel = np.array(self.in_use, dtype=np.int64)
        if not self.in_use:
            panel = cheapest_panel(self.spec, self.free, count, costs)
        empty = np.setdiff1d(np.flatnonzero(self._need_a_cell), panel)
        first = self.funds.costs(cell_keys(self.row_order[:1], empty, self.seen.shape[0]))
        return float(first.sum() + costs[panel].sum()), panel
