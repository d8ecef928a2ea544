"""Decides which model of the stream to believe.

When the spot checks point to a change, a second model starts to learn from the new rows. The first
goes on predicting until the second does clearly better, so a false alarm costs nothing. A sudden
change is reported at once, and a slight one when the second model has proved it.

A single column that goes wrong is no change of the matrix. It is retired, and no model sees its
readings until they are sound again.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamcss.cells import NO_CELLS, Cells
from streamcss.numerics.arrays import Floats
from streamcss.readings.screening import NEGATIVE
from streamcss.stream import tuning
from streamcss.stream.faults import FaultDetector
from streamcss.stream.learner import Learner, Row, Rules, rows_from, rows_state, withdraw

_FEWEST_COMPARISONS = 10  # rows

Events = list[tuple[str, dict[str, Any]]]


@dataclass
class _Challenge:
    learner: Learner
    since: int
    reported: bool
    errors: Floats = field(default_factory=lambda: np.zeros(2))  # the leader's, and its own
    comparisons: int = 0

    def is_won(self, errors: Floats) -> bool:
        if (both := ~np.isnan(errors).any(axis=0)).any():
            squares = (np.clip(errors[:, both], -1e100, 1e100) ** 2).sum(axis=1)
            self.errors = self.errors * (1 - 1 / tuning.COMPARED_ROWS) + squares
            self.comparisons += 1
        old, new = self.errors
        return bool(self.comparisons >= _FEWEST_COMPARISONS and new < tuning.SWITCH * old)


class Follower:
    def __init__(self, rules: Rules, columns: list[int], cells: Cells) -> None:
        self._rules, self.leader = rules, Learner(rules, columns, cells)
        self.faults = FaultDetector(len(rules.eligible), cells)
        self._challenge: _Challenge | None = None
        self._last_rows: deque[Row] = deque(maxlen=tuning.LONGEST_DOUBT)
        self._has_retired = False  # in the last row

    def current_columns(self) -> list[int]:
        leader, challenge, faults = self.leader, self._challenge, self.faults
        if self._has_retired:
            leader.refit(~faults.retired)
            if challenge is not None:
                challenge.learner.columns = list(leader.columns)
        # A model that took in the first rows of a change or of a fault would hide the rest.
        elif leader.is_due and not (leader.monitor.is_in_doubt or faults.is_in_doubt):
            leader.refit(None if challenge and challenge.reported else ~faults.retired)
        if challenge and challenge.learner.is_due and not challenge.learner.monitor.is_in_doubt:
            challenge.learner.refit()
        self._has_retired = False
        return leader.columns

    def screen(self, row: Row) -> tuple[Row, Row, Events]:
        """The row with holes for its wrong readings, and without those of retired columns; the
        wrong readings; and the events that its readings give rise to."""
        faults, challenge, events = self.faults, self._challenge, Events()
        causes, readings = self.leader.wrong_readings(row), row
        is_wrong = np.any([np.zeros(len(row.cols), dtype=bool), *causes.values()], axis=0)
        row = row._replace(values=np.where(is_wrong, np.nan, row.values))
        watched = np.isin(row.cols, self.leader.columns) | faults.retired[row.cols]
        misfit = self.leader.misfits(row, watched)
        if challenge and challenge.reported:  # the old model alone finds fault with everything
            misfit = np.minimum(misfit, challenge.learner.misfits(row, watched))
        for column in faults.update(row.number, row.cols, row.values, watched, misfit).tolist():
            facts = {"row": row.number, "column": column}
            if faults.retired[column]:
                self._retire(column, since := int(faults.since[column]))
                events.append(("column_retired", facts | {"since": since}))
            else:
                events.append(("column_restored", facts))
        retired = faults.retired[row.cols]
        for cause, which in causes.items():
            if columns := row.cols[which & ~retired].tolist():
                event = "negative_reading" if cause == NEGATIVE else "set_aside"
                events.append((event, {"row": row.number, "columns": columns}))
        return row.without(retired), readings.without(retired | ~is_wrong), events

    def _retire(self, column: int, since: int) -> None:
        withdraw(self._last_rows, column, since)
        self.leader.retire(column, since)
        self._has_retired = True
        challenge, self._challenge = self._challenge, None
        if challenge and challenge.reported:  # its comparison so far was spoilt by the column
            challenge.learner.retire(column, since)
            self._challenge = _Challenge(challenge.learner, challenge.since, True)
        else:  # what looked like a slight change may have been this fault
            self.leader.monitor.start_again()

    def take(self, row: Row) -> Events:
        """Learns from a row that has been screened, and returns its further events."""
        leader, challenge, since = self.leader, self._challenge, None
        doubts = ~np.isin(row.cols, leader.columns), self.faults.suspects, self.faults.retired
        errors, unusual = leader.judge(row, *doubts)
        self._last_rows.append(row)
        if challenge is not None:
            fresh_errors, unusual_now = (fresh := challenge.learner).judge(row, *doubts)
            fresh.remember(row)
            unusual &= unusual_now or not challenge.reported
            is_won = challenge.is_won(np.array([errors, fresh_errors]) * fresh.weights(row.cols))
            # A model that has learnt from a faulty column beats one that is misled by it.
            if is_won and (challenge.reported or not self.faults.has_evidence):
                self.leader, self._challenge = fresh, None
                since = None if challenge.reported else challenge.since
            elif len(fresh.recent) == fresh.recent.maxlen:
                self._challenge = None
                leader.monitor.start_again()
        if not unusual:
            leader.remember(row)
        since = self._look_for_change() or since
        events: Events = [("unusual_row", {"row": row.number})] if unusual else []
        if since is not None:
            events.append(("changed", {"row": row.number, "since": since}))
        return events

    def state(self) -> dict[str, Any]:
        """Between `current_columns` and the row."""
        challenge = self._challenge
        return {
            "leader": self.leader.state(),
            "challenge": challenge and vars(challenge) | {"learner": challenge.learner.state()},
            "last_rows": rows_state(self._last_rows),
            "faults": self.faults.state(),
        }

    def restore(self, state: dict[str, Any], foundation: Cells) -> None:
        """For a follower that has seen nothing."""
        self.leader.restore(state["leader"], foundation)
        if challenge := state["challenge"]:
            (learner := Learner(self._rules, [], NO_CELLS)).restore(
                challenge["learner"], foundation
            )
            self._challenge = _Challenge(**challenge | {"learner": learner})
        self._last_rows.extend(rows_from(state["last_rows"]))
        self.faults.restore(state["faults"])

    def _look_for_change(self) -> int | None:
        """The first row of a sudden one."""
        challenge = self._challenge
        monitor = (challenge.learner if challenge and challenge.reported else self.leader).monitor
        sudden = monitor.sudden.progress >= 1
        if not sudden and (challenge or monitor.slight.progress < 1):
            return None
        rows = list(self._last_rows)[-(monitor.sudden if sudden else monitor.slight).rows :]
        fresh = Learner(self._rules, self.leader.columns, NO_CELLS)
        for row in rows:
            fresh.remember(row)
        self._challenge = _Challenge(fresh, rows[0].number, sudden)
        return rows[0].number if sudden else None
