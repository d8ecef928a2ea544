"""Predicts new rows, and their means. Cells are as wide as the matrix, with NaN for holes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamcss.data.description import Axis, Description
from streamcss.data.matching import naming, of_new_rows
from streamcss.data.spec import Spec, limit_arrays
from streamcss.errors import DataWarning
from streamcss.model.calibration import Forecaster
from streamcss.model.estimate import Estimates
from streamcss.model.factors import RowPrior
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.prediction import Prediction, checked_level
from streamcss.readings.surprise import RowCheck
from streamcss.readings.unusual_rows import set_aside, unusual_rows
from streamcss.results import row_means
from streamcss.warning import warn


@dataclass
class Predictor:
    matrix: Description
    spec: Spec
    chosen: Ints
    old_rows: Floats  # in the chosen columns
    forecaster: Forecaster
    for_means: Callable[[], Forecaster]

    def predict(
        self, cells: Floats, rows: Axis, level: float, features: Any, confirmed: bool = False
    ) -> Prediction:
        """It warns of the readings that it sets aside, and of unusual rows."""
        level, forecaster, cols = checked_level(level), self.forecaster, self.matrix.cols
        aside = np.zeros(cells.shape, dtype=bool)
        if not (confirmed or self.spec.confirmed is True):
            aside = set_aside(forecaster, self.spec, cells, rows, cols)
        kept, prior = np.where(aside, np.nan, cells), self._prior(forecaster, rows, features)
        unusual = unusual_rows(self._row_check, kept, prior, rows, cols) | aside.any(axis=1)
        arrays = forecaster.of_new_rows(kept, level, prior)
        labels, limits = (rows.names(), cols.names()), limit_arrays(self.spec.limits, cols.size)
        return Prediction.around(cells, arrays, level, *labels, unusual, aside, limits)

    def means(
        self,
        cells: Floats,
        rows: Axis,
        level: float,
        features: Any,
        confirmed: bool = False,
        columns: Any = None,
    ) -> tuple[Estimates, Mask, Mask]:
        """With the rows that the panel cannot vouch for, and the unusual ones."""
        table = self.predict(cells, rows, level, features, confirmed)
        kept = np.where(table.set_aside, np.nan, cells)
        prior = self._prior(self.for_means(), rows, features)
        means, beyond, weights = self.means_of(kept, prior, table.level, columns)
        if beyond.any():
            name = naming(rows, np.flatnonzero(beyond))
            warn(DataWarning(f"the new {name}: {row_means.BEYOND_ADVICE}"))
        return row_means.opened(means, weights, [table]), beyond, table.unusual

    def means_of(
        self, cells: Floats, prior: RowPrior | None, level: float, columns: Any = None
    ) -> tuple[Estimates, Mask, Floats]:
        """With no check of the readings. It also gives the columns' weights."""
        forecaster = self.for_means()
        weights, everywhere = (
            row_means.mean_weights(forecaster, self.spec, self.matrix.cols.part(part))
            for part in (columns, None)
        )
        drawn = ~np.isin(self.chosen, self.spec.include) & (everywhere[self.chosen] > 0)
        is_sample = self.spec.goal_class.ranks_rows and drawn.sum() >= len(self.chosen) / 2
        used = drawn | (not is_sample)
        panel = row_means.Panel(self.chosen[used], is_sample, self.old_rows[:, used])
        return *row_means.of_new_rows(forecaster, cells, prior, weights, panel, level), weights

    def _prior(self, forecaster: Forecaster, rows: Axis, given: Any) -> RowPrior | None:
        """What their features say of the rows."""
        features = of_new_rows(self.spec.row_features, given, rows, self.matrix.rows)
        trend = forecaster.model.row_trend
        return None if trend is None or features is None else trend.of_new_rows(features)

    @cached_property
    def _row_check(self) -> RowCheck:
        return RowCheck(self.forecaster, self.old_rows, self.chosen)
