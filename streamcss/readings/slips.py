"""Finds stretches of readings that were recorded in another way than the rest, such as one plate
in per cent among fractions.

Each kind of slip is undone on trial. The evidence for it is how much likelier that makes the
readings, given all the values and what earlier batches have shown of each row and column. This
works on ranks, and not with the factor model, which such a plate would bend to itself. The model
only gives a second opinion on a suspect stretch, and is fitted without it.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np

from streamcss.cells import cell_keys
from streamcss.data.spec import Spec
from streamcss.model import tuning
from streamcss.model.fit import fit
from streamcss.numerics.arrays import Floats, Ints, divide
from streamcss.numerics.sample import Sample

MOST_CELLS = 200_000  # beyond which the search would take a noticeable share of a run's time
_FEWEST_CELLS, _MOST_IN_BATCH, _PLATE = 16, 5, 96
_STEP, _BINS = 0.05, 600  # of the values' logarithms, on each side of their median
_KERNEL = np.exp(-0.5 * (np.arange(-20, 21) * _STEP / tuning.SLIP_BANDWIDTH) ** 2)
_MOST_PER_CELL = 9
_NUDGE = 1e-6
_MOST_RATIO = 1e6  # of a value to the usual size

Undo = Callable[[Floats], Floats]  # gives the values as they should have been
Slip = tuple[Ints, str]  # its keys and its cause

# As a run ends, its algorithm, its result and its session all ask about the same cells.
_last_search: dict[object, list[Slip]] = {}

_LOGARITHMS = "like logarithms, which the others are not"
_NO_LOGARITHMS = "as if only the others were logarithms"
# Each goes on from "they look".
_CAUSES: dict[Undo, str] = {
    lambda values: values / 100: "100 times too large, as if in per cent",
    lambda values: values * 100: "100 times too small, like fractions among per cents",
    lambda values: values / 1000: "1,000 times too large, as if in another unit",
    lambda values: values * 1000: "1,000 times too small, as if in another unit",
    np.negative: "as if their sign were changed",
    lambda values: 10**values: _LOGARITHMS,
    np.exp: _LOGARITHMS,
    np.exp2: _LOGARITHMS,
    np.log10: _NO_LOGARITHMS,
    np.log: _NO_LOGARITHMS,
    np.log2: _NO_LOGARITHMS,
}


class _Histogram:
    """Of some values, by their sign and the logarithm of their size."""

    def __init__(self, values: Floats) -> None:
        sizes = np.abs(values[values != 0])
        self._middle = np.log(np.median(sizes)) if len(sizes) else 0.0
        counts = np.bincount(bins := self.bins(values), minlength=4 * _BINS + 3)
        ranks = (np.cumsum(counts) - counts / 2 + 0.5) / (len(values) + 1)
        self.normal_scores = np.array([*map(NormalDist().inv_cdf, ranks.tolist())])
        self.own_scores = self.normal_scores[bins]
        counts[2 * _BINS + 1] = 0  # the zeros, which no factor changes
        self.density = np.convolve(
            divide(counts, len(sizes) * _KERNEL.sum() * _STEP), _KERNEL, "same"
        )

    def bins(self, values: Floats) -> Ints:
        """In the order of the values. NaN goes where no value is."""
        steps = np.rint((np.log(np.abs(values)) - self._middle) / _STEP)
        away = np.fmax(np.fmin(steps, _BINS), -_BINS) + _BINS + 1
        return np.array(2 * _BINS + 1 + np.where(values < 0, -away, away * (values != 0)), np.int64)


class _Effects:
    """The normal scores in each row, or in each column."""

    def __init__(self, lines: Ints, places: Ints, scores: Floats) -> None:
        """`lines` has every cell's. The `scores` at these `places` show how much lines differ."""
        self.lines, self.size = lines, lines.max() + 1
        self.known = counts, sums = self.tally(places, scores)
        variance = divide(sums @ sums - scores @ scores, counts @ (counts - 1))
        self.variance = float(np.clip(variance, 0.02, 0.95))
        # Neighbours may be alike, as wavelengths are. So many of them then tell no more than one.
        steps = np.diff(sums[counts > 0] / counts[counts > 0])
        self.alike = np.maximum(divide(self.variance * len(steps), steps @ steps), 1)

    def tally(self, places: Ints, scores: Floats) -> Floats:
        """For each line, how many of these cells it has, and the sum of their scores."""
        return np.array(
            [np.bincount(self.lines[places], each, self.size) for each in (None, scores)]
        )


def find_slips(sample: Sample, order: Sequence[Ints], only_last: bool = False) -> list[Slip]:
    """The batches of keys, and those in each, are in the `order` in which they were recorded.
    Cells in no batch count as the first."""
    if not 2 * _FEWEST_CELLS <= len(sample.keys) <= MOST_CELLS:
        return []
    batches = _batches(sample, order)
    arrays = sample.keys, sample.unscaled, *batches
    question = sample.shape, only_last, *(array.tobytes() for array in arrays)
    if (found := _last_search.get(question)) is None:
        _last_search.clear()
        found = _last_search[question] = _search(sample, batches, only_last)
    return found


def _search(sample: Sample, batches: list[Ints], only_last: bool) -> list[Slip]:
    found, values, everything = [], sample.unscaled.copy(), np.arange(len(sample.keys))
    with np.errstate(all="ignore"):  # many a value has no logarithm, or no power
        usual, sides = _Histogram(values), []
        for lines in sample.cells(everything)[:2]:
            side = _Effects(np.unique(lines, return_inverse=True)[1], everything, usual.own_scores)
            side.known[:] = 0  # a batch is first judged by the earlier ones alone
            sides.append(side)
        for places in batches:
            for _ in range(_MOST_IN_BATCH if not only_last or places is batches[-1] else 0):
                if not (likeliest := _likeliest(values, places, sides, usual)):
                    break
                at, undo = likeliest
                found.append((sample.keys[at], _CAUSES[undo]))
                values[at] = np.nan_to_num(undo(values[at]))  # or later ones would look wrong
                usual = _Histogram(values)
            for side in sides:
                side.known += side.tally(places, usual.own_scores[places])
    return found


def _batches(sample: Sample, order: Sequence[Ints]) -> list[Ints]:
    """Places in the sample, each once: two runs may have asked for the same cell."""
    is_new, listed = np.ones(len(sample.keys), dtype=bool), []
    for keys in order:
        places = sample.places_of(keys)
        listed.append(places[is_new[places]])
        is_new[places] = False
    listed.insert(0, np.flatnonzero(is_new))
    # Small batches are searched together, which is quicker.
    starts = np.cumsum([0, *map(len, listed[:-1])])
    starts = starts[np.unique(starts // (4 * _PLATE), return_index=True)[1]]
    return np.split(np.concatenate(listed), starts[1:])


def _trial(
    values: Floats, places: Ints, sides: list[_Effects], usual: _Histogram
) -> tuple[Callable[[Undo], Floats], Floats]:
    """For the cells at these places: a function that gives each one's log likelihood ratio for a
    slip, and the weights with which those add up."""
    values, expected, doubts = values[places], 0.0, []
    for side in sides:  # what its row and its column lead one to expect of a cell's normal score
        counts, sums = side.known[:, side.lines[places]]
        counts += (1 - side.variance) / side.variance
        expected += sums / counts
        doubts.append((1 - side.variance) / counts)
    variance = max(1 - sum(side.variance for side in sides), 0.05) + sum(doubts)
    crowding = 1.0
    for side, doubt in zip(sides, doubts, strict=True):  # cells of one line err together
        lines = side.lines[places]
        correlation = side.alike * doubt / variance + tuning.ALIKE_ANYWAY
        crowding += (np.minimum(np.bincount(lines)[lines], _PLATE) - 1) * correlation
    is_repeat = np.diff(values, prepend=np.nan) == 0  # as along sorted rows

    def log_likelihood(readings: Floats, stretch: Floats | float) -> Floats:
        scores = usual.normal_scores[bins := usual.bins(readings)]
        ratio = np.exp((scores**2 - (scores - expected) ** 2 / variance) / 2) / np.sqrt(variance)
        # The histogram is smoothed, so a great stretch would find too much in it.
        density = usual.density[bins] * np.fmin(stretch, 5) * (0.9 * ratio + 0.1)
        return np.asarray(np.log(density + tuning.UNSEEN_SHARE))

    as_they_are = log_likelihood(values, 1.0)

    def gains(undo: Undo) -> Floats:
        undone = undo(values)
        stretch = np.abs(undo(values * (1 + _NUDGE)) / undone - 1) / _NUDGE  # of the logarithms
        ratios = (log_likelihood(undone, stretch) - as_they_are) * (undone != 0)
        ratios[np.isnan(undone)] = -np.inf
        return np.where(values == 0, 0.0, np.clip(ratios, -_MOST_PER_CELL, _MOST_PER_CELL))

    return gains, np.where(is_repeat, 0.1, 1.0) / crowding


def _likeliest(
    values: Floats, places: Ints, sides: list[_Effects], usual: _Histogram
) -> tuple[Ints, Undo] | None:
    """The places of the likeliest slip among these places, and what undoes it."""
    suspects, (gains_of, weights) = [], _trial(values, places, sides, usual)
    for undo in _CAUSES:
        if ((gains := gains_of(undo)) > 0).sum() < _FEWEST_CELLS:
            continue
        stretch, total = _best_stretch(gains * weights)
        at, gains = places[stretch], gains[stretch]
        if total < 1 or not _FEWEST_CELLS <= len(at) <= len(values) / 2:
            continue
        if gains.sum() < np.count_nonzero(gains) / 4:
            continue  # too faint to be worth the second look
        # The stretch has made its own values look usual. So it is judged again without them, and
        # beside all other cells of its rows and columns, the later ones too.
        others = np.delete(np.arange(len(values)), at)
        without = _Histogram(values[others])
        from_others = [_Effects(side.lines, others, without.own_scores) for side in sides]
        gains_alone, weights_alone = _trial(values, at, from_others, without)
        gains = gains_alone(undo)
        agree = (gains > 1).sum() >= tuning.SLIP_AGREEMENT * np.count_nonzero(gains)
        if agree and (evidence := gains @ weights_alone) >= tuning.SLIP_EVIDENCE:
            suspects.append((evidence, at, undo))
    for _, at, undo in sorted(suspects, key=lambda each: -each[0]):
        if len(at := _unexpected_part(values, at, undo, *sides)):
            return at, undo
    return None


def _best_stretch(gains: Floats) -> tuple[slice, float]:
    """The one that has the greatest sum, and that sum."""
    sums = np.r_[0, np.cumsum(gains)]
    stop = np.argmax(sums - np.minimum.accumulate(sums))
    start = stop - np.argmin(sums[stop::-1])
    return slice(start, stop), sums[stop] - sums[start]


def _unexpected_part(values: Floats, at: Ints, undo: Undo, rows: _Effects, cols: _Effects) -> Ints:
    """What is left of a stretch, once the other cells have predicted the sizes of its values.

    A column may have its own unit, and a search for high cells finds many extreme ones in a row.
    """
    sizes, undone = np.log(np.abs(values)), np.log(np.abs(undo(values[at])))

    def votes(expected: Floats) -> Floats:
        """1 where undoing brings a value nearer, and -1 where it takes it further away."""
        now, after = np.abs(sizes[at] - expected), np.abs(undone - expected)
        return 1.0 * (after < now) - (now < after)

    others = np.setdiff1d(np.flatnonzero(values), at)
    counts, sums = cols.tally(others, sizes[others])
    by_column = votes((sums / counts)[cols.lines[at]])
    if by_column.sum() < 0:
        return at[:0]
    if not by_column.any():  # its columns have no other cells, or only its sign is in doubt
        return at

    # The model sees the others on a scale that no wrong plate dominates.
    usual, is_positive = np.median(np.abs(values[others])), values[others].min() > 0
    tamed = sizes if is_positive else np.arcsinh(np.clip(values / usual, -_MOST_RATIO, _MOST_RATIO))
    keys = cell_keys(rows.lines, cols.lines, rows.size)
    sample = Sample((rows.size, cols.size), keys[others], tamed[others], scale=1.0)
    model = fit(sample, Spec(center=True), chosen=at[:0])
    guesses = model.guess_cells(sample, rows.lines[at], cols.lines[at], np.arange(cols.size))
    by_model = votes(guesses[0] if is_positive else np.log(usual * np.sinh(np.hypot(*guesses))))
    if by_model.sum() >= 0:
        return at
    stretch, total = _best_stretch(by_model)
    return at[stretch] if total >= _FEWEST_CELLS else at[:0]
