"""The result of a run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamcss.arguments import one_of, optional_count, whole_number
from streamcss.cells import NO_CELLS, Cells, cell_keys
from streamcss.data.description import Description
from streamcss.data.known import given_cells, known_index, listed_cells
from streamcss.data.spec import Spec, all_confirmed, limit_arrays
from streamcss.errors import ArgumentError, ProtocolError
from streamcss.extras import require
from streamcss.goals import Goal, goal_for
from streamcss.model.calibration import Forecaster
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.transform import Transform
from streamcss.numerics.arrays import Floats, Ints, Mask, evenly, scale_of, slices
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.prediction import Prediction, checked_level, new_cells
from streamcss.readings import concerns
from streamcss.readings.screening import Screening, screen
from streamcss.results.best_cells import WAYS, BestCells, By, CellSearch
from streamcss.results.inference import Inference, Provenance
from streamcss.results.notebook import as_html
from streamcss.results.notes import notes_on
from streamcss.results.outlook import Outlook
from streamcss.results.pickles import fields_from, state_of
from streamcss.results.predictor import Predictor
from streamcss.results.row_differences import row_differences
from streamcss.results.row_means import Means, opened

if TYPE_CHECKING:
    from pandas import DataFrame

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
Part = slice | Iterable[Any] | None
Progress = Sequence[tuple[int, Sequence[int]]]  # cells spent, and the best columns by then

_ROWS_TRIED, _FEWEST_TO_FORECAST = 100, 3
_KEPT_WITHOUT_CELLS = (
    "score",
    "C",
    "gaps",
    "coefficients",
    "intercept",
    "log_offset",
    "estimated_r2",
    "r2_of_others",
    "estimated_error",
    "feature_gain",
    "forecaster",
    "warnings",
    "set_aside",
)


@dataclass(eq=False, repr=False)
class Selection:
    """The chosen columns, and what they predict.

    Algorithms make these. Whatever takes time is computed on first use.

    Attributes
    ----------
    columns : list of int
        In order of choice; for the default method, the most useful first.
    stop_reason : str
        Why the run has ended, such as "n_columns" or "target_r2".
    provisional : bool
        True while the run is still going on.
    cells_measured : int
        What the run asked for, without the `known` cells.
    method : str
    seed : int

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import select
    >>> matrix = np.cos(np.add.outer(np.arange(31), np.arange(40)))
    >>> result = select(matrix[:30], n_columns=2, budget=0.4, seed=0)
    >>> new_row = np.full(40, np.nan)
    >>> new_row[result.columns] = matrix[30, result.columns]
    >>> np.allclose(result.predict(new_row).values, matrix[30])
    True
    >>> np.allclose(result.complete().values, matrix[:30])
    True
    """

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

    def confirmed(self, cells: Any = None) -> Selection:
        """The same choice of columns, with predictions and estimates that use these readings too.

        Parameters
        ----------
        cells : optional
            `Cells`, a tuple `(rows, cols)` or a mask. By default, all that are set aside.

        Returns
        -------
        Selection
        """
        listed = listed_cells("cells", self.set_aside if cells is None else cells, self.shape)
        spec = replace(self.spec, confirmed=all_confirmed(self.spec.confirmed, listed))
        return replace(self, cells=self._index, spec=spec, stored={})

    # Predictions

    def complete(
        self, level: float = 0.9, *, rows: Part = None, columns: Part = None
    ) -> Prediction:
        """The run's own matrix, with a prediction in every cell that was not measured.

        Parameters
        ----------
        level : float
            The share of the predicted cells that their intervals are to hold.
        rows, columns : slice or list, optional
            A part of the matrix, by index or by label. The parts of a large matrix can be had one
            by one, and agree with the whole.

        Returns
        -------
        Prediction
        """
        matrix, inference, level = self.matrix, self._inference, checked_level(level)
        rows, columns = matrix.rows.part(rows), matrix.cols.part(columns)
        keys = cell_keys(rows[:, None], columns, self.shape[0])
        prior = inference.forecaster.model.prior_of(rows)
        table = Prediction.around(
            self._index.find(keys.ravel())[1].reshape(keys.shape),
            inference.of_rows(rows, columns, level),
            level,
            matrix.rows.names(rows),
            matrix.cols.names(columns),
            # Nothing is known of a row that has no value, and no features that help.
            (inference.sample.row_counts[rows] == 0) & (not prior or prior.doubt > 0.5),
            np.isin(keys, self._screening.keys),
            limit_arrays(self.spec.limits, self.shape[1])[:, columns],
        )
        if (errors := self._index.errors_at(keys.ravel())) is None:
            return table
        reach = NormalDist().inv_cdf((1 + level) / 2) * errors.reshape(keys.shape)
        return replace(table, low=table.low - reach, high=table.high + reach)

    def predict(
        self,
        new_rows: Any = None,
        level: float = 0.9,
        *,
        row_features: Any = None,
        confirmed: bool = False,
    ) -> Prediction:
        """Rows that the run never saw, filled in from whatever cells they have.

        Parameters
        ----------
        new_rows : array or DataFrame
            An array as wide as the matrix, with NaN where nothing was measured, or a DataFrame
            with some of its column labels. A flat array or a Series is one row. Leave it out to
            predict from `row_features` alone.
        level : float
            The share of the predicted cells that their intervals are to hold.
        row_features : array or DataFrame, optional
            Of the new rows, if the run had `row_features`. They are not needed for rows that the
            run's own table of features names.
        confirmed : bool
            Use every reading as it is. By default, one that looks wrong is set aside.

        Returns
        -------
        Prediction
            With all the columns of the matrix.
        """
        cells, rows = new_cells(new_rows, self.matrix.cols, row_features)
        return self.predictor.predict(cells, rows, level, row_features, confirmed)

    def row_means(
        self,
        new_rows: Any = None,
        level: float = 0.9,
        *,
        columns: Part = None,
        row_features: Any = None,
        confirmed: bool = False,
    ) -> Estimates:
        """Each row's mean over the columns, weighted by the run's `targets`, with an interval.

        After a run with `goal="mean"`, it holds also for new rows that lie beyond all the old
        ones. After any other, a `DataWarning` names such rows. If you gave the run `log`, it is a
        geometric mean. With `limits`, an end is infinite if some cell of the row may pass one.

        Parameters
        ----------
        new_rows, row_features, confirmed : optional
            As for `predict`. Without the first two, it is for the run's own rows.
        level : float
            The share of the means that their intervals are to hold.
        columns : slice or list, optional
            A part of the matrix, such as one task, by index or by label.

        Returns
        -------
        tuple
            The arrays `value`, `low` and `high`.
        """
        if new_rows is not None or row_features is not None:
            cells, rows = new_cells(new_rows, self.matrix.cols, row_features)
            return self.predictor.means(cells, rows, level, row_features, confirmed, columns)[0]
        inference = self._inference_for_means
        means = Means(inference.forecaster, self.spec, self.matrix.cols.part(columns))
        estimates = means.of_own_rows(inference, checked_level(level))
        parts = slices(self.shape[0], self.shape[1] // 16) if self.spec.limits else ()
        return opened(estimates, means.weights, (self.complete(level, rows=p) for p in parts))

    def row_differences(
        self,
        first: Any,
        second: Any,
        level: float = 0.9,
        *,
        columns: Part = None,
        confirmed: bool = False,
    ) -> Estimates:
        """How much higher the mean of each `first` row is than that of its `second` one.

        It rests on the columns that both rows have, so that their luck with those cancels. If the
        interval leaves out 0, the difference is more than chance.

        Parameters
        ----------
        first, second : array, DataFrame, str or int
            New rows as for `predict`, or the label or index of one of the run's own rows. They are
            paired in order. A single row is compared with each of the others.
        level, columns, confirmed : optional
            As for `row_means`.

        Returns
        -------
        tuple
            The arrays `value`, `low` and `high`. They are NaN, with a `DataWarning`, for a pair
            that has fewer than two columns in common.
        """
        tables = (
            self.complete(level, rows=[rows])
            if isinstance(rows, str | Integral)
            else self.predict(rows, level, confirmed=confirmed)
            for rows in (first, second)
        )
        return row_differences(self.predictor.new_means(columns), *tables)

    def next_cells(self, count: int, by: By = "uncertainty") -> tuple[Ints, Ints]:
        """The unmeasured cells that are most worth measuring, the first most of all.

        The run's `targets` come first. With its `prices`, a cell's worth is for its price.

        Parameters
        ----------
        count : int
            How many, at most.
        by : {"uncertainty", "high", "low", "row-high", "row-low", "value"}
            The least certain cells, which improve the table most. Or those likeliest to be among
            the highest or the lowest 2% of the table, or to be the highest or the lowest of their
            row. "value" takes the highest predictions, however uncertain or dear.

        Returns
        -------
        rows, cols : ndarray of int
        """
        count = whole_number("count", count)
        return CellSearch(self._inference, self.spec, one_of("by", by, *WAYS)).next_cells(count)

    def best_cells(
        self, count: int = 10, by: Literal["high", "low"] = "high", threshold: float | None = None
    ) -> BestCells:
        """The best measured cells, the likeliest others, and how many more may still be hidden.

        Parameters
        ----------
        count : int
            How many of each to list.
        by : {"high", "low"}
        threshold : float, optional
            From which a cell is a hit. By default, the last of the measured cells that are listed.

        Returns
        -------
        tuple
            With `found`, `rows`, `cols`, `predicted`, `threshold`, `reached` and `hidden`.
        """
        if threshold is not None and not (isinstance(threshold, Real) and math.isfinite(threshold)):
            raise ArgumentError(f"threshold must be a finite number, not {threshold!r}")
        count, way = whole_number("count", count), one_of("by", by, "high", "low")
        return CellSearch(self._inference, self.spec, way).best_cells(count, threshold)

    def updated(self, known: Any) -> Selection:
        """The same choice of columns, with predictions and estimates from more cells.

        Parameters
        ----------
        known
            Cells measured since, in any form that an algorithm's `known` takes. Those that the
            run had already must have the same values.

        Returns
        -------
        Selection
        """
        more = given_cells(known, self.shape)
        index = known_index(Cells.joined([self.measured, more]), self.shape)
        provenance = self.provenance.with_more_cells(len(index) - len(self._index))
        batch = cell_keys(more.rows, more.cols, self.shape[0])
        provenance = provenance._replace(batches=[*provenance.batches, batch])
        # Without held-out cells, the error cannot be estimated again.
        stored = {} if provenance.held_out else {"estimated_error": self.estimated_error}
        return replace(self, cells=index, provenance=provenance, stored=stored)

    def without_cells(self) -> Selection:
        """A small copy to store or send on.

        It keeps `predict`, `C`, the coefficients, `estimated_r2` and `estimated_error`. What needs
        the other cells, such as `complete`, raises `ProtocolError`.
        """
        stored = {name: getattr(self, name) for name in _KEPT_WITHOUT_CELLS}
        if self.spec.decided("log"):
            stored["forecaster_for_means"] = self.forecaster_for_means
        return replace(
            self, cells=None, spec=self.spec.for_new_rows(), provenance=Provenance(), stored=stored
        )

    # How good the predictions are

    @cached_property
    def warnings(self) -> list[Warning]:
        """What the run has warned of in its data, such as readings that look wrong."""
        if self.cells is None:  # as an earlier release stored it
            return []
        found, run = self._screening, (self.cells, self.matrix, self.spec, self.columns)
        return [
            *concerns.of_suspects(found, self.matrix),
            *concerns.of_the_method(found, self.provenance.compared_columns),
            *concerns.of_the_choice(found, *run),
        ]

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

    def outlook(self, n_columns: int | None = None, cells: int | None = None) -> Outlook:
        """Forecast R² on new rows with more columns, and with more cells.

        Parameters
        ----------
        n_columns, cells : int, optional
            The totals to forecast for. By default, twice as many as now.

        Returns
        -------
        tuple
            With `r2`, the forecasts `more_columns` and `more_cells`, and a sentence of `advice`.
        """
        count, now = len(self.columns), len(self._index)
        n_columns = optional_count("n_columns", n_columns, count + 1) or max(2 * count, 1)
        cells = optional_count("cells", cells, now + 1) or 2 * now
        prospects = self._inference.prospects(self.estimated_r2)
        return prospects.outlook(min(n_columns, self.shape[1]), cells)

    @cached_property
    def r2_by_column(self) -> Estimates:
        """The same for each column, as arrays. NaN for a column that was not seen to vary."""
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

    def reconstruct(self) -> Floats:
        """`intercept + C @ coefficients`, in your units: an array as large as the whole matrix."""
        return self.reconstructed(slice(None))

    def to_frame(
        self, what: Literal["columns", "C", "coefficients", "r2_by_column", "r2_curve"] = "columns"
    ) -> DataFrame:
        """A pandas DataFrame: a line for each chosen column, or that attribute with its labels.

        Parameters
        ----------
        what : {"columns", "C", "coefficients", "r2_by_column", "r2_curve"}
        """
        frame: type[DataFrame] = require("pandas", "pandas").DataFrame
        names = self.labels or self.columns
        match one_of("what", what, "columns", "C", "coefficients", "r2_by_column", "r2_curve"):
            case "C":
                return frame(self.C, index=self.matrix.row_labels, columns=names, copy=True)
            case "coefficients":
                return frame(self.coefficients, names, self.matrix.col_labels, copy=True)
            case "r2_by_column":
                return frame(self.r2_by_column._asdict(), index=self.matrix.col_labels)
            case "r2_curve":
                counts = range(1, len(names) + 1)
                return frame({"label": names, **self.r2_curve._asdict()}, index=counts)
        return frame({"column": self.columns, "label": names, "gaps": self.gaps.sum(axis=0)})

    # For the adapters

    @cached_property
    def forecaster(self) -> Forecaster:
        return self._inference.for_new_rows()

    @cached_property
    def forecaster_for_means(self) -> Forecaster:
        if not self.spec.decided("log"):
            return self.forecaster
        return self._inference_for_means.for_new_rows()

    def worked_out(self) -> Selection:
        """The same with every fit made, so that a stored copy answers at once, and always alike."""
        names = *_KEPT_WITHOUT_CELLS, "r2_by_column", "r2_curve"
        stored = {name: getattr(self, name) for name in names}
        stored["fitted"] = self._inference.fitted()
        if self.spec.decided("log"):
            stored["fitted_for_means"] = self._inference_for_means.fitted()
        return replace(self, stored=stored)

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

    def means_from_panel(self) -> Estimates:
        """Of some of the run's own rows, as if they were new and had only the chosen columns."""
        chosen = self.predictor.old_rows
        chosen = chosen[evenly(np.flatnonzero(np.isfinite(chosen).any(axis=1)), _ROWS_TRIED)]
        rows = np.full((len(chosen), self.shape[1]), np.nan)
        rows[:, self.columns] = chosen
        return self.predictor.new_means().of(rows, None, 0.9)[0]

    def checked_cells(self) -> tuple[Floats, Floats]:
        """Some measured values, and their predictions by a model that has not seen them."""
        return self._inference.checked_cells()

    def measured_columns(self) -> Floats:
        """The chosen columns as they were measured, with NaN where they were not."""
        # Of the cells, a small copy has only `C` and those that are set aside.
        index = self.set_aside.indexed(self.shape[0]) if self.cells is None else self.cells
        values = Sample(self.shape, *index.entries(), 1.0).dense(self._chosen)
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

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Selection.__init__(self, **fields_from(state))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Selection):
            return NotImplemented
        facts = ("shape", "method", "seed", "columns", "stop_reason", "cells_measured")
        same = all(getattr(self, fact) == getattr(other, fact) for fact in facts)
        return same and np.array_equal(self.measured_columns(), other.measured_columns(), True)

    def _repr_html_(self) -> str:
        share = self.cells_measured / math.prod(self.shape)
        about = (
            f"{len(self.columns)} of {self.shape[1]:,} columns, by {self.method} with seed "
            f"{self.seed}, from {self.cells_measured:,} cells ({share:.1%})."
        )
        about = " ".join([about, *self.notes])
        facts = self.r2_of_others, about, bool(self.spec.log), self.warnings
        return as_html(self.columns, self.labels, *facts)

    def __repr__(self) -> str:
        names = self.labels or self.columns
        shown = ", ".join(map(str, names[:8])) + (", ..." if len(names) > 8 else "")
        share = self.cells_measured / math.prod(self.shape)
        taken = "".join(f"{name}={getattr(self, name)!s:.40}, " for name in self.spec.reasons or ())
        end = "provisional" if self.provisional else f"stop_reason {self.stop_reason}"
        return (
            f"<Selection: {len(names)} of {self.shape[1]:,} columns [{shown}] by {self.method}, "
            f"{self.cells_measured:,} cells measured ({share:.1%}), {taken}"
            f"{end}, seed {self.seed}>"
        )
