"""How the greedy method divides its purse among the probe, the later rounds and the columns."""

import math
from typing import NamedTuple

import numpy as np

from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.scope import Scope, scope_for
from streamcss.algorithms.greedy.task import Task
from streamcss.goals.panel import panel_limits
from streamcss.numerics.arrays import DENSE_CELLS, Ints, divide
from streamcss.prices import within_limit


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


def lay_out(task: Task, share: float = 1.0, least_count: int = 0) -> Layout:
    """A way to spend this `share` of the spare money, on at least `least_count` columns."""
    spec, purse, free, count = task.spec, task.purse, task.free, task.settings.n_columns
    money = purse.left
    if share < 1:
        spare = max(money - task.least_money(task.fewest_rows, count)[0], 0)
        count = max(int(share**2 * count), least_count, 1)
        money = min(task.least_money(task.fewest_rows, count)[0] + share * spare, money)
    scope = window, final_rows, _ = scope_for(task, money, count)
    in_window, in_full = purse.to_finish(window), purse.to_finish(final_rows)
    kept = task.in_use or task.settings.include  # these are bought with the probe
    to_choose, window_cost = count - len(kept), in_window.sum() - in_window[kept].sum()

    # The choice may be dearer than the cheapest, but not so dear that little else can be measured.
    least, cheapest = task.least_money(final_rows, count)
    spare, for_panel = max(money - least, 0.0), in_full[cheapest].sum() - in_full[kept].sum()
    usual = to_choose * np.quantile(in_full[free], 0.75) if free.any() else 0.0
    for prices, most in panel_limits(spec):
        usual = min(usual, most * in_full[free].sum() / max(prices[free].sum(), 1e-100))
    more = float(np.clip(usual - for_panel, 0, spare / 2))
    spare, for_panel, money = spare - more, for_panel + more, money - in_full[kept].sum()
    inside = min(float(divide(in_window[free].sum(), in_full[free].sum())), 1.0)
    beyond = for_panel * (1 - inside)

    groups = task.goal.groups.max() + 1
    held_out = min(
        groups * np.clip(tuning.HELD_OUT_SHARE * spare, *tuning.HELD_OUT_RANGE), spare / 8
    )
    whole_window = within_limit(window_cost + beyond, money)
    if whole_window:
        held_out = max(min(held_out, money - window_cost - beyond), 0)
        if not spec.target_error:
            return Layout(count, scope, window, math.inf, int(held_out), [], _whole(beyond))

    # Without a round to finish the chosen columns in, or if their error is needed on the way,
    # candidates are measured as the chosen ones will be.
    at_once = spec.target_error or spec.max_rounds == 2 or len(final_rows) <= len(window)
    rows, costs, final = (
        (final_rows, in_full, 0) if at_once else (window, in_window, _whole(beyond))
    )
    each = float(np.median(costs[free])) if free.any() else 0.0
    extra = min((tuning.CANDIDATES_PER_COLUMN - 1) * count, max(int(free.sum()) - to_choose, 0))
    if each:
        extra = min(extra, int(tuning.CANDIDATES_SHARE * spare / each))
    sizes = _batches(task, scope, to_choose + extra, extra, final_round=bool(final))
    money -= final + int(held_out)
    later = 0.0
    if sizes:
        for_candidates = for_panel - final + extra * each
        # The probe pays for a part of the candidates.
        overlap = float(divide(for_candidates * (inside if at_once else 1), window_cost))
        probe = money - for_candidates - tuning.UNCERTAIN_SHARE * spare
        probe = window_cost if whole_window else divide(probe, 1 - min(overlap, 0.9))
        later = money - np.clip(probe, least - in_full[cheapest].sum(), window_cost)
    rounds = [Round(size, math.floor(max(later, 0) * size / sum(sizes))) for size in sizes]
    probe_money = math.inf if whole_window else money - sum(step.money for step in rounds)
    return Layout(count, scope, rows, probe_money, int(held_out), rounds, final)


def _whole(money: float) -> int:
    """Rounded up, unless it is a whole number but for rounding errors."""
    return math.ceil(money * (1 - 1e-12))


def _batches(task: Task, scope: Scope, total: int, extra: int, final_round: bool) -> list[int]:
    """How many candidates each round measures."""
    rounds = (task.spec.max_rounds or math.inf) - 1 - final_round
    if task.in_use:  # a large matrix is not modelled on the way, and keeps its columns
        small = len(scope.window) * task.seen.shape[1] <= DENSE_CELLS
        return [task.settings.n_columns] * int(min(rounds, tuning.GROWTH_ROUNDS - 1) * small)
    # A batch can be all wrong, so it risks less than the extra columns can make good.
    usual = min(math.ceil(total / tuning.BATCHES), 1 + extra // 2)
    sizes: list[int] = []
    while left := total - sum(sizes):
        size = max(1, sum(sizes) // 4) if task.spec.target_error else usual
        sizes.append(min(max(size, math.ceil(left / (rounds - len(sizes)))), left))
    return sizes
