"""Loads the pickles of releases 7f39ae9 and 9c3d025, which stored their objects as they were.

Those name modules and classes that are gone. Stand-ins take in their contents, which are then
rewritten as version 1 of the state in `pickles`. Nothing else knows the old names and layouts.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import numpy as np

from streamcss.model.estimate import Estimate, Estimates
from streamcss.prediction import Prediction
from streamcss.results.best_cells import BestCells
from streamcss.results.outlook import Forecast, Outlook

State = dict[str, Any]


class _Record:
    """Stands in for any plain class or dataclass. Unpickling fills in its attributes."""


class _Tuple(tuple[Any, ...]):
    """Stands in for any named tuple."""

    def __new__(cls, *items: Any) -> Self:
        return super().__new__(cls, items)


class _LeastSquares:
    """Stands in for the function that `estimator="paper"` meant for all methods but "norm"."""


# Names that still exist are listed too, and get their stand-in once they are gone. Until then,
# today's class takes in the old attributes, so they are read with `vars` and never by its methods.
_NAMES: dict[str, dict[str, type]] = {
    "algorithms.norm": {"_rescaled_coordinates": _Record},
    "best_cells": {"BestCells": BestCells},
    "description": {"Description": _Record},
    "model.aim": {"Aim": _Tuple},
    "model.estimate": {"Estimate": Estimate, "Estimates": Estimates},
    "model.factor_model": {"FactorModel": _Record},
    "model.fitting": {"Units": _Tuple},
    "model.inference": {"Inference": _Record, "Recipe": _Tuple},
    "model.intervals": {"Forecaster": _Record},
    "model.predictor": {"Predictor": _Record, "_KernelRidge": _Record},
    "model.reconstruction": {"HeldOut": _Tuple, "Projection": _Record},
    "model.validation": {"Contest": _Tuple, "CrossValidation": _Record, "Errors": _Tuple},
    "numerics.cell_index": {"CellIndex": _Record},
    "numerics.coefficients": {"least_squares_coordinates": _LeastSquares},
    "numerics.holdout": {"ErrorEstimate": Estimate, "HeldOut": _Tuple},
    "numerics.projection": {"least_squares_coordinates": _LeastSquares},
    "numerics.sample": {"Sample": _Record},
    "numerics.shrinkage": {"shrunk_coordinates": _Record},
    "outlook": {"Forecast": Forecast, "Outlook": Outlook},
    "prediction": {"Prediction": Prediction},
}


def add_stand_ins() -> None:
    """Put them where `pickle` will look. They never hide a module or a name that exists."""
    for path, stand_ins in _NAMES.items():
        full_name = f"streamcss.{path}"
        try:
            module = import_module(full_name)
        except ModuleNotFoundError:
            module = sys.modules[full_name] = ModuleType(full_name)
        for name, stand_in in stand_ins.items():
            if not hasattr(module, name):
                setattr(module, name, stand_in)


def as_version_1(old: State) -> State:
    """From the attributes of a `Selection` of either release."""
    facts = ("method", "seed", "columns", "stop_reason", "cells_measured")
    rest = _from_9c3d025(old) if "recipe" in old else _from_7f39ae9(old)
    return {"version": 1, **{name: old[name] for name in facts}, **rest}


def _from_7f39ae9(old: State) -> State:
    rows, cols = old["_row_labels"], old["_col_labels"]
    stored = _cached(old)
    if "coefficients" in stored:
        stored["intercept"] = np.zeros(old["shape"][1])
    return {
        "progress": old["_progress"],
        "matrix": {
            "shape": old["shape"],
            "row_labels": None if rows is None else list(rows),
            "col_labels": None if cols is None else list(cols),
        },
        "cells": _cells(old["_index"]),
        "spec": {},
        "provenance": _provenance(old["_held_out"], old["_estimator"], old["method"] == "greedy"),
        "stored": stored,
    }


def _from_9c3d025(old: State) -> State:
    (center, scale), held_out, estimator, contest, aim = old["recipe"]
    include, exclude, targets, prices, max_panel_price = aim
    # A stream, and a result read from a log, had compared columns without recording a contest.
    compared = contest is not None or old["method"] in ("greedy", "row-stream")

    stored = _cached(old)
    if old["logged_error"] is not None:
        stored.setdefault("estimated_error", _estimate(old["logged_error"]))
    # Asking for one of these had computed both, and today's fit would not match the other.
    if "_inference" in old and "coefficients" in (inference := vars(old["_inference"])):
        stored["intercept"], stored["coefficients"] = inference["coefficients"]
    if "r2_curve" in old and "estimated_r2" not in old and old["columns"]:
        last = [float(figures[-1]) for figures in old["r2_curve"]]
        stored["estimated_r2"] = None if np.isnan(last[0]) else _estimate(last)
    if "_new_rows" in old:
        stored["forecaster"] = _forecaster(old["_new_rows"])

    described = ("shape", "row_labels", "col_labels", "identity", "max_cells", "max_calls")
    return {
        "progress": old["progress"],
        "matrix": {name: vars(old["matrix"])[name] for name in described},
        "cells": None if old["cells"] is None else _cells(old["cells"]),
        "spec": {
            "center": center,
            "scale": scale,
            "include": include,
            "exclude": exclude,
            "targets": targets,
            "prices": prices,
            "max_panel_price": max_panel_price,
        },
        "provenance": _provenance(held_out, estimator, compared),
        "stored": stored,
    }


def _cached(old: State) -> State:
    arrays = ("C", "gaps", "coefficients", "intercept")
    estimates = ("estimated_error", "estimated_r2", "r2_by_column", "r2_curve")
    cached = {name: old[name] for name in arrays if name in old}
    return cached | {name: _estimate(old[name]) for name in estimates if name in old}


def _estimate(figures: Any) -> State | None:
    return None if figures is None else dict(zip(("value", "low", "high"), figures, strict=True))


def _cells(index: Any) -> State:
    runs = [(np.empty(0, dtype=np.int64), np.empty(0)), *vars(index)["_runs"]]
    keys, values = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    order = np.argsort(keys)
    return {"keys": keys[order], "values": values[order]}


def _provenance(held_out: Any, estimator: Any, compared_columns: bool) -> State:
    state: State = {"compared_columns": compared_columns}
    if held_out is not None:
        state["held_out"] = {"keys": held_out[0], "unmeasured": held_out[1]}
    if isinstance(estimator, partial):  # of `_rescaled_coordinates`
        state["estimator"] = {"second_pass": estimator.args[0]}
    elif estimator is _LeastSquares:
        state["estimator"] = {"second_pass": None}
    return state


def _forecaster(old: Any) -> State:
    """The old model was in the sample's units, and had NaN loadings for a column without values."""
    model, kernel = old.predictor.model, vars(old.predictor)["_bend"]
    loadings, n_cols = np.nan_to_num(model.loadings), len(model.loadings)
    standard = loadings * model.weights[:, None]
    standard[:, 0] = 0.0  # the columns' means become the offset
    noise, errors = (model.noise * model.weights) ** 2, old.scores
    if model.exact:
        # Its noise was 1e-22 of a column's variance, too little to solve for a row that lacks a
        # chosen cell. Its errors were those of rounding, and would make that row look certain.
        noise, errors = noise * 1e10, errors[:0]
    correction = kernel and {
        "panel": old.predictor.columns,
        "landmarks": vars(kernel)["_landmarks"],
        "reach": vars(kernel)["_reach"],
        "weights": vars(kernel)["_weights"],
    }
    return {
        "model": {
            "factors": {
                "scores": model.scores,
                "loadings": standard,
                "noise": noise,
                "loading_variance": np.zeros(n_cols),
            },
            "units": {"scale": old.scale, "offset": loadings[:, 0], "unit": 1 / model.weights},
            "floor": old.bounds[0],
            "ceiling": old.bounds[1],
            "has_values": ~np.isnan(model.loadings[:, 0]),
            "correction": correction,
        },
        "calibration": {"groups": np.zeros(n_cols, dtype=np.int64), "errors": [errors]},
    }
