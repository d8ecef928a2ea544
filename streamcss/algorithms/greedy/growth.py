"""The greedy method on a matrix that has gained rows or columns since an earlier run.

1. Measure the earlier columns in the new rows, and random cells of the new rows and columns.
2. Fit the model. If a column promises clearly more than a chosen one, measure it, and swap them if
   it keeps its promise.
3. Measure the new cells that are least certain, and go back to 2.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.findings import Findings
from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.buying import Buyer
from streamcss.algorithms.greedy.layout import Task
from streamcss.algorithms.greedy.purse import Purse
from streamcss.algorithms.observations import Observations, Steps
from streamcss.arguments import column_list, matrix_shape
from streamcss.errors import ArgumentError
from streamcss.model.extremes import wild_places
from streamcss.model.fitting import DENSE_CELLS, fit
from streamcss.model.inference import Recipe
from streamcss.model.validation import Contest
from streamcss.model.window import Window
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.randomness import RandomSource, RowOrders


class Origin(NamedTuple):
    """The earlier run's shape and columns."""

    shape: tuple[int, int]
    columns: list[int]


def checked_origin(grown_from: Any, shape: tuple[int, int]) -> Origin:
    try:
        earlier, columns = grown_from
    except (TypeError, ValueError):
        raise ArgumentError(f"grown_from is (shape, columns), not {grown_from!r:.80}") from None
    if np.greater(earlier := matrix_shape(earlier), shape).any():
        raise ArgumentError(f"a {shape} matrix has not grown from {earlier}")
    return Origin(earlier, column_list("grown_from", columns, earlier[1]))


class Growth:
    def __init__(self, task: Task, seen: Observations, purse: Purse, origin: Origin) -> None:
        self._task, self._settings, self._seen, self._old = task, task.settings, seen, origin.shape
        self._buyer, self._count = Buyer(task, seen, purse), task.settings.n_columns
        kept = [column for column in origin.columns if column not in task.settings.exclude]
        self._chosen = list(dict.fromkeys(task.settings.include + kept))[: self._count]
        for prices, most in task.aim.limits:  # which may have risen
            while (free := self._chosen[len(task.settings.include) :]) and prices[
                self._chosen
            ].sum() > most * (1 + 1e-12):
                self._chosen.remove(free[int(prices[free].argmax())])
        new_rows = np.arange(origin.shape[0], seen.shape[0])
        if not task.whole_columns:
            order = RandomSource(task.settings.seed, "rows").permutation(len(new_rows))
            money = max(seen.left - (seen.shape[1] - origin.shape[1]), 0)
            new_rows = np.sort(new_rows[order[: money // (6 * self._count)]])
        self._rows = np.union1d(np.flatnonzero(seen.asked_by_row()), new_rows)
        self._new_rows = new_rows
        # A large matrix is not modelled on the way, and keeps its columns.
        usual = tuning.GROWTH_ROUNDS if len(self._rows) * seen.shape[1] <= DENSE_CELLS else 1
        self._rounds = min(usual, task.max_rounds or usual)

    def least_budget(self) -> int:
        keys = self._buyer.keys(self._new_rows, self._chosen * self._task.whole_columns)
        lacking = ~self._seen.index.find(keys)[0]
        return int(lacking.sum() + (self._seen.asked[self._old[1] :] == 0).sum())

    def planned_rounds(self) -> list[int]:
        total, least = min(self._seen.left, self._seen.unmeasured), self.least_budget()
        later = (total - least) // (self._rounds + 1)
        return [total - later * (self._rounds - 1), *[later] * (self._rounds - 1)]

    def run(self) -> Steps[Findings]:
        first, *later = self.planned_rounds()
        yield from self._probe(first)
        for number in range(len(later) + bool(later)):
            wanted = self._reconsider(window := self._window())
            if number < len(later):
                yield from self._explore(window, wanted, self._seen.left // (len(later) - number))
        contest = Contest(self._chosen, np.zeros(self._seen.shape[1], dtype=bool))
        held_out = self._buyer.held_out(self._rows)
        return Findings(
            self._chosen, None, Recipe(self._task.units, held_out, None, contest, self._task.aim)
        )

    def _probe(self, money: int) -> Steps[None]:
        seen, (old_rows, old_cols) = self._seen, self._old
        chosen = self._buyer.keys(self._new_rows, self._chosen)
        spare = money - (~seen.index.find(chosen)[0]).sum() - (seen.asked[old_cols:] == 0).sum()
        held_out = int(min(tuning.HELD_OUT_RANGE[0], seen.left // 12, spare // 2))
        # Rows that have only the chosen columns say less about how a new column varies.
        telling = np.flatnonzero(seen.asked_by_row()[:old_rows] > len(self._chosen))
        telling = telling if len(telling) else np.arange(old_rows)
        columns = np.arange(seen.shape[1])
        blocks = (telling, columns >= old_cols), (self._new_rows, ~np.isin(columns, self._chosen))
        size = sum(len(rows) * int(cols.sum()) for rows, cols in blocks)
        share = min((spare - held_out) / max(size, 1), 1.0)
        scattered = self._scattered(*blocks[0], share, 1), self._scattered(*blocks[1], share, 0)
        wanted = np.concatenate([chosen, *scattered])
        yield from self._buyer.with_held_out(np.sort(wanted), self._rows, held_out)

    def _scattered(self, rows: Ints, columns: Mask, share: float, first: int) -> Ints:
        """That share of these cells, and the `first` of any column that has none."""
        seen, stream = self._seen, RandomSource(self._settings.seed, f"growth {first}")
        if not len(rows):
            return rows
        counts, order = np.zeros(len(columns), np.int64), stream.permutation(int(columns.sum()))
        totals = np.floor(np.arange(len(order) + 1) * share * len(rows))
        counts[np.flatnonzero(columns)[order]] = np.diff(totals)
        counts += first * (columns & (seen.asked == 0))
        levels = np.minimum(seen.asked_within(rows) + counts, len(rows))
        return seen.random_cells(RowOrders(stream, (len(rows), len(columns))), levels, rows)

    def _window(self) -> Window:
        sample, units = self._seen.sample(), self._task.units
        hidden = sample.places_of(self._buyer.held_out_keys), wild_places(sample, units.scale)
        sample, chosen = sample.without(np.concatenate(hidden)), np.empty(0, dtype=np.int64)
        model = partial(fit, sample, chosen, units, self._count)
        return Window(sample, self._rows, units, model, self._task.aim.weights)

    def _reconsider(self, window: Window) -> list[int]:
        """Makes the changes that measured columns justify. Returns the columns worth measuring."""
        seen, fixed = self._seen, len(self._settings.include)
        usable = self._settings.candidates() & (seen.sample().counts > 0)
        measured = seen.asked_within(self._rows) == len(self._rows)
        rules = self._count, self._task.aim.panel(usable, self._count)
        self._chosen = window.clearly_better(self._chosen, fixed, usable & measured, *rules)
        promised = window.clearly_better(self._chosen, fixed, usable, *rules)
        return [column for column in promised if column not in self._chosen]

    def _explore(self, window: Window, wanted: list[int], money: int) -> Steps[None]:
        seen, (old_rows, old_cols) = self._seen, self._old
        costs = np.cumsum(len(self._rows) - seen.asked_within(self._rows)[wanted])
        wanted = wanted[: np.searchsorted(costs, seen.left // 2, side="right")]
        money = max(money, int(costs[len(wanted) - 1]) if wanted else 0)
        stream = RandomSource(self._settings.seed, f"round {seen.rounds}")
        unsure = window.least_certain(len(self._rows) * seen.shape[1], stream)
        cols, rows = np.divmod(unsure, seen.shape[0])
        new, others = (rows >= old_rows) | (cols >= old_cols), ~np.isin(cols, wanted)
        keys = self._buyer.keys(self._rows, wanted), unsure[others & new], unsure[others & ~new]
        fresh = np.concatenate(keys[1:])
        fresh = fresh[~seen.index.find(fresh)[0]]  # a held-out cell stays held out
        yield from self._buyer.as_many_as(money, np.r_[keys[0], fresh], "cells", "candidates")
