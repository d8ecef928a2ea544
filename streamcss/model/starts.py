"""Where the dense solver starts: from the last fit, from whole columns, or from nothing.

With little noise, the sweeps would take very long to find the faint factors from scattered cells.
Columns that are measured whole show them at once.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.factors import Factors, condition
from streamcss.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    centred,
    column_means,
    divide,
    evenly,
    with_intercept,
)
from streamcss.numerics.projection import span
from streamcss.numerics.randomness import RandomSource

LEAST_NOISE = 1e-24  # a variance, in standard units
_COLUMNS_TRIED = 20  # to see how well the whole columns explain the others


class Start(NamedTuple):
    scores: Floats  # A row of nothing but zeros waits for the first loadings.
    score_covariances: Floats
    noise: Floats | float  # for each column, or the same for all
    # The loadings' prior, as in `Prior`
    centre: Floats
    covariance: Floats
    sizes: Floats | float = 1.0
    tolerance: float = tuning.SETTLED
    fewest_sweeps: int = 2  # after one, a fit still leans on cells that it is no longer given


def least_noise(powers: Floats) -> float:
    """Beside factors with these variances, less would be lost in the rounding of the solves."""
    return max(1e-13 * float(powers.min(initial=1.0)), LEAST_NOISE)


def ordinary_start(block: Floats, rank: int, last: Factors | None, fresh: int) -> Start:
    """For at most `rank` factors. Beyond those of the `last` fit, `fresh` ones are tried."""
    if not (last and last.prior):
        return _from_nothing(block, rank)
    rows, width = condition(last, block, np.arange(block.shape[1])), 1 + last.rank
    scores, fresh = rows.means, max(min(fresh, rank - last.rank), 0)
    powers = np.full(fresh, np.median(last.noise)) / max(fresh, 1)
    if fresh:
        misfit = np.nan_to_num(block - scores @ last.loadings.T)
        counts = (~np.isnan(block)).sum(axis=0)
        more = _leading_factors(divide(misfit, np.sqrt(counts * last.noise)), fresh)[0]
        scores = np.column_stack([scores, more])
    covariances = np.pad(rows.covariances[rows.pattern], [(0, 0), (1, fresh), (1, fresh)])
    covariance = np.diag(np.r_[np.zeros(width), powers])
    covariance[:width, :width] = last.prior.covariance
    prior = np.r_[last.prior.centre, 0 * powers], covariance, last.prior.sizes
    return Start(scores, covariances, last.noise, *prior, tuning.SETTLED_AGAIN)


def start_from_whole_columns(block: Floats, rank: int, noise: float) -> Start | None:
    """None unless they leave clearly less than this `noise`."""
    rows, whole = _largest_full_block(~np.isnan(block))
    if len(whole) == 1 and not rows.all():  # every table has such a block
        return None
    limit = tuning.CLEARLY_LESS_NOISE * noise
    left = max(_noise_left(block[rows], whole, rank, limit), LEAST_NOISE)
    if left >= limit:
        return None
    cells = block[rows][:, whole]
    vectors, sizes, axes = np.linalg.svd(centred(cells), full_matrices=False)
    powers = sizes[:rank] ** 2 / cells.size
    powers = powers[powers > 100 * LEAST_NOISE]
    scores = vectors[:, : len(powers)] * np.sqrt(len(cells))
    noise = max(left, least_noise(powers))
    start, clear = _from_scores(block, rows, scores, powers, noise), np.sum(powers > 10 * noise)
    if len(whole) <= clear + 1:
        return start

    # In a matrix of low rank the columns' means follow from their loadings. The sweeps would be
    # slow to learn that, and meanwhile give the thin columns a direction that no column has.
    loadings = axes[:clear].T * np.sqrt(powers[:clear] * len(whole))
    design, means = with_intercept(loadings), cells.mean(axis=0)
    solution = np.linalg.lstsq(design, means, rcond=None)[0]
    left_over = np.sum((means - design @ solution) ** 2) / (len(whole) - clear - 1)
    mixing = np.eye(1 + len(powers))
    mixing[0, 1 : clear + 1] = solution[1:]
    covariance = mixing @ np.diag(np.r_[left_over + noise, powers]) @ mixing.T
    if covariance[0, 0] > 100 * max(start.covariance[0, 0], 1):
        return start  # faint factors explain these few means by chance
    return start._replace(centre=np.r_[solution[0], 0 * powers], covariance=covariance)


def _from_nothing(block: Floats, rank: int) -> Start:
    seen, cells = ~np.isnan(block), centred(block)
    scores, powers = _leading_factors(divide(cells, np.sqrt(seen.sum(axis=0))), rank)
    # A few cells per row show little but its level, which singular vectors can then miss.
    levels = cells.sum(axis=1) / (seen.sum(axis=1) + 1)
    scores = np.linalg.qr(np.column_stack([levels, scores]))[0][:, :rank] * np.sqrt(len(block))
    shares = divide(powers, powers.sum()) + 1e-3
    start = _from_scores(block, slice(None), scores, shares, tuning.FIRST_NOISE)
    return start._replace(fewest_sweeps=tuning.FIRST_SWEEPS)


def _from_scores(
    block: Floats, rows: Mask | slice, scores: Floats, powers: Floats, noise: float
) -> Start:
    placed = np.zeros((len(block), width := 1 + len(powers)))
    placed[rows] = with_intercept(scores)
    covariance = np.diag(np.r_[np.mean(column_means(block) ** 2) + 1e-3, powers])
    return Start(placed, np.zeros((len(block), width, width)), noise, np.zeros(width), covariance)


def _largest_full_block(seen: Mask) -> tuple[Mask, Ints]:
    """Rows and columns without a hole, among the columns that have the most cells."""
    order = np.argsort(-seen.sum(axis=0), kind="stable")
    full = np.logical_and.accumulate(seen[:, order], axis=1)
    heights = full.sum(axis=0)
    width = int(np.argmax(heights * np.arange(1, len(order) + 1) * (heights >= heights[0] / 4)))
    return full[:, width], order[: width + 1]


def _noise_left(block: Floats, whole: Ints, rank: int, limit: float) -> float:
    """The variance that the `whole` columns leave unexplained, as far as the cells can show.

    If it is over the `limit`, it may be overstated.
    """
    varies = np.fmax.reduce(block, axis=0) > np.fmin.reduce(block, axis=0)
    others = np.setdiff1d(np.flatnonzero(varies), whole, assume_unique=True)
    whole = evenly(whole[varies[whole]], 2 * (len(block) - 1) // 3)
    if not len(whole):
        return np.inf
    # Copies explain each other, however noisy they are.
    directions = centred(block[:, whole])
    directions = divide(directions, np.linalg.norm(directions, axis=0))
    whole = whole[~np.triu(np.abs(directions.T @ directions) > 1 - 1e-9, 1).any(axis=0)]
    left = _left_in_themselves(block[:, whole], rank)
    testable = others[(~np.isnan(block[:, others])).sum(axis=0) > len(whole) + 1]
    if len(whole) > rank or 2 * len(testable) <= len(others):
        return left
    tried = block[:, evenly(testable, _COLUMNS_TRIED)]
    return min(left, _left_in_others(block[:, whole], tried, limit))


def _left_in_themselves(whole: Floats, rank: int) -> float:
    n_rows, n_cols = whole.shape
    distinct = np.count_nonzero(np.diff(np.sort(whole, axis=0), axis=0), axis=0)
    if np.median(distinct) < n_rows / 2:  # genotypes or answers explain each other by chance
        return np.inf
    _, sizes, axes = np.linalg.svd(centred(whole), full_matrices=False)
    given_the_others = np.quantile(1 / (axes.T**2 @ (1 / (sizes**2 + 1e-40))), 0.75)
    # One faint direction can be luck, so the last two count, and any that there is no room for.
    faintest = np.mean(sizes[min(max(n_cols - 2, 0), rank) :] ** 2)
    return float(max(given_the_others, faintest)) / int(n_rows - n_cols)


def _left_in_others(whole: Floats, others: Floats, limit: float) -> float:
    design = with_intercept(span(centred(whole))[0])
    variances, all_spare = [], 0
    for values in others.T:
        seen = ~np.isnan(values)
        misfit = values[seen] - design[seen] @ np.linalg.lstsq(design[seen], values[seen], None)[0]
        spare = seen.sum() - design.shape[1]
        variances.append(misfit @ misfit / spare)
        all_spare += spare
        if sum(variance >= limit for variance in variances) > 1 + len(others.T) / 10:
            return np.inf  # the quantile is over the limit, whatever the rest show
    return float(np.quantile(variances, 0.9)) if all_spare >= _COLUMNS_TRIED else np.inf


def _leading_factors(block: Floats, count: int) -> tuple[Floats, Floats]:
    """Roughly its leading left singular vectors, at unit variance, and their squared values."""
    n_rows = len(block)
    basis = RandomSource(0, "factors").uniform(n_rows * count).reshape(n_rows, count) - 0.5
    for _ in range(3):
        basis = np.linalg.qr(block @ (block.T @ basis))[0]
    axes, sizes, _ = np.linalg.svd(basis.T @ block, full_matrices=False)
    return basis @ axes * np.sqrt(n_rows), sizes**2
