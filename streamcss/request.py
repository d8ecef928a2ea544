"""One round of measurement: the cells wanted, and the place where their values go."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamcss.arguments import whole_number
from streamcss.cells import Cells, checked_values
from streamcss.errors import ProtocolError
from streamcss.numerics.arrays import Floats, Ints

Kind = Literal["cells", "rows", "columns"]


class Request:
    """Cells `(rows[i], cols[i])`, all of which can be measured at once.

    `kind` says whether they are scattered or complete whole rows or columns (less the cells in
    hand already). `phase` says why they are wanted.
    """

    __slots__ = ("_place", "_values", "cols", "kind", "phase", "rows")

    def __init__(self, rows: Ints, cols: Ints, kind: Kind, phase: str) -> None:
        rows.flags.writeable = cols.flags.writeable = False
        self.rows, self.cols, self.kind, self.phase = rows, cols, kind, phase
        # Infinity is never a valid answer, so it marks the open cells. Parts share this array.
        self._values: Floats = np.full(len(rows), np.inf)
        self._place: slice | Ints = slice(0, len(rows))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        state = "fulfilled" if self.fulfilled else "open"
        return f"<Request: {len(self):,} cells, kind {self.kind}, phase {self.phase}, {state}>"

    @property
    def fulfilled(self) -> bool:
        return not np.isinf(self._values[self._place]).any()

    def fulfil(self, values: ArrayLike) -> None:
        """Give one real number for each cell, in order; NaN if it cannot be measured."""
        checked = checked_values(values, self.rows, self.cols)
        if not np.isinf(self._values[self._place]).all():
            raise ProtocolError("this request, or a part of it, has been fulfilled already")
        self._store(checked)

    def split(self, max_cells: int) -> list[Request]:
        """Parts of at most `max_cells` cells. Fulfilling them all, in any order, fulfils this."""
        return list(self._parts(whole_number("max_cells", max_cells)))

    def _store(self, values: Floats) -> None:
        self._values[self._place] = values

    def _parts(self, max_cells: int) -> Iterator[Request]:
        size = len(self)
        for start in range(0, size, max_cells):
            yield self._part(slice(start, min(start + max_cells, size)))

    def _part(self, which: slice | Ints) -> Request:
        part = object.__new__(Request)
        part.rows, part.cols = self.rows[which], self.cols[which]
        part.kind, part.phase, part._values = self.kind, self.phase, self._values
        if not isinstance(which, slice):
            part.rows.flags.writeable = part.cols.flags.writeable = False
        if not isinstance(self._place, slice):
            part._place = self._place[which]
        elif isinstance(which, slice):
            part._place = slice(self._place.start + which.start, self._place.start + which.stop)
        else:
            part._place = self._place.start + which
        return part

    def _open_part(self) -> Request:
        unanswered = np.isinf(self._values[self._place])
        return self if unanswered.all() else self._part(np.flatnonzero(unanswered))

    def _answered(self) -> Cells:
        values = self._values[self._place]
        answered = ~np.isinf(values)
        return Cells(self.rows[answered], self.cols[answered], values[answered])
