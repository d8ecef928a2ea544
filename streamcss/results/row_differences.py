"""The difference between two rows' means, from the columns that both have.

If those are a fair sample, it is the paired t interval, which assumes nothing of the model. Columns
that were chosen to tell rows apart would overstate it, and the model's two means are then compared.
"""

import numpy as np

from streamcss.errors import ArgumentError, DataWarning
from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Floats, Mask, divide
from streamcss.prediction import Prediction
from streamcss.results.row_means import NewMeans, open_ends
from streamcss.warning import warn

_UNFAIR = 3.5  # standard errors between the shared columns and all, which luck does not explain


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
    is_open = open_ends(first, means.weights) | open_ends(second, means.weights)[::-1]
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
    between = means.posterior(pair[:1] / 2 + pair[1:] / 2)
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
