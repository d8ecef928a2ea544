"""Scattered cells of a matrix."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.cell_index import CellIndex


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell `(rows[i], cols[i])` holds `values[i]`. NaN means that it cannot be measured.

    Parameters
    ----------
    rows, cols : ndarray of int
        Indices from 0.
    values : ndarray of float
    se : ndarray of float, optional
        Each value's standard error, if any is known. It is 0 for a value that has none.
    """

    rows: Ints
    cols: Ints
    values: Floats
    se: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def in_index(cls, index: CellIndex, n_rows: int) -> "Cells":
        keys, values = index.entries()
        return cls(*cell_positions(keys, n_rows), values, index.errors_at(keys))

    @classmethod
    def joined(cls, parts: Iterable["Cells"]) -> "Cells":
        parts = [NO_CELLS, *parts]
        arrays = zip(*((part.rows, part.cols, part.values) for part in parts), strict=True)
        rows, cols, values = map(np.concatenate, arrays)
        if all(part.se is None for part in parts):
            return cls(rows, cols, values)
        errors = [np.zeros(len(part)) if part.se is None else part.se for part in parts]
        return cls(rows, cols, values, np.concatenate(errors))

    def indexed(self, n_rows: int) -> CellIndex:
        """They must be distinct."""
        index = CellIndex()
        index.add(cell_keys(self.rows, self.cols, n_rows), self.values, self.se)
        return index

    def where(self, which: Mask | Ints) -> "Cells":
        se = None if self.se is None else self.se[which]
        return Cells(self.rows[which], self.cols[which], self.values[which], se)

    def within(self, shape: tuple[int, int]) -> "Cells":
        return self.where((self.rows < shape[0]) & (self.cols < shape[1]))

    def __repr__(self) -> str:
        return f"<Cells: {len(self):,} values in {len(np.unique(self.cols)):,} columns>"


NO_CELLS = Cells(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def cell_keys(rows: Ints, cols: Ints, n_rows: int) -> Ints:
    """One integer for each cell, which sorts by column and then by row."""
    return cols * n_rows + rows


def cell_positions(keys: Ints, n_rows: int) -> tuple[Ints, Ints]:
    cols = keys // n_rows
    rows = cols * -n_rows
    rows += keys  # in place, since there can be many millions
    return rows, cols
