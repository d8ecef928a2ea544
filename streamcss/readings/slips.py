"""Finds stretches of readings that were recorded in another way than the rest, such as one plate
in per cent among fractions.

Each kind of slip is undone on trial. The evidence for it is how much likelier that makes the
readings, given all the values and what earlier batches have shown of each row and column. This
works on ranks, and not with the factor model, which such a plate would bend to itself. The model
only gives a second opinion on a suspect stretch, and is fitted without it.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamcss.cells import Cells
from streamcss.model import tuning
from streamcss.numerics.arrays import Floats, Ints, divide, slices
from streamcss.readings.expected_sizes import expected_log_sizes

MOST_CELLS = 200_000  # beyond which the search would take a noticeable share of a run's time
_FEWEST_CELLS, _MOST_IN_BATCH, _PLATE = 16, 5, 96
_STEP, _BINS = 0.05, 600  # of the values' logarithms, on each side of their median
_MOST_PER_CELL = 9

# Gives the values as they should have been, and how much that stretches their logarithms.
Undo = Callable[[Floats], tuple[Floats, Floats | float]]


def _times(factor: float) -> Undo:
    return lambda values: (values * factor, 1.0)


def _power(base: float) -> Undo:
    return lambda values: (np.exp(values * math.log(base)), np.abs(values) * math.log(base))


def _logarithm(base: float) -> Undo:
    return lambda values: (np.log(values) / math.log(base), 1 / np.abs(np.log(values)))


_CAUSES: list[tuple[str, Undo]] = [
    ("100 times too large, as if in per cent", _times(1e-2)),
    ("100 times too small, like fractions among per cents", _times(1e2)),
    ("1,000 times too large, as if in another unit", _times(1e-3)),
    ("1,000 times too small, as if in another unit", _times(1e3)),
    ("as if their sign were changed", _times(-1)),
    *(("like logarithms, which the others are not", _power(b)) for b in (10, math.e, 2)),
    *(("as if only the others were logarithms", _logarithm(b)) for b in (10, math.e, 2)),
]


class Slip(NamedTuple):
    cells: Cells
    cause: str  # goes on from "they look"


class _Histogram:
    """Of some values, by their sign and the logarithm of their size."""

    def __init__(self, values: Floats) -> None:
        from scipy.special import ndtri

        sizes = np.abs(values[values != 0])
        self._middle = float(np.log(np.median(sizes))) if len(sizes) else 0.0
        counts = np.bincount(self.bins(values), minlength=4 * _BINS + 3)
        self.normal_scores = ndtri((np.cumsum(counts) - counts / 2 + 0.5) / (len(values) + 1))
        counts[2 * _BINS + 1] = 0  # the zeros, which no factor changes
        kernel = np.exp(-0.5 * (np.arange(-20, 21) * _STEP / tuning.SLIP_BANDWIDTH) ** 2)
        shares = counts / max(len(sizes), 1)
        self.density = np.convolve(shares, kernel / kernel.sum() / _STEP, "same")

    def bins(self, values: Floats) -> Ints:
        """In the order of the values. NaN goes where no value is."""
        with np.errstate(all="ignore"):
            steps = np.rint((np.log(np.abs(values)) - self._middle) / _STEP)
        away = np.fmax(np.fmin(steps, _BINS), -_BINS) + _BINS + 1
        return np.array(2 * _BINS + 1 + np.where(values < 0, -away, away * (values != 0)), np.int64)


class _Effects:
    """The mean normal score of each row, or of each column, as far as it is known yet."""

    def __init__(self, lines: Ints, places: Ints, scores: Floats) -> None:
        """`lines` has every cell's. The `scores` at these `places` show how much lines differ."""
        self.lines, size = lines, lines.max() + 1
        counts, sums = np.bincount(lines[places]), np.bincount(lines[places], scores)
        pairs = float(counts @ (counts - 1))
        self.variance = float(np.clip(divide(sums @ sums - scores @ scores, pairs), 0.02, 0.95))
        self._counts, self._sums = np.zeros((2, size))
        # Neighbours may be alike, as wavelengths are. So many of them then tell no more than one.
        steps = np.diff(sums[counts > 0] / counts[counts > 0])
        self.alike = max(1.0, float(divide(self.variance, np.mean(steps**2) if len(steps) else 0)))

    def learn(self, places: Ints, scores: Floats) -> None:
        self._counts += np.bincount(self.lines[places], minlength=len(self._counts))
        self._sums += np.bincount(self.lines[places], scores, len(self._sums))

    def of(self, places: Ints) -> tuple[Floats, Floats]:
        """The means, and their variances."""
        lines = self.lines[places]
        counts = self._counts[lines] + (1 - self.variance) / self.variance
        return self._sums[lines] / counts, (1 - self.variance) / counts


class _Trial:
    """Some cells, and the normal scores that their rows and columns lead one to expect."""

    def __init__(self, values: Floats, places: Ints, sides: list[_Effects], usual: _Histogram):
        self._values, self._usual = values[places], usual
        means, doubts = zip(*(side.of(places) for side in sides), strict=True)
        self._mean = sum(means)
        self._variance = max(1 - sum(side.variance for side in sides), 0.05) + sum(doubts)
        self.weights = np.ones(len(places))
        for side, doubt in zip(sides, doubts, strict=True):  # cells of one line err together
            _, which, counts = np.unique(side.lines[places], False, True, True)
            correlation = side.alike * doubt / self._variance + tuning.ALIKE_ANYWAY
            self.weights += (np.minimum(counts[which], _PLATE) - 1) * correlation
        repeats = np.r_[False, np.diff(self._values) == 0]  # as along sorted rows
        self.weights = np.where(repeats, 0.1, 1.0) / self.weights
        self._as_they_are = self._log_likelihood(self._values, 1.0)

    def _log_likelihood(self, values: Floats, stretch: Floats | float) -> Floats:
        bins = self._usual.bins(values)
        scores = self._usual.normal_scores[bins]
        ratio = np.exp((scores**2 - (scores - self._mean) ** 2 / self._variance) / 2)
        ratio = 0.9 * ratio / np.sqrt(self._variance) + 0.1
        # The histogram is smoothed, so a great stretch would find too much in it.
        density = self._usual.density[bins] * np.fmin(stretch, 5) * ratio
        return np.asarray(np.log(density + tuning.UNSEEN_SHARE))

    def gains(self, causes: Sequence[tuple[str, Undo]]) -> Floats:
        """For each cause, each cell's log likelihood ratio."""
        undone, stretch = np.empty((2, len(causes), len(self._values)))
        with np.errstate(all="ignore"):
            for at, (_, undo) in enumerate(causes):
                undone[at], stretch[at] = undo(self._values)
        gains = self._log_likelihood(undone, stretch) - self._as_they_are
        gains = np.where(np.isnan(undone), -np.inf, gains * (undone != 0))
        return np.where(self._values == 0, 0.0, np.clip(gains, -_MOST_PER_CELL, _MOST_PER_CELL))


def find_slips(batches: Sequence[Cells], only_last: bool = False) -> list[Slip]:
    """The batches, and the cells in each, are in the order in which they were recorded."""
    counts = [np.count_nonzero(~np.isnan(batch.values)) for batch in batches]
    if not 2 * _FEWEST_CELLS <= sum(counts) <= MOST_CELLS:
        return []
    rows, cols, values = (
        np.concatenate([getattr(batch, name)[~np.isnan(batch.values)] for batch in batches])
        for name in ("rows", "cols", "values")
    )
    usual, found = _Histogram(values), []
    everything, scores = np.arange(len(values)), usual.normal_scores[usual.bins(values)]
    numbered = (np.unique(lines, return_inverse=True)[1] for lines in (rows, cols))
    sides = [_Effects(lines, everything, scores) for lines in numbered]
    # Small batches are searched together, which is quicker.
    starts = np.cumsum(counts) - counts
    starts = starts[np.unique(starts // (4 * _PLATE), return_index=True)[1]]
    for places in np.split(everything, starts[1:]):
        is_wanted = not only_last or (len(places) and places[-1] >= len(values) - counts[-1])
        for _ in range(_MOST_IN_BATCH * (is_wanted and len(places) >= _FEWEST_CELLS)):
            if not (likeliest := _likeliest(values, places, sides, usual)):
                break
            at, (cause, undo) = likeliest
            found.append(Slip(Cells(rows[at], cols[at], values[at]), cause))
            with np.errstate(all="ignore"):  # so that it does not make later ones look wrong
                values[at] = np.nan_to_num(undo(values[at])[0])
            usual = _Histogram(values)
        for side in sides:
            side.learn(places, usual.normal_scores[usual.bins(values[places])])
    return found


def _likeliest(
    values: Floats, places: Ints, sides: list[_Effects], usual: _Histogram
) -> tuple[Ints, tuple[str, Undo]] | None:
    """The places and the cause of the likeliest slip among these places."""
    suspects, trial = [], _Trial(values, places, sides, usual)
    parts = (trial.gains(_CAUSES[part]) for part in slices(len(_CAUSES), 16 * len(places)))
    for cause, gains in zip(_CAUSES, chain.from_iterable(parts), strict=True):
        if (gains > 0).sum() < _FEWEST_CELLS:
            continue
        start, stop, total = _best_stretch(gains * trial.weights)
        if total < 1 or not _FEWEST_CELLS <= stop - start <= len(values) / 2:
            continue
        if gains[start:stop].sum() < np.count_nonzero(gains[start:stop]) / 4:
            continue  # too faint to be worth the second look
        # The stretch has made its own values look usual. So it is judged again without them, and
        # beside all other cells of its rows and columns, the later ones too.
        at, others = places[start:stop], np.delete(np.arange(len(values)), places[start:stop])
        without = _Histogram(values[others])
        scores = without.normal_scores[without.bins(values[others])]
        from_others = [_Effects(side.lines, others, scores) for side in sides]
        for side in from_others:
            side.learn(others, scores)
        alone = _Trial(values, at, from_others, without)
        (gains,) = alone.gains([cause])
        agree = (gains > 1).sum() >= tuning.SLIP_AGREEMENT * np.count_nonzero(gains)
        evidence = float(gains @ alone.weights)
        if agree and evidence >= tuning.SLIP_EVIDENCE:
            suspects.append((evidence, at, cause))
    rows, cols = (side.lines for side in sides)
    for _, at, cause in sorted(suspects, key=lambda each: -each[0]):
        if len(at := _unexpected_part(Cells(rows, cols, values), at, cause[1])):
            return at, cause
    return None


def _best_stretch(gains: Floats) -> tuple[int, int, float]:
    """The start, the stop and the sum of the stretch that has the greatest sum."""
    sums = np.r_[0, np.cumsum(gains)]
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    start = stop - int(np.argmin(sums[stop::-1]))
    return start, stop, float(sums[stop] - sums[start])


def _unexpected_part(cells: Cells, at: Ints, undo: Undo) -> Ints:
    """What is left of a stretch, once the other cells have predicted the sizes of its values.

    A column may have its own unit, and a search for high cells finds many extreme ones in a row.
    """
    with np.errstate(all="ignore"):
        sizes = np.log(np.abs(cells.values))
        undone = np.log(np.abs(undo(cells.values[at])[0]))

    def votes(expected: Floats) -> Floats:
        """1 where undoing brings a value nearer, and -1 where it takes it further away."""
        now, after = np.abs(sizes[at] - expected), np.abs(undone - expected)
        return 1.0 * (after < now) - (now < after)

    others, n_cols = np.setdiff1d(np.flatnonzero(cells.values), at), cells.cols.max() + 1
    counts = np.bincount(cells.cols[others], minlength=n_cols)
    sums = np.bincount(cells.cols[others], sizes[others], n_cols)
    by_column = votes(np.where(counts > 0, divide(sums, counts), np.nan)[cells.cols[at]])
    if by_column.sum() < 0:
        return at[:0]
    if not by_column.any():  # its columns have no other cells, or only its sign is in doubt
        return at
    by_model = votes(expected_log_sizes(cells, others, at))
    if by_model.sum() >= 0:
        return at
    start, stop, total = _best_stretch(by_model)
    return at[start:stop] if total >= _FEWEST_CELLS else at[:0]
