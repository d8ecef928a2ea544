"""What more columns, or more cells, would do for R² on new rows.

The model splits a new row's error into three parts: noise, what the chosen columns leave open of
the row, and the doubt about the columns' loadings. More columns shrink the second part, and more
cells the third. The shares are applied to the error that cross-validation has found.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcss.data.spec import Spec
from streamcss.goals import goal_for, tuning
from streamcss.goals.panel import panel_rules
from streamcss.goals.window import Window
from streamcss.model.estimate import Estimate
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints

_CLEAR_GAIN = 0.02  # of R², below which nothing is advised


class Forecast(NamedTuple):
    """One way to spend more.

    Attributes
    ----------
    n_columns, cells : int
        The chosen columns, and all the cells that are then measured.
    r2, gain : Estimate
        R² on new rows, and how much that is above the present one, with 90% intervals.
    extra_cells : int
        How many more cells it takes from here.
    price, panel_price : float or None
        With prices: about what those cells cost, and what the columns cost in one new row.
    """

    n_columns: int
    cells: int
    r2: Estimate
    gain: Estimate
    extra_cells: int
    price: float | None
    panel_price: float | None


class Outlook(NamedTuple):
    """What more would buy. A forecast is None if there are no more columns, or no more cells.

    Attributes
    ----------
    r2 : Estimate
        On new rows, from the cells and columns at hand.
    more_columns, more_cells : Forecast or None
    advice : str
        One sentence on which of the two would help.
    """

    r2: Estimate
    more_columns: Forecast | None
    more_cells: Forecast | None
    advice: str


class Prospects:
    def __init__(self, model: Model, spec: Spec, chosen: Ints, counts: Ints, n_rows: int) -> None:
        """`counts` has each column's measured cells."""
        self._model, self._spec, self._chosen = model, spec, chosen
        self._counts, self._n_rows = counts, n_rows
        self._goal = goal_for(spec, len(counts))
        self._weights = self._goal.error_weights * model.has_values
        self._weights *= (model.units.unit / model.error_units(bool(spec.scale))) ** 2

    def outlook(self, r2: Estimate | None, n_columns: int, cells: int) -> Outlook:
        """Without a cross-validated `r2`, it goes by the model's own."""
        error, doubt = self._error(self._chosen)
        if r2 is None:
            left = (error + tuning.OWN_OPTIMISM * doubt) / self._error(self._chosen[:0])[0]
            factor = math.exp(tuning.OWN_R2_DOUBT)
            r2 = Estimate(1 - left, 1 - left * factor, 1 - left / factor)
        left, doubt = min(1 - r2.value, 1.0), doubt / error
        wider = self._more_columns(r2, n_columns, left, doubt)
        deeper = self._more_cells(r2, cells, left, doubt)
        return Outlook(r2, wider, deeper, _advice(wider, deeper))

    def _more_columns(self, r2: Estimate, count: int, left: float, doubt: float) -> Forecast | None:
        spec, now = self._spec, len(self._chosen)
        pool = self._model.has_values.copy()
        pool[[*spec.include, *spec.exclude]] = False
        window = Window.of_new_rows(self._model, spec)
        panel = self._goal.choose(window, pool, count, panel_rules(spec, pool, count))
        if len(panel) <= now:
            return None
        # Both panels are the model's own choice, so that it flatters them alike.
        errors = [self._error(np.array(each, np.int64))[0] for each in (panel[:now], panel)]
        gain = left * (
            1
            - errors[1] / errors[0]
            - tuning.DOUBT_PER_DOUBLING * doubt * math.log2(len(panel) / max(now, 1))
        )
        added = [column for column in panel if column not in self._chosen][: len(panel) - now]
        depth = self._n_rows if spec.whole_columns else self._counts[self._chosen].max(initial=0)
        extra = np.zeros(len(pool))
        extra[added] = np.maximum(depth - self._counts[added], 0)
        return self._forecast(r2, gain, left * doubt, [*self._chosen, *added], extra)

    def _more_cells(self, r2: Estimate, cells: int, left: float, doubt: float) -> Forecast | None:
        holes, now = self._n_rows - self._counts, int(self._counts.sum())
        if (cells := min(cells, now + int(holes.sum()))) <= now:
            return None
        gain = left * doubt * tuning.DOUBT_REMOVED * (1 - now / cells)
        extra = holes * (cells - now) / holes.sum()
        return self._forecast(r2, gain, left * doubt, [*self._chosen], extra)

    def _forecast(
        self, r2: Estimate, gain: float, doubt: float, panel: list[int], extra: Floats
    ) -> Forecast:
        """`extra` has each column's further cells."""
        left = 1 - r2.value
        reach = math.hypot(tuning.GAIN_DOUBT * gain, tuning.LUCK_OF_A_RUN * math.sqrt(left * doubt))
        gained = Estimate(gain, gain - reach, min(gain + reach, left))
        value = r2.value + gain
        low = value - math.hypot(r2.value - r2.low, reach)
        high = min(value + math.hypot(r2.high - r2.value, reach), 1.0)
        prices, count = self._spec.column_prices, round(float(extra.sum()))
        costs = (
            (None, None) if prices is None else (float(extra @ prices), float(prices[panel].sum()))
        )
        cells = int(self._counts.sum()) + count
        return Forecast(len(panel), cells, Estimate(value, low, high), gained, count, *costs)

    def _error(self, panel: Ints) -> tuple[float, float]:
        """The expected squared error of a new row, and the part that is doubt about the columns."""
        model, weights = self._model, self._weights.copy()
        weights[panel], everything = 0.0, np.arange(len(weights))
        row = model.for_new_rows().posterior(model.column_means()[None, panel], panel)
        error = float(row.usual_variance(everything)[0] @ weights)
        return max(error, 1e-300), float(model.loading_variances @ weights)


def _advice(wider: Forecast | None, deeper: Forecast | None) -> str:
    columns, cells = (each.gain.value if each else 0.0 for each in (wider, deeper))
    if max(columns, cells) < _CLEAR_GAIN:
        return "Neither more columns nor more cells are likely to help much."
    if min(columns, cells) >= max(_CLEAR_GAIN, max(columns, cells) / 1.5):
        return "More columns and more cells would both help, about equally."
    better, other = ("columns", "cells") if columns > cells else ("cells", "columns")
    if min(columns, cells) < _CLEAR_GAIN:
        return f"More {better} would help, and more {other} would not."
    return f"More {better} would help more than more {other}."
