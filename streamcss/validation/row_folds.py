"""How well new rows are predicted from the chosen columns, by cross-validation over the rows.

The model is fitted again without each fold of rows. Those rows are then predicted from their
chosen columns alone, and compared with their other measured cells.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamcss.data.spec import Spec
from streamcss.model import tuning
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.fit import as_logistic, fit, well_measured_rows, with_panel
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, Mask, divide, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

FOLDS = 5
_Z = 1.645  # of a 90% interval
_NEW_BATCH = 3  # the interval also allows for the luck of a new batch this many times smaller


class Fold(NamedTuple):
    rows: Ints
    training: Sample  # the other rows
    model: Model  # fitted to those


class Trial(NamedTuple):
    """Some rows of a fold, and the columns from which they are predicted."""

    fold: Fold
    rows: Ints
    panel: Ints


class Errors(NamedTuple):
    """For each cell, rows × columns."""

    missed: Floats  # the squared error of the prediction; 0 where nothing was measured
    spread: Floats  # the squared error of the column's mean
    standardised: Floats  # the error in standard deviations; NaN there, and in the panel
    in_panel: Mask
    scored: Mask  # for each column, whether it has cells enough to be judged by


def make_folds(sample: Sample, spec: Spec, chosen: Ints, start: Model) -> list[Fold]:
    """None at all if there are too few rows. `start` is the fit to all of them."""
    rows = evenly(well_measured_rows(sample, chosen), max(DENSE_CELLS // sample.shape[1], 50))
    rows = rows[RandomSource(0, "folds").permutation(len(rows))]
    folds = []
    for left_out in np.array_split(rows, FOLDS) if len(rows) >= FOLDS else []:
        training = sample.without_rows(left_out)
        model = fit(training, spec, chosen, start=start, more_factors=False)
        model = as_logistic(model, training, spec, chosen) if start.logits else model
        folds.append(Fold(left_out, training, model))
    return folds


def best_rank(trials: Sequence[Trial], sample: Sample, rank: int, weights: Floats) -> int:
    """How many of its `rank` factors a model should use for new rows.

    Where rows are few, some factors only fit the noise of single rows. They help to fill in those
    rows, and mislead about any other.
    """
    if rank * tuning.ROWS_PER_FACTOR <= sum(len(trial.rows) for trial in trials):
        return rank
    everything = np.arange(sample.shape[1])
    truths = [sample.dense(everything, trial.rows) for trial in trials]

    def squared_error(count: int) -> float:
        total = 0.0
        for (fold, rows, panel), truth in zip(trials, truths, strict=True):
            posterior = fold.model.with_rank(count).of_rows(sample, rows, panel)
            errors = (truth - posterior.mean(everything)) * weights
            total += np.nansum(np.delete(errors, panel, axis=1) ** 2)
        return total

    return min([rank >> halvings for halvings in range(rank.bit_length() or 1)], key=squared_error)


def errors_of(
    trials: Sequence[Trial], sample: Sample, chosen: Ints, unit: Floats, by_column: bool = False
) -> Errors:
    """In this `unit` for each column, and weighted to stand for whole rows.

    A trial's panel has no error. But `by_column`, that must be so for the `chosen` alone.
    """
    everything, parts = np.arange(sample.shape[1]), []
    for fold, rows, panel in trials:
        truth = sample.dense(everything, rows)
        model = with_panel(fold.model, fold.training, chosen, panel)
        model = replace(model.for_new_rows(), row_trend=model.row_trend)
        posterior, se = model.of_rows(sample, rows, panel), sample.dense_errors(everything, rows)
        se = np.zeros(truth.shape) if se is None else se
        errors = truth - posterior.mean(everything)
        errors[:, panel] *= 0.0
        if by_column:
            others = np.setdiff1d(panel, chosen)
            from_chosen = model.of_rows(sample, rows, chosen)
            errors[:, others] = truth[:, others] - from_chosen.mean(others)
            errors[:, chosen] = 0.0 * truth[:, chosen]
        deviations = posterior.deviation(everything)
        standardised = errors / np.hypot(deviations, se)
        standardised[:, panel] = np.nan
        in_panel = np.broadcast_to(np.isin(everything, panel), truth.shape)
        in_units = (each / unit for each in (errors, truth, deviations, se))
        parts.append((*in_units, standardised, in_panel))
    errors, truth, deviations, se, standardised, in_panel = map(
        np.concatenate, zip(*parts, strict=True)
    )
    missed = errors**2
    # Errors of rounding would make a row that lacks a chosen cell look certain.
    rounding = (missed < 1e-12) & (deviations < 1e-3) & np.isfinite(standardised)
    if rounding.sum() > np.isfinite(standardised).sum() / 2:
        standardised[:] = np.nan

    seen = ~np.isnan(missed)
    seen &= seen.sum(axis=0) > 1  # one cell says nothing of its column's spread
    # Known noise is taken out of both squares, and the noisier cells count for less.
    weights = _raked(
        seen * divide(deviations, np.hypot(deviations, se)) ** 2 if se.any() else 1.0 * seen,
        np.isin(everything, chosen),
    )
    missed, truth = np.where(seen, missed - se**2 * (errors != 0), 0.0), np.where(seen, truth, 0.0)
    # A mean of few cells lies too close to them, and one of all rows not quite on a new row.
    unbiased = divide(1 + 1 / len(truth), 1 - (weights**2).sum(axis=0))
    spread = (truth - (truth * weights).sum(axis=0)) ** 2 * unbiased - se**2
    return Errors(
        missed * weights, spread * weights, standardised, in_panel, np.asarray(seen.any(axis=0))
    )


def r_squared(missed: Floats, spread: Floats, luck: int = _NEW_BATCH) -> Estimates:
    """1 − Σ missed / Σ spread over the rows, with a 90% interval for a batch of new ones."""
    top, bottom = missed.sum(axis=0), spread.sum(axis=0)
    influence = divide(missed, top) - divide(spread, bottom)
    width = _Z * np.sqrt((1 + luck) * (influence**2).sum(axis=0))
    ratio = np.where(bottom > 0, divide(top, bottom), np.nan)
    # Less known noise, the errors can add up to next to nothing, where logarithms do not work.
    least = np.where(width > 2, np.abs(ratio) * width, 0.0) * (missed < 0).any(axis=0)
    ratio, factor = np.maximum(ratio, 0.0), np.exp(np.where(least > 0, 0.0, width))
    return Estimates(1 - ratio, 1 - ratio * factor - least, 1 - ratio / factor * (least == 0))


def overall_r_squared(errors: Errors, weights: Floats) -> Estimate | None:
    figures = r_squared(errors.missed @ weights, errors.spread @ weights)
    return None if np.isnan(figures[0]) else Estimate(*map(float, figures))


def share_removed(squares: Floats, before: Floats) -> Estimate | None:
    """Of the squared errors `before`, in the same cells, with a 90% interval."""
    usable = ~np.isnan(squares + before)
    figures = r_squared(squares[usable], before[usable], luck=0)
    return None if np.isnan(figures[0]) else Estimate(*map(float, figures))


def _raked(seen: Floats, chosen: Mask) -> Floats:
    """Weights under which every row and every column counts alike, however many cells it has."""
    weights = np.where(chosen, 0.0, seen)
    for _ in range(4):
        weights = divide(weights, weights.sum(axis=1, keepdims=True))
        weights = divide(weights, weights.sum(axis=0))
    return np.where(chosen, divide(seen, seen.sum(axis=0)), weights)
