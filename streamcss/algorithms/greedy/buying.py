"""Which cells the greedy method asks for, beside whole candidates, and how many of them."""

import math
from bisect import bisect_left

import numpy as np

from streamcss.algorithms.greedy.layout import Layout, lay_out
from streamcss.algorithms.greedy.task import Task
from streamcss.cells import cell_keys, cell_positions
from streamcss.data.prices import within_limit
from streamcss.goals.tuning import SECOND_TRIES
from streamcss.goals.window import Window
from streamcss.numerics.arrays import Ints, Mask, among, merged


class Buyer:
    """Puts one request together. Whatever it buys, enough is left to finish some panel of the
    `usable` columns."""

    def __init__(self, task: Task, layout: Layout, usable: Mask) -> None:
        self._task, self._seen, self._layout, self._usable = task, task.seen, layout, usable
        self.to_finish = task.to_finish(layout.final_rows)

    # How many

    def leaves_enough(self, keys: Ints) -> bool:
        task, costs = self._task, self._task.costs(keys)
        rows, cols = cell_positions(keys, self._seen.shape[0])
        lacking = self.to_finish.copy()
        np.subtract.at(lacking, cols, costs * np.isin(rows, self._layout.final_rows))
        reserve = lacking[task.cheapest(lacking, task.count, self._usable)].sum()
        return bool(within_limit(costs.sum() + reserve, task.left))

    def affordable(self, keys: Ints, money: float) -> Ints:
        """These cells, first to last, as far as the money goes."""
        keys = self._task.affordable(keys, money)
        if self.leaves_enough(keys):
            return keys
        ends = range(1, len(keys))
        return keys[: bisect_left(ends, True, key=lambda end: not self.leaves_enough(keys[:end]))]

    def in_batches(self, keys: Ints, *more: Ints) -> Ints:
        """Filled up to a whole number of batches, from `more` and then at random. If that cannot be
        paid for, the last ones are cut off. The run's last round may have a part of a batch."""
        task, seen, batch = self._task, self._seen, self._task.spec.batch
        if not batch or task.rounds_left == 1:
            return keys
        keys, everything = keys[~seen.has(keys)], np.arange(seen.shape[1])
        if len(keys) == seen.unmeasured:
            return keys
        for rows in (self._layout.window, np.arange(seen.shape[0])):
            more += (self._random_cells(rows, everything, np.sort(keys), batch),)
        filled = np.concatenate([keys, *more])
        filled = self.affordable(filled[~seen.has(filled)], math.inf)
        return filled[: min(math.ceil(len(keys) / batch), len(filled) // batch) * batch]

    # Which

    def probe(self, held_out: Ints) -> tuple[Ints, Ints]:
        """The sorted keys of the columns that are kept in any case, of random cells in the window,
        and of random cells to hold out; and all that are then held out."""
        task, seen, layout, n_rows = self._task, self._seen, self._layout, self._seen.shape[0]
        kept = seen.keys(layout.final_rows, sorted(task.kept)).ravel()
        if math.isinf(layout.probe_money):
            keys = merged(seen.keys(layout.window).ravel(), kept)
        else:
            keys = np.sort(
                self.affordable(np.r_[kept, self._in_random_order()], layout.probe_money)
            )

        groups, held_out = task.goal.groups, held_out[~among(held_out, keys)]
        share = layout.held_out // (groups.max() + 1)  # as many in each group of columns
        for group in range(groups.max() + 1):
            count = max(share - (groups[held_out // n_rows] == group).sum(), 0)
            more = self._random_cells(
                layout.final_rows, np.flatnonzero(groups == group), keys, count
            )
            more = np.sort(task.affordable(more, share))
            keys, held_out = merged(keys, more), merged(held_out, more)

        if task.spec.batch:  # if cells have to go, each column keeps one
            keys = keys[task.random("batches").permutation(len(keys))]
            first = np.unique(keys // n_rows, return_index=True)[1]
            keys = np.sort(self.in_batches(np.r_[keys[first], np.delete(keys, first)]))
        return keys, held_out[among(held_out, keys) | seen.has(held_out)]

    def _in_random_order(self) -> Ints:
        """The window's cells that are not in hand, beginning with one of each empty column.

        A column gets cells in proportion to the square root of its worth over its price. That is
        Neyman's allocation: it gives the least total variance for the money.
        """
        task, seen = self._task, self._seen
        keys = seen.keys(self._layout.window)
        luck = task.random("probe").uniform(keys.size).reshape(keys.shape)
        keys = np.take_along_axis(keys, np.argsort(luck, axis=1), axis=1)
        lacking, costs = ~seen.has(keys), task.costs(keys)
        turn = task.probed[:, None] + np.cumsum(lacking, axis=1) + luck
        turn *= np.sqrt(costs / task.worth(keys))
        # The least budget is sure to pay for the cheapest cell of each.
        empty = np.flatnonzero(seen.asked == 0)
        turn[empty, costs[empty].argmin(axis=1)] = -1.0
        return keys[lacking][np.argsort(turn[lacking], kind="stable")]

    def least_certain(
        self, window: Window, held_out: Ints, skipped: list[int], money: float
    ) -> Ints:
        """The window's holes outside the `skipped` columns, those that tell most for their price
        first. Chance spreads them over the rows.

        Held-out cells compete as if they were not in hand. Otherwise the hard ones among them would
        stay held out, and overstate the error in the cells that are left.
        """
        task, seen, rows = self._task, self._seen, self._layout.window
        if window.posterior is None or money <= 0:
            return rows[:0]
        keys, n_cols = seen.keys(rows).T, seen.shape[1]
        pending = np.isin(keys, seen.pending)
        lacking = (~seen.has(keys) | np.isin(keys, held_out)) & ~pending & task.alive(rows)
        lacking[:, skipped] = False
        priority = lacking * task.worth(keys) * window.per_variance / (task.full_costs(keys) + 1e-9)
        priority *= (-np.log(task.random("cells").uniform(keys.size))).reshape(keys.shape) ** -0.5
        # Pending cells go first, so that the others count only for what those will leave open.
        priority[pending] = 1e6 * priority.max()
        depth = math.ceil((3 * money + pending.sum()) / n_cols) + 1
        urgency = priority * window.posterior.variance_in_turn(np.arange(n_cols), priority, depth)
        return keys[lacking][np.argsort(-urgency[lacking], kind="stable")]

    def second_tries(self) -> Ints:
        """A few more cells of the columns that have had no value yet, as when a plate was lost."""
        seen, rows = self._seen, self._layout.window
        rows = rows[self._task.random("second tries").permutation(len(rows))]
        keys = seen.keys(rows, np.flatnonzero(seen.lifeless))
        lacking = ~seen.has(keys)
        return keys[lacking & (lacking.cumsum(axis=1) <= SECOND_TRIES)]

    def _random_cells(self, rows: Ints, columns: Ints, taken: Ints, count: int) -> Ints:
        """Up to `count` of these cells that are neither in hand nor among the sorted `taken`."""
        size, tries, random = len(rows) * len(columns), 20 * count, self._task.random("held out")
        drawn = random.permutation(size) if size <= tries else random.integers(tries, size)
        keys = cell_keys(rows[drawn % len(rows)], columns[drawn // len(rows)], self._seen.shape[0])
        distinct, first = np.unique(keys, return_index=True)
        is_free = ~among(distinct, taken) & ~self._seen.has(distinct)
        return keys[np.sort(first[is_free])[:count]]


def planned_rounds(task: Task) -> list[int]:
    """A run with a target is taken to spend all in one stage."""
    task.is_staged = False
    layout, batch, cells_per_money = lay_out(task, 0, 0), task.spec.batch or 1, 1.0
    if not task.is_even:  # an estimate: later cells cost what the first do
        keys = Buyer(task, layout, task.free).probe(layout.window[:0])[0]
        cells_per_money = max(len(keys), 1) / max(task.costs(keys).sum(), 1)
    later = [money * cells_per_money for _, money in layout.rounds] + [layout.final_money]
    total = (task.left - layout.final_money) * cells_per_money + layout.final_money
    total = min(int(total), task.seen.reach)
    ends = [math.ceil((total - sum(later[at:])) / batch) * batch for at in range(len(later))]
    return list(map(int, np.diff(np.clip([0, *ends, total], 0, total))))
