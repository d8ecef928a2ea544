"""Readings that are only bounds, such as >10: the Tobit model.

Such a cell stands in a fit for what it is expected to be, given that it lies beyond its limit.
"""

import numpy as np

from streamcss.numerics.arrays import Floats


def sides_of(cells: Floats, limits: Floats) -> Floats:
    """1 for a cell that is at least its value, -1 for one that is at most that, and else 0."""
    return np.asarray(1.0 * (cells >= limits[1]) - (cells <= limits[0]))


def beyond(
    bounds: Floats, sides: Floats, means: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """The mean and the variance of normal values, given that they lie beyond their bounds."""
    from scipy.special import erfcx

    steps = sides * np.sqrt(variances)
    gaps = np.clip((bounds - means) / steps, -30, 1e4)
    hazard = np.sqrt(2 / np.pi) / erfcx(gaps / np.sqrt(2))
    # Counted from the bound, a mean that lies very far inside it still comes out just beyond.
    expected = np.where(gaps > 0, bounds + steps * (hazard - gaps), means + steps * hazard)
    return expected, variances * np.clip(1 - hazard * (hazard - gaps), 0, 1)


def opened(predicted: Floats, limits: Floats) -> Floats:
    """Values, low ends and high ends, infinite where they reach a limit. An interval that lies
    wholly beyond a limit begins at it."""
    values, low, high = predicted
    lower, upper = limits
    # A limit comes back from the log scale with a rounding error.
    reached = limits + np.where(np.isfinite(limits), np.abs(limits), 0) * [[1e-12], [-1e-12]]
    is_low, is_high = predicted <= reached[0], predicted >= reached[1]
    values = np.where(is_high[0], np.inf, np.where(is_low[0], -np.inf, values))
    low = np.where(is_low[1], -np.inf, np.where(is_high[1], upper, low))
    high = np.where(is_high[2], np.inf, np.where(is_low[2], lower, high))
    return np.array([values, low, high])
