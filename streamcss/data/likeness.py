"""How alike the rows are, or the columns, by their features.

Features become points, and each point is described by its distances to a few hundred landmarks
(Williams and Seeger, NeurIPS 2000). So time and memory grow in proportion to the lines.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.features import Features
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, evenly, slices
from streamcss.numerics.ridge import distances_between, whitening

_LANDMARKS, _MOST_CATEGORIES, _MOST_LINES = 500, 200, 2000
_LINEAR_RANGE = 4  # in half the usual distance from its median; beyond, a number is compressed
FEWEST_LINES = 5  # from which anything can be learnt
INTERCEPT = 5.0  # the last term of a basis, so large that no penalty shrinks it much


def matern(distances: Floats) -> Floats:
    """Matérn's kernel of order 3/2."""
    return np.exp(-distances) * (1 + distances)


class Encoding(NamedTuple):
    """From features to points. It has an entry for each number, and one for each category."""

    sources: Ints  # the feature that it comes from
    equal_to: Floats  # its category; NaN for a number
    middle: Floats
    spread: Floats  # beyond this, a number counts by its logarithm
    mean: Floats  # which stands in for a hole
    unit: Floats
    projection: Floats | None  # for a similarity
    landmarks: Floats
    reach: float  # the typical distance between two points
    gap: float = 0.0  # in that unit, within which nearly every landmark has another

    def distances(self, values: Floats) -> Floats:
        """To the landmarks. NaN for a line that has no feature."""
        distances = distances_between(self.points(values), self.landmarks) / self.reach
        distances[np.isnan(values[:, self.sources]).all(axis=1)] = np.nan
        return distances

    def doubt(self, values: Floats, distances: Floats) -> Floats:
        """From 0 to 1: how little these lines' features say, since they have holes or categories
        that the run never saw, or since they lie far from all that it saw."""
        entries, is_category = self.entries(values), ~np.isnan(self.equal_to)
        lacking = np.isnan(entries)
        for source in np.unique(self.sources[is_category]):
            own = self.sources == source
            lacking[:, own] |= ~(entries[:, own] == 1).any(axis=1, keepdims=True)
        sizes = np.ones(len(self.sources)) if self.projection is not None else self.landmarks.var(0)
        # What is lacking may be what matters, so it counts twice.
        doubt = 2 * divide(lacking @ sizes, sizes.sum())
        doubt += 2 * np.maximum(distances.min(axis=1) - self.gap, 0.0)
        return np.clip(np.nan_to_num(doubt, nan=1.0), 0, 1)

    def among_landmarks(self) -> Floats:
        return distances_between(self.landmarks, self.landmarks) / self.reach

    def points(self, values: Floats) -> Floats:
        points = np.nan_to_num(self.entries(values) - self.mean) / self.unit
        return points if self.projection is None else points @ self.projection

    def entries(self, values: Floats) -> Floats:
        values = values[:, self.sources]
        with np.errstate(over="ignore"):
            numbers = np.arcsinh(np.clip((values - self.middle) / self.spread, -1e300, 1e300))
        is_number = np.isnan(self.equal_to) | np.isnan(values)
        return np.where(is_number, numbers, values == self.equal_to)


class Likeness(NamedTuple):
    encoding: Encoding
    distances: Floats  # lines × landmarks
    doubt: Floats  # for each line
    whitening: Floats
    kernel: Callable[[Floats], Floats] = matern

    @classmethod
    def of(cls, features: Features, axis: Axis) -> Self | None:
        """None if the features tell none of the axis's places apart."""
        lines = features.lines_of(axis)
        given = evenly(lines[lines >= 0], _MOST_LINES)
        given = given[~np.isnan(features.values[given]).all(axis=1)]
        if len(given) < FEWEST_LINES or (encoding := _encoding(features, given)) is None:
            return None
        distances = np.empty((len(lines), len(encoding.landmarks)), dtype=np.float32)
        doubt = np.empty(len(lines))
        for part in slices(len(lines), len(encoding.sources) + _LANDMARKS):
            distances[part] = encoding.distances(values := features.take(lines[part]))
            doubt[part] = encoding.doubt(values, distances[part])
        return cls(encoding, distances, doubt, whitening(matern(encoding.among_landmarks())))

    def with_kernel(self, kernel: Callable[[Floats], Floats]) -> Self:
        return self._replace(
            whitening=whitening(kernel(self.encoding.among_landmarks())), kernel=kernel
        )

    def basis(self, lines: Ints) -> Floats:
        """In which the kernel is a dot product, and an intercept."""
        terms = self.kernel(self.distances[lines].astype(float)) @ self.whitening
        return np.column_stack([terms, np.full(len(terms), INTERCEPT)])

    @property
    def has_features(self) -> Mask:
        return ~np.isnan(self.distances[:, 0])

    def take(self, lines: Ints) -> Self:
        return self._replace(distances=self.distances[lines], doubt=self.doubt[lines])


class Sides(NamedTuple):
    rows: Likeness | None = None
    columns: Likeness | None = None


def _encoding(features: Features, lines: Ints) -> Encoding | None:
    values = features.take(lines)
    if features.is_similarity:  # lines that came with growth have no feature of their own
        anchors = evenly(np.flatnonzero(lines < values.shape[1]), _LANDMARKS)
        sources, equal_to = lines[anchors], np.full(len(anchors), np.nan)
    else:
        sources, equal_to = _entries_that_vary(features, values)
    cells = values[:, sources]
    if not len(sources) or np.isnan(cells).all(axis=0).any():
        return None
    middle = np.nanmedian(cells, axis=0)
    apart = np.abs(cells / 2 - middle / 2)
    spread, widest = np.nanquantile(apart, 0.75, axis=0), np.nanmax(apart, axis=0)
    spread = _LINEAR_RANGE * np.where(spread > 0, spread, widest + (widest == 0))
    if features.is_similarity:  # all alike, and so wide that none is bent
        middle[:], spread[:] = np.median(middle), 100 * widest.max() or 1.0
    ones = np.ones(len(sources))
    encoding = Encoding(sources, equal_to, middle, spread, 0 * ones, ones, None, cells[:0], 1.0)

    entries = encoding.entries(values)
    encoding = encoding._replace(mean=np.nanmean(entries, axis=0))
    if features.is_similarity:
        encoding = encoding._replace(projection=_principal_axes(entries[anchors]))
    else:
        # A rare bit of a fingerprint would outweigh the others if it had unit variance.
        least, most = np.nanmin(entries, axis=0), np.nanmax(entries, axis=0)
        has_two_values = ~((entries > least) & (entries < most)).any(axis=0)
        unit = np.where(has_two_values, most - least, np.nanstd(entries, axis=0))
        encoding = encoding._replace(unit=np.where(unit > 0, unit, 1.0))
    points = encoding.points(values)
    if not (reach := float(np.sqrt(2 * (points**2).sum(axis=1).mean()))):
        return None
    first = np.sort(np.unique(points, axis=0, return_index=True)[1])
    encoding = encoding._replace(landmarks=points[evenly(first, _LANDMARKS)], reach=reach)
    gaps = np.sort(encoding.among_landmarks(), axis=1)[:, :2].max(axis=1)
    return encoding._replace(gap=float(np.quantile(gaps, 0.95)))


def _entries_that_vary(features: Features, values: Floats) -> tuple[Ints, Floats]:
    entries: list[tuple[int, float]] = []
    for at in np.flatnonzero(np.fmax.reduce(values) > np.fmin.reduce(values)).tolist():
        if features.categories[at] is None:
            entries.append((at, np.nan))
        else:  # no hole equals another, so each is counted once
            commonest = Counter(np.sort(values[:, at])).most_common(_MOST_CATEGORIES)
            entries += [(at, place) for place, count in commonest if count > 1]
    sources, equal_to = np.reshape(entries, (-1, 2)).T
    return sources.astype(np.int64), equal_to


def _principal_axes(similarities: Floats) -> Floats:
    """Of classical scaling. Distances show themselves by the sign of their strongest component."""
    similarities = np.where(np.isnan(similarities), np.nanmedian(similarities), similarities)
    centred = similarities - similarities.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    powers, axes = np.linalg.eigh(centred + centred.T)
    powers *= np.sign(powers[0] + powers[-1])
    kept = powers > 1e-4 * powers.max()
    return divide(axes[:, kept], np.sqrt(powers[kept]))
