"""Leverage scores of a dense block."""

from collections.abc import Iterator

import numpy as np

from streamcss.numerics.arrays import Floats, scale_of, slices


def column_leverage(block: Floats, rank: int) -> Floats:
    """Each column's squared norm in the top `rank` right singular vectors. NaN counts as 0.

    It works from the Gram matrix of the shorter side, which takes less work than an SVD. The price:
    directions below about 3e-7 of the largest are lost in rounding, and are left out.
    """
    scale, wide = scale_of(block), block.shape[0] <= block.shape[1]
    lines = block if wide else block.T

    def parts() -> Iterator[Floats]:
        for part in slices(lines.shape[1], lines.shape[0]):
            values = lines[:, part] / scale
            values[np.isnan(values)] = 0.0
            yield values

    gram = np.zeros((len(lines), len(lines)))
    for values in parts():
        gram += values @ values.T
    squares, vectors = np.linalg.eigh(gram)
    top = np.flatnonzero(squares > 1e-13 * squares[-1])[::-1][:rank]
    if not wide:
        return np.asarray((vectors[:, top] ** 2).sum(axis=1))
    whitening = (vectors[:, top] / np.sqrt(squares[top])).T
    return np.concatenate([((whitening @ values) ** 2).sum(axis=0) for values in parts()])
