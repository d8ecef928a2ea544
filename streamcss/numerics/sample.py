"""The measured cells of a matrix, laid out for work on many columns at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamcss.numerics.arrays import BLOCK, Floats, Ints, Mask, among, divide, scale_of, slices


class Batch(NamedTuple):
    """Some columns' cells, padded to one length. Padding has row `n_rows` and value 0."""

    places: Ints  # in the list of columns that was asked for
    rows: Ints
    values: Floats


class Sample:
    """Cells in order of their keys (column * n_rows + row), less the NaNs.

    Everything that it hands out is divided by `scale`, so squares neither overflow nor vanish.
    """

    def __init__(
        self, shape: tuple[int, int], keys: Ints, values: Floats, scale: float | None = None
    ) -> None:
        missing = np.isnan(values)
        if missing.any():
            keys, values = keys[~missing], values[~missing]
        self.shape, self.keys, self._values = shape, keys, values
        self.scale = scale or scale_of(values)
        self._starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
        self.counts: Ints = np.diff(self._starts)

    @classmethod
    def of_block(cls, block: Floats) -> Sample:
        """The values of a dense block with holes, at the scale that they have."""
        return cls(block.shape, np.arange(block.size), block.T.ravel(), scale=1.0)

    def places_of(self, keys: Ints) -> Ints:
        """Where those of `keys` that have a value stand."""
        return np.searchsorted(self.keys, keys[among(keys, self.keys)])

    def cells(self, places: Ints) -> tuple[Ints, Ints, Floats]:
        cols, rows = np.divmod(self.keys[places], self.shape[0])
        return rows, cols, self._values[places] / self.scale

    def where(self, keep: Mask) -> Sample:
        return Sample(self.shape, self.keys[keep], self._values[keep], self.scale)

    def without(self, places: Ints) -> Sample:
        keep = np.ones(len(self.keys), dtype=bool)
        keep[places] = False
        return self.where(keep)

    def of_columns(self, columns: Ints) -> Sample:
        """The sample of the matrix made of these columns, which must be in order."""
        place = np.full(self.shape[1], -1)
        place[columns] = np.arange(len(columns))
        keep = np.repeat(place >= 0, self.counts)
        cols, rows = np.divmod(self.keys[keep], self.shape[0])
        keys = place[cols] * self.shape[0] + rows
        return Sample((self.shape[0], len(columns)), keys, self._values[keep], self.scale)

    def dense(self, columns: Ints) -> Floats:
        """These columns, with NaN where there is no value."""
        block = np.full((self.shape[0] + 1, len(columns)), np.nan)
        for batch in self.batches(columns):
            block[batch.rows, batch.places[:, None]] = batch.values
        return block[:-1]

    def sparse(self) -> Any:
        """As a SciPy matrix in compressed columns, with the cells in the same order."""
        from scipy.sparse import csc_array

        parts = (self._values / self.scale, self.keys % self.shape[0], self._starts)
        return csc_array(parts, shape=self.shape)

    def batches(self, columns: Ints, depth: int = 1) -> Iterator[Batch]:
        """Columns of like count together, few enough that `depth` numbers a cell fit a block."""
        order = np.argsort(self.counts[columns], kind="stable")
        counts = self.counts[columns[order]]
        start = int(np.searchsorted(counts, 1))
        while start < len(order):
            widest = counts[start] + counts[start] // 4 + 1
            room = max(1, BLOCK // (depth * max(widest, depth)))
            stop = min(int(np.searchsorted(counts, widest, side="right")), start + room)
            places = order[start:stop]
            cols = columns[places, None]
            offsets = np.arange(counts[stop - 1])
            real = offsets < counts[start:stop, None]
            at = np.where(real, self._starts[cols] + offsets, 0)
            rows = np.where(real, self.keys[at] - cols * self.shape[0], self.shape[0])
            yield Batch(places, rows, np.where(real, self._values[at] / self.scale, 0.0))
            start = stop

    def telling_counts(self) -> Ints:
        """Each column's cells, less those in rows of nothing but zeros, which any fit matches."""
        if self._values.all():
            return self.counts
        live, counts = np.zeros(self.shape[0], dtype=bool), np.zeros(self.shape[1], dtype=np.int64)
        for part in slices(len(self.keys)):
            live[self.keys[part][self._values[part] != 0] % self.shape[0]] = True
        if live.all() or not live.any():
            return self.counts
        for part in slices(len(self.keys)):
            cols, rows = np.divmod(self.keys[part], self.shape[0])
            counts += np.bincount(cols[live[rows]], minlength=self.shape[1])
        return counts

    def sums_of_squares(self) -> Floats:
        sums = np.zeros(self.shape[1])
        for part in slices(len(self.keys)):
            cols = self.keys[part] // self.shape[0]
            squares = (self._values[part] / self.scale) ** 2
            sums[cols[0] : cols[-1] + 1] += np.bincount(cols - cols[0], squares)
        return sums

    def squared_norms(self) -> Floats:
        """An unbiased estimate of each whole column's squared norm."""
        return divide(self.shape[0] * self.sums_of_squares(), self.counts)
