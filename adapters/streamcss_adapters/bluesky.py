"""Runs any algorithm as a bluesky plan.

After a pause or a suspension, the RunEngine repeats the messages since the last checkpoint, but
does not tell the plan what they return. So a cell's value is taken from the event that was recorded
last, and not from the plan's own readings.
"""

from collections.abc import Generator, Mapping, Sequence
from functools import partial
from typing import Any

import anyio.to_thread

from streamcss import Algorithm, ArgumentError, Selection
from streamcss.data.description import checked_labels
from streamcss.extras import require

__all__ = ["select_columns"]

Plan = Generator[Any, Any, Selection | None]


class _Witness:
    """Follows the point under way, through repeats that the plan itself does not see."""

    name = "streamcss"

    def __init__(self) -> None:
        self.data: Mapping[str, Any] = {}
        self.interrupted = False
        self._descriptors: set[str] = set()

    async def begin_point(self) -> None:
        self.data, self.interrupted = {}, False

    def on_document(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "descriptor" and document.get("name") == "primary":
            self._descriptors.add(document["uid"])
        elif name == "event" and document["descriptor"] in self._descriptors:
            self.data = dict(document["data"])

    # bluesky's Pausable protocol, which suspensions use too

    def pause(self) -> None:
        self.interrupted = True

    def resume(self) -> None:
        """The point stays spoilt unless it is begun again."""


def select_columns(
    algorithm: Algorithm,
    detectors: Sequence[Any],
    row_motor: Any,
    col_motor: Any,
    *,
    field: str | None = None,
    row_positions: Sequence[Any] | None = None,
    col_positions: Sequence[Any] | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan:
    """For each cell: move the two motors, trigger the detectors and record one event.

    A point that is paused or suspended is taken again. After an abort, a new plan with the same
    algorithm goes on. A simulated plan visits each row and column, and leaves the algorithm alone.

    Parameters
    ----------
    algorithm : Algorithm
        Its `result` is the plan's.
    detectors : sequence
    row_motor, col_motor
    field : str, optional
        The reading that is the cell's value; by default the first detector's name.
    row_positions, col_positions : sequence, optional
        Where a motor goes for each index; by default to the index.
    md : mapping, optional
        More metadata for the run.
    """
    stubs = require("bluesky.plan_stubs", "bluesky")
    wrappers = require("bluesky.preprocessors", "bluesky")
    message = require("bluesky", "bluesky").Msg
    if not detectors:
        raise ArgumentError("the plan needs at least one detector")
    n_rows, n_cols = algorithm.shape
    rows_at = checked_labels("row_positions", row_positions, n_rows) or range(n_rows)
    cols_at = checked_labels("col_positions", col_positions, n_cols) or range(n_cols)
    key, devices = field or detectors[0].name, [*detectors, row_motor, col_motor]
    witness = _Witness()

    def visit(row: int, col: int) -> Generator[Any, Any, None]:
        yield from stubs.mv(row_motor, rows_at[row], col_motor, cols_at[col])
        yield from stubs.trigger_and_read(devices)

    def measure(row: int, col: int) -> Generator[Any, Any, Any]:
        while True:
            yield from stubs.checkpoint()
            yield from stubs.wait_for([witness.begin_point])
            yield from visit(row, col)
            # Still set only if the RunEngine did not repeat the point, as some devices forbid.
            if not witness.interrupted:
                break
        if key not in witness.data:
            raise ArgumentError(f"no reading {key!r}; set field to one of {list(witness.data)}")
        return witness.data[key]

    def steps() -> Generator[Any, Any, None]:
        yield message("null", witness)  # the RunEngine pauses every object that it has seen
        while True:
            yield from stubs.checkpoint()  # a point whose value is handed over is not repeated
            # The RunEngine's loop also serves the devices, so the numerics go to a thread.
            step = partial(anyio.to_thread.run_sync, algorithm.next_request)
            finished = yield from stubs.wait_for([step])
            request = finished[0].result() if finished else algorithm.next_request()
            if request is None:
                return
            for cell in request.parts(1):
                cell.fulfil([(yield from measure(cell.rows[0], cell.cols[0]))])

    def rehearsal() -> Generator[Any, Any, None]:
        # The real path depends on the values, so check_limits gets every position it could reach.
        for index in range(max(n_rows, n_cols)):
            yield from visit(min(index, n_rows - 1), min(index, n_cols - 1))

    def recorded() -> Plan:
        # A RunEngine answers this question with True or False, and a simulator does not.
        simulated = (yield message("rewindable", None, None)) is None
        body = rehearsal() if simulated else wrappers.subs_wrapper(steps(), witness.on_document)
        yield from wrappers.run_wrapper(body, md={**about, **(md or {})})
        return None if simulated else algorithm.result

    about = {
        "plan_name": "select_columns",
        "detectors": [detector.name for detector in detectors],
        "motors": [row_motor.name, col_motor.name],
        "streamcss": {
            name: getattr(algorithm, name)
            for name in ("method", "shape", "n_columns", "budget", "seed", "options")
        },
    }
    plan: Plan = wrappers.stage_wrapper(recorded(), devices)
    return plan
