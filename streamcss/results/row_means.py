"""Each row's weighted mean, with an interval.

If the panel is a sample of the columns, the model's predictions of a row are regressed on its
measured cells. That is the regression estimator of survey sampling: it holds for a row that the
model has wrong, and is more precise than the panel's own mean for one that it has right.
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
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, slices
from streamcss.prediction import Prediction

BEYOND_ADVICE = (
    "it may lie beyond all the old rows, so these columns cannot vouch for its mean. Those that "
    'are chosen with goal="mean" (--goal mean) can, if most of them are measured'
)
_FOLDS = 10
_FEWEST_DRAWN = 5  # cells of the panel, from which a row's predictions can be corrected
_EDGE = 0.1  # of the old rows at each end, among which the model is not trusted
_END = 0.03  # a panel that is no sample cannot tell these from rows that lie far beyond them
_TRUST = 3  # the model counts for this many cells, beside the row's own


class Panel(NamedTuple):
    columns: Ints
    is_sample: bool  # it mirrors all the columns
    old_rows: Floats  # its cells in the run, in the user's units, with NaN for holes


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


def opened(means: Estimates, weights: Floats, tables: Iterable[Prediction]) -> Estimates:
    """A cell that may lie beyond a limit leaves its row's mean open on that side. The `tables` have
    the rows in turn, or there are none."""
    ends = [np.isinf([each.low, each.high])[:, :, weights > 0].any(axis=2) for each in tables]
    if not ends:
        return means
    below, above = np.concatenate(ends, axis=1)
    low, high = np.where(below, -np.inf, means.low), np.where(above, np.inf, means.high)
    return Estimates(means.value, low, high)


def by_the_model(posterior: Posterior, weights: Floats, level: float) -> Floats:
    """Values, low ends and high ends, at the sample's scale."""
    from scipy.special import stdtrit

    value, deviation = posterior.weighted_sum(weights)
    reach = stdtrit(tuning.TAILS, (1 + level) / 2) * deviation
    return _within(np.array([value, value - reach, value + reach]), posterior, weights)


def of_new_rows(
    forecaster: Forecaster,
    cells: Floats,
    prior: RowPrior | None,
    weights: Floats,
    panel: Panel,
    level: float,
) -> tuple[Estimates, Mask]:
    """With the rows that the panel cannot vouch for. `cells` is as wide as the matrix."""
    from scipy.special import ndtri

    model, everything = forecaster.model, np.arange(cells.shape[1])
    cells = forecaster.scaled(cells, everything)
    given = np.flatnonzero(~np.isnan(cells).all(axis=0))
    drawn = panel.columns[model.has_values[panel.columns]]
    old_rows = forecaster.scaled(panel.old_rows, panel.columns)[:, model.has_values[panel.columns]]
    counts = (~np.isnan(cells[:, drawn])).sum(axis=1)
    vouched = panel.is_sample & (counts >= max(_FEWEST_DRAWN, len(drawn) / 2))
    ranks = _ranks(cells[:, drawn], old_rows)
    beyond = ~vouched & (counts > 0) & (np.abs(ranks - 0.5) >= 0.5 - _END)
    is_usual = np.abs(ranks - 0.5) < 0.5 - _EDGE

    arrays = np.empty((3, len(cells)))
    for part in slices(len(cells), cells.shape[1] // 4):
        own = prior and prior.of_rows(part)
        posterior = model.posterior(cells[part][:, given], given, own)
        predicted = _left_out(model, cells[part], given, drawn, own)
        modelled = by_the_model(posterior, weights, level)
        corrected = _corrected(posterior, cells[part], weights, drawn, predicted, level)
        # Amid the old rows the model is right on average, and so is corrected only by what stands
        # out from the luck of the sample.
        change = corrected[0] - modelled[0]
        luck = (corrected[2] - corrected[1]) / (2 * ndtri((1 + level) / 2))
        corrected -= is_usual[part] * change * divide(luck**2, luck**2 + change**2)
        # Either may be right about a row beyond the old ones, so its interval spans both.
        low, high = np.minimum(modelled[1], corrected[1]), np.maximum(modelled[2], corrected[2])
        spanning = np.where(beyond[part], [corrected[0], low, high], modelled)
        arrays[:, part] = _within(np.where(vouched[part], corrected, spanning), posterior, weights)
    return as_estimates(forecaster, weights, *arrays), beyond


def _ranks(cells: Floats, old_rows: Floats) -> Floats:
    """The share of the old rows that lie lower in the panel than each new one."""
    counts = (~np.isnan(old_rows)).sum(axis=1)
    old_rows = old_rows[counts >= counts.max(initial=0) / 2]
    means = divide(np.nansum(old_rows, axis=0), (~np.isnan(old_rows)).sum(axis=0))
    old, new = (
        divide(np.nansum(rows - means, axis=1), (~np.isnan(rows)).sum(axis=1))
        for rows in (old_rows, cells)
    )
    old = np.sort(old)
    return divide(np.searchsorted(old, new - 1e-9) + np.searchsorted(old, new + 1e-9), 2 * len(old))


def _left_out(
    model: Model, cells: Floats, given: Ints, drawn: Ints, prior: RowPrior | None
) -> Floats:
    """The `drawn` columns, each predicted without its own cell."""
    predicted = np.empty((len(cells), len(drawn)))
    for fold in range(min(_FOLDS, len(drawn))):
        others = np.setdiff1d(given, wanted := drawn[fold::_FOLDS])
        predicted[:, fold::_FOLDS] = model.posterior(cells[:, others], others, prior).mean(wanted)
    return predicted


def _corrected(
    posterior: Posterior,
    cells: Floats,
    weights: Floats,
    drawn: Ints,
    predicted: Floats,
    level: float,
) -> Floats:
    from scipy.special import stdtrit

    seen, wanted = ~np.isnan(cells[:, drawn]), np.flatnonzero(weights)
    counts = np.maximum(seen.sum(axis=1), 1)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.where(seen, values, 0.0).sum(axis=1) / counts)[:, None]

    x, y = predicted - mean(predicted), cells[:, drawn] - mean(cells[:, drawn])
    slope = np.clip(divide(mean(x * y), mean(x * x)), 0, 1)
    slope = (slope * counts[:, None] + _TRUST) / (counts[:, None] + _TRUST)
    errors = np.where(seen, y - slope * x, 0.0)
    intercept = mean(cells[:, drawn] - slope * predicted)
    # A part, such as one task, may stray from the rest. Its own cells show how far.
    inside = seen & (weights[drawn] > 0)
    stray = divide((errors * inside).sum(axis=1), inside.sum(axis=1))
    luck = divide(mean(errors**2)[:, 0], inside.sum(axis=1))
    intercept += (stray * divide(stray**2, stray**2 + luck))[:, None]

    holes = np.isnan(cells[:, wanted])
    guesses = intercept + slope * posterior.mean(wanted)
    value = np.where(holes, guesses, cells[:, wanted]) @ weights[wanted]
    # A few cells can agree by chance, so the model has a say in how much they vary.
    expected = (posterior.deviation(wanted) ** 2) @ weights[wanted]
    variance = ((errors**2).sum(axis=1) + expected) / np.maximum(counts - 1, 1)
    shares = holes * weights[wanted]
    variance *= shares.sum(axis=1) ** 2 / (inside.sum(axis=1) + 1) + (shares**2).sum(axis=1)
    reach = stdtrit(counts, (1 + level) / 2) * np.sqrt(variance)
    return np.array([value, value - reach, value + reach])


def _within(arrays: Floats, posterior: Posterior, weights: Floats) -> Floats:
    wanted = np.flatnonzero(weights)
    return np.clip(arrays, *(bound @ weights[wanted] for bound in posterior.bounds(wanted)))
