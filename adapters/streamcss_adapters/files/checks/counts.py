"""Rows that count the other rows' values beyond a threshold, as in a column headed >70."""

import re

import numpy as np

from streamcss.numerics.arrays import Floats

_THRESHOLD = re.compile(r"(?i)(?:[<>≤≥]=?|(?<![a-z])(?:over|above|under|below)|_[gl]t)[ _]?-?\d")
_MOST_UNNAMED = 10  # with more rows of small whole numbers, such numbers are the data
_FEWEST_VALUES = 12


def threshold_counts(data: Floats, labels: list[str] | None, known: list[int]) -> list[int]:
    """Those whose label or values show it. The `known` summaries are not among what is counted.

    They are only named, since a session that has such a row must still recognise its file.
    """
    whole = ((data % 1 == 0) & (data >= 0) & (data < len(data))) | np.isnan(data)
    varied = np.fmax.reduce(data, axis=1, initial=0) > 0
    possible = [at for at in np.flatnonzero(whole.all(axis=1) & varied).tolist() if at not in known]
    named = [at for at in possible if labels and _THRESHOLD.search(labels[at])]
    unnamed = [at for at in possible if at not in named] if len(possible) <= _MOST_UNNAMED else []
    if not unnamed:
        return named
    counted = np.delete(data, [*known, *named, *unnamed], axis=0)
    return named + [
        at for at in unnamed if any(_has_threshold(data[at], sign * counted) for sign in (1, -1))
    ]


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
