"""The stream as an algorithm, so that it can be driven and logged like any other."""

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from streamcss.algorithms.continuation import Continuation
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import LONGEST_SIDE, optional_count, real_number
from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.request import Request
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError
from streamcss.model.estimate import Estimate
from streamcss.prediction import Prediction
from streamcss.selection import Selection
from streamcss.stream import tuning
from streamcss.stream.state import StreamState

_FEWEST_NEW_ROWS = 20  # before those from before a change can be spared


class RowStream(Continuation):
    """Predicts rows as they arrive, from the chosen columns and a few spot checks in each.

    The spot checks teach the model, and show when the matrix has changed. It then learns again,
    and may choose other columns. A chosen column that goes dead, sticks or drifts is replaced.

    Parameters
    ----------
    result : Selection
        Of the rows so far. The stream's rows are numbered on from them.
    cells_per_row : int or float
        The most cells to measure per row, on the running average, the chosen columns included.
    n_rows : int, optional
        How many new rows to follow. By default the stream ends only with its oracle's last row.
    seed : int, optional
        With the measured values, it decides the spot checks and all that follows.
    price_per_row : float, optional
        The most to spend per row, on the running average, the chosen columns included. The prices
        are those of the result's run.

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import RowStream, select
    >>> matrix = np.cos(np.add.outer(np.arange(60), np.arange(40)))
    >>> stream = RowStream(select(matrix[:50], 2, budget=0.4, seed=0), cells_per_row=5, n_rows=10)
    >>> while (request := stream.next_request()) is not None:
    ...     request.fulfil(matrix[request.rows, request.cols])
    >>> stream.latest.row_labels, np.allclose(stream.latest.values, matrix[59])
    ([59], True)
    """

    method = "row-stream"
    revision = 3
    row_by_row = True
    arguments = "first_row", "cells_per_row", "n_rows", "price_per_row"
    _logged_option = "first_row"
    run_state: StreamState

    def __init__(
        self,
        result: Selection,
        cells_per_row: int | float = 24,
        n_rows: int | None = None,
        seed: int | None = None,
        price_per_row: float | None = None,
    ) -> None:
        if not isinstance(result, Selection) or not result.columns:
            raise ArgumentError(
                f"a stream starts from a Selection with columns, not {result!r:.80}"
            )
        count, n_cols = len(result.columns), result.shape[1]
        if real_number("cells_per_row", cells_per_row) <= count < n_cols or cells_per_row < count:
            raise ArgumentError(
                f"cells_per_row must be above the {count} chosen columns, to leave room for spot "
                f"checks, not {cells_per_row}"
            )
        if price_per_row is not None:
            price_per_row = float(real_number("price_per_row", price_per_row))
            if (panel := result.panel_price) is None:
                raise ArgumentError("price_per_row needs prices, and the result's run had none")
            if price_per_row <= panel:
                raise ArgumentError(
                    f"price_per_row must be above the {panel:g} that the chosen columns cost, to "
                    f"leave room for spot checks, not {price_per_row:g}"
                )
        spec = result.spec_to_go_on().for_new_rows()
        options = spec.as_options() | {
            "first_row": result.shape[0],
            "columns": list(dict.fromkeys([*spec.include, *result.columns])),
            "cells_per_row": float(cells_per_row),
            "n_rows": optional_count("n_rows", n_rows, 0),
            "price_per_row": price_per_row,
            # A stream that takes over in the middle of a row asks for that row's columns again.
            # Other spot checks there would pass the limit on cells.
            "open_request": None,
        }
        self._begin(result.matrix, options, seed=seed, known=result.measured)

    def _begin(self, matrix: Description, options: dict[str, Any], **common: Any) -> None:
        n_rows, n_cols = options["n_rows"], matrix.shape[1]
        self._pace = pace = min(Fraction(str(options["cells_per_row"])), Fraction(n_cols))
        budget = int(pace * (LONGEST_SIDE if n_rows is None else n_rows))
        # An open request may have used fractions of a cell that earlier rows left over.
        budget += max(len(options.get("open_request") or ()) - int(pace), 0)
        common.update(budget=budget, known=common["known"].within((options["first_row"], n_cols)))
        super()._begin(Description((LONGEST_SIDE, n_cols)), options, **common)
        self.run_state = StreamState(self, matrix)

    @property
    def latest(self) -> Prediction | None:
        """The last row that was fulfilled, with a prediction in every other cell."""
        return self.run_state.caught_up().latest

    @property
    def unusual(self) -> bool:
        """Whether that row is unlike any before, or has a reading that is set aside. If so, do not
        trust its prediction."""
        latest = self.latest
        return latest is not None and bool(latest.unusual[0] and latest.measured.any())

    @property
    def changed_at(self) -> int | None:
        """The row at which a change of the matrix was last noticed."""
        return self.run_state.caught_up().follower.changed_at

    @property
    def retired(self) -> list[int]:
        """The columns whose readings look faulty, and are not used."""
        return list(map(int, np.flatnonzero(self.run_state.caught_up().follower.faults.retired)))

    @property
    def estimated_r2(self) -> Estimate | None:
        """R² from the chosen columns, with a 90% interval. It rests on the spot checks of the last
        hundred rows, or of more if prices make some checks rare."""
        return self.run_state.caught_up().follower.leader.r2

    @property
    def r2(self) -> float | None:
        """The value of `estimated_r2`."""
        return None if (estimate := self.estimated_r2) is None else estimate.value

    @property
    def result(self) -> Selection:
        """The current selection, with the cells that the stream still remembers."""
        return self.run_state.result or self.run_state.caught_up().selection()

    def __repr__(self) -> str:
        return f"<RowStream: {self.seen.rounds:,} rows from row {self._options['first_row']:,} on>"

    def choose(self) -> Choice:
        state, seen, first_row = self.run_state, self.seen, self._options["first_row"]
        while seen.rounds != self._options["n_rows"]:
            row = first_row + seen.rounds
            # A shape with no rows beyond the result's describes those alone, and sets no end.
            if first_row < state.matrix.shape[0] <= row:
                break
            # Cells that the limit on money held back are gone.
            cells = min(int(self._pace * (seen.rounds + 1)) - seen.spent, math.ceil(self._pace))
            follower, state.current = state.follower, None
            repeated = None if seen.rounds else self._options.get("open_request")
            cols = np.array(repeated or follower.next_columns(row, cells), dtype=np.int64)
            follower.money_spent += follower.setting.prices[cols].sum()
            request = Request(np.full(len(cols), row), cols, "cells", "stream")
            seen.enter(request, most_pending=seen.budget)
            yield request
        yield from seen.wait()
        return state.selection()

    def so_far(self, cells: Cells, spec: Spec | None = None) -> Selection:
        return replace(self.run_state.selection(), provisional=True)

    def standing(self) -> tuple[list[int], Estimate | None]:
        leader = self.run_state.follower.leader
        return leader.columns.tolist(), leader.r2

    def checkpoint(self) -> dict[str, Any]:
        return self.run_state.checkpoint()

    def restore(self, checkpoint: dict[str, Any], rounds: list[Request]) -> None:
        self.run_state.restore(checkpoint, rounds)

    @staticmethod
    def spec_from(options: Mapping[str, Any]) -> Spec:
        return replace(Spec.from_options(options), whole_columns=False, max_spend=None)

    @classmethod
    def remembered(cls, run: Logged) -> tuple[Description, Cells, list[int]]:
        """Its start and its recent rows, or those of them that came after a change. The readings of
        faulty columns are left out."""
        first_row, columns, cells = run.options["first_row"], run.options["columns"], run.cells
        next_row = first_row + run.rounds - bool(run.open_columns)
        is_recent = cells.rows >= next_row - tuning.RECENT_ROWS_RANGE[1]
        kept = ((cells.rows < first_row) | is_recent) & (cells.rows < next_row)
        is_faulty = np.zeros(len(cells), dtype=bool)
        for each in run.findings:
            if each["event"] == "columns_chosen":
                columns = each["columns"]
            elif each["event"] == "changed" and next_row - each["since"] >= _FEWEST_NEW_ROWS:
                kept &= cells.rows >= each["since"]
            elif "column" in each:
                later = cells.rows >= each.get("since", each["row"])
                is_faulty[later & (cells.cols == each["column"])] = "since" in each
        matrix = run.matrix.resized((next_row, run.matrix.shape[1]))
        columns = run.result["columns"] if run.result else columns
        return matrix, cells.where(kept & ~is_faulty), columns

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        matrix, _, columns = cls.remembered(run)
        first_row, n_rows = run.options["first_row"], run.options["n_rows"]
        is_over = run.result is not None or first_row < run.matrix.shape[0] <= matrix.shape[0]
        left = 0 if is_over else n_rows and n_rows - (matrix.shape[0] - first_row)
        moved = {"first_row": matrix.shape[0], "n_rows": left, "columns": columns}
        return moved | {"open_request": run.open_columns or None}
