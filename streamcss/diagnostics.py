"""What makes a matrix hard to sample: a few rows, columns or cells that dominate it.

NaN cells count as 0. A matrix may be an array, a SciPy sparse matrix or a DataFrame.
"""

from typing import Any

import numpy as np

from streamcss.arguments import whole_number
from streamcss.data.table import Table
from streamcss.numerics.arrays import Floats, divide


class CoherenceWarning(UserWarning):
    """A few rows dominate the measured columns, so random cells may have missed what matters."""


def leverage_scores(matrix: Any, rank: int) -> Floats:
    """Each column's squared norm in the top right singular vectors.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells count as 0. For the rows' scores, pass its transpose.
    rank : int
        How many singular vectors.

    Returns
    -------
    ndarray
        The scores. They sum to `rank`, or to the matrix's own rank if that is lower.
    """
    whole = Table(matrix).whole()
    _, values, vectors = np.linalg.svd(whole, full_matrices=False)
    vectors = vectors[values > values[0] * max(whole.shape) * np.finfo(float).eps]
    return np.asarray((vectors[: whole_number("rank", rank)] ** 2).sum(axis=0))


def subspace_coherence(matrix: Any, rank: int) -> float:
    """How unevenly the top left singular vectors are spread over the rows: the paper's μ.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells count as 0.
    rank : int
        How many singular vectors.

    Returns
    -------
    float
        From 1 (even) to rows / rank.
    """
    scores = leverage_scores(Table(matrix).whole().T, rank)
    return float(divide(scores.max(), scores.mean()))


def vector_coherence(vector: Any) -> float:
    """How unevenly a vector is spread over its entries: the paper's μ(x).

    Parameters
    ----------
    vector : array_like
        Or a matrix, for the largest figure among its columns.

    Returns
    -------
    float
        From 1 (even) to the vector's length.
    """
    whole = Table(np.reshape(vector, (-1, 1)) if np.ndim(vector) == 1 else vector).whole()
    squares = divide(whole, np.abs(whole).max(axis=0)) ** 2
    return float(divide(squares.max(axis=0), squares.mean(axis=0)).max())
