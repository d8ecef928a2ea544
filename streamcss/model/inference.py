"""All that follows from a run's cells and its chosen columns, each part computed on first use.

Values come in and go out in the user's units. Within, they are at the sample's scale.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamcss.model.aim import Aim
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.extremes import natural_bounds, wild_places
from streamcss.model.fitting import DENSE_CELLS, Units, fit
from streamcss.model.intervals import FEWEST_SCORES, Forecaster, summary_of
from streamcss.model.predictor import Predictor
from streamcss.model.reconstruction import Estimator, HeldOut, Projection
from streamcss.model.validation import Contest, CrossValidation, Errors, overall, r_squared
from streamcss.numerics.arrays import Floats, Ints, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

_WORTH_REFITTING = 0.005  # held-out cells, as a share of all
_JUDGED_CELLS = 2**17  # the overall R² of a larger sample is taken on a part of its columns


_MOST_SPARED = 2500
_PLAIN, _NO_AIM = Units(), Aim()


class Recipe(NamedTuple):
    """What inference needs to know of a run, beyond its cells and columns."""

    units: Units = _PLAIN
    held_out: HeldOut | None = None
    estimator: Estimator | None = None  # of the coefficients, in place of the model
    contest: Contest | None = None
    aim: Aim = _NO_AIM

    def with_more_cells(self, count: int) -> "Recipe":
        if self.held_out is None:
            return self
        keys, unmeasured = self.held_out
        return self._replace(held_out=HeldOut(keys, max(unmeasured - count, 0)))


class Inference:
    def __init__(self, sample: Sample, columns: Sequence[int], recipe: Recipe) -> None:
        self._columns = np.array(columns, dtype=np.int64)
        self._units, self._held_out, self._estimator, self._contest, self._aim = recipe
        self._sample = sample.without(wild_places(sample, recipe.units.scale))
        self._scale = self._sample.scale

    # M ≈ intercept + C X

    def chosen_values(self) -> Floats:
        """With estimates in the gaps, and in place of wild values."""
        return self._filled(self._predictor, self._sample, self._columns) * self._scale

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats]:
        """The intercept, and X."""
        intercept, weights = self._projection.coefficients(self._columns)
        return intercept * self._scale, weights

    def error(self, columns: Sequence[int] | None = None) -> Estimate | None:
        """Of the reconstruction from the chosen columns, or from these others."""
        if self._held_out is None:
            return None
        (training, held), trial = self._split, self._trial
        if columns is None and trial is self._predictor:
            return self._projection.error(held, self._held_out, self._aim.weights)
        values = self._filled(trial, training, self._columns if columns is None else columns)
        return Projection(training, trial.model, values, self._units).error(
            held, self._held_out, self._aim.weights
        )

    @cached_property
    def _projection(self) -> Projection:
        predictor, sample = self._predictor, self._sample
        if predictor is self._trial_if_alike and self._estimator is None:
            sample = self._split[0]
        values = self._filled(predictor, sample, self._columns)
        return Projection(sample, predictor.model, values, self._units, self._estimator)

    # Predictions

    def of_rows(self, rows: Ints, wanted: Ints, level: float) -> tuple[Floats, Floats, Floats]:
        """Values, low ends and high ends for the sample's own rows, in the `wanted` columns."""
        distinct, which = np.unique(rows, return_inverse=True)
        arrays = np.empty((3, len(distinct), len(wanted)))
        for part, cells in self._sample.blocks(self._telling, distinct):
            arrays[:, part] = self._own_rows.forecast(cells, self._telling, wanted, level)
        values, low, high = arrays if np.array_equal(distinct, rows) else arrays[:, which]
        return values, low, high

    @cached_property
    def new_rows(self) -> Forecaster:
        scores = self._errors.scores if self._validation else np.empty(0)
        predictor = self._predictor.for_new_rows()
        return Forecaster(predictor, self._bounds, self._scale, summary_of(scores))

    def worth_measuring(self, rows: Ints, by_value: bool) -> Floats:
        """For each cell of these rows, its prediction or else the width of its interval."""
        model = self._predictor.model
        values, low, high = self.of_rows(rows, np.arange(self._sample.shape[1]), 0.9)
        origin = model.loadings[:, 0] * self._scale * self._units.scale
        weights = model.weights * np.sqrt(1.0 if self._aim.weights is None else self._aim.weights)
        return np.asarray((values - origin if by_value else high - low) / self._scale * weights)

    @cached_property
    def _telling(self) -> Ints:
        """The columns from which a row of the sample is predicted: all, unless they are many."""
        n_rows, n_cols = self._sample.shape
        room = max(4 * DENSE_CELLS // n_rows, 4 * len(self._columns), 100)
        return np.union1d(self._columns, evenly(np.arange(n_cols), room))

    @cached_property
    def _own_rows(self) -> Forecaster:
        sample, (training, held) = self._sample, self._split
        if len(held.keys) >= FEWEST_SCORES:
            scores = self._scores(self._trial, training, held)
        elif len(places := self._cells_to_spare()) >= FEWEST_SCORES:
            training = sample.without(places)
            scores = self._scores(self._fitted(training), training, sample.where(places))
        else:
            return self.new_rows
        return Forecaster(self._predictor, self._bounds, self._scale, summary_of(scores))

    def _cells_to_spare(self) -> Ints:
        """For a run that held none out: the places of a few random cells that are like the holes.

        There are none if most holes lie in rows that have nothing but the chosen columns.
        """
        sample = self._sample
        size = len(sample.keys) * (2 * len(sample.rows_beyond(self._columns)) > sample.shape[0])
        count = min(size // 12, _MOST_SPARED)
        places = np.unique(RandomSource(0, "spared").integers(count, max(size, 1)))
        return places[~np.isin(sample.cells(places)[1], self._columns)]

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        if self._predictor.model.exact:
            return np.full(self._sample.shape[1], -np.inf), np.full(self._sample.shape[1], np.inf)
        return natural_bounds(self._sample, self._units.scale)

    def _scores(self, trial: Predictor, training: Sample, held: Sample) -> Floats:
        """The errors of the `held` cells' predictions, in standard deviations."""
        rows, cols, values = held.cells(np.arange(len(held.keys)))
        distinct, down = np.unique(rows, return_inverse=True)
        wanted, across = np.unique(cols, return_inverse=True)
        predicted = np.empty((2, len(distinct), len(wanted)))
        for part, cells in training.blocks(self._telling, distinct):
            predicted[:, part] = trial.predict(cells, self._telling, wanted)
        means, deviations = predicted[:, down, across]
        floor, ceiling = self._bounds
        return np.asarray((values - np.clip(means, floor[cols], ceiling[cols])) / deviations)

    # R² on new rows

    def r_squared(self, count: int) -> Estimate | None:
        """From the first `count` columns."""
        if not self._validation:
            return None
        choices, full = [choice[:count] for choice in self._choices], count == len(self._columns)
        errors = self._errors if full else self._validation.errors(choices)
        return overall(errors, self._aim.of_columns(self._judged).weights)

    def r_squared_by_column(self) -> Estimates:
        n_cols = self._sample.shape[1]
        if not self._validation:
            return Estimates(*np.full((3, n_cols), np.nan))
        validation = self._validation
        if len(self._judged) < n_cols:
            validation = CrossValidation(self._sample, self._columns, self._units, self._bounds)
        return r_squared(*validation.errors(validation.chosen_again(None, _NO_AIM))[:2])

    @cached_property
    def _judged(self) -> Ints:
        sample, chosen = self._sample, self._columns
        others = np.setdiff1d(np.arange(sample.shape[1]), chosen)
        room = int(_JUDGED_CELLS / max(sample.counts[others].mean(), 1)) if len(others) else 0
        room, targets = max(room, 10 * len(chosen), 200), np.flatnonzero(self._aim.targets or [])
        return np.union1d(np.r_[chosen, evenly(targets, room)], evenly(others, room))

    @cached_property
    def _validation(self) -> CrossValidation:
        judged, (low, high) = self._judged, self._bounds
        sample, chosen = self._sample.of_columns(judged), np.searchsorted(judged, self._columns)
        return CrossValidation(sample, chosen, self._units, (low[judged], high[judged]))

    @cached_property
    def _errors(self) -> Errors:
        return self._validation.errors(self._choices)

    @cached_property
    def _choices(self) -> list[Ints]:
        if self._contest is None:
            return self._validation.chosen_again(None, _NO_AIM)
        fixed, pool = self._contest
        contest = Contest(np.searchsorted(self._judged, fixed).tolist(), pool[self._judged])
        return self._validation.chosen_again(contest, self._aim.of_columns(self._judged))

    # The model with, and without, the held-out cells

    @cached_property
    def _split(self) -> tuple[Sample, Sample]:
        sample = self._sample
        places = sample.places_of(self._held_out.keys if self._held_out else sample.keys[:0])
        return sample.without(places), sample.where(places)

    @cached_property
    def _trial(self) -> Predictor:
        return self._fitted(self._split[0])

    @cached_property
    def _trial_if_alike(self) -> Predictor | None:
        training, held = self._split
        return self._trial if len(held.keys) <= _WORTH_REFITTING * len(training.keys) else None

    @cached_property
    def _predictor(self) -> Predictor:
        return self._trial_if_alike or self._fitted(self._sample)

    def _fitted(self, sample: Sample) -> Predictor:
        return Predictor(fit(sample, self._columns, self._units), sample, self._columns)

    def _filled(
        self, predictor: Predictor, sample: Sample, columns: Sequence[int] | Ints
    ) -> Floats:
        columns, model = np.array(columns, dtype=np.int64), predictor.model
        values = sample.dense(columns)
        if (gaps := np.isnan(values)).any():
            guesses = np.nan_to_num(model.scores @ model.loadings[columns].T)
            low, high = (bound[columns] for bound in self._bounds)
            # Within the sample's range too, so that no estimate can overflow.
            values[gaps] = np.clip(np.clip(guesses, low, high), -1.999, 1.999)[gaps]
        return values
