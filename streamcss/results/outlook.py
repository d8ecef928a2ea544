"""What more columns, or more cells, would do for R² on new rows.

The model splits a new row's error into three parts: noise, what the chosen columns leave open of
the row, and the doubt about the columns' loadings. More columns shrink the second part, and more
cells the third. The shares are applied to the error that cross-validation has found.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcss.goals import tuning
from streamcss.goals.panel import panel_rules
from streamcss.goals.window import Window
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Ints
from streamcss.results.inference import Inference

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


def outlook_of(inference: Inference, r2: Estimate | None, n_columns: int, cells: int) -> Outlook:
    """For these totals. Without a cross-validated `r2`, it goes by the model's own."""
    model, spec, chosen, goal = inference.model, inference.spec, inference.chosen, inference.goal
    n_rows, n_cols = shape = inference.sample.shape
    counts, now = inference.asked.counts_by_column(shape), len(inference.asked)
    weights = goal.error_weights * model.has_values
    weights *= (model.units.unit / model.error_units(bool(spec.scale))) ** 2

    def squared_error(panel: Ints) -> float:
        """To be expected in a new row."""
        row = model.for_new_rows().posterior(model.column_means()[None, panel], panel)
        variances = row.usual_variance(inference.all_columns)[0]
        return max(float(np.delete(variances * weights, panel).sum()), 1e-300)

    error = squared_error(chosen)
    doubt = float(np.delete(model.factors.loading_variance * weights, chosen).sum())
    if r2 is None:
        left = (error + tuning.OWN_OPTIMISM * doubt) / squared_error(chosen[:0])
        factor = math.exp(tuning.OWN_R2_DOUBT)
        r2 = Estimate(1 - left, 1 - left * factor, 1 - left / factor)
    # From here on as shares of the variance: what is not predicted, and the doubt among that.
    value, low, high = r2
    left = min(1 - value, 1.0)
    doubt *= left / error

    def forecast(gain: float, panel: list[int], extra: Floats) -> Forecast:
        """With the `extra` cells in each column."""
        luck = tuning.LUCK_OF_A_RUN * math.sqrt((1 - value) * doubt)
        reach = math.hypot(tuning.GAIN_DOUBT * gain, luck)
        gained, new = Estimate(gain, gain - reach, min(gain + reach, 1 - value)), value + gain
        below, above = math.hypot(value - low, reach), math.hypot(high - value, reach)
        new_r2, count = Estimate(new, new - below, min(new + above, 1.0)), round(float(extra.sum()))
        price = panel_price = None
        if (prices := spec.column_prices) is not None:
            price, panel_price = float(extra @ prices), float(prices[panel].sum())
        return Forecast(len(panel), now + count, new_r2, gained, count, price, panel_price)

    wider = deeper = None
    pool, size = model.has_values.copy(), len(chosen)
    pool[[*spec.include, *spec.exclude]] = False
    window, rules = Window.of_new_rows(model, spec), panel_rules(spec, pool, n_columns)
    if len(best := np.array(goal.choose(window, pool, n_columns, rules), np.int64)) > size:
        # Both panels are the model's own choice, so that it flatters them alike.
        gain = left * (1 - squared_error(best) / squared_error(best[:size]))
        gain -= doubt * tuning.DOUBT_PER_DOUBLING * math.log2(len(best) / max(size, 1))
        added = best[~np.isin(best, chosen)][: len(best) - size]
        depth = n_rows if spec.whole_columns else counts[chosen].max(initial=0)
        extra = np.zeros(n_cols)
        extra[added] = np.maximum(depth - counts[added], 0)
        wider = forecast(gain, [*chosen, *added], extra)

    holes = n_rows - counts
    if (more := min(cells - now, int(holes.sum()))) > 0:
        gain = doubt * tuning.DOUBT_REMOVED * more / (now + more)
        deeper = forecast(gain, [*chosen], holes * more / holes.sum())
    return Outlook(r2, wider, deeper, _advice(wider, deeper))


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
