"""A model of the stream's rows, fitted again and again to a bounded number of them.

A row comes as its `Cells`. Its `values` are as wide as the matrix and at the model's scale, with
NaN for holes.
"""

from dataclasses import replace

import numpy as np

from streamcss.cells import Cells
from streamcss.goals.panel import panel_rules
from streamcss.goals.window import Window
from streamcss.model.calibration import Calibration, Forecaster
from streamcss.model.estimate import Estimate
from streamcss.model.fit import fit, modelled, with_panel
from streamcss.model.posterior import Model, Posterior
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample
from streamcss.stream import tuning
from streamcss.stream.faults import FaultDetector, misfits
from streamcss.stream.monitor import Monitor
from streamcss.stream.running_r2 import RunningR2
from streamcss.stream.setting import Setting
from streamcss.validation.row_folds import FOLDS, RowFolds

_FEWEST_ROWS, _MOST_ERRORS = 10, 2000


class Learner:
    """Of the rows from `since` on. From row 0, that includes the cells that the stream started
    from, which are never forgotten. Of later rows, only the `recent` ones are kept."""

    forecaster: Forecaster  # once it `is_fitted`

    def __init__(self, setting: Setting, columns: Ints, since: int, recent: Cells) -> None:
        self.setting, self.columns, self.since, self.recent = setting, columns, since, recent
        # Of the spot checks: each one's error in standard deviations, and its column.
        self._errors, self._checked = np.empty(0), columns[:0]
        self.running_r2, self.monitor = RunningR2(setting), Monitor([])
        self.is_fitted, self._rows_until_refit = False, _FEWEST_ROWS - len(set(recent.rows))

    def cells(self, start: Cells) -> Cells:
        """Those that it remembers, if these are the ones that the stream started from."""
        return self.recent if self.since else Cells.joined([start, self.recent])

    @property
    def is_chosen(self) -> Mask:
        return np.bincount(self.columns, minlength=self.setting.n_cols) > 0

    @property
    def r2(self) -> Estimate | None:
        return self.running_r2.estimate(self.forecaster.model.variances * ~self.is_chosen)

    # In each row

    def misfits(self, row: Cells, watched: Mask) -> Floats:
        """The evidence against its `watched` readings. A young model gives none."""
        if self.monitor.limit == np.inf:
            return np.full(len(watched), -np.inf)
        return misfits(self.forecaster.model, self._values(row), watched)

    def judge(self, row: Cells, in_panel: Mask, faults: FaultDetector) -> tuple[Floats, bool]:
        """The errors of its spot checks, with NaN elsewhere; and whether it is unusual."""
        if not self.is_fitted or (holes := np.isnan(values := self._values(row))).all():
            return np.full(self.setting.n_cols, np.nan), False
        model = self.forecaster.model
        errors, surprise = self._check(model, values, in_panel), _surprise(model, values)
        is_unusual = surprise > self.monitor.limit
        # A column that may be faulty is no sign that the matrix has changed.
        if not (suspects := faults.suspects(tuning.SUSPECT)).any():
            self.monitor.add(surprise)
        elif not (holes | suspects).all():
            self.monitor.add(_surprise(model, np.where(suspects, np.nan, values)))

        misses = np.array([np.nan_to_num(errors), values - model.column_means()])
        # Nothing checks a retired column, or a hole in the panel, so they count as not predicted.
        pairs = np.where(holes, model.variances, (misses / model.units.unit) ** 2)
        is_sampled = ~in_panel & ~faults.retired
        self.running_r2.add(pairs, is_sampled, is_sampled & ~holes, is_unusual)
        return errors * model.units.scale, is_unusual

    def remember(self, row: Cells, number: int) -> None:
        self.recent = with_row(self.recent, row, number - self.setting.rows_kept)
        self._rows_until_refit -= 1

    def _values(self, row: Cells) -> Floats:
        """A reading that is known to be far noisier than usual shows no fault and no change, so it
        counts as a hole."""
        model, scaled, cols = self.forecaster.model, self.forecaster.scaled, row.cols
        values, is_usable = scaled(row.values, cols), model.has_values[cols]
        if row.se is not None:
            usual = model.units.unit * np.sqrt(model.factors.noise)
            if model.usual_errors is not None:
                usual = np.hypot(usual, model.usual_errors)
            is_usable &= scaled(row.values + row.se, cols) - values <= 2 * usual[cols]
        return self.setting.whole_row(cols[is_usable], values[is_usable])

    def _check(self, model: Model, values: Floats, in_panel: Mask) -> Floats:
        """The errors of predicting a row's spot checks from its panel. It notes them."""
        checked = np.flatnonzero(~np.isnan(values) & ~in_panel)
        posterior = _given(model, np.where(in_panel, values, np.nan))
        errors = values[checked] - posterior.mean(checked)[0]
        standardised = errors / posterior.deviation(checked)
        self._errors = np.append(self._errors, standardised)[-_MOST_ERRORS:]
        self._checked = np.append(self._checked, checked)[-_MOST_ERRORS:]
        return self.setting.whole_row(checked, errors)

    # Now and then

    @property
    def is_due(self) -> bool:
        """A model that took in the first rows of a change would hide the rest."""
        return self._rows_until_refit <= 0 and not self.monitor.is_in_doubt

    def refit(self, choose_from: Mask | None = None) -> None:
        """Given the sound columns to `choose_from`, it may also swap chosen ones."""
        setting = self.setting
        cells = self.cells(setting.foundation)
        numbers, rows = np.unique(cells.rows, return_inverse=True)
        shape = max(len(numbers), 1), setting.n_cols
        sample = Sample.of(replace(cells, rows=rows).indexed(shape[0]), shape)
        sample, transform = modelled(sample, setting.spec)
        start = self.forecaster.model if self.is_fitted else None
        model = fit(sample, setting.spec, self.columns, start=start)
        if self.since == 0 and not self.is_fitted:
            self._rehearse(sample, model)
        if choose_from is not None:
            self._choose(model, sample.counts, choose_from)
        model = with_panel(model, sample, self.columns).for_new_rows()
        self.forecaster, self.is_fitted = Forecaster(model, self._calibration(), transform), True
        self.monitor.take_stock()
        due = max(int(tuning.REFIT_SHARE * shape[0]), _FEWEST_ROWS // 2)
        self._rows_until_refit = min(due, setting.rows_kept)

    def _calibration(self) -> Calibration:
        """The model knows the columns that are seldom checked less well, and errs otherwise
        there."""
        groups, is_dear = self.setting.goal.groups, self.setting.rates < tuning.SELDOM
        calibration = Calibration.of(self._errors, self._checked, groups)
        for group in np.unique(groups[is_dear]):
            dear = np.flatnonzero(is_dear & (groups == group))
            calibration = calibration.with_group(dear, self._errors[np.isin(self._checked, dear)])
        return calibration

    def _choose(self, model: Model, counts: Ints, is_sound: Mask) -> None:
        """By the model's covariance, since a chosen column would be measured in every row."""
        setting = self.setting
        eligible, count = setting.run.candidates() & is_sound, setting.run.n_columns
        usual = max(float(np.median(counts)), 1.0)
        gain = 1 + tuning.CLEAR_GAIN * max(tuning.ENOUGH_CELLS / usual, 1) ** 2
        pool = eligible & (counts >= usual / 2)
        rules = panel_rules(setting.spec, eligible, count, *setting.panel_limits)
        # An included column stays chosen when it is retired, but then tells nothing.
        tells = model.has_values & (is_sound | ~self.is_chosen)
        window = Window.of_new_rows(replace(model, has_values=tells), setting.spec)
        columns = setting.goal.choose(window, pool, count, rules, self.columns.tolist(), gain)
        self.columns = np.array(columns, dtype=np.int64)

    def _rehearse(self, sample: Sample, model: Model) -> None:
        """Notes the errors and surprises of the first rows, had each arrived as a new one."""
        setting, everything = self.setting, np.arange(sample.shape[1])
        random, surprises = RandomSource(0, "rehearsal"), []
        folds = RowFolds(sample, setting.spec, self.columns, model, everything)
        if self.running_r2.has_classes:
            self.running_r2.begin_with(folds.errors(model.factors.rank))
        for places, training, others, panel in folds.folds:
            others = with_panel(others, training, panel).for_new_rows()
            tried = folds.rows[places][: tuning.USUAL_ROWS // FOLDS]
            for values in sample.dense(everything, tried):
                values[~others.has_values] = np.nan
                spots = np.flatnonzero(~np.isnan(values) & ~self.is_chosen)
                spare = random.permutation(len(spots))[int(setting.checks_per_row) :]
                values[spots[spare]] = np.nan
                self._check(others, values, self.is_chosen)
                surprises.append(_surprise(others, values))
        self.monitor = Monitor(surprises)


def with_row(cells: Cells, row: Cells, forgotten: int) -> Cells:
    """Without the rows up to the `forgotten` one."""
    return Cells.joined([cells.where(cells.rows > forgotten), row])


def _given(model: Model, values: Floats) -> Posterior:
    cols = np.flatnonzero(~np.isnan(values))
    return model.posterior(values[None, cols], cols)


def _surprise(model: Model, values: Floats) -> float:
    return float(_given(replace(model, correction=None), values).surprise[0])
