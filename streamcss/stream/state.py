"""The one owner of a stream's state. Unlike a run's, it does not keep every cell."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.observations import Steps
from streamcss.algorithms.run_state import RunState
from streamcss.algorithms.settings import Settings
from streamcss.arguments import LONGEST_SIDE, optional_count, real_number
from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.description import Description
from streamcss.errors import ArgumentError
from streamcss.features import PlainFeatures
from streamcss.goals.panel import Limit
from streamcss.inference import Provenance
from streamcss.known import with_known_labels
from streamcss.model.censoring import limit_arrays
from streamcss.numerics.arrays import Floats, Ints, among
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.prediction import Prediction
from streamcss.readings.screening import screen
from streamcss.request import Request
from streamcss.selection import Selection
from streamcss.spec import Spec
from streamcss.stream import tuning
from streamcss.stream.follower import Follower
from streamcss.stream.learner import NOTHING, Row, Rules
from streamcss.stream.spot_checks import SpotChecks, check_rates

_LEVEL = 0.9


class Start(NamedTuple):
    """What a session logs of a stream."""

    first_row: int
    columns: list[int]
    cells_per_row: float
    n_rows: int | None
    center: bool | None
    scale: bool | None
    include: list[int]
    exclude: list[int]
    targets: list[float] | None
    column_prices: list[float] | None
    max_panel_price: float | None
    log: bool | Sequence[int] | None
    goal: str | None
    row_features: PlainFeatures | None
    column_features: PlainFeatures | None
    price_per_row: float | None
    reasons: Mapping[str, str] | None
    limits: Sequence[Any] | None
    confirmed: bool | Sequence[Sequence[int]] | None
    slips: Sequence[Mapping[str, Any]] | None

    @classmethod
    def of(cls, result: Selection, cells_per_row: Any, n_rows: Any, price_per_row: Any) -> "Start":
        count, n_cols = len(result.columns), result.shape[1]
        if real_number("cells_per_row", cells_per_row) <= count < n_cols or cells_per_row < count:
            raise ArgumentError(
                f"cells_per_row must be above the {count} chosen columns, to leave room for spot "
                f"checks, not {cells_per_row}"
            )
        spec = result.spec_to_go_on()
        if price_per_row is not None:
            price_per_row = _checked_price(result, price_per_row)
        return cls(
            first_row=result.shape[0],
            columns=list(dict.fromkeys([*spec.include, *result.columns])),
            cells_per_row=float(cells_per_row),
            n_rows=optional_count("n_rows", n_rows, 0),
            center=spec.center,
            scale=spec.scale,
            include=list(spec.include),
            exclude=list(spec.exclude),
            targets=None if spec.targets is None else list(spec.targets),
            column_prices=None if spec.column_prices is None else spec.column_prices.tolist(),
            max_panel_price=spec.max_panel_price,
            log=spec.log,
            goal=spec.goal,
            row_features=spec.row_features,
            column_features=spec.column_features,
            price_per_row=price_per_row,
            reasons=spec.reasons,
            limits=spec.limits,
            confirmed=spec.confirmed,
            slips=spec.slips,
        )

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Start":
        return cls._make(map(({"include": [], "exclude": []} | options).get, cls._fields))

    @property
    def spec(self) -> Spec:
        options = self._asdict() | {"prices": self.column_prices, "whole_columns": False}
        return Spec.from_options(options)

    def cells_by(self, rows: int, n_cols: int) -> int:
        return min(int(Fraction(str(self.cells_per_row)) * rows), n_cols * rows)


def _checked_price(result: Selection, given: Any) -> float:
    price, panel = float(real_number("price_per_row", given)), result.panel_price
    if panel is None:
        raise ArgumentError("price_per_row needs prices, and the result's run had none")
    if price <= panel:
        raise ArgumentError(
            f"price_per_row must be above the {panel:g} that the chosen columns cost, to leave "
            f"room for spot checks, not {price:g}"
        )
    return price


class StreamState(RunState):
    def __init__(
        self,
        method: str,
        settings: Settings,
        start: Start,
        matrix: Description,
        open_request: list[int] | None,
    ) -> None:
        """A stream that takes over in the middle of a row makes that row's `open_request` again.
        Other spot checks there would pass the limit on cells."""
        super().__init__(method, settings, self.rows)
        self._start, self.matrix, self._end = start, matrix, LONGEST_SIDE
        self._next_row, self._open_request = start.first_row, open_request
        self._cells_spent, self._money_spent = 0, 0.0
        self._prices = np.array(start.column_prices or np.zeros(settings.shape[1]))
        self._rates = check_rates(self._prices, start.cells_per_row)
        self._panel_price = float(self._prices[start.columns].sum())
        self._spare = (start.price_per_row or math.inf) - self._panel_price  # money, in each row
        self._too_dear = self._prices > tuning.LONGEST_SAVING * self._spare
        self._selection: Selection | None = None
        self.latest: Prediction | None = None
        self.unusual = False
        self.changed_at: int | None = None

    @cached_property
    def follower(self) -> Follower:
        return Follower(self._rules(), self._start.columns, self._known())

    @cached_property
    def _spot_checks(self) -> SpotChecks:
        return SpotChecks(self.settings.seed, self._prices, self._rates)

    @property
    def retired(self) -> list[int]:
        return list(map(int, np.flatnonzero(self.follower.faults.retired)))

    def _rules(self) -> Rules:
        start, count, limits = self._start, self.settings.n_columns, []
        spot_checks = min(start.cells_per_row, self.settings.shape[1]) - count
        # The rows to come have no features, so the stream's own model does without. It takes a
        # bound for its number, as the tests for a change and for a fault do.
        spec = replace(start.spec, row_features=None, limits=None).for_matrix(self.matrix)
        if start.price_per_row is not None:
            limits = [Limit(self._prices, self._panel_price + tuning.PANEL_SHARE * self._spare)]
        eligible = self.settings.candidates()
        return Rules(spec, eligible, count, spot_checks, self._rates, self._too_dear, limits)

    def _known(self) -> Cells:
        """With NaN for the readings that are set aside."""
        (keys, values), shape = self.settings.known, (self._start.first_row, self.settings.shape[1])
        rows, cols = cell_positions(keys, self.settings.shape[0])
        keys = cell_keys(rows, cols, shape[0])
        aside = screen(Sample(shape, keys, values), self._start.spec).keys
        return Cells(rows, cols, np.where(among(keys, aside), np.nan, values))

    def apply_to(self, matrix: Description) -> None:
        if matrix.shape[1] != self.settings.shape[1]:
            raise ArgumentError(
                f"the stream has {self.settings.shape[1]} columns, but the oracle {matrix.shape[1]}"
            )
        matrix = with_known_labels(matrix, replace(self.matrix, row_labels=None))
        # A shape with no rows beyond the result's describes those alone, and sets no end.
        self._end = matrix.shape[0] if matrix.shape[0] > self._start.first_row else LONGEST_SIDE
        self.matrix = matrix

    def rows(self) -> Steps[Selection]:
        while self._next_row < self._end and self.seen.rounds != self._start.n_rows:
            cols = np.array(self._open_request or self._next_columns(), dtype=np.int64)
            self._open_request = self._selection = None
            yield (request := Request(np.full(len(cols), self._next_row), cols, "cells", "stream"))
            self._take(request)
            self.seen.count_without_keeping(request)
        return self.selection()

    def _next_columns(self) -> list[int]:
        start, rows = self._start, self.seen.rounds + 1
        cells = start.cells_by(rows, self.settings.shape[1]) - self._cells_spent
        cells = min(cells, math.ceil(start.cells_per_row))  # cells that money held back are gone
        money = (start.price_per_row or math.inf) * rows - self._money_spent
        panel, faults = self.follower.current_columns(), self.follower.faults
        due = [column for column in faults.due(self._next_row) if not self._too_dear[column]]
        left_out = np.flatnonzero(faults.retired | self._too_dear).tolist()
        return self._spot_checks.draw(panel, left_out, due, cells, money)

    def checkpoint(self) -> dict[str, Any]:
        """All that it takes to go on, while a request other than the first is open."""
        assert self.request is not None and self.latest is not None
        latest = self.latest
        return {
            "next_row": self._next_row,
            "open_request": self.request.cols.tolist(),
            "spent": [self._cells_spent, self._money_spent],
            "cells": np.where(latest.measured, latest.values, np.nan),
            "guess": np.array([latest.values, latest.low, latest.high]),
            "set_aside": np.flatnonzero(latest.set_aside[0]),
            "unusual": self.unusual,
            "changed_at": self.changed_at,
            "spot_checks": self._spot_checks.state(),
            "follower": self.follower.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """For a stream that has not started. Its first request is the one that was open."""
        self._next_row, self._open_request = state["next_row"], state["open_request"]
        self._cells_spent, self._money_spent = state["spent"]
        self.seen.rounds = self._next_row - self._start.first_row
        self.seen.spent = self._cells_spent
        self.unusual, self.changed_at = state["unusual"], state["changed_at"]
        self._show(self._next_row - 1, state["cells"], state["guess"], state["set_aside"])
        self._spot_checks.restore(state["spot_checks"])
        self.follower, self._selection = Follower(self._rules(), [], NOTHING), None
        self.follower.restore(state["follower"], self._known())

    def caught_up(self) -> "StreamState":
        with self._lock:
            if self.request is not None and self.request.fulfilled:
                self._take(self.request)
        return self

    def measured(self) -> Cells:
        cells = self.caught_up().follower.leader.cells()
        if self.request is None or self.request.fulfilled:
            return cells
        new = self.request.answered()
        return Cells(*(np.r_[vars(cells)[name], vars(new)[name]] for name in vars(new)))

    def selection(self) -> Selection:
        if self._selection is None:
            start, leader, index = self._start, self.follower.leader, CellIndex()
            cells, shape = leader.cells(), (self._next_row, self.settings.shape[1])
            # The start's readings as they were, so that those that are set aside are still shown.
            is_known, known = self.seen.index.find(cell_keys(cells.rows, cells.cols, LONGEST_SIDE))
            values = np.where(is_known, known, cells.values)
            index.add(cell_keys(cells.rows, cells.cols, shape[0]), values)
            provenance = Provenance(compared_columns=True)
            spent = self._cells_spent
            facts = self.matrix.resized(shape), self._method, self.settings.seed, [*leader.columns]
            self._selection = Selection(*facts, "n_columns", spent, index, start.spec, provenance)
        return self._selection

    def _take(self, request: Request) -> None:
        if (number := int(request.rows[0])) < self._next_row:
            return
        row, wrong, events = self.follower.screen(Row(number, request.cols, request.values))
        cells = np.full((1, self.settings.shape[1]), np.nan)
        cells[0, row.cols] = row.values
        guess = np.stack([cells] * 3)
        if forecaster := self.follower.leader.forecaster:
            guess = forecaster.of_new_rows(cells, _LEVEL)
        cells[0, wrong.cols] = wrong.values
        self.events.extend(events := events + self.follower.take(row))
        names = {name for name, _ in events}
        self.unusual = "unusual_row" in names or bool(len(wrong.cols))
        self.changed_at = number if "changed" in names else self.changed_at
        self._show(number, cells, guess, wrong.cols)
        self._cells_spent += len(request)
        self._money_spent += float(self._prices[request.cols].sum())
        self._next_row, self._selection = number + 1, None

    def _show(self, number: int, cells: Floats, guess: Floats, set_aside: Ints) -> None:
        label = self.matrix.rows.names([number]) if number < self.matrix.shape[0] else [number]
        unusual = np.array([self.unusual or np.isnan(cells).all()])
        names = self.matrix.cols.names()
        aside = np.isin(np.arange(len(names)), set_aside)[None]
        limits = limit_arrays(self._start.limits, len(names))
        self.latest = Prediction.around(cells, guess, _LEVEL, label, names, unusual, aside, limits)
