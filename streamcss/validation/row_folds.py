"""How well new rows are predicted from the chosen columns, by cross-validation over the rows.

The model is fitted again without each fold of rows. Those rows are then predicted from their
chosen columns alone, and compared with their other measured cells.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamcss.data.spec import Spec
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.fit import as_logistic, fit, well_measured_rows, with_panel
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, Mask, divide, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

FOLDS = 5
_Z = 1.645  # of a 90% interval


class Fold(NamedTuple):
    places: Ints  # among the rows that are held out in turn
    training: Sample  # the other rows
    model: Model  # fitted to those
    panel: Ints  # the columns from which the fold's rows are predicted


class Errors(NamedTuple):
    """For each cell, rows × columns. A column of squares adds up to its mean square."""

    missed: Floats  # the squared error of the prediction; 0 where nothing was measured
    spread: Floats  # the squared error of the column's mean
    standardised: Floats  # the error in standard deviations; NaN there, and in the panel
    in_panel: Mask
    unscored: Mask  # the columns, other than the chosen, with too few cells to be judged by


class RowFolds:
    """In the matrix made of some `columns`, which include the chosen ones. With too few rows there
    are no folds, and so no errors."""

    def __init__(
        self, sample: Sample, spec: Spec, chosen: Ints, start: Model, columns: Ints
    ) -> None:
        """`start` is the fit to all the rows."""
        sample, spec = sample.of_columns(columns), spec.of_columns(columns)
        chosen, start = np.searchsorted(columns, chosen), start.of_columns(columns)
        self._sample, self.spec, self._chosen, self._start = sample, spec, chosen, start
        rows = evenly(well_measured_rows(sample, chosen), max(DENSE_CELLS // len(columns), 50))
        count = len(rows) if len(rows) >= FOLDS else 0
        self.rows = rows[RandomSource(0, "folds").permutation(count)]
        everything = np.arange(len(columns))
        self._truth, se = (
            sample.dense(everything, self.rows),
            sample.dense_errors(everything, self.rows),
        )
        self._se = np.zeros(self._truth.shape) if se is None else se
        self.folds: list[Fold] = []
        for places in np.array_split(np.arange(count), FOLDS) if count else []:
            training = sample.where(~np.isin(sample.rows, self.rows[places]))
            model = fit(training, spec, chosen, start=start, more_factors=False)
            if start.logits:
                model = as_logistic(model, training, spec, chosen)
            self.folds.append(Fold(places, training, model, chosen))

    def errors(self, rank: int, count: int | None = None, by_column: bool = False) -> Errors:
        """Of the strongest `rank` factors, from the first `count` columns of each panel.

        A fold's panel has no error, and a column that cannot be scored counts as not predicted.
        But `by_column`, the chosen columns alone have no error, and such a column has no squares.
        """
        sample, chosen, everything = self._sample, self._chosen, np.arange(self._sample.shape[1])
        truth, se, is_chosen = self._truth, self._se, np.isin(everything, chosen)
        guesses, deviations = np.empty((2, *truth.shape))
        in_panel = np.zeros(truth.shape, dtype=bool)
        for places, training, model, panel in self.folds:
            rows, panel = self.rows[places], panel[:count]
            model = with_panel(model.with_rank(rank), training, chosen, panel)
            model = replace(model.for_new_rows(), row_trend=model.row_trend)
            posterior = model.of_rows(sample, rows, panel)
            guesses[places] = posterior.mean(everything)
            deviations[places] = posterior.deviation(everything)
            in_panel[places[:, None], panel] = True
            if by_column:
                guesses[places[:, None], panel] = model.of_rows(sample, rows, chosen).mean(panel)
        errors = truth - np.where(is_chosen if by_column else in_panel, truth, guesses)
        standardised = np.where(in_panel, np.nan, errors / np.hypot(deviations, se))

        unit = self._start.error_units(bool(self.spec.scale))
        errors, truth, deviations, se = (each / unit for each in (errors, truth, deviations, se))
        # Errors of rounding would make a row that lacks a chosen cell look certain.
        is_rounding = (errors**2 < 1e-12) & (deviations < 1e-3)
        if 2 * is_rounding.sum(where=(is_judged := np.isfinite(standardised))) > is_judged.sum():
            standardised[:] = np.nan

        seen = ~np.isnan(errors)
        seen &= seen.sum(axis=0) > 1  # one cell says nothing of its column's spread
        # Known noise is taken out of both squares, and the noisier cells count for less.
        precision = np.where(se > 0, divide(deviations, np.hypot(deviations, se)) ** 2, 1.0)
        weights = _raked(seen * precision, is_chosen)
        missed = np.where(seen, errors**2 - se**2 * (errors != 0), 0.0)
        truth = np.where(seen, truth, 0.0)
        # A mean of few cells lies too close to them, and one of all rows not quite on a new row.
        per_row = divide(1, len(truth))
        unbiased = divide(1 + per_row, 1 - (weights**2).sum(axis=0))
        spread = (truth - (truth * weights).sum(axis=0)) ** 2 * unbiased - se**2

        unscored = ~seen.any(axis=0) & ~is_chosen
        variances = self._start.variances * (self._start.units.unit / unit) ** 2
        lost = 0.0 if by_column else variances * unscored * per_row
        squares = missed * weights + lost, spread * weights + lost
        return Errors(*squares, standardised, in_panel, unscored)


def _raked(seen: Floats, chosen: Mask) -> Floats:
    """Weights under which every row and every column counts alike, however many cells it has."""
    weights = np.where(chosen, 0.0, seen)
    for _ in range(4):
        weights = divide(weights, weights.sum(axis=1, keepdims=True))
        weights = divide(weights, weights.sum(axis=0))
    return np.where(chosen, divide(seen, seen.sum(axis=0)), weights)


def r_squared(missed: Floats, spread: Floats, luck: int) -> Estimates:
    """1 − Σ missed / Σ spread over the rows, with a 90% interval. That also allows for the `luck`
    of a batch of new rows which is so many times smaller."""
    top, bottom = missed.sum(axis=0), spread.sum(axis=0)
    influence = divide(missed, top) - divide(spread, bottom)
    width = _Z * np.sqrt((1 + luck) * (influence**2).sum(axis=0))
    ratio = np.where(bottom > 0, divide(top, bottom), np.nan)
    # Less known noise, the errors can add up to next to nothing, where logarithms do not work.
    least = np.where(width > 2, np.abs(ratio) * width, 0.0) * (missed < 0).any(axis=0)
    ratio, factor = np.maximum(ratio, 0.0), np.exp(np.where(least > 0, 0.0, width))
    return Estimates(1 - ratio, 1 - ratio * factor - least, 1 - ratio / factor * (least == 0))


def share_removed(squares: Floats, before: Floats, luck: int = 0) -> Estimate | None:
    """The same for one list of squared errors, and those `before` it in the same places."""
    usable = ~np.isnan(squares + before)
    figures = r_squared(squares[usable], before[usable], luck)
    return None if np.isnan(figures.value) else Estimate(*map(float, figures))
