"""How the greedy method divides its budget when cells differ in price, worth or availability.

A column gets cells in proportion to the square root of its weight over its price. That is Neyman's
allocation: it gives the least total variance for the money.
"""

from dataclasses import replace

import numpy as np

from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.layout import Layout, Round, Task, batches, fewest_rows, height_for
from streamcss.algorithms.greedy.purse import Purse
from streamcss.algorithms.observations import Observations
from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.randomness import RandomSource


def cheapest_choice(task: Task, costs: Floats) -> Ints:
    """`costs` is what each column still costs to measure."""
    settings = task.settings
    others = task.aim.cheapest_first(settings.candidates(), settings.n_columns, costs)
    return np.array([*settings.include, *others[: settings.n_columns]][: settings.n_columns])


def worth_of_columns(task: Task) -> Floats:
    """A column that is no target is still measured: it may predict one, and tells of its row."""
    weights = task.aim.weights
    if weights is None:
        return np.ones(task.settings.shape[1])
    return np.asarray(tuning.WORTH_OF_OTHERS + (1 - tuning.WORTH_OF_OTHERS) * weights)


def least_money(task: Task, seen: Observations, purse: Purse, order: Ints) -> float:
    """One cell in every column, and the cheapest choice of columns."""
    return sum(_least(task, seen, purse, order, fewest_rows(task, order)))


def _least(task: Task, seen: Observations, purse: Purse, order: Ints, rows: Ints) -> list[float]:
    chosen = cheapest_choice(task, costs := purse.to_finish(rows))
    empty = np.setdiff1d(np.flatnonzero(seen.asked == 0), chosen)
    first = purse.costs(cell_keys(order[:1], empty, seen.shape[0]))
    return [float(first.sum()), float(costs[chosen].sum())]


def lay_out(
    task: Task, seen: Observations, purse: Purse, order: Ints, money: float, count: int
) -> Layout:
    """A way to spend at most `money`, and to choose `count` of the run's columns on the way."""
    settings, worth = task.settings, worth_of_columns(task)
    # That allocation is as good as this many cells at one price.
    cells = money / np.average(np.sqrt(purse.usual_costs), weights=np.sqrt(worth)) ** 2
    height = height_for(task, seen, order, int(min(cells, seen.unmeasured)))[0]
    window, final_rows = np.sort(order[:height]), fewest_rows(task, order)
    if not task.whole_columns:
        cheap = sum(_least(task, seen, purse, order, window)) <= money
        window = final_rows = window if cheap else final_rows
    first, least = _least(task, seen, purse, order, final_rows)
    spare, in_window = max(money - first - least, 0.0), purse.to_finish(window)
    # The choice may be dearer than the cheapest, but not so dear that little else can be measured.
    beyond = (purse.to_finish(final_rows) - in_window)[settings.candidates()]
    wanted = settings.n_columns * np.quantile(np.r_[beyond, 0], 0.75)
    for prices, most in task.aim.limits:
        wanted = min(wanted, most * beyond.sum() / max(prices[settings.candidates()].sum(), 1e-300))
    final = least + float(np.clip(wanted - least, 0, spare / 2))
    spare -= final - least
    extra = min((tuning.CANDIDATES_PER_COLUMN - 1) * settings.n_columns, len(beyond) - count)
    staged = task._replace(settings=replace(settings, n_columns=count))
    in_rounds = task.max_rounds != 2 and in_window.sum() > first + spare
    sizes = batches(staged, max(extra, 0), final_round=True) if in_rounds else []
    later = spare * tuning.LATER_SHARE * bool(sizes)
    held_out = int(min(np.clip(tuning.HELD_OUT_SHARE * spare, *tuning.HELD_OUT_RANGE), spare / 8))
    chosen = cheapest_choice(task, purse.to_finish(final_rows))
    probe = _probe(
        task, seen, purse, order[: len(window)], chosen, first + spare - later - held_out
    )
    rounds = [Round(size, later / len(sizes)) for size in sizes]
    final -= float(purse.to_finish(final_rows)[settings.include].sum())  # bought with the probe
    candidate_rows = final_rows if task.target_error else window
    return Layout(count, window, 0, held_out, candidate_rows, final_rows, rounds, final, probe)


def _probe(
    task: Task, seen: Observations, purse: Purse, rows: Ints, chosen: Ints, money: float
) -> Ints:
    """The keys of the cells to measure first. Every column that has none gets one."""
    n_rows, n_cols = seen.shape
    keys = cell_keys(rows, np.arange(n_cols)[:, None], n_rows)
    found = seen.index.find(keys.ravel())
    in_hand, values = found[0].reshape(keys.shape), found[1].reshape(keys.shape)
    luck = RandomSource(task.settings.seed, "probe").uniform(keys.size).reshape(keys.shape)
    first = (seen.asked == 0)[:, None] & (np.arange(len(rows)) == 0)
    first[chosen] = False  # their cells are set aside for in any case
    number = np.argsort(np.argsort(luck + in_hand, axis=1), axis=1) + luck
    number += (~np.isnan(values)).sum(axis=1, keepdims=True) + first.any(axis=1, keepdims=True)
    costs = purse.costs(keys.ravel()).reshape(keys.shape)
    turn = np.where(first, -1.0, number * np.sqrt(costs / worth_of_columns(task)[:, None]))
    return purse.affordable(keys[~in_hand][np.argsort(turn[~in_hand], kind="stable")], money)
