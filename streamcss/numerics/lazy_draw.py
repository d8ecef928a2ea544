"""Draws columns in proportion to their residuals without computing most of the residuals.

A column's residual never grows as the basis does, so a stale one is an upper bound. Proposing by
the bounds and accepting with probability true / bound is rejection sampling: the draw has exactly
the distribution of updating every column first. Each proposal also tightens a bound for later.

A column with no more samples than the basis has vectors fits exactly whatever its values. That is
no information, so from then on it keeps its residual against the first vectors alone: half as
many as it has samples.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, divide
from streamcss.numerics.projection import EXPLAINED, Basis, least_squares
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

_FIRST_BATCH = 4


class LazyResiduals:
    def __init__(self, sample: Sample, basis: Basis, allowed: Mask, whole: Mask) -> None:
        """`whole` marks columns with nothing left to measure: their residuals are always true."""
        self._sample, self._basis = sample, basis
        self._squares = sample.sums_of_squares()
        self._informative_counts = sample.informative_counts()
        self._bounds = divide(self._squares, sample.counts) * allowed
        self._rank_at_update = np.zeros(len(allowed), dtype=np.int64)
        self._open = allowed.copy()
        self._may_run_out = allowed & ~whole
        self._settled = np.zeros(len(allowed), dtype=bool)

    def remove(self, column: int) -> None:
        self._bounds[column], self._open[column] = 0.0, False

    def draw(self, random: RandomSource) -> int | None:
        """A column, or None when the measured cells show that all are explained."""
        self._settle_uninformed()
        size = _FIRST_BATCH
        while self._bounds.any():
            if size > len(self._bounds) // 2:  # acceptance has collapsed
                self._update(np.flatnonzero(self._bounds))
                if not self._bounds.any():
                    break
            proposed = random.with_replacement(self._bounds, size)
            stale = self._bounds[proposed]
            self._update(np.unique(proposed))
            accepted = proposed[random.uniform(size) * stale < self._bounds[proposed]]
            if len(accepted):
                return int(accepted[0])
            size *= 2
        unjudged = self._settled & self._open & (self._sample.counts > 0)
        return int(random.with_replacement(unjudged * 1.0, 1)[0]) if unjudged.any() else None

    def _settle_uninformed(self) -> None:
        counts = self._informative_counts
        spent = self._may_run_out & self._open & ~self._settled & (counts <= self._basis.rank)
        for count in np.unique(counts[spent]):
            columns = np.flatnonzero(spent & (counts == count))
            self._bounds[columns] = self._residuals(columns, count // 2)
        self._settled |= spent

    def _update(self, columns: Ints) -> None:
        rank = self._basis.rank
        columns = columns[(self._rank_at_update[columns] < rank) & ~self._settled[columns]]
        if len(columns):
            residuals = self._residuals(columns, rank)
            self._bounds[columns] = np.minimum(self._bounds[columns], residuals)
            self._rank_at_update[columns] = rank

    def _residuals(self, columns: Ints, rank: int) -> Floats:
        _, residuals = least_squares(self._sample, self._basis.vectors[:, :rank], columns)
        residuals[residuals <= EXPLAINED**2 * self._squares[columns]] = 0.0
        return divide(residuals, self._sample.counts[columns])
