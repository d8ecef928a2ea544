"""Each row's weighted mean, with an interval.

A new row may be like the old ones, or lie beyond them all, where the model cannot be trusted. So it
is also judged by a model that leaves its level free. On columns that are a fair sample, that is the
regression estimator of survey sampling. The two are mixed by the chance that the row lies beyond.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError
from streamcss.model import tuning
from streamcss.model.calibration import Forecaster
from streamcss.model.estimate import Estimates
from streamcss.model.factors import RowPrior
from streamcss.model.posterior import Model, Posterior
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, evenly, slices
from streamcss.prediction import Prediction

BEYOND_ADVICE = (
    "it may lie beyond all the old rows, so these columns cannot vouch for its mean. Those that "
    'are chosen with goal="mean" (--goal mean) can, if most of them are measured'
)
_MOST_OLD_ROWS = 1000


def mean_weights(forecaster: Forecaster, spec: Spec, part: Ints) -> Floats:
    """They add up to 1. A column that cannot be predicted has none."""
    weights = np.zeros(len(forecaster.model.has_values))
    targets = weights if spec.targets is None else np.array(spec.targets)
    weights[part] = targets[part] if targets[part].any() else 1.0
    weights *= forecaster.model.has_values
    if not weights.any():
        raise ArgumentError("none of these columns has a value, so they have no mean")
    transform = forecaster.transform
    offsets = np.nan_to_num(transform.offsets[weights > 0], nan=-1)
    if np.ptp(offsets) or (transform.units is not None and np.ptp(transform.units[weights > 0])):
        raise ArgumentError(
            "these columns are on different scales (see log and scale), so they have no common "
            "mean; ask for a part of them with columns="
        )
    return np.asarray(weights / weights.sum())


def as_estimates(
    forecaster: Forecaster, weights: Floats, value: Floats, low: Floats, high: Floats
) -> Estimates:
    """From the sample's scale to the user's units."""
    arrays = np.array([value, low, high])[:, :, None] * forecaster.model.units.scale
    return Estimates(*forecaster.transform.back(arrays, np.flatnonzero(weights)[:1])[:, :, 0])


def open_ends(table: Prediction, weights: Floats) -> Mask:
    """A cell that may lie beyond a limit leaves its row's mean open: below, and above."""
    return np.asarray(np.isinf([table.low, table.high])[:, :, weights > 0].any(axis=2))


def opened(means: Estimates, weights: Floats, tables: Iterable[Prediction]) -> Estimates:
    """The `tables` have the rows in turn, or there are none."""
    ends = [open_ends(table, weights) for table in tables]
    if not ends:
        return means
    below, above = np.concatenate(ends, axis=1)
    low, high = np.where(below, -np.inf, means.low), np.where(above, np.inf, means.high)
    return Estimates(means.value, low, high)


def interval(
    posterior: Posterior, weights: Floats, value: Floats, deviation: Floats, level: float
) -> Floats:
    """Values, low ends and high ends, within the bounds of the posterior's rows."""
    from scipy.special import stdtrit

    reach, wanted = stdtrit(posterior.tails, (1 + level) / 2) * deviation, np.flatnonzero(weights)
    bounds = (bound @ weights[wanted] for bound in posterior.bounds(wanted))
    return np.clip([value, value - reach, value + reach], *bounds)


class Panel(NamedTuple):
    columns: Ints
    old_rows: Floats  # its cells in the run, in the user's units, with NaN for holes
    fair_sample: Ints  # those of its columns that mirror all the others


class NewMeans:
    """Cells are in the user's units, as wide as the matrix, with NaN for holes."""

    def __init__(
        self, forecaster: Forecaster, weights: Floats, whole: Floats, panel: Panel
    ) -> None:
        """Whether a row lies beyond goes by its mean over the `whole`, of which the `weights` may
        take a part."""
        self.forecaster, self.weights, self._whole = forecaster, weights, whole
        self.loose = forecaster.model.for_rows_beyond(weights > 0)
        columns, old_rows, self._fair_sample = panel
        counts = (~np.isnan(old_rows)).sum(axis=1)
        old_rows = old_rows[evenly(np.flatnonzero(2 * counts >= counts.max()), _MOST_OLD_ROWS)]
        parts = (old_rows[part] for part in slices(len(old_rows), len(weights) // 4))
        laws = (forecaster.model.posterior(forecaster.scaled(e, columns), columns) for e in parts)
        means = np.concatenate([law.weighted_sum(whole)[0] for law in laws])
        self._middle, self._reach = (means.max() + means.min()) / 2, np.ptp(means) / 2

    def of(
        self, cells: Floats, prior: RowPrior | None, level: float, errors: Floats | None = None
    ) -> tuple[Estimates, Floats]:
        """With the chance that each row lies beyond the old ones."""
        arrays, chances = np.empty((3, len(cells))), np.empty(len(cells))
        fair = self._fair_sample
        for part in slices(len(cells), cells.shape[1] // 4):
            usual = self.posterior(cells[part], prior and prior.of_rows(part), errors)
            value, deviation = usual.weighted_sum(self.weights)
            deviation *= tuning.QUIRKS if self.loose.logits else 1.0
            law = self.posterior(cells[part], None, errors, self.loose)
            loose, loose_deviation = law.weighted_sum(self.weights)
            overall, unsure = law.weighted_sum(self._whole)
            # A fair sample needs the old rows less, so it does without them near their ends too.
            share = divide((~np.isnan(cells[part][:, fair])).sum(axis=1), len(fair))
            reaches = self._reach - np.outer([0, tuning.EDGE], unsure * share**2)
            # Where the old rows lie close together, a row must stand out to count as beyond them.
            reaches = np.maximum(reaches, tuning.STANDS_OUT * unsure)
            has_cells = ~np.isnan(cells[part]).all(axis=1)
            chances[part], chance = self._chance_beyond(reaches, overall, unsure) * has_cells
            within = np.hypot(np.sqrt(1 - chance) * deviation, np.sqrt(chance) * loose_deviation)
            between = np.sqrt(chance * (1 - chance)) * (loose - value)
            mixed = value + chance * (loose - value), np.hypot(within, between)
            arrays[:, part] = interval(usual, self.weights, *mixed, level)
        return as_estimates(self.forecaster, self.weights, *arrays), chances

    def may_lie_beyond(self, cells: Floats, errors: Floats | None) -> Mask:
        """The rows for which that cannot be ruled out yet."""
        law = self.posterior(cells, None, errors, self.loose)
        chance = self._chance_beyond(self._reach, *law.weighted_sum(self._whole))
        return np.asarray((chance > tuning.MAY_BE_BEYOND) | np.isnan(cells).all(axis=1))

    def _chance_beyond(self, reach: Floats, value: Floats, deviation: Floats) -> Floats:
        """That a mean lies further than `reach` from the middle of the old rows."""
        from scipy.special import ndtr

        gaps = np.array([value - self._middle - reach, self._middle - value - reach])
        chances = np.where(deviation > 0, ndtr(divide(gaps, deviation)), gaps > 0)
        return np.asarray(chances.sum(axis=0))

    def posterior(
        self,
        cells: Floats,
        prior: RowPrior | None = None,
        errors: Floats | None = None,
        model: Model | None = None,
    ) -> Posterior:
        """By default, of rows that are like the old ones. `errors` has one for each column."""
        given = np.flatnonzero(~np.isnan(cells).all(axis=0))
        scaled = self.forecaster.scaled(cells[:, given], given)
        if errors is not None:
            errors = self.forecaster.scaled(cells[:, given] + errors[given], given) - scaled
        return (model or self.forecaster.model).posterior(scaled, given, prior, errors)
