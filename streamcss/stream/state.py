"""The one owner of a stream's state. Unlike a run's, it does not keep every cell."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.observations import Observations, Steps
from streamcss.algorithms.run_state import RunState
from streamcss.algorithms.settings import Settings
from streamcss.arguments import LONGEST_SIDE
from streamcss.cells import NO_CELLS, Cells, cell_keys
from streamcss.data.description import Description
from streamcss.data.known import with_known_labels
from streamcss.data.request import Request
from streamcss.data.spec import limit_arrays
from streamcss.errors import ArgumentError
from streamcss.goals.panel import Limit
from streamcss.numerics.arrays import Floats, Ints, among
from streamcss.numerics.sample import Sample
from streamcss.prediction import Prediction
from streamcss.readings.screening import screen
from streamcss.results.inference import Provenance
from streamcss.selection import Selection
from streamcss.stream import tuning
from streamcss.stream.follower import Follower
from streamcss.stream.learner import Row, Rules
from streamcss.stream.spot_checks import SpotChecks, check_rates

_LEVEL = 0.9


class Pace(NamedTuple):
    """A stream's options, beside those of the spec."""

    first_row: int
    columns: list[int]
    cells_per_row: float
    n_rows: int | None
    price_per_row: float | None
    # A stream that takes over in the middle of a row asks for that row's columns again. Other spot
    # checks there would pass the limit on cells.
    open_request: list[int] | None = None

    def cells_by(self, rows: int, n_cols: int) -> int:
        return min(int(Fraction(str(self.cells_per_row)) * rows), n_cols * rows)


class _RowsSeen(Observations):
    """It hands each row on, in order, as soon as that is complete, and keeps none."""

    take: Callable[[Request], None]

    def take_in(self, unseen: Ints | None = None) -> None:
        self.batches, self.pending = [], NO_CELLS.rows
        while self.unfinished:
            keys = self.keys_of(row := self.unfinished[0])
            if not row.fulfilled or (unseen is not None and keys[0] in unseen):
                self.pending = keys  # and with it, all the rows after it
                return
            self.take(row)
            self.unfinished = self.unfinished[1:]


class StreamState(RunState):
    def __init__(self, owner: Any, settings: Settings, pace: Pace, matrix: Description) -> None:
        seen = _RowsSeen(settings.shape, settings.budget, settings.known)
        seen.take = self._take
        super().__init__(owner, settings, seen)
        self._pace, self.matrix, self._end = pace, matrix, LONGEST_SIDE
        self._next_row, self._money_spent = pace.first_row, 0.0  # the next to learn from
        self._panel = sorted(pace.columns)
        prices = settings.spec.column_prices
        self._prices = np.zeros(settings.shape[1]) if prices is None else prices
        self._rates = check_rates(self._prices, pace.cells_per_row)
        self._panel_price = float(self._prices[pace.columns].sum())
        self._spare = (pace.price_per_row or math.inf) - self._panel_price  # money, in each row
        self._too_dear = self._prices > tuning.LONGEST_SAVING * self._spare
        self._selection: Selection | None = None
        self._shown_early: set[int] = set()  # rows that were complete before an earlier one
        self.latest: Prediction | None = None
        self.changed_at: int | None = None

    @cached_property
    def follower(self) -> Follower:
        return Follower(self._rules(), self._pace.columns, self._known())

    @cached_property
    def _spot_checks(self) -> SpotChecks:
        return SpotChecks(self.settings.seed, self._prices, self._rates)

    def _rules(self) -> Rules:
        pace, count, limits = self._pace, self.settings.n_columns, []
        spot_checks = min(pace.cells_per_row, self.settings.shape[1]) - count
        # The rows to come have no features, so the stream's own model does without. It takes a
        # bound for its number, as the tests for a change and for a fault do.
        spec = replace(self.settings.spec, row_features=None, limits=None).for_matrix(self.matrix)
        if pace.price_per_row is not None:
            limits = [Limit(self._prices, self._panel_price + tuning.PANEL_SHARE * self._spare)]
        eligible = self.settings.candidates()
        return Rules(spec, eligible, count, spot_checks, self._rates, self._too_dear, limits)

    def _known(self) -> Cells:
        """With NaN for the readings that are set aside."""
        cells, n_rows = self.seen.cells_in_hand(), self._pace.first_row
        sample = Sample.of(cells.indexed(n_rows), (n_rows, self.settings.shape[1]))
        keys = cell_keys(cells.rows, cells.cols, n_rows)
        is_aside = among(keys, screen(sample, self.settings.spec).keys)
        return replace(cells, values=np.where(is_aside, np.nan, cells.values))

    def apply_to(self, matrix: Description) -> None:
        if matrix.shape[1] != self.settings.shape[1]:
            raise ArgumentError(
                f"the stream has {self.settings.shape[1]} columns, but the oracle {matrix.shape[1]}"
            )
        matrix = with_known_labels(matrix, replace(self.matrix, row_labels=None))
        # A shape with no rows beyond the result's describes those alone, and sets no end.
        self._end = matrix.shape[0] if matrix.shape[0] > self._pace.first_row else LONGEST_SIDE
        self.matrix = matrix

    def rows(self) -> Steps[Selection]:
        pace, seen = self._pace, self.seen
        while (row := pace.first_row + seen.rounds) < self._end and seen.rounds != pace.n_rows:
            repeated = None if seen.rounds else pace.open_request
            cols = np.array(repeated or self._next_columns(row), dtype=np.int64)
            self._selection = None
            self._money_spent += float(self._prices[cols].sum())
            request = Request(np.full(len(cols), row), cols, "cells", "stream")
            seen.enter(request, most_pending=seen.budget)
            yield request
        yield from seen.wait()
        return self.selection()

    def _next_columns(self, row: int) -> list[int]:
        pace, rows = self._pace, self.seen.rounds + 1
        cells = pace.cells_by(rows, self.settings.shape[1]) - self.seen.spent
        cells = min(cells, math.ceil(pace.cells_per_row))  # cells that money held back are gone
        money = (pace.price_per_row or math.inf) * rows - self._money_spent
        panel, faults = self.follower.current_columns(), self.follower.faults
        if sorted(panel) != self._panel:
            self._panel = sorted(panel)
            self.events.append(("columns_chosen", {"row": row, "columns": list(panel)}))
        due = [column for column in faults.due(row) if not self._too_dear[column]]
        left_out = np.flatnonzero(faults.retired | self._too_dear).tolist()
        return self._spot_checks.draw(panel, left_out, due, cells, money)

    def checkpoint(self) -> dict[str, Any]:
        with self._lock:
            taken = self._next_row - self._pace.first_row
            cells = self.seen.spent - sum(map(len, self.seen.unfinished))
            return {
                "taken": taken,
                "spent": [cells, self._money_spent],
                "panel": self._panel,
                "latest": self.latest and vars(self.latest) | {"col_labels": None},
                "changed_at": self.changed_at,
                "spot_checks": self._spot_checks.state(),
                "follower": self.follower.state(),
            }

    def restore(self, state: dict[str, Any], rounds: list[Request]) -> None:
        self.seen.rounds, (self.seen.spent, self._money_spent) = state["taken"], state["spent"]
        self._next_row = self._pace.first_row + state["taken"]
        self._panel, self.changed_at = state["panel"], state["changed_at"]
        if latest := state["latest"]:
            self.latest = Prediction(**latest | {"col_labels": self.matrix.cols.names()})
        self._spot_checks.restore(state["spot_checks"])
        self.follower, self._selection = Follower(self._rules(), [], NO_CELLS), None
        self.follower.restore(state["follower"], self._known())
        for request in rounds:
            self.seen.enter(request, most_pending=self.seen.budget)

    def caught_up(self) -> "StreamState":
        with self._lock:
            if self.result is None:
                self.seen.take_in()
            for request in self.seen.unfinished:
                if request.fulfilled and (number := int(request.rows[0])) not in self._shown_early:
                    self._shown_early.add(number)
                    row = _row_of(request)
                    causes = self.follower.leader.wrong_readings(row).values()
                    is_wrong = np.any([np.zeros(len(request), dtype=bool), *causes], axis=0)
                    self._show(
                        row.without(is_wrong),
                        row.without(~is_wrong),
                        self._guess(row.without(is_wrong)),
                    )
        return self

    def measured(self) -> Cells:
        remembered = self.caught_up().follower.leader.cells()
        return Cells.joined([remembered, *(each.answered() for each in self.seen.unfinished)])

    def selection(self) -> Selection:
        if self._selection is None:
            leader, shape = self.follower.leader, (self._next_row, self.settings.shape[1])
            # The start's readings as they were, so that those that are set aside are still shown.
            cells = leader.cells()
            is_known, known = self.seen.index.find(cell_keys(cells.rows, cells.cols, LONGEST_SIDE))
            index = replace(cells, values=np.where(is_known, known, cells.values)).indexed(shape[0])
            spent = self.seen.spent - sum(map(len, self.seen.unfinished))
            facts = self.matrix.resized(shape), self._owner.method, self.settings.seed
            basis = index, self.settings.spec, Provenance(compared_columns=True)
            self._selection = Selection(*facts, [*leader.columns], "n_columns", spent, *basis)
        return self._selection

    def _take(self, request: Request) -> None:
        number = int(request.rows[0])
        row, wrong, events = self.follower.screen(_row_of(request))
        guess = self._guess(row)
        self.events.extend(events := events + self.follower.take(row))
        names = {name for name, _ in events}
        self.changed_at = number if "changed" in names else self.changed_at
        if number not in self._shown_early:
            self._show(row, wrong, guess, "unusual_row" in names)
        self._shown_early.discard(number)
        self._next_row, self._selection = number + 1, None

    def _guess(self, row: Row) -> Floats:
        cells, forecaster = self._as_whole_row(row), self.follower.leader.forecaster
        return forecaster.of_new_rows(cells, _LEVEL) if forecaster else np.stack([cells] * 3)

    def _as_whole_row(self, row: Row) -> Floats:
        cells = np.full((1, self.settings.shape[1]), np.nan)
        cells[0, row.cols] = row.values
        return cells

    def _show(self, row: Row, wrong: Row, guess: Floats, is_unusual: bool = False) -> None:
        aside = ~np.isnan(wrong_cells := self._as_whole_row(wrong))
        cells, number = np.where(aside, wrong_cells, self._as_whole_row(row)), row.number
        label = self.matrix.rows.names([number]) if number < self.matrix.shape[0] else [number]
        unusual = np.array([is_unusual or aside.any() or np.isnan(cells).all()])
        names = self.matrix.cols.names()
        limits = limit_arrays(self.settings.spec.limits, len(names))
        self.latest = Prediction.around(cells, guess, _LEVEL, label, names, unusual, aside, limits)


def _row_of(request: Request) -> Row:
    se = np.zeros(len(request)) if request.errors is None else request.errors
    return Row(int(request.rows[0]), request.cols, request.values, se)
