"""What makes a matrix hard to sample: a few rows, columns or cells that dominate it.

NaN cells count as 0. A matrix may be an array, a SciPy sparse matrix or a DataFrame.
"""

import math
from typing import Any

import numpy as np

from streamcss.arguments import whole_number
from streamcss.description import Description
from streamcss.errors import ArgumentError, DataWarning
from streamcss.model.extremes import WILD, wild_places
from streamcss.model.fit import log_scale_of
from streamcss.model.log_scale import NEGATIVE_ADVICE, needs_log_scale
from streamcss.numerics.arrays import Floats, Ints, among, divide, scale_of
from streamcss.numerics.sample import Sample
from streamcss.selection import Selection
from streamcss.spec import Spec
from streamcss.table import Table

WILD_ADVICE = (
    f"over {WILD} times as far out as any other value. Check for a typing error. Such a value "
    "stays stored, but is left out of the predictions and estimates, and of greedy's choice"
)
_LOG_ADVICE = (
    "the values span decades or are very skewed, so the choice and the estimates are about the "
    "largest alone. If ratios matter more than differences, use log=True and center=True "
    "(--log --center)"
)
_MOST_NAMED = 5
_FEW_COLUMNS, _DROWNING = 0.1, 0.9
_FEW_ROWS, _DOMINANT_SHARE, _FEWEST_ROWS = 0.02, 0.6, 30


class CoherenceWarning(UserWarning):
    """A few rows dominate the measured columns, so random cells may have missed what matters."""


def leverage_scores(matrix: Any, rank: int) -> Floats:
    """Each column's squared norm in the top right singular vectors.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells count as 0. For the rows' scores, pass its transpose.
    rank : int
        How many singular vectors.

    Returns
    -------
    ndarray
        The scores. They sum to `rank`, or to the matrix's own rank if that is lower.
    """
    whole = _whole(matrix)
    _, values, vectors = np.linalg.svd(whole, full_matrices=False)
    own_rank = int((values > values[0] * max(whole.shape) * np.finfo(float).eps).sum())
    return np.asarray((vectors[: min(whole_number("rank", rank), own_rank)] ** 2).sum(axis=0))


def subspace_coherence(matrix: Any, rank: int) -> float:
    """How unevenly the top left singular vectors are spread over the rows: the paper's μ.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or DataFrame
        The whole matrix. NaN cells count as 0.
    rank : int
        How many singular vectors.

    Returns
    -------
    float
        From 1 (even) to rows / rank.
    """
    scores = leverage_scores(_whole(matrix).T, rank)
    return float(divide(scores.max(), scores.mean()))


def vector_coherence(vector: Any) -> float:
    """How unevenly a vector is spread over its entries: the paper's μ(x).

    Parameters
    ----------
    vector : array_like
        Or a matrix, for the largest figure among its columns.

    Returns
    -------
    float
        From 1 (even) to the vector's length.
    """
    whole = _whole(np.reshape(vector, (-1, 1)) if np.ndim(vector) == 1 else vector)
    squares = divide(whole, np.abs(whole).max(axis=0)) ** 2
    return float(divide(squares.max(axis=0), squares.mean(axis=0)).max())


def concerns(sample: Sample, result: Selection) -> list[Warning]:
    """What a run that had this sample should warn of."""
    spec, matrix, log_scale = result.spec, result.matrix, log_scale_of(sample, result.spec)
    on_scale = log_scale.of_sample(sample)
    wild = wild_places(on_scale, spec.scale)
    found: list[Warning | None] = [
        _naming(sample, sample.places_of(on_scale.keys[wild]), matrix, WILD_ADVICE)
    ]
    if len(on_scale.keys) < len(sample.keys):
        negative = np.flatnonzero(~among(sample.keys, on_scale.keys))
        found.append(_naming(sample, negative, matrix, NEGATIVE_ADVICE))
    if len(result.cells or ()) < math.prod(sample.shape) and not len(wild):
        chosen = np.array(result.columns, dtype=np.int64)
        found.append(_dominance_warning(log_scale.forward(result.measured_columns(), chosen)))
    if result.provenance.compared_columns:  # no other method can be told about units
        tame = on_scale.without(wild)
        skewed = not spec.log and needs_log_scale(tame)
        found.append(DataWarning(_LOG_ADVICE) if skewed else _units_warning(tame, spec))
    return [warning for warning in found if warning is not None]


def _dominance_warning(chosen: Floats) -> CoherenceWarning | None:
    # In a column that is mostly gaps, the few values would seem to dominate.
    chosen = np.nan_to_num(chosen[:, np.isnan(chosen).mean(axis=0) < 0.5])
    chosen = chosen[:, np.abs(chosen).max(axis=0) > 0]
    if len(chosen) < _FEWEST_ROWS or not chosen.size:
        return None
    squares = np.sort((chosen / np.abs(chosen).max(axis=0)) ** 2, axis=0)
    few = math.ceil(_FEW_ROWS * len(chosen))
    share = float(np.median(squares[-few:].sum(axis=0) / squares.sum(axis=0)))
    if share < _DOMINANT_SHARE:
        return None
    return CoherenceWarning(
        f"{few} of {len(chosen)} rows carry {share:.0%} of a typical chosen column (vector "
        f"coherence up to {vector_coherence(chosen):.0f}). Random cells can miss such rows, so the "
        "guarantees and the error estimate may not hold; scale the rows alike, "
        "or give those rows as known"
    )


def _naming(sample: Sample, places: Ints, matrix: Description, advice: str) -> DataWarning | None:
    if not len(places):
        return None
    rows, cols, values = sample.cells(places[:_MOST_NAMED])
    cells = zip(rows, cols, values * sample.scale, strict=True)
    named = ", ".join(f"{matrix.name_of_cell(row, col)} is {value:g}" for row, col, value in cells)
    more = f", and {len(places) - _MOST_NAMED:,} more" * (len(places) > _MOST_NAMED)
    return DataWarning(f"{named}{more}: {advice}")


def _units_warning(sample: Sample, spec: Spec) -> DataWarning | None:
    means, squares = sample.moments
    variances = divide(squares, sample.counts - 1)
    if not variances.any():
        return None
    few = int(_FEW_COLUMNS * len(means))
    share = np.sort(variances)[::-1][:few].sum() / variances.sum()
    if not spec.scale and share > _DROWNING and np.count_nonzero(variances) > len(means) / 2:
        return DataWarning(
            f"{few} of {len(means)} columns carry {share:.1%} of the variance, so the choice and "
            "the estimates are about those alone. If the columns have different units, use "
            "center=True and scale=True (--center --scale)"
        )
    weights = divide(1.0, variances) if spec.scale else np.ones(len(means))
    share = means**2 @ weights / ((means**2 + variances) @ weights)
    if not spec.center and share > _DROWNING:
        return DataWarning(
            f"the columns' means are {share:.1%} of the matrix, so the choice and the "
            "reconstruction error are mostly about them. To explain how rows differ, use "
            "center=True (--center)"
        )
    return None


def _whole(matrix: Any) -> Floats:
    whole = Table(matrix).columns(slice(None))
    if np.isinf(whole).any():
        raise ArgumentError("the matrix holds an infinity")
    return np.nan_to_num(whole / scale_of(whole))
