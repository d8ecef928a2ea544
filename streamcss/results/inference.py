"""All that follows from a run's cells and its chosen columns, each part computed on first use.

Values come in and go out in the user's units. Within, they are at the sample's scale.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Sides
from streamcss.data.spec import Spec, limit_arrays
from streamcss.goals import goal_for
from streamcss.model import tuning
from streamcss.model.calibration import FEWEST_ERRORS, Calibration, Forecaster
from streamcss.model.coefficients import HeldOut, PaperEstimator, Projection
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.fit import as_logistic, fit, modelled, with_panel
from streamcss.model.logistic_solver import is_binary
from streamcss.model.posterior import Model, Posterior
from streamcss.model.units import Units
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, Mask, evenly, slices
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.results.outlook import Prospects
from streamcss.results.row_means import as_estimates, interval
from streamcss.validation.cell_folds import Guesses, by_cell, by_column, cross_validated
from streamcss.validation.new_rows import NewRows
from streamcss.validation.row_folds import share_removed

_WORTH_REFITTING = 0.005  # held-out cells, as a share of all
_FOLDS_IN_THEIR_PLACE = 12
_FEWEST_FOR_GAIN = 20


class Provenance(NamedTuple):
    """What inference needs to know of how a run came by its cells and columns."""

    held_out: HeldOut | None = None
    estimator: PaperEstimator | None = None
    compared_columns: bool = False  # then those that it chose flatter its own rows
    last_fit: Model | None = None  # which has seen no held-out cell
    batches: Sequence[Ints] = ()  # the keys of each request's cells, unless they are very many

    def with_more_cells(self, count: int) -> "Provenance":
        if self.held_out is None:
            return self
        keys, unmeasured = self.held_out
        return self._replace(held_out=HeldOut(keys, max(unmeasured - count, 0)))


class Fitted(NamedTuple):
    """All the fits of an `Inference` that its table and its searches rest on."""

    model: Model
    for_the_table: Forecaster
    checks: Guesses
    cross_validated_cells: Guesses


class Inference:
    def __init__(
        self,
        cells: CellIndex,
        kept: Sample,
        columns: Sequence[int],
        spec: Spec,
        provenance: Provenance,
        stored: Fitted | None = None,
    ) -> None:
        """Of the `cells` that were asked for, the model sees the `kept` readings."""
        self._cells, self._provenance = cells, provenance
        self._columns, self._goal = np.array(columns, dtype=np.int64), goal_for(spec, kept.shape[1])
        self._sample, self.transform = modelled(kept, spec)
        if spec.limits:
            limits = limit_arrays(spec.limits, kept.shape[1])
            moved = self.transform.forward(limits, np.arange(kept.shape[1]))
            spec = replace(spec, limits=np.where(np.isinf(limits), limits, moved).tolist())
        self._spec = spec
        if stored is not None:
            self._model, self._forecaster, self._checks, self.cross_validated_cells = stored
            self._linear_model, self._is_logistic = stored.model, bool(stored.model.logits)

    def fitted(self) -> Fitted:
        return Fitted(self._model, self._forecaster, self._checks, self.cross_validated_cells)

    # M ≈ intercept + C X

    def chosen_values(self) -> Floats:
        """With estimates in the gaps."""
        values = (
            _filled(lambda: self._linear_model, self._sample, self._columns) * self._sample.scale
        )
        return self.transform.back(values, self._columns)

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats]:
        """The intercept, and X."""
        intercept, weights = self.transformed_coefficients
        if (units := self.transform.units) is None:
            return intercept, weights
        with np.errstate(over="ignore"):
            return intercept * units, weights * units / units[self._columns, None]

    @cached_property
    def transformed_coefficients(self) -> tuple[Floats, Floats]:
        """Between values that are divided by their columns' units, which never overflow."""
        intercept, weights = self._projection.coefficients(self._columns)
        return intercept * self._sample.scale, weights

    def error(self, columns: Sequence[int] | None = None) -> Estimate | None:
        """Of the reconstruction from the chosen columns, or from these others."""
        if (held_out := self._provenance.held_out) is None:
            return None
        training, held = self._split
        if columns is None and self._holds_out_few:
            projection = self._projection
        else:
            chosen = self._columns if columns is None else np.array(columns, dtype=np.int64)
            projection = self._projected(training, lambda: self._training_model, chosen)
        judged = self._goal.groups == 0
        keys = held_out.keys[judged[held_out.keys // held.shape[0]]]
        held = held.where(held.places_of(keys))
        return projection.error(held, held_out._replace(keys=keys), self._error_weights)

    @cached_property
    def _error_weights(self) -> Floats:
        """For ratios of errors. A unit that all columns share cancels, and so needs no fit."""
        weights = np.sqrt(self._goal.error_weights)
        return weights / self._linear_model.error_units(True) if self._spec.scale else weights

    @cached_property
    def _projection(self) -> Projection:
        sample = self._split[0] if self._holds_out_few else self._sample
        estimator = self._provenance.estimator
        return self._projected(sample, lambda: self._linear_model, self._columns, estimator)

    def _projected(
        self,
        sample: Sample,
        fitted: Callable[[], Model],
        columns: Ints,
        estimator: PaperEstimator | None = None,
    ) -> Projection:
        values = _filled(fitted, sample, columns)
        return Projection(sample, fitted, values, bool(self._spec.center), estimator)

    # Predictions

    @cached_property
    def new_rows(self) -> NewRows:
        asked = self._cells, self._provenance.compared_columns
        return NewRows(self._sample, self._columns, self._spec, self._model, *asked)

    def for_new_rows(self) -> Forecaster:
        return self._calibrated(self.new_rows.model(), self.new_rows.calibration)

    def of_rows(self, rows: Ints, wanted: Ints, level: float) -> Floats:
        """Values, low ends and high ends for the sample's own rows, in the `wanted` columns."""
        distinct, which = np.unique(rows, return_inverse=True)
        arrays = np.empty((3, len(distinct), len(wanted)))
        for part, cells in self._sample.blocks(self._given, distinct):
            prior = self._model.prior_of(distinct[part])
            errors = self._sample.dense_errors(self._given, distinct[part])
            arrays[:, part] = self._forecaster.forecast(
                cells, self._given, wanted, level, prior, errors
            )
        return arrays if np.array_equal(distinct, rows) else arrays[:, which]

    def prospects(self) -> Prospects:
        n_rows, asked = self._sample.shape[0], self._cells.counts_by_column(self._sample.shape)
        return Prospects(self._model, self._spec, self._columns, asked, n_rows)

    def checked_cells(self) -> tuple[Floats, Floats]:
        """Some measured cells and their predictions by a fit without them, in the user's units.

        If the columns differ in scale, they are in standard deviations from their column's mean.
        """
        has_enough = len(self._checks.cols) >= FEWEST_ERRORS
        guesses = self._checks if has_enough else self.cross_validated_cells
        both = np.array([guesses.values, guesses.means])
        if self._spec.scale or isinstance(self._spec.log, Sequence):
            both = Units.of(self._sample, by_column=True).standard(both, guesses.cols)
        else:
            both = self.transform.back(both * self._sample.scale, guesses.cols)
        measured, predicted = both[:, np.isfinite(guesses.means)]
        return measured, predicted

    def lacks_values(self, rows: Ints) -> Mask:
        """Whether nothing is known of each row: it has no value, and no features that help."""
        prior = self._model.prior_of(rows)
        return np.asarray((self._sample.row_counts[rows] == 0) & (not prior or prior.doubt > 0.5))

    def means_of_rows(self, weights: Floats, level: float) -> Estimates:
        arrays, given = np.empty((3, self._sample.shape[0])), self._given
        given = np.union1d(given, evenly(np.flatnonzero(weights), len(given)))
        for part, posterior in self._posteriors(np.arange(arrays.shape[1]), given):
            arrays[:, part] = interval(posterior, weights, *posterior.weighted_sum(weights), level)
        return as_estimates(self._forecaster, weights, *arrays)

    def _posteriors(self, rows: Ints, given: Ints) -> Iterator[tuple[slice, Posterior]]:
        """Of these rows, a few at a time, with their places."""
        model = self._forecaster.model
        for part in slices(len(rows), len(given) // 16):
            yield part, model.of_rows(self._sample, rows[part], given)

    # For the search for cells, at the sample's scale

    def cells_and_guesses(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """These rows' cells with NaN for holes, the means of all, and their standard deviations."""
        everything = np.arange(self._sample.shape[1])
        means, deviations = np.empty((2, len(rows), len(everything)))
        for part, posterior in self._posteriors(rows, self._given):
            means[part], deviations[part] = (
                posterior.mean(everything),
                posterior.deviation(everything),
            )
        return self._sample.dense(everything, rows), means, deviations

    def interval_widths(self, rows: Ints) -> Floats:
        everything = np.arange(self._sample.shape[1])
        _, low, high = self.transform.forward(self.of_rows(rows, everything, 0.9), everything)
        return np.asarray(high / self._sample.scale - low / self._sample.scale)

    def comparable_units(self) -> tuple[Floats, Floats]:
        """Each column's origin and unit, in which its cells compare with those of the others."""
        origins = np.nan_to_num(self._model.column_means()) * bool(self._spec.scale)
        return origins, self._model.units.unit

    def scaled(self, value: float) -> Floats:
        """For each column."""
        everything = np.arange(self._sample.shape[1])
        return self._forecaster.scaled(np.full(len(everything), value), everything)

    def can_reach(self, values: Floats, sign: float) -> Mask:
        """Whether each column's bounds allow its value, or more in this direction."""
        return values <= self._model.ceiling if sign > 0 else values >= self._model.floor

    @cached_property
    def cross_validated_cells(self) -> Guesses:
        """Measured cells outside the chosen columns, each predicted by a fit without it."""
        return self._cross_validated(by_cell(self._sample, self._columns))

    def _cross_validated(self, folds: list[Ints], spec: Spec | None = None) -> Guesses:
        """Each fit starts from nothing, since any earlier one has seen its fold."""
        spec = spec or self._spec

        def fitted(sample: Sample) -> Model:
            return self._with_likelihood(fit(sample, spec, self._columns), sample, spec)

        return cross_validated(self._sample, folds, fitted, self._columns, self._given)

    @cached_property
    def _given(self) -> Ints:
        """The columns from which a row of the sample is predicted: all, unless they are many."""
        n_rows, n_cols = self._sample.shape
        room = max(4 * DENSE_CELLS // n_rows, 4 * len(self._columns), 100)
        return np.union1d(self._columns, evenly(np.arange(n_cols), room))

    @cached_property
    def _forecaster(self) -> Forecaster:
        """For the sample's own rows."""
        checks, model = self._checks, with_panel(self._model, self._sample, self._columns)
        if len(checks.cols) < FEWEST_ERRORS:
            return self._calibrated(model, self.new_rows.calibration)
        errors, groups = checks.standardised, self._goal.groups
        return self._calibrated(
            model, Calibration.of(errors, checks.cols, groups, bool(self._spec.limits))
        )

    def _calibrated(self, model: Model, calibration: Calibration) -> Forecaster:
        if model.blend is not None:
            calibration = calibration.with_group(model.blend.empty, self._errors_of_empty_columns)
        return Forecaster(model, calibration, self.transform)

    @cached_property
    def _errors_of_empty_columns(self) -> Floats:
        return self._cross_validated(by_column(self._sample, self._columns)).standardised

    @cached_property
    def _like_the_holes(self) -> Ints:
        """The places of the held-out cells, or if those are few, of other random ones. There are no
        others if most holes lie in rows that have nothing but the chosen columns."""
        sample = self._sample
        are_rows_thin = 2 * len(sample.counts_beyond(self._columns)[0]) <= sample.shape[0]
        if len(self._held_out) >= FEWEST_ERRORS or are_rows_thin:
            return self._held_out
        return by_cell(sample, self._columns, _FOLDS_IN_THEIR_PLACE)[0]

    @cached_property
    def _checks(self) -> Guesses:
        return self._logistic_checks if self._is_logistic else self._linear_checks

    @cached_property
    def _linear_checks(self) -> Guesses:
        return self._checked(lambda _: self._model_to_check)

    @cached_property
    def _logistic_checks(self) -> Guesses:
        spec, chosen = self._spec, self._columns
        return self._checked(lambda sample: as_logistic(self._model_to_check, sample, spec, chosen))

    def _checked(self, fitted: Callable[[Sample], Model]) -> Guesses:
        folds = [self._like_the_holes]
        return cross_validated(self._sample, folds, fitted, self._columns, self._given)

    @cached_property
    def _model_to_check(self) -> Model:
        if (fold := self._like_the_holes) is self._held_out:
            return self._training_model
        return fit(self._sample.without(fold), self._spec, self._columns)

    @cached_property
    def _is_logistic(self) -> bool:
        """0/1 data is, unless the linear model clearly predicts held-out cells better."""
        if self._spec.limits or not is_binary(self._sample):
            return False
        linear, logistic = self._linear_checks, self._logistic_checks
        leads = (logistic.values - logistic.means) ** 2 - (linear.values - linear.means) ** 2
        return bool(np.nansum(leads) <= tuning.CLEARLY_BETTER * np.sqrt(np.nansum(leads**2)))

    def _with_likelihood(self, model: Model, sample: Sample, spec: Spec) -> Model:
        return as_logistic(model, sample, spec, self._columns) if self._is_logistic else model

    def feature_gain(self) -> dict[str, Estimate | None]:
        spec, fold = self._spec, self._like_the_holes
        sides = {"rows": spec.row_features, "columns": spec.column_features}
        given = [side for side, features in sides.items() if features]
        if len(fold) < _FEWEST_FOR_GAIN:
            return dict.fromkeys(given)

        def squared_errors(likeness: Sides) -> Floats:
            cols, values, means, _ = self._cross_validated([fold], replace(spec, likeness=likeness))
            return np.asarray(((values - means) * self._error_weights[cols]) ** 2)

        with_all, gains = squared_errors(spec.likeness), {}
        for side in given:
            without = squared_errors(spec.likeness._replace(**{side: None}))
            gains[side] = share_removed(with_all, without)
        return gains

    # The model without, and with, the held-out cells

    @cached_property
    def _held_out(self) -> Ints:
        sample, held_out = self._sample, self._provenance.held_out
        return sample.places_of(held_out.keys if held_out else sample.keys[:0])

    @cached_property
    def _split(self) -> tuple[Sample, Sample]:
        return self._sample.without(self._held_out), self._sample.where(self._held_out)

    @property
    def _holds_out_few(self) -> bool:
        training, held = self._split
        return len(held.keys) <= _WORTH_REFITTING * len(training.keys)

    @cached_property
    def _training_model(self) -> Model:
        return fit(self._split[0], self._spec, self._columns, start=self._provenance.last_fit)

    @cached_property
    def _model(self) -> Model:
        return self._with_likelihood(self._linear_model, self._sample, self._spec)

    @cached_property
    def _linear_model(self) -> Model:
        start = self._training_model
        if self._holds_out_few:
            return start
        return fit(self._sample, self._spec, self._columns, start=start, more_factors=False)


def _filled(fitted: Callable[[], Model], sample: Sample, columns: Ints) -> Floats:
    values = sample.dense(columns)
    if (gaps := np.isnan(values)).any():
        # Within the sample's range too, so that no estimate can overflow.
        values[gaps] = np.clip(np.nan_to_num(fitted().fitted(columns)), -1.999, 1.999)[gaps]
    return values
