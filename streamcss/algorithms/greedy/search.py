"""Greedy selection on a model of the matrix. Its quality is measured, not proved.

1. Probe random cells of each column within a window of random rows, and hold out a few others.
2. Fill in the window from the model, and find the best of the measured candidates.
3. Measure, within the window, more candidates and the cells that are least certain. Go back to 2.
4. Measure the best candidates in the remaining rows.

The goal says what a column is worth, and the task what a cell costs. After growth the window is
the rows in hand, and the earlier columns start as the best. With a target, the loop runs in
stages of growing size, until the estimate is good enough. A plan does not wait for every cell: one
that is pending counts as asked for, and is used when it comes.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.findings import Findings, explaining, selection_from, take_stock
from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.buying import Buyer
from streamcss.algorithms.greedy.layout import Layout, lay_out
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.observations import Steps
from streamcss.cells import NO_CELLS, cell_positions
from streamcss.data.request import Kind, Request
from streamcss.data.spec import Spec
from streamcss.goals.panel import Limit, PanelRules, filled_up, panel_rules
from streamcss.goals.window import Window
from streamcss.model.coefficients import HeldOut
from streamcss.model.fit import fit, modelled
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.projection import multiples_of, span
from streamcss.results.inference import Provenance
from streamcss.results.outcome import StopReason
from streamcss.results.pickles import as_plain, from_plain


@dataclass
class Position:
    """How far a search has come. It is up to date whenever a request goes out."""

    best: list[int]
    in_use: list[int]  # empty unless the matrix has grown
    # A random sample of the cells that the method has not wanted for itself.
    held_out: Ints
    stage: int = 0
    step: int | None = None  # of the stage's rounds; None before its probe
    progress: list[tuple[int, list[int]]] = field(default_factory=list)
    spares: list[int] | None = None  # None until the last request; see `_finish`
    stop_reason: StopReason | None = None


class Search:
    _layout: Layout
    # What `_compare` has made of the cells in hand:
    _window: Window
    _usable: Mask  # the columns that may be chosen
    _measured: Mask  # measured as a candidate is
    _repeats: Mask  # as far as their cells show, multiples of a measured column
    _buyer: Buyer

    def __init__(self, run: Algorithm, spec: Spec) -> None:
        self._run, self._seen, self._task, self.spec = run, run.seen, Task(run, spec), spec
        self._at = Position(run.include, self._task.in_use, NO_CELLS.rows)
        self._last_fit: Model | None = None

    def run(self) -> Steps[Findings]:
        at, seen = self._at, self._seen
        while at.spares is None:
            yield from self._probe() if at.step is None else self._next_round(at.step)
        yield from seen.wait()
        columns = at.best + at.spares
        adding = span(seen.in_hand(columns))[1] if at.spares else []
        best = at.best + [columns[place] for place in adding if place >= len(at.best)]
        at.progress.append((seen.spent, best))
        return self._findings(best)

    def checkpoint(self) -> dict[str, Any]:
        last_fit = self._last_fit and as_plain(self._last_fit.for_new_rows())
        return {
            "taken": 0,
            "search": [vars(self._at), self._layout, self.spec.scale_as_settled(), last_fit],
            "cells": [self._task.left, self._seen.set_aside, self._seen.most_pending],
        }

    def restore(self, state: dict[str, Any], rounds: list[Request]) -> None:
        position, layout, scale, last_fit = state["search"]
        self._at, self._layout = Position(**position), Layout(*layout)
        self.spec, self._last_fit = replace(self.spec, **scale), from_plain("last_fit", last_fit)
        self._task.left, self._seen.set_aside, most_pending = state["cells"]
        for request in rounds:
            self._seen.enter(request, most_pending)

    # The rounds

    def _probe(self) -> Steps[None]:
        task, at = self._task, self._at
        self._layout, at.step = lay_out(task, at.stage, len(at.best)), 0
        if task.has_no_probe:
            return
        keys, at.held_out = Buyer(task, self._layout, task.free).probe(at.held_out)
        if self.spec.whole_rows:
            keys = keys[np.argsort(keys % self._seen.shape[0], kind="stable")]
        else:
            keys = self._seen.dealt_in_turn(keys, task.random("order"))
        yield from self._buy(keys, "rows" if self.spec.whole_rows else "cells", "probe")

    def _next_round(self, step: int) -> Steps[None]:
        at, layout, spec = self._at, self._layout, self.spec
        goes_on = step < len(layout.rounds)
        if layout.is_last and not (goes_on or layout.final_money):
            yield from self._seen.wait()  # no instrument has anything else to do
        self._take_stock(in_passing=goes_on)
        self._compare()
        at.step = step + 1
        if goes_on or spec.target_error or spec.target_r2:
            at.best = self._choose(self._usable & self._measured, self._task.left)
            at.in_use = at.in_use and at.best
            at.progress.append((self._seen.spent, at.best))
        if spec.target_error and self._meets_error(len(at.best)):
            # Its columns are whole already, and fewer may do.
            enough = bisect_left(
                range(len(at.best)), True, len(spec.include), key=self._meets_error
            )
            at.best, at.spares, at.stop_reason = at.best[:enough], [], "target_error"
            return
        if goes_on and (yield from self._explore(step)):
            return
        if spec.target_r2 and self._meets_r2():
            at.stop_reason = "target_r2"
        if layout.is_last or at.stop_reason:
            yield from self._finish()
        else:
            at.stage, at.step = at.stage + 1, None

    def _explore(self, step: int) -> Steps[bool]:
        """One more round. False if there is nothing left to learn, or to spend."""
        task, layout, buyer, best = self._task, self._layout, self._buyer, self._at.best
        spendable, rows = task.left - layout.final_money, layout.candidate_rows
        if spendable <= 0 or (allowed := self._still_open(spendable)) is None:
            return False
        size, money = layout.rounds[step]
        if step + 1 == len(layout.rounds) and layout.is_last and not layout.final_money:
            money = spendable
        # A dear candidate may draw on the later rounds' money.
        for_candidates = min(max(money, spendable / 2), spendable)
        costs, batch = task.to_finish(rows), []
        if task.rounds_left == 1:  # no later round can make the panel whole
            panel = best if len(best) == task.count else self._choose(self._usable, task.left)
            batch = [column for column in panel if not self._measured[column]]
        allowed[batch] = False
        for column in self._candidates(allowed & (costs <= for_candidates), size - len(batch)):
            keys = self._seen.keys(rows, larger := [*batch, column]).ravel()
            if costs[larger].sum() <= for_candidates and buyer.leaves_enough(keys):
                batch = larger

        keys, money = self._seen.keys(rows, batch).ravel(), min(money, spendable)
        unsure = buyer.least_certain(
            self._window, self._at.held_out, batch, money - costs[batch].sum()
        )
        if not step:
            unsure = np.r_[buyer.second_tries(), unsure]
        keys = buyer.affordable(np.r_[keys, unsure], max(money, costs[batch].sum()))
        self._at.held_out = np.setdiff1d(self._at.held_out, keys)
        yield from self._buy(buyer.in_batches(keys, unsure), "cells", "candidates")
        return True

    def _finish(self) -> Steps[None]:
        """Choose, and measure the choice. If it has too few columns, it is made up with spares:
        candidates that add nothing within the window, but may do so outside it."""
        task, seen, at, rows = self._task, self._seen, self._at, self._layout.final_rows
        money, usable, count = task.left if task.rounds_left else 0, self._usable, task.count
        pool = usable & self._measured
        if task.has_no_probe:  # the candidates are the columns with about the most values
            counts = seen.sample().counts
            enough = np.sort(counts[usable])[-2 * count :][:1].max(initial=1) / 2
            pool |= usable & (counts >= enough)
        # If no panel can be finished, as after a correction, the best candidates keep their gaps.
        limit = money if seen.budget and self._rules(money).cheapest else math.inf
        best = columns = self._choose(pool, limit)
        if len(best) == count or not self._is_explained(best):
            # With unequal prices, the money may reach to columns that are not yet measured.
            if len(best) < count or (money and not task.is_even):
                best = self._choose(usable, limit)
            columns = filled_up(best, np.flatnonzero(pool).tolist(), count, self._rules(limit))
        at.best, at.spares = best, columns[len(best) :]
        at.progress.append((seen.spent, best))

        keys = task.affordable(seen.keys(rows, columns).ravel(), money)
        kind: Kind = "columns" if len(rows) == seen.shape[0] else "cells"
        # They may cost less than was set aside, and batches may have left some money.
        has_change = self.spec.batch or not (task.is_even or seen.has(keys).all())
        if has_change and len(columns) == count and not at.stop_reason:
            more = self._buyer.least_certain(self._window, at.held_out, columns, money)
            keys, kind = task.affordable(np.r_[keys, more], money), "cells"
        at.held_out = np.setdiff1d(at.held_out, keys)
        yield from self._buy(keys, kind, "columns")

    def _buy(self, keys: Ints, kind: Kind, phase: str) -> Steps[None]:
        self._task.left = max(self._task.left - float(self._task.costs(keys).sum()), 0)
        # A plan from less than half of the cells would waste more than the waiting does.
        return self._seen.ask(keys, kind, phase, max(self._seen.spent, len(keys)) // 2)

    # What the cells in hand say

    def _take_stock(self, in_passing: bool) -> None:
        """Which cells look wrong, and what scale the others call for."""
        seen, before, set_aside = self._seen, self.spec, self._seen.set_aside
        self.spec = spec = take_stock(seen, before, in_passing)
        events = self._run.run_state.events
        if spec != before:
            if spec.scale or spec.log:  # the last fit was on another scale
                self._last_fit = None
            events.append(("scale_chosen", spec.scale_as_settled()))
        if len(new := np.setdiff1d(seen.set_aside, set_aside)):
            rows, cols = cell_positions(new, seen.shape[0])
            events.append(("set_aside", {"rows": rows.tolist(), "columns": cols.tolist()}))

    def _compare(self) -> None:
        # A bound counts as its number here, since new rows will be predicted from such readings.
        spec = replace(self.spec, limits=None)
        task, seen, layout = self._task, self._seen, self._layout
        sample = modelled(seen.sample(), spec)[0]
        held_out = sample.places_of(self._at.held_out)

        def fitted() -> Model:
            kept = np.array(self._at.in_use or spec.include, np.int64)
            training = sample.without(held_out)
            self._last_fit = fit(training, spec, kept, n_columns=task.count, start=self._last_fit)
            return self._last_fit

        visible = sample.without(held_out[np.isin(sample.cells(held_out)[0], layout.window)])
        self._measured = seen.asked_within(layout.candidate_rows) == len(layout.candidate_rows)
        cells = visible.dense(np.arange(seen.shape[1]), layout.window)
        self._repeats = multiples_of(cells, self._measured, bool(spec.center))
        self._window = Window.of(visible, layout.window, spec, layout.n_columns, fitted)
        # Columns that have given nothing but NaN are of no use, unless the others are too few.
        self._usable = task.free & task.alive(layout.candidate_rows)
        if self._usable.sum() < task.count:
            self._usable |= task.free & ~seen.whole
        self._buyer = Buyer(task, layout, self._usable)

    def _rules(self, money: float) -> PanelRules:
        """The panels that keep to the limit on their price, and can be finished for `money`."""
        to_finish = Limit(self._buyer.to_finish, money)
        rules = panel_rules(self.spec, self._usable, self._layout.n_columns, to_finish)
        assert rules
        return rules

    def _choose(self, pool: Mask, money: float) -> list[int]:
        count, rules = self._layout.n_columns, self._rules(money)
        return self._task.goal.choose(self._window, pool, count, rules, self._at.in_use)

    def _still_open(self, money: float) -> Mask | None:
        """The columns that could add something as candidates. None if the best explain all."""
        measured, window = self._measured, self._window
        unmeasured, rank = self._usable & ~measured, len(span(window.block[:, measured])[1])
        if rank >= min(measured.sum(), self._task.count + 1):
            return unmeasured
        # Some candidates added nothing, so the matrix may have no other directions.
        if self._is_explained(self._at.best):
            return None
        # One cell more than there are directions pins a column down, or shows that it has another.
        # If that can be paid for, it is a better test than further candidates.
        lacking = np.maximum(rank + 1 - self._seen.asked_within(self._layout.window), 0)
        if lacking @ self._task.usual_costs <= money:
            return unmeasured & window.outside_span(measured)
        return unmeasured

    def _is_explained(self, columns: list[int]) -> bool:
        return explaining(self._seen, columns, len(columns) + 1, self.spec) is not None

    def _candidates(self, allowed: Mask, wanted: int) -> list[int]:
        task, best, count = self._task, self._at.best, self._layout.n_columns
        if rules := panel_rules(self.spec, self._usable, count):
            allowed &= rules.allowed(self._run.include)
        if wanted <= 0:
            return []
        if (allowed & ~self._repeats).sum() >= wanted:
            allowed &= ~self._repeats
        if self._at.in_use:
            promised = task.goal.choose(self._window, allowed, count, rules, best)
            return [column for column in promised if column not in best]
        batch = task.goal.candidates(self._window, best, allowed, count, wanted, rules)
        # Columns at random make up the number, also if the probe gives no lead, as in sparse data.
        others = task.random("candidates").without_replacement(allowed * 1.0, wanted, allowed)
        return filled_up(batch, others.tolist(), wanted, None)

    # The result, and the targets

    def _findings(self, columns: list[int]) -> Findings:
        at, rows, last_fit = self._at, self._layout.final_rows, self._last_fit
        unmeasured = (len(rows) - self._seen.asked_within(rows))[self._task.goal.groups == 0]
        held_out = HeldOut(at.held_out, int(unmeasured.sum()))
        provenance = Provenance(held_out, None, True, last_fit and last_fit.for_new_rows())
        return Findings(columns, self.spec, at.stop_reason, provenance, at.progress)

    def _meets_error(self, count: int) -> bool:
        """With so many of the best columns."""
        error = selection_from(self._run, self._findings(self._at.best[:count])).estimated_error
        return error is not None and error.value <= (self.spec.target_error or 0)

    def _meets_r2(self) -> bool:
        score = selection_from(self._run, self._findings(self._at.best)).score
        # A few rows are often all easy ones, and a run would stop on just such luck.
        has_rows = len(self._layout.window) >= min(self._seen.shape[0], tuning.ROWS_FOR_A_TARGET)
        if score is None or not (has_rows or score.low > 0.99):
            return False
        return score.value >= (self.spec.target_r2 or 1)
