"""The greedy method's requests: which cells to ask for first, and which to hold out."""

import math

import numpy as np

from streamcss.algorithms.greedy.layout import Layout
from streamcss.algorithms.greedy.scope import Scope
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.observations import Steps
from streamcss.algorithms.sampling import dealt_in_turn
from streamcss.cells import cell_keys, cell_positions
from streamcss.data.prices import within_limit
from streamcss.data.request import Kind
from streamcss.goals.tuning import SECOND_TRIES
from streamcss.goals.window import Window
from streamcss.model.coefficients import HeldOut
from streamcss.numerics.arrays import Floats, Ints, among, merged
from streamcss.numerics.randomness import RandomSource

_UNWANTED = 1e-20  # the worth of a cell outside the scope: it comes when no other is left


class Buyer:
    """The held-out cells are a random sample of those that the method has not wanted for itself.

    So a held-out cell that a later request wants is no longer held out.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._seen, self._funds = task, task.seen, task.funds
        self.held_out_keys: Ints = np.empty(0, dtype=np.int64)
        self.tried_again = np.zeros(task.seen.shape[1], dtype=bool)

    def held_out(self, rows: Ints) -> HeldOut:
        unmeasured = len(rows) - self._seen.asked_within(rows)
        return HeldOut(self.held_out_keys, int(unmeasured[self._task.goal.groups == 0].sum()))

    def keys(self, rows: Ints, columns: list[int] | Ints) -> Ints:
        columns = np.array(columns, dtype=np.int64)
        return cell_keys(rows, columns[:, None], self._seen.shape[0]).ravel()

    # Which cells

    def probe_keys(self, layout: Layout) -> Ints:
        """Sorted: the columns that are kept in any case, and random cells in the window."""
        task, (window, final_rows, _) = self._task, layout.scope
        kept = sorted(task.in_use or task.settings.include)
        if math.isinf(layout.probe_money):
            keys = self.keys(window, np.arange(self._seen.shape[1]))
        else:
            panel = task.least_money(final_rows, task.settings.n_columns)[1]
            keys = self._in_random_order(layout.scope, kept, panel)
            keys = np.sort(self.affordable(keys, layout.probe_money, panel, final_rows))
        return merged(keys, self.keys(final_rows, kept))

    def _in_random_order(self, scope: Scope, kept: list[int], panel: Ints) -> Ints:
        """The window's cells that are not in hand, beginning with one of each empty column.

        A column gets cells in proportion to the square root of its worth over its price. That is
        Neyman's allocation: it gives the least total variance for the money.
        """
        task, seen, (n_rows, n_cols) = self._task, self._seen, self._seen.shape
        luck = self._random("probe").uniform(n_cols * len(scope.window)).reshape(n_cols, -1)
        places = np.argsort(luck, axis=1)
        everything = np.arange(n_cols)[:, None]
        keys = cell_keys(scope.window[places], everything, n_rows)
        in_hand, values = seen.index.find(keys.ravel())
        in_hand, values = in_hand.reshape(keys.shape), values.reshape(keys.shape)
        in_hand[kept] = True
        wanted = np.ones_like(in_hand) if scope.wanted is None else scope.wanted[places, everything]
        number = np.cumsum(wanted & ~in_hand, axis=1) + luck
        number += (wanted & ~np.isnan(values)).sum(axis=1, keepdims=True)
        costs = self._funds.costs(keys.ravel()).reshape(keys.shape)
        turn = number / np.maximum(wanted.sum(axis=1, keepdims=True), 1)
        turn *= np.sqrt(costs / task.goal.cell_worth[:, None]) / np.where(wanted, 1, _UNWANTED)

        # The least budget is sure to pay for the cell in the first row, and so for any as cheap.
        empty = np.setdiff1d(np.flatnonzero(seen.asked == 0), panel)
        sure = self._funds.costs(cell_keys(task.row_order[:1], empty, n_rows))
        first = np.where(costs[empty] <= sure[:, None], turn[empty], np.inf).argmin(axis=1)
        turn[empty, first] = -1.0
        return keys[~in_hand][np.argsort(turn[~in_hand], kind="stable")]

    def least_certain(self, window: Window, scope: Scope, skipped: list[int], money: float) -> Ints:
        """The window's holes outside the `skipped` columns, those that tell most for their price
        first. Chance spreads them over the rows.

        Held-out cells compete as if they were not in hand. Otherwise the hard ones among them would
        stay held out, and overstate the error in the cells that are left.
        """
        if window.posterior is None:
            return scope.window[:0]
        (n_rows, n_cols), everything = self._seen.shape, np.arange(self._seen.shape[1])
        keys = cell_keys(scope.window[:, None], everything, n_rows)
        in_hand = self._seen.index.find(keys.ravel())[0] & ~among(keys.ravel(), self.held_out_keys)
        pending = among(keys.ravel(), self._seen.pending).reshape(keys.shape)
        lacking = ~in_hand.reshape(keys.shape) & ~pending
        lacking[:, skipped] = False
        lacking &= (self._seen.sample().counts > 0) | self._task.untried(scope.window)
        luck = (-np.log(self._random("cells").uniform(keys.size))) ** -0.5
        priority = (luck / (self._funds.full_costs(keys.ravel()) + 1e-9)).reshape(keys.shape)
        priority *= lacking * self._task.goal.cell_worth * window.per_variance
        if scope.wanted is not None:
            priority *= np.where(scope.wanted, 1, _UNWANTED)
        # Pending cells go first, so that the others count only for what those will leave open.
        priority[pending] = 1e6 * priority.max()
        depth = math.ceil((3 * money + pending.sum()) / n_cols) + 1
        urgency = (window.posterior.variance_in_turn(everything, priority, depth) * priority)[
            lacking
        ]
        return keys[lacking][np.argsort(-urgency, kind="stable")]

    def second_tries(self, scope: Scope, skipped: list[int], money: float) -> Ints:
        """A few more cells of the columns that have had no value yet, as when a plate was lost.
        Each column gets them once."""
        seen = self._seen
        waiting = (seen.sample().counts == 0) & (seen.asked > 0) & ~self.tried_again
        waiting[skipped] = waiting[seen.pending // seen.shape[0]] = False
        if not len(columns := np.flatnonzero(waiting)):
            return columns
        rows = scope.window[self._random("second tries").permutation(len(scope.window))]
        keys = self.keys(rows, columns).reshape(len(columns), -1)
        lacking = ~seen.index.find(keys.ravel())[0].reshape(keys.shape)
        keys = keys[lacking & (lacking.cumsum(axis=1) <= SECOND_TRIES)]
        keys = self._funds.affordable(keys, money)
        self.tried_again[keys // seen.shape[0]] = True
        return keys

    def affordable(self, keys: Ints, money: float, panel: Ints, rows: Ints) -> Ints:
        """These cells, first to last, as far as the money goes. Whatever happens, enough stays in
        the funds to measure the `panel` in these rows."""
        keys = self._funds.affordable(keys, money)
        cell_rows, cols = cell_positions(keys, self._seen.shape[0])
        costs = self._funds.costs(keys) * ~(np.isin(cols, panel) & np.isin(cell_rows, rows))
        reserved = self._funds.to_finish(rows)[panel].sum()
        totals: Floats = np.cumsum(costs) + reserved
        return np.asarray(keys[within_limit(totals, self._funds.left) | (costs == 0)])

    def in_batches(self, keys: Ints, needed: int, more: Ints, scope: Scope) -> Ints:
        """The cells, cut or filled up from `more` to the nearest whole number of batches.

        The first ones come first, and the first `needed` go only if no more can be paid for.
        """
        task, seen, batch = self._task, self._seen, self._task.spec.batch
        if not batch:
            return keys
        is_new = ~seen.index.find(keys)[0]
        if not (odd := int(is_new.sum()) % batch):
            return keys
        kept: Ints = keys[np.cumsum(is_new) <= is_new.sum() - odd]
        if 2 * odd < batch <= is_new.sum() and len(kept) >= needed:
            return kept
        taken, everything = np.sort(keys), np.arange(seen.shape[1])
        for rows in (scope.window, np.arange(seen.shape[0])):
            more = np.r_[more, self._random_cells(rows, everything, taken, 4 * batch)]
        more = more[np.sort(np.unique(more, return_index=True)[1])]
        more = more[~among(more, taken) & ~seen.index.find(more)[0]]
        panel = task.least_money(scope.final_rows, task.settings.n_columns)[1]
        for order in (more, more[np.argsort(self._funds.costs(more), kind="stable")]):
            filled: Ints = np.r_[keys, order[: batch - odd]]
            paid = self.affordable(filled, math.inf, panel, scope.final_rows)
            if len(paid) == len(keys) + batch - odd:
                return filled
        return kept

    # The requests

    def probe(self, layout: Layout) -> Steps[None]:
        """With random cells to hold out, as many in each group of columns."""
        if self._task.has_no_probe:
            return
        keys, groups = self.probe_keys(layout), self._task.goal.groups
        rows, n_rows, n_groups = layout.scope.final_rows, self._seen.shape[0], groups.max() + 1
        held = self.held_out_keys[~among(self.held_out_keys, keys)]
        more = []
        for group in range(n_groups):
            count = layout.held_out // n_groups - (groups[held // n_rows] == group).sum()
            cells = self._random_cells(rows, np.flatnonzero(groups == group), keys, max(count, 0))
            more.append(self._funds.affordable(cells, layout.held_out / n_groups))
        keys = merged(keys, np.sort(np.concatenate(more)))
        is_last = math.isinf(layout.probe_money) and not (layout.rounds or layout.final_money)
        if self._task.spec.batch and not (is_last and self._task.spec.target_error is None):
            keys = self._probe_in_batches(keys, layout.scope)
            more = [each[among(each, keys)] for each in more]
        self.held_out_keys = np.unique(np.concatenate([held, *more]))
        if self._task.spec.whole_rows:
            yield from self._buy(keys[np.argsort(keys % n_rows, kind="stable")], "rows", "probe")
        else:
            yield from self._buy(
                dealt_in_turn(keys, self._seen.shape, self._random("order")), "cells", "probe"
            )

    def _probe_in_batches(self, keys: Ints, scope: Scope) -> Ints:
        """It needs the columns that are kept in any case, and one cell of each other."""
        keys = keys[self._random("batches").permutation(len(keys))]
        cols = keys // self._seen.shape[0]
        is_needed = np.isin(cols, self._task.in_use or self._task.settings.include)
        is_needed[np.unique(cols, return_index=True)[1]] = True
        keys = np.r_[keys[is_needed], keys[~is_needed]]
        return np.sort(self.in_batches(keys, int(is_needed.sum()), keys[:0], scope))

    def buy(self, keys: Ints, kind: Kind, phase: str) -> Steps[None]:
        self.held_out_keys = self.held_out_keys[~np.isin(self.held_out_keys, keys)]
        yield from self._buy(keys, kind, phase)

    def _buy(self, keys: Ints, kind: Kind, phase: str) -> Steps[None]:
        seen, funds = self._seen, self._funds
        funds.spent += float(funds.costs(keys).sum())
        # A plan from less than half of the cells would waste more than the waiting does.
        yield from seen.ask(keys, kind, phase, max(seen.spent, len(keys)) // 2)

    def _random(self, purpose: str) -> RandomSource:
        return RandomSource(self._task.settings.seed, f"{purpose} {self._seen.rounds}")

    def _random_cells(self, rows: Ints, columns: Ints, taken: Ints, count: int) -> Ints:
        """Keys of up to `count` of these cells that are neither in hand nor `taken`."""
        seen, size, tries = self._seen, len(rows) * len(columns), 20 * count
        random = self._random("held out")
        drawn = random.permutation(size) if size <= tries else random.integers(tries, size)
        keys = cell_keys(rows[drawn % len(rows)], columns[drawn // len(rows)], seen.shape[0])
        distinct, first = np.unique(keys, return_index=True)
        is_free = ~among(distinct, taken) & ~seen.index.find(distinct)[0]
        return keys[np.sort(first[is_free])[:count]]
