"""A model of the stream's rows, fitted again and again to a bounded number of them."""

from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcss.cells import NO_CELLS, Cells
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import Limit, panel_rules
from streamcss.goals.window import Window
from streamcss.model.calibration import Calibration, Forecaster
from streamcss.model.estimate import Estimate
from streamcss.model.fit import fit, modelled, with_panel
from streamcss.model.posterior import Model, Posterior
from streamcss.model.transform import Transform
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample
from streamcss.readings.unusual_rows import wrong_readings
from streamcss.results.pickles import as_plain, from_plain
from streamcss.stream import tuning
from streamcss.stream.faults import misfits
from streamcss.stream.monitor import Monitor
from streamcss.stream.running_r2 import RunningR2
from streamcss.validation.row_folds import Trial, errors_of, make_folds

_FEWEST_ROWS, _MOST_ERRORS = 10, 2000


class Row(NamedTuple):
    number: int
    cols: Ints  # in order
    values: Floats
    se: Floats

    def without(self, left_out: Mask) -> "Row":
        return Row(self.number, self.cols[~left_out], self.values[~left_out], self.se[~left_out])


def rows_state(rows: deque[Row]) -> dict[str, Any]:
    """The rows, end to end."""
    return {
        "numbers": np.array([row.number for row in rows], dtype=np.int64),
        "sizes": np.array([len(row.cols) for row in rows], dtype=np.int64),
        "cols": np.concatenate([np.empty(0, np.int64), *(row.cols for row in rows)]),
        "values": np.concatenate([np.empty(0), *(row.values for row in rows)]),
        "se": np.concatenate([np.empty(0), *(row.se for row in rows)]),
    }


def rows_from(state: dict[str, Any]) -> list[Row]:
    arrays = (np.split(state[name], np.cumsum(state["sizes"])) for name in Row._fields[1:])
    return list(map(Row, state["numbers"].tolist(), *arrays))


def withdraw(rows: deque[Row], column: int, since: int) -> None:
    """Takes the column's readings out of the rows from `since` on."""
    for back in range(1, len(rows) + 1):
        if (row := rows[-back]).number < since:
            break
        rows[-back] = row.without(row.cols == column)


class Rules(NamedTuple):
    spec: Spec
    eligible: Mask
    n_columns: int
    spot_checks: float  # per row
    rates: Floats  # at which the columns are checked
    too_dear: Mask  # to be checked at all
    limits: list[Limit]  # on the chosen columns, besides those of the spec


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
        self._r2 = RunningR2(rules.rates, rules.too_dear)
        self._rows_until_refit = _FEWEST_ROWS
        self.forecaster: Forecaster | None = None
        self.monitor = Monitor()
        if len(foundation):
            sample, transform = self._sample()
            model = fit(sample, rules.spec, self._chosen)
            self.monitor = Monitor(self._rehearse(sample, model))
            self._use(model, sample, transform)

    def cells(self) -> Cells:
        new = rows_state(self.recent)
        rows, se = np.repeat(new["numbers"], new["sizes"]), new["se"] if new["se"].any() else None
        return Cells.joined([self._foundation, Cells(rows, new["cols"], new["values"], se)])

    def wrong_readings(self, row: Row) -> dict[str, Mask]:
        """By cause."""
        if self.forecaster is None or self._rules.spec.confirmed is True:
            return {}
        cells = np.full((1, self._n_cols), np.nan)
        cells[0, row.cols] = row.values
        found = wrong_readings(self.forecaster, self._rules.spec, cells)
        return {cause: which[0, row.cols] for cause, which in found.items()}

    def misfits(self, row: Row, watched: Mask) -> Floats:
        """The evidence against its `watched` readings. A young model gives none."""
        if self.forecaster is None or not self.monitor.is_settled:
            return np.full(len(row.cols), -np.inf)
        values = self.forecaster.scaled(row.values, row.cols)
        return misfits(self.forecaster.model, row.cols, values, watched & self._is_precise(row))

    def _is_precise(self, row: Row) -> Mask:
        """A reading that is known to be far noisier than usual shows no fault, and no change."""
        assert self.forecaster is not None
        if not row.se.any():
            return np.ones(len(row.cols), dtype=bool)
        model, cols, scaled = self.forecaster.model, row.cols, self.forecaster.scaled
        errors = scaled(row.values + row.se, cols) - scaled(row.values, cols)
        usual = 0.0 if model.usual_errors is None else model.usual_errors[cols]
        return ~(
            errors > 2 * np.hypot(usual, model.units.unit[cols] * model.factors.noise[cols] ** 0.5)
        )

    def judge(self, row: Row, checked: Mask, suspects: Mask, retired: Mask) -> tuple[Floats, bool]:
        """The errors of its `checked` cells, from the others; and whether it is unusual.

        `suspects` and `retired` are of all the columns.
        """
        misses = np.full(len(row.cols), np.nan)
        if self.forecaster is None:
            return misses, False
        model = self.forecaster.model
        values = self.forecaster.scaled(row.values, row.cols)
        usable = ~np.isnan(values) & model.has_values[row.cols] & self._is_precise(row)
        if not usable.any():
            return misses, False
        cols, values, checked = row.cols[usable], values[usable], checked[usable]
        posterior, errors, surprise = self._check(model, cols, values, checked)
        unusual = self.monitor.is_unlike_any(surprise)
        # A column that may be faulty is no sign that the matrix has changed.
        if (trusted := ~suspects[cols]).all():
            self.monitor.add(surprise)
        elif trusted.any():
            self.monitor.add(_surprise(model, cols[trusted], values[trusted]))
        self._score(
            model,
            posterior,
            row.without(~usable)._replace(values=values),
            checked,
            retired,
            unusual,
        )
        misses[np.flatnonzero(usable)[checked]] = errors * model.units.scale
        return misses, unusual

    def _score(
        self, model: Model, posterior: Posterior, row: Row, checked: Mask, retired: Mask, wild: bool
    ) -> None:
        """For R². The `posterior` is given the row's cells that are not `checked`."""
        guesses, means = posterior.mean(row.cols)[0], model.column_means()[row.cols]
        misses = np.array([(row.values - guesses) * checked, row.values - means])
        pairs = (misses * self.weights(row.cols) * model.units.scale) ** 2
        # Nothing checks a retired column, or a hole in the panel, so they count as not predicted.
        is_unseen = retired.copy()
        is_unseen[self.columns], is_unseen[row.cols] = True, False
        whole = pairs[:, ~checked].sum(axis=1) + self._variances @ is_unseen
        sampled = ~is_unseen
        sampled[row.cols[~checked]] = False
        self._r2.add(whole, pairs[:, checked], row.cols[checked], sampled, wild)

    @property
    def r2(self) -> Estimate | None:
        if self.forecaster is None:
            return None
        return self._r2.estimate(self._variances * ~np.isin(range(self._n_cols), self.columns))

    @property
    def _variances(self) -> Floats:
        """As R² weighs them."""
        assert self.forecaster is not None
        return np.asarray(self.forecaster.model.variances * self._goal.error_weights)

    def weights(self, cols: Ints) -> Floats:
        """What an error of one in the user's units counts for."""
        if self.forecaster is None:
            return np.ones(len(cols))
        units = self.forecaster.model.units
        return np.asarray(np.sqrt(self._goal.error_weights[cols]) / units.unit[cols] / units.scale)

    def remember(self, row: Row) -> None:
        self.recent.append(row)
        self._rows_until_refit -= 1

    def retire(self, column: int, since: int) -> None:
        """An included column stays chosen. Either way the model is fitted again at once."""
        withdraw(self.recent, column, since)
        self.columns = [j for j in self.columns if j != column or j in self._rules.spec.include]
        self._rows_until_refit = 0

    @property
    def is_due(self) -> bool:
        return self._rows_until_refit <= 0

    def refit(self, choose_from: Mask | None = None) -> None:
        sample, transform = self._sample()
        last = self.forecaster.model if self.forecaster else None
        model = fit(sample, self._rules.spec, self._chosen, start=last)
        if choose_from is not None:
            self.columns = self._better_columns(model, sample.counts, choose_from)
        self._use(model, sample, transform)
        self.monitor.take_stock()

    def state(self) -> dict[str, Any]:
        forecaster = self.forecaster
        return {
            "columns": list(self.columns),
            "has_foundation": bool(len(self._foundation)),
            "recent": rows_state(self.recent),
            "errors": np.reshape(self._errors, (-1, 2)),
            "r2": self._r2.state(),
            "rows_until_refit": self._rows_until_refit,
            "monitor": self.monitor.state(),
            "forecaster": as_plain(forecaster),
        }

    def restore(self, state: dict[str, Any], foundation: Cells) -> None:
        """For a learner that has seen nothing."""
        self.columns, self._rows_until_refit = state["columns"], state["rows_until_refit"]
        self._foundation = foundation if state["has_foundation"] else NO_CELLS
        self.recent.extend(rows_from(state["recent"]))
        self._errors.extend((error, int(column)) for error, column in state["errors"].tolist())
        self._r2.restore(state["r2"])
        self.monitor.restore(state["monitor"])
        self.forecaster = from_plain("forecaster", state["forecaster"])

    def _sample(self) -> tuple[Sample, Transform]:
        cells = self.cells()
        numbers, rows = np.unique(cells.rows, return_inverse=True)
        index = replace(cells, rows=rows).indexed(len(numbers))
        sample = Sample.of(index, (len(numbers), self._n_cols))
        return modelled(sample, self._rules.spec)

    @property
    def _chosen(self) -> Ints:
        return np.array(self.columns, dtype=np.int64)

    def _use(self, model: Model, sample: Sample, transform: Transform) -> None:
        model = with_panel(model, sample, self._chosen).for_new_rows()
        self.forecaster = Forecaster(model, self._calibration(), transform)
        due = max(int(tuning.REFIT_SHARE * sample.shape[0]), _FEWEST_ROWS // 2)
        self._rows_until_refit = min(due, self.recent.maxlen or 0)

    def _calibration(self) -> Calibration:
        errors, cols = np.reshape(self._errors, (-1, 2)).T
        groups, is_dear = self._goal.groups, self._rules.rates < tuning.SELDOM
        calibration = Calibration.of(errors, cols.astype(np.int64), groups)
        # The model knows the columns that are seldom checked less well, and errs otherwise there.
        for group in np.unique(groups[is_dear]):
            dear = np.flatnonzero(is_dear & (groups == group))
            calibration = calibration.with_group(dear, errors[np.isin(cols, dear)])
        return calibration

    def _better_columns(self, model: Model, counts: Ints, sound: Mask) -> list[int]:
        """By the model's covariance, since a chosen column would be measured in every row."""
        spec, count = self._rules.spec, self._rules.n_columns
        eligible = self._rules.eligible & sound
        usual = max(float(np.median(counts)), 1.0)
        gain = 1 + tuning.CLEAR_GAIN * max(tuning.ENOUGH_CELLS / usual, 1) ** 2
        pool = eligible & (counts >= usual / 2)
        rules = panel_rules(spec, eligible, count, *self._rules.limits)
        is_mute = ~sound & np.isin(np.arange(self._n_cols), spec.include)
        window = Window.of_new_rows(replace(model, has_values=model.has_values & ~is_mute), spec)
        return self._goal.choose(window, pool, count, rules, self.columns, gain)

    def _rehearse(self, sample: Sample, model: Model) -> list[float]:
        """The surprises of the foundation's rows, had each arrived as a new one."""
        chosen, random, surprises = self._chosen, RandomSource(0, "rehearsal"), []
        folds = make_folds(sample, self._rules.spec, chosen, model)
        if folds and self._r2.has_classes:
            trials = [Trial(fold, fold.rows, chosen) for fold in folds]
            errors = errors_of(trials, sample, chosen, model.units.unit)
            lost = model.variances * ~errors.scored / len(errors.missed)
            weights = self._goal.error_weights * ~errors.in_panel[0]
            self._r2.begin_with((errors.missed + lost) * weights, (errors.spread + lost) * weights)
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
                    surprises.append(self._check(others, cols, cells[cols], checked)[2])
        return surprises

    def _check(
        self, model: Model, cols: Ints, values: Floats, checked: Mask
    ) -> tuple[Posterior, Floats, float]:
        """The row given its other cells, the `checked` ones' errors, which it also notes, and the
        row's surprise."""
        posterior, wanted = model.posterior(values[None, ~checked], cols[~checked]), cols[checked]
        errors = values[checked] - posterior.mean(wanted)[0]
        standardised = errors / posterior.deviation(wanted)[0]
        self._errors.extend(zip(standardised.tolist(), wanted.tolist(), strict=True))
        return posterior, errors, _surprise(model, cols, values)


def _surprise(model: Model, cols: Ints, values: Floats) -> float:
    return float(replace(model, correction=None).posterior(values[None], cols).surprise[0])
