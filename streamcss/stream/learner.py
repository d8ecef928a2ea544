"""A model of the stream's rows, fitted again and again to a bounded number of them."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamcss.cells import Cells, cell_keys
from streamcss.goals import goal_for
from streamcss.goals.panel import panel_rules
from streamcss.goals.window import Window
from streamcss.model.calibration import Calibration, Forecaster
from streamcss.model.cross_validation import make_folds
from streamcss.model.fit import fit, modelled, with_panel
from streamcss.model.log_scale import LogScale
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample
from streamcss.spec import Spec
from streamcss.stream import tuning
from streamcss.stream.monitor import Monitor

_FEWEST_ROWS, _MOST_ERRORS = 10, 2000


class Row(NamedTuple):
    number: int
    cols: Ints  # in order
    values: Floats


class Rules(NamedTuple):
    spec: Spec
    eligible: Mask
    spot_checks: float  # per row


class Learner:
    def __init__(self, rules: Rules, columns: list[int], foundation: Cells) -> None:
        """The `foundation` is never forgotten. Of later rows, only the recent ones are kept."""
        self._rules, self.columns, self._foundation = rules, columns, foundation
        self._n_cols = len(rules.eligible)
        self._goal = goal_for(rules.spec, self._n_cols)
        wanted = tuning.SPOT_CHECKS_KEPT * self._n_cols / max(rules.spot_checks, 1)
        self.recent: deque[Row] = deque(maxlen=int(np.clip(wanted, *tuning.RECENT_ROWS_RANGE)))
        # Of the spot checks: each one's error in standard deviations, and its column.
        self._errors: deque[tuple[float, int]] = deque(maxlen=_MOST_ERRORS)
        self._missed_and_spread: deque[Floats] = deque(maxlen=tuning.MEMORY)
        self._rows_until_refit = _FEWEST_ROWS
        self.forecaster: Forecaster | None = None
        self.monitor = Monitor()
        if len(foundation):
            sample, log_scale = self._sample()
            model = fit(sample, rules.spec, self._chosen)
            self.monitor = Monitor(self._rehearse(sample, model))
            self._use(model, sample, log_scale)

    @property
    def r2(self) -> float | None:
        missed, spread = sum(self._missed_and_spread, np.zeros(2))
        return float(1 - missed / spread) if spread > 0 else None

    def cells(self) -> Cells:
        old, rows = self._foundation, self.recent
        numbers = np.repeat([row.number for row in rows], [len(row.cols) for row in rows])
        cols, values = [row.cols for row in rows], [row.values for row in rows]
        numbers = np.r_[old.rows, numbers.astype(np.int64)]
        return Cells(
            numbers, np.concatenate([old.cols, *cols]), np.concatenate([old.values, *values])
        )

    def judge(self, row: Row, checked: Mask) -> tuple[Floats, bool]:
        """The errors of its `checked` cells, from the others; and whether it is unusual."""
        misses = np.full(len(row.cols), np.nan)
        if self.forecaster is None:
            return misses, False
        model, scale = self.forecaster.model, self.forecaster.model.units.scale
        values = self.forecaster.scaled(row.values, row.cols)
        usable = ~np.isnan(values) & model.has_values[row.cols]
        if not usable.any():
            return misses, False
        cols, values, checked = row.cols[usable], values[usable], checked[usable]
        errors, surprise = self._check(model, cols, values, checked)
        unusual, weights = self.monitor.is_unlike_any(surprise), (self.weights(cols) * scale) ** 2
        missed, spread = errors**2 @ weights[checked], (values - model.column_means()[cols]) ** 2
        # A spot check stands for all the columns that were not measured.
        stands_for = (self._n_cols - len(self.columns)) / max(checked.sum(), 1)
        spread = spread @ (weights * np.where(checked, stands_for, 1.0))
        pair, earlier = np.array([missed * stands_for, spread]), self._missed_and_spread
        if unusual and pair.any():  # it counts, but for no more than the largest of the others
            pair *= min(max(map(np.max, earlier), default=0.0) / pair.max(), 1.0)
        if checked.any():
            earlier.append(pair)
        misses[np.flatnonzero(usable)[checked]] = errors * scale
        return misses, unusual

    def weights(self, cols: Ints) -> Floats:
        """What an error of one in the user's units counts for."""
        if self.forecaster is None:
            return np.ones(len(cols))
        units = self.forecaster.model.units
        return np.asarray(np.sqrt(self._goal.error_weights[cols]) / units.unit[cols] / units.scale)

    def remember(self, row: Row) -> None:
        self.recent.append(row)
        self._rows_until_refit -= 1

    def refit_if_due(self, choose: bool = False) -> None:
        # A model that took in the first rows of a change would hide the rest.
        if self._rows_until_refit <= 0 and not self.monitor.is_in_doubt:
            sample, log_scale = self._sample()
            last = self.forecaster.model if self.forecaster else None
            model = fit(sample, self._rules.spec, self._chosen, start=last)
            if choose:
                self.columns = self._better_columns(model, sample.counts)
            self._use(model, sample, log_scale)
            self.monitor.take_stock()

    def _sample(self) -> tuple[Sample, LogScale]:
        cells = self.cells()
        numbers, rows = np.unique(cells.rows, return_inverse=True)
        order = np.argsort(keys := cell_keys(rows, cells.cols, len(numbers)))
        sample = Sample((len(numbers), self._n_cols), keys[order], cells.values[order])
        return modelled(sample, self._rules.spec)

    @property
    def _chosen(self) -> Ints:
        return np.array(self.columns, dtype=np.int64)

    def _use(self, model: Model, sample: Sample, log_scale: LogScale) -> None:
        errors, cols = np.reshape(self._errors, (-1, 2)).T
        calibration = Calibration.of(errors, cols.astype(np.int64), self._goal.groups)
        model = with_panel(model, sample, self._chosen).for_new_rows()
        self.forecaster = Forecaster(model, calibration, log_scale)
        due = max(int(tuning.REFIT_SHARE * sample.shape[0]), _FEWEST_ROWS // 2)
        self._rows_until_refit = min(due, self.recent.maxlen or 0)

    def _better_columns(self, model: Model, counts: Ints) -> list[int]:
        """By the model's covariance, since a chosen column would be measured in every row."""
        spec, eligible, count = self._rules.spec, self._rules.eligible, len(self.columns)
        usual = max(float(np.median(counts)), 1.0)
        gain = 1 + tuning.CLEAR_GAIN * max(tuning.ENOUGH_CELLS / usual, 1) ** 2
        pool, rules = eligible & (counts >= usual / 2), panel_rules(spec, eligible, count)
        window = Window.of_new_rows(model, spec)
        return self._goal.choose(window, pool, count, rules, self.columns, gain)

    def _rehearse(self, sample: Sample, model: Model) -> list[float]:
        """The surprises of the foundation's rows, had each arrived as a new one."""
        chosen, random, surprises = self._chosen, RandomSource(0, "rehearsal"), []
        folds = make_folds(sample, self._rules.spec, chosen, model)
        for fold in folds:
            others = with_panel(fold.model, fold.training, chosen).for_new_rows()
            tried = fold.rows[: tuning.USUAL_ROWS // len(folds)]
            for _, block in sample.blocks(np.arange(self._n_cols), tried):
                for cells in block:
                    usable = ~np.isnan(cells) & others.has_values
                    spots = np.setdiff1d(np.flatnonzero(usable), chosen)
                    spots = spots[random.permutation(len(spots))[: int(self._rules.spot_checks)]]
                    cols = np.union1d(spots, chosen[usable[chosen]])
                    checked = np.isin(cols, spots)
                    surprises.append(self._check(others, cols, cells[cols], checked)[1])
        return surprises

    def _check(
        self, model: Model, cols: Ints, values: Floats, checked: Mask
    ) -> tuple[Floats, float]:
        """The `checked` cells' errors, which it also notes, and the row's surprise."""
        posterior, wanted = model.posterior(values[None, ~checked], cols[~checked]), cols[checked]
        errors = values[checked] - posterior.mean(wanted)[0]
        standardised = errors / posterior.deviation(wanted)[0]
        self._errors.extend(zip(standardised.tolist(), wanted.tolist(), strict=True))
        linear = replace(model, correction=None)
        return errors, float(linear.posterior(values[None], cols).surprise[0])
