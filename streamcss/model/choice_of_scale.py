"""Decides `center`, `scale` and `log` from a run's first cells, where the user has left them open.

The columns' spreads and the shape of their values say what would help. A fit to the values as they
are has the last word: data that it predicts almost exactly needs nothing.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcss.data.spec import SCALE_OPTIONS, Spec
from streamcss.model import tuning
from streamcss.model.fit import fit, modelled, well_measured_rows
from streamcss.model.transform import Transform, logged_columns
from streamcss.numerics.arrays import Floats, Mask, divide, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

_FEWEST_CELLS, _FEWEST_IN_COLUMN = 30, 3
_MOST_CELLS, _ENOUGH_IN_COLUMN = 2**18, 40  # that are looked at
_MOST_COLUMNS_FITTED = 500


class Spreads(NamedTuple):
    """The logarithms of two measures of each column's spread. -inf if it was not seen to vary."""

    deviation: Floats
    bulk: Floats  # the median distance from its median, which no rare hit widens
    is_steady: Mask  # its values do not span decades, so a few of them show its size

    @classmethod
    def of(cls, sample: Sample) -> "Spreads":
        cols, largest = sample.keys // sample.shape[0], np.maximum(*np.abs(sample.column_extents))
        # Each column in its own unit, so that no square overflows or vanishes.
        relative = Sample(sample.shape, sample.keys, divide(sample.unscaled, largest[cols]), 1.0)
        deviation = np.sqrt(divide(relative.moments[1], sample.counts - 1))
        # A column that is mostly one value, such as 0, says nothing of its unit.
        low, middle, high = _quantiles(relative.unscaled, sample, (1 / 7, 1 / 2, 6 / 7))
        (bulk,) = _quantiles(np.abs(relative.unscaled - middle[cols]), sample, (1 / 2,))
        bulk = np.where(bulk > 0, bulk, (high - low) / 3)
        is_judged = (sample.counts >= _FEWEST_IN_COLUMN) & (deviation > 1e-12)
        with np.errstate(all="ignore"):
            logs = np.log([deviation, bulk]) + np.log(largest)
        tiny = np.bincount(cols, np.abs(relative.unscaled) < 1 / 30, sample.shape[1])
        deviation, bulk = np.where(is_judged, logs, -np.inf)
        return cls(deviation, bulk, 2 * tiny < sample.counts)

    def drown(self, ratio: float = tuning.DROWNED) -> bool:
        """Whether many columns vary `ratio` times less than the others do."""
        if (judged := np.isfinite(self.bulk)).sum() < 2:
            return False
        squares = np.array([np.exp(2 * (each[judged] - each[judged].max())) for each in self[:2]])
        shares = squares / squares.mean(axis=1, keepdims=True)
        is_drowned = (shares[0] < 1 / ratio**2) & (shares[1] < 1 / ratio) & self.is_steady[judged]
        loudest = np.sort(shares)[:, -max(int(judged.sum()) // 10, 1) :].sum(axis=1) / judged.sum()
        is_dominated = (
            self.is_steady[judged].sum() >= max(5, judged.sum() / 2)
            and loudest.min() > tuning.DOMINANT
        )
        return bool(is_drowned.sum() >= tuning.MANY * len(judged) or is_dominated)


def _quantiles(values: Floats, sample: Sample, shares: tuple[float, ...]) -> Floats:
    """For each column, of these values, which stand in the sample's places."""
    ordered = np.r_[values[np.lexsort((values, sample.keys // sample.shape[0]))], 0.0]
    places = np.rint(np.outer(shares, np.maximum(sample.counts - 1, 0))).astype(np.int64)
    return np.asarray(ordered[np.cumsum(sample.counts) - sample.counts + places])


def with_scale_chosen(spec: Spec, sample: Sample) -> Spec:
    """The spec as it is, if nothing is open or the cells are still too few to tell."""
    open_options = [name for name in SCALE_OPTIONS if getattr(spec, name) is None]
    if not open_options or not _is_enough(sample := _part_to_judge(sample, spec)):
        return spec
    taken: dict[str, tuple[Any, str]] = {}
    if not spec.goal_class.keeps_units:
        taken = _units_and_logarithms(sample, spec)
    if spec.center is None:
        if taken or spec.scale or spec.log:
            taken["center"] = True, "that goes with this scale"
        elif (share := _share_of_means(sample)) > tuning.MEANS:
            taken["center"] = True, f"those are {min(share, 0.999):.1%} of the matrix"
    change = Spec(**{name: value for name, (value, _) in taken.items()})
    if taken and not (spec.scale or spec.log) and _needs_nothing(sample, change):
        taken = {}
    if spec.center is None and spec.predicts_new_rows:
        taken.setdefault("center", (True, "they are to predict new rows"))
    values: dict[str, Any] = {name: taken.get(name, (False,))[0] for name in open_options}
    reasons = dict(spec.reasons or {}) | {name: why for name, (_, why) in taken.items()}
    return replace(spec, **values, reasons=reasons or None)


def without_signed_logs(spec: Spec, sample: Sample) -> Spec:
    """A column that turns out to have both signs, such as one that was added, leaves a log scale
    that the run took of its own accord."""
    if not spec.decided("log"):
        return spec
    logged = logged_columns(spec.log, sample.shape[1])
    negative = np.bincount(sample.keys[sample.unscaled < 0] // sample.shape[0], None, len(logged))
    if not (signed := logged & (negative > np.maximum(tuning.MANY * sample.counts, 1))).any():
        return spec
    reasons = dict(spec.reasons or {})
    if not spec.scale:
        reasons["scale"] = "only some can be on the log scale"
    return replace(spec, log=_as_option(logged & ~signed), scale=True, reasons=reasons)


def _part_to_judge(sample: Sample, spec: Spec) -> Sample:
    """After growth, the earlier matrix, so that the scale stays. Of many cells, some rows."""
    if spec.grown_from:
        (n_rows, n_cols), cols = spec.grown_from.shape, sample.keys // sample.shape[0]
        sample = sample.where((sample.rows < n_rows) & (cols < n_cols))
    wanted = max(_MOST_CELLS, _ENOUGH_IN_COLUMN * sample.shape[1])
    if len(sample.keys) <= wanted:
        return sample
    rows = np.flatnonzero(sample.row_counts)
    rows = evenly(rows, max(len(rows) * wanted // len(sample.keys), 1))
    return sample.without_rows(np.setdiff1d(np.arange(sample.shape[0]), rows))


def _is_enough(sample: Sample) -> bool:
    counts = sample.counts[sample.counts > 0]
    return len(sample.keys) >= _FEWEST_CELLS and bool(np.median(counts) >= _FEWEST_IN_COLUMN)


def _units_and_logarithms(sample: Sample, spec: Spec) -> dict[str, tuple[Any, str]]:
    shapes, taken = _Shapes(sample), dict[str, tuple[Any, str]]()
    is_skewed = spec.log is None and shapes.are_skewed()
    if spec.scale is None:
        if spec.log:
            is_mixed = Spreads.of(Transform.of(sample, spec).of_sample(sample)).drown()
        elif is_skewed:  # logarithms even out the columns of one quantity, but not of several
            is_mixed = shapes.lie_apart() or shapes.vary_unequally()
        else:
            is_mixed = Spreads.of(sample).drown()
        if is_mixed:
            taken["scale"] = True, "their sizes differ so much that a few would decide"
    if spec.log is None and (taken or spec.scale):
        if (skewed := shapes.skewed_columns()).any():
            taken["log"] = _as_option(skewed), "they are very skewed"
    elif is_skewed:
        taken["log"] = True, "they span decades or are skewed"
    return taken


def _as_option(logged: Mask) -> bool | list[int]:
    return True if logged.all() else np.flatnonzero(logged).tolist() or False


class _Shapes:
    """How the positive values of each column compare with their logarithms."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._positive = sample, sample.where(sample.unscaled > 0)
        positive = self._positive
        self._logs = Sample(sample.shape, positive.keys, np.log(positive.unscaled), 1.0)
        self._spare = np.maximum(positive.counts - 1, 0).sum()
        self._within = float(divide(self._logs.moments[1].sum(), self._spare))

    def are_skewed(self) -> bool:
        """All of them together, none being negative."""
        positive, logs = self._positive, self._logs.unscaled
        if len(logs) < _FEWEST_CELLS or self._sample.extent[0] < 0 or self._are_shares():
            return False
        plain = divide(positive.moments[1].sum(), self._spare)
        if not (plain > 0 and self._within > tuning.LEAST_LOG_SPREAD**2):
            return False
        # The log likelihood ratio of a Box-Cox test, per cell.
        gain = np.log(plain / self._within) / 2 + np.log(positive.scale) - logs.mean()
        is_wide = self._within > tuning.DECADES**2 / 4 and logs.std() > tuning.DECADES
        if is_wide or not tuning.SOMEWHAT_SKEWED < gain <= tuning.CLEARLY_SKEWED:
            return bool(is_wide or gain > tuning.CLEARLY_SKEWED)
        # Their shape leaves it open, so fits on both scales settle it.
        as_given = _held_out_errors(self._sample, Spec())
        logged = _held_out_errors(self._sample, Spec(center=True, log=True))
        if as_given is None or logged is None:
            return False
        return logged[0] < as_given[0] and logged[1] < tuning.LESS_ERROR_IN_LOGS * as_given[1]

    def _are_shares(self) -> bool:
        """Fractions or per cents, whose large values are the ones that matter."""
        values = self._sample.unscaled
        high, highest = np.quantile(values, [0.99, 1])
        steps = np.diff(np.unique(self._logs.unscaled))
        if len(steps) > 3 and np.median(steps) > np.log(1.9):  # a series of dilutions
            return False
        return bool(0.5 < highest <= 1 or any(w / 2 < high <= highest <= 1.2 * w for w in (1, 100)))

    def lie_apart(self) -> bool:
        """Whether the sizes of different columns' values hardly overlap."""
        return bool(self._logs.unscaled.var() > tuning.APART**2 * self._within)

    def vary_unequally(self) -> bool:
        """Whether the logarithms of some columns would drown those of others."""
        is_known = np.median(self._logs.counts) >= tuning.ENOUGH_FOR_A_UNIT
        return bool(is_known and Spreads.of(self._logs).drown(tuning.DROWNED_LOGS))

    def skewed_columns(self) -> Mask:
        """The same test for each column. One with few cells goes with the others."""
        counts, means = self._logs.counts, self._logs.moments[0]
        plain, logged = (Spreads.of(each).deviation for each in (self._positive, self._logs))
        can_be = ~(self._sample.column_extents[0] < 0) & (self._sample.counts > 0)
        if not (judged := can_be & np.isfinite(plain + logged)).any():
            return np.asarray(judged)
        gains = np.zeros(len(counts))
        gains[judged] = plain[judged] - logged[judged] - means[judged]
        usual, weight = np.median(gains[judged]), tuning.ENOUGH_FOR_A_UNIT
        gains = (gains * counts * judged + usual * weight) / (counts * judged + weight)
        skewed = can_be & (gains > tuning.SKEWED_COLUMN)
        # One scale for all is easier to read, and costs the others next to nothing.
        return np.asarray(can_be if skewed.mean() > 2 / 3 else skewed)


def _share_of_means(sample: Sample) -> float:
    means, squares = sample.moments
    variance = divide(squares, sample.counts - 1).sum()
    return float(means @ means / (means @ means + variance)) if variance else 0.0


def _needs_nothing(sample: Sample, change: Spec) -> bool:
    """Whether the values as they are leave next to no error in held-out cells; or little, and
    clearly less than they do after the `change`."""
    if (errors := _held_out_errors(sample, Spec())) is None:
        return False
    overall, usual = errors
    if usual < tuning.NO_ERROR and overall < 2 * tuning.LITTLE_ERROR:
        return True
    if max(overall, usual) > tuning.LITTLE_ERROR or not (change.scale or change.log):
        return False
    changed = _held_out_errors(sample, change)
    return changed is not None and overall < tuning.CLEARLY_LESS_ERROR * changed[0]


def _held_out_errors(sample: Sample, spec: Spec) -> tuple[float, float] | None:
    """As shares of the spread: overall, and in the usual column's own terms."""
    columns = evenly(np.flatnonzero(sample.counts), _MOST_COLUMNS_FITTED)
    sample, spec = sample.of_columns(columns), spec.of_columns(columns)
    none, everything = sample.keys[:0], np.arange(len(columns))
    places = np.flatnonzero(np.isin(sample.rows, well_measured_rows(sample, none)))
    places = places[RandomSource(0, "scale").uniform(len(places)) < 0.1]
    rows, cols, values = sample.cells(places)
    deviations = np.sqrt(divide(sample.moments[1], sample.counts - 1))
    if len(places) < _FEWEST_CELLS / 2 or not (varies := deviations[cols] > 0).any():
        return None
    training, transform = modelled(sample.without(places), spec)
    distinct, down = np.unique(rows, return_inverse=True)
    posterior = fit(training, spec, none).posterior(
        training.dense(everything, distinct), everything
    )
    guesses = transform.back(posterior.mean(everything) * training.scale, everything)[down, cols]
    errors = np.minimum(np.abs(guesses / sample.scale - values), 4)  # no value lies beyond 2
    errors = np.where(np.isnan(errors), deviations[cols], errors)
    overall = np.sqrt(divide(errors @ errors, np.sum((values - sample.moments[0][cols]) ** 2)))
    return float(overall), float(np.median(errors[varies] / deviations[cols[varies]]))
