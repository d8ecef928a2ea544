"""Estimates one new row's mean from cells that are chosen batch by batch."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcss.algorithms.follow_up import FollowUp
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import budget_in_cells, optional_number, real_number, whole_number
from streamcss.cells import NO_CELLS, Cells
from streamcss.data.description import Axis, Description
from streamcss.data.known import given_cells
from streamcss.data.prices import within_limit
from streamcss.errors import ArgumentError, DataWarning
from streamcss.goals.row_mean import Herd
from streamcss.goals.window import Window
from streamcss.model.estimate import Estimate, Estimates
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.prediction import Prediction, new_cells
from streamcss.readings.unusual_rows import wrong_readings
from streamcss.results.pickles import as_plain, as_text, from_plain, from_text
from streamcss.results.predictor import Predictor
from streamcss.results.row_means import opened
from streamcss.selection import Selection

_LEVEL = 0.9


class _Row(NamedTuple):
    """The new row so far. The first two are 1 × columns, with NaN for holes."""

    readings: Floats
    values: Floats  # without the readings that look wrong
    errors: Floats | None
    asked: Ints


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
    arguments = "row", "batch", "width", "max_spend"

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
        options = self._inherited(result, max_spend)
        (n_rows, n_cols), spec, predictor = result.shape, result.spec, result.predictor
        row = n_rows if row is None else whole_number("row", row, 0)
        in_hand = _known_cells(known, row, result.matrix.cols)
        if max_spend and spec.column_prices is not None:
            options["max_spend"] = float(max(max_spend - spec.column_prices[in_hand.cols].sum(), 0))
        if isinstance(cells, float):
            cells = budget_in_cells(real_number("cells as a share", cells, 1), (1, n_cols))
        budget = max(min(whole_number("cells", cells), n_cols) - len(in_hand), 0)
        width = optional_number("width", width)
        if width and width >= 1 and predictor.forecaster.model.logits:
            raise ArgumentError(
                f"give width as a share, such as 0.05, and not in points: {width:g}"
            )

        if row >= n_rows and result.cells is not None:
            matrix, spec = result.matrix.resized((row + 1, n_cols)), result.spec_to_go_on()
            in_hand = Cells.joined([result.measured, in_hand])
        else:  # it lies in another matrix
            matrix = Description((row + 1, n_cols), None, result.matrix.col_labels)
            options |= dict.fromkeys(["slips", "grown_from", "row_features"])
            options["confirmed"] = spec.confirmed is True or None
        # With the model in its log, a run needs no fit to go on, and asks for the same cells.
        forecasters = [predictor.forecaster, *[predictor.for_means()] * spec.decided("log")]
        options |= {
            "row": row,
            "batch": whole_number("batch", batch),
            "width": width,
            "model": as_text([predictor.old_rows, *map(as_plain, forecasters)]),
        }
        options = spec.for_new_rows().as_options() | options
        self._begin(matrix, options, budget=budget, seed=seed, known=in_hand)

    def _begin(self, matrix: Description, options: dict[str, Any], **common: Any) -> None:
        super()._begin(matrix, options, **common)
        self._known_labels = replace(matrix, row_labels=None)  # the oracle names the new row
        old_rows, *states = from_text(options["model"])
        forecasters = [from_plain("forecaster", state) for state in states]
        chosen = np.array(options["columns"], np.int64)
        self._predictor = Predictor(
            matrix, self.spec, chosen, old_rows, forecasters[0], lambda: forecasters[-1]
        )
        self._means = self._predictor.new_means()
        model, weights = self._means.forecaster.model, self._means.weights
        self._allowed = model.has_values.copy()
        self._allowed[self.exclude] = False
        panel, pool = self._predictor.fair_sample.tolist(), self._allowed & (weights > 0)
        window = Window.of_new_rows(model, self.spec)
        herd = Herd(window, weights / weights.max(), pool, panel, None)
        self._even = np.array(herd.extended(panel, self.budget + len(self._row().asked)), np.int64)

    def matched(self, matrix: Description) -> Description:
        """The oracle may have further rows."""
        if matrix.shape[0] < self.shape[0]:
            raise ArgumentError(
                f"the new row is row {self.shape[0] - 1:,}, but the oracle has "
                f"{matrix.shape[0]:,} rows; say which of them it is with NewRow(..., row=)"
            )
        return super().matched(matrix.resized((self.shape[0], matrix.shape[1])))

    @property
    def mean(self) -> Estimate:
        """The row's mean from the cells so far, as `value`, `low` and `high` of a 90% interval."""
        tables = [self.latest] if self.spec.limits else []
        return Estimate(
            *np.ravel(opened(self._mean(self._row()), self._means.weights, tables)).tolist()
        )

    @property
    def latest(self) -> Prediction:
        """The row so far, with a prediction in every other cell."""
        matrix = self.run_state.matrix
        rows = Axis("row", 1, matrix.rows.names([self._options["row"]]))
        return replace(self._predictor, matrix=matrix).predict(
            self._row().readings, rows, _LEVEL, None
        )

    def __repr__(self) -> str:
        return f"<NewRow: {len(self._row().asked):,} cells so far, mean {self.mean}>"

    def choose(self) -> Choice:
        seen, width = self.seen, self._options["width"]
        prices = self.price_list.of_columns if self.price_list else np.ones(self.shape[1])
        limit, spent = np.inf if self.max_spend is None else self.max_spend, 0.0
        for count in self.planned_rounds():
            if self._is_narrow(row := self._row()):
                break
            cols = self._next_columns(row, count, prices, within_limit(spent + prices, limit))
            cols = np.sort(cols[within_limit(spent + np.cumsum(prices[cols]), limit)])
            if not len(cols):
                break
            spent += prices[cols].sum()
            yield from seen.ask(seen.keys([self.shape[0] - 1], cols).ravel(), "cells", "new row")

        row, words = self._row(), []  # of the old rows' data, their own run has warned
        if wrong := (np.isnan(row.values) & ~np.isnan(row.readings)).sum():
            words.append(f"{wrong:,} of the new row's readings look wrong, and are set aside")
        if width and not self._is_narrow(row):
            words.append(f"the new row's interval is still wider than {width:g}; allow more cells")
        stored = {"warnings": list(map(DataWarning, words))}
        return replace(self.so_far(self.measured), provisional=False, stored=stored)

    def _next_columns(self, row: _Row, count: int, prices: Floats, is_affordable: Mask) -> Ints:
        means, is_open, even = self._means, self._allowed.copy(), self._even[:0]
        is_open[row.asked] = False
        if means.may_lie_beyond(row.values, row.errors)[0]:
            # A sample that passed over the dear columns would not be even.
            even = self._even[is_open[self._even]][:count]
        is_open[even] = False
        costs = np.where(is_open & is_affordable, prices.clip(1e-9 * prices.max() or 1), np.inf)
        posterior = means.forecaster.posterior(row.values, None, row.errors)
        others = posterior.most_telling(means.weights, costs, count - len(even))
        return np.array([*even, *others], np.int64)

    def _row(self) -> _Row:
        cells, (n_rows, n_cols) = self.measured, self.shape
        cells = cells.where(cells.rows == n_rows - 1)
        readings, errors = np.full((1, n_cols), np.nan), None
        readings[0, cells.cols] = cells.values
        if cells.se is not None and cells.se.any():
            errors = np.zeros(n_cols)
            errors[cells.cols] = cells.se
        causes = wrong_readings(self._predictor.forecaster, self.spec, readings).values()
        is_wrong = np.any(list(causes), axis=0)
        return _Row(readings, np.where(is_wrong, np.nan, readings), errors, cells.cols)

    def _mean(self, row: _Row) -> Estimates:
        return self._means.of(row.values, None, _LEVEL, row.errors)[0]

    def _is_narrow(self, row: _Row) -> bool:
        if self._options["width"] is None or np.isnan(row.values).all():
            return False
        _, low, high = self._mean(row)
        return bool(high - low <= self._options["width"])

    def standing(self) -> tuple[list[int], Estimate | None]:
        return list(self._options["columns"]), None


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
