"""From the chosen columns C and the measured cells to the coefficients X of M ≈ C X.

An estimator gives every column's coordinates in an orthonormal basis of the span of C.
"""

from collections.abc import Callable

import numpy as np

from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.projection import least_squares, span
from streamcss.numerics.sample import Sample

Estimator = Callable[[Sample, Floats], Floats]


def least_squares_coordinates(sample: Sample, vectors: Floats) -> Floats:
    """The paper's estimator: plain least squares on each column's measured rows."""
    return least_squares(sample, vectors, np.arange(sample.shape[1]))[0]


def coefficients(sample: Sample, columns: Ints, chosen: Floats, estimator: Estimator) -> Floats:
    """X for the `columns` whose values, gaps filled, are `chosen`."""
    chosen = chosen / sample.scale
    # Coefficients on a column this much smaller than the largest value would overflow.
    chosen[:, np.abs(chosen).max(axis=0, initial=0.0) < 1e-150] = 0.0
    vectors, independent = span(chosen)
    result = np.zeros((len(columns), sample.shape[1]))
    if independent:
        triangle = np.triu(vectors.T @ chosen[:, independent])
        result[independent] = np.linalg.solve(triangle, estimator(sample, vectors))
    result[:, columns] = np.eye(len(columns))
    return result
