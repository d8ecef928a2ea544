"""Checks the options of the default method, and makes plain values of them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamcss.arguments import (
    column_list,
    matrix_shape,
    optional_count,
    optional_number,
    optional_truth,
    real_number,
)
from streamcss.cells import Cells, cell_keys
from streamcss.data.description import Axis, Description
from streamcss.data.features import Features, PlainFeatures
from streamcss.data.known import known_index, listed_cells
from streamcss.data.matching import check_match
from streamcss.data.prices import amounts, is_numbered_series
from streamcss.data.spec import Origin, Spec, limit_arrays
from streamcss.errors import ArgumentError, DataWarning
from streamcss.numerics.arrays import Ints
from streamcss.warning import warn


def checked_options(given: Mapping[str, Any], shape: tuple[int, int]) -> dict[str, Any]:
    """As a session logs them, and as `Spec.from_options` takes them."""
    options, n_cols, sides = dict(given), shape[1], Description(shape)
    for name in ("center", "scale", "whole_columns", "whole_rows"):
        options[name] = optional_truth(name, given[name])
    for name in ("target_error", "target_r2"):
        options[name] = optional_number(name, given[name], 1)
    for name in ("max_rounds", "batch"):
        options[name] = optional_count(name, given[name])
    for name in ("max_spend", "max_panel_price"):
        if given[name] is not None and given["prices"] is None:
            raise ArgumentError(f"{name} needs prices")
        options[name] = None if given[name] is None else real_number(name, given[name], zero=True)
    confirmed, settled, origin = given["confirmed"], given["settled"], given["grown_from"]
    if not (settled is None or isinstance(settled, Mapping)):
        raise ArgumentError(f"settled must be an earlier result's settled, not {settled!r:.80}")
    if options["target_error"] and options["target_r2"]:
        raise ArgumentError("give target_error or target_r2, and not both")
    if not isinstance(confirmed, bool):
        confirmed = listed_cells("confirmed", confirmed, shape)
    options |= {
        "goal": None if given["goal"] == "columns" else given["goal"],
        "log": log_columns(given["log"], n_cols),
        "limits": checked_limits(given["limits"], n_cols),
        "confirmed": confirmed or None,
        "targets": target_weights(given["targets"], n_cols),
        "unavailable": listed_cells("unavailable", given["unavailable"], shape),
        "row_features": plain_features(given["row_features"], sides.rows),
        "column_features": plain_features(given["column_features"], sides.cols),
        "grown_from": None if origin is None else checked_origin(origin, shape),
        "settled": settled and dict(settled),
    }
    if Spec(options["goal"]).goal_class.keeps_units and isinstance(options["log"], list):
        counted = set(np.flatnonzero(options["targets"] or np.ones(n_cols)).tolist())
        if counted & set(options["log"]) and counted - set(options["log"]):
            raise ArgumentError("a mean needs one scale: give log for all its columns, or none")
    return options


def checked_origin(grown_from: Any, shape: tuple[int, int]) -> Origin:
    try:
        earlier, columns = grown_from
    except (TypeError, ValueError):
        raise ArgumentError(f"grown_from is (shape, columns), not {grown_from!r:.80}") from None
    if np.greater(earlier := matrix_shape(earlier), shape).any():
        raise ArgumentError(f"a {shape} matrix has not grown from {earlier}")
    return Origin(earlier, column_list("grown_from", columns, earlier[1]))


def log_columns(log: Any, n_cols: int) -> bool | list[int] | None:
    """True for all columns, False for none, and None to leave it to the run."""
    if log is None or isinstance(log, bool | np.bool_):
        return None if log is None else bool(log)
    return sorted(column_list("log", log, n_cols)) or False


def checked_limits(limits: Any, n_cols: int) -> list[Any] | None:
    """The lower and the upper side: None, a number, or a list with one or None for each column."""
    if limits is None:
        return None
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


def target_weights(targets: Any, n_cols: int) -> list[float] | None:
    """From a list of columns, a weight for each column, or a mapping from column to weight."""
    if targets is None:
        return None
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


def plain_features(given: Any, axis: Axis) -> PlainFeatures | None:
    """Labelled ones are checked later, when the matrix's labels are known."""
    if given is None:
        return None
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


def labels_of(given: Any, shape: tuple[int, int]) -> Description | None:
    """Those of a DataFrame, or of a Series of numbers, that is read by position."""
    if not hasattr(given, "iloc") or is_numbered_series(given, shape[1]):
        return None
    if given.shape == shape:
        return Description(shape, given.index.tolist(), given.columns.tolist())
    return Description(shape, None, given.index.tolist()) if given.shape == shape[1:] else None


def with_holes(cells: Any, rows: Ints, cols: Ints, shape: tuple[int, int]) -> Cells:
    """With NaN for those of these cells that it lacks. A run asks for none of them."""
    known, holes = known_index(cells, shape), Cells(rows, cols, np.full(len(rows), np.nan))
    is_new = ~known.find(cell_keys(rows, cols, shape[0]))[0]
    return Cells.joined([Cells.in_index(known, shape[0]), holes.where(is_new)])
