"""Estimates one new row's mean from cells that are chosen batch by batch."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.follow_up import FollowUp
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice, RunState
from streamcss.arguments import (
    budget_in_cells,
    optional_number,
    real_number,
    whole_number,
)
from streamcss.cells import NO_CELLS, Cells, cell_keys
from streamcss.data.description import Axis, Description
from streamcss.data.known import given_cells
from streamcss.data.prices import within_limit
from streamcss.errors import ArgumentError, DataWarning
from streamcss.goals.row_mean import Herd
from streamcss.goals.window import Window
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.prediction import Prediction, new_cells
from streamcss.readings.unusual_rows import wrong_readings
from streamcss.results.pickles import as_plain, as_text, from_plain, from_text
from streamcss.results.predictor import Predictor
from streamcss.results.row_means import opened
from streamcss.selection import Selection

_LEVEL = 0.9
_ABOUT_OLD_ROWS = {"slips": None, "grown_from": None, "row_features": None}


class NewRow(FollowUp):
    """Asks for the cells that say most about a new row's mean, and learns between the batches.

    The first batch is an even sample of the columns, and so are the others while the row may lie
    beyond all the old ones. The mean is weighted by the result's `targets`. With its `prices`, a
    cell's worth is for its price.

    Parameters
    ----------
    result : Selection
        Of the old rows, best from a run with `goal="mean"`.
    cells : int or float
        The most cells that the row is to have, `known` ones included: a number, or a share of it.
    batch : int
        The cells in each request.
    width : float, optional
        Stop as soon as the mean's 90% interval is this narrow, in the units of the values.
    seed : int, optional
        It is logged, as for every run. The result and the values alone decide the requests.
    known : optional
        The row's cells in hand: a row as `predict` takes it, a dict by column, or `Cells`.
        In the last two, NaN is a cell that cannot be measured. Given the answers to some batches,
        it asks for the same next one as if it had asked for those itself.
    row : int, optional
        The new row's index in requests. By default it follows the result's rows. For an oracle that
        has only the new row, give 0.
    max_spend : float, optional
        The most money to spend on the row, `known` cells included, if the result has prices.

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import NewRow, select
    >>> matrix = np.cos(np.add.outer(np.arange(31), np.arange(40)))
    >>> new = NewRow(select(matrix[:30], 4, budget=0.5, goal="mean", seed=0), cells=6, batch=3)
    >>> while (request := new.next_request()) is not None:
    ...     request.fulfil(matrix[30, request.cols])
    >>> bool(np.isclose(new.mean.value, matrix[30].mean()))
    True
    """

    method = "new-row"
    revision = 1
    arguments = "row", "batch", "width", "max_spend"  # type: ignore[assignment]
    _logged_option = "model"
    _how_to_start = "a new row starts from a result: use NewRow(result)"
    run_state: "_State"

    def __init__(
        self,
        result: Selection,
        cells: int | float = 50,
        batch: int = 10,
        width: float | None = None,
        seed: int | None = None,
        *,
        known: Any = None,
        row: int | None = None,
        max_spend: float | None = None,
    ) -> None:
        if not isinstance(result, Selection):
            raise ArgumentError(f"a new row starts from a Selection, not {result!r:.80}")
        (n_rows, n_cols), spec, predictor = result.shape, result.spec, result.predictor
        row = n_rows if row is None else whole_number("row", row, 0)
        in_hand = _known_cells(known, row, result.matrix.cols)
        if max_spend is not None:
            if spec.column_prices is None:
                raise ArgumentError("max_spend needs prices, and this result has none")
            paid = float(spec.column_prices[in_hand.cols].sum())
            max_spend = max(real_number("max_spend", max_spend, zero=True) - paid, 0.0)
        if isinstance(cells, float):
            cells = budget_in_cells(real_number("cells as a share", cells, 1), (1, n_cols))
        budget = max(min(whole_number("cells", cells), n_cols) - len(in_hand), 0)
        if (
            (width := optional_number("width", width))
            and width >= 1
            and predictor.forecaster.model.logits
        ):
            raise ArgumentError(
                f"give width as a share, such as 0.05, and not in points: {width:g}"
            )

        if row >= n_rows and result.cells is not None:
            matrix = result.matrix.resized((row + 1, n_cols))
            options = result.spec_to_go_on().for_new_rows().as_options()
            in_hand = Cells.joined([result.measured, in_hand])
        else:  # it lies in another matrix
            matrix = Description((row + 1, n_cols), None, result.matrix.col_labels)
            options = spec.for_new_rows().as_options() | _ABOUT_OLD_ROWS
            options["confirmed"] = spec.confirmed is True or None
        # With the model in its log, a run needs no fit to go on, and asks for the same cells.
        forecasters = [predictor.forecaster, *[predictor.for_means()] * spec.decided("log")]
        options |= {
            "row": row,
            "batch": whole_number("batch", batch),
            "width": width,
            "max_spend": max_spend,
            "columns": list(result.columns),
            "stop_reason": result.stop_reason,
            "compared_columns": result.provenance.compared_columns,
            "model": as_text([predictor.old_rows, *map(as_plain, forecasters)]),
        }
        self._begin(matrix, budget, seed, in_hand, options)

    def _begin(self, matrix: Description, cells: Any, seed: Any, known: Any, options: Any) -> None:
        super()._begin(matrix, cells, seed, known, options)
        # The oracle names the new row.
        settings = replace(self.run_state.settings, known_labels=replace(matrix, row_labels=None))
        self.run_state = _State(self, settings, self.seen)
        self.run_state.matrix = matrix

        old_rows, *states = from_text(options["model"])
        forecasters, chosen = (
            [from_plain("forecaster", state) for state in states],
            np.array(options["columns"], np.int64),
        )
        self._predictor = Predictor(
            matrix, self.spec, chosen, old_rows, forecasters[0], lambda: forecasters[-1]
        )
        self._means = self._predictor.new_means()
        model, weights = self._means.forecaster.model, self._means.weights
        self._allowed = model.has_values & ~np.isin(np.arange(len(weights)), self.spec.exclude)
        panel, pool = self._predictor.fair_sample.tolist(), self._allowed & (weights > 0)
        herd = Herd(
            Window.of_new_rows(model, self.spec), weights / weights.max(), pool, panel, None
        )
        count = self.budget + int(self.run_state.row().asked.sum())
        self._even = np.array(herd.extended(panel, count), dtype=np.int64)

    @property
    def mean(self) -> Estimate:
        """The row's mean from the cells so far, as `value`, `low` and `high` of a 90% interval."""
        row = self._usable(self.run_state.row())
        means = self._means.of(row.values, None, _LEVEL, row.errors)[0]
        tables = [self.latest] if self.spec.limits else []
        return Estimate(*np.ravel(opened(means, self._means.weights, tables)).tolist())

    @property
    def latest(self) -> Prediction:
        """The row so far, with a prediction in every other cell."""
        matrix, row = self.run_state.matrix, self.run_state.row()
        rows = Axis("row", 1, matrix.rows.names([self.shape[0] - 1]))
        return replace(self._predictor, matrix=matrix).predict(row.values, rows, _LEVEL, None)

    def __repr__(self) -> str:
        return f"<NewRow: {self.run_state.row().asked.sum():,} cells so far, mean {self.mean}>"

    def choose(self) -> Choice:
        seen, n_rows, spent = self.seen, self.shape[0], 0.0
        for count in self.planned_rounds():
            row = self._usable(self.run_state.row())
            if self._is_narrow(row):
                break
            if not len(cols := self._next_columns(row, count, spent)):
                break
            spent += float(self._prices[cols].sum())
            keys = cell_keys(np.full(len(cols), n_rows - 1), cols, n_rows)
            yield from seen.ask(keys, "cells", "new row")
        # Of the old rows' data, their own run has warned.
        stored = {"warnings": self._warnings()}
        return replace(self.so_far(seen.cells_in_hand()), provisional=False, stored=stored)

    def _next_columns(self, row: "_Row", count: int, spent: float) -> Ints:
        prices, limit = self._prices, np.inf if self.max_spend is None else self.max_spend
        is_open, even = self._allowed & ~row.asked, self._even[:0]
        if self._means.may_lie_beyond(row.values, row.errors)[0]:
            # A sample that passed over the dear columns would not be even.
            even = self._even[is_open[self._even]][:count]
        is_open &= within_limit(spent + prices, limit)
        is_open[even] = False
        costs = np.where(is_open, np.maximum(prices, 1e-9 * prices.max() or 1), np.inf)
        posterior = self._means.posterior(row.values, None, row.errors)
        cols = np.r_[even, posterior.most_telling(self._means.weights, costs, count - len(even))]
        cols = cols.astype(np.int64)
        return np.sort(cols[within_limit(spent + np.cumsum(prices[cols]), limit)])

    @property
    def _prices(self) -> Floats:
        return np.ones(self.shape[1]) if self.price_list is None else self.price_list.of_columns

    def _usable(self, row: "_Row") -> "_Row":
        """Without the readings that look wrong. `latest` warns of them."""
        wrong = wrong_readings(self._predictor.forecaster, self.spec, row.values).values()
        is_wrong = np.any(list(wrong), axis=0) & (self.spec.confirmed is not True)
        return row._replace(values=np.where(is_wrong, np.nan, row.values))

    def _is_narrow(self, row: "_Row") -> bool:
        if self._options["width"] is None or np.isnan(row.values).all():
            return False
        _, low, high = self._means.of(row.values, None, _LEVEL, row.errors)[0]
        return bool(high[0] - low[0] <= self._options["width"])

    def _warnings(self) -> list[Warning]:
        row, width, found = self.run_state.row(), self._options["width"], []
        if count := int((np.isnan(self._usable(row).values) & ~np.isnan(row.values)).sum()):
            found.append(f"{count:,} of the new row's readings look wrong, and are set aside")
        if width is not None and not self._is_narrow(self._usable(row)):
            found.append(f"the new row's interval is still wider than {width:g}; allow more cells")
        return list(map(DataWarning, found))

    def standing(self) -> tuple[list[int], Estimate | None]:
        return list(self._options["columns"]), None

    def planned_rounds(self) -> list[int]:
        batch = self._options["batch"]
        return [min(batch, left) for left in range(self.budget, 0, -batch)]

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        return {}


class _Row(NamedTuple):
    values: Floats  # 1 × columns, with NaN for holes
    asked: Mask
    errors: Floats | None


class _State(RunState):
    """Of a run whose last row is the new one. The oracle may have further rows."""

    def apply_to(self, matrix: Description) -> None:
        n_rows, n_cols = self.settings.shape
        if matrix.shape[0] < n_rows:
            raise ArgumentError(
                f"the new row is row {n_rows - 1:,}, but the oracle has {matrix.shape[0]:,} rows; "
                "say which of them it is with NewRow(..., row=)"
            )
        super().apply_to(matrix.resized((n_rows, n_cols)) if matrix.shape[1] == n_cols else matrix)

    def row(self) -> _Row:
        """With the answers that have come in since the last plan."""
        n_rows, n_cols = self.settings.shape
        keys = cell_keys(np.full(n_cols, n_rows - 1), np.arange(n_cols), n_rows)
        with self._lock:
            (asked, values), errors = self.seen.index.find(keys), self.seen.index.errors_at(keys)
            recent = Cells.joined(request.answered() for request in self.seen.unfinished)
        asked[recent.cols], values[recent.cols] = True, recent.values
        if recent.se is not None:
            errors = np.zeros(n_cols) if errors is None else errors
            errors[recent.cols] = recent.se
        return _Row(values[None], asked, errors if errors is not None and errors.any() else None)


def _known_cells(known: Any, row: int, columns: Axis) -> Cells:
    if known is None:
        return NO_CELLS
    if isinstance(known, Mapping):
        known = [row] * len(known), columns.part(known), list(known.values())
    elif isinstance(known, Cells):  # of this row alone, or all that a run has measured
        known = known.where((known.rows == row) | (len(np.unique(known.rows)) == 1))
        known = replace(known, rows=np.full(len(known), row))
    else:
        values, rows = new_cells(known, columns)
        if rows.size != 1:
            raise ArgumentError(f"known must be one row, not {rows.size:,}")
        cols = np.flatnonzero(~np.isnan(values[0]))
        known = [row] * len(cols), cols, values[0, cols]
    return given_cells(known, (row + 1, columns.size))
