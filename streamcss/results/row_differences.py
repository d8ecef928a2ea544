"""The difference between two rows' means, from the columns that both have.

It is the paired t interval, and assumes nothing of how alike the two rows are. The model only tells
whether the shared columns are a fair sample. Those that were chosen to tell rows apart are not, and
the differences are then regressed on how well each column does that.
"""

import numpy as np

from streamcss.errors import ArgumentError, DataWarning
from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Floats, Mask, divide
from streamcss.prediction import Prediction
from streamcss.results.row_means import NewMeans, as_estimates, open_ends
from streamcss.warning import warn

_UNFAIR = 2.5  # standard errors between the shared columns and all, which luck does not explain


def row_differences(means: NewMeans, first: Prediction, second: Prediction) -> Estimates:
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
    (below, above), (other_below, other_above) = (
        open_ends(t, means.weights) for t in (first, second)
    )
    value, low, high = arrays
    low, high = (
        np.where(below | other_above, -np.inf, low),
        np.where(above | other_below, np.inf, high),
    )
    return Estimates(value, low, high)


def _of_pair(means: NewMeans, pair: Floats, shared: Mask, level: float) -> Floats:
    from scipy.special import stdtrit

    weights, columns, count = means.weights, np.flatnonzero(shared), int(shared.sum())
    posterior = means.posterior(np.where(shared, pair, np.nan))
    gaps = np.subtract(*means.forecaster.scaled(pair[:, columns], columns))
    unit = float(np.abs(gaps).max()) or 1.0
    gaps, rest = gaps / unit, weights * ~shared

    # The shared columns stand for the rest, each with its share.
    design: list[Floats] = [np.ones(count)]
    totals = [rest.sum()]
    for trait in (weights, posterior.sensitivity(weights).mean(axis=0)):
        trait = divide(trait - trait[weights > 0].mean(), np.ptp(trait[weights > 0]))
        apart = trait[columns].mean() - divide(trait @ rest, rest.sum())
        if abs(apart) > _UNFAIR * trait[weights > 0].std() / np.sqrt(count) > 0 and count > 4:
            design.append(trait[columns])
            totals.append(trait @ rest)
    solver = np.linalg.pinv(np.transpose(design))
    shares, errors = totals @ solver, gaps - solver @ gaps @ design
    value, spare = (weights[columns] + shares) @ gaps, count - len(design)
    luck = shares @ shares + rest @ rest
    quantile = stdtrit(spare, (1 + level) / 2)
    ends = value + np.array([-1, 1]) * quantile * np.sqrt(errors @ errors / spare * luck)
    if np.isin(pair[:, columns], (0, 1)).all() and not means.forecaster.transform.logged.any():
        ends = _for_answers(value, ends, quantile**2 * luck)

    # On the log scale, the difference in the user's units depends on where the rows lie.
    middle, halves = posterior.weighted_sum(weights)[0].mean(), np.r_[value, ends] * unit / 2
    higher, lower = (
        as_estimates(means.forecaster, weights, *(middle + sign * halves)[:, None])
        for sign in (1, -1)
    )
    return np.asarray(np.subtract(higher, lower)[:, 0])


def _for_answers(value: float, ends: Floats, luck: float) -> Floats:
    """Few answers can all agree by chance. But rows that differ by d disagree in at least that
    share of the columns, so the interval reaches as far from 0 as Wilson's for that."""
    shares = np.clip([-value, value], 0, 1)
    reach = np.sqrt(luck * shares * (1 - shares) + luck**2 / 4)
    below, above = np.where([value <= 0, value >= 0], (shares + luck / 2 + reach) / (1 + luck), -1)
    return np.array([max(min(ends[0], -below), -1), min(max(ends[1], above), 1)])
