"""The one owner of a stream's state. Unlike a run's, it does not keep every cell."""

from collections import deque
from collections.abc import Sequence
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
from streamcss.inference import Provenance
from streamcss.known import with_known_labels
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.randomness import RandomSource
from streamcss.prediction import Prediction
from streamcss.request import Request
from streamcss.selection import Selection
from streamcss.spec import Spec
from streamcss.stream.follower import Follower
from streamcss.stream.learner import Row, Rules

_LEVEL, _MOST_EVENTS = 0.9, 100


class Start(NamedTuple):
    """What a session logs of a stream."""

    first_row: int
    columns: list[int]
    cells_per_row: float
    n_rows: int | None
    center: bool
    scale: bool
    include: list[int]
    exclude: list[int]
    targets: list[float] | None
    column_prices: list[float] | None
    max_panel_price: float | None
    log: bool | Sequence[int] | None
    goal: str | None
    row_features: PlainFeatures | None
    column_features: PlainFeatures | None

    @classmethod
    def of(cls, result: Selection, cells_per_row: Any, n_rows: Any) -> "Start":
        count, n_cols = len(result.columns), result.shape[1]
        if real_number("cells_per_row", cells_per_row) <= count < n_cols or cells_per_row < count:
            raise ArgumentError(
                f"cells_per_row must be above the {count} chosen columns, to leave room for spot "
                f"checks, not {cells_per_row}"
            )
        spec = result.spec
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
        self._selection: Selection | None = None
        self.events: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MOST_EVENTS)
        self.latest: Prediction | None = None
        self.unusual = False
        self.changed_at: int | None = None

    @cached_property
    def follower(self) -> Follower:
        start, settings = self._start, self.settings
        spot_checks = min(start.cells_per_row, settings.shape[1]) - len(start.columns)
        # The rows to come have no features, so the stream's own model does without.
        spec = replace(start.spec, row_features=None).for_matrix(self.matrix)
        rules = Rules(spec, settings.candidates(), spot_checks)
        cells = Cells(*cell_positions(settings.known[0], settings.shape[0]), settings.known[1])
        return Follower(rules, start.columns, cells)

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
        start, n_cols = self._start, self.settings.shape[1]
        random = RandomSource(self.settings.seed, "spot checks")
        waiting: list[int] = []
        while self._next_row < self._end and self.seen.rounds != start.n_rows:
            count = start.cells_by(self.seen.rounds + 1, n_cols) - self.seen.spent
            wanted, self._selection = set(self.follower.current_columns()), None
            if self._open_request and not self.seen.rounds:
                wanted, count = set(self._open_request), 0
            while len(wanted) < count:  # every column is checked once before any is checked again
                waiting = waiting or random.permutation(n_cols).tolist()
                wanted.add(waiting.pop())
            cols = np.array(sorted(wanted), dtype=np.int64)
            yield (request := Request(np.full(len(cols), self._next_row), cols, "cells", "stream"))
            self._take(request)
            self.seen.count_without_keeping(request)
        return self.selection()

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
            index.add(cell_keys(cells.rows, cells.cols, shape[0]), cells.values)
            provenance = Provenance(compared_columns=True)
            spent = start.cells_by(shape[0] - start.first_row, shape[1])
            facts = self.matrix.resized(shape), self._method, self.settings.seed, [*leader.columns]
            self._selection = Selection(*facts, "n_columns", spent, index, start.spec, provenance)
        return self._selection

    def _take(self, request: Request) -> None:
        if (number := int(request.rows[0])) < self._next_row:
            return
        cells, matrix = np.full((1, self.settings.shape[1]), np.nan), self.matrix
        cells[0, request.cols] = request.values
        guess = np.stack([cells] * 3)
        if forecaster := self.follower.leader.forecaster:
            guess = forecaster.of_new_rows(cells, _LEVEL)
        label = matrix.rows.names([number]) if number < matrix.shape[0] else [number]
        self.latest = Prediction.around(cells, guess, _LEVEL, label, matrix.cols.names())
        events = self.follower.take(Row(number, request.cols, request.values.copy()))
        self.events.extend(events.items())
        self.unusual = "unusual_row" in events
        self.changed_at = number if "changed" in events else self.changed_at
        self._next_row, self._selection = number + 1, None
