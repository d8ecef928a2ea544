"""Turns the column labels in a method's options into indices."""

from collections.abc import Iterable, Mapping
from typing import Any

from streamcss.data.description import Description
from streamcss.data.options import are_weights
from streamcss.errors import ArgumentError


def by_position(options: dict[str, Any], matrix: Description) -> dict[str, Any]:
    placed, columns = dict(options), matrix.cols
    for name, given in options.items():
        if name in ("prices", "targets") and _has_a_number_per_label(given, matrix):
            placed[name] = {_place(matrix, label): amount for label, amount in given.items()}
            if name == "prices" and (lacking := set(range(columns.size)) - set(placed[name])):
                raise ArgumentError(f"the column {columns.names(lacking)[0]!r} has no price")
        elif name == "limits" and isinstance(given, tuple | list):
            placed[name] = [
                {_place(matrix, label): limit for label, limit in side.items()}
                if _has_a_number_per_label(side, matrix)
                else side
                for side in given
            ]
        elif name in ("include", "exclude", "targets", "log") and _is_list(given):
            listed = list(given)
            if name != "targets" or not are_weights(listed, columns.size):
                placed[name] = list(map(columns.place, listed))
            elif not hasattr(given, "iloc"):
                placed[name] = listed
    return placed


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def _has_a_number_per_label(given: Any, matrix: Description) -> bool:
    """A Series with pandas' own numbering, or for a matrix without labels, goes by index."""
    if hasattr(given, "iloc") and given.ndim == 1:
        numbered = given.index.tolist() == list(range(len(given)))
        return matrix.col_labels is not None and given.dtype.kind in "fiub" and not numbered
    return isinstance(given, Mapping)


def _place(matrix: Description, label: Any) -> Any:
    known = matrix.col_labels is not None and matrix.cols.has_label(label)
    return matrix.cols.of_label(label) if known else matrix.cols.place(label)
