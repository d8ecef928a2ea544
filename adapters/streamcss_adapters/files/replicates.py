"""From several readings of a cell to its value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcss.numerics.arrays import Floats, Ints, Mask, divide, scale_of
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid

_NEIGHBOURS, _PRIOR_FREEDOM = 20, 4  # both in degrees of freedom
ADVICE = "if they are replicates, say --replicates mean or --replicates median"

Texts = NDArray[np.str_]


class Merged(NamedTuple):
    """For each distinct cell: its first reading, its value and its sign."""

    first: Ints
    values: Floats
    signs: Texts
    cell_of: Ints  # for each reading


def merged(
    keys: Ints, values: Floats, signs: Texts, grid: Grid, clash: Callable[[int, int], str]
) -> Merged:
    """Readings with the same key are of one cell. Without --replicates, they must agree.

    `clash` puts into words where an earlier and a later one stand that do not.
    """
    _, first, cell_of = np.unique(keys, return_index=True, return_inverse=True)
    if not (how := grid.options.replicates):
        earlier = first[cell_of]
        if (is_wrong := differ(values, values[earlier]) | (signs != signs[earlier])).any():
            at = int(is_wrong.argmax())
            raise FormatError(f"{clash(earlier[at], at)}; {ADVICE}")
        return Merged(first, values[first], signs[first], cell_of)
    # A cell takes its readings' sign if their true values could move it, and in one way only.
    result = combined(values, cell_of, how)
    own, ways = np.zeros(len(first), "U2"), np.zeros(len(first))
    for sign, far in (("<", -np.inf), (">", np.inf)):
        is_bound = np.char.startswith(signs, sign)
        moves = np.bincount(cell_of, is_bound) > 0
        if how == "median":
            moves &= combined(np.where(is_bound, far, values), cell_of, how) != result
        own[moves] = np.where(np.bincount(cell_of, signs == sign), sign, f"{sign}=")[moves]
        ways += moves
    if both := np.count_nonzero(ways > 1):
        own[ways > 1] = ""
        grid.notes.append(
            f"{both:,} cells have readings with both < and >, so their {how} has no sign"
        )
    return Merged(first, result, own, cell_of)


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
        sums = np.bincount(cells, np.nan_to_num(values) / scale)
        return sums / np.where(good, good, np.nan) * scale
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
