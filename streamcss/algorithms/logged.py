"""What a log knows of a run: enough to show it, or to plan the run that follows on from it."""

from typing import Any, NamedTuple

from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.spec import Spec


class Logged(NamedTuple):
    matrix: Description  # as it was for the run
    options: dict[str, Any]
    spec: Spec  # with all that the run, and the user, have settled since it began
    cells: Cells  # in hand, whoever has measured them
    rounds: int  # that it has asked for
    open_columns: list[int]  # of its last round, if that lacks some cells
    whole_columns: list[int]  # that it has asked for in every row
    findings: list[dict[str, Any]]  # its events
    result: dict[str, Any] | None

    def rounds_left(self, fewest: int, name: str = "max_rounds") -> dict[str, Any]:
        """As an option for the run that takes its place."""
        most = self.options.get(name)
        return {name: max(most - self.rounds, fewest)} if most else {}
