"""Greedy selection on a model of the matrix. Its quality is measured, not proved.

1. Probe random cells of each column within a window of random rows, and hold out a few others.
2. Fill in the window from the model, and find the best of the measured candidates.
3. Measure, within the window, more candidates and the cells that are least certain. Go back to 2.
4. Measure the best candidates in the remaining rows.

The goal says what a column is worth, and the purse what a cell costs. After growth the window is
the rows in hand, and the earlier columns start as the best. With a target error, the loop runs in
stages of growing size, until the held-out cells say enough.
"""

from bisect import bisect_left
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.findings import Findings, is_explained, take_stock
from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.buying import Buyer
from streamcss.algorithms.greedy.layout import Layout, Round, lay_out
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.observations import Steps
from streamcss.cells import cell_positions
from streamcss.goals.panel import Limit, PanelRules, cheapest_panel, panel_rules
from streamcss.goals.window import Window
from streamcss.inference import Inference, Provenance
from streamcss.model.fit import fit, modelled
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.projection import multiples_of, span
from streamcss.numerics.randomness import RandomSource
from streamcss.prices import within_limit
from streamcss.request import Kind


class Comparison(NamedTuple):
    """What the cells in hand say of the columns."""

    window: Window
    usable: Mask  # may be chosen
    measured: Mask  # measured as a candidate is
    repeats: Mask  # as far as their cells show, multiples of a measured column


class Search:
    def __init__(self, task: Task, events: deque[tuple[str, dict[str, Any]]]) -> None:
        self._events = events
        self._task, self._spec, self._goal = task, task.spec, task.goal
        self._seen, self._purse, self._buyer = task.seen, task.purse, Buyer(task)
        self._count = task.settings.n_columns
        self._in_use = task.in_use  # empty unless the matrix has grown
        self._last_fit: Model | None = None
        self._progress: list[tuple[int, list[int]]] = []
        staged = task.spec.target_error is not None and task.spec.max_rounds is None
        self._stages = tuning.STAGES if staged else (1.0,)

    def run(self) -> Steps[Findings]:
        best, progress = list(self._spec.include), self._progress
        for share in self._stages:
            layout = lay_out(self._task, share, len(best))
            yield from self._buyer.probe(layout)
            for step in [*layout.rounds, None]:
                self._take_stock()
                now = self._compare(layout)
                if step is None and self._spec.target_error is None:
                    break
                money = self._purse.left if step is None else layout.final_money
                best = self._choose(layout, now, now.usable & now.measured, money)
                if self._in_use:
                    self._in_use = best
                progress.append((self._seen.spent, best))
                if self._meets_target(layout, best):
                    best = self._fewest(layout, best)
                    provenance = self._provenance(layout)
                    return Findings(best, "target_error", provenance, progress, self._spec)
                if step is None or not (yield from self._explore(layout, now, best, step)):
                    break
        best = yield from self._finish(layout, now, ended_early=step is not None)
        progress = [*progress, (self._seen.spent, best)]
        return Findings(best, None, self._provenance(layout), progress, self._spec)

    def planned_rounds(self) -> list[int]:
        layout, seen = lay_out(self._task), self._seen
        most, later = min(seen.left, seen.unmeasured), [step.money for step in layout.rounds]
        if self._purse.is_even:
            later.append(layout.final_money)
            probe = int(min(self._purse.left, most) - sum(later))
        else:  # estimates: later cells cost what the first do, and the columns' cells the mean
            keys = self._buyer.probe_keys(layout)
            cells_per_money = len(keys) / max(self._purse.costs(keys).sum(), 1)
            probe = min(len(keys) + layout.held_out, most)
            sizes = [*np.multiply(later, cells_per_money), layout.final_money]
            ends = np.minimum(probe + np.cumsum(sizes), most).astype(int)
            later = np.diff(ends, prepend=probe).tolist()
        stages = np.diff([int(share * probe) for share in self._stages], prepend=0)
        rounds = [*stages.tolist(), *map(int, later)]
        if batch := self._spec.batch:
            total = sum(rounds := [cells for cells in rounds if cells])
            ends = np.cumsum([max(round(cells / batch), 1) * batch for cells in rounds[:-1]])
            rounds = np.diff([0, *ends[ends < total], total]).tolist()
        return rounds

    def _take_stock(self) -> None:
        """Of the cells in hand: which look wrong, and what scale the others call for."""
        seen, before, set_aside = self._seen, self._spec, self._seen.set_aside
        self._spec = spec = take_stock(seen, before)
        if spec != before:
            if spec.scale or spec.log:  # the last fit was on another scale
                self._last_fit = None
            self._events.append(("scale_chosen", spec.scale_as_settled()))
        if len(new := np.setdiff1d(seen.set_aside, set_aside)):
            rows, cols = cell_positions(new, seen.shape[0])
            self._events.append(("set_aside", {"rows": rows.tolist(), "columns": cols.tolist()}))

    def _compare(self, layout: Layout) -> Comparison:
        # A bound counts as its number here, since new rows will be predicted from such readings.
        seen, spec, free = self._seen, replace(self._spec, limits=None), self._task.free
        sample = modelled(seen.sample(), spec)[0]
        held_out = sample.places_of(self._buyer.held_out_keys)

        def fitted() -> Model:
            kept = np.array(self._in_use or spec.include, dtype=np.int64)
            training = sample.without(held_out)
            self._last_fit = fit(training, spec, kept, n_columns=self._count, start=self._last_fit)
            return self._last_fit

        rows = layout.scope.window
        inside = np.isin(sample.cells(held_out)[0], rows)
        cells = sample.without(held_out[inside]).dense(np.arange(seen.shape[1]), rows)
        measured = seen.asked_within(layout.candidate_rows) == len(layout.candidate_rows)
        repeats = multiples_of(cells, measured, bool(spec.center))
        window = Window.of(cells, rows, spec, layout.n_columns, fitted)
        # Columns that have given nothing but NaN are of no use, unless the others are too few.
        usable = free & ((sample.counts > 0) | self._task.untried(layout.candidate_rows))
        if usable.sum() < self._count:
            usable |= free & ~seen.whole
        return Comparison(window, usable, measured, repeats)

    def _rules(self, layout: Layout, usable: Mask, money: float) -> PanelRules | None:
        """The panels that keep to the limit on their price, and can be measured for `money`."""
        to_finish = Limit(self._purse.to_finish(layout.scope.final_rows), money)
        return panel_rules(self._spec, usable, layout.n_columns, to_finish)

    def _choose(self, layout: Layout, now: Comparison, pool: Mask, money: float) -> list[int]:
        """The best columns that could be finished for `money`. While the panel still needs
        candidates that are not measured, the money for those counts too."""
        costs = self._purse.to_finish(layout.scope.final_rows)
        cheapest = cheapest_panel(self._spec, now.usable, layout.n_columns, costs)
        if (lacking := cheapest[~now.measured[cheapest]]).size:
            money += self._purse.to_finish(layout.candidate_rows)[lacking].sum()
        rules = self._rules(layout, now.usable, min(money, self._purse.left))
        return self._goal.choose(now.window, pool, layout.n_columns, rules, self._in_use)

    def _explore(
        self, layout: Layout, now: Comparison, best: list[int], step: Round
    ) -> Steps[bool]:
        """One more round. False if there is nothing left to learn, or to spend."""
        purse, spendable = self._purse, self._purse.left - layout.final_money
        if spendable <= 0 or (allowed := self._still_open(layout, now, best, spendable)) is None:
            return False
        ends_run = step is layout.rounds[-1] and not layout.final_money
        allowance = spendable if ends_run and not self._spec.target_error else step.money
        # A dear candidate may draw on the later rounds' money.
        for_candidates = min(max(allowance, spendable / 2), spendable)
        costs = purse.to_finish(layout.candidate_rows)
        to_finish = purse.to_finish(layout.scope.final_rows)
        rules = panel_rules(self._spec, now.usable, self._count, Limit(to_finish, purse.left))
        size = rules.size if rules else self._count

        def reserve_after(batch: list[int]) -> float:
            """What the cheapest panel would then still cost."""
            after = to_finish.copy()
            after[batch] -= costs[batch]
            panel = self._in_use or cheapest_panel(self._spec, now.usable, size, after)
            return float(after[panel].sum())

        batch: list[int] = []
        if ends_run and len(best) < layout.n_columns == self._count:  # it has to fill the panel
            panel = self._choose(layout, now, now.usable, purse.left)
            batch = [column for column in panel if not now.measured[column]]
        allowed[batch] = False
        allowed &= costs <= for_candidates
        for column in self._candidates(layout, now, best, allowed, step.candidates - len(batch)):
            cost = costs[[*batch, column]].sum()
            with_reserve = cost + reserve_after([*batch, column])
            if within_limit(cost, for_candidates) and within_limit(with_reserve, purse.left):
                batch.append(column)

        keys = self._buyer.keys(layout.candidate_rows, batch)
        money = min(allowance, spendable, purse.left - reserve_after(batch)) - costs[batch].sum()
        needed, unsure = len(keys), keys[:0]
        if money > 0:
            again = self._buyer.second_tries(layout.scope, batch, money)
            unsure = self._buyer.least_certain(now.window, layout.scope, batch, money)
            unsure = np.r_[again, unsure]
            keys = np.r_[keys, purse.affordable(unsure, money)]
        if not ends_run or len(self._stages) > 1:
            keys = self._buyer.in_batches(keys, needed, unsure, layout.scope)
        yield from self._buyer.buy(keys, "cells", "candidates")
        return True

    def _still_open(
        self, layout: Layout, now: Comparison, best: list[int], money: float
    ) -> Mask | None:
        """The columns that could add something as candidates. None if the `best` explain all."""
        unmeasured, rank = now.usable & ~now.measured, now.window.rank(now.measured)
        if rank >= min(now.measured.sum(), self._count + 1):
            return unmeasured
        # Some candidates added nothing, so the matrix may have no other directions.
        if is_explained(self._seen, best, self._spec):
            return None
        # One cell more than there are directions pins a column down, or shows that it has another.
        # If that can be paid for, it is a better test than further candidates.
        lacking = np.maximum(rank + 1 - self._seen.asked_within(layout.scope.window), 0)
        if lacking @ self._purse.usual_costs <= money:
            return unmeasured & now.window.outside_span(now.measured)
        return unmeasured

    def _candidates(
        self, layout: Layout, now: Comparison, best: list[int], allowed: Mask, wanted: int
    ) -> list[int]:
        count, rules = layout.n_columns, panel_rules(self._spec, now.usable, layout.n_columns)
        if rules is not None:
            allowed = allowed & rules.allowed(list(self._spec.include))
        if wanted <= 0:
            return []
        if (allowed & ~now.repeats).sum() >= wanted:
            allowed = allowed & ~now.repeats
        if self._in_use:
            promised = self._goal.choose(now.window, allowed, count, rules, best)
            return [column for column in promised if column not in best]
        # Far beyond as many picks as a column has cells, the model would only heap up neighbours.
        led = min(wanted, max(2 * int(np.median(self._seen.asked)), 1))
        batch = self._goal.candidates(now.window, best, allowed, count, led, rules)
        # Columns at random make up the number, also if the probe gives no lead, as in sparse data.
        allowed = allowed & ~np.isin(np.arange(len(allowed)), batch)
        random = RandomSource(self._task.settings.seed, f"candidates {self._seen.rounds}")
        others = random.without_replacement(allowed * 1.0, wanted - len(batch), allowed)
        return [*batch, *others.tolist()]

    def _finish(self, layout: Layout, now: Comparison, ended_early: bool) -> Steps[list[int]]:
        seen, purse, count, rows = self._seen, self._purse, self._count, layout.scope.final_rows
        # The plan has no round for this if the candidates were measured in full.
        has_round = layout.final_money or ended_early or not layout.rounds
        money = purse.left if has_round or (self._spec.batch and len(self._stages) > 1) else 0.0
        best, untried = self._final_choice(layout, now, money)
        self._progress.append((seen.spent, best))
        columns = best + untried
        keys = purse.affordable(self._buyer.keys(rows, columns), money)
        kind: Kind = "columns" if len(rows) == seen.shape[0] else "cells"
        # They may cost less than was set aside, and batches may have left some money.
        if (self._spec.batch or not purse.is_even) and len(columns) == count:
            left = money - purse.costs(keys).sum()
            more = self._buyer.least_certain(now.window, layout.scope, columns, left)
            keys, kind = np.r_[keys, purse.affordable(more, left)], "cells"
        yield from self._buyer.buy(keys, kind, "columns")
        adding = span(seen.in_hand(columns))[1] if untried else []
        return best + [columns[at] for at in adding if at >= len(best)]

    def _final_choice(
        self, layout: Layout, now: Comparison, money: float
    ) -> tuple[list[int], list[int]]:
        """The best columns. If they are too few, also candidates that add nothing within the
        window, but may do so outside it."""
        count, pool = self._count, now.usable & now.measured
        if not self._seen.budget:
            pool = _best_known(self._seen.sample().counts, now.usable, pool, count)
        rules = self._rules(layout, now.usable, money)
        assert rules is not None
        if not self._seen.budget or not rules.allowed(list(self._spec.include))[now.usable].any():
            # No panel can be finished, as after a correction. The best candidates keep their gaps.
            rules = panel_rules(self._spec, now.usable, count)
            return self._goal.choose(now.window, pool, count, rules, self._in_use), []
        best = self._goal.choose(now.window, pool, count, rules, self._in_use)
        if len(best) < count and is_explained(self._seen, best, self._spec):
            return best, []
        # With unequal prices, the money set aside may reach to columns that are not yet measured.
        if len(best) < count or (money and not self._purse.is_even):
            in_use = best if self._in_use else []
            best = self._goal.choose(now.window, now.usable, count, rules, in_use)
        columns = list(best)
        for column in np.setdiff1d(np.flatnonzero(pool), best).tolist():
            if len(columns) == count:
                break
            if rules.allowed(columns)[column]:
                columns.append(column)
        return best, columns[len(best) :]

    def _provenance(self, layout: Layout) -> Provenance:
        held_out = self._buyer.held_out(layout.scope.final_rows)
        return Provenance(held_out, None, True, self._last_fit and self._last_fit.for_new_rows())

    def _meets_target(self, layout: Layout, columns: list[int]) -> bool:
        if self._spec.target_error is None:
            return False
        seen = self._seen
        cells = seen.index, seen.sample()
        error = Inference(*cells, columns, self._spec, self._provenance(layout)).error()
        return error is not None and error.value <= self._spec.target_error

    def _fewest(self, layout: Layout, best: list[int]) -> list[int]:
        """Of the best columns, that meet the target."""
        counts, fixed = range(len(best)), len(self._spec.include)
        enough = bisect_left(
            counts, True, fixed, key=lambda n: self._meets_target(layout, best[:n])
        )
        return best[:enough]


def _best_known(counts: Ints, usable: Mask, measured: Mask, count: int) -> Mask:
    """The candidates of a run that measures nothing: the columns with about the most values."""
    ordered = np.sort(counts[usable])[::-1][: 2 * count]
    return np.asarray(measured | usable & (2 * counts >= ordered[-1:].max(initial=1)))
