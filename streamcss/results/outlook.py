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
    def __init__(
        self, model: Model, spec: Spec, chosen: Ints, counts: Ints, n_rows: int, r2: Estimate | None
    ) -> None:
        """`counts` has each column's measured cells. Without a cross-validated `r2`, it goes by
        the model's own."""
        self._model, self._spec, self._chosen = model, spec, chosen
        self._counts, self._n_rows, self._cells = counts, n_rows, int(counts.sum())
        self._goal = goal_for(spec, len(counts))
        self._weights = self._goal.error_weights * model.has_values
        self._weights *= (model.units.unit / model.error_units(bool(spec.scale))) ** 2

        error, doubt = self._error(chosen)
        if r2 is None:
            left = (error + tuning.OWN_OPTIMISM * doubt) / self._error(chosen[:0])[0]
            factor = math.exp(tuning.OWN_R2_DOUBT)
            r2 = Estimate(1 - left, 1 - left * factor, 1 - left / factor)
        # As shares of the variance: what is not predicted, and the part of that which is doubt.
        self._r2, self._left = r2, min(1 - r2.value, 1.0)
        self._doubt = self._left * doubt / error

    def outlook(self, n_columns: int, cells: int) -> Outlook:
        wider, deeper = self._more_columns(n_columns), self._more_cells(cells)
        return Outlook(self._r2, wider, deeper, _advice(wider, deeper))

    def _more_columns(self, count: int) -> Forecast | None:
        spec, chosen, now = self._spec, self._chosen, len(self._chosen)
        pool = self._model.has_values.copy()
        pool[[*spec.include, *spec.exclude]] = False
        window = Window.of_new_rows(self._model, spec)
        panel = self._goal.choose(window, pool, count, panel_rules(spec, pool, count))
        if len(panel) <= now:
            return None
        # Both panels are the model's own choice, so that it flatters them alike.
        before, after = (self._error(np.array(each, np.int64))[0] for each in (panel[:now], panel))
        gain = self._left * (1 - after / before)
        gain -= self._doubt * tuning.DOUBT_PER_DOUBLING * math.log2(len(panel) / max(now, 1))
        added = [column for column in panel if column not in chosen][: len(panel) - now]
        depth = self._n_rows if spec.whole_columns else self._counts[chosen].max(initial=0)
        extra = np.zeros(len(pool))
        extra[added] = np.maximum(depth - self._counts[added], 0)
        return self._forecast(gain, added, extra)

    def _more_cells(self, cells: int) -> Forecast | None:
        holes, now = self._n_rows - self._counts, self._cells
        if (more := min(cells - now, int(holes.sum()))) <= 0:
            return None
        gain = self._doubt * tuning.DOUBT_REMOVED * more / (now + more)
        return self._forecast(gain, [], holes * more / holes.sum())

    def _forecast(self, gain: float, added: list[int], extra: Floats) -> Forecast:
        """With the `added` columns, and with the `extra` cells in each column."""
        value, low, high = self._r2
        luck = tuning.LUCK_OF_A_RUN * math.sqrt((1 - value) * self._doubt)
        reach = math.hypot(tuning.GAIN_DOUBT * gain, luck)
        gained = Estimate(gain, gain - reach, min(gain + reach, 1 - value))
        below, above = math.hypot(value - low, reach), math.hypot(high - value, reach)
        value += gain
        r2 = Estimate(value, value - below, min(value + above, 1.0))
        panel, count = [*self._chosen, *added], round(float(extra.sum()))
        price = panel_price = None
        if (prices := self._spec.column_prices) is not None:
            price, panel_price = float(extra @ prices), float(prices[panel].sum())
        return Forecast(len(panel), self._cells + count, r2, gained, count, price, panel_price)

    def _error(self, panel: Ints) -> tuple[float, float]:
        """The expected squared error of a new row, and the part that is doubt about the columns."""
        model, weights = self._model, self._weights.copy()
        weights[panel], everything = 0.0, np.arange(len(weights))
        row = model.for_new_rows().posterior(model.column_means()[None, panel], panel)
        error = float(row.usual_variance(everything)[0] @ weights)
        return max(error, 1e-300), float(model.factors.loading_variance @ weights)


def _advice(wider: Forecast | None, deeper: Forecast | None) -> str:
    columns, cells = (each.gain.value if each else 0.0 for each in (wider, deeper))
    less, more = sorted([columns, cells])
    better, other = ("columns", "cells") if columns > cells else ("cells", "columns")
    if more < _CLEAR_GAIN:
        return "Neither more columns nor more cells are likely to help much."
    if less < _CLEAR_GAIN:
        return f"More {better} would help, and more {other} would not."
    if less < more / 1.5:
        return f"More {better} would help more than more {other}."
    return "More columns and more cells would both help, about equally."
