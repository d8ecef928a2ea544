"""The measured cells of a matrix, laid out for work on many columns at once."""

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
        if (missing := np.isnan(values)).any():
            keys, values = keys[~missing], values[~missing]
            errors = None if errors is None else errors[~missing]
        self.shape, self.keys, self.unscaled, self.errors = shape, keys, values, errors
        self.scale = scale or scale_of(values)
        self._starts = np.searchsorted(keys, np.arange(shape[1] + 1) * shape[0])
        self.counts: Ints = np.diff(self._starts)

    @classmethod
    def of(cls, index: CellIndex, shape: tuple[int, int]) -> "Sample":
        keys, values = index.entries()
        return cls(shape, keys, values, None, index.errors_at(keys))

    @cached_property
    def rows(self) -> Ints:
        """Of each cell."""
        return np.remainder(self.keys, self.shape[0], out=np.empty(len(self.keys), np.int32))

    @property
    def cols(self) -> Ints:
        """Of each cell."""
        return self.keys // self.shape[0]

    @property
    def values(self) -> Floats:
        return self.unscaled / self.scale

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self.unscaled.min() / self.scale, self.unscaled.max() / self.scale

    def with_values(self, values: Floats) -> "Sample":
        """The same cells with other values, which are taken as they are."""
        return Sample(self.shape, self.keys, values, 1.0)

    # Parts of it

    def places_of(self, keys: Ints) -> Ints:
        """Where those of `keys` that have a value stand."""
        return np.searchsorted(self.keys, keys[among(keys, self.keys)])

    def cells(self, places: Ints) -> tuple[Ints, Ints, Floats]:
        cols, rows = np.divmod(self.keys[places], self.shape[0])
        return rows, cols, self.unscaled[places] / self.scale

    def where(self, keep: Mask | Ints) -> "Sample":
        errors = None if self.errors is None else self.errors[keep]
        return Sample(self.shape, self.keys[keep], self.unscaled[keep], self.scale, errors)

    def without(self, places: Ints) -> "Sample":
        if not len(places):
            return self
        keep = np.ones(len(self.keys), dtype=bool)
        keep[places] = False
        return self.where(keep)

    def of_columns(self, columns: Ints) -> "Sample":
        """The sample of the matrix made of these columns, which must be in order."""
        places, shift = self._places_in(columns), columns - np.arange(len(columns))
        keys = self.keys[places] - np.repeat(shift, self.counts[columns]) * self.shape[0]
        errors = None if self.errors is None else self.errors[places]
        return Sample(
            (self.shape[0], len(columns)), keys, self.unscaled[places], self.scale, errors
        )

    def counts_beyond(self, columns: Ints) -> tuple[Ints, Ints]:
        """The rows that have values outside these columns, and how many. Failing that, inside."""
        inside = np.bincount(self.rows[self._places_in(columns)], minlength=self.shape[0])
        counts = self.row_counts - inside if len(self.keys) > inside.sum() else inside
        return np.flatnonzero(counts), counts[counts > 0]

    def dense(self, columns: Ints, rows: Ints | None = None) -> Floats:
        """These columns, in all rows or in these distinct ones, with NaN for holes."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        place = np.full(self.shape[0], len(rows))
        place[rows] = np.arange(len(rows))
        block = np.full((len(columns), len(rows) + 1), np.nan)
        for part in slices(len(columns), int(self.counts.mean())):
            at = self._places_in(columns[part])
            across = np.arange(part.start, part.stop).repeat(self.counts[columns[part]])
            block[across, place[self.rows[at]]] = self.unscaled[at] / self.scale
        return np.transpose(block[:, :-1])

    def dense_errors(self, columns: Ints, rows: Ints) -> Floats | None:
        """The same of the standard errors, with 0 for holes."""
        if self.errors is None:
            return None
        return np.nan_to_num(self.with_values(self.errors / self.scale).dense(columns, rows))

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
            values = self.unscaled.take(at, mode="clip") / self.scale
            if counts[start] < len(offsets):
                padding = offsets >= counts[start:stop, None]
                rows[padding], values[padding] = self.shape[0], 0.0
            errors = None if self.errors is None else self.errors.take(at, mode="clip") / self.scale
            yield Batch(places, rows, values, errors)
            start = stop

    @cached_property
    def row_counts(self) -> Ints:
        return np.bincount(self.rows, minlength=self.shape[0])

    # Figures for each column

    def by_column(
        self, values: Floats | Mask, reduction: np.ufunc = np.add, empty: float = 0.0
    ) -> Floats:
        """The sums, or other reductions, of `values`, which has an entry for each cell."""
        found, filled = np.full(self.shape[1], empty), self.counts > 0
        found[filled] = reduction.reduceat(values, self._starts[:-1][filled])
        return found

    def informative_counts(self) -> Ints:
        """Each column's cells, less those in rows of nothing but zeros, which any fit matches."""
        is_live = np.isin(self.rows, self.rows[self.unscaled != 0])
        return self.by_column(is_live).astype(int) if is_live.any() else self.counts

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Each column's mean, and its sum of squares about that."""
        means = divide(self.by_column(self.values), self.counts)
        return means, self.by_column((self.values - means.repeat(self.counts)) ** 2)

    def deviations(self) -> Floats:
        """Each column's standard deviation. 0 if it has fewer than two cells."""
        return np.sqrt(divide(self.moments[1], self.counts - 1))

    def pooled_variance(self) -> float:
        """Within the columns."""
        return float(divide(self.moments[1].sum(), np.maximum(self.counts - 1, 0).sum()))

    def quantiles(self, *shares: float) -> Floats:
        """Shares × columns, not divided by the scale. They are meaningless without any cell."""
        # Complex numbers sort by column and then by value, several times faster than `lexsort`.
        pairs = 1j * np.nan_to_num(self.unscaled) + self.cols
        pairs.sort(kind="stable")
        ranks = np.rint(np.outer(shares, self.counts - 1)).astype(int)
        return np.asarray(np.r_[pairs.imag, 0.0][self._starts[:-1] + ranks])

    @cached_property
    def column_extents(self) -> Floats:
        """Each column's least and greatest value, not divided by the scale. NaN without any."""
        ends = np.minimum, np.maximum
        return np.array([self.by_column(self.unscaled, end, np.nan) for end in ends])

    def sums_of_squares(self) -> Floats:
        return self.by_column(self.values**2)

    def squared_norms(self) -> Floats:
        """An unbiased estimate of each whole column's squared norm."""
        return divide(self.shape[0] * self.sums_of_squares(), self.counts)

    def _places_in(self, columns: Ints) -> Ints:
        counts = self.counts[columns]
        return np.repeat(self._starts[columns], counts) + ranks_within(counts)

    def _share_rows(self, columns: Ints) -> bool:
        offsets = np.arange(self.counts[columns[0]])
        first = self.rows[self._starts[columns[0]] + offsets]
        # The last column alone tells most of the time, and is far quicker.
        starts = self._starts[columns, None]
        return all((self.rows[some + offsets] == first).all() for some in (starts[-1:], starts))
