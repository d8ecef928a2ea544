"""Random cells and random columns, and what they cost."""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from streamcss.algorithms.observations import Observations, Steps
from streamcss.algorithms.settings import Settings
from streamcss.numerics.arrays import Floats, Ints, ranks_within
from streamcss.numerics.randomness import RandomSource, RowOrders
from streamcss.readings.slips import MOST_CELLS


def cost_with_probe(settings: Settings, seen: Observations, level: int) -> int:
    cells = int(np.maximum(level - seen.asked, 0).sum())
    return cells + settings.cost_after_probe(seen.asked, level)


def most_rows_within_budget(seen: Observations, cost: Callable[[int], int]) -> int:
    return bisect_right(range(seen.shape[0] + 1), seen.left, key=cost) - 1


def deepest_probe(settings: Settings, seen: Observations) -> int:
    """The most cells per column that leave enough for the chosen columns."""
    return most_rows_within_budget(seen, lambda level: cost_with_probe(settings, seen, level))


def probe(settings: Settings, seen: Observations, level: int | None) -> Steps[None]:
    n_rows, n_cols = seen.shape
    levels = np.full(n_cols, deepest_probe(settings, seen) if level is None else level)
    if level is None and levels[0] < n_rows:
        order = RandomSource(settings.seed, "spare cells").permutation(n_cols)
        spare = seen.left - cost_with_probe(settings, seen, levels[0])
        levels[order[seen.asked[order] <= levels[0]][:spare]] += 1
    levels[settings.include] = n_rows
    orders = RowOrders(RandomSource(settings.seed, "probe"), seen.shape)
    keys, luck = (
        seen.random_cells(orders, levels, np.arange(n_rows)),
        RandomSource(settings.seed, "order"),
    )
    yield from seen.ask(dealt_in_turn(keys, seen.shape, luck), "cells", "probe")


def dealt_in_turn(keys: Ints, shape: tuple[int, int], random: RandomSource) -> Ints:
    """The sorted cells in an order in which any stretch is spread over all the columns. A plate
    that is lost or wrong then takes no column's all, and cannot pass for another unit."""
    if len(keys) > MOST_CELLS:  # a stride is quicker than a shuffle
        count = len(keys) // shape[1] + 1
        return np.concatenate([keys[start::count] for start in range(count)])
    luck, cols = random.uniform(2 * len(keys)), keys // shape[0]
    keys = keys[np.lexsort((luck[: len(keys)], cols))]
    counts = np.bincount(cols)
    turns = (ranks_within(counts) + luck[len(keys) :]) / counts[cols]
    return keys[np.argsort(turns, kind="stable")]


def draw_columns(
    settings: Settings, seen: Observations, weights: Floats, replace: bool
) -> Steps[list[int]]:
    random, allowed = RandomSource(settings.seed, "columns"), settings.candidates()
    count = settings.n_columns - len(settings.include)
    # Columns that have given nothing but NaN come last.
    lifeless = (seen.sample().counts == 0) & (seen.asked > 0)
    if replace and (weights * allowed).any():
        drawn = list(dict.fromkeys(random.with_replacement(weights * allowed, count).tolist()))
    else:
        drawn = random.without_replacement(weights, count, allowed & ~lifeless).tolist()
        drawn += np.flatnonzero(allowed & lifeless)[: count - len(drawn)].tolist()
    yield from seen.columns(settings.include + drawn)
    return settings.include + drawn


def probe_then(seen: Observations, later: list[int]) -> list[int]:
    """A plan whose first round takes all that the `later` ones leave."""
    return [min(seen.left, seen.unmeasured) - sum(later), *later]


def probe_then_columns(settings: Settings, seen: Observations) -> list[int]:
    columns = settings.cost_after_probe(seen.asked, deepest_probe(settings, seen))
    return probe_then(seen, [min(columns, seen.left)])
