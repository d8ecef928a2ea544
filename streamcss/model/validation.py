"""How well new rows are predicted from the chosen columns, by cross-validation over the rows.

The model is fitted again without each fold of rows. Those rows are then predicted from their
chosen columns alone, and compared with their other measured cells.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcss.model.aim import Aim
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.fitting import Units, fit
from streamcss.model.predictor import Predictor
from streamcss.model.window import Window
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

_FOLDS, _FEWEST_ROWS = 5, 5
_MOST_CELLS = 2**21
_Z = 1.645  # of a 90% interval
_NEW_BATCH = 3  # the interval also allows for the luck of a new batch this many times smaller


class Errors(NamedTuple):
    """For each cell, rows × columns, and 0 where it was not measured."""

    missed: Floats  # the squared error of the prediction
    spread: Floats  # the squared error of the column's mean
    scores: Floats  # flat: the errors in standard deviations, outside the chosen columns


class Contest(NamedTuple):
    """How columns were chosen: the `fixed` ones, and the best of the `pool` on the sample."""

    fixed: list[int]
    pool: Mask


class CrossValidation:
    def __init__(
        self, sample: Sample, chosen: Ints, units: Units, bounds: tuple[Floats, Floats]
    ) -> None:
        self._sample, self._chosen, self._bounds = sample, chosen, bounds
        self._units = units
        rows = sample.rows_beyond(chosen)
        # A row with only a stray cell or two would stand for more of the matrix than it can.
        counts = np.bincount(sample.rows, minlength=sample.shape[0])[rows]
        beyond = np.maximum(counts - len(chosen), 1)
        rows = rows[beyond >= divide(beyond @ beyond, beyond.sum()) / 8]
        rows = evenly(rows, max(_MOST_CELLS // sample.shape[1], 50))
        rows = rows[RandomSource(0, "folds").permutation(len(rows))]
        self._folds = [] if len(rows) < _FEWEST_ROWS else np.array_split(rows, _FOLDS)
        self._models = [fit(sample.without_rows(fold), chosen, units) for fold in self._folds]

    def __bool__(self) -> bool:
        return bool(self._folds)

    def chosen_again(self, contest: Contest | None, aim: Aim) -> list[Ints]:
        """The columns that would have been chosen without each fold.

        Those that were chosen with it suit its rows better than they will suit new ones.
        """
        if contest is None or contest.pool.sum() + len(contest.fixed) <= len(self._chosen):
            return [self._chosen] * len(self._folds)
        choices = []
        for fold, model in zip(self._folds, self._models, strict=True):
            rows = np.setdiff1d(np.concatenate(self._folds), fold)
            fitted = partial(lambda own: own, model)
            window = Window(self._sample, rows, self._units, fitted, aim.weights)
            panel = aim.panel(contest.pool, len(self._chosen))
            choices.append(np.array(window.best(*contest, len(self._chosen), panel), np.int64))
        return choices

    def errors(self, choices: list[Ints]) -> Errors:
        """With these columns in each fold, weighted to stand for whole rows."""
        missed, truth, scores = map(np.concatenate, zip(*self._by_fold(choices), strict=True))
        seen = ~np.isnan(missed)
        seen &= seen.sum(axis=0) > 1  # one cell says nothing of its column's spread
        weights = _raked(seen, np.isin(np.arange(seen.shape[1]), self._chosen))
        missed, truth = np.where(seen, missed, 0.0), np.where(seen, truth, 0.0)
        # A mean of few cells lies too close to them, and one of all rows not quite on a new row.
        unbiased = divide(1 + 1 / len(truth), 1 - (weights**2).sum(axis=0))
        spread = (truth - (truth * weights).sum(axis=0)) ** 2 * unbiased
        return Errors(missed * weights, spread * weights, scores)

    def _by_fold(self, choices: list[Ints]) -> Iterator[tuple[Floats, Floats, Floats]]:
        sample = self._sample
        everything = np.arange(sample.shape[1])
        weights = np.median([model.weights for model in self._models], axis=0)
        for fold, model, choice in zip(self._folds, self._models, choices, strict=True):
            truth, given = sample.dense(everything, fold), np.sort(choice)
            predictor = Predictor(model, sample.without_rows(fold), self._chosen, given)
            means, deviations = predictor.predict(truth[:, given], given, everything)
            errors = truth - np.clip(means, *self._bounds)
            errors[:, given] *= 0.0
            scores = np.delete(errors / deviations, given, axis=1)
            yield (errors * weights) ** 2, truth * weights, scores[~np.isnan(scores)]


def r_squared(missed: Floats, spread: Floats) -> Estimates:
    """1 − Σ missed / Σ spread over the rows, with a 90% interval for a batch of new ones."""
    top, bottom = missed.sum(axis=0), spread.sum(axis=0)
    influence = divide(missed, top) - divide(spread, bottom)
    width = _Z * np.sqrt((1 + _NEW_BATCH) * (influence**2).sum(axis=0))
    ratio = np.where(bottom > 0, divide(top, bottom), np.nan)
    return Estimates(1 - ratio, 1 - ratio * np.exp(width), 1 - ratio * np.exp(-width))


def overall(errors: Errors, weights: Floats | None) -> Estimate | None:
    weights = np.ones(errors.missed.shape[1]) if weights is None else weights
    figures = r_squared(errors.missed @ weights, errors.spread @ weights)
    return None if np.isnan(figures[0]) else Estimate(*map(float, figures))


def _raked(seen: Mask, chosen: Mask) -> Floats:
    """Weights under which every row and every column counts alike, however many cells it has."""
    weights = np.where(chosen, 0.0, seen)
    for _ in range(4):
        weights = divide(weights, weights.sum(axis=1, keepdims=True))
        weights = divide(weights, weights.sum(axis=0))
    return np.where(chosen, divide(seen, seen.sum(axis=0)), weights)
