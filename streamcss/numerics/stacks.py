"""Linear algebra on stacks of small matrices, one for each row or column of a table."""

import numpy as np

from streamcss.numerics.arrays import Floats


def outer(vectors: Floats) -> Floats:
    """Each vector times itself."""
    return np.asarray(np.einsum("ia,ib->iab", vectors, vectors))


def flat(matrices: Floats) -> Floats:
    return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])


def weighted_sums(weights: Floats, matrices: Floats) -> Floats:
    """For each row of `weights`, that sum of the matrices."""
    return (weights @ flat(matrices)).reshape(len(weights), *matrices.shape[1:])


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its own vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def row_dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))


def inverse(precisions: Floats) -> Floats:
    """Of positive definite matrices, which it may overwrite.

    With next to no noise, a prior is lost in the rounding of a precision. Raising the diagonal by
    about as much as that rounding keeps the matrix definite.
    """
    np.einsum("...ii->...i", precisions)[...] *= 1 + 1e-14
    return np.linalg.inv(precisions)
