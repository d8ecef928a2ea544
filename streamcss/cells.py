"""Scattered cells of a matrix."""

from dataclasses import dataclass

import numpy as np

from streamcss.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell `(rows[i], cols[i])` holds `values[i]`. NaN means that it cannot be measured.

    Parameters
    ----------
    rows, cols : ndarray of int
        Indices from 0.
    values : ndarray of float
    """

    rows: Ints
    cols: Ints
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def within(self, shape: tuple[int, int]) -> "Cells":
        inside = (self.rows < shape[0]) & (self.cols < shape[1])
        return Cells(self.rows[inside], self.cols[inside], self.values[inside])

    def __repr__(self) -> str:
        return f"<Cells: {len(self):,} values in {len(np.unique(self.cols)):,} columns>"


def cell_keys(rows: Ints, cols: Ints, n_rows: int) -> Ints:
    """One integer for each cell, which sorts by column and then by row."""
    return cols * n_rows + rows


def cell_positions(keys: Ints, n_rows: int) -> tuple[Ints, Ints]:
    cols = keys // n_rows
    rows = cols * -n_rows
    rows += keys  # in place, since there can be many millions
    return rows, cols
