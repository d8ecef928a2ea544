"""Linkage disequilibrium: r² between SNPs that lie near each other."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask

REACH = 250  # SNPs on either side
_BLOCK = 128  # SNPs at a time, so that the arrays stay in the processor's cache
_EXACT_IN_FLOAT32 = 4096  # people; sums of products reach the square of their number
_ROUNDING = 1e-9


def varies(values: Floats) -> Mask:
    """The SNPs that have two different calls."""
    return np.asarray(np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0))


def reaches(r2: Floats, threshold: float) -> Mask:
    return r2 >= threshold - _ROUNDING


def links(
    values: Floats,
    stretches: list[range],
    reach: int,
    least: float,
    weigh: Callable[[Floats, Floats, Ints], Floats] = lambda r2, *_: r2,
) -> Any:
    """A symmetric sparse array, SNPs × SNPs, of a weight for each pair with r² ≥ `least`.

    `weigh` gets the pairs' r², their carriers, and how many SNPs apart they are. A SNP that varies
    has the weight 1 with itself, and one that does not has no links. As in plink, r² is that of
    the allele counts, over the people called for both SNPs.
    """
    from scipy import sparse

    itself = np.flatnonzero(varies(values))
    places = [np.array([itself, itself], np.int32)]
    weights = [np.full(len(itself), 0.5, np.float32)]  # adding the transpose doubles the diagonal
    for snps in stretches:
        for start in snps[::_BLOCK]:
            ahead = values[:, start : min(start + _BLOCK + reach, snps.stop)]
            i, j, r2, carriers = _pairs(ahead, reach, least)
            weight = weigh(r2, carriers, j - i) * reaches(r2, least)
            places.append(start + np.array([i, j], np.int32)[:, weight > 0])
            weights.append(weight[weight > 0].astype(np.float32))
    upper = sparse.csr_array((np.hstack(weights), np.hstack(places)), (values.shape[1],) * 2)
    del places, weights  # they are as large as the result
    return upper + upper.T


def _pairs(ahead: Floats, reach: int, least: float) -> tuple[Ints, Ints, Floats, Floats]:
    """Of a block's SNPs and those after them, the pairs whose r² is about `least` or more.

    Returns their two places, their r², and about how many people carry the rarer alleles.
    """
    called = np.isfinite(ahead) & varies(ahead)
    kind = np.float32 if len(ahead) <= _EXACT_IN_FLOAT32 else float
    has_y, y = called.astype(kind), np.where(called, ahead, 0).astype(kind)
    has_x, x = has_y[:, :_BLOCK].T, y[:, :_BLOCK].T
    people, sum_x, sum_y = has_x @ has_y, x @ has_y, has_x @ y
    spread_x = people * (x**2 @ has_y) - sum_x**2
    spread_y = people * (has_x @ y**2) - sum_y**2
    product = people * (x @ y) - sum_x * sum_y
    # A rough test of all pairs first, and then the exact r² of the few that pass.
    i, j = np.nonzero(product**2 > 0.99 * least * spread_x * spread_y)
    near = (i < j) & (j <= i + reach) & (spread_x[i, j] > 0) & (spread_y[i, j] > 0)
    i, j = i[near], j[near]
    spreads = spread_x[i, j].astype(float) * spread_y[i, j]
    r2 = np.minimum(product[i, j].astype(float) ** 2 / spreads, 1)
    return i, j, r2, np.sqrt(spreads) / people[i, j]
