"""Decides `center`, `scale` and `log` from a run's first cells, where the user has left them open.

The columns' spreads and the shape of their values say what would help. A fit to the values as they
are has the last word: data that it predicts almost exactly needs nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.data.spec import SCALE_OPTIONS, Spec
from streamcss.model import tuning
from streamcss.model.fit import fit, modelled, well_measured_rows
from streamcss.model.transform import logged_columns
from streamcss.numerics.arrays import Floats, Mask, divide, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

_FEWEST_CELLS, _FEWEST_IN_COLUMN = 30, 3
_MOST_CELLS, _ENOUGH_IN_COLUMN = 2**18, 40  # that are looked at
_MOST_COLUMNS_FITTED = 500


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
    negative = sample.by_column(sample.unscaled < 0)
    if not (signed := logged & (negative > np.maximum(tuning.MANY * sample.counts, 1))).any():
        return spec
    reasons = dict(spec.reasons or {})
    if not spec.scale:
        reasons["scale"] = "only some can be on the log scale"
    return replace(spec, log=_as_option(logged & ~signed), scale=True, reasons=reasons)


def _part_to_judge(sample: Sample, spec: Spec) -> Sample:
    """After growth, the earlier matrix, so that the scale stays. Of many cells, some rows."""
    if spec.grown_from:
        n_rows, n_cols = spec.grown_from.shape
        sample = sample.where((sample.rows < n_rows) & (sample.cols < n_cols))
    wanted = max(_MOST_CELLS, _ENOUGH_IN_COLUMN * sample.shape[1])
    if len(sample.keys) <= wanted:
        return sample
    rows = np.flatnonzero(sample.row_counts)
    rows = evenly(rows, max(len(rows) * wanted // len(sample.keys), 1))
    return sample.where(np.isin(sample.rows, rows))


def _is_enough(sample: Sample) -> bool:
    counts = sample.counts[sample.counts > 0]
    return len(sample.keys) >= _FEWEST_CELLS and bool(np.median(counts) >= _FEWEST_IN_COLUMN)


def _units_and_logarithms(sample: Sample, spec: Spec) -> dict[str, tuple[Any, str]]:
    positive, taken = sample.where(sample.unscaled > 0), dict[str, tuple[Any, str]]()
    logs = positive.with_values(np.log(positive.unscaled))
    is_skewed = spec.log is None and _is_skewed(sample, positive, logs)
    if spec.scale is None:
        if is_skewed:  # Logarithms even out the columns of one quantity, but not of several.
            lie_apart = logs.unscaled.var() > tuning.APART**2 * logs.pooled_variance()
            show_spreads = np.median(logs.counts) >= tuning.ENOUGH_FOR_A_UNIT
            is_mixed = lie_apart or (show_spreads and _are_drowned(logs, tuning.DROWNED_LOGS))
        else:
            is_mixed = _are_drowned(modelled(sample, spec)[0], tuning.DROWNED)
        if is_mixed:
            taken["scale"] = True, "their sizes differ so much that a few would decide"
    if spec.log is None and (taken or spec.scale):
        if (skewed := _skewed_columns(sample, positive, logs)).any():
            taken["log"] = _as_option(skewed), "they are very skewed"
    elif is_skewed:
        taken["log"] = True, "they span decades or are skewed"
    return taken


def _as_option(logged: Mask) -> bool | list[int]:
    return True if logged.all() else np.flatnonzero(logged).tolist() or False


def _spreads(sample: Sample) -> tuple[Floats, Mask]:
    """The logarithms of each column's standard deviation and of the spread of its bulk, which no
    rare hit widens; -inf if it was not seen to vary. And whether it is steady: its values do not
    span decades, so a few of them show its size."""
    cols, largest = sample.cols, np.maximum(*np.abs(sample.column_extents))
    # Each column in its own unit, so that no square overflows or vanishes.
    relative = sample.with_values(values := divide(sample.unscaled, largest[cols]))
    deviation, (low, middle, high) = relative.deviations(), relative.quantiles(1 / 7, 1 / 2, 6 / 7)
    (bulk,) = sample.with_values(np.abs(values - middle[cols])).quantiles(1 / 2)
    # A column that is mostly one value, such as 0, says nothing of its unit.
    bulk = np.where(bulk > 0, bulk, (high - low) / 3)
    is_judged = (sample.counts >= _FEWEST_IN_COLUMN) & (deviation > 1e-12)
    with np.errstate(all="ignore"):
        logs = np.where(is_judged, np.log([deviation, bulk]) + np.log(largest), -np.inf)
    return logs, 2 * sample.by_column(np.abs(values) < 1 / 30) < sample.counts


def _are_drowned(sample: Sample, ratio: float) -> bool:
    """Whether many columns vary `ratio` times less than the others, or a few have all the say."""
    logs, is_steady = _spreads(sample)
    judged = np.isfinite(logs[1])
    logs, is_steady, count = logs[:, judged], is_steady[judged], judged.sum()
    if count < 2:
        return False
    squares = np.exp(2 * (logs - logs.max(axis=1, keepdims=True)))
    shares = squares / squares.mean(axis=1, keepdims=True)
    is_drowned = (shares[0] < 1 / ratio**2) & (shares[1] < 1 / ratio) & is_steady
    loudest = np.sort(shares)[:, -max(count // 10, 1) :].sum(axis=1) / count
    is_dominated = is_steady.sum() >= max(5, count / 2) and loudest.min() > tuning.DOMINANT
    return bool(is_drowned.sum() >= tuning.MANY * len(judged) or is_dominated)


def _is_skewed(sample: Sample, positive: Sample, logs: Sample) -> bool:
    """All columns together, none being negative. `logs` are those of the `positive` values."""
    if len(logs.keys) < _FEWEST_CELLS or sample.extent[0] < 0 or _are_shares(sample, logs):
        return False
    plain, within = positive.pooled_variance(), logs.pooled_variance()
    if not (plain > 0 and within > tuning.LEAST_LOG_SPREAD**2):
        return False
    # The log likelihood ratio of a Box-Cox test, per cell.
    gain = np.log(plain / within) / 2 + np.log(sample.scale) - logs.unscaled.mean()
    is_wide = within > tuning.DECADES**2 / 4 and logs.unscaled.std() > tuning.DECADES
    if is_wide or gain > tuning.CLEARLY_SKEWED:
        return True
    if gain <= tuning.SOMEWHAT_SKEWED:
        return False
    # Their shape leaves it open, so fits on both scales settle it.
    overall, usual = _held_out_errors(sample, Spec())
    logged = _held_out_errors(sample, Spec(center=True, log=True))
    return logged[0] < overall and logged[1] < tuning.LESS_ERROR_IN_LOGS * usual


def _are_shares(sample: Sample, logs: Sample) -> bool:
    """Fractions or per cents, whose large values are the ones that matter."""
    high, highest = np.quantile(sample.unscaled, [0.99, 1])
    steps = np.diff(np.unique(logs.unscaled))
    if len(steps) > 3 and np.median(steps) > np.log(1.9):  # a series of dilutions
        return False
    return 0.5 < highest <= 1 or any(w / 2 < high <= highest <= 1.2 * w for w in (1, 100))


def _skewed_columns(sample: Sample, positive: Sample, logs: Sample) -> Mask:
    """The Box-Cox test for each column. One with few cells goes with the others."""
    plain, logged = (_spreads(each)[0][0] for each in (positive, logs))
    can_be: Mask = sample.column_extents[0] >= 0
    if not (judged := can_be & np.isfinite(plain + logged)).any():
        return np.asarray(judged)
    gains = np.zeros(len(judged))
    gains[judged] = plain[judged] - logged[judged] - logs.moments[0][judged]
    usual, counts, weight = np.median(gains[judged]), logs.counts * judged, tuning.ENOUGH_FOR_A_UNIT
    skewed = can_be & ((gains * counts + usual * weight) / (counts + weight) > tuning.SKEWED_COLUMN)
    # One scale for all is easier to read, and costs the others next to nothing.
    return can_be if skewed.mean() > 2 / 3 else skewed


def _share_of_means(sample: Sample) -> float:
    means, variance = sample.moments[0], np.sum(sample.deviations() ** 2)
    return float(means @ means / (means @ means + variance)) if variance else 0.0


def _needs_nothing(sample: Sample, change: Spec) -> bool:
    """Whether the values as they are leave next to no error in held-out cells; or little, and
    clearly less than they do after the `change`."""
    overall, usual = _held_out_errors(sample, Spec())
    if usual < tuning.NO_ERROR and overall < 2 * tuning.LITTLE_ERROR:
        return True
    return (
        max(overall, usual) <= tuning.LITTLE_ERROR
        and bool(change.scale or change.log)
        and overall < tuning.CLEARLY_LESS_ERROR * _held_out_errors(sample, change)[0]
    )


def _held_out_errors(sample: Sample, spec: Spec) -> tuple[float, float]:
    """As shares of the spread: overall, and in the usual column's own terms.

    NaN if too few cells can be held out, so that no comparison with them holds.
    """
    columns = evenly(np.flatnonzero(sample.counts), _MOST_COLUMNS_FITTED)
    sample, spec = sample.of_columns(columns), spec.of_columns(columns)
    none, everything = sample.keys[:0], np.arange(len(columns))
    places = np.flatnonzero(np.isin(sample.rows, well_measured_rows(sample, none)))
    places = places[RandomSource(0, "scale").uniform(len(places)) < 0.1]
    rows, cols, values = sample.cells(places)
    deviations = sample.deviations()
    if len(places) < _FEWEST_CELLS / 2 or not (varies := deviations[cols] > 0).any():
        return np.nan, np.nan
    training, transform = modelled(sample.without(places), spec)
    means, _ = fit(training, spec, none).guess_cells(training, rows, cols, everything)
    guesses = transform.back(means * training.scale, cols)
    errors = np.minimum(np.abs(guesses / sample.scale - values), 4)  # no value lies beyond 2
    errors = np.where(np.isnan(errors), deviations[cols], errors)
    overall = np.sqrt(divide(errors @ errors, np.sum((values - sample.moments[0][cols]) ** 2)))
    return float(overall), float(np.median(errors[varies] / deviations[cols[varies]]))
