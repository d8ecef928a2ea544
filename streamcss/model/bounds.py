"""The least and the most that each column can be, as far as the measured values suggest."""

import numpy as np

from streamcss.numerics.arrays import Floats, Mask
from streamcss.numerics.sample import Sample

_FEWEST_TIES = 3
_ENOUGH_FOR_A_SIGN = 30  # cells, to show that a column is never negative though others are
_WHOLES = (100, 1)


def natural_bounds(sample: Sample, by_column: bool, logged: Mask) -> Floats:
    """The floors and the ceilings.

    An end is a bound if several cells lie exactly on it. Values that are never negative stay so,
    and stay within 1 or 100 if all measured ones do; and likewise if they are never positive. Other
    data may pass its measured range, and so may the `logged` columns.

    Unless it goes `by_column`, a column shares the bounds of all, or has clear ones of its own.
    """
    extents, counts = sample.column_extents, sample.counts
    ties = np.array([sample.by_column(sample.unscaled == end.repeat(counts)) for end in extents])
    bounds = own = _bounds(extents, ties, logged)
    if not (by_column or 0 < logged.sum() < len(logged)):
        overall = np.array([[np.fmin.reduce(extents[0])], [np.fmax.reduce(extents[1])]])
        all_ties = (ties * (extents == overall)).sum(axis=1, keepdims=True)
        bounds = _bounds(overall, all_ties, logged[:1])
        # Rain beside temperatures, or humidity beside pressures.
        is_tied = (ties >= _FEWEST_TIES) & (extents[0] < extents[1])
        is_clear = is_tied & np.isin(extents, (0, 100))
        is_clear[0] |= (extents[0] >= 0) & (counts >= _ENOUGH_FOR_A_SIGN)
        is_clear &= ~logged & np.isinf(bounds)
        bounds = np.where(is_clear, np.where(own == 100, own, 0.0), bounds)
    return bounds / sample.scale


def _bounds(extents: Floats, ties: Floats, logged: Mask) -> Floats:
    least, most = extents
    floor, ceiling = np.full(len(least), -np.inf), np.full(len(least), np.inf)
    never_negative, never_positive = (least >= 0) & ~logged, (least < 0) & (most <= 0) & ~logged
    floor[never_negative] = ceiling[never_positive] = 0.0
    for whole in _WHOLES:
        ceiling[never_negative & (most <= whole)] = whole
        floor[never_positive & (least >= -whole)] = -whole
    return np.where((ties >= _FEWEST_TIES) & (least < most), extents, [floor, ceiling])
