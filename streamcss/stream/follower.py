"""Takes the rows in turn, and decides which model of the stream to believe.

When the spot checks point to a change, a challenger starts to learn from the new rows. The leader
goes on predicting until the challenger does clearly better, so a false alarm costs nothing. A
sudden change is reported at once, and a slight one when the challenger has proved it.

A single column that goes wrong is no change of the matrix. It is retired, and no model sees its
readings until they are sound again.
"""

from dataclasses import replace

import numpy as np

from streamcss.cells import NO_CELLS, Cells
from streamcss.numerics.arrays import Floats, Mask
from streamcss.readings.screening import NEGATIVE
from streamcss.readings.unusual_rows import wrong_readings
from streamcss.stream import tuning
from streamcss.stream.faults import FaultDetector
from streamcss.stream.learner import Learner, with_row
from streamcss.stream.setting import Setting
from streamcss.stream.spot_checks import SpotChecks

_FEWEST_COMPARISONS = 10  # rows


class Follower:
    def __init__(self, setting: Setting) -> None:
        columns = setting.run.options["columns"]
        self.setting, self.spot_checks = setting, SpotChecks(setting)
        self.faults = FaultDetector(setting.n_cols, setting.foundation)
        self.leader = Learner(setting, np.array(columns, dtype=np.int64), 0, NO_CELLS)
        self.leader.refit()
        self._challenge(None)
        self.changed_at: int | None = None
        self.next_row, self.cells_taken = setting.first_row, 0
        self.money_spent = 0.0  # on the rows that have been asked for
        self.last_rows = NO_CELLS  # with the unusual ones, which may be the first of a change
        self._panel, self._has_retired = sorted(columns), False  # as of the last request

    def next_columns(self, row: int, cells: int) -> list[int]:
        """At most so many, within the limit on money."""
        setting, leader, challenger = self.setting, self.leader, self.challenger
        if self._has_retired:
            leader.refit(~self.faults.retired)
            if challenger:
                challenger.columns = leader.columns
        elif leader.is_due and not self.faults.is_in_doubt:  # or it would hide the fault
            leader.refit(None if self._is_reported else ~self.faults.retired)
        if challenger and (challenger.is_due or self._has_retired):
            challenger.refit()
        panel = leader.columns.tolist()
        if sorted(panel) != self._panel:
            setting.report("columns_chosen", row=row, columns=panel)
        self._panel, self._has_retired = sorted(panel), False
        money = setting.price_per_row * (row + 1 - setting.first_row) - self.money_spent
        return self.spot_checks.draw(row, panel, self.faults, cells, money)

    def wrong_readings(self, row: Cells) -> dict[str, Mask]:
        """By cause, and as wide as the matrix."""
        readings = self.setting.whole_row(row.cols, row.values)
        return wrong_readings(self.leader.forecaster, self.setting.run.spec, readings)

    def take(self, row: Cells) -> bool:
        """Learns from the next row, and returns whether it is unlike any before."""
        setting, number, causes = self.setting, self.next_row, self.wrong_readings(row)
        self.cells_taken += len(row)
        is_wrong = np.any([*causes.values()], axis=0)
        row = replace(row, values=np.where(is_wrong[row.cols], np.nan, row.values))
        self._look_for_faults(row)
        for cause, which in causes.items():
            if columns := np.flatnonzero(which & ~self.faults.retired).tolist():
                event = "negative_reading" if cause == NEGATIVE else "set_aside"
                setting.report(event, row=number, columns=columns)

        row = row.where(~self.faults.retired[row.cols])
        self.last_rows = with_row(self.last_rows, row, number - tuning.LONGEST_DOUBT)
        leader, in_panel = self.leader, self.leader.is_chosen
        errors, is_unusual = leader.judge(row, in_panel, self.faults)
        if challenger := self.challenger:
            own_errors, is_still_unusual = challenger.judge(row, in_panel, self.faults)
            is_unusual &= is_still_unusual or not self._is_reported
            challenger.remember(row, number)
            self._compare(challenger, np.array([errors, own_errors]))
        if is_unusual:
            setting.report("unusual_row", row=number)
        else:
            leader.remember(row, number)
        self._look_for_change()
        self.next_row += 1
        return is_unusual

    # Faults

    def _look_for_faults(self, row: Cells) -> None:
        faults, number, cols = self.faults, self.next_row, row.cols
        was_retired, watched = faults.retired.copy(), self.leader.is_chosen | faults.retired
        misfit = self.leader.misfits(row, watched)
        if self.challenger and self._is_reported:  # the leader alone finds fault with everything
            misfit = np.minimum(misfit, self.challenger.misfits(row, watched))
        faults.update(number, cols, row.values, watched[cols], misfit[cols])
        for column in np.flatnonzero(faults.retired != was_retired).tolist():
            if was_retired[column]:
                self.setting.report("column_restored", row=number, column=column)
            else:
                self._retire(column, since := int(faults.since[column]))
                self.setting.report("column_retired", row=number, column=column, since=since)

    def _retire(self, column: int, since: int) -> None:
        def sound(cells: Cells) -> Cells:
            return cells.where((cells.cols != column) | (cells.rows < since))

        leader, challenger, self._has_retired = self.leader, self.challenger, True
        self.last_rows, leader.recent = sound(self.last_rows), sound(leader.recent)
        if column not in self.setting.spec.include:
            leader.columns = leader.columns[leader.columns != column]
        if challenger and self._is_reported:  # its comparison so far was spoilt by the column
            challenger.recent, challenger.columns = sound(challenger.recent), leader.columns
            self._challenge(challenger, is_reported=True)
        else:  # what looked like a slight change may have been this fault
            self._challenge(None)
            leader.monitor.start_again()

    # Changes

    def _look_for_change(self) -> None:
        challenger, number = self.challenger, self.next_row
        monitor = (challenger if challenger and self._is_reported else self.leader).monitor
        is_sudden, is_slight = monitor.progress >= 1
        if is_sudden or (is_slight and not challenger):
            rows = monitor.rows[0 if is_sudden else 1]
            since = number + 1 - int(min(rows, tuning.LONGEST_DOUBT))
            recent = self.last_rows.where(self.last_rows.rows >= since)
            self._challenge(Learner(self.setting, self.leader.columns, since, recent), is_sudden)
            if is_sudden:
                self._report_change(since)

    def _challenge(self, challenger: Learner | None, is_reported: bool = False) -> None:
        self.challenger, self._is_reported = challenger, is_reported
        self._squares, self._comparisons = np.zeros(2), 0  # the leader's errors, and its own

    def _compare(self, challenger: Learner, errors: Floats) -> None:
        """By the `errors` of both in a row, which are in the user's units."""
        if (both := ~np.isnan(errors).any(axis=0)).any():
            units = challenger.forecaster.model.units
            squares = np.clip(errors / units.unit / units.scale, -1e100, 1e100) ** 2
            self._squares *= 1 - 1 / tuning.COMPARED_ROWS
            self._squares += squares[:, both] @ self.setting.goal.error_weights[both]
            self._comparisons += 1
        old, new = self._squares
        is_better = self._comparisons >= _FEWEST_COMPARISONS and new < tuning.SWITCH * old
        # A model that has learnt from a faulty column beats one that is misled by it.
        if is_better and (self._is_reported or not self.faults.suspects(0).any()):
            if not self._is_reported:
                self._report_change(challenger.since)
            self.leader = challenger
            self._challenge(None)
        elif self.next_row + 1 - challenger.since >= self.setting.rows_kept:
            self.leader.monitor.start_again()
            self._challenge(None)

    def _report_change(self, since: int) -> None:
        self.changed_at = self.next_row
        self.setting.report("changed", row=self.next_row, since=since)
