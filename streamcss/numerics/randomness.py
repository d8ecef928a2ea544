"""Random draws that a later NumPy will repeat.

NumPy keeps the raw stream of a bit generator stable, but not what `Generator` makes of it. A
resumed or replayed run has to ask for the same cells, so everything here starts from raw bits.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, ranks_within


class RandomSource:
    """The draws for one purpose. What one purpose uses does not shift the draws of another."""

    def __init__(self, seed: int, purpose: str) -> None:
        entropy = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
        self._bits = np.random.PCG64(entropy)

    def uniform(self, count: int) -> Floats:
        """Numbers strictly between 0 and 1."""
        return ((self._bits.random_raw(count) >> np.uint64(12)) + 0.5) * 2.0**-52

    def integers(self, count: int, below: int) -> Ints:
        return (self._bits.random_raw(count) % np.uint64(below)).astype(np.int64)

    def permutation(self, count: int) -> Ints:
        return np.argsort(self._bits.random_raw(count), kind="stable")

    def with_replacement(self, weights: Floats, count: int) -> Ints:
        totals = np.cumsum(weights)
        drawn = np.searchsorted(totals, self.uniform(count) * totals[-1], side="right")
        last: Ints = np.minimum(drawn, np.searchsorted(totals, totals[-1]))
        return last

    def without_replacement(self, weights: Floats, count: int, allowed: Mask) -> Ints:
        """Successive draws in proportion to weight; those of weight 0 follow in random order."""
        candidates = np.flatnonzero(allowed)
        arrival = np.log(-np.log(self.uniform(len(weights))))[candidates]
        weights = weights[candidates]
        # The logarithm of any positive float is above -1000.
        arrival -= np.log(weights, out=np.full(len(weights), -1000.0), where=weights > 0)
        return candidates[np.argsort(arrival, kind="stable")[:count]]


class RowOrders:
    """A random order of the rows for every column, in O(rows + columns) memory.

    A column's order is a rotation of one shared permutation, shifted and permuted again. The
    first m rows of it are a sample without replacement in which every row is equally likely, and
    a larger sample contains a smaller one, so a larger budget reuses what a smaller one bought.
    """

    def __init__(self, random: RandomSource, shape: tuple[int, int]) -> None:
        n_rows, n_cols = shape
        # Written out twice, so that an index can run past the end without a modulo.
        self._inner = np.tile(random.permutation(n_rows), 2)
        self._outer = np.tile(random.permutation(n_rows), 2)
        self._rotation = random.integers(n_cols, n_rows)
        self._shift = random.integers(n_cols, n_rows)

    def first(self, columns: slice, counts: Ints) -> tuple[Ints, Ints]:
        """Rows and columns of the first `counts[i]` cells of each of `columns`."""
        cols = np.repeat(np.arange(columns.start, columns.stop), counts)
        inner = self._inner[ranks_within(counts) + self._rotation[cols]]
        return self._outer[inner + self._shift[cols]], cols
