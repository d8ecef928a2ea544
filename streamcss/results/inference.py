"""The fits that follow from a run's cells and its chosen columns, each made on first use.

Values come in and go out in the user's units. Within, they are at the sample's scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamcss.data.spec import Spec, limit_arrays
from streamcss.goals import goal_for
from streamcss.model.calibration import FEWEST_ERRORS, Calibration, Forecaster
from streamcss.model.coefficients import HeldOut, PaperEstimator, Projection, filled
from streamcss.model.estimate import Estimate
from streamcss.model.evidence import Units
from streamcss.model.fit import as_logistic, fit, modelled, with_panel
from streamcss.model.logistic_solver import is_binary
from streamcss.model.posterior import Model
from streamcss.model.tuning import CLEARLY_BETTER
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, evenly
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.validation.cell_folds import Guesses, by_cell, by_column, cross_validated
from streamcss.validation.new_rows import NewRows
from streamcss.validation.row_folds import share_removed

_WORTH_REFITTING = 0.005  # held-out cells, as a share of the others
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

    forecaster: Forecaster
    checks: Guesses
    cross_validated_cells: Guesses


class Inference:
    def __init__(
        self,
        asked: CellIndex,
        kept: Sample,
        chosen: Ints,
        spec: Spec,
        provenance: Provenance,
        stored: Fitted | None,
    ) -> None:
        """Of the cells that were `asked` for, the model sees the `kept` readings."""
        self.asked, self.kept, self.chosen, self._provenance = asked, kept, chosen, provenance
        n_rows, n_cols = kept.shape
        self.all_columns, self.goal = np.arange(n_cols), goal_for(spec, n_cols)
        # A row of the sample is predicted from all its columns, unless they are many.
        room = max(4 * DENSE_CELLS // n_rows, 4 * len(chosen), 100)
        self.given = np.union1d(chosen, evenly(self.all_columns, room))

        sample, self.transform = modelled(kept, spec)
        # These are in the user's units, and those of `self.spec` are transformed as the sample is.
        self.limits = limits = limit_arrays(spec.limits, n_cols)
        if spec.limits:
            moved = self.transform.forward(limits, self.all_columns)
            spec = replace(spec, limits=np.where(np.isinf(limits), limits, moved).tolist())
        self.sample, self.spec, self._center = sample, spec, bool(spec.center)

        held_out = provenance.held_out
        self._held_out = sample.places_of(held_out.keys if held_out else sample.keys[:0])
        count = len(self._held_out)
        self._holds_out_few = count <= _WORTH_REFITTING * (len(sample.keys) - count)

        if stored:
            self.forecaster, checks, self.cross_validated_cells = stored
            self.model = self._linear_model = replace(self.forecaster.model, correction=None)
            self._checks = checks, bool(self.model.logits)

    def fitted(self) -> Fitted:
        return Fitted(self.forecaster, self._checks[0], self.cross_validated_cells)

    # The model without, and with, the held-out cells

    @cached_property
    def _training(self) -> Sample:
        """A copy of nearly all the cells, which a stored answer and `C` can do without."""
        return self.sample.without(self._held_out)

    @cached_property
    def _training_model(self) -> Model:
        return fit(self._training, self.spec, self.chosen, start=self._provenance.last_fit)

    @cached_property
    def _linear_model(self) -> Model:
        start = self._training_model
        if self._holds_out_few:
            return start
        return fit(self.sample, self.spec, self.chosen, start=start, more_factors=False)

    @cached_property
    def model(self) -> Model:
        return self._with_likelihood(self._linear_model, self.sample, self.spec)

    def _with_likelihood(self, model: Model, sample: Sample, spec: Spec) -> Model:
        is_logistic = self._is_binary and self._checks[1]
        return as_logistic(model, sample, spec, self.chosen) if is_logistic else model

    @cached_property
    def _is_binary(self) -> bool:
        return not self.spec.limits and is_binary(self.sample)

    # M ≈ intercept + C X

    def chosen_values(self) -> Floats:
        """With estimates in the gaps."""
        values = filled(self.sample, lambda: self._linear_model, self.chosen)
        return self.transform.back(values * self.sample.scale, self.chosen)

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats]:
        """The intercept, and X."""
        intercept, weights = self.transformed_coefficients
        if (units := self.transform.units) is None:
            return intercept, weights
        with np.errstate(over="ignore"):
            return intercept * units, weights * units / units[self.chosen, None]

    @cached_property
    def transformed_coefficients(self) -> tuple[Floats, Floats]:
        """Between values that are divided by their columns' units, which never overflow."""
        intercept, weights = self._projection.coefficients(self.chosen)
        return intercept * self.sample.scale, weights

    def error(self, others: Sequence[int] | None = None) -> Estimate | None:
        """Of the reconstruction from the chosen columns, or from these others."""
        if (held_out := self._provenance.held_out) is None:
            return None
        if others is None and self._holds_out_few:
            projection = self._projection
        else:
            columns = self.chosen if others is None else np.array(others, dtype=np.int64)
            projection = Projection(
                self._training, lambda: self._training_model, columns, self._center
            )
        sample = self.sample
        keys = held_out.keys[self.goal.groups[held_out.keys // sample.shape[0]] == 0]
        held = sample.where(sample.places_of(keys))
        return projection.error(held, held_out._replace(keys=keys), self._error_weights)

    @cached_property
    def _error_weights(self) -> Floats:
        """For ratios of errors. A unit that all columns share cancels, and so needs no fit."""
        weights = np.sqrt(self.goal.error_weights)
        return weights / self._linear_model.error_units(True) if self.spec.scale else weights

    @cached_property
    def _projection(self) -> Projection:
        sample = self._training if self._holds_out_few else self.sample
        estimator = self._provenance.estimator
        return Projection(sample, lambda: self._linear_model, self.chosen, self._center, estimator)

    # Predictions

    @cached_property
    def new_rows(self) -> NewRows:
        compared = self._provenance.compared_columns
        return NewRows(self.sample, self.chosen, self.spec, self.model, self.asked, compared)

    def for_new_rows(self) -> Forecaster:
        return self._calibrated(self.new_rows.model(), self.new_rows.calibration)

    @cached_property
    def forecaster(self) -> Forecaster:
        """For the sample's own rows."""
        checks, groups = self._checks[0], self.goal.groups
        if len(checks.cols) < FEWEST_ERRORS:
            calibration = self.new_rows.calibration
        else:
            censored = bool(self.spec.limits)
            calibration = Calibration.of(checks.standardised, checks.cols, groups, censored)
        return self._calibrated(with_panel(self.model, self.sample, self.chosen), calibration)

    def _calibrated(self, model: Model, calibration: Calibration) -> Forecaster:
        if model.blend is not None:
            calibration = calibration.with_group(model.blend.empty, self._errors_of_empty_columns)
        return Forecaster(model, calibration, self.transform)

    def of_rows(self, rows: Ints, wanted: Ints, level: float) -> Floats:
        """Values, low ends and high ends for the sample's own rows, in the `wanted` columns."""
        distinct, which = np.unique(rows, return_inverse=True)
        arrays = np.empty((3, len(distinct), len(wanted)))
        for places, posterior in self.forecaster.model.in_parts(self.sample, distinct, self.given):
            arrays[:, places] = self.forecaster.forecast(posterior, wanted, level)
        return arrays if np.array_equal(distinct, rows) else arrays[:, which]

    # Measured cells, each predicted by a fit without it

    @cached_property
    def _like_the_holes(self) -> Ints:
        """The places of the held-out cells, or if those are few, of other random ones. There are no
        others if most holes lie in rows that have nothing but the chosen columns."""
        sample = self.sample
        are_rows_thin = 2 * len(sample.counts_beyond(self.chosen)[0]) <= sample.shape[0]
        if len(self._held_out) >= FEWEST_ERRORS or are_rows_thin:
            return self._held_out
        return by_cell(sample, self.chosen, _FOLDS_IN_THEIR_PLACE)[0]

    @cached_property
    def _checks(self) -> tuple[Guesses, bool]:
        """The guesses at those cells, and whether they are the logistic model's.

        0/1 data gets that model, unless the linear one clearly predicts them better.
        """
        fold, rules = self._like_the_holes, (self.spec, self.chosen)
        is_held_out = fold is self._held_out
        model = self._training_model if is_held_out else fit(self.sample.without(fold), *rules)
        linear = self._guesses([fold], lambda _: model)
        if self._is_binary:
            logistic = self._guesses([fold], lambda rest: as_logistic(model, rest, *rules))
            leads = (logistic.values - logistic.means) ** 2 - (linear.values - linear.means) ** 2
            if np.nansum(leads) <= CLEARLY_BETTER * np.sqrt(np.nansum(leads**2)):
                return logistic, True
        return linear, False

    @cached_property
    def cross_validated_cells(self) -> Guesses:
        """Of those outside the chosen columns."""
        return self._cross_validated(by_cell(self.sample, self.chosen), self.spec)

    @cached_property
    def _errors_of_empty_columns(self) -> Floats:
        return self._cross_validated(by_column(self.sample, self.chosen), self.spec).standardised

    def _cross_validated(self, folds: list[Ints], spec: Spec) -> Guesses:
        """Each fit starts from nothing, since any earlier one has seen its fold."""
        return self._guesses(
            folds, lambda rest: self._with_likelihood(fit(rest, spec, self.chosen), rest, spec)
        )

    def _guesses(self, folds: list[Ints], fitted: Callable[[Sample], Model]) -> Guesses:
        return cross_validated(self.sample, folds, fitted, self.chosen, self.given)

    def checked_cells(self) -> tuple[Floats, Floats]:
        """Some measured values and their predictions, in the user's units.

        If the columns differ in scale, they are in standard deviations from their column's mean.
        """
        guesses = self._checks[0]
        if len(guesses.cols) < FEWEST_ERRORS:
            guesses = self.cross_validated_cells
        both = np.array([guesses.values, guesses.means])
        if self.spec.scale or isinstance(self.spec.log, Sequence):
            both = Units.of(self.sample, by_column=True).standard(both, guesses.cols)
        else:
            both = self.transform.back(both * self.sample.scale, guesses.cols)
        measured, predicted = both[:, np.isfinite(guesses.means)]
        return measured, predicted

    def feature_gain(self, sides: list[str]) -> dict[str, Estimate | None]:
        """The share of the squared error that the features of each side remove."""
        spec, fold = self.spec, self._like_the_holes
        if len(fold) < _FEWEST_FOR_GAIN:
            return dict.fromkeys(sides)

        def squared_errors(**left_out: None) -> Floats:
            fewer = replace(spec, likeness=spec.likeness._replace(**left_out))
            cols, values, means, _ = self._cross_validated([fold], fewer)
            return ((values - means) * self._error_weights[cols]) ** 2

        with_all = squared_errors()
        return {side: share_removed(with_all, squared_errors(**{side: None})) for side in sides}
