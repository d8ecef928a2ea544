"""Turns the column labels in a method's options into indices."""

from collections.abc import Iterable, Mapping
from typing import Any

from streamcss.data.description import Axis, Description
from streamcss.data.options import are_weights
from streamcss.errors import ArgumentError

_LISTS = ("include", "exclude", "targets", "log")


def by_position(options: dict[str, Any], matrix: Description) -> dict[str, Any]:
    placed, columns = dict(options), matrix.cols
    for name, given in options.items():
        if name in ("prices", "targets") and (amounts := _by_index(given, columns)):
            placed[name] = amounts
            if name == "prices" and (lacking := set(range(columns.size)) - set(amounts)):
                raise ArgumentError(f"the column {columns.names(lacking)[0]!r} has no price")
        elif name == "limits" and isinstance(given, tuple | list):
            placed[name] = [_by_index(side, columns) or side for side in given]
        elif name in _LISTS and isinstance(given, Iterable) and not isinstance(given, str):
            listed = list(given)
            if name != "targets" or not are_weights(listed, columns.size):
                placed[name] = list(map(columns.place, listed))
            elif not hasattr(given, "iloc"):
                placed[name] = listed
    return placed


def _by_index(given: Any, columns: Axis) -> dict[Any, Any] | None:
    """If it has a number for each label. A Series with pandas' own numbering, or for a matrix
    without labels, goes by index already."""
    if hasattr(given, "iloc") and given.ndim == 1:
        is_numbered = given.index.tolist() == list(range(len(given)))
        if is_numbered or not columns.labels or given.dtype.kind not in "fiub":
            return None
    elif not isinstance(given, Mapping):
        return None

    def index(key: Any) -> Any:
        is_label = columns.labels and columns.has_label(key)
        return columns.of_label(key) if is_label else columns.place(key)

    return {index(key): number for key, number in given.items()}
