"""What a run has found, and the figures that follow from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from streamcss.cells import NO_CELLS, Cells, cell_keys
from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.errors import DataWarning, ProtocolError
from streamcss.goals import Goal, goal_for
from streamcss.model.calibration import Forecaster
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.transform import Transform
from streamcss.numerics.arrays import Floats, Ints, Mask, scale_of
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.readings.concerns import naming, of_the_choice, of_the_method, verdict
from streamcss.readings.screening import Screening, screen
from streamcss.results.inference import Inference, Provenance
from streamcss.results.notes import notes_on
from streamcss.results.predictor import Predictor

StopReason = Literal[
    "n_columns",
    "explained",
    "target_error",
    "target_r2",
    "stopped",
    "time_limit",
    "max_spend",
    "repeats",
    "no_candidates",
]
Progress = Sequence[tuple[int, Sequence[int]]]  # cells spent, and the best columns by then

_FEWEST_TO_FORECAST = 3


@dataclass(eq=False, repr=False)
class Outcome:
    """The attributes of a `Selection`. Each is worked out on first use, unless it is stored."""

    matrix: Description
    method: str
    seed: int
    columns: list[int]
    stop_reason: StopReason
    cells_measured: int
    cells: CellIndex | None
    spec: Spec = field(default_factory=Spec)
    provenance: Provenance = field(default_factory=Provenance)
    progress: Progress = ()
    # Attributes that come from a log or a pickle, and are not worked out from the cells.
    stored: Mapping[str, Any] = field(default_factory=dict)
    provisional: bool = False

    def __post_init__(self) -> None:
        vars(self).update(self.stored)  # where a cached property looks first

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix."""
        return self.matrix.shape

    @property
    def labels(self) -> list[Any] | None:
        """The chosen columns' labels, if the matrix has any."""
        return None if self.matrix.col_labels is None else self.matrix.cols.names(self.columns)

    @property
    def panel_price(self) -> float | None:
        """What the chosen columns cost together in one new row, if the run had prices."""
        prices = self.spec.column_prices
        return None if prices is None else math.fsum(prices[column] for column in self.columns)

    @property
    def measured(self) -> Cells:
        """Every cell that the run had, `known` ones included."""
        cells = Cells.in_index(self._index, self.shape[0])
        return replace(cells, values=cells.values.copy())

    @property
    def center(self) -> bool:
        """Whether the columns were judged about their means."""
        return bool(self.spec.center)

    @property
    def scale(self) -> bool:
        """Whether each column was judged in its own standard deviations."""
        return bool(self.spec.scale)

    @property
    def log(self) -> bool | list[int]:
        """Whether logarithms were modelled: of all columns, or of these."""
        return list(self.spec.log) if isinstance(self.spec.log, Sequence) else bool(self.spec.log)

    @property
    def whole_columns(self) -> bool:
        """Whether the chosen columns were to be measured in every row."""
        return self.spec.whole_columns is not False

    @property
    def notes(self) -> list[str]:
        """Which of those four the run has decided for itself, and why."""
        return notes_on(self.spec, self.matrix.cols)

    @property
    def settled(self) -> dict[str, Any]:
        """Its scale, and its verdicts on the readings, for the `settled` of a run that goes on."""
        spec = self.spec_to_go_on()
        return spec.scale_as_settled() | {"slips": spec.slips, "confirmed": spec.confirmed}

    # Readings that look wrong

    @cached_property
    def set_aside(self) -> Cells:
        """The readings that look wrong. They stay in `measured`, but nothing is based on them."""
        # A small copy of an earlier release has none stored.
        return NO_CELLS if self.cells is None else self._screening.cells()

    @cached_property
    def warnings(self) -> list[Warning]:
        """What the run has warned of in its data, such as readings that look wrong."""
        if self.cells is None:  # as an earlier release stored it
            return []
        found, matrix = self._screening, self.matrix
        return [
            *(DataWarning(f"{naming(each, matrix)}: {verdict(each)}") for each in found.suspects),
            *of_the_method(found, self.provenance.compared_columns),
            *of_the_choice(found, self.cells, matrix, self.spec, self.columns),
        ]

    # How good the predictions are

    @cached_property
    def estimated_r2(self) -> Estimate | None:
        """R² on new rows from their chosen columns, with a 90% interval.

        It is 0 for predicting each column's mean, and 1 for no error. The chosen columns count
        as known exactly; see `r2_of_others`. None if too few cells were measured to tell.
        """
        return self._inference.new_rows.r_squared(len(self.columns))

    @cached_property
    def r2_of_others(self) -> Estimate | None:
        """The same without the chosen columns, which `estimated_r2` counts as known exactly.

        With `targets`, it is for those that are not chosen; if all are, for the other columns.
        """
        return None if self.cells is None else self._inference.new_rows.r_squared_of_others()

    @cached_property
    def score(self) -> Estimate | None:
        """How well the columns serve the run's goal. For the default one, it is `r2_of_others`."""
        if not self.columns or self.cells is None:
            return self.stored.get("r2_of_others")
        return goal_for(self.spec, self.shape[1]).score(self)

    @cached_property
    def r2_by_column(self) -> Estimates:
        """R² on new rows for each column, as arrays. NaN for one that was not seen to vary."""
        return self._inference.new_rows.r_squared_by_column()

    @cached_property
    def r2_curve(self) -> Estimates:
        """`estimated_r2` from the first chosen column, the first two, and so on, as arrays."""
        counts = range(1, len(self.columns) + 1)
        points = [self._inference.new_rows.r_squared(count) or (np.nan,) * 3 for count in counts]
        return Estimates(*np.reshape(points, (-1, 3)).T)

    @cached_property
    def estimated_error(self) -> Estimate | None:
        """The relative reconstruction error and a 90% interval, from held-out cells.

        None if the method holds out no cells (only greedy does), or the budget left too few.
        """
        return self._inference.error()

    @cached_property
    def feature_gain(self) -> dict[str, Estimate | None]:
        """How much the features of the "rows" and of the "columns" help, if the run had them.

        It is the share of the table's squared error that they remove, with a 90% interval, on
        measured cells that the model has not seen. None if there are too few of those.
        """
        given = {"rows": self.spec.row_features, "columns": self.spec.column_features}
        sides = [side for side, features in given.items() if features]
        return self._inference.feature_gain(sides) if sides else {}

    # The matrix as intercept + C @ coefficients

    @cached_property
    def gaps(self) -> Mask:
        """True where `C` holds an estimate because the cell has no value, or is set aside."""
        return np.isnan(self._screening.kept.dense(self._chosen))

    @cached_property
    def C(self) -> Floats:
        """The chosen columns, rows × len(columns)."""
        return np.where(self.gaps, self._inference.chosen_values(), self.measured_columns())

    @cached_property
    def coefficients(self) -> Floats:
        """X, len(columns) × columns, such that `intercept + C @ X` estimates the matrix.

        With `log`, C and the matrix stand for log(value + `log_offset`) here.
        """
        return self._inference.coefficients[1]

    @cached_property
    def intercept(self) -> Floats:
        """One for each column of the matrix. All are 0 without `center`."""
        return self._inference.coefficients[0]

    @cached_property
    def log_offset(self) -> Floats:
        """What is added to each column before its logarithm is taken: 0 unless the run measured a
        zero, and NaN for a column that is not on the log scale."""
        return (
            self._inference.transform.offsets if self.spec.log else np.full(self.shape[1], np.nan)
        )

    # For the adapters

    @cached_property
    def forecaster(self) -> Forecaster:
        return self._inference.for_new_rows()

    @cached_property
    def forecaster_for_means(self) -> Forecaster:
        if not self.spec.decided("log"):
            return self.forecaster
        return self._inference_for_means.for_new_rows()

    def spec_to_go_on(self) -> Spec:
        """For a run that gets its cells as known, and so cannot tell their order."""
        return replace(self.spec, slips=self._screening.slips() or None)

    @cached_property
    def predictor(self) -> Predictor:
        """What `predict` and `row_means` use."""
        panel = self._chosen, np.where(self.gaps, np.nan, self.measured_columns())
        forecasters = self.forecaster, lambda: self.forecaster_for_means
        return Predictor(self.matrix, self.spec, *panel, *forecasters)

    @property
    def can_forecast(self) -> bool:
        """With a cell or two in a column, even the model's own guess at R² has nothing to go by."""
        if not self.columns or self.spec.goal_class is not Goal:
            return False
        counts = self._index.counts_by_column(self.shape)
        return self.estimated_r2 is not None or bool(np.median(counts) >= _FEWEST_TO_FORECAST)

    def checked_cells(self) -> tuple[Floats, Floats]:
        """Some measured values, and their predictions by a model that has not seen them."""
        return self._inference.checked_cells()

    def measured_columns(self) -> Floats:
        """The chosen columns as they were measured, with NaN where they were not."""
        # Of the cells, a small copy has only `C` and those that are set aside.
        n_rows = self.shape[0]
        index = self.set_aside.indexed(n_rows) if self.cells is None else self.cells
        _, values = index.find(cell_keys(np.arange(n_rows)[:, None], self._chosen, n_rows))
        return np.where(self.gaps, values, self.C) if self.cells is None else values

    def reconstructed(self, part: slice) -> Floats:
        """These columns of `reconstruct()`."""
        transform = Transform(self.log_offset)
        intercept, weights = self.intercept, self.coefficients
        # If the columns' units lie very far apart, those may have overflowed.
        if self.scale and self.cells is not None and self._inference.transform.units is not None:
            transform = self._inference.transform
            intercept, weights = self._inference.transformed_coefficients
        chosen = transform.forward(self.C, self._chosen)
        scale = scale_of(chosen)
        values = (chosen / scale) @ weights[:, part] * scale + intercept[part]
        return transform.back(values, np.arange(self.shape[1])[part])

    def error_of(self, columns: Sequence[int]) -> Estimate | None:
        """What `estimated_error` would be with other columns."""
        return self.estimated_error if columns == self.columns else self._inference.error(columns)

    @property
    def _index(self) -> CellIndex:
        if self.cells is None:
            raise ProtocolError("this selection was stored without its cells")
        return self.cells

    @property
    def _chosen(self) -> Ints:
        return np.array(self.columns, dtype=np.int64)

    @cached_property
    def _inference(self) -> Inference:
        return self._inferred(self.spec, self.provenance, "fitted")

    @cached_property
    def _inference_for_means(self) -> Inference:
        """The mean of logarithms is another quantity, which only the user may ask for."""
        if not self.spec.decided("log"):
            return self._inference
        provenance = self.provenance._replace(last_fit=None)
        return self._inferred(replace(self.spec, log=False), provenance, "fitted_for_means")

    def _inferred(self, spec: Spec, provenance: Provenance, stored_as: str) -> Inference:
        cells, spec = (self._index, self._screening.kept), spec.for_matrix(self.matrix)
        return Inference(*cells, self._chosen, spec, provenance, self.stored.get(stored_as))

    @cached_property
    def _screening(self) -> Screening:
        return screen(Sample.of(self._index, self.shape), self.spec, self.provenance.batches)
