"""Each row's weighted mean, and the difference between two rows' means, with intervals.

A new row may be like the old ones, or lie beyond them all, where the model cannot be trusted. So it
is also judged by a model that leaves its level free. On columns that are a fair sample, that is the
regression estimator of survey sampling. The two are mixed by the chance that the row lies beyond.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError, DataWarning
from streamcss.model import tuning
from streamcss.model.calibration import Forecaster
from streamcss.model.estimate import Estimates
from streamcss.model.factors import RowPrior
from streamcss.model.posterior import Model, Posterior
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, evenly, slices
from streamcss.prediction import Prediction
from streamcss.results.inference import Inference
from streamcss.warning import warn

_MOST_OLD_ROWS = 1000
_UNFAIR = 3.5  # standard errors between the shared columns and all, which luck does not explain


class Means:
    """Over a `part` of the columns, weighted by the targets."""

    def __init__(self, forecaster: Forecaster, spec: Spec, part: Ints) -> None:
        self.forecaster, self.weights = forecaster, _weights(forecaster.model, spec, part)
        self._columns = columns = np.flatnonzero(self.weights)
        offsets, units = forecaster.transform.offsets, forecaster.transform.units
        is_one_scale = len(np.unique(offsets[columns])) == 1
        if not is_one_scale or (units is not None and np.ptp(units[columns])):
            raise ArgumentError(
                "these columns are on different scales (see log and scale), so they have no common "
                "mean; ask for a part of them with columns="
            )

    def of_own_rows(self, inference: Inference, level: float) -> Estimates:
        sample, model = inference.sample, self.forecaster.model
        given = np.union1d(inference.given, evenly(self._columns, len(inference.given)))
        arrays = np.empty((3, sample.shape[0]))
        for rows, posterior in model.in_parts(sample, np.arange(sample.shape[0]), given):
            value, deviation = posterior.weighted_sum(self.weights)
            arrays[:, rows] = self._interval(posterior, value, deviation, level)
        return Estimates(*arrays)

    def _interval(
        self, posterior: Posterior, value: Floats, deviation: Floats, level: float
    ) -> Floats:
        """Values, low ends and high ends in the user's units, within the bounds of the rows."""
        from scipy.special import stdtrit

        reach = stdtrit(posterior.tails, (1 + level) / 2) * deviation
        bounds = (bound @ self.weights[self._columns] for bound in posterior.bounds(self._columns))
        return self.in_users_units(np.clip([value, value - reach, value + reach], *bounds))

    def in_users_units(self, means: Floats) -> Floats:
        scale = self.forecaster.model.units.scale
        return self.forecaster.transform.back(means * scale, self._columns[:1])


class NewMeans(Means):
    """Cells are in the user's units, as wide as the matrix, with NaN for holes."""

    def __init__(
        self,
        forecaster: Forecaster,
        spec: Spec,
        part: Ints,
        chosen: Ints,
        old_rows: Floats,
        fair_sample: Ints,
    ) -> None:
        """The `old_rows` are in the `chosen` columns, of which the `fair_sample` mirror all."""
        super().__init__(forecaster, spec, part)
        model, n_cols, self._fair_sample = forecaster.model, len(self.weights), fair_sample
        self.loose = replace(forecaster, model=model.for_rows_beyond(self.weights > 0))
        # Whether a row lies beyond goes by its mean over all the columns, and not over the part.
        self._whole = _weights(model, spec, np.arange(n_cols))
        counts = (~np.isnan(old_rows)).sum(axis=1)
        old_rows = old_rows[evenly(np.flatnonzero(2 * counts >= counts.max()), _MOST_OLD_ROWS)]
        old_rows, means = forecaster.scaled(old_rows, chosen), np.empty(len(old_rows))
        for some in slices(len(old_rows), n_cols // 4):
            means[some] = model.posterior(old_rows[some], chosen).weighted_sum(self._whole)[0]
        self._middle, self._reach = (means.max() + means.min()) / 2, np.ptp(means) / 2

    def of(
        self, cells: Floats, prior: RowPrior | None, level: float, errors: Floats | None = None
    ) -> tuple[Estimates, Floats]:
        """With the chance that each row lies beyond the old ones."""
        arrays, chances = np.empty((3, len(cells))), np.empty(len(cells))
        for part in slices(len(cells), cells.shape[1] // 4):
            usual = self.forecaster.posterior(cells[part], prior and prior.of_rows(part), errors)
            value, deviation = usual.weighted_sum(self.weights)
            deviation *= tuning.QUIRKS if self.loose.model.logits else 1.0
            law = self.loose.posterior(cells[part], None, errors)
            loose, loose_deviation = law.weighted_sum(self.weights)
            overall, unsure = law.weighted_sum(self._whole)
            # A fair sample needs the old rows less, so it does without them near their ends too.
            measured = ~np.isnan(cells[part])
            share = divide(measured[:, self._fair_sample].sum(axis=1), len(self._fair_sample))
            reaches = self._reach - np.outer([0, tuning.EDGE], unsure * share**2)
            # Where the old rows lie close together, a row must stand out to count as beyond them.
            reaches = np.maximum(reaches, tuning.STANDS_OUT * unsure)
            beyond = self._chance_beyond(reaches, overall, unsure) * measured.any(axis=1)
            chances[part], chance = beyond
            within = np.hypot(np.sqrt(1 - chance) * deviation, np.sqrt(chance) * loose_deviation)
            between = np.sqrt(chance * (1 - chance)) * (loose - value)
            value += chance * (loose - value)
            arrays[:, part] = self._interval(usual, value, np.hypot(within, between), level)
        return Estimates(*arrays), chances

    def may_lie_beyond(self, cells: Floats, errors: Floats | None) -> Mask:
        """The rows for which that cannot be ruled out yet."""
        law = self.loose.posterior(cells, None, errors)
        chance = self._chance_beyond(self._reach, *law.weighted_sum(self._whole))
        return (chance > tuning.MAY_BE_BEYOND) | np.isnan(cells).all(axis=1)

    def _chance_beyond(self, reach: Floats | float, value: Floats, deviation: Floats) -> Floats:
        """That a mean lies further than `reach` from the middle of the old rows."""
        from scipy.special import ndtr

        gaps = np.array([value - self._middle - reach, self._middle - value - reach])
        chances = np.where(deviation > 0, ndtr(divide(gaps, deviation)), gaps > 0)
        return np.asarray(chances.sum(axis=0))


def _weights(model: Model, spec: Spec, part: Ints) -> Floats:
    """They add up to 1. A column that cannot be predicted has none."""
    weights = np.zeros(len(model.has_values))
    targets = np.array(spec.targets or weights)[part]
    weights[part] = targets if targets.any() else 1.0
    weights *= model.has_values
    if not weights.any():
        raise ArgumentError("none of these columns has a value, so they have no mean")
    return np.asarray(weights / weights.sum())


def _open_ends(table: Prediction, weights: Floats) -> Mask:
    """A cell that may lie beyond a limit leaves its row's mean open: below, and above."""
    return np.asarray(np.isinf([table.low, table.high])[:, :, weights > 0].any(axis=2))


def opened(means: Estimates, weights: Floats, tables: Iterable[Prediction]) -> Estimates:
    """The `tables` have the rows in turn, or there are none."""
    ends = [_open_ends(table, weights) for table in tables]
    is_open = np.hstack(ends) if ends else False
    return Estimates(means.value, *np.where(is_open, [[-np.inf], [np.inf]], means[1:]))


def row_differences(means: NewMeans, first: Prediction, second: Prediction) -> Estimates:
    """From the columns that both rows have.

    If those are a fair sample, it is the paired t interval, which assumes nothing of the model.
    Columns that were chosen to tell rows apart would overstate it, and the model's two means are
    then compared.
    """
    if len({len(first.values), len(second.values)} - {1}) > 1:
        raise ArgumentError(
            f"first has {len(first.values):,} rows and second {len(second.values):,}; give as many "
            "of each, or a single row to compare all the others with"
        )
    readings = (np.where(t.measured & ~t.set_aside, t.values, np.nan) for t in (first, second))
    pairs = np.stack(np.broadcast_arrays(*readings), axis=1)
    shared = ~np.isnan(pairs).any(axis=1) & (means.weights > 0)
    usable, arrays = shared.sum(axis=1) >= 2, np.full((3, len(pairs)), np.nan)
    for at in np.flatnonzero(usable):
        arrays[:, at] = _of_pair(means, pairs[at], shared[at], first.level)
    if not usable.all():
        words = f"{(~usable).sum():,} of {len(pairs):,} pairs of rows share fewer than two columns"
        warn(DataWarning(f"{words}, and so have no difference. Measure the same columns in both"))
    is_open = _open_ends(first, means.weights) | _open_ends(second, means.weights)[::-1]
    return Estimates(arrays[0], *np.where(is_open, [[-np.inf], [np.inf]], arrays[1:]))


def _of_pair(means: NewMeans, pair: Floats, shared: Mask, level: float) -> Floats:
    weights, pair = means.weights, np.where(shared, pair, np.nan)
    # The shared columns stand for the rest. They may have been drawn evenly, or by their weights.
    options = shared / shared.sum(), weights * shared / (weights @ shared)
    shares = min(options, key=lambda each: abs((each - weights) @ weights))

    columns = np.flatnonzero(shared)
    gaps = np.subtract(*means.forecaster.scaled(pair[:, columns], columns))
    are_answers = np.isin(pair[:, columns], (0, 1)).all() and np.isin(gaps, (-1, 0, 1)).all()
    paired = _paired(
        gaps, weights[columns], shares[columns], weights[~shared], level, bool(are_answers)
    )
    # On the log scale, the difference in the user's units depends on where the rows lie.
    between = means.forecaster.posterior(pair[:1] / 2 + pair[1:] / 2)
    middle = between.weighted_sum(weights)[0]
    paired = means.in_users_units(middle + paired / 2) - means.in_users_units(middle - paired / 2)

    telling = between.sensitivity(weights)[0]
    telling -= telling @ weights
    if abs(telling @ shares) <= _UNFAIR * np.sqrt(telling**2 @ weights * (shares @ shares)):
        return paired
    values, lows, highs = means.of(pair, None, level)[0]
    value, (below, above) = values[0] - values[1], np.hypot(values - lows, (highs - values)[::-1])
    low, high = value - below, value + above
    # The paired interval overstates the difference, but still shows whether there is one.
    if min(paired[1], value) > 0:
        low = max(low, value * paired[1] / paired[0])
    if max(paired[2], value) < 0:
        high = min(high, value * paired[2] / paired[0])
    return np.array([value, low, high])


def _paired(
    gaps: Floats, weights: Floats, shares: Floats, rest: Floats, level: float, are_answers: bool
) -> Floats:
    """The measured `gaps` count with their `weights`, and for the `rest` by their `shares`."""
    from scipy.special import stdtrit

    value, spare = float((weights + rest.sum() * shares) @ gaps), len(gaps) - 1
    unit = float(np.abs(gaps).max()) or 1.0
    squares = ((gaps - shares @ gaps) / unit) ** 2
    luck = rest.sum() ** 2 * (shares @ shares) + rest @ rest
    # If few columns make up the differences, their variance is less sure. That may cost as much as
    # the interval has gained from the columns that are known.
    few = np.clip(divide(squares.sum() ** 2, squares @ squares), 1, spare)
    usual, careful = stdtrit([spare, few], (1 + level) / 2)
    quantile = min(careful, usual / np.sqrt(rest.sum() or 1))
    reach = unit * quantile * np.sqrt(squares.sum() / spare * luck)
    low, high = value - reach, value + reach
    if are_answers:
        # Few answers can all agree by chance. But rows that differ by d disagree in at least that
        # share of the columns, so the interval reaches as far from 0 as Wilson's for that.
        share, luck = min(abs(value), 1), usual**2 * luck
        wilson = (share + luck / 2 + np.sqrt(luck * share * (1 - share) + luck**2 / 4)) / (1 + luck)
        low = max(min(low, -wilson) if value <= 0 else low, -1)
        high = min(max(high, wilson) if value >= 0 else high, 1)
    return np.array([value, low, high])
