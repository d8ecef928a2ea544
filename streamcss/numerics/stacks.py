"""Linear algebra on stacks of small matrices, one for each row or column of a table."""

import numpy as np

from streamcss.numerics.arrays import Floats, slices

_MANY, _LEAST_PIVOT = 60, 1e-5


def outer(vectors: Floats) -> Floats:
    """Each vector times itself."""
    return np.asarray(np.einsum("ia,ib->iab", vectors, vectors))


def flat(matrices: Floats) -> Floats:
    return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])


def weighted_sums(weights: Floats, matrices: Floats) -> Floats:
    """For each row of `weights`, that sum of the matrices."""
    return (weights @ flat(matrices)).reshape(len(weights), *matrices.shape[1:])


def gram_matrices(design: Floats, patterns: Floats) -> Floats:
    """For each pattern of weights on the rows of the design."""
    rank = design.shape[1]
    grams = np.zeros((len(patterns), rank, rank))
    if len(patterns) <= rank:
        for gram, weights in zip(grams, patterns, strict=True):
            gram += (design.T * weights) @ design
    else:
        for part in slices(len(design), rank**2 // 8):
            grams += weighted_sums(patterns[:, part], outer(design[part]))
    return grams


def quadratic_forms(covariances: Floats, vectors: Floats) -> Floats:
    """For each covariance, the variance along each of the vectors."""
    rank, forms = vectors.shape[1], np.empty((len(covariances), len(vectors)))
    if len(covariances) <= rank:
        for covariance, variances in zip(covariances, forms, strict=True):
            variances[:] = row_dots(vectors @ covariance, vectors)
    else:
        for part in slices(len(vectors), rank**2 // 8):
            forms[:, part] = flat(covariances) @ flat(outer(vectors[part])).T
    return np.maximum(forms, 0.0)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each vector times its own matrix, or all times the same."""
    return vectors @ matrices.T if matrices.ndim == 2 else (matrices @ vectors[:, :, None])[:, :, 0]


def row_dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))


def inverse(precisions: Floats) -> Floats:
    """Of positive definite matrices, which it overwrites."""
    quick = _by_cholesky(precisions)
    return np.linalg.inv(definite(precisions)) if quick is None else quick


def _by_cholesky(precisions: Floats) -> Floats | None:
    """Their inverses, from those of their Cholesky factors, which grow by a row at a time. For many
    small matrices that is twice as fast as LAPACK. None if it would lose too many digits."""
    if precisions.ndim < 3 or len(precisions) < _MANY:
        return None
    roots = np.zeros_like(precisions)
    for at in range(precisions.shape[1]):
        earlier, diagonal = roots[:, :at, :at], precisions[:, at, at]
        row = times(earlier, precisions[:, at, :at])
        left = diagonal - row_dots(row, row)
        if not (left > _LEAST_PIVOT * diagonal).all():
            return None
        roots[:, at, at] = left**-0.5
        roots[:, at, :at] = (row[:, None] @ earlier)[:, 0] * -roots[:, at, at, None]
    return roots.swapaxes(1, 2) @ roots


def solution_and_inverse(precisions: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """For nearly singular matrices, this solution fits far better than the inverse's would."""
    if (quick := _by_cholesky(precisions)) is not None:
        return times(quick, vectors), quick
    solutions = np.linalg.solve(definite(precisions), vectors[:, :, None])
    return solutions[:, :, 0], np.linalg.inv(precisions)


def inflation(precisions: Floats, inverses: Floats) -> Floats:
    """The largest variance inflation factor. An inverse loses about as many digits as this has."""
    products = np.einsum("bii,bii->bi", precisions, inverses)
    return np.asarray(np.abs(products).max(axis=1, initial=0.0))


def definite(precisions: Floats) -> Floats:
    """With next to no noise, a prior is lost in the rounding of a precision. This raises the
    diagonal, in place, by a little more than that rounding."""
    np.einsum("...ii->...i", precisions)[...] *= 1 + 1e-14
    return precisions
