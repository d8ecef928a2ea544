"""Checks that a table of features fits a matrix, its new rows, or what it grows to."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.feature_columns import places_among
from streamcss.data.features import Features, PlainFeatures
from streamcss.data.likeness import FEWEST_LINES
from streamcss.errors import ArgumentError, DataWarning
from streamcss.numerics.arrays import Floats, Ints
from streamcss.warning import warn


def check_match(features: Features, axis: Axis) -> None:
    """It warns of labels that have no line."""
    lines, argument = _lines(features, axis), f"{axis.noun}_features"
    if len(lacking := np.flatnonzero(lines < 0)):
        name = naming(axis, lacking)
        words = f"{argument} has no line for the {name}; the model does without their features"
        warn(DataWarning(words))
    elif np.isfinite(features.values)[lines].any(axis=1).sum() < FEWEST_LINES:
        words = f"{argument} has values for fewer than {FEWEST_LINES} {axis.noun}s, and is not used"
        warn(DataWarning(words))


def _lines(features: Features, axis: Axis) -> Ints:
    """As `lines_of`, but it refuses a table that cannot be meant for this axis."""
    argument, count, lines = f"{axis.noun}_features", len(features.values), features.lines_of(axis)
    if features.goes_by_label(axis):
        if (lines < 0).all():
            raise ArgumentError(
                f"{argument} has none of the {axis.noun}s' labels: its first is "
                f"{(features.labels or [''])[0]!r}, and theirs {str(axis.names([0])[0])!r}"
            )
    elif count != axis.size:
        turned = features.values.shape[1] == axis.size
        raise ArgumentError(
            f"{argument} has {count:,} lines, for {axis.size:,} {axis.noun}s; "
            + ("transpose it" if turned else f"give a line for each {axis.noun}, in order")
            + ", or label both the features and the matrix"
        )
    elif (order := list(map(str, lines))) != features.labels and {*order} == {
        *(features.labels or ())
    }:
        raise ArgumentError(
            f"{argument} has its lines' numbers in another order, and the {axis.noun}s have no "
            "labels. Sort it by those numbers, or take them away to go line by line"
        )
    return lines


def naming(axis: Axis, places: Ints) -> str:
    more = f", and {len(places) - 1:,} more" * (len(places) > 1)
    return f"{axis.noun} {axis.names(places[:1])[0]!r}{more}"


def of_new_rows(stored: PlainFeatures | None, given: Any, rows: Axis, old: Axis) -> Floats | None:
    """Their features, from those `given`, or else from the run's own table if it names them."""
    if stored is None:
        if given is not None:
            raise ArgumentError("the run had no row_features, so it cannot use those of new rows")
        return None
    earlier, only_numbered = Features.of(stored, "row"), rows.labels in (None, [*range(rows.size)])
    if given is None:
        is_named = earlier.goes_by_label(old) and not only_numbered
        return earlier.take(earlier.lines_of(rows)) if is_named else None
    if getattr(given, "ndim", 0) == 1 == rows.size and len(earlier.categories) > 1:  # one line
        given = given.to_frame().T if hasattr(given, "iloc") else given[None]
        rows = replace(rows, labels=None)
    features = Features.of(given, "row")
    if only_numbered and (features.lines_of(rows) < 0).any():
        rows = replace(rows, labels=None)
    return _in_terms_of(features, earlier, old).take(_lines(features, rows))


def _in_terms_of(features: Features, earlier: Features, axis: Axis) -> Features:
    """Similarities without names are to the matrix's own rows or columns, in order."""
    is_whole_line = features.names is None and len(features.categories) == axis.size
    if earlier.is_similarity and earlier.goes_by_label(axis) and is_whole_line:
        features = replace(features, names=list(map(str, axis.names())))
    return features.in_terms_of(earlier, f"{axis.noun}_features")


def without_new_lines(stored: PlainFeatures, old: Axis, grown: Axis) -> Features:
    """For a matrix that has grown, and was given no more features."""
    earlier = Features.of(stored, grown.noun)
    if earlier.goes_by_label(old):
        return replace(earlier, is_numbered=False)
    if grown.size > old.size:
        words = f"the new {naming(grown, np.arange(old.size, grown.size))}: no features were given"
        warn(DataWarning(words))
    return replace(earlier, values=earlier.take(earlier.lines_of(grown)), labels=None)


def after_growth(stored: PlainFeatures | None, given: Any, old: Axis, grown: Axis) -> Features:
    """`given` has the features of the new places, or of all. No stored line is lost."""
    more, argument = Features.of(given, grown.noun), f"{grown.noun}_features"
    names = list(map(str, grown.names()))
    new = Axis(grown.noun, grown.size - old.size, grown.names()[old.size :])
    if grown.labels is None and (more.lines_of(new) < 0).any():
        new = replace(new, labels=None)
    covers_all = len(more.values) == grown.size or (more.lines_of(grown) >= 0).all()
    if more.goes_by_label(grown) or (covers_all and grown.labels is None):
        lines = _lines(more, grown)
    elif covers_all or len(more.values) == new.size:
        lines = _lines(more, grown if covers_all else new)
        lines = np.r_[np.full(grown.size - len(lines), -1), lines]
    else:
        raise ArgumentError(
            f"{argument} has {len(more.values):,} lines; give the {new.size:,} new "
            f"{grown.noun}s, or all {grown.size:,}"
        )
    earlier = None if stored is None else Features.of(stored, grown.noun)
    if (lines >= 0).all() and (earlier is None or earlier.names != more.names or not earlier.names):
        return more
    if earlier is None:
        raise ArgumentError(f"the run had no {argument}, so give those of the old ones too")

    by_label = more.goes_by_label(grown)
    more = _in_terms_of(more, earlier, grown if len(more.categories) == grown.size else old)
    labels, own = None, np.arange(grown.size)
    if earlier.labels and earlier.goes_by_label(old):  # its lines keep their places
        further = [*names, *(more.labels or [] if by_label else [])]
        unknown = np.flatnonzero(places_among(further, earlier.labels) < 0)
        labels = list(dict.fromkeys([*earlier.labels, *(further[at] for at in unknown)]))
        own = places_among(names, labels)
    values = np.full((len(labels) if labels else grown.size, len(more.categories)), np.nan)
    values[: len(earlier.values)] = earlier.values
    if labels and by_label:
        values[places_among(more.labels or [], labels)] = more.values
    values[own[lines >= 0]] = more.values[lines[lines >= 0]]
    return Features(values, more.categories, earlier.names, labels, earlier.is_similarity)
