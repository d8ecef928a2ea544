"""A model of the stream's rows, fitted again and again to a bounded number of them."""

from collections import deque
from typing import NamedTuple

import numpy as np

from streamcss.cells import Cells, cell_keys
from streamcss.model.aim import Aim
from streamcss.model.extremes import natural_bounds, wild_places
from streamcss.model.factor_model import FactorModel
from streamcss.model.fitting import Units, fit
from streamcss.model.intervals import Forecaster, summary_of
from streamcss.model.predictor import Predictor
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.forward import traded
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample
from streamcss.stream import tuning
from streamcss.stream.monitor import Monitor

_FEWEST_ROWS, _FOLDS, _MOST_SCORES = 10, 3, 2000


class Row(NamedTuple):
    number: int
    cols: Ints  # in order
    values: Floats


class Rules(NamedTuple):
    units: Units
    aim: Aim
    eligible: Mask
    spot_checks: float  # per row


class Learner:
    def __init__(self, rules: Rules, columns: list[int], foundation: Cells) -> None:
        """The `foundation` is never forgotten. Of later rows, only the recent ones are kept."""
        self._rules, self.columns, self._foundation = rules, columns, foundation
        self._n_cols, targets = len(rules.eligible), rules.aim.weights
        self._emphasis = np.ones(self._n_cols) if targets is None else np.sqrt(targets)
        wanted = tuning.SPOT_CHECKS_KEPT * self._n_cols / max(rules.spot_checks, 1)
        self.recent: deque[Row] = deque(maxlen=int(np.clip(wanted, *tuning.RECENT_ROWS_RANGE)))
        self._scores: deque[float] = deque(maxlen=_MOST_SCORES)
        self._missed_and_spread: deque[Floats] = deque(maxlen=tuning.MEMORY)
        self._rows_until_refit = _FEWEST_ROWS
        self.forecaster: Forecaster | None = None
        self.monitor = Monitor()
        if len(foundation):
            self.monitor = Monitor(self._rehearse(sample := self._sample()))
            self._fit(sample)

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
        predictor, scale = self.forecaster.predictor, self.forecaster.scale
        model, values = predictor.model, row.values / scale
        usable = ~np.isnan(values + model.loadings[row.cols, 0])
        if not usable.any():
            return misses, False
        cols, values, checked = row.cols[usable], values[usable], checked[usable]
        values = np.clip(values, -1e50, 1e50)  # so that no square overflows
        errors, scores, surprise = _trial(predictor, self.forecaster.bounds, cols, values, checked)
        self._scores.extend(scores.tolist())
        unusual, weights = self.monitor.is_unlike_any(surprise), (self.weights(cols) * scale) ** 2
        missed, spread = errors**2 @ weights[checked], (values - model.loadings[cols, 0]) ** 2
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
        weights = self.forecaster.predictor.model.weights[cols] / self.forecaster.scale
        return np.asarray(weights * self._emphasis[cols])

    def remember(self, row: Row) -> None:
        self.recent.append(row)
        self._rows_until_refit -= 1

    def refit_if_due(self, choose: bool = False) -> None:
        # A model that took in the first rows of a change would hide the rest.
        if self._rows_until_refit <= 0 and not self.monitor.is_in_doubt:
            self._fit(self._sample(), choose)
            self.monitor.take_stock()

    def _sample(self) -> Sample:
        cells = self.cells()
        numbers, rows = np.unique(cells.rows, return_inverse=True)
        order = np.argsort(keys := cell_keys(rows, cells.cols, len(numbers)))
        sample = Sample((len(numbers), self._n_cols), keys[order], cells.values[order])
        return sample.without(wild_places(sample, self._rules.units.scale))

    def _fit(self, sample: Sample, choose: bool = False) -> None:
        units, n_rows = self._rules.units, sample.shape[0]
        model = fit(sample, np.array(self.columns, dtype=np.int64), units)
        if choose:
            self.columns = self._better_columns(model, sample.counts)
        predictor = Predictor(model, sample, np.array(self.columns, dtype=np.int64)).for_new_rows()
        bounds, scores = natural_bounds(sample, units.scale), summary_of(np.array(self._scores))
        self.forecaster = Forecaster(predictor, bounds, sample.scale, scores)
        self._rows_until_refit = max(int(tuning.REFIT_SHARE * n_rows), _FEWEST_ROWS // 2)
        self._rows_until_refit = min(self._rows_until_refit, self.recent.maxlen or 0)

    def _better_columns(self, model: FactorModel, counts: Ints) -> list[int]:
        """By the model's covariance, since a chosen column would be measured in every row."""
        rules, weights = self._rules, model.weights * self._emphasis
        block = np.nan_to_num(model.loadings[:, int(rules.units.center) :]).T * weights
        usual = max(float(np.median(counts)), 1.0)
        gain = 1 + tuning.CLEAR_GAIN * max(tuning.ENOUGH_CELLS / usual, 1) ** 2
        pool, count = rules.eligible & (counts >= usual / 2), len(self.columns)
        limits = len(rules.aim.include), pool, count, rules.aim.panel(rules.eligible, count)
        return traded(block, (model.noise * weights) ** 2, self.columns, *limits, gain)

    def _rehearse(self, sample: Sample) -> list[float]:
        """The surprises of the foundation's rows, had each arrived as a new one."""
        chosen, stream, surprises = (
            np.array(self.columns, np.int64),
            RandomSource(0, "rehearsal"),
            [],
        )
        rows = sample.rows_beyond(chosen)
        rows, bounds = rows[stream.permutation(len(rows))], natural_bounds(sample, False)
        for fold in np.array_split(rows, _FOLDS) if len(rows) >= _FEWEST_ROWS else []:
            others = sample.without_rows(fold)
            predictor = Predictor(fit(others, chosen, self._rules.units), others, chosen)
            tried = fold[: tuning.USUAL_ROWS // _FOLDS]
            for _, block in sample.blocks(np.arange(self._n_cols), tried):
                for cells in block:
                    usable = ~np.isnan(cells) & (others.counts > 0)
                    spots = np.setdiff1d(np.flatnonzero(usable), chosen)
                    spots = spots[stream.permutation(len(spots))[: int(self._rules.spot_checks)]]
                    cols = np.union1d(spots, chosen[usable[chosen]])
                    trial = _trial(predictor, bounds, cols, cells[cols], np.isin(cols, spots))
                    self._scores.extend(trial[1].tolist())
                    surprises.append(trial[2])
        return surprises


def _trial(
    predictor: Predictor, bounds: tuple[Floats, Floats], cols: Ints, values: Floats, checked: Mask
) -> tuple[Floats, Floats, float]:
    """The `checked` cells' errors, the same in standard deviations, and the row's surprise."""
    given, wanted = np.union1d(cols[~checked], predictor.columns), cols[checked]
    cells = np.full((1, len(given)), np.nan)
    cells[0, np.searchsorted(given, cols[~checked])] = values[~checked]
    (means,), (deviations,) = predictor.predict(cells, given, wanted)
    errors = values[checked] - np.clip(means, bounds[0][wanted], bounds[1][wanted])
    return errors, errors / deviations, float(predictor.model.condition(values[None], cols).size[0])
