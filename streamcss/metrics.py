"""Errors of a choice, for when the whole matrix is at hand.

All are Frobenius norms relative to the matrix's own. The matrix may be an array, a memory map, a
SciPy sparse matrix or a DataFrame.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamcss.arguments import column_list, whole_number
from streamcss.data.table import Table
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Floats, divide
from streamcss.numerics.projection import span
from streamcss.selection import Selection


def selection_error(matrix: Any, columns: Selection | Iterable[int]) -> float:
    """What some columns cannot explain, even with ideal coefficients.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells count as 0.
    columns : Selection or iterable of int

    Returns
    -------
    float
        ‖M − C C⁺ M‖ / ‖M‖.
    """
    table = Table(matrix)
    indices = columns.columns if isinstance(columns, Selection) else columns
    chosen = table.columns(column_list("columns", indices, table.shape[1]))
    (vectors, _), scale = span(np.nan_to_num(chosen)), table.scale()
    blocks = (np.nan_to_num(block / scale) for _, block in table.blocks())
    return _relative((block, vectors @ (vectors.T @ block)) for block in blocks)


def reconstruction_error(matrix: Any, selection: Selection) -> float:
    """What a selection's own coefficients leave unexplained.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells are left out.
    selection : Selection

    Returns
    -------
    float
        ‖M − intercept − C X‖ / ‖M‖.
    """
    table = Table(matrix)
    if table.shape != selection.shape:
        raise ArgumentError(f"the matrix is {table.shape}, but the selection is {selection.shape}")
    scale = table.scale()
    return _relative(
        (block / scale, selection.reconstructed(part) / scale) for part, block in table.blocks()
    )


def svd_error(matrix: Any, rank: int) -> float:
    """The error that no choice of so many columns can beat.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells count as 0.
    rank : int

    Returns
    -------
    float
        ‖M − M_rank‖ / ‖M‖, where M_rank is the best approximation of that rank.
    """
    squares = np.linalg.svd(Table(matrix).whole(), compute_uv=False) ** 2
    return float(np.sqrt(divide(squares[whole_number("rank", rank, 0) :].sum(), squares.sum())))


def _relative(pairs: Iterable[tuple[Floats, Floats]]) -> float:
    """From blocks of the matrix, each with its estimate."""
    left = total = 0.0
    for block, estimate in pairs:
        left += float(np.nansum((block - estimate) ** 2))
        total += float(np.nansum(block**2))
    return float(np.sqrt(divide(left, total)))
