"""Decides whether the chosen columns are measured in every row, if the user has left that open.

Whole columns fill in the table at hand far better. In a tall table, they can leave too few cells
to choose by.
"""

from dataclasses import replace

import numpy as np

from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.observations import Observations
from streamcss.data.spec import Spec


def as_before_growth(spec: Spec, seen: Observations) -> Spec:
    if spec.whole_columns is None and spec.whole_rows:
        return _without(spec, "each further row would have to be prepared")
    if spec.whole_columns is not None or spec.grown_from is None:
        return spec
    (n_rows, _), columns = spec.grown_from
    if (seen.asked[columns] >= n_rows).all():
        return replace(spec, whole_columns=True)
    return _without(spec, "the earlier run did not measure them so")


def with_whole_columns_decided(task: Task) -> Spec:
    """`task` has whole columns."""
    why_not = _against_whole_columns(task)
    return task.spec if why_not is None else _without(task.spec, why_not)


def _without(spec: Spec, reason: str) -> Spec:
    reasons = dict(spec.reasons or {}) | {"whole_columns": reason}
    return replace(spec, whole_columns=False, reasons=reasons)


def _against_whole_columns(task: Task) -> str | None:
    seen, count, money = task.seen, task.settings.n_columns, task.funds.left
    n_rows, n_cols = seen.shape
    least, panel = task.least_money(np.arange(n_rows), count)
    if task.least_budget() > task.settings.budget or least + task.money_to_fill_a_batch() > money:
        return "the budget does not reach to that"
    # Cells for each of the other columns, with whole columns and without.
    in_hand = len(seen.index) - seen.asked[panel].sum()
    left = (money - task.funds.to_finish(np.arange(n_rows))[panel].sum() + in_hand) / max(
        n_cols - count, 1
    )
    otherwise = min((money + len(seen.index)) / n_cols, n_rows)
    is_starved = left < min(tuning.ENOUGH_TO_CHOOSE * max(count, 5), otherwise / 2)
    if is_starved and n_rows > n_cols > count:
        return f"that would leave only {left:.0f} cells for each of the others"
    return None
