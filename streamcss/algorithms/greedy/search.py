"""Greedy selection on a model of the matrix. Its quality is measured, not proved.

1. Probe random cells of each column within a window of random rows, and hold out a few others.
2. Fill in the window from the factor model, and find the best of the measured candidates.
3. Measure, within the window, more candidates and the cells that are least certain. Go back to 2.
4. Measure the best candidates in the remaining rows.

With a target error, this is done in stages of growing size, until the held-out cells say enough.
"""

from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamcss.algorithms import sampling
from streamcss.algorithms.findings import Findings, is_explained
from streamcss.algorithms.greedy import tuning, uneven
from streamcss.algorithms.greedy.buying import Buyer
from streamcss.algorithms.greedy.layout import Layout, Round, Task, lay_out, least_budget
from streamcss.algorithms.greedy.purse import Purse
from streamcss.algorithms.observations import Observations, Steps
from streamcss.model.aim import Limit, Panel
from streamcss.model.extremes import wild_places
from streamcss.model.factor_model import FactorModel
from streamcss.model.fitting import fit
from streamcss.model.inference import Inference, Recipe
from streamcss.model.validation import Contest
from streamcss.model.window import Window
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.projection import span, worst_fit
from streamcss.numerics.randomness import RandomSource
from streamcss.request import Kind


class Standing(NamedTuple):
    """What the cells in hand say of the columns."""

    layout: Layout
    window: Window
    usable: Mask  # may be chosen
    measured: Mask  # measured as a candidate is
    best: list[int]  # of those that are both


class Search:
    def __init__(self, task: Task, seen: Observations, purse: Purse) -> None:
        self._task, self._settings, self._seen, self._purse = task, task.settings, seen, purse
        self._buyer, (keys, values) = Buyer(task, seen, purse), seen.index.entries()
        shuffled = RandomSource(task.settings.seed, "rows").permutation(seen.shape[0])
        # Rows join the window in this order: those with the most values in hand first.
        in_hand = np.bincount(keys[~np.isnan(values)] % seen.shape[0], minlength=seen.shape[0])
        self._order = shuffled[np.argsort(-in_hand[shuffled], kind="stable")]
        holes = np.isnan(values).sum() > tuning.FEW_HOLES * seen.shape[0] * seen.shape[1]
        self._uneven = bool(holes or task.aim.targets or task.aim.limits or not purse.is_even)
        staged = task.target_error is not None and task.max_rounds is None
        self._stages = tuning.STAGES if staged else (1.0,)

    def run(self) -> Steps[Findings]:
        best, progress = self._settings.include, []
        for share in self._stages:
            layout = self._lay_out_stage(share, len(best))
            yield from self._buyer.probe(layout)
            for step in [*layout.rounds, None]:
                standing = self._weigh(
                    layout, self._purse.left if step is None else layout.final_money
                )
                best = standing.best
                progress.append((self._seen.spent, best))
                if self._meets_target(standing, len(best)):
                    best = self._fewest(standing)
                    return Findings(best, "target_error", self._recipe(standing), progress)
                if step is None or not (yield from self._explore(standing, step)):
                    break
        best = yield from self._finish(standing)
        return Findings(best, None, self._recipe(standing), [*progress, (self._seen.spent, best)])

    def least_budget(self) -> int:
        return least_budget(self._task, self._seen, self._order)

    def least_money(self) -> float:
        if not self._uneven:
            return self.least_budget()
        return uneven.least_money(self._task, self._seen, self._purse, self._order)

    def planned_rounds(self) -> list[int]:
        layout, seen = self._lay_out_stage(1.0, 0), self._seen
        later = [*(step.money for step in layout.rounds), layout.final_money]
        probe = min(self._purse.left, seen.unmeasured) - sum(later)
        if layout.probe is not None:  # estimates: cells cost what the first do, columns the mean
            probe = len(layout.probe) + layout.held_out
            per_money = len(layout.probe) / max(self._purse.costs(layout.probe).sum(), 1)
            rates = [*[per_money] * len(layout.rounds), 1]
            ends = np.minimum(
                probe + np.cumsum(np.multiply(later, rates)), min(seen.left, seen.unmeasured)
            )
            later = np.diff(ends.astype(int), prepend=min(probe, ends[0])).tolist()
        stages = np.diff([int(share * probe) for share in self._stages], prepend=0)
        return [*stages.tolist(), *map(int, later)]

    def _lay_out_stage(self, share: float, in_hand: int) -> Layout:
        task, seen, money = self._task, self._seen, self._purse.left
        if share < 1:
            count = max(int(share**2 * self._settings.n_columns), in_hand, 1)
            task = task._replace(settings=replace(self._settings, n_columns=count))
        if self._uneven:
            least = uneven.least_money(self._task, seen, self._purse, self._order)
            money = min(least + share * (money - least), money)
            return uneven.lay_out(
                self._task, seen, self._purse, self._order, money, task.settings.n_columns
            )
        if share < 1:
            spare = max(money - sampling.cost_with_probe(self._settings, seen, 1), 0)
            money = min(least_budget(task, seen, self._order) + int(share * spare), money)
        return lay_out(task, seen, self._order, int(money))

    def _panel(self, layout: Layout, money: float) -> Panel | None:
        """The choices that keep to the limit on their price, and can be measured for `money`."""
        to_finish = Limit(self._purse.to_finish(layout.final_rows), min(money, self._purse.left))
        return self._task.aim.panel(self._settings.candidates(), layout.n_columns, to_finish)

    def _weigh(self, layout: Layout, money: float) -> Standing:
        seen, settings, units = self._seen, self._settings, self._task.units
        sample, rows = seen.sample(), layout.window
        held_out = sample.places_of(self._buyer.held_out_keys)
        hidden = np.r_[held_out, wild_places(sample, units.scale)]

        def model() -> FactorModel:
            inside = sample.without(hidden).without_rows(np.setdiff1d(self._order, rows))
            return fit(inside, rows[:0], units, settings.n_columns)

        hidden_within = hidden[np.isin(sample.cells(hidden)[0], rows)]
        window = Window(sample.without(hidden_within), rows, units, model, self._task.aim.weights)
        # Columns that have given nothing but NaN are of no use, unless the others are too few.
        usable = settings.candidates() & ((sample.counts > 0) | (seen.asked == 0))
        if usable.sum() < settings.n_columns:
            usable |= settings.candidates() & ~seen.whole
        measured = seen.asked_within(layout.candidate_rows) == len(layout.candidate_rows)
        panel = self._panel(layout, money) if self._uneven else None
        best = window.best(settings.include, usable & measured, layout.n_columns, panel)
        return Standing(layout, window, usable, measured, best)

    def _explore(self, standing: Standing, step: Round) -> Steps[bool]:
        """One more round. False if there is nothing left to learn, or to spend."""
        (layout, window, usable, measured, best), seen = standing, self._seen
        money, center = self._purse.left - layout.final_money, self._task.units.center
        if money <= 0:
            return False
        allowed, batch, count = usable & ~measured, [], self._settings.n_columns
        if (rank := window.rank(measured)) < min(measured.sum(), count + 1):
            # Some candidates added nothing, so the matrix may have no other directions. Then one
            # cell more than there are directions pins a column down, or shows that it has another.
            if is_explained(seen, best, center):
                return False
            level = min(rank + 1 + center, len(layout.window))
            lacking = np.maximum(level - seen.asked_within(layout.window), 0).sum()
            if measured.sum() >= count and 0 < lacking <= money and not self._uneven:
                yield from self._buyer.probe(layout._replace(level=level, held_out=0))
                return True
            batch = worst_fit(seen.sample(), seen.in_hand(best), center, allowed)
        money, stream = (
            min(step.money, money),
            RandomSource(self._settings.seed, f"round {seen.rounds}"),
        )
        batch += self._candidates(standing, step.candidates - len(batch), batch, money, stream)
        keys = self._buyer.keys(layout.candidate_rows, batch)
        if self._uneven:
            unsure = self._most_for_the_money(window, stream)
        else:
            unsure = window.least_certain(
                int(money) + len(keys) + len(self._buyer.held_out_keys), stream
            )
        keys = np.r_[keys, unsure[~np.isin(unsure // seen.shape[0], batch)]]
        yield from self._buyer.as_many_as(money, keys, "cells", "candidates")
        return True

    def _candidates(
        self, standing: Standing, count: int, taken: list[int], money: float, stream: RandomSource
    ) -> list[int]:
        (layout, window, usable, measured, best), include = standing, self._settings.include
        allowed, panel = usable & ~measured, self._task.aim.panel(usable, layout.n_columns)
        allowed[taken] = False
        if self._uneven:
            allowed &= self._purse.to_finish(layout.candidate_rows) <= money
            allowed &= panel(include) if panel else True
        # Far beyond as many picks as a column has cells, the model would only heap up neighbours.
        led = min(count, max(2 * int(np.median(self._seen.asked)), 1))
        batch = window.next_candidates(best, len(include), layout.n_columns, allowed, led, panel)
        # Columns at random make up the number, also if the probe gives no lead, as in sparse data.
        allowed[batch] = False
        return [
            *batch,
            *stream.without_replacement(allowed * 1.0, count - len(batch), allowed).tolist(),
        ]

    def _most_for_the_money(self, window: Window, stream: RandomSource) -> Ints:
        seen, worth = self._seen, uneven.worth_of_columns(self._task)

        def per_cost(keys: Ints) -> Floats:
            return np.asarray(worth[keys // seen.shape[0]] / (self._purse.costs(keys) + 1e-9))

        keys = window.least_certain(seen.unmeasured + len(seen.index), stream, per_cost)
        return keys[~seen.index.find(keys)[0]]

    def _finish(self, standing: Standing) -> Steps[list[int]]:
        (layout, window, usable, measured, best), seen = standing, self._seen
        rows, count, include = layout.final_rows, self._settings.n_columns, self._settings.include
        affordable = self._panel(layout._replace(n_columns=count), self._purse.left)
        assert affordable is not None
        if self._uneven or (usable & measured).sum() + len(include) < count:
            best = window.best(include, usable, count, affordable)
        columns = list(best)
        if len(best) < count and not is_explained(seen, best, self._task.units.center):
            # A candidate can be of use though it adds nothing within the window.
            for column in np.flatnonzero(usable & measured).tolist():
                if len(columns) < count and column not in columns and affordable(columns)[column]:
                    columns.append(column)
        # After a correction, the budget may not reach to the end of a column that is now better.
        keys = self._buyer.keys(rows, columns)
        kind: Kind = "columns" if len(rows) == seen.shape[0] else "cells"
        if self._uneven and len(columns) == count:  # they may cost less than was set aside
            more = self._most_for_the_money(
                window, RandomSource(self._settings.seed, "what is left")
            )
            keys, kind = np.r_[keys, more[~np.isin(more // seen.shape[0], columns)]], "cells"
        yield from self._buyer.as_many_as(self._purse.left, keys, kind, "columns")
        adding = span(seen.in_hand(columns))[1] if columns != best else []
        return best + [columns[at] for at in adding if at >= len(best)]

    def _recipe(self, standing: Standing) -> Recipe:
        contest = Contest(self._settings.include, standing.usable & standing.measured)
        held_out = self._buyer.held_out(standing.layout.final_rows)
        return Recipe(self._task.units, held_out, None, contest, self._task.aim)

    def _meets_target(self, standing: Standing, count: int) -> bool:
        if self._task.target_error is None:
            return False
        columns = standing.best[:count]
        error = Inference(self._seen.sample(), columns, self._recipe(standing)).error()
        return error is not None and error.value <= self._task.target_error

    def _fewest(self, standing: Standing) -> list[int]:
        """Of the best columns, that meet the target."""
        counts, fixed = range(len(standing.best)), len(self._settings.include)
        enough = bisect_left(counts, True, fixed, key=lambda n: self._meets_target(standing, n))
        return standing.best[:enough]
