"""The stream as an algorithm, so that it can be driven and logged like any other."""

from typing import Any, Self

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.run_state import Choice
from streamcss.algorithms.sequel import Earlier, Sequel
from streamcss.arguments import LONGEST_SIDE
from streamcss.cells import Cells
from streamcss.description import Description
from streamcss.errors import ArgumentError
from streamcss.model.estimate import Estimate
from streamcss.prediction import Prediction
from streamcss.prices import Prices
from streamcss.selection import Selection
from streamcss.spec import Spec
from streamcss.stream.state import Start, StreamState


class RowStream(Algorithm):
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
    compares_columns = True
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
        start = Start.of(result, cells_per_row, n_rows, price_per_row)
        self._begin(start, result.shape[1], seed, result.measured, result.matrix)

    @classmethod
    def from_settings(cls, shape: tuple[int, int], n_columns: int, **keywords: Any) -> Self:
        if "first_row" not in keywords:
            raise ArgumentError("a stream starts from a result: use RowStream(result)")
        start = Start.from_options(keywords)
        stream, known = cls.__new__(cls), keywords["known"].within((start.first_row, shape[1]))
        seed, open_request = keywords["seed"], keywords.get("open_request")
        RowStream._begin(stream, start, shape[1], seed, known, Description(shape), open_request)
        return stream

    def _begin(
        self,
        start: Start,
        n_cols: int,
        seed: int | None,
        known: Cells,
        matrix: Description,
        open_request: list[int] | None = None,
    ) -> None:
        self._start, self._open_request = start, open_request
        self._successor: RowStream | None = None
        rows = LONGEST_SIDE if start.n_rows is None else start.n_rows
        shape, budget = (LONGEST_SIDE, n_cols), start.cells_by(rows, n_cols)
        if open_request:  # it may have used fractions of a cell that earlier rows left over
            budget += max(len(open_request) - start.cells_by(1, n_cols), 0)
        rules = {"include": start.include, "exclude": start.exclude}
        super().__init__(shape, len(start.columns), budget=budget, seed=seed, known=known, **rules)
        self.price_list = (
            None if start.column_prices is None else Prices(start.column_prices, shape)
        )
        settings = self.run_state.settings
        self.run_state = StreamState(self.method, settings, start, matrix, open_request)

    def _current(self) -> StreamState:
        return (self._successor or self).run_state.caught_up()

    @property
    def latest(self) -> Prediction | None:
        """The last row that was fulfilled, with a prediction in every other cell."""
        return self._current().latest

    @property
    def unusual(self) -> bool:
        """Whether that row is unlike any before, or has a reading that is set aside. If so, do not
        trust its prediction."""
        return self._current().unusual

    @property
    def changed_at(self) -> int | None:
        """The row at which a change of the matrix was last noticed."""
        return self._current().changed_at

    @property
    def retired(self) -> list[int]:
        """The columns whose readings look faulty, and are not used."""
        return self._current().retired

    @property
    def estimated_r2(self) -> Estimate | None:
        """R² from the chosen columns, with a 90% interval. It rests on the spot checks of the last
        hundred rows, or of more if prices make some checks rare."""
        return self._current().follower.leader.r2

    @property
    def r2(self) -> float | None:
        """The value of `estimated_r2`."""
        return None if (estimate := self.estimated_r2) is None else estimate.value

    @property
    def result(self) -> Selection:
        """The current selection, with the cells that the stream still remembers."""
        return self.run_state.result or self._current().selection()

    @property
    def options(self) -> dict[str, Any]:
        """What makes this stream again, beyond its seed and the cells that it started from."""
        begun = {"open_request": self._open_request} if self._open_request else {}
        return self._start._asdict() | begun

    def __repr__(self) -> str:
        return f"<RowStream: {self.seen.rounds:,} rows from row {self._start.first_row:,} on>"

    def hand_over_to(self, successor: "RowStream") -> None:
        """For sessions: show the rows of the stream that goes on in this one's place."""
        self._successor = successor

    def choose(self) -> Choice:
        return self.run_state.rows()

    def least_budget(self) -> int:
        return 0

    @classmethod
    def spec_from(cls, options: dict[str, Any]) -> Spec:
        return Start.from_options(options).spec

    @classmethod
    def plan_sequel(cls, options: dict[str, Any], earlier: Earlier) -> Sequel:
        if earlier.extended:
            raise ArgumentError("a stream cannot be extended; start another from its result")
        assert earlier.position is not None
        next_row, columns, open_request, is_over = earlier.position
        left = options["n_rows"] and options["n_rows"] - (next_row - options["first_row"])
        moved = {"first_row": next_row, "n_rows": 0 if is_over else left}
        return Sequel(options | moved | {"columns": columns, "open_request": open_request}, True)
