"""The rows in which the greedy method works, and the part of them that it spends on."""

from typing import NamedTuple

import numpy as np

from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.task import Task
from streamcss.cells import cell_keys
from streamcss.data.spec import Origin
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.numerics.arrays import DENSE_CELLS, Ints, Mask, divide


class Scope(NamedTuple):
    window: Ints  # the rows in which the columns are compared, sorted
    final_rows: Ints  # where a chosen column is measured
    wanted: Mask | None = None  # the window's cells to spend on, if not all of them


def scope_for(task: Task, money: float, count: int) -> Scope:
    """For choosing `count` columns with this much from the funds."""
    if task.spec.grown_from:
        return _after_growth(task, task.spec.grown_from, money)
    in_hand = task.seen.asked_by_row()
    if task.has_no_probe:  # so the window is where the cells lie
        rows = np.flatnonzero(in_hand >= divide(in_hand @ in_hand, in_hand.sum()) / 2)
        return Scope(rows, task.fewest_rows)
    # Cheap cells are sampled more, which is as good as this many cells at one price.
    root_cost = np.average(np.sqrt(task.funds.usual_costs), weights=np.sqrt(task.goal.cell_worth))
    cells = int(min(money / root_cost**2 * (1 + 1e-12), task.seen.unmeasured))
    window = np.sort(task.row_order[: _height(task, cells, count)])
    if task.spec.whole_columns:
        return Scope(window, task.fewest_rows)
    window = np.union1d(window, task.fewest_rows)
    if task.least_money(window, task.settings.n_columns)[0] <= task.funds.left:
        return Scope(window, window)
    return Scope(np.union1d(window[in_hand[window] > 0], task.fewest_rows), task.fewest_rows)


def _height(task: Task, budget: int, count: int) -> int:
    """The number of rows in the window, for a budget in cells."""
    seen, whole_columns = task.seen, bool(task.spec.whole_columns)
    (n_rows, n_cols), known = seen.shape, seen.asked_by_row()[task.row_order]
    whole_rows = np.r_[0, np.cumsum(n_cols - known)]
    if budget >= whole_rows[-1]:
        return n_rows
    others, cells = max(n_cols - count, 1), budget + int(known.sum())
    spread = np.clip(n_cols / tuning.CELLS_PER_ROW, 1, tuning.SPREAD)
    if task.spec.row_features is not None:  # such rows learn from each other
        spread = tuning.SPREAD
    if whole_columns:
        height = spread * (cells - count * n_rows) / others
    else:
        height = cells / (others / spread + count)
    least = min(ROWS_PER_COLUMN * count, 2 * count + tuning.SPARE_ROWS, n_rows)
    if task.spec.whole_rows or max(min(height, n_rows), least) * n_cols > DENSE_CELLS:
        # That is too large to model in every round. Whole rows need no model.
        columns = task.settings.cost_of_columns(n_rows - seen.asked) * whole_columns
        saved = count * np.arange(n_rows + 1) * (whole_columns and not known.any())
        held_out = min(tuning.HELD_OUT_RANGE[1], budget // 50) * (not task.spec.whole_rows)
        rows = int(np.searchsorted(whole_rows + columns - saved + held_out, budget, "right")) - 1
        if task.spec.whole_rows:
            return max(rows, 1)
        if rows * n_cols > DENSE_CELLS / 2 and (known[rows:].sum() <= cells / 10):
            return rows
        height = min(height, max(DENSE_CELLS / n_cols, 1.5 * cells / n_cols))
    return int(np.clip(height, least, n_rows))


def _after_growth(task: Task, origin: Origin, money: float) -> Scope:
    """The rows that have cells and the new ones. The money goes to the new part."""
    seen, (old_rows, old_cols), count = task.seen, origin.shape, task.settings.n_columns
    (n_rows, n_cols), in_hand = seen.shape, seen.asked_by_row()
    new_rows = task.row_order[task.row_order >= old_rows]
    if not task.spec.whole_columns:
        spare = max(money - (n_cols - old_cols), 0)
        new_rows = new_rows[: int(spare // (2 * ROWS_PER_COLUMN * count))]
    rows = np.union1d(np.flatnonzero(in_hand), np.r_[new_rows, task.row_order[:1]])
    # Rows that have only the chosen columns say less about how a new column varies.
    informative = in_hand[rows] > count
    informative |= not informative.any()
    wanted = (rows >= old_rows)[:, None] | informative[:, None] & (np.arange(n_cols) >= old_cols)
    if task.spec.whole_columns:
        return Scope(rows, np.arange(n_rows), wanted)
    # The budget need not reach to the earlier columns in an old row that lacks them.
    keys = cell_keys(rows[:, None], np.array(task.in_use, dtype=np.int64), n_rows)
    has_them = seen.index.find(keys.ravel())[0].reshape(keys.shape).all(axis=1)
    return Scope(rows, rows[has_them | np.isin(rows, new_rows)], wanted)
