"""What all the parts of a stream go by. It follows from the options, so no checkpoint has it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.cells import cell_keys
from streamcss.goals import goal_for
from streamcss.goals.panel import Limit
from streamcss.numerics.arrays import Floats, Ints, among
from streamcss.numerics.sample import Sample
from streamcss.readings.screening import screen
from streamcss.stream import tuning


class Setting:
    def __init__(self, run: Algorithm) -> None:
        options, spec, n_cols = run.options, run.spec, run.shape[1]
        self.run, self.first_row = run, options["first_row"]
        self.n_cols, self.goal = n_cols, goal_for(spec, n_cols)
        # The rows to come have no features, so the stream's own model does without. It takes a
        # bound for its number, as the tests for a change and for a fault do.
        self.spec = replace(spec, row_features=None, limits=None).for_matrix(run.run_state.matrix)

        cells_per_row = min(options["cells_per_row"], n_cols)
        self.checks_per_row = cells_per_row - run.n_columns
        wanted = tuning.SPOT_CHECKS_KEPT * n_cols / max(self.checks_per_row, 1)
        self.rows_kept = int(np.clip(wanted, *tuning.RECENT_ROWS_RANGE))

        prices = np.zeros(n_cols) if spec.column_prices is None else spec.column_prices
        self.prices, self.rates = prices, _check_rates(prices, cells_per_row)
        self.price_per_row = options.get("price_per_row") or math.inf
        panel_price = prices[options["columns"]].sum()
        spare = self.price_per_row - panel_price
        self.too_dear = prices > tuning.LONGEST_SAVING * spare  # to be checked at all
        limit = Limit(prices, panel_price + tuning.PANEL_SHARE * spare)
        self.panel_limits = [limit] if math.isfinite(spare) else []

        # The cells that it starts from, and the same with holes for those that are set aside.
        self.known = known = run.seen.cells_in_hand()
        sample = Sample.of(known.indexed(self.first_row), (self.first_row, n_cols))
        keys = cell_keys(known.rows, known.cols, self.first_row)
        is_aside = among(keys, screen(sample, spec).keys)
        self.foundation = replace(known, values=np.where(is_aside, np.nan, known.values))

    def whole_row(self, cols: Ints, values: Floats) -> Floats:
        """As wide as the matrix, with NaN for holes."""
        row = np.full(self.n_cols, np.nan)
        row[cols] = values
        return row

    def report(self, event: str, **facts: Any) -> None:
        self.run.run_state.events.append((event, facts))


def _check_rates(prices: Floats, cells_per_row: float) -> Floats:
    """How often each column is checked, as a share of how often the cheapest are.

    One over the root of the price gives the best estimate of a sum for the money (Neyman's
    allocation). No column is checked twice in a row's turn, so many cells need dearer ones too.
    """
    if not prices.any():
        return np.ones(len(prices))
    cheap = max(prices.min(), tuning.AS_IF_FREE * np.median(prices[prices > 0]))
    while True:
        rates: Floats = np.sqrt(cheap / np.maximum(prices, cheap))
        if rates.sum() >= cells_per_row:
            return np.maximum(rates, tuning.LEAST_RATE)
        cheap *= 1.25
