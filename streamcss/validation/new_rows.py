"""R² on new rows and the calibration of their intervals, for a result of any method."""

from functools import cached_property

import numpy as np

from streamcss.cells import cell_keys
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import panel_rules
from streamcss.goals.window import Window
from streamcss.model.calibration import Calibration
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.fit import with_panel
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints, Mask, evenly
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.validation.row_folds import (
    Errors,
    Fold,
    Trial,
    best_rank,
    errors_of,
    make_folds,
    overall_r_squared,
    r_squared,
)

_JUDGED_CELLS = 2**17  # the overall R² of a larger sample is taken on a part of its columns
_NEARLY = 0.8  # a column was a candidate if it has this share of the cells of the runners-up


class NewRows:
    def __init__(
        self,
        sample: Sample,
        chosen: Ints,
        spec: Spec,
        model: Model,
        asked: CellIndex,
        compared: bool,
    ) -> None:
        """`compared` says whether the run compared columns on the cells that it `asked` for."""
        self._sample, self._chosen, self._spec = sample, chosen, spec
        self._model, self._cells, self._compared = model, asked, compared
        self._units = model.error_units(bool(spec.scale))
        self._goal = goal_for(spec, sample.shape[1])

    @cached_property
    def calibration(self) -> Calibration:
        errors: Floats = np.empty(0)
        cols = np.empty(0, dtype=np.int64)
        if self._trials:
            standardised = self._errors.standardised
            errors, cols = standardised.ravel(), np.tile(self._judged, len(standardised))
        return Calibration.of(errors, cols, self._goal.groups, bool(self._spec.limits))

    def model(self) -> Model:
        model = with_panel(self._model.with_rank(self._rank), self._sample, self._chosen)
        return model.for_new_rows()

    def r_squared(self, count: int) -> Estimate | None:
        """From the first `count` columns."""
        if not self._trials:
            return None
        errors = self._errors
        if count < len(self._chosen):
            errors = self._errors_of([t._replace(panel=t.panel[:count]) for t in self._trials])
        return self._overall(errors, self._goal.error_weights[self._judged])

    def r_squared_of_others(self) -> Estimate | None:
        """Of the columns outside the panel."""
        if not self._trials:
            return None
        errors = self._errors._replace(spread=self._errors.spread * ~self._errors.in_panel)
        weights = self._goal.error_weights.copy()
        if np.isin(np.flatnonzero(self._goal.groups == 0), self._chosen).all():
            weights = 1.0 * self._goal.groups  # every target is chosen, which leaves the rest
        return self._overall(errors, weights[self._judged])

    def _overall(self, errors: Errors, weights: Floats) -> Estimate | None:
        """A column with too few cells to be scored counts as not predicted at all. If most are
        like that, there is no estimate."""
        sample, judged, model = self._sample, self._judged, self._model
        is_void = self._cells.counts_by_column(sample.shape) == sample.shape[0]
        is_void &= sample.counts == 0  # in every row, so there is nothing to predict
        others = ~np.isin(judged, self._chosen) & ~is_void[judged]
        unscored = others & ~errors.scored
        if weights @ unscored > max(weights @ others / 2, 1e-6):
            return None
        if unscored.any():
            lost = (model.variances * (model.units.unit / self._units) ** 2)[judged] * unscored
            lost /= len(errors.missed)
            errors = errors._replace(missed=errors.missed + lost, spread=errors.spread + lost)
        return overall_r_squared(errors, weights)

    def r_squared_by_column(self) -> Estimates:
        sample, chosen, n_cols = self._sample, self._chosen, self._sample.shape[1]
        if not self._trials:
            return Estimates(*np.full((3, n_cols), np.nan))
        trials = self._trials
        if len(self._judged) < n_cols:
            trials = self._at_best_rank(self._trials_on(np.arange(n_cols)))
        errors = errors_of(trials, sample, chosen, self._units, by_column=True)
        return r_squared(errors.missed, errors.spread)

    @cached_property
    def _judged(self) -> Ints:
        sample, chosen = self._sample, self._chosen
        others = np.setdiff1d(np.arange(sample.shape[1]), chosen)
        room = int(_JUDGED_CELLS / max(sample.counts[others].mean(), 1)) if len(others) else 0
        room, groups = max(room, 10 * len(chosen), 200), self._goal.groups
        parts = [evenly(others[groups[others] == group], room) for group in np.unique(groups)]
        candidates = np.flatnonzero(self._pool)
        if len(candidates) <= room:
            parts.append(candidates)
        return np.unique(np.concatenate([chosen, *parts]))

    @cached_property
    def _full_trials(self) -> list[Trial]:
        return self._trials_on(self._judged)

    @cached_property
    def _rank(self) -> int:
        model, judged = self._model, self._judged
        weights = np.sqrt(self._goal.error_weights[judged]) / self._units[judged]
        return best_rank(
            self._full_trials, self._sample.of_columns(judged), model.factors.rank, weights
        )

    @cached_property
    def _trials(self) -> list[Trial]:
        return self._at_best_rank(self._full_trials)

    def _at_best_rank(self, trials: list[Trial]) -> list[Trial]:
        return [
            Trial(fold._replace(model=fold.model.with_rank(self._rank)), rows, panel)
            for fold, rows, panel in trials
        ]

    @cached_property
    def _errors(self) -> Errors:
        return self._errors_of(self._trials)

    def _errors_of(self, trials: list[Trial]) -> Errors:
        judged = self._judged
        sample, chosen = self._sample.of_columns(judged), np.searchsorted(judged, self._chosen)
        return errors_of(trials, sample, chosen, self._units[judged])

    def _trials_on(self, columns: Ints) -> list[Trial]:
        """In the matrix made of these columns.

        Columns that were chosen with a fold suit its rows better than they will suit new ones. So
        they are chosen again without it. A row that lacks some of those took no part in comparing
        them, and is predicted from the run's own choice.
        """
        sample, spec = self._sample.of_columns(columns), self._spec.of_columns(columns)
        chosen, pool = np.searchsorted(columns, self._chosen), self._pool[columns]
        folds = make_folds(sample, spec, chosen, self._model.of_columns(columns))
        if not folds or pool.sum() + len(spec.include) <= len(chosen):
            return [Trial(fold, fold.rows, chosen) for fold in folds]
        rows, trials = np.concatenate([fold.rows for fold in folds]), []
        # The comparison that made the choice was in the rows that have most of the candidates.
        shares = self._asked(rows, columns[pool]).mean(axis=1)
        rows = rows[shares >= _NEARLY * np.quantile(shares, 1 - 1 / len(folds) / 4)]
        for fold in folds:
            panel = _chosen_without(fold, rows, spec, pool, len(chosen))
            fair = self._asked(fold.rows, columns[panel]).all(axis=1) & (len(panel) > 0)
            trials += [Trial(fold, fold.rows[fair], panel), Trial(fold, fold.rows[~fair], chosen)]
        return [trial for trial in trials if len(trial.rows)]

    @cached_property
    def _pool(self) -> Mask:
        """The columns that were measured as candidates, the chosen among them."""
        n_cols, chosen = self._sample.shape[1], self._chosen
        if not self._compared or not len(chosen):
            return np.zeros(n_cols, dtype=bool)
        asked = self._cells.counts_by_column(self._sample.shape)
        free = self._sample.counts > 0
        free[[*self._spec.include, *self._spec.exclude]] = False
        is_chosen = np.isin(np.arange(n_cols), chosen)
        runners_up = np.sort(asked[free & ~is_chosen])[-len(chosen) :]
        least = _NEARLY * np.median(runners_up) if len(runners_up) else 0
        return np.asarray(free & (is_chosen | (asked >= least)))

    def _asked(self, rows: Ints, columns: Ints) -> Mask:
        keys = cell_keys(rows[:, None], columns, self._sample.shape[0])
        return self._cells.find(keys.ravel())[0].reshape(keys.shape)


def _chosen_without(fold: Fold, rows: Ints, spec: Spec, pool: Mask, count: int) -> Ints:
    """From those of these rows that are not in the fold."""
    if not len(rows := np.setdiff1d(rows, fold.rows)):
        return rows
    window = Window.of(fold.training, rows, spec, count, lambda: fold.model)
    choice = goal_for(spec, len(pool)).choose(window, pool, count, panel_rules(spec, pool, count))
    return np.array(choice, dtype=np.int64)
