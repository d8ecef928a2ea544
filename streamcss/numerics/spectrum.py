"""Leverage scores of a dense block."""

import numpy as np

from streamcss.numerics.arrays import Floats, scale_of


def column_leverage(block: Floats, rank: int) -> Floats:
    """Each column's squared norm in the top `rank` right singular vectors. NaN counts as 0.

    It works from the Gram matrix of the shorter side, which takes less work than an SVD. The price:
    directions below about 3e-7 of the largest are lost in rounding, and are left out.
    """
    block = np.nan_to_num(block / scale_of(block), copy=False)
    is_wide = block.shape[0] <= block.shape[1]
    squares, vectors = np.linalg.eigh(block @ block.T if is_wide else block.T @ block)
    top = np.flatnonzero(squares > 1e-13 * squares[-1])[::-1][:rank]
    axes = (vectors[:, top] / np.sqrt(squares[top])).T @ block if is_wide else vectors[:, top].T
    return np.asarray((axes**2).sum(axis=0))
