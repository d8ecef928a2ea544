"""The best few columns of a dense block: forward selection from several starts, then swaps."""

from collections.abc import Sequence

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.forward import Allowed, Forward
from streamcss.numerics.projection import EXPLAINED
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.spectrum import column_leverage

_SWAP_PASSES = 3
_SWAP_WORK = 2**28  # cells times swaps tried, beyond which swapping takes too long
_SEARCHED_CELLS, _SHORTLIST = 2**21, 4000  # in a larger block, only a shortlist is searched


def best_among(
    block: Floats,
    uncertainty: Floats,
    fixed: list[int],
    pool: Ints,
    count: int,
    allowed: Allowed | None = None,
    biases: Sequence[Floats] = (),
) -> list[int]:
    """The `fixed` columns and the best of the `pool`, up to `count` in all, most useful first.

    Under a limit on their price, `biases` has ways to favour cheap columns, each tried as a start.
    """
    if not len(pool) or count <= len(fixed):
        return fixed
    if block.size > _SEARCHED_CELLS and len(pool) > _SHORTLIST:
        cheap = [pool[np.argsort(-each[pool], kind="stable")[:_SHORTLIST]] for each in biases[-1:]]
        pool = np.unique(np.concatenate([_shortlist(block, pool, count), *cheap]))
    names = np.array(fixed + pool.tolist())
    block = _reduced(block, names)
    uncertainty = np.pad(uncertainty[names], (0, block.shape[1] - len(names)))
    places = np.arange(block.shape[1])

    def may_add(chosen: list[int]) -> Mask:
        mask = places < len(names)
        if allowed is not None:
            mask[: len(names)] = allowed(names[chosen].tolist())[names]
        return mask

    first, free = list(range(len(fixed))), count - len(fixed)
    forward = Forward(block, first, uncertainty)
    forward.extend(free, may_add)
    passes = min(_SWAP_PASSES, _SWAP_WORK // (block.size * count))
    for bias in biases[1:]:
        other = Forward(block, first, uncertainty)
        other.bias = np.pad(bias[names], (0, len(places) - len(names)))
        other.extend(free, may_add)
        other.bias = 1.0
        other.swap(len(fixed), may_add, min(passes, 1))
        forward = other if other.left < forward.left else forward
    in_order = []
    if len(forward.chosen) == count < len(names) and passes:
        # With as many columns as the matrix has factors, pivots are the better start.
        pivots = Forward(block, first, uncertainty)
        pivots.pivot(free, may_add)
        if len(pivots.chosen) == count and pivots.left < forward.left:
            forward = pivots
        forward.swap(len(fixed), may_add, passes)
        in_order = best_among(block, uncertainty, first, np.array(forward.chosen[-free:]), count)
    return [int(names[place]) for place in dict.fromkeys(in_order + forward.chosen)]


def traded(
    block: Floats,
    uncertainty: Floats,
    chosen: list[int],
    fixed: int,
    pool: Mask,
    count: int,
    fits: Allowed | None,
    gain: float,
) -> list[int]:
    """The columns in use, made up to `count`. One gives way only to `gain` times its worth."""
    forward = Forward(block, chosen, uncertainty)
    forward.extend(count - len(chosen), lambda others: pool & fits(others) if fits else pool)
    chosen = forward.chosen
    rounding = EXPLAINED * float((block**2).sum())
    for _ in chosen:
        others = pool & ~np.isin(np.arange(len(pool)), chosen)
        trades = Forward(block, chosen, uncertainty).trades(fixed, others, fits, distinct=False)
        if not (clear := [each for each in trades if each.gained > gain * each.lost + rounding]):
            break
        chosen[chosen.index(clear[0].leaving)] = clear[0].entering
    return chosen


def _shortlist(block: Floats, pool: Ints, count: int) -> Ints:
    """Columns of the highest leverage, and others drawn by leverage, which copies share."""
    leverage = column_leverage(block, count)[pool]
    highest = np.argpartition(-leverage, _SHORTLIST // 2)[: _SHORTLIST // 2]
    drawn = RandomSource(0, "shortlist").with_replacement(leverage + 1e-300, _SHORTLIST // 2)
    return pool[np.union1d(highest, drawn)]


def _reduced(block: Floats, columns: Ints) -> Floats:
    """A small block that starts with stand-ins for these columns, which have the same gains.

    Only the part of the block within their span matters, and of that only its Gram matrix.
    """
    first = block[:, columns]
    if len(columns) < len(block):
        basis, first = np.linalg.qr(first)
        block = basis.T @ block
    if block.shape[1] <= 4 * (len(columns) + len(block)):
        return np.hstack([first, np.delete(block, columns, axis=1)])
    powers, axes = np.linalg.eigh(block @ block.T - first @ first.T)
    return np.hstack([first, axes * np.sqrt(np.maximum(powers, 0.0))])
