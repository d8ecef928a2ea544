"""Checks that a table of features fits a matrix, its new rows, or what it grows to."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.feature_columns import extended, places_among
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
    labels = features.labels or []
    if features.goes_by_label(axis):
        if (lines < 0).all():
            raise ArgumentError(
                f"{argument} has none of the {axis.noun}s' labels: its first is "
                f"{labels[0]!r}, and theirs {str(axis.names([0])[0])!r}"
            )
    elif count != axis.size:
        turned = features.values.shape[1] == axis.size
        raise ArgumentError(
            f"{argument} has {count:,} lines, for {axis.size:,} {axis.noun}s; "
            + ("transpose it" if turned else f"give a line for each {axis.noun}, in order")
            + ", or label both the features and the matrix"
        )
    elif labels != (order := list(map(str, lines))) and set(labels) == set(order):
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
    return _in_terms_of(features, earlier, old).take(_lines_of_new(features, rows, only_numbered))


def _lines_of_new(features: Features, axis: Axis, only_numbered: bool) -> Ints:
    """Labels that only number the places count if the table has them all."""
    in_order = only_numbered and -1 in features.lines_of(axis)
    return _lines(features, replace(axis, labels=None) if in_order else axis)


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
    new = Axis(grown.noun, grown.size - old.size, grown.names()[old.size :])
    if (by_label := more.goes_by_label(grown)) or len(more.values) == grown.size:
        lines = _lines(more, grown)
    elif len(more.values) == new.size:
        lines = np.r_[np.full(old.size, -1), _lines_of_new(more, new, grown.labels is None)]
    else:
        raise ArgumentError(
            f"{argument} has {len(more.values):,} lines; give the {new.size:,} new "
            f"{grown.noun}s, or all {grown.size:,}"
        )
    if stored is None:
        if -1 in lines:
            raise ArgumentError(f"the run had no {argument}, so give those of the old ones too")
        return more
    earlier = Features.of(stored, grown.noun)
    if -1 not in lines and (not more.names or more.names != earlier.names):
        return more  # other features, which take the place of the earlier ones

    more = _in_terms_of(more, earlier, grown if len(more.categories) == grown.size else old)
    labels, own = None, np.arange(grown.size)
    further = more.labels if more.labels and by_label else []
    if earlier.labels and earlier.goes_by_label(old):  # its lines keep their places
        names = list(map(str, grown.names()))
        labels = extended(earlier.labels, names + further)
        own = places_among(names, labels)
    values = np.full((len(labels or own), len(more.categories)), np.nan)
    values[: len(earlier.values)] = earlier.values
    if labels and further:
        values[places_among(further, labels)] = more.values
    values[own[lines >= 0]] = more.values[lines[lines >= 0]]
    return Features(values, more.categories, earlier.names, labels, earlier.is_similarity)
