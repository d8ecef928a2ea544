"""Checks the options of the default method, and makes plain values of them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamcss.arguments import column_list, matrix_shape, optional_truth, real_number, whole_number
from streamcss.cells import Cells, cell_keys
from streamcss.data.description import Axis, Description
from streamcss.data.features import Features, PlainFeatures
from streamcss.data.known import known_index, listed_cells
from streamcss.data.matching import check_match
from streamcss.data.prices import Prices, amounts, is_numbered_series
from streamcss.data.spec import Origin, Spec, limit_arrays
from streamcss.errors import ArgumentError, DataWarning
from streamcss.numerics.arrays import Ints
from streamcss.warning import warn


def checked_options(given: Mapping[str, Any], shape: tuple[int, int]) -> dict[str, Any]:
    """As a session logs them, and as `Spec.from_options` takes them."""
    options = {
        name: None if value is None else _checked(name, value, shape)
        for name, value in given.items()
    }
    for name in ("max_spend", "max_panel_price"):
        if given[name] is not None and given["prices"] is None:
            raise ArgumentError(f"{name} needs prices")
    if options["target_error"] and options["target_r2"]:
        raise ArgumentError("give target_error or target_r2, and not both")
    if Spec(options["goal"]).goal_class.keeps_units and isinstance(options["log"], list):
        counted = set(np.flatnonzero(options["targets"] or np.ones(shape[1])))
        if counted & set(options["log"]) and counted - set(options["log"]):
            raise ArgumentError("a mean needs one scale: give log for all its columns, or none")
    return options


def _checked(name: str, value: Any, shape: tuple[int, int]) -> Any:
    match name:
        case "center" | "scale" | "whole_columns" | "whole_rows":
            return optional_truth(name, value)
        case "target_error" | "target_r2":
            return real_number(name, value, 1)
        case "max_rounds" | "batch":
            return whole_number(name, value)
        case "max_spend" | "max_panel_price":
            return real_number(name, value, zero=True)
        case "confirmed" if isinstance(value, bool):
            return value or None
        case "confirmed" | "unavailable":
            return listed_cells(name, value, shape)
        case "goal":
            return None if value == "columns" else value
        case "log":
            return log_columns(value, shape[1])
        case "limits":
            return _limits(value, shape[1])
        case "prices":
            return Prices(value, shape).table.tolist()
        case "targets":
            return _target_weights(value, shape[1])
        case "row_features":
            return _plain_features(value, Description(shape).rows)
        case "column_features":
            return _plain_features(value, Description(shape).cols)
        case "grown_from":
            return _origin(value, shape)
    if not isinstance(value, Mapping):
        raise ArgumentError(f"settled must be an earlier result's settled, not {value!r:.80}")
    return dict(value)


def _origin(grown_from: Any, shape: tuple[int, int]) -> Origin:
    try:
        earlier, columns = grown_from
    except (TypeError, ValueError):
        raise ArgumentError(f"grown_from is (shape, columns), not {grown_from!r:.80}") from None
    if np.greater(earlier := matrix_shape(earlier), shape).any():
        raise ArgumentError(f"a {shape} matrix has not grown from {earlier}")
    return Origin(earlier, column_list("grown_from", columns, earlier[1]))


def log_columns(log: Any, n_cols: int) -> bool | list[int] | None:
    """True for all columns, False for none, and None to leave it to the run."""
    if isinstance(log, bool | np.bool_ | None):
        return optional_truth("log", log)
    return sorted(column_list("log", log, n_cols)) or False


def _limits(limits: Any, n_cols: int) -> list[Any] | None:
    """The lower and the upper side: None, a number, or a list with one or None for each column."""
    try:
        sides = [_one_side(side, n_cols) for side in limits]
        is_sound = len(sides) == 2 and np.less(*limit_arrays(sides, n_cols)).all()
    except ArgumentError:
        raise
    except (TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise ArgumentError(
            "limits must be (lower, upper), the one below the other. Each is None, a number, one "
            f"for each of the {n_cols:,} columns, or a dict by column; not {limits!r:.80}"
        )
    return None if sides == [None, None] else sides


def _one_side(side: Any, n_cols: int) -> Any:
    if isinstance(side, Mapping):
        by_column = dict(zip(column_list("limits", side, n_cols), side.values(), strict=True))
        side = [by_column.get(column) for column in range(n_cols)]
    if (numbers := np.array(side, dtype=float)).shape not in ((), (n_cols,)):
        raise ValueError
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _target_weights(targets: Any, n_cols: int) -> list[float]:
    """From a list of columns, a weight for each column, or a mapping from column to weight."""
    if isinstance(targets, Iterable) and not isinstance(targets, Mapping | str):
        targets = targets if hasattr(targets, "iloc") else list(targets)
        if not are_weights(list(targets), n_cols):
            targets = dict.fromkeys(column_list("targets", targets, n_cols), 1.0)
    weights = amounts("targets", targets, n_cols, otherwise=0.0)
    if weights.shape != (n_cols,) or not weights.any():
        raise ArgumentError(
            f"targets must name at least one column, or have a weight for each of the {n_cols:,} "
            "columns, not all of them 0"
        )
    return list(weights.tolist())


def _plain_features(given: Any, axis: Axis) -> PlainFeatures:
    """Labelled ones are checked later, when the matrix's labels are known."""
    features = Features.of(given, axis.noun)
    if features.labels is None:
        check_match(features, axis)
    if not isinstance(given, Mapping) and (useless := features.all_different()):
        words = (
            f"{axis.noun}_features: {useless[0]} has different text in every line, so it is not "
            "used. Make labels the index, and turn structures or sequences into numbers"
        )
        warn(DataWarning(words))
    return features.plain()


def are_weights(targets: list[Any], n_cols: int) -> bool:
    """Whole numbers are columns, unless there is one for each column and some repeat."""
    kind = np.asarray(targets).dtype.kind if targets else "i"
    return kind in "fb" or (kind in "iu" and len(set(targets)) < len(targets) == n_cols)


def labels_of(given: Any, shape: tuple[int, int]) -> Description:
    """Those of a DataFrame, or of a Series of numbers, that is read by position."""
    if hasattr(given, "iloc") and not is_numbered_series(given, shape[1]):
        if given.shape == shape:
            return Description(shape, given.index.tolist(), given.columns.tolist())
        if given.shape == shape[1:]:
            return Description(shape, None, given.index.tolist())
    return Description(shape)


def with_holes(cells: Any, rows: Ints, cols: Ints, shape: tuple[int, int]) -> Cells:
    """With NaN for those of these cells that it lacks. A run asks for none of them."""
    known, keys = known_index(cells, shape), cell_keys(rows, cols, shape[0])
    keys = keys[~known.find(keys)[0]]
    known.add(keys, np.full(len(keys), np.nan))
    return Cells.in_index(known, shape[0])
