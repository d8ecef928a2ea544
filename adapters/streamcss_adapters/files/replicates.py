"""From several readings of a cell to its value."""

from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, divide, scale_of

_NEIGHBOURS, _PRIOR_FREEDOM = 20, 4  # both in degrees of freedom
ADVICE = "if they are replicates, say --replicates mean or --replicates median"


class Merged(NamedTuple):
    """For each distinct cell: its first reading, its value and its sign."""

    first: Ints
    values: Floats
    signs: list[str]
    cell_of: Ints  # for each reading
    clash: tuple[int, int] | None = None  # two readings of a cell that should agree, and do not


def merged(
    keys: Ints, values: Floats, signs: list[str], how: str | None, notes: list[str]
) -> Merged:
    """Readings with the same key are of one cell. `how` combines them, or else they must agree."""
    _, first, cell_of = np.unique(keys, return_index=True, return_inverse=True)
    if how:
        own = combined_signs(values, signs, cell_of, how, notes)
        return Merged(first, combined(values, cell_of, how), own, cell_of)
    given, earlier = np.array(signs, "U2"), first[cell_of]
    wrong = np.flatnonzero(differ(values, values[earlier]) | (given != given[earlier]))
    clash = (earlier[wrong[0]], wrong[0]) if len(wrong) else None
    return Merged(first, values[first], given[first].tolist(), cell_of, clash)


def differ(first: Floats, second: Floats) -> Mask:
    """Beyond the 15 digits that a spreadsheet keeps."""
    return np.asarray(~np.isclose(first, second, rtol=1e-14, atol=0, equal_nan=True))


def combined(values: Floats, cells: Ints, how: str) -> Floats:
    """`cells` numbers each reading's cell from 0. A reading that failed (NaN) does not count."""
    order = np.lexsort((values, cells))  # NaN comes last
    cells, values = cells[order], values[order]
    good = np.bincount(cells, ~np.isnan(values)).astype(np.int64)
    if how == "mean":
        scale = scale_of(values)  # so that no sum overflows
        means = np.bincount(cells, np.nan_to_num(values) / scale) / np.maximum(good, 1) * scale
        return np.where(good > 0, means, np.nan)
    starts = np.searchsorted(cells, np.arange(len(good)))
    lower, upper = values[starts + np.maximum(good - 1, 0) // 2], values[starts + good // 2]
    return np.asarray(lower / 2 + upper / 2)


def standard_errors(values: Floats, given: Floats, cells: Merged) -> Floats:
    """Of each cell's combined value: from its readings' `given` errors, or else from their scatter.

    Two or three readings say little of their own variance. So it is drawn towards that of the cells
    of a like size, which single readings take as it is (Smyth 2004, with a trend).
    """
    scale, is_good = scale_of(values), ~np.isnan(values)
    counts = np.bincount(cells.cell_of, is_good)
    misses = np.nan_to_num(values / scale - cells.values[cells.cell_of] / scale)
    squares, freedom = np.bincount(cells.cell_of, misses**2), np.maximum(counts - 1, 0)
    order = np.argsort(np.abs(cells.values))
    ends = np.cumsum(freedom[order])
    near = np.searchsorted(ends, [ends - _NEIGHBOURS, ends + _NEIGHBOURS], "right")
    sums = np.cumsum(np.pad([squares[order], freedom[order]], ((0, 0), (1, 0))), axis=1)
    trend = np.empty(len(order))
    trend[order] = divide(*(sums[:, near[1]] - sums[:, near[0]]))
    variance = (squares + _PRIOR_FREEDOM * trend) / (freedom + _PRIOR_FREEDOM)
    stated = divide(np.bincount(cells.cell_of, (given / scale) ** 2 * is_good), counts)
    return np.sqrt(divide(np.where(stated > 0, stated, variance), counts)) * scale


def combined_signs(
    values: Floats, signs: list[str], cells: Ints, how: str, notes: list[str]
) -> list[str]:
    """A cell takes its readings' sign if their true values could move it, and in one way only."""
    result = np.zeros(cells.max(initial=-1) + 1, dtype="U2")
    if not any(signs):
        return list(result.tolist())
    given, ways = np.array(signs), np.zeros(len(result), dtype=np.int64)
    for sign, far in (("<", -np.inf), (">", np.inf)):
        bounds = np.char.startswith(given, sign)
        moves = np.bincount(cells, bounds) > 0
        if how == "median":
            moves = moves & (
                combined(np.where(bounds, far, values), cells, how) != combined(values, cells, how)
            )
        result[moves] = np.where(np.bincount(cells, given == sign) > 0, sign, f"{sign}=")[moves]
        ways += moves
    if both := np.count_nonzero(ways > 1):
        notes.append(f"{both:,} cells have readings with both < and >, so their {how} has no sign")
    return list(np.where(ways > 1, "", result).tolist())
