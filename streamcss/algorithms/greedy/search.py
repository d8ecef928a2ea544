"""Greedy selection on a model of the matrix. Its quality is measured, not proved.

1. Probe random cells of each column within a window of random rows, and hold out a few others.
2. Fill in the window from the model, and find the best of the measured candidates.
3. Measure, within the window, more candidates and the cells that are least certain. Go back to 2.
4. Measure the best candidates in the remaining rows.

The goal says what a column is worth, and the funds what a cell costs. After growth the window is
the rows in hand, and the earlier columns start as the best. With a target, the loop runs in
stages of growing size, until the estimate is good enough. A plan does not wait for every cell: one
that is pending counts as asked for, and is used when it comes.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.findings import Findings, is_explained, take_stock
from streamcss.algorithms.greedy import tuning
from streamcss.algorithms.greedy.buying import Buyer
from streamcss.algorithms.greedy.layout import Layout, Round, lay_out
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.observations import Steps
from streamcss.cells import cell_positions
from streamcss.data.prices import within_limit
from streamcss.data.request import Kind, Request
from streamcss.goals.panel import Limit, PanelRules, cheapest_panel, panel_rules
from streamcss.goals.window import Window
from streamcss.model.fit import fit, modelled
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.projection import multiples_of, span
from streamcss.numerics.randomness import RandomSource
from streamcss.results.inference import Provenance
from streamcss.results.pickles import as_plain, from_plain
from streamcss.selection import Selection, StopReason

_STUCK = 4  # comparisons


class Comparison(NamedTuple):
    """What the cells in hand say of the columns."""

    window: Window
    usable: Mask  # may be chosen
    measured: Mask  # measured as a candidate is
    repeats: Mask  # as far as their cells show, multiples of a measured column


@dataclass
class Position:
    """How far a search has come. It is up to date whenever a request goes out."""

    best: list[int]
    in_use: list[int]  # empty unless the matrix has grown
    stage: int = 0
    step: int = 0  # of the layout's rounds
    progress: list[tuple[int, list[int]]] = field(default_factory=list)
    untried: list[int] | None = None  # None until the last request; see `_final_choice`
    stop_reason: StopReason | None = None


class Search:
    def __init__(
        self,
        task: Task,
        events: deque[tuple[str, dict[str, Any]]],
        as_result: Callable[[Findings], Selection],
    ) -> None:
        self._events, self._as_result = events, as_result
        self._task, self.spec, self._goal = task, task.spec, task.goal
        self._seen, self._funds, self._buyer = task.seen, task.funds, Buyer(task)
        self._count, self._at = task.settings.n_columns, Position([*task.spec.include], task.in_use)
        self._layout: Layout | None = None
        self._last_fit: Model | None = None

    def run(self) -> Steps[Findings]:
        at = self._at
        while at.untried is None:
            yield from self._next_round()
        yield from self._seen.wait()
        assert self._layout is not None
        columns = at.best + at.untried
        adding = span(self._seen.in_hand(columns))[1] if at.untried else []
        best = at.best + [columns[place] for place in adding if place >= len(at.best)]
        at.progress.append((self._seen.spent, best))
        return self._findings(self._layout, best)

    def _next_round(self) -> Steps[None]:
        at, seen, spec = self._at, self._seen, self.spec
        if (layout := self._layout) is None:
            self._layout, at.step = lay_out(self._task, at.stage, len(at.best)), 0
            yield from self._buyer.probe(self._layout)
            return
        step = layout.rounds[at.step] if at.step < len(layout.rounds) else None
        if step is None and layout.is_last and not layout.final_money:
            yield from seen.wait()  # no instrument has anything else to do
        self._take_stock(in_passing=step is not None)
        now, at.step = self._compare(layout), at.step + 1
        if step is not None or spec.target_error or spec.target_r2:
            money = self._funds.left if step is None else layout.final_money
            at.best = self._choose(layout, now, now.usable & now.measured, money)
            at.in_use = at.in_use and at.best
            at.progress.append((seen.spent, at.best))
            if (spec.target_error or step is None) and self._meets_target(layout, at.best):
                at.stop_reason = "target_error" if spec.target_error else "target_r2"
                if spec.target_error:  # its columns are whole already, and fewer may do
                    at.best, at.untried = self._fewest(layout, at.best), []
                    return
        if step is not None and (yield from self._explore(layout, now, at.best, step)):
            return
        if layout.is_last or at.stop_reason or self._is_stuck():
            yield from self._finish(layout, now, ended_early=step is not None)
        else:
            self._layout, at.stage = None, at.stage + 1

    def checkpoint(self) -> dict[str, Any]:
        buyer, last_fit = self._buyer, self._last_fit
        return {
            "taken": 0,
            "position": vars(self._at),
            "layout": self._layout,
            "scale": self.spec.scale_as_settled(),
            "set_aside": self._seen.set_aside,
            "bought": [buyer.held_out_keys, buyer.tried_again, self._funds.spent],
            "most_pending": self._seen.most_pending,
            "last_fit": last_fit and as_plain(last_fit.for_new_rows()),
        }

    def restore(self, state: dict[str, Any], rounds: list[Request]) -> None:
        self._at, self._layout = Position(**state["position"]), Layout.of(state["layout"])
        self.spec, self._seen.set_aside = replace(self.spec, **state["scale"]), state["set_aside"]
        self._buyer.held_out_keys, self._buyer.tried_again, self._funds.spent = state["bought"]
        self._last_fit = from_plain("last_fit", state["last_fit"])
        for request in rounds:
            self._seen.enter(request, state["most_pending"])

    def _is_stuck(self) -> bool:
        """With a target R², a stage that could buy nothing would be followed by its like."""
        counts = [spent for spent, _ in self._at.progress[-_STUCK:]]
        return bool(self.spec.target_r2) and counts == [self._seen.spent] * _STUCK

    def _take_stock(self, in_passing: bool) -> None:
        """Of the cells in hand: which look wrong, and what scale the others call for."""
        seen, before, set_aside = self._seen, self.spec, self._seen.set_aside
        self.spec = spec = take_stock(seen, before, in_passing)
        if spec != before:
            if spec.scale or spec.log:  # the last fit was on another scale
                self._last_fit = None
            self._events.append(("scale_chosen", spec.scale_as_settled()))
        if len(new := np.setdiff1d(seen.set_aside, set_aside)):
            rows, cols = cell_positions(new, seen.shape[0])
            self._events.append(("set_aside", {"rows": rows.tolist(), "columns": cols.tolist()}))

    def _compare(self, layout: Layout) -> Comparison:
        # A bound counts as its number here, since new rows will be predicted from such readings.
        seen, spec, free = self._seen, replace(self.spec, limits=None), self._task.free
        sample = modelled(seen.sample(), spec)[0]
        held_out = sample.places_of(self._buyer.held_out_keys)

        def fitted() -> Model:
            kept = np.array(self._at.in_use or spec.include, dtype=np.int64)
            training = sample.without(held_out)
            self._last_fit = fit(training, spec, kept, n_columns=self._count, start=self._last_fit)
            return self._last_fit

        rows = layout.scope.window
        inside = np.isin(sample.cells(held_out)[0], rows)
        cells = (visible := sample.without(held_out[inside])).dense(np.arange(seen.shape[1]), rows)
        measured = seen.asked_within(layout.candidate_rows) == len(layout.candidate_rows)
        repeats = multiples_of(cells, measured, bool(spec.center))
        window = Window.of(visible, rows, spec, layout.n_columns, fitted)
        # Columns that have given nothing but NaN are of no use, unless the others are too few.
        usable = free & ((sample.counts > 0) | self._task.untried(layout.candidate_rows))
        usable[seen.pending // seen.shape[0]] |= free[seen.pending // seen.shape[0]]
        if usable.sum() < self._count:
            usable |= free & ~seen.whole
        return Comparison(window, usable, measured, repeats)

    def _rules(self, layout: Layout, usable: Mask, money: float) -> PanelRules | None:
        """The panels that keep to the limit on their price, and can be measured for `money`."""
        to_finish = Limit(self._funds.to_finish(layout.scope.final_rows), money)
        return panel_rules(self.spec, usable, layout.n_columns, to_finish)

    def _choose(self, layout: Layout, now: Comparison, pool: Mask, money: float) -> list[int]:
        """The best columns that could be finished for `money`. While the panel still needs
        candidates that are not measured, the money for those counts too."""
        costs = self._funds.to_finish(layout.scope.final_rows)
        cheapest = cheapest_panel(self.spec, now.usable, layout.n_columns, costs)
        if (lacking := cheapest[~now.measured[cheapest]]).size:
            money += self._funds.to_finish(layout.candidate_rows)[lacking].sum()
        rules = self._rules(layout, now.usable, min(money, self._funds.left))
        return self._goal.choose(now.window, pool, layout.n_columns, rules, self._at.in_use)

    def _explore(
        self, layout: Layout, now: Comparison, best: list[int], step: Round
    ) -> Steps[bool]:
        """One more round. False if there is nothing left to learn, or to spend."""
        funds, spendable = self._funds, self._funds.left - layout.final_money
        if spendable <= 0 or (allowed := self._still_open(layout, now, best, spendable)) is None:
            return False
        ends_run = step is layout.rounds[-1] and not layout.final_money
        is_free = ends_run and layout.is_last and not self.spec.target_error
        allowance = spendable if is_free else step.money
        # A dear candidate may draw on the later rounds' money.
        for_candidates = min(max(allowance, spendable / 2), spendable)
        costs = funds.to_finish(layout.candidate_rows)
        to_finish = funds.to_finish(layout.scope.final_rows)
        rules = panel_rules(self.spec, now.usable, self._count, Limit(to_finish, funds.left))
        size = rules.size if rules else self._count

        def reserve_after(batch: list[int]) -> float:
            """What the cheapest panel would then still cost."""
            after = to_finish.copy()
            after[batch] -= costs[batch]
            panel = self._at.in_use or cheapest_panel(self.spec, now.usable, size, after)
            return float(after[panel].sum())

        batch: list[int] = []
        if ends_run and len(best) < layout.n_columns == self._count:  # it has to fill the panel
            panel = self._choose(layout, now, now.usable, funds.left)
            batch = [column for column in panel if not now.measured[column]]
        allowed[batch] = False
        allowed &= costs <= for_candidates
        for column in self._candidates(layout, now, best, allowed, step.candidates - len(batch)):
            cost = costs[[*batch, column]].sum()
            with_reserve = cost + reserve_after([*batch, column])
            if within_limit(cost, for_candidates) and within_limit(with_reserve, funds.left):
                batch.append(column)

        keys = self._buyer.keys(layout.candidate_rows, batch)
        money = min(allowance, spendable, funds.left - reserve_after(batch)) - costs[batch].sum()
        needed, unsure = len(keys), keys[:0]
        if money > 0:
            again = self._buyer.second_tries(layout.scope, batch, money)
            unsure = self._buyer.least_certain(now.window, layout.scope, batch, money)
            unsure = np.r_[again, unsure]
            keys = np.r_[keys, funds.affordable(unsure, money)]
        if not ends_run or self._task.is_staged:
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
        if is_explained(self._seen, best, self.spec):
            return None
        # One cell more than there are directions pins a column down, or shows that it has another.
        # If that can be paid for, it is a better test than further candidates.
        lacking = np.maximum(rank + 1 - self._seen.asked_within(layout.scope.window), 0)
        if lacking @ self._funds.usual_costs <= money:
            return unmeasured & now.window.outside_span(now.measured)
        return unmeasured

    def _candidates(
        self, layout: Layout, now: Comparison, best: list[int], allowed: Mask, wanted: int
    ) -> list[int]:
        count, rules = layout.n_columns, panel_rules(self.spec, now.usable, layout.n_columns)
        if rules is not None:
            allowed = allowed & rules.allowed(list(self.spec.include))
        if wanted <= 0:
            return []
        if (allowed & ~now.repeats).sum() >= wanted:
            allowed = allowed & ~now.repeats
        if self._at.in_use:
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

    def _finish(self, layout: Layout, now: Comparison, ended_early: bool) -> Steps[None]:
        seen, funds, count, rows = self._seen, self._funds, self._count, layout.scope.final_rows
        # The plan has no round for this if the candidates were measured in full.
        has_round = layout.final_money or ended_early or not layout.rounds
        money = funds.left if has_round or (self.spec.batch and self._task.is_staged) else 0.0
        self._at.best, self._at.untried = best, untried = self._final_choice(layout, now, money)
        self._at.progress.append((seen.spent, best))
        columns = best + untried
        keys = funds.affordable(self._buyer.keys(rows, columns), money)
        kind: Kind = "columns" if len(rows) == seen.shape[0] else "cells"
        # They may cost less than was set aside, and batches may have left some money.
        has_change = self.spec.batch or not funds.is_even
        if has_change and len(columns) == count and not self._at.stop_reason:
            left = money - funds.costs(keys).sum()
            more = self._buyer.least_certain(now.window, layout.scope, columns, left)
            keys, kind = np.r_[keys, funds.affordable(more, left)], "cells"
        yield from self._buyer.buy(keys, kind, "columns")

    def _final_choice(
        self, layout: Layout, now: Comparison, money: float
    ) -> tuple[list[int], list[int]]:
        """The best columns. If they are too few, also candidates that add nothing within the
        window, but may do so outside it."""
        count, pool = self._count, now.usable & now.measured
        if self._task.has_no_probe:
            pool = _best_known(self._seen.sample().counts, now.usable, pool, count)
        rules = self._rules(layout, now.usable, money)
        assert rules is not None
        if not self._seen.budget or not rules.allowed(list(self.spec.include))[now.usable].any():
            # No panel can be finished, as after a correction. The best candidates keep their gaps.
            rules = panel_rules(self.spec, now.usable, count)
            return self._goal.choose(now.window, pool, count, rules, self._at.in_use), []
        best = self._goal.choose(now.window, pool, count, rules, self._at.in_use)
        if len(best) < count and is_explained(self._seen, best, self.spec):
            return best, []
        # With unequal prices, the money set aside may reach to columns that are not yet measured.
        if len(best) < count or (money and not self._funds.is_even):
            in_use = best if self._at.in_use else []
            best = self._goal.choose(now.window, now.usable, count, rules, in_use)
        columns = list(best)
        for column in np.setdiff1d(np.flatnonzero(pool), best).tolist():
            if len(columns) == count:
                break
            if rules.allowed(columns)[column]:
                columns.append(column)
        return best, columns[len(best) :]

    def _findings(self, layout: Layout, columns: list[int]) -> Findings:
        held_out, last_fit = self._buyer.held_out(layout.scope.final_rows), self._last_fit
        provenance = Provenance(held_out, None, True, last_fit and last_fit.for_new_rows())
        return Findings(columns, self._at.stop_reason, provenance, self._at.progress, self.spec)

    def _meets_target(self, layout: Layout, columns: list[int]) -> bool:
        error, r2 = self.spec.target_error, self.spec.target_r2
        if error is None and r2 is None:
            return False
        result = self._as_result(self._findings(layout, columns))
        if error is not None:
            return result.estimated_error is not None and result.estimated_error.value <= error
        if (score := result.score) is None or r2 is None:
            return False
        # A few rows are often all easy ones, and a run would stop on just such luck.
        has_rows = len(layout.scope.window) >= min(self._seen.shape[0], tuning.ROWS_FOR_A_TARGET)
        return score.value >= r2 and (has_rows or score.low > 0.99)

    def _fewest(self, layout: Layout, best: list[int]) -> list[int]:
        """Of the best columns, that meet the target."""
        counts, fixed = range(len(best)), len(self.spec.include)
        enough = bisect_left(
            counts, True, fixed, key=lambda n: self._meets_target(layout, best[:n])
        )
        return best[:enough]


def planned_rounds(task: Task) -> list[int]:
    is_staged = task.is_staged and task.spec.target_error
    layout, seen = lay_out(task, -1), task.seen
    most, later = min(seen.left, seen.unmeasured), [step.money for step in layout.rounds]
    if task.funds.is_even:
        later.append(layout.final_money)
        probe = int(min(task.funds.left, most) - sum(later))
    else:  # estimates: later cells cost what the first do, and the columns' cells the mean
        keys = Buyer(task).probe_keys(layout)
        cells_per_money = len(keys) / max(task.funds.costs(keys).sum(), 1)
        probe = min(len(keys) + layout.held_out, most)
        sizes = [*np.multiply(later, cells_per_money), layout.final_money]
        ends = np.minimum(probe + np.cumsum(sizes), most).astype(int)
        later = np.diff(ends, prepend=probe).tolist()
    stages = np.diff(
        [int(share * probe) for share in (tuning.STAGES if is_staged else (1,))], prepend=0
    )
    rounds = [*stages.tolist(), *map(int, later)]
    if batch := task.spec.batch:
        total = sum(rounds := [cells for cells in rounds if cells])
        ends = np.cumsum([max(round(cells / batch), 1) * batch for cells in rounds[:-1]])
        rounds = np.diff([0, *ends[ends < total], total]).tolist()
    return rounds


def _best_known(counts: Ints, usable: Mask, measured: Mask, count: int) -> Mask:
    """The candidates of a run that measures nothing: the columns with about the most values."""
    ordered = np.sort(counts[usable])[::-1][: 2 * count]
    return np.asarray(measured | usable & (2 * counts >= ordered[-1:].max(initial=1)))
