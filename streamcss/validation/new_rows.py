"""R² on new rows and the calibration of their intervals, for a result of any method."""

import numpy as np

from streamcss.cells import cell_keys
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import panel_rules
from streamcss.goals.window import Window
from streamcss.model import tuning
from streamcss.model.calibration import Calibration
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.fit import with_panel
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints, Mask, evenly
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.validation.row_folds import FOLDS, Errors, Fold, RowFolds, r_squared, share_removed

_JUDGED_CELLS = 2**17  # the overall R² of a larger sample is taken on a part of its columns
_NEARLY = 0.8  # a column was a candidate if it has this share of the cells of the runners-up
_NEW_BATCH = 3  # the interval also allows for the luck of a new batch this many times smaller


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
        self._model, self._asked = model, asked
        self._goal = goal = goal_for(spec, sample.shape[1])
        counts = asked.counts_by_column(sample.shape)
        # A column that was asked for in every row, and has no value, leaves nothing to predict.
        self._exists = (counts < sample.shape[0]) | (sample.counts > 0)
        self._is_other = ~np.isin(np.arange(sample.shape[1]), chosen)
        self._pool = self._candidates(counts) & compared
        self._judged = judged = self._columns_to_judge()
        self._folds = folds = self._folds_in(judged)

        # Where rows are few, some factors only fit the noise of single rows. They help to fill in
        # those rows, and mislead about any other.
        self._rank = rank = model.factors.rank
        if rank * tuning.ROWS_PER_FACTOR > len(folds.rows):
            self._rank = min(
                (rank >> halvings for halvings in range(rank.bit_length())),
                key=lambda fewer: np.sum(folds.errors(fewer).missed @ goal.error_weights[judged]),
            )
        self._errors = folds.errors(self._rank)
        errors, cols = self._errors.standardised.ravel(), np.tile(judged, len(folds.rows))
        self.calibration = Calibration.of(errors, cols, goal.groups, bool(spec.limits))

    def model(self) -> Model:
        model = with_panel(self._model.with_rank(self._rank), self._sample, self._chosen)
        return model.for_new_rows()

    def r_squared(self, count: int) -> Estimate | None:
        """From the first `count` columns."""
        is_part = count < len(self._chosen)
        errors = self._folds.errors(self._rank, count) if is_part else self._errors
        return self._overall(errors, self._goal.error_weights)

    def r_squared_of_others(self) -> Estimate | None:
        """Of the columns outside the panel."""
        errors, weights, groups = self._errors, self._goal.error_weights, self._goal.groups
        if not self._is_other[groups == 0].any():
            weights = 1.0 * groups  # every target is chosen, which leaves the rest
        return self._overall(errors._replace(spread=errors.spread * ~errors.in_panel), weights)

    def r_squared_by_column(self) -> Estimates:
        folds, n_cols = self._folds, self._sample.shape[1]
        if len(self._judged) < n_cols:
            folds = self._folds_in(np.arange(n_cols))
        missed, spread, *_ = folds.errors(self._rank, by_column=True)
        return r_squared(missed, spread, _NEW_BATCH)

    def _overall(self, errors: Errors, weights: Floats) -> Estimate | None:
        """There is no estimate if most columns have too few cells to be scored."""
        weights = (weights * self._exists)[self._judged]
        if weights @ errors.unscored > weights @ self._is_other[self._judged] / 2 + 1e-6:
            return None
        return share_removed(errors.missed @ weights, errors.spread @ weights, _NEW_BATCH)

    def _candidates(self, counts: Ints) -> Mask:
        """The columns that were asked for about as often as the runners-up, and the chosen ones."""
        free = self._sample.counts > 0
        free[[*self._spec.include, *self._spec.exclude]] = False
        runners_up = np.sort(counts[free & self._is_other])[::-1][: len(self._chosen)]
        least = _NEARLY * np.median(runners_up) if len(runners_up) else np.inf
        return free & (~self._is_other | (counts >= least))

    def _columns_to_judge(self) -> Ints:
        others, groups = np.flatnonzero(self._is_other), self._goal.groups
        cells = max(self._sample.counts[others].sum(), 1)
        room = max(_JUDGED_CELLS * len(others) // cells, 10 * len(self._chosen), 200)
        parts = [evenly(others[groups[others] == group], room) for group in np.unique(groups)]
        if self._pool.sum() <= room:
            parts.append(np.flatnonzero(self._pool))
        return np.unique(np.concatenate([self._chosen, *parts]))

    def _folds_in(self, columns: Ints) -> RowFolds:
        """Columns that were chosen with a fold suit its rows better than they will suit new ones.
        So they are chosen again without it. A row that lacks some of those took no part in
        comparing them, and is predicted from the run's own choice."""
        found = RowFolds(self._sample, self._spec, self._chosen, self._model, columns)
        rows, spec, pool, count = found.rows, found.spec, self._pool[columns], len(self._chosen)
        if not found.folds or pool.sum() + len(spec.include) <= count:
            return found
        asked, _ = self._asked.find(cell_keys(rows[:, None], columns, self._sample.shape[0]))
        # The comparison that made the choice was in the rows that have most of the candidates.
        shares = asked[:, pool].mean(axis=1)
        compared = rows[shares >= _NEARLY * np.quantile(shares, 1 - 1 / FOLDS / 4)]
        goal, rules = goal_for(spec, len(pool)), panel_rules(spec, pool, count)

        def chosen_again(fold: Fold) -> list[Fold]:
            if not len(others := np.setdiff1d(compared, rows[fold.places])):
                return [fold]
            window = Window.of(fold.training, others, spec, count, lambda: fold.model)
            panel = np.array(goal.choose(window, pool, count, rules), dtype=np.int64)
            is_fair = asked[fold.places][:, panel].all(axis=1) & (len(panel) > 0)
            fair = fold._replace(places=fold.places[is_fair], panel=panel)
            return [fair, fold._replace(places=fold.places[~is_fair])]

        found.folds = [new for fold in found.folds for new in chosen_again(fold) if len(new.places)]
        return found
