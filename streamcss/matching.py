"""Checks that a table of features fits a matrix, its new rows, or what it grows to."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.description import Axis
from streamcss.errors import ArgumentError, DataWarning
from streamcss.features import Features, PlainFeatures, places_among
from streamcss.numerics.arrays import Floats, Ints


def check_match(features: Features, axis: Axis, *, quiet: bool = False) -> None:
    """Unless it is `quiet`, it warns of labels that have no line."""
    argument, count = f"{axis.noun}_features", len(features.values)
    if not features.goes_by_label(axis):
        if count != axis.size:
            turned = features.values.shape[1] == axis.size
            raise ArgumentError(
                f"{argument} has {count:,} lines, for {axis.size:,} {axis.noun}s; "
                + ("transpose it" if turned else f"give a line for each {axis.noun}, in order")
                + ", or label both the features and the matrix"
            )
        return
    lacking = np.flatnonzero(features.lines_of(axis) < 0)
    if len(lacking) == axis.size:
        raise ArgumentError(
            f"{argument} has none of the {axis.noun}s' labels: its first is "
            f"{(features.labels or [''])[0]!r}, and theirs {str(axis.names([0])[0])!r}"
        )
    if len(lacking) and not quiet:
        name = _naming(axis, lacking)
        words = f"{argument} has no line for the {name}; the model does without their features"
        warnings.warn(DataWarning(words), stacklevel=4)


def of_new_rows(stored: PlainFeatures | None, given: Any, rows: Axis) -> Floats | None:
    """Their features, from those `given`, or else from the run's own table if it names them."""
    if stored is None:
        if given is not None:
            raise ArgumentError("the run had no row_features, so it cannot use those of new rows")
        return None
    earlier = Features.of(stored, "row")
    if given is None:
        is_named = earlier.goes_by_label(rows) and not earlier.is_numbered
        return earlier.take(earlier.lines_of(rows)) if is_named else None
    features = Features.of(given, "row")
    if rows.labels == list(range(rows.size)) and not features.is_numbered:
        rows = replace(rows, labels=None)  # pandas has only numbered them
    check_match(features, rows, quiet=True)
    return features.in_terms_of(earlier, "row_features").take(features.lines_of(rows))


def warn_of_rows_without(features: Floats | None, rows: Axis) -> None:
    has_none = np.ones(rows.size, bool) if features is None else np.isnan(features).all(axis=1)
    if len(lacking := np.flatnonzero(has_none)):
        words = (
            f"there are no row_features for the new {_naming(rows, lacking)}. Without them a "
            "prediction has wider intervals, and may fall short of the estimated R²"
        )
        warnings.warn(DataWarning(words), stacklevel=4)


def _naming(axis: Axis, places: Ints) -> str:
    more = f", and {len(places) - 1:,} more" * (len(places) > 1)
    return f"{axis.noun} {axis.names(places[:1])[0]!r}{more}"


def without_new_lines(stored: PlainFeatures, grown: Axis) -> Features:
    """For a matrix that has grown, and was given no more features."""
    earlier = Features.of(stored, grown.noun)
    if earlier.goes_by_label(grown) and not earlier.is_numbered:
        return earlier
    return replace(earlier, values=earlier.take(earlier.lines_of(grown)), labels=None)


def after_growth(stored: PlainFeatures | None, given: Any, old: Axis, grown: Axis) -> Features:
    """`given` has the features of the new places, or of all."""
    more, argument = Features.of(given, grown.noun), f"{grown.noun}_features"
    new = replace(grown, size=grown.size - old.size, labels=grown.names()[old.size :])
    if more.goes_by_label(grown):
        lines = more.lines_of(grown)
        check_match(more, new if new.size else grown)
    elif len(more.values) in (new.size, grown.size):
        lines = np.maximum(np.arange(grown.size) - (grown.size - len(more.values)), -1)
    else:
        raise ArgumentError(
            f"{argument} has {len(more.values):,} lines; give the {new.size:,} new "
            f"{grown.noun}s, or all {grown.size:,}"
        )
    if (lines >= 0).all():
        return more
    if stored is None:
        raise ArgumentError(f"the run had no {argument}, so give those of the old ones too")
    earlier = Features.of(stored, grown.noun)
    more = more.in_terms_of(earlier, argument)
    own: Any = np.arange(grown.size)
    labels = None
    if earlier.labels and earlier.goes_by_label(old):  # its lines keep their places
        labels = list(dict.fromkeys([*earlier.labels, *map(str, grown.names())]))
        own = places_among(list(map(str, grown.names())), labels)
    values = np.full((len(labels or own), len(more.categories)), np.nan)
    values[: len(earlier.values)] = earlier.values
    values[own[lines >= 0]] = more.values[lines[lines >= 0]]
    return replace(earlier, values=values, categories=more.categories, labels=labels)
