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
    """Of positive definite matrices, which it overwrites."""
    return np.linalg.inv(definite(precisions))


def solution_and_inverse(precisions: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """For nearly singular matrices, this solution fits far better than the inverse's would."""
    sides = np.empty((*vectors.shape, vectors.shape[1] + 1))
    sides[:, :, 0], sides[:, :, 1:] = vectors, np.eye(vectors.shape[1])
    solved = np.linalg.solve(definite(precisions), sides)
    return solved[:, :, 0], solved[:, :, 1:]


def inflation(precisions: Floats, inverses: Floats) -> Floats:
    """The largest variance inflation factor. An inverse loses about as many digits as this has."""
    products = np.einsum("bii,bii->bi", precisions, inverses)
    return np.asarray(np.abs(products).max(axis=1, initial=0.0))


def definite(precisions: Floats) -> Floats:
    """With next to no noise, a prior is lost in the rounding of a precision. This raises the
    diagonal, in place, by a little more than that rounding."""
    np.einsum("...ii->...i", precisions)[...] *= 1 + 1e-14
    return precisions
