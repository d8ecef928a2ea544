"""Rows that count the other rows' values beyond a threshold, as in a column headed >70."""

import re

import numpy as np

from streamcss.numerics.arrays import Floats

_THRESHOLD = re.compile(
    r"(?i)(?:[<>≤≥]=?|(?<![a-z])(?:over|above|under|below)|_[gl]t)[ _]?(-?\d+(?:\.\d+)?)"
)
_MOST_UNNAMED = 10  # with more rows of small whole numbers, such numbers are the data
_FEWEST_VALUES = 12


def threshold_counts(
    data: Floats, labels: list[str] | None, known: list[int]
) -> tuple[list[int], list[int]]:
    """Those whose label and values both show it, and those where only one does.

    The `known` summaries are not among what is counted.
    """
    whole = ((data % 1 == 0) & (data >= 0) & (data < len(data))) | np.isnan(data)
    varied = np.fmax.reduce(data, axis=1, initial=0) > 0
    possible = [at for at in np.flatnonzero(whole.all(axis=1) & varied).tolist() if at not in known]
    named = {
        at: float(found[1])
        for at in possible
        if labels and (found := _THRESHOLD.search(labels[at]))
    }
    unnamed = [at for at in possible if at not in named] if len(possible) <= _MOST_UNNAMED else []
    if not (named or unnamed):
        return [], []
    counted = np.delete(data, [*known, *named], axis=0)
    certain = [at for at, threshold in named.items() if _counts(data[at], counted, threshold)]
    counted = np.delete(data, [*known, *named, *unnamed], axis=0)
    found_by_values = [
        at for at in unnamed if any(_has_threshold(data[at], sign * counted) for sign in (1, -1))
    ]
    return certain, [at for at in named if at not in certain] + found_by_values


def _counts(row: Floats, counted: Floats, threshold: float) -> bool:
    """Values that were rounded after the count may have moved onto the threshold."""
    ties = (counted == threshold).sum(axis=0)
    for beyond in ((counted > threshold).sum(axis=0), (counted < threshold).sum(axis=0)):
        agrees = ((beyond <= row) & (row <= beyond + ties))[row > 0]
        if len(agrees) >= 3 and agrees.mean() >= 0.9 and not beyond[row == 0].any():
            return True
    return False


def _has_threshold(row: Floats, counted: Floats) -> bool:
    """A count of k puts the threshold between the kth largest value and the next."""
    seen = ~np.isnan(row)
    counts = row[seen].astype(np.int64)
    if len(counts) < _FEWEST_VALUES or len(set(counts)) < 3 or counts.max() > len(counted):
        return False
    falling = -np.sort(-np.where(np.isnan(counted), -np.inf, counted)[:, seen], axis=0)
    falling = np.pad(falling, ((1, 1), (0, 0)), constant_values=((np.inf, -np.inf), (0, 0)))
    places = np.arange(len(counts))
    return bool(falling[counts + 1, places].max() < falling[counts, places].min())
