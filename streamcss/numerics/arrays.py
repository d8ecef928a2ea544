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
    largest = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
    return math.ldexp(1.0, math.frexp(largest or 1.0)[1] - 1)


def ranks_within(counts: Ints) -> Ints:
    """0, 1, ..., counts[0] - 1, 0, 1, ..., counts[1] - 1, and so on."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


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


def column_means(block: Floats) -> Floats:
    """Of a block with NaN for holes. 0 for a column that has no value."""
    return divide(np.nansum(block, axis=0), (~np.isnan(block)).sum(axis=0))


def centred(block: Floats) -> Floats:
    """Less its columns' means, and with 0 in its holes."""
    return np.nan_to_num(block - column_means(block))


def with_intercept(design: Floats) -> Floats:
    """With a first column of ones."""
    return np.column_stack([np.ones(len(design)), design])
