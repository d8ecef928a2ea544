"""The ends of the measured values: cells that lie far beyond them, and natural bounds."""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, divide
from streamcss.numerics.sample import Sample

WILD = 20  # times as far from the middle as any ordinary cell
_MOST_WILD, _FEWEST_ORDINARY, _FEWEST_TIES = 5, 20, 3
_FEWEST_IN_COLUMN = 10
_STRAY, _BEYOND_THE_TAIL = 3, 7  # times as far out; times the usual step in the logarithm
_MOST_STRAY, _TAIL, _MOST_CODES = 20, 30, 1 / 3


def wild_places(sample: Sample, by_column: bool) -> Ints:
    """Where the few cells stand that dwarf all others. `by_column` allows for mixed units."""
    count, none = len(sample.keys), np.empty(0, dtype=np.int64)
    if count < _FEWEST_ORDINARY:
        return none
    if by_column:
        distances = _distances_by_column(sample)
    else:
        few = np.sort(sample.cells(np.arange(0, count, count // 1000 + 1))[2])[
            _MOST_WILD:-_MOST_WILD
        ]
        middle, (least, most) = few[len(few) // 2], sample.extent
        if max(most - middle, middle - least) <= WILD * (few[-1] - few[0]) / 2:
            return none
        distances = np.abs(sample.values - middle)
    if np.count_nonzero(distances) < _FEWEST_ORDINARY:  # among a few hits, one is often far ahead
        return none
    farthest = np.argpartition(-distances, _MOST_WILD)[: _MOST_WILD + 1]
    farthest = farthest[np.argsort(-distances[farthest], kind="stable")]
    gaps = np.flatnonzero(distances[farthest[:-1]] > WILD * distances[farthest[1:]])
    places = farthest[: gaps[-1] + 1] if len(gaps) else none
    # A column or a row with nothing but such cells is large, not wrong.
    rows, cols, _ = sample.cells(places)
    in_row = np.bincount(sample.rows, minlength=sample.shape[0])[rows]
    by_chance = sample.counts[cols] > (cols[:, None] == cols).sum(axis=1)
    together = (rows[:, None] == rows).sum(axis=1)
    return np.sort(places[by_chance & ((together == 1) | (in_row > together))])


def stray_places(sample: Sample, by_column: bool) -> Ints:
    """Where the few cells stand that lie further out than the tail of the others could reach.

    They are only named. The tail is taken for a power law, with Hill's estimate of its weight.
    """
    size, none = len(sample.keys), sample.keys[:0]
    if size < 2 * _FEWEST_ORDINARY:
        return none
    if by_column:
        distances = _distances_by_column(sample)
    else:
        few = np.sort(sample.cells(np.arange(0, size, size // 1000 + 1))[2])
        middle, (least, most) = few[len(few) // 2], sample.extent
        few = np.sort(np.abs(few - middle))
        ordinary = few[max(np.searchsorted(few, few[-1]) - _MOST_STRAY, 0)]
        if max(most - middle, middle - least) <= _STRAY * ordinary:
            return none  # without going over a large sample
        distances = np.abs(sample.values - middle)
    # A code for a missing value, such as -999, can stand in any number of cells.
    is_farthest = distances == distances.max()
    others = distances[~is_farthest]
    is_code = is_farthest.mean() < _MOST_CODES and np.count_nonzero(others) >= _FEWEST_ORDINARY
    if is_code and distances.max() > WILD * others.max():
        return np.flatnonzero(is_farthest)
    count = min(int(np.count_nonzero(distances)) // 2, _MOST_STRAY + _TAIL)
    if count < _FEWEST_ORDINARY:
        return none
    farthest = np.argpartition(-distances, count)[: count + 1]
    farthest = farthest[np.argsort(-distances[farthest], kind="stable")]
    logs = np.log(distances[farthest])
    for last in reversed(range(min(_MOST_STRAY, count // 4))):
        weight = logs[last + 1 : -1].mean() - logs[-1]
        if logs[last] - logs[last + 1] > max(np.log(_STRAY), _BEYOND_THE_TAIL * weight):
            return np.sort(farthest[: last + 1])
    return none


def _distances_by_column(sample: Sample) -> Floats:
    """From the column's middle, in units of its range without the outermost cells."""
    distances = np.zeros(len(sample.values))
    judged = np.flatnonzero(sample.counts >= _FEWEST_IN_COLUMN)
    middle, width = np.zeros((2, sample.shape[1]))
    for batch in sample.batches(judged):
        columns = judged[batch.places]
        ordered = np.sort(np.where(batch.rows < sample.shape[0], batch.values, np.inf))
        low, high = ordered[:, 1], ordered[np.arange(len(columns)), sample.counts[columns] - 2]
        middle[columns], width[columns] = (low + high) / 2, high - low
    distances = np.abs(sample.values - np.repeat(middle, sample.counts))
    return divide(distances, np.repeat(width, sample.counts))


def natural_bounds(
    sample: Sample, by_column: bool, logged: Mask | None = None
) -> tuple[Floats, Floats]:
    """The least and the most that each column can be, as far as the measured values suggest.

    An end is a bound if several cells lie exactly on it. Values that are never negative stay so,
    and stay within 1 or 100 if all measured ones do; and likewise if they are never positive. Other
    data may pass its measured range, and so may the `logged` columns.
    """
    values, n_cols = sample.values, sample.shape[1]
    bounds = np.full(n_cols, -np.inf), np.full(n_cols, np.inf)
    if not len(values):
        return bounds
    logged = np.zeros(n_cols, dtype=bool) if logged is None else logged
    by_column = by_column or bool(logged.any() and not logged.all())
    counts = sample.counts[sample.counts > 0] if by_column else np.array([len(values)])
    starts = np.cumsum(counts) - counts
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    is_plain = ~(logged[sample.counts > 0] if by_column else logged[0])
    floor, ceiling = np.full(len(counts), -np.inf), np.full(len(counts), np.inf)
    never_negative, never_positive = (least >= 0) & is_plain, (least < 0) & (most <= 0) & is_plain
    floor[never_negative] = ceiling[never_positive] = 0.0
    for limit in (100, 1):
        ceiling[never_negative & (most * sample.scale <= limit)] = limit / sample.scale
        floor[never_positive & (least * sample.scale >= -limit)] = -limit / sample.scale
    for bound, end, otherwise in zip(bounds, (least, most), (floor, ceiling), strict=True):
        at_end = np.flatnonzero(values == (np.repeat(end, counts) if by_column else end))
        ties = np.diff(np.searchsorted(at_end, np.r_[starts, len(values)]))
        tied = (ties >= _FEWEST_TIES) & (least < most)
        bound[sample.counts > 0 if by_column else slice(None)] = np.where(tied, end, otherwise)
    return bounds
