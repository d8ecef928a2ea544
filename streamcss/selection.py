"""The result of a run, and what can be asked of it. Its attributes are those of `Outcome`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral, Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamcss.arguments import one_of, optional_count, whole_number
from streamcss.cells import Cells, cell_keys
from streamcss.data.known import given_cells, known_index, listed_cells
from streamcss.data.spec import all_confirmed
from streamcss.errors import ArgumentError
from streamcss.extras import require
from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Floats, Ints, evenly, slices
from streamcss.prediction import Prediction, checked_level, new_cells
from streamcss.results.best_cells import WAYS, BestCells, By, CellSearch
from streamcss.results.inference import Provenance
from streamcss.results.notebook import as_html
from streamcss.results.outcome import Outcome
from streamcss.results.outlook import Outlook, outlook_of
from streamcss.results.pickles import fields_from, state_of
from streamcss.results.row_means import Means, opened, row_differences

if TYPE_CHECKING:
    from pandas import DataFrame

Part = slice | Iterable[Any] | None

_ROWS_TRIED = 100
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


class Selection(Outcome):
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
            self._index.find(keys)[1],
            inference.of_rows(rows, columns, level),
            level,
            matrix.rows.names(rows),
            matrix.cols.names(columns),
            # Nothing is known of a row that has no value, and no features that help.
            (inference.sample.row_counts[rows] == 0) & (not prior or prior.doubt > 0.5),
            np.isin(keys, self._screening.keys),
            inference.limits[:, columns],
        )
        if (errors := self._index.errors_at(keys)) is None:
            return table
        reach = NormalDist().inv_cdf((1 + level) / 2) * errors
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

    def reconstruct(self) -> Floats:
        """`intercept + C @ coefficients`, in your units: an array as large as the whole matrix."""
        return self.reconstructed(slice(None))

    def means_from_panel(self) -> Estimates:
        """Of some of the run's own rows, as if they were new and had only the chosen columns."""
        chosen = self.predictor.old_rows
        chosen = chosen[evenly(np.flatnonzero(np.isfinite(chosen).any(axis=1)), _ROWS_TRIED)]
        rows = np.full((len(chosen), self.shape[1]), np.nan)
        rows[:, self.columns] = chosen
        return self.predictor.new_means().of(rows, None, 0.9)[0]

    # What to measure next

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
        return CellSearch(self._inference, one_of("by", by, *WAYS)).next_cells(count)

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
        return CellSearch(self._inference, way).best_cells(count, threshold)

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
        return outlook_of(self._inference, self.estimated_r2, min(n_columns, self.shape[1]), cells)

    # Copies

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

    def worked_out(self) -> Selection:
        """The same with every fit made, so that a stored copy answers at once, and always alike."""
        names = *_KEPT_WITHOUT_CELLS, "r2_by_column", "r2_curve"
        stored = {name: getattr(self, name) for name in names}
        stored["fitted"] = self._inference.fitted()
        if self.spec.decided("log"):
            stored["fitted_for_means"] = self._inference_for_means.fitted()
        return replace(self, stored=stored)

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

    # To look at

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

    def _repr_html_(self) -> str:
        return as_html(self)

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
