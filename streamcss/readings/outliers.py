"""Single readings that cannot be right: codes for a missing value, and values far beyond the rest.

Each function returns places in the sample.
"""

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, divide
from streamcss.numerics.sample import Sample

_NINES = np.array([9.0, 99, 99.9, 99.99, *(10.0**n - d for n in range(3, 10) for d in (1, 0.1))])
_OTHERS = np.array([999.25, 999.99, 9999.99, 1e20, 1e30, 9.96921e36, 9.9e37, 9.91e37, 3.4028235e38])
_CODES = np.sort(np.r_[-_NINES, _NINES, -_OTHERS, _OTHERS])
_FEWEST_OTHERS, _FEWEST_IN_COLUMN = 20, 10
_MOST_NINES = 0.1  # of the cells; beyond that, 9 is a value of the scale

_FAR, _FAR_IN_COLUMN = 3, 20  # times as far from the middle as any other value, at least
_FAR_FOR_TIES = 20  # for a value that repeats, which may be the limit of an assay
_BEYOND_THE_TAIL = 9  # times the usual step from one extreme to the next, in logarithms
_MOST_FAR, _TAIL, _MOST_TIES = 20, 30, 1 / 3


def like_a_code(values: Floats) -> Mask:
    """Whether each is written as codes customarily are, such as -999, also in single precision."""
    nearest = _CODES.take(np.searchsorted(_CODES, values - 1e-7 * np.abs(values)), mode="clip")
    return np.asarray(np.abs(values - nearest) <= 1e-7 * np.abs(nearest))


def code_places(sample: Sample) -> Ints:
    """A value that is written like a code, and stands well apart from all others."""
    values, none = sample.unscaled, sample.keys[:0]
    if len(values) < _FEWEST_OTHERS or np.abs(sample.extent).max() * sample.scale < 9:
        return none
    is_like_one = like_a_code(values)
    others, found = sample.where(~is_like_one), [none]
    if not is_like_one.any() or len(others.keys) < _FEWEST_OTHERS:
        return none
    least, most = others.unscaled.min(), others.unscaled.max()
    for value in np.unique(values[is_like_one]):
        places = np.flatnonzero(values == value)
        if abs(value) < 10 and not 3 <= len(places) <= _MOST_NINES * len(values):
            continue
        if 0 < value < 100 and len(places) < 2:  # a count can be 99
            continue
        is_long = abs(value) > 100
        if _stands_apart(value, least, most, 0.5 if is_long else 1):
            found.append(places)
        elif is_long or value < -10:  # other columns may have larger units
            cols = sample.cells(places)[1]
            lows, highs = others.column_extents[:, cols]
            is_apart = _stands_apart(value, lows, highs, 3)
            found.append(places[is_apart & (others.counts[cols] >= _FEWEST_IN_COLUMN)])
    return np.sort(np.concatenate(found))


def _stands_apart(value: float, least: Floats, most: Floats, ranges: float) -> Mask:
    """By so many times the others' range, or as the only negative value."""
    gap = np.maximum(value - most, least - value)
    is_apart = (gap / ranges / 2 > most / 2 - least / 2) | ((value < 0) & (least >= 0))
    return np.asarray(is_apart & (least < most))


def far_places(sample: Sample, by_column: bool) -> Ints:
    """Values that the tail of the others could not reach. `by_column` allows for mixed units.

    The tail is taken for a power law, with Hill's estimate of its weight.
    """
    size, none = len(sample.keys), sample.keys[:0]
    if size < _FEWEST_OTHERS:
        return none
    if by_column:
        # A quiet column may have a hit. Its value is then often one that other columns have too.
        places = _farthest(_distances_by_column(sample), _FAR_IN_COLUMN)
        elsewhere = np.isin(sample.unscaled[places], sample.without(places).unscaled)
        places = places[~elsewhere]
    else:
        few = np.sort(sample.cells(np.arange(0, size, size // 1000 + 1))[2])
        middle, (least, most) = few[len(few) // 2], sample.extent
        few = np.sort(np.abs(few - middle))
        ordinary = few[max(np.searchsorted(few, few[-1]) - _MOST_FAR, 0)]
        if max(most - middle, middle - least) <= _FAR * ordinary:
            return none  # without going over a large sample
        places = _farthest(np.abs(sample.values - middle), _FAR)
    return _but_whole_lines(sample, places)


def _farthest(distances: Floats, far: float) -> Ints:
    is_farthest, none = distances == distances.max(), np.empty(0, dtype=np.int64)
    others = distances * ~is_farthest
    if np.count_nonzero(others) < _FEWEST_OTHERS:  # among a few hits, one is often far ahead
        return none
    if is_farthest.sum() > 2:
        if is_farthest.mean() < _MOST_TIES and distances.max() > _FAR_FOR_TIES * others.max():
            return np.union1d(np.flatnonzero(is_farthest), _farthest(others, far))
        return none
    count = int(np.clip(np.count_nonzero(distances) // 15, _FEWEST_OTHERS, _MOST_FAR + _TAIL))
    farthest = np.argpartition(-distances, count)[: count + 1]
    farthest = farthest[np.argsort(-distances[farthest], kind="stable")]
    logs = np.log(distances[farthest])
    for last in reversed(range(min(_MOST_FAR, count // 3))):
        weight = logs[last + 1 : -1].mean() - logs[-1]
        if logs[last] - logs[last + 1] > max(np.log(far), _BEYOND_THE_TAIL * weight):
            return np.sort(farthest[: last + 1])
    return none


def _but_whole_lines(sample: Sample, places: Ints) -> Ints:
    """A column or a row that has mostly such values is large, and not wrong."""
    if not len(places):
        return places
    rows, cols, values = sample.cells(places)
    if len(places) > 2 and not np.ptp(values):  # one value, again and again
        return places
    in_row, in_column = np.bincount(rows)[rows], np.bincount(cols)[cols]
    is_large = (in_row > 1) & (2 * in_row > sample.row_counts[rows])
    return np.asarray(places[~is_large & (2 * in_column <= sample.counts[cols])])


def _distances_by_column(sample: Sample) -> Floats:
    """From the column's middle, in units of its range without the outermost cells."""
    judged = np.flatnonzero(sample.counts >= _FEWEST_IN_COLUMN)
    middle, width = np.zeros((2, sample.shape[1]))
    for batch in sample.batches(judged):
        columns = judged[batch.places]
        ordered = np.sort(np.where(batch.rows < sample.shape[0], batch.values, np.inf))
        low, high = ordered[:, 1], ordered[np.arange(len(columns)), sample.counts[columns] - 2]
        middle[columns], width[columns] = (low + high) / 2, high - low
    distances = np.abs(sample.values - np.repeat(middle, sample.counts))
    return divide(distances, np.repeat(width, sample.counts))
