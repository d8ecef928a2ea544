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
    headed = [at for at, label in enumerate(labels or ()) if _THRESHOLD.search(label)]
    named = [at for at in possible if at in headed]
    unnamed = [at for at in possible if at not in named] if len(possible) <= _MOST_UNNAMED else []
    shares = [at for at in headed if at not in (*known, *named)][:_MOST_UNNAMED]
    if not (unnamed or shares):
        return named
    counted = np.delete(data, [*known, *named, *unnamed, *shares], axis=0)
    trials = [(at, data[at]) for at in unnamed]
    for of_all in (1, 100):  # a fraction, or a percentage
        trials += [(at, np.rint(data[at] * len(counted) / of_all)) for at in shares]
    found = (at for at, row in trials if any(_has_threshold(row, s * counted) for s in (1, -1)))
    return named + list(dict.fromkeys(found))


def _has_threshold(row: Floats, counted: Floats) -> bool:
    """A count of k puts the threshold between the kth largest value and the next."""
    seen = ~np.isnan(row)
    if (row < 0).any() or (row > len(counted)).any():
        return False
    counts = row[seen].astype(np.int64)
    if len(counts) < _FEWEST_VALUES or len(set(counts)) < 3:
        return False
    falling = -np.sort(-np.where(np.isnan(counted), -np.inf, counted)[:, seen], axis=0)
    falling = np.pad(falling, ((1, 1), (0, 0)), constant_values=((np.inf, -np.inf), (0, 0)))
    places = np.arange(len(counts))
    return bool(falling[counts + 1, places].max() < falling[counts, places].min())
