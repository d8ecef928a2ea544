"""Finds the rows and columns of a table that are no measurements.

What the values prove to be a total or a counter is left out. What only may be one is asked about.
Everything here looks at rows; for columns, it is given the transpose.
"""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss_adapters.files.headings import TOTAL, heads_ids, heads_times
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import Matrix

# Evidence is minus the log of the odds that the values agree by chance. Each row is compared with
# a dozen groups of others, so it takes a lot.
_PROOF, _SUSPICION = 20.0, 12.0
_FEW, _EDGE = 40, 10  # of more than a few rows, those at the ends and those with a name are tried
_COMPARED = 60  # values of each row, by which a group of parts is found
_MOST_IDS = 3  # if more rows look like identifiers by their values alone, such values are the data

# What HTSeq and STAR list among the genes: reads that belong to none.
_TALLY = re.compile(
    r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__ambiguous"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_SETTING = r"(?i)(dose|conc(entration)?|time|timestamp|date|id|batch|replicate)\b\D*"
_sd = partial(np.nanstd, ddof=1)
_SD = r"sd|std|std?\.? ?dev|standard deviation"
_BEYOND = r"([<>≤≥]=?|_[gl]t|over|above|under|below) ?-?\d"  # a threshold
_PLAINLY = re.compile(
    rf"(?i)((grand|row|col|column)[ _.]?)?({TOTAL}|{_SD})([ _]score)?[.:]?"
    rf"|(%|share|fraction|n\b).*{_BEYOND}.*"
)
# Most of these may as well name a gene (MAX), an element (N) or a measurement (total protein).
_STATISTICS: dict[str, list[Any]] = {
    f"{TOTAL}|all|50%": [np.nansum, np.nanmean, np.nanmedian],
    _SD: [_sd, np.nanstd],
    "var|variance": [partial(np.nanvar, ddof=1), np.nanvar],
    "sem?|stderr|error": [lambda v, axis: _sd(v, axis) / np.sqrt(np.isfinite(v).sum(axis))],
    "cv|rsd": [
        lambda v, axis: _sd(v, axis) / np.nanmean(v, axis),
        lambda v, axis: _sd(v, axis) / np.nanmean(v, axis) * 100,
    ],
    "min|minimum": [np.nanmin],
    "max|maximum": [np.nanmax],
    "range": [lambda v, axis: np.nanmax(v, axis) - np.nanmin(v, axis)],
    "n|count": [lambda v, axis: np.isfinite(v).sum(axis)],
    "25%|q1": [partial(np.nanpercentile, q=25)],
    "75%|q3": [partial(np.nanpercentile, q=75)],
}
_WORD = r"(?i)(?<![^\W_])({})(?![^\W_])"
_NAMES_SUMMARY = re.compile(_WORD.format("|".join(_STATISTICS)) + f"|{_BEYOND}")


def screened(matrix: Matrix, grid: Grid, lines: list[int], columns: list[int]) -> Matrix:
    """`lines` and `columns` say where its rows and columns stand in a wide table."""
    for noun in ("column", "row"):
        matrix, left_out = matrix.transposed(), set()
        labels = matrix.row_labels or [""] * len(matrix.data)
        # Where a summary row crosses a summary column, the cell may belong to either.
        across = enumerate(matrix.col_labels or ())
        plain = [j for j, name in across if not _NAMES_SUMMARY.search(name)]
        with warnings.catch_warnings(action="ignore"):  # of empty columns, and of overflow
            proven, suspected = _suspects(
                matrix.data[:, plain] if plain[1:] else matrix.data, labels
            )
        if noun == "row" and lines and matrix.row_labels:
            suspected = _odd_lines(labels) | suspected
        for at, reason in sorted((suspected | proven).items()):
            label = labels[at]
            handle = label or f"{noun} {1 + (columns[at] if noun == 'column' else at)}"
            if grid.options.keeps(handle) or (grid.options.is_settled and not label):
                continue
            left_out.add(at)
            if at in proven:
                grid.leave_out([repr(handle)], noun, reason)
                continue
            if noun == "row" and lines:
                drop = f"--drop-line {lines[at]}"
            else:
                drop = f"--drop {label or columns[at] + 1!r}"
            grid.ask(f"the {noun} {handle!r} may be {reason}; say {drop} or --keep {handle!r}")
        matrix = matrix.with_rows([at for at in range(len(labels)) if at not in left_out])
    return matrix


def _odd_lines(labels: list[str]) -> dict[int, str]:
    """A few labels that are unlike all the others."""
    found = {0: "a second header"} if re.fullmatch(_SETTING, labels[0]) else {}
    for start, reason in (("", "a second header or a total"), ("#", "a comment")):
        odd = {at: reason for at, label in enumerate(labels) if label[:1] == start}
        if 2 * len(odd) < len(labels):
            found |= odd
    return found


def _suspects(data: Floats, labels: list[str]) -> tuple[dict[int, str], dict[int, str]]:
    """The rows that are proven to be no measurements, and those that may be none, with why."""
    named = [at for at, label in enumerate(labels) if _NAMES_SUMMARY.search(label)]
    every = range(len(data))
    tried = sorted({*every[:_EDGE], *every[-_EDGE:], *named[-_EDGE:]}) if every[_FEW:] else [*every]
    proven = {at: "unassigned reads" for at, name in enumerate(labels) if _TALLY.fullmatch(name)}
    alike = [at for at in tried if looks_like_ids(data[at])]
    if len(alike) > min(_MOST_IDS, len(data) / 2):
        alike = []
    proven |= {at: "a running counter" for at in alike if is_counter(data[at])}
    alike += [at for at in tried if headed_as_ids(labels[at], data[at])]
    suspected = dict.fromkeys(alike, "identifiers or times")

    sample = data[:, :: 1 + data.shape[1] // _COMPARED]
    is_part = ~np.isin(every, [*proven, *suspected])
    found: list[Ints] = []  # an SD is likely to be of the same rows as the mean beside it
    for turn, at in enumerate(tried + tried[::-1]):  # a summary can hide another, until it is found
        if not is_part[at] or np.isnan(sample[at]).all() or (turn >= len(tried) and not found):
            continue
        is_part[at] = False
        others = np.flatnonzero(is_part)
        groups = [*_groups(sample, at, others), others[~np.isin(others, named)], *found[-3:]]
        weights = [_evidence(sample[at], sample[group], labels[at]) for group in groups]
        group = groups[np.argmax(weights)]
        weight = max(weights) and _evidence(data[at], data[group], labels[at])
        if weight >= _PROOF:
            proven[at] = "a summary of others"
            found.append(group)
            continue
        is_part[at] = True
        if weight >= _SUSPICION or _PLAINLY.fullmatch(labels[at]):
            suspected[at] = "a summary of others"
    return proven, suspected


def _groups(data: Floats, at: int, others: Ints) -> Iterator[Ints]:
    """The rows that this one may be made of: all, those on one side, or some of those."""
    yield others
    is_seen = np.isfinite(data[at])
    for side in (others[others < at][::-1], others[others > at]):
        if len(side) > 1:
            yield side
            row, parts = data[at, is_seen], data[side][:, is_seen]
            sums = np.nancumsum(parts, axis=0)
            for runs in (sums, sums / np.isfinite(parts).cumsum(axis=0).clip(1)):
                yield side[: np.abs(runs - row).sum(axis=1).argmin() + 1]
            if len(side) + 3 < len(row):
                shares = np.linalg.lstsq(np.nan_to_num(parts).T, row)[0]
                yield side[shares > shares.max() / 2]


def _evidence(row: Floats, parts: Floats, label: str) -> float:
    """That the row was computed from these parts, to the digits that are written."""
    row, parts = row[is_seen := np.isfinite(row)], parts[:, is_seen]
    if len(parts) < 2:
        return 0.0
    unit, best = _last_digit(row), _evidence_of_count(row, parts)
    meant = [
        f
        for words, each in _STATISTICS.items()
        if re.search(_WORD.format(words), label)
        for f in each
    ]
    for statistic in {np.nansum, np.nanmean, *meant}:
        miss = np.abs(row - statistic(parts, axis=0)).max()
        is_plain = statistic in meant and (
            _PLAINLY.fullmatch(label) or label in ("n", "count", "min", "max")
        )
        if is_plain and miss <= unit / 2 + 0.01 * np.abs(row).max():
            return _PROOF
        # A sum also has the rounding errors of its parts.
        rounding = _last_digit(parts[:5]) * len(parts) ** 0.5 if statistic is np.nansum else 0
        if miss <= unit + rounding + row.std() * (0.1 if statistic in meant else 1e-4):
            # A value that equals one of its parts, as in sparse data, shows nothing.
            step = max(2 * miss, unit)
            is_telling = np.abs(parts - row) > 0.99 * step
            is_extreme = statistic in (np.nanmin, np.nanmax) and is_telling.any(axis=1).all()
            count = (is_extreme | (is_telling | np.isnan(parts)).all(axis=0)).sum()
            # Where all rows are proportional, so is every sum. Only what is left of that tells.
            spread = row.std() * np.sqrt(1 - np.corrcoef(row, np.nan_to_num(parts[0]))[0, 1] ** 2)
            best = max(best, count * np.log(spread / step) * (4 if statistic in meant else 1))
    return best


def _last_digit(values: Floats) -> float:
    """The value of the last digit that is written."""
    seen = values[np.isfinite(values)][:300]
    return 10.0 ** -next((n for n in range(12) if (seen.round(n) == seen).all()), 12)


def _evidence_of_count(row: Floats, parts: Floats) -> float:
    """That it has the number of the parts that lie beyond some threshold."""
    if (row != row.round().clip(0, len(parts))).any() or len(set(row)) < 4:
        return 0.0
    for way in (1, -1):
        values = way * parts
        threshold = np.sort(values, axis=None)[int(row.sum()) - 1]  # so that the totals agree
        if np.array_equal((values <= threshold).sum(axis=0), row):
            uses = np.unique(row, return_counts=True)[1]
            return float(-uses @ np.log(uses / len(row)))
    return 0.0


def is_counter(values: Floats) -> bool:
    return len(values) >= 6 and values[0] % 1 == 0 and all(np.diff(values) == 1)


def looks_like_ids(values: Floats) -> bool:
    """Numbers that go up in equal steps, with a few gaps; or that all differ, as barcodes do."""
    seen = values[np.isfinite(values)]
    if len(seen) < 6:
        return False
    steps, distinct = np.diff(seen), len(np.unique(seen))
    step = np.median(steps)
    if distinct >= 6 and step > 0 and np.isclose(steps, step, atol=0).mean() >= 0.8:
        return True
    # Seconds or milliseconds since 1970, or dates written as 20240131.
    if any(
        low < seen[0] < seen[-1] < high for low, high in ((19e6, 21e6), (1e9, 3e9), (1e12, 3e12))
    ):
        return all(steps >= 0)
    is_dense = np.ptp(seen) < len(seen) > 8 or np.ptp(seen) < seen.min() / 20 > 5000
    return is_dense and distinct == len(seen) and not any(seen % 1)


def headed_as_ids(heading: str, values: Floats) -> bool:
    seen = values[np.isfinite(values)]
    if heads_times(heading):
        return len(set(seen)) > 1 and all(np.diff(seen) >= 0)
    return heads_ids(heading) and len(set(seen)) > 1 and not any(seen % 1)


def ordered(rows: Floats) -> Mask:
    """Which rows rise or fall throughout."""
    steps = np.diff(rows, axis=-1)
    return np.asarray((steps > 0).all(axis=-1) | (steps < 0).all(axis=-1))


def mostly_fractions(numbers: Floats) -> bool:
    seen = numbers[np.isfinite(numbers)]
    return bool(2 * np.count_nonzero(seen % 1) > len(seen))
