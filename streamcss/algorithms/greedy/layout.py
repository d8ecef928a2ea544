"""How the greedy method divides its funds among the probe, the later rounds and the columns."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.scope import Scope, scope_for
from streamcss.algorithms.greedy.task import Task
from streamcss.data.prices import within_limit
from streamcss.goals.panel import panel_limits
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, divide


class Round(NamedTuple):
    candidates: int
    money: float  # what the candidates leave of it goes to the least certain cells


class Layout(NamedTuple):
    n_columns: int
    scope: Scope
    candidate_rows: Ints  # where a candidate is measured: the window, or the final rows
    probe_money: float  # for random cells; infinite if the whole window is measured
    held_out: int
    rounds: list[Round]
    final_money: float  # for the chosen columns, outside the candidate rows
    is_last: bool  # of the stages, of which a run with a target has several

    @classmethod
    def of(cls, plain: list[Any]) -> "Layout":
        layout = cls(*plain)
        return layout._replace(
            scope=Scope(*layout.scope), rounds=[Round(*each) for each in layout.rounds]
        )


def lay_out(task: Task, stage: int = 0, least_count: int = 0) -> Layout:
    """A way to spend this stage's money, on at least `least_count` columns. Stage -1 has all."""
    spec, funds, free = task.spec, task.funds, task.free
    money, count = _stage(task, stage, least_count)
    is_last = money == funds.left
    scope = window, final_rows, _ = scope_for(task, money, count)
    if task.has_no_probe:
        return Layout(count, scope, window, 0, 0, [], math.floor(money), True)
    in_window, in_full = funds.to_finish(window), funds.to_finish(final_rows)
    kept = task.in_use or task.settings.include  # these are bought with the probe
    window_cost = in_window.sum() - np.minimum(in_window, in_full)[kept].sum()
    to_choose = count - len(kept)

    least, cheapest = task.least_money(final_rows, count)
    first_cells = least - in_full[cheapest].sum()
    for_panel = in_full[cheapest].sum() - in_full[kept].sum()
    # The choice may be dearer than the cheapest, but not so dear that little else can be measured.
    spare = max(money - least, 0.0)
    dearer = float(np.clip(_usual_panel(task, in_full, to_choose) - for_panel, 0, spare / 2))
    spare -= dearer
    for_panel += dearer
    money -= in_full[kept].sum()
    share_inside = min(float(divide(in_window[free].sum(), in_full[free].sum())), 1.0)
    beyond_window = for_panel * (1 - share_inside)

    held_out = float(np.clip(tuning.HELD_OUT_SHARE * spare, *tuning.HELD_OUT_RANGE))
    held_out = min(held_out * (task.goal.groups.max() + 1), tuning.MOST_HELD_OUT * spare)
    if whole_window := within_limit(window_cost + beyond_window, money):
        held_out = max(min(held_out, money - window_cost - beyond_window), 0)
        if not spec.target_error:
            return Layout(
                count, scope, window, math.inf, int(held_out), [], _whole(beyond_window), is_last
            )

    # Without a round to finish the chosen columns in, or if their error is needed on the way,
    # candidates are measured as the chosen ones will be.
    hurried = task.settings.budget and (spec.target_error or spec.max_rounds == 2)
    if hurried or len(final_rows) <= len(window):
        rows, costs, final = final_rows, in_full, 0
    else:
        rows, costs, final, share_inside = window, in_window, _whole(beyond_window), 1.0
    one_candidate = float(np.median(costs[free])) if free.any() else 0.0
    extra = min((tuning.CANDIDATES_PER_COLUMN - 1) * count, max(int(free.sum()) - to_choose, 0))
    if one_candidate:
        extra = min(extra, int(tuning.CANDIDATES_SHARE * spare / one_candidate))
    # Each later round should fill a batch, and the probe takes about half of the money.
    rounds_left = (spec.max_rounds or math.inf) - 1 - bool(final)
    if (
        spec.target_r2 and task.is_staged and stage >= 0
    ):  # the stages take the place of further rounds
        rounds_left = 1 + (not stage)
    if spec.batch:
        rounds_left = min(rounds_left, max((money - final) // (2 * spec.batch), 1))
    sizes = _candidates_by_round(task, scope, to_choose + extra, extra, rounds_left)
    final = final if sizes else _whole(for_panel)
    money -= final + int(held_out)

    for_candidates = for_panel - final + extra * one_candidate
    # Known cells do the probe's work, so more of the money goes to the least certain ones.
    known = task.probed_already(window) if scope.wanted is None else 0.0
    for_uncertain = tuning.UNCERTAIN_SHARE * (spare + known - extra * one_candidate)
    probe = money - for_candidates - for_uncertain
    # A probe of p buys the share p / window_cost of each candidate, which leaves more for itself.
    probe /= 1 - min(float(divide(for_candidates * share_inside, window_cost)), 0.9)
    probe = window_cost if whole_window else np.clip(probe, first_cells, window_cost)
    later = max(money - probe, 0)
    rounds = [Round(size, math.floor(later * size / sum(sizes))) for size in sizes]
    probe = math.inf if whole_window else money - sum(step.money for step in rounds)
    return Layout(count, scope, rows, probe, int(held_out), rounds, final, is_last)


def _stage(task: Task, stage: int, least_count: int) -> tuple[float, int]:
    """Its money, and its number of columns."""
    money, count, spec = task.funds.left, task.settings.n_columns, task.spec
    if stage < 0 or not task.is_staged:
        return money, count
    least = task.least_money(task.fewest_rows, count)[0]
    if spec.target_r2:  # the first has as many cells in each column as there are to choose
        in_hand = len(task.seen.index)
        more = max(count * task.seen.shape[1] - in_hand, (tuning.R2_GROWTH - 1) * (in_hand + least))
        return min(least + max(more, 2 * (spec.batch or 0)), money), count
    if (share := tuning.STAGES[stage]) == 1:
        return money, count
    count = max(int(share**2 * count), least_count, 1)
    spare = max(money - least, 0)
    return min(task.least_money(task.fewest_rows, count)[0] + share * spare, money), count


def _usual_panel(task: Task, costs: Floats, count: int) -> float:
    """What `count` columns are likely to cost at most."""
    if not task.free.any():
        return 0.0
    usual = count * float(np.quantile(costs[task.free], 0.75))
    for prices, most in panel_limits(task.spec):
        usual = min(usual, most * costs[task.free].sum() / max(prices[task.free].sum(), 1e-100))
    return usual


def _whole(money: float) -> int:
    """Rounded up, unless it is a whole number but for rounding errors."""
    return math.ceil(round(money, 6))


def _candidates_by_round(
    task: Task, scope: Scope, total: int, extra: int, rounds: float
) -> list[int]:
    """How many candidates each of at most so many `rounds` measures."""
    if task.in_use:  # a large matrix is not modelled on the way, and keeps its columns
        small = len(scope.window) * task.seen.shape[1] <= DENSE_CELLS
        return [task.settings.n_columns] * int(min(rounds, tuning.GROWTH_ROUNDS - 1) * small)
    if not (task.goal.tries_candidates or task.spec.target_error):
        return []
    # A round's candidates can all be wrong, so it risks less than the extra columns can make good.
    usual = min(math.ceil(total / tuning.BATCHES), 1 + extra // 2)
    sizes: list[int] = []
    while rounds and (left := total - sum(sizes)):
        size = max(1, sum(sizes) // 4) if task.spec.target_error else usual
        sizes.append(min(max(size, math.ceil(left / (rounds - len(sizes)))), left))
    return sizes
