"""Estimates for the gaps in chosen columns, from a low-rank fit to the measured cells."""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.projection import least_squares
from streamcss.numerics.randomness import Stream
from streamcss.numerics.sample import Sample

_MOST_CELLS = 200_000  # beyond the chosen columns; more would cost time and change little
_MOST_RANK = 24
_SWEEPS = 4


def complete(sample: Sample, columns: Ints) -> Floats:
    """A low-rank model's values for whole `columns`, in the matrix's own units.

    Alternating ridge regressions, with the ridge lowered step by step for as long as that helps
    to predict a tenth of the cells, which are kept aside until the last step.
    """
    stream = Stream(0, "completion")
    order = stream.permutation(sample.shape[1])
    used = np.union1d(columns, order[np.cumsum(sample.counts[order]) <= _MOST_CELLS])
    sample = sample.of_columns(used)
    n_rows, n_cols = sample.shape
    aside = stream.uniform(len(sample.keys)) < 0.1
    by_column = sample.where(~aside)
    by_row = by_column.transposed()
    rows, cols, values = sample.where(aside).cells()

    def refit(by_column: Sample, by_row: Sample, left: Floats, ridge: float) -> tuple[Floats, ...]:
        for _ in range(_SWEEPS):
            right = least_squares(by_column, left, np.arange(n_cols), ridge)[0].T
            left = least_squares(by_row, right, np.arange(n_rows), ridge)[0].T
        return left, right

    rank = min(len(columns) + 1, _MOST_RANK, n_rows, n_cols)
    ridge = float(np.sqrt(sample.sums_of_squares().sum())) / 8 + 1e-12
    left: Floats = np.zeros((n_rows, rank))
    best = (np.inf, left, ridge)
    for _ in range(12):
        # A strong ridge shrinks directions to nothing; the jolt lets them grow back.
        jolt = (stream.uniform(left.size).reshape(left.shape) - 0.5) * np.sqrt(ridge / n_rows)
        left, right = refit(by_column, by_row, left + jolt, ridge)
        error = float(np.sum((np.einsum("ij,ij->i", left[rows], right[cols]) - values) ** 2))
        if error >= best[0]:
            break
        best, ridge = (error, left, ridge), ridge / 2.5
    left, right = refit(sample, sample.transposed(), best[1], best[2])
    estimate: Floats = left @ right[np.searchsorted(used, columns)].T
    limit = np.finfo(float).max / max(sample.scale, 1.0)
    return np.clip(estimate, -limit, limit) * sample.scale
