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
from streamcss.model.tuning import LIKELY_BEYOND
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.prediction import Prediction, checked_level
from streamcss.readings.surprise import RowCheck
from streamcss.readings.unusual_rows import set_aside, unusual_rows
from streamcss.results.row_means import NewMeans, opened
from streamcss.warning import warn

_FEWEST_TO_VOUCH = 5
_BEYOND_ADVICE = (
    "it may lie beyond all the old rows, so these columns cannot vouch for its mean. Those that "
    'are chosen with goal="mean" (--goal mean) can, if most of them are measured'
)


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
        if not confirmed:
            aside = set_aside(forecaster, self.spec, cells, rows, cols)
        kept, prior = np.where(aside, np.nan, cells), self._prior(forecaster, rows, features)
        unusual = unusual_rows(self._row_check, kept, prior, rows, cols) | aside.any(axis=1)
        arrays = forecaster.of_new_rows(kept, level, prior)
        if forecaster.model.logits:  # whose chances would stay near those of the old rows
            chances = self._overall_means.of(kept, prior, level)[1]
            loosely = self._overall_means.loose.of_new_rows(kept, level)
            # Single cells lose more than a mean by that, if the row is not beyond after all.
            arrays += chances[:, None] ** 3 * (loosely - arrays)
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
        means = self._overall_means if columns is None else self.new_means(columns)
        prior = self._prior(means.forecaster, rows, features)
        estimates, chances = means.of(kept, prior, table.level)
        measured, fair = ~np.isnan(kept), self.fair_sample
        # A fair sample vouches for a row's mean, and so do all the cells of that mean.
        is_safe = measured[:, fair].sum(axis=1) >= max(_FEWEST_TO_VOUCH, len(fair) / 2)
        is_safe |= measured[:, means.weights > 0].all(axis=1)
        beyond = (chances > LIKELY_BEYOND) & ~is_safe
        if beyond.any():
            warn(DataWarning(f"the new {naming(rows, np.flatnonzero(beyond))}: {_BEYOND_ADVICE}"))
        return opened(estimates, means.weights, [table]), beyond, table.unusual

    def new_means(self, columns: Any = None) -> NewMeans:
        """Over these columns. It makes no check of the readings."""
        part, panel = self.matrix.cols.part(columns), (self.chosen, self.old_rows, self.fair_sample)
        return NewMeans(self.for_means(), self.spec, part, *panel)

    @cached_property
    def _overall_means(self) -> NewMeans:
        return self.new_means()

    @cached_property
    def fair_sample(self) -> Ints:
        """The chosen columns that mirror all the others. For most goals, none do."""
        is_drawn = ~np.isin(self.chosen, self.spec.include)
        if self.spec.targets is not None:
            is_drawn &= np.array(self.spec.targets)[self.chosen] > 0
        is_sample = self.spec.goal_class.ranks_rows and is_drawn.sum() >= len(self.chosen) / 2
        return np.asarray(self.chosen[is_drawn & is_sample])

    def _prior(self, forecaster: Forecaster, rows: Axis, given: Any) -> RowPrior | None:
        """What their features say of the rows."""
        features = of_new_rows(self.spec.row_features, given, rows, self.matrix.rows)
        trend = forecaster.model.row_trend
        return None if trend is None or features is None else trend.of_new_rows(features)

    @cached_property
    def _row_check(self) -> RowCheck:
        return RowCheck(self.forecaster, self.old_rows, self.chosen)
