"""Rows that were computed from the other rows. For columns, pass the transpose."""

import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.files.checks.counts import threshold_counts

_COMPARED = 500  # values per row
# What HTSeq and STAR list among the genes: reads that belong to none.
_TALLY = re.compile(
    r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__ambiguous"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)


def _count(values: Floats, axis: int) -> Any:
    return (~np.isnan(values)).sum(axis=axis)


_Statistic = Callable[..., Any]
_sd: _Statistic = partial(np.nanstd, ddof=1)
_SD = r"sd|std|std?\.? ?dev|standard deviation"
_TOTAL = r"(sub)?totals?|sum|mean|average|avg|median"
_SURELY = re.compile(rf"(?i)(grand )?({_TOTAL}|{_SD})[.:]?")
# Most of these may as well name a gene (MAX), an element (N) or a measurement (total protein).
_MEANINGS: dict[str, list[_Statistic]] = {
    rf"{_TOTAL}|overall|all|gesamt|summe|mittelwert|moyenne": [np.nansum, np.nanmean, np.nanmedian],
    _SD: [_sd, np.nanstd],
    "var|variance": [partial(np.nanvar, ddof=1), np.nanvar],
    "sem?|stderr|error": [lambda v, axis: _sd(v, axis) / np.sqrt(_count(v, axis))],
    "cv|rsd": [
        lambda v, axis: _sd(v, axis) / np.nanmean(v, axis),
        lambda v, axis: _sd(v, axis) / np.nanmean(v, axis) * 100,
    ],
    "min|minimum": [np.nanmin],
    "max|maximum": [np.nanmax],
    "range": [lambda v, axis: np.nanmax(v, axis) - np.nanmin(v, axis)],
    "n|count": [_count],
    "25%|q1": [partial(np.nanpercentile, q=25)],
    "50%": [np.nanmedian],
    "75%|q3": [partial(np.nanpercentile, q=75)],
}


@cache
def _word(names: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(?<![^\W_])({names})(?![^\W_])")


def names_summary(label: str) -> bool:
    return bool(_SURELY.fullmatch(label))


def tallies(labels: list[str]) -> list[int]:
    return [at for at, label in enumerate(labels) if _TALLY.fullmatch(label)]


def summaries(data: Floats, labels: list[str] | None) -> tuple[list[int], list[int]]:
    """The rows whose label and values both show a summary, and those where only one does."""
    data = data[:, :: 1 + data.shape[1] // _COMPARED]
    with warnings.catch_warnings(action="ignore"):  # of empty columns and overflow
        certain = _confirmed(data, labels) if labels else []
        perhaps = threshold_counts(data, labels, certain)
        rest = sorted(set(range(len(data))) - {*certain, *perhaps})
        named = [at for at in rest if labels and names_summary(labels[at])]
        return certain, perhaps + (named or [rest[at] for at in _unnamed(data[rest])])


def _confirmed(data: Floats, labels: list[str]) -> list[int]:
    search = _word("|".join(_MEANINGS)).search
    named = [at for at, label in enumerate(labels) if search(label)]
    plain = {at for at in named if names_summary(labels[at])}
    unnamed = np.delete(data, named, axis=0)

    @cache
    def of_unnamed(statistic: _Statistic) -> Any:
        return statistic(unnamed, axis=0)

    certain = []
    for before, at, after in zip([-1, *named], named, [*named[1:], len(data)], strict=False):
        meant = [
            f for names, fs in _MEANINGS.items() if _word(names).search(labels[at]) for f in fs
        ]
        fewest = 1 if at in plain else 2
        groups = [data[before + 1 : at], data[at + 1 : after]] * (len(named) > 1)  # for subtotals
        if 1 < len(named) < 20 or (at in plain and len(plain) < 20):
            groups.append(np.delete(data, [at, *plain], axis=0))  # other names may be measurements
        expected = [f(group, axis=0) for group in groups if len(group) > 1 for f in meant]
        expected += [of_unnamed(f) for f in meant if len(unnamed) >= fewest]
        if any(_agree(data[at], each, at in plain) for each in expected):
            certain.append(at)
    return certain


def _agree(row: Floats, expected: Floats, plainly_named: bool) -> bool:
    row, expected = row[~np.isnan(row)], expected[~np.isnan(row)]
    if len(row) < (1 if plainly_named else 3) or not (plainly_named or row.any()):
        return False
    slack = 0.01 * np.abs(row).max()  # for rounding
    if plainly_named:
        digits = next((d for d in (1, 2, 3) if (row.round(d) == row).all()), None)
        slack = max(slack, 0.51 * 10.0**-digits if digits else 0)
    else:
        slack = min(slack, 0.1 * row.std())
    return bool((np.abs(row - expected) <= slack).all())


def _unnamed(data: Floats) -> list[int]:
    """The mean of the others is also the mean of all, and their total is half that of all."""
    data = data[:, ~np.isnan(data).any(axis=0)]
    if min(data.shape) < 4:
        return []
    slack = 0.01 * data.std(axis=0)
    if np.count_nonzero(slack) < 4 or not np.isfinite(slack).all():
        return []
    found = np.zeros(len(data), dtype=bool)
    for expected in (data.mean(axis=0), data.sum(axis=0) / 2):
        found |= (np.abs(data - expected) <= slack).all(axis=1) & data.any(axis=1)
    return np.flatnonzero(found).tolist() if found.sum() <= 2 else []
