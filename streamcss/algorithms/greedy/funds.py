"""Whether a run's money is enough: at all, and for measuring the chosen columns in every row."""

import math
from dataclasses import replace

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.task import Task
from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError, BudgetError
from streamcss.goals.panel import cheapest_panel


class TooLittleMoney(BudgetError):
    money: float  # the smallest `max_spend` that works


def check_money(run: Algorithm, spec: Spec, whole_price: float) -> None:
    """For a run with prices. Refuses limits that cannot be kept."""
    count, prices, most = run.n_columns, spec.column_prices, spec.max_panel_price
    if prices is not None and most is not None:
        least = prices[cheapest_panel(spec, run.candidates(), count, prices)].sum()
        if not within_limit(least, most):
            raise ArgumentError(
                f"max_panel_price is {most:g}, but even the cheapest {count} columns "
                f"that may be chosen cost {least:g}; raise it, or ask for fewer columns"
            )

    def needed(max_spend: float | None) -> float:
        """0 if that is enough."""
        task = Task(run, replace(spec, max_spend=max_spend))
        least = task.least_to_start()
        return least * task.price_of_one * (least > task.left)

    # Beside a budget of cells, more money makes cheap cells count for more, so ask again.
    money = 0.0
    while run.budget and (more := needed(money or spec.max_spend)):
        money = _rounded_up(max(more, 1.01 * money))
    if money:
        error = TooLittleMoney(
            f"{spec.max_spend:g} is too little money to choose {count} columns: the least that "
            f"works is {money:g} (a share of {_rounded_up(money / whole_price):g})",
            least=run.least_budget(),
        )
        error.money = money
        raise error


def _rounded_up(amount: float) -> float:
    """To four digits."""
    unit = 10.0 ** (math.floor(math.log10(amount)) - 3)
    return math.ceil(amount * (1 + 1e-9) / unit) * unit


def why_not_whole_columns(run: Algorithm) -> str | None:
    """Whole columns fill in the table at hand far better. In a tall table, they can leave too few
    cells to choose by."""
    seen, count, (n_rows, n_cols) = run.seen, run.n_columns, run.shape
    if run.spec.whole_rows:
        return "each further row would have to be prepared"
    if origin := run.spec.grown_from:
        were_whole = (seen.asked[origin.columns] >= origin.shape[0]).all()
        return None if were_whole else "the earlier run did not measure them so"
    task = Task(run, replace(run.spec, whole_columns=True))
    if task.least_to_start() > task.left:
        return "the budget does not reach to that"
    # Cells for each of the other columns, with whole columns and without.
    costs, total = task.to_finish(task.fewest_rows), task.left + len(seen.index)
    panel = task.cheapest(costs, count, task.free)
    left = (total - (costs + seen.asked)[panel].sum()) / max(n_cols - count, 1)
    enough = min(tuning.ENOUGH_TO_CHOOSE * max(count, 5), total / n_cols / 2, n_rows / 2)
    if left < enough and n_rows > n_cols > count:
        return f"that would leave only {left:.0f} cells for each of the others"
    return None
