"""Array types and small helpers for working in blocks and at a safe scale."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

# Small enough to stay in cache and to hand the interpreter's lock back often.
BLOCK = 2**18
DENSE_CELLS = 2**21  # the largest table with holes that is modelled as one array


def slices(length: int, width: int = 1) -> Iterator[slice]:
    """Cut `length` items of `width` elements each into blocks of about `BLOCK` elements."""
    step = max(1, BLOCK // max(width, 1))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def scale_of(values: Floats) -> float:
    """A power of two near the largest value. Dividing by it is exact and keeps squares finite."""
    if not values.size:
        return 1.0
    largest = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    return math.ldexp(1.0, math.frexp(largest)[1] - 1) if largest > 0 else 1.0


def ranks_within(counts: Ints) -> Ints:
    """0, 1, ..., counts[0] - 1, 0, 1, ..., counts[1] - 1, and so on."""
    ends = np.cumsum(counts)
    ranks: Ints = np.arange(ends[-1] if len(ends) else 0) - np.repeat(ends - counts, counts)
    return ranks


def evenly(items: Ints, count: int) -> Ints:
    """At most `count` of the items, spread over all of them."""
    if len(items) <= count:
        return items
    return items[np.arange(count) * len(items) // count]


def is_increasing(keys: Ints) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def among(keys: Ints, ordered: Ints) -> Mask:
    """Which of `keys` are in the sorted array `ordered`."""
    if not len(ordered):
        return np.zeros(len(keys), dtype=bool)
    if 8 * len(ordered) < len(keys) and 0 <= ordered[0] <= ordered[-1] < 4 * len(keys):
        return np.isin(keys, ordered, kind="table")
    return np.asarray(ordered.take(np.searchsorted(ordered, keys), mode="clip") == keys)


def merged(ordered: Ints, more: Ints) -> Ints:
    """The union of two sorted arrays, of which the second is the shorter."""
    more = more[~among(more, ordered)]
    return np.insert(ordered, np.searchsorted(ordered, more), more) if len(more) else ordered


def divide(top: Any, bottom: Any) -> Floats:
    """top / bottom, and 0 where bottom is not positive."""
    zeros = np.zeros(np.broadcast(top, bottom).shape)
    quotient: Floats = np.divide(top, bottom, out=zeros, where=np.greater(bottom, 0))
    return quotient
