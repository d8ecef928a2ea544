"""The last look at a method's choice: drop what is useless, and say why the run ended."""

import numpy as np

from streamcss.algorithms.observations import Observations
from streamcss.numerics.arrays import Floats, slices
from streamcss.numerics.projection import EXPLAINED, least_squares, span
from streamcss.selection import StopReason


def verdict(
    seen: Observations, columns: list[int], wanted: int, required: list[int]
) -> tuple[list[int], StopReason]:
    chosen = seen.in_hand(columns)
    useful = ~np.isnan(chosen).all(axis=0) | np.isin(columns, required)
    columns, chosen = (
        [j for j, keep in zip(columns, useful, strict=True) if keep],
        chosen[:, useful],
    )
    needed = _enough(seen, chosen, wanted)
    if needed is not None:
        return [j for at, j in enumerate(columns) if at in needed or j in required], "explained"
    return columns, "n_columns" if len(columns) >= wanted else "no_candidates"


def is_explained(seen: Observations, columns: list[int]) -> bool:
    return _enough(seen, seen.in_hand(columns), len(columns) + 1) is not None


def _enough(seen: Observations, chosen: Floats, wanted: int) -> list[int] | None:
    """The places of fewer than `wanted` columns that explain every measured cell, if any do."""
    gaps = np.isnan(chosen)
    full_rows = gaps[:, ~gaps.all(axis=0)].sum(axis=1) == 0
    vectors, independent = span(np.nan_to_num(chosen) * full_rows[:, None])
    rank, n_rows = len(independent), seen.shape[0]
    if rank >= wanted:
        return None
    if rank == n_rows:
        return independent
    sample = seen.sample()
    if not len(sample.keys):
        return None
    counts = sample.counts
    if not full_rows.all():
        sample = sample.where(full_rows[sample.keys % n_rows])
    # A fit with no samples to spare is no evidence, unless the column has no more to give.
    lifeless = (counts == 0) & (seen.held > 0)
    judged = (sample.telling_counts() > rank) | (seen.whole & (sample.counts == counts)) | lifeless
    if not judged.all():
        return None
    squares, everything = sample.sums_of_squares(), np.arange(seen.shape[1])
    for part in slices(seen.shape[1], int(counts.mean()) * (rank + 1)):
        if (
            least_squares(sample, vectors, everything[part])[1] > EXPLAINED**2 * squares[part]
        ).any():
            return None
    return independent
