"""The measured cells of a matrix, laid out for work on many columns at once."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamcss.numerics.arrays import (
    BLOCK,
    Floats,
    Ints,
    Mask,
    among,
    divide,
    ranks_within,
    scale_of,
    slices,
)
from streamcss.numerics.cell_index import CellIndex


class Batch(NamedTuple):
    """Some columns' cells, padded to one length. Padding has row `n_rows` and value 0."""

    places: Ints  # in the list of columns that was asked for
    rows: Ints
    values: Floats
    errors: Floats | None = None

    @property
    def shared_rows(self) -> Ints:
        """One list of rows if all columns have the same, which saves work. Otherwise `rows`."""
        return self.rows[0] if (self.rows == self.rows[0]).all() else self.rows


class Sample:
    """Cells in order of their keys (column * n_rows + row), less the NaNs.

    Everything that it hands out is divided by `scale`, so squares neither overflow nor vanish.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        keys: Ints,
        values: Floats,
        scale: float | None = None,
        errors: Floats | None = None,
    ) -> None:
        """`errors` are the standard errors of the values, if any is known."""
        missing = np.isnan(values)
        if missing.any():
            keys, values = keys[~missing], values[~missing]
            errors = None if errors is None else errors[~missing]
        self.errors = errors
        self.shape, self.keys, self._values = shape, keys, values
        self.scale = scale or scale_of(values)
        self._starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
        self.counts: Ints = np.diff(self._starts)

    @classmethod
    def of(cls, index: CellIndex, shape: tuple[int, int]) -> Sample:
        keys, values = index.entries()
        return cls(shape, keys, values, None, index.errors_at(keys))

    @cached_property
    def rows(self) -> Ints:
        """Of each cell."""
        rows = np.empty(len(self.keys), dtype=np.int32)
        for part in slices(len(rows)):
            rows[part] = self.keys[part] - self.keys[part] // self.shape[0] * self.shape[0]
        return rows

    @property
    def values(self) -> Floats:
        return self._values / self.scale

    @property
    def unscaled(self) -> Floats:
        return self._values

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return float(self._values.min()) / self.scale, float(self._values.max()) / self.scale

    # Parts of it

    def places_of(self, keys: Ints) -> Ints:
        """Where those of `keys` that have a value stand."""
        return np.searchsorted(self.keys, keys[among(keys, self.keys)])

    def cells(self, places: Ints) -> tuple[Ints, Ints, Floats]:
        cols, rows = np.divmod(self.keys[places], self.shape[0])
        return rows, cols, self._values[places] / self.scale

    def where(self, keep: Mask | Ints) -> Sample:
        errors = None if self.errors is None else self.errors[keep]
        return Sample(self.shape, self.keys[keep], self._values[keep], self.scale, errors)

    def without(self, places: Ints) -> Sample:
        if not len(places):
            return self
        keep = np.ones(len(self.keys), dtype=bool)
        keep[places] = False
        return self.where(keep)

    def without_rows(self, rows: Ints) -> Sample:
        keep = np.ones(self.shape[0], dtype=bool)
        keep[rows] = False
        return self.where(keep[self.rows])

    def of_columns(self, columns: Ints) -> Sample:
        """The sample of the matrix made of these columns, which must be in order."""
        places, shift = self._places_in(columns), columns - np.arange(len(columns))
        keys = self.keys[places] - np.repeat(shift, self.counts[columns]) * self.shape[0]
        errors = None if self.errors is None else self.errors[places]
        return Sample((self.shape[0], len(columns)), keys, self._values[places], self.scale, errors)

    def counts_beyond(self, columns: Ints) -> tuple[Ints, Ints]:
        """The rows that have values outside these columns, and how many. Failing that, inside."""
        inside = np.bincount(self.rows[self._places_in(columns)], minlength=self.shape[0])
        counts = self.row_counts - inside if len(self.keys) > inside.sum() else inside
        return np.flatnonzero(counts), counts[counts > 0]

    def dense(self, columns: Ints, rows: Ints | None = None) -> Floats:
        """These columns, in all rows or in these distinct ones, with NaN for holes."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        place = np.full(self.shape[0] + 1, len(rows))
        place[rows] = np.arange(len(rows))
        block = np.full((len(columns), len(rows) + 1), np.nan)
        counts = self.counts[columns]
        if counts.sum() <= BLOCK:  # too few cells to repay sorting the columns into batches
            at, across = self._places_in(columns), np.arange(len(columns)).repeat(counts)
            block[across, place[self.rows[at]]] = self._values[at] / self.scale
        else:
            for batch in self.batches(columns):
                block[batch.places[:, None], place[batch.shared_rows]] = batch.values
        return np.transpose(block[:, :-1])

    def dense_errors(self, columns: Ints, rows: Ints) -> Floats | None:
        """The same of the standard errors, with 0 for holes."""
        if self.errors is None:
            return None
        errors = Sample(self.shape, self.keys, self.errors, self.scale)
        return np.asarray(np.nan_to_num(errors.dense(columns, rows)))

    def blocks(self, columns: Ints, rows: Ints) -> Iterator[tuple[slice, Floats]]:
        """The same a few rows at a time, with their places in `rows`."""
        for part in slices(len(rows), len(columns) // 16):
            yield part, self.dense(columns, rows[part])

    def sparse(self) -> Any:
        """As a SciPy matrix in compressed columns, with the cells in the same order."""
        from scipy.sparse import csc_array

        return csc_array((self.values, self.keys % self.shape[0], self._starts), shape=self.shape)

    def batches(self, columns: Ints, depth: int = 1) -> Iterator[Batch]:
        """Columns of like count together, few enough that `depth` numbers a cell fit a block."""
        order = np.argsort(self.counts[columns], kind="stable")
        counts = self.counts[columns[order]]
        start = int(np.searchsorted(counts, 1))
        while start < len(order):
            widest = counts[start] + counts[start] // 4 + 1
            room = max(1, BLOCK // (depth * max(widest, depth)))
            stop = min(int(np.searchsorted(counts, widest, side="right")), start + room)
            alike = int(np.searchsorted(counts, counts[start], side="right"))
            alike = min(alike, start + BLOCK // (4 * widest))
            if alike > stop and self._share_rows(columns[order[start:alike]]):
                stop = alike  # these need their `depth` numbers only once
            places = order[start:stop]
            offsets = np.arange(counts[stop - 1])
            at = self._starts[columns[places], None] + offsets
            rows = self.rows.take(at, mode="clip")
            values = self._values.take(at, mode="clip") / self.scale
            if counts[start] < len(offsets):
                padding = offsets >= counts[start:stop, None]
                rows[padding], values[padding] = self.shape[0], 0.0
            errors = None if self.errors is None else self.errors.take(at, mode="clip") / self.scale
            yield Batch(places, rows, values, errors)
            start = stop

    # Figures for each column

    @cached_property
    def row_counts(self) -> Ints:
        counts = np.zeros(self.shape[0], dtype=np.int64)
        for part in slices(len(self.keys)):
            counts += np.bincount(self.rows[part], minlength=self.shape[0])
        return counts

    def informative_counts(self) -> Ints:
        """Each column's cells, less those in rows of nothing but zeros, which any fit matches."""
        live = np.zeros(self.shape[0], dtype=bool)
        live[self.rows[self._values != 0]] = True
        if live.all() or not live.any():
            return self.counts
        return np.asarray(np.diff(np.r_[0, np.cumsum(live[self.rows])][self._starts]))

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Each column's mean, and its sum of squares about that."""
        means, squares = np.zeros((2, self.shape[1]))
        for columns, values, starts in self._stretches(slice(0, self.shape[1])):
            means[columns] = np.add.reduceat(values, starts) / self.counts[columns]
            values -= np.repeat(means[columns], self.counts[columns])
            squares[columns] = np.add.reduceat(values**2, starts)
        return means, squares

    @cached_property
    def column_extents(self) -> Floats:
        """Each column's least and greatest value, not divided by the scale. NaN without any."""
        extents, filled = np.full((2, self.shape[1]), np.nan), self.counts > 0
        for ends, extreme in zip(extents, (np.minimum, np.maximum), strict=True):
            ends[filled] = extreme.reduceat(self._values, self._starts[:-1][filled])
        return extents

    def sums_of_squares(self, part: slice | None = None) -> Floats:
        sums, part = np.zeros(self.shape[1]), part or slice(0, self.shape[1])
        for columns, values, starts in self._stretches(part):
            sums[columns] = np.add.reduceat(values**2, starts)
        return sums[part]

    def squared_norms(self) -> Floats:
        """An unbiased estimate of each whole column's squared norm."""
        return divide(self.shape[0] * self.sums_of_squares(), self.counts)

    def _stretches(self, part: slice) -> Iterator[tuple[Ints, Floats, Ints]]:
        """Neighbouring columns that have values, those values, and where each column's start."""
        columns = np.flatnonzero(self.counts[part]) + part.start
        for some in slices(len(columns), int(self.counts.mean()) + 1):
            starts = self._starts[columns[some]]
            values = self._values[starts[0] : self._starts[columns[some][-1] + 1]] / self.scale
            yield columns[some], values, starts - starts[0]

    def _places_in(self, columns: Ints) -> Ints:
        counts = self.counts[columns]
        return np.repeat(self._starts[columns], counts) + ranks_within(counts)

    def _share_rows(self, columns: Ints) -> bool:
        offsets = np.arange(self.counts[columns[0]])
        first = self.rows[self._starts[columns[0]] + offsets]
        # The last column alone tells most of the time, and is far quicker.
        starts = self._starts[columns, None]
        return all((self.rows[some + offsets] == first).all() for some in (starts[-1:], starts))
