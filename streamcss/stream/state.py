"""The one owner of a stream's state. Unlike a run's, it does not keep every cell."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.observations import Observations
from streamcss.algorithms.run_state import RunState
from streamcss.cells import NO_CELLS, Cells
from streamcss.data.description import Description
from streamcss.data.known import with_known_labels
from streamcss.data.request import Request
from streamcss.data.spec import limit_arrays
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Ints
from streamcss.prediction import Prediction
from streamcss.results.inference import Provenance
from streamcss.selection import Selection
from streamcss.stream.checkpoint import restored, saved
from streamcss.stream.follower import Follower
from streamcss.stream.setting import Setting

_LEVEL = 0.9


class _RowsSeen(Observations):
    """It hands each row on, in order, as soon as that is complete, and keeps none."""

    take: Callable[[Cells], None]

    def take_in(self, unseen: Ints | None = None) -> None:
        self.batches, self.pending = [], NO_CELLS.rows
        while self.unfinished:
            keys = self.keys_of(row := self.unfinished[0])
            if not row.fulfilled or (unseen is not None and keys[0] in unseen):
                self.pending = keys  # and with it, all the rows after it
                return
            self.take(row.answered())
            self.unfinished = self.unfinished[1:]


class StreamState(RunState):
    def __init__(self, owner: Algorithm, matrix: Description) -> None:
        settings = owner.run_state.settings
        seen = _RowsSeen(settings.shape, settings.budget, settings.known)
        seen.take = self._take
        super().__init__(owner, settings, seen)
        self.matrix = matrix
        self.current: Selection | None = None  # kept until the next row is asked for or taken
        self._shown: set[int] = set()  # rows that were complete before an earlier one
        self.latest: Prediction | None = None

    @cached_property
    def follower(self) -> Follower:
        """It is made only once the matrix's labels are known, by which features are matched."""
        return Follower(Setting(self._owner))

    def apply_to(self, matrix: Description) -> None:
        if matrix.shape[1] != self.settings.shape[1]:
            raise ArgumentError(
                f"the stream has {self.settings.shape[1]} columns, but the oracle {matrix.shape[1]}"
            )
        self.matrix = with_known_labels(matrix, replace(self.matrix, row_labels=None))

    def caught_up(self) -> "StreamState":
        with self._lock:
            if self.result is None:
                self.seen.take_in()
            for request in self.seen.unfinished:
                if request.fulfilled:
                    self._show(request.answered())
        return self

    def measured(self) -> Cells:
        unfinished = (each.answered() for each in self.caught_up().seen.unfinished)
        return Cells.joined([self._remembered(), *unfinished])

    def selection(self) -> Selection:
        if self.current is None:
            follower, settings = self.follower, self.settings
            self.current = Selection(
                self.matrix.resized((follower.next_row, settings.shape[1])),
                self._owner.method,
                settings.seed,
                follower.leader.columns.tolist(),
                "n_columns",
                follower.cells_taken,
                self._remembered().indexed(follower.next_row),
                settings.spec,
                Provenance(compared_columns=True),
            )
        return self.current

    def checkpoint(self) -> dict[str, Any]:
        with self._lock:
            return {
                "taken": self.follower.next_row - self.follower.setting.first_row,
                "follower": saved("follower", self.follower),
                "latest": self.latest and vars(self.latest) | {"col_labels": None},
            }

    def restore(self, state: dict[str, Any], rounds: list[Request]) -> None:
        self.follower = restored("follower", state["follower"], Setting(self._owner))
        self.seen.rounds, self.seen.spent = state["taken"], self.follower.cells_taken
        self.current = None
        if latest := state["latest"]:
            self.latest = Prediction(**latest | {"col_labels": self.matrix.cols.names()})
        for request in rounds:
            self.seen.enter(request, most_pending=self.seen.budget)

    def _remembered(self) -> Cells:
        """With the start's readings as they were, so that those set aside are still shown."""
        return self.follower.leader.cells(self.follower.setting.known)

    def _take(self, row: Cells) -> None:
        self._show(row, self.follower.take(row))
        self._shown.remove(row.rows[0])
        self.current = None

    def _show(self, row: Cells, is_unusual: bool = False) -> None:
        """Makes it the `latest`, unless it has been that already."""
        if (number := int(row.rows[0])) in self._shown:
            return
        self._shown.add(number)
        follower, matrix = self.follower, self.matrix
        row = row.where(~follower.faults.retired[row.cols])
        cells = follower.setting.whole_row(row.cols, row.values)[None]
        aside = np.any([*follower.wrong_readings(row).values()], axis=0)[None]
        guess = follower.leader.forecaster.of_new_rows(np.where(aside, np.nan, cells), _LEVEL)
        label = matrix.rows.names([number]) if number < matrix.shape[0] else [number]
        unusual = np.array([is_unusual or aside.any() or np.isnan(cells).all()])
        names, limits = matrix.cols.names(), limit_arrays(self.settings.spec.limits, cells.size)
        self.latest = Prediction.around(cells, guess, _LEVEL, label, names, unusual, aside, limits)
