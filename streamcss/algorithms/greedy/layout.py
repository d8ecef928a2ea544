"""The rows in which the greedy method works, and how it divides its money among the probe, the
later rounds and the chosen columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.task import Task
from streamcss.data.prices import within_limit
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, divide

_ROUNDING = 1e-6  # by which a sum of money may miss a whole number


class Layout(NamedTuple):
    """Of one stage. Only a run with a target has several."""

    n_columns: int
    is_last: bool
    window: Ints  # the rows in which the columns are compared, sorted
    final_rows: Ints  # where a chosen column is measured
    candidate_rows: Ints  # where a candidate is: the one or the other
    final_money: float  # for the chosen columns, outside the candidate rows
    probe_money: float = 0  # infinite if the whole window is measured
    held_out: int = 0
    # How many candidates each later round measures, and its money. What they leave of that goes to
    # the least certain cells.
    rounds: Sequence[tuple[int, float]] = ()


def lay_out(task: Task, stage: int, least_count: int) -> Layout:
    """A way to spend this stage's money, on at least `least_count` columns."""
    spec, free, kept = task.spec, task.free, task.kept
    money, count = _stage(task, stage, least_count)
    window, final_rows = _rows(task, money, count)
    start = count, money == task.left, window, final_rows
    if task.has_no_probe:
        return Layout(*start, window, money)

    in_window, in_full = task.to_finish(window), task.to_finish(final_rows)
    for_kept, to_choose = in_full[kept].sum(), count - len(kept)
    window_cost = in_window.sum() - np.minimum(in_window, in_full)[kept].sum()
    least = task.least_money(final_rows, count)
    for_cheapest = in_full[task.cheapest(in_full, count, free)].sum() - for_kept
    # The choice may be dearer than the cheapest, but not so dear that little else can be measured.
    spare = max(money - least, 0)
    dearer = np.clip(to_choose * _quantile(in_full[free], 0.75) - for_cheapest, 0, spare / 2)
    spare, for_panel, money = spare - dearer, for_cheapest + dearer, money - for_kept
    share_inside = min(float(divide(in_window[free].sum(), in_full[free].sum())), 1)
    beyond_window = for_panel * (1 - share_inside)

    held_out = np.clip(tuning.HELD_OUT_SHARE * spare, *tuning.HELD_OUT_RANGE)
    held_out = min(held_out * (task.goal.groups.max() + 1), tuning.MOST_HELD_OUT * spare)
    final = math.ceil(beyond_window - _ROUNDING)
    if is_whole := within_limit(window_cost + beyond_window, money):
        held_out = max(min(held_out, money - window_cost - beyond_window), 0)
        if not spec.target_error:
            return Layout(*start, window, final, math.inf, int(held_out))

    rows, costs = window, in_window
    # Without a round to finish the chosen columns in, or if their error is needed on the way,
    # candidates are measured as the chosen ones will be.
    if spec.target_error or spec.max_rounds == 2 or not final:
        rows, costs, final = final_rows, in_full, 0
    else:
        share_inside = 1
    one_candidate = _quantile(costs[free], 0.5)
    extra = min((tuning.CANDIDATES_PER_COLUMN - 1) * count, int(free.sum()) - to_choose)
    if one_candidate:
        extra = min(extra, int(tuning.CANDIDATES_SHARE * spare / one_candidate))

    most_rounds = task.rounds_left - 1 - bool(final)
    if spec.target_r2 and task.is_staged:  # the stages take the place of further rounds
        most_rounds = 1 if stage else 2
    if spec.batch:  # each later round should fill one, and the probe takes about half of the money
        most_rounds = min(most_rounds, max((money - final) // (2 * spec.batch), 1))
    if task.in_use:  # a large matrix is not modelled on the way, and keeps its columns
        is_small = len(window) * len(free) <= DENSE_CELLS
        sizes = [count] * int(min(most_rounds, tuning.GROWTH_ROUNDS) * is_small)
    else:
        total = (to_choose + extra) * bool(task.goal.tries_candidates or spec.target_error)
        batches = tuning.BATCHES_FOR_A_TARGET if spec.target_error else tuning.BATCHES
        # A round's candidates can all be wrong, so it risks less than the extra ones can make good.
        size = min(math.ceil(total / batches), 1 + extra // 2)
        size = max(size, math.ceil(total / most_rounds), 1)
        sizes = [min(size, left) for left in range(total, 0, -size)]
    if not sizes:
        final = math.ceil(for_panel - _ROUNDING)

    money -= final + int(held_out)
    for_candidates = for_panel - final + extra * one_candidate
    # Known cells that nearly all columns have do the probe's work, and leave more for later rounds.
    known = np.quantile(task.probed, 0.1) * task.usual_costs.sum() * (not stage)
    for_uncertain = tuning.UNCERTAIN_SHARE * (spare + known - extra * one_candidate)
    probe = money - for_candidates - for_uncertain
    # A probe of p buys the share p / window_cost of each candidate, which leaves more for itself.
    probe /= 1 - min(float(divide(for_candidates * share_inside, window_cost)), 0.9)
    probe = np.clip(math.inf if is_whole else probe, least - for_cheapest - for_kept, window_cost)
    rounds = [(size, math.floor(max(money - probe, 0) * size / sum(sizes))) for size in sizes]
    probe = math.inf if is_whole else money + for_kept - sum(later for _, later in rounds)
    return Layout(*start, rows, final, probe, int(held_out), rounds)


def _quantile(costs: Floats, share: float) -> float:
    return float(np.quantile(costs, share)) if len(costs) else 0.0


def _stage(task: Task, stage: int, least_count: int) -> tuple[float, int]:
    """Its money, and its number of columns."""
    money, count, seen = task.left, task.count, task.seen
    if not task.is_staged:
        return money, count
    least = task.least_money(task.fewest_rows, count)
    if task.spec.target_r2:
        # The first has as many cells in each column as there are to choose. A stage that could buy
        # nothing is followed by a larger one.
        first, growth = count * seen.shape[1] - len(seen.index), tuning.R2_GROWTH - 1
        more = max(first, growth * (len(seen.index) + least), stage * seen.shape[1])
        return min(least + max(more, 2 * (task.spec.batch or 0)), money), count
    if (share := tuning.STAGES[stage]) == 1:
        return money, count
    count = max(int(share**2 * count), least_count, 1)
    wanted = task.least_money(task.fewest_rows, count) + share * max(money - least, 0)
    return min(wanted, money), count


def _rows(task: Task, money: float, count: int) -> tuple[Ints, Ints]:
    """The window, and the final rows."""
    spec, seen, order = task.spec, task.seen, task.row_order
    in_hand = seen.asked_by_row()
    if spec.grown_from:  # the rows that have cells, and the new ones
        old_rows, old_cols = spec.grown_from.shape
        new_rows = order[order >= old_rows]
        if not spec.whole_columns:
            spare = max(money - (seen.shape[1] - old_cols), 0)
            new_rows = new_rows[: int(spare // (2 * ROWS_PER_COLUMN * count))]
        window = np.union1d(np.flatnonzero(in_hand), np.r_[new_rows, order[:1]])
        # The budget need not reach to the earlier columns in an old row that lacks them.
        has_them = seen.has(seen.keys(window, task.in_use)).all(axis=0)
        return window, np.union1d(task.fewest_rows, np.r_[window[has_them], new_rows])
    if task.has_no_probe:  # so the window is where the cells lie
        usual = divide(in_hand @ in_hand, in_hand.sum())
        return np.flatnonzero(in_hand >= usual / 2), task.fewest_rows
    # Cheap cells are sampled more, which is as good as so many more cells at one price.
    root_cost = np.average(np.sqrt(task.usual_costs), weights=np.sqrt(task.goal.cell_worth))
    height = _height(task, int(money / root_cost**2 + _ROUNDING), count, in_hand[order])
    window = np.sort(order[:height])
    if not spec.whole_columns:
        window = np.union1d(window, task.fewest_rows)
        if task.least_money(window, task.count) <= task.left:
            return window, window
    return window, task.fewest_rows


def _height(task: Task, budget: int, count: int, in_hand: Ints) -> int:
    """The window's number of rows, for a budget in cells. `in_hand` is by row, in their order."""
    spec, seen, (n_rows, n_cols) = task.spec, task.seen, task.seen.shape
    if budget >= seen.unmeasured:
        return n_rows
    others, cells = max(n_cols - count, 1), budget + len(seen.index)
    spread = np.clip(n_cols / tuning.CELLS_PER_ROW, 1, tuning.SPREAD)
    if spec.row_features is not None:  # such rows learn from each other
        spread = tuning.SPREAD
    if spec.whole_columns:
        height = spread * (cells - count * n_rows) / others
    else:
        height = cells / (others / spread + count)
    least = min(ROWS_PER_COLUMN * count, 2 * count + tuning.SPARE_ROWS, n_rows)
    if spec.whole_rows or np.clip(height, least, n_rows) * n_cols > DENSE_CELLS:
        # That is too large to model in every round. Whole rows need no model.
        to_finish = (count - seen.whole[task.kept].sum()) * bool(spec.whole_columns)
        held_out = min(tuning.HELD_OUT_RANGE[1], budget // 50) * (not spec.whole_rows)
        costs = np.cumsum(n_cols - in_hand - to_finish) + to_finish * n_rows + held_out
        rows = int((costs <= budget).sum())
        if spec.whole_rows or (
            rows * n_cols > DENSE_CELLS / 2 and in_hand[rows:].sum() <= cells / 10
        ):
            return max(rows, 1)
        height = min(height, max(DENSE_CELLS, 1.5 * cells) / n_cols)
    return int(np.clip(height, least, n_rows))
