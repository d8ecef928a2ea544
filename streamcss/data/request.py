"""One round of measurement: the cells wanted, and the place where their values go.

The parts of a request share its values. The driver hands parts down to the instrument as calls, so
whatever is measured is in the algorithm's hands at once, even if the call then fails.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamcss.arguments import one_of, whole_number
from streamcss.cells import Cells
from streamcss.data.answers import checked_cells
from streamcss.errors import AnswerError, ProtocolError
from streamcss.numerics.arrays import Floats, Ints

Kind = Literal["cells", "rows", "columns"]
_GO_ON = "The request is still open, and a new alg.run() goes on from it."


class Round:
    """What all the parts of a request share."""

    def __init__(self, size: int) -> None:
        # Infinity is never a valid answer, so it marks the open cells.
        self.values, self.errors = np.full(size, np.inf), np.zeros(size)
        self.number = 0
        self.has_errors = False
        self.on_change: Callable[[], None] | None = None
        self.on_fulfil: Callable[[Cells], None] | None = None  # before the run can see them
        self.on_second_answer: Callable[[Cells], None] | None = None  # without it, that is an error


class Request:
    """Cells `(rows[i], cols[i])`, all of which can be measured at once. Algorithms make these.

    Attributes
    ----------
    rows, cols : ndarray of int
    kind : {"cells", "rows", "columns"}
        Whether the cells are scattered, or complete whole rows or columns (less those in hand).
    phase : str
        Why they are wanted, such as "probe".

    Examples
    --------
    >>> from streamcss import GreedySelection
    >>> request = GreedySelection((20, 30), 2, budget=200, seed=0).next_request()
    >>> for plate in request.split(max_cells=96):
    ...     plate.fulfil(plate.rows * 0.1 + plate.cols)
    >>> request.phase, request.fulfilled
    ('probe', True)
    """

    __slots__ = ("_place", "cols", "kind", "phase", "round", "rows")

    def __init__(
        self,
        rows: Ints,
        cols: Ints,
        kind: Kind = "cells",
        phase: str = "",
        within: tuple[Round, slice | Ints] | None = None,
    ) -> None:
        if rows.flags.writeable or cols.flags.writeable:  # an instrument must not shift them
            rows, cols = rows.view(), cols.view()
            rows.flags.writeable = cols.flags.writeable = False
        self.rows, self.cols, self.kind, self.phase = rows, cols, kind, phase
        self.round, self._place = within or (Round(len(rows)), slice(0, len(rows)))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        state = "fulfilled" if self.fulfilled else "open"
        return f"<Request: {len(self):,} cells, kind {self.kind}, phase {self.phase}, {state}>"

    @property
    def fulfilled(self) -> bool:
        """Whether every cell has been answered."""
        return not np.isinf(self.values).any()

    def fulfil(self, values: ArrayLike, se: ArrayLike | None = None) -> None:
        """Answer the request.

        Parameters
        ----------
        values : array_like
            One real number for each cell, in order; NaN for a cell that cannot be measured.
        se : float or array_like, optional
            The values' standard errors, if you know them. A noisy reading then counts for less.

        Raises
        ------
        AnswerError
            If a value is anything else. The request then stays open.
        """
        cells = checked_cells(self.rows, self.cols, values, se)
        if not (is_open := np.isinf(self.values)).all():
            if self.round.on_second_answer is None:
                raise ProtocolError("this request, or a part of it, has been fulfilled already")
            self.round.on_second_answer(cells.where(~is_open))
            cells = cells.where(is_open)
        try:
            if self.round.on_fulfil is not None and len(cells):
                self.round.on_fulfil(cells)
        finally:
            self.open_part().put(cells.values, cells.se)

    def split(self, max_cells: int, by: Literal["rows", "columns"] | None = None) -> list[Request]:
        """Cut the request into parts. Fulfilling them all, in any order, fulfils it.

        Parameters
        ----------
        max_cells : int
            The most cells in a part.
        by : {"rows", "columns"}, optional
            Keep the cells of each row, or of each column, in one part, unless they are too many.

        Returns
        -------
        list of Request
        """
        size = whole_number("max_cells", max_cells)
        if by is None:
            return list(self.parts(size))
        lines = self.rows if one_of("by", by, "rows", "columns") == "rows" else self.cols
        order, parts, start = np.argsort(lines, kind="stable"), [], 0
        ends = np.r_[np.flatnonzero(np.diff(lines[order])) + 1, len(self)]
        while start < len(self):
            fitting = ends[(start < ends) & (ends <= start + size)]
            stop = fitting[-1] if len(fitting) else start + size
            parts.append(self.part(order[start:stop]))
            start = stop
        return parts

    # For the driver and the adapters

    @property
    def values(self) -> Floats:
        return self.round.values[self._place]

    @property
    def errors(self) -> Floats | None:
        return self.round.errors[self._place] if self.round.has_errors else None

    def put(self, values: Floats | float, se: Floats | None = None) -> None:
        """Enter values that have been checked."""
        if se is not None:
            self.round.errors[self._place], self.round.has_errors = se, True
        self.round.values[self._place] = values
        if self.round.on_change is not None:
            self.round.on_change()

    def parts(self, max_cells: int) -> Iterator[Request]:
        return (self.part(slice(at, at + max_cells)) for at in range(0, len(self), max_cells))

    def part(self, which: slice | Ints) -> Request:
        rows, place = self.rows[which], self._place
        if not isinstance(place, slice):
            place = place[which]
        elif isinstance(which, slice):
            place = slice(start := place.start + which.start, start + len(rows))
        else:
            place = place.start + which
        return Request(rows, self.cols[which], self.kind, self.phase, (self.round, place))

    def settle(self, sent: ArrayLike | None, may_stay_open: bool) -> None:
        """When the caller's loop goes on, with what it has sent."""
        if sent is not None:
            try:
                self.fulfil(sent)
            except AnswerError as error:
                raise AnswerError(f"{error}. {_GO_ON}", measured=error.measured) from None
        elif not (may_stay_open or self.fulfilled):
            raise ProtocolError(
                f"{self!r} was not answered. Call req.fulfil(values) on it or on all of "
                f"its parts before the loop goes on, or use gen.asend(values). {_GO_ON}"
            )

    def open_part(self) -> Request:
        unanswered = np.isinf(self.values)
        return self if unanswered.all() else self.part(np.flatnonzero(unanswered))

    def answered(self) -> Cells:
        values = self.values
        return Cells(self.rows, self.cols, values, self.errors).where(~np.isinf(values))
