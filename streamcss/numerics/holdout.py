"""The reconstruction error without the truth, from cells that the fit has not seen.

The squared error and the squared norm are both a sum over the measured cells, which is exact, plus
a sum over all the others, for which the held-out cells stand as a random sample.
"""

from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, divide, slices
from streamcss.numerics.completion import completed
from streamcss.numerics.projection import padded, span
from streamcss.numerics.randomness import Stream
from streamcss.numerics.sample import Sample
from streamcss.numerics.shrinkage import shrunk_coordinates

_FEWEST_CELLS = 10
_MOST_COLUMNS = 3000  # beyond this, only the columns that have a held-out cell are fitted
_RESAMPLES = 400
# Wider than 5% to 95%, because a bootstrap cannot see the large errors that its sample missed.
_QUANTILES = (0.97, 0.03)
_REFIT = 0.01  # the final coefficients use the held-out cells too, which moves their error a little


class ErrorEstimate(NamedTuple):
    """‖M − C X‖ / ‖M‖, and an interval that holds it about 90% of the time."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} (90% interval {self.low:.3g} to {self.high:.3g})"


class HeldOut(NamedTuple):
    keys: Ints  # sorted, NaN cells included
    unmeasured: int  # the number of cells that they stand for, not counting themselves


def estimate_error(sample: Sample, columns: Ints, held_out: HeldOut) -> ErrorEstimate | None:
    """None if too few cells were held out to say anything; zeros say too little to count."""
    n_rows, n_cols = sample.shape
    places = sample.places_of(held_out.keys)
    if held_out.unmeasured and np.count_nonzero(sample.cells(places)[2]) < _FEWEST_CELLS:
        return None
    vectors = span(completed(sample, columns))[0]
    norm = sample.sums_of_squares().sum()
    fitted = np.setdiff1d(np.arange(n_cols), columns)
    share = 1.0
    if not held_out.unmeasured:
        places = places[:0]
    elif n_cols > _MOST_COLUMNS:
        others, fitted = fitted, np.unique(sample.keys[places] // n_rows)
        share = sample.counts[fitted].sum() / sample.counts[others].sum()
    rows, cols, values = sample.cells(places)
    fitted = np.union1d(fitted, columns)
    training = sample.of_columns(fitted)
    held = np.searchsorted(fitted, cols) * n_rows + rows
    training = training.without(training.places_of(held))
    coordinates = (
        shrunk_coordinates(training, vectors) if vectors.size else np.zeros((0, len(fitted)))
    )
    error = _squared_error(training, vectors, coordinates) / share
    if not len(places):
        return ErrorEstimate(*[float(np.sqrt(divide(error, norm)))] * 3)

    predicted = np.einsum("ij,ji->i", vectors[rows], coordinates[:, np.searchsorted(fitted, cols)])
    misses, stands_for = (values - predicted) ** 2, held_out.unmeasured / len(held_out.keys)
    errors = (error + misses.sum()) / len(places) + stands_for * misses
    return _root_of_ratio(errors, norm / len(places) + stands_for * values**2)


def _squared_error(sample: Sample, vectors: Floats, coordinates: Floats) -> float:
    total, vectors = 0.0, padded(vectors)
    for batch in sample.batches(np.arange(sample.shape[1]), max(vectors.shape[1], 1)):
        fit = vectors[batch.rows] @ coordinates.T[batch.places, :, None]
        total += float(((batch.values - fit[:, :, 0]) ** 2).sum())
    return total


def _root_of_ratio(tops: Floats, bottoms: Floats) -> ErrorEstimate:
    """sqrt(sum(tops) / sum(bottoms)), with a studentised bootstrap interval.

    Squared errors are very skewed, and a normal interval would lie too low.
    """

    def log_ratio(tops: Floats, bottoms: Floats) -> tuple[Floats, Floats]:
        top, bottom = tops.mean(axis=-1, keepdims=True), bottoms.mean(axis=-1, keepdims=True)
        spread = (tops / top - bottoms / bottom).std(axis=-1) / np.sqrt(tops.shape[-1])
        return np.log(top / bottom)[..., 0], spread

    if not (tops.min() > 0 and bottoms.min() > 0):
        return ErrorEstimate(0.0, 0.0, 0.0)
    centre, spread = log_ratio(tops, bottoms)
    stream, count, scores = Stream(0, "bootstrap"), len(tops), []
    for part in slices(_RESAMPLES, count):
        drawn = stream.integers((part.stop - part.start) * count, count).reshape(-1, count)
        centres, spreads = log_ratio(tops[drawn], bottoms[drawn])
        scores.append(divide(centres - centre, spreads))
    above, below = np.clip(np.quantile(np.concatenate(scores), _QUANTILES), -8, 8)
    logs = centre - spread * np.array([0, max(above, 0), min(below, 0)])
    logs += _REFIT * np.array([0, -1, 1])
    value, low, high = np.exp(logs / 2).tolist()
    # Rounding alone leaves an error of about 1e-15, which no sample can pin down.
    return ErrorEstimate(value, low, high) if value > 1e-12 else ErrorEstimate(value, 0.0, 1e-11)
