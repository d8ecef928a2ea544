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

from streamcss.data.description import Description
from streamcss.model.coefficients import HeldOut
from streamcss.model.estimate import Estimate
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


# What takes the place of each name once it is gone. Until then, today's `CellIndex` and `Sample`
# take in the old attributes, so they are read with `vars` and never by their methods. Old pickles
# also name `Estimate`, `Estimates` and `Prediction`, which need a line here if they ever move.
_STAND_INS: dict[type, list[str]] = {
    BestCells: ["best_cells.BestCells"],
    Description: ["description.Description"],
    Estimate: ["numerics.holdout.ErrorEstimate"],
    Forecast: ["outlook.Forecast"],
    HeldOut: ["model.reconstruction.HeldOut", "numerics.holdout.HeldOut"],
    Outlook: ["outlook.Outlook"],
    _LeastSquares: [
        "numerics.coefficients.least_squares_coordinates",
        "numerics.projection.least_squares_coordinates",
    ],
    _Record: [
        "algorithms.norm._rescaled_coordinates",
        "model.factor_model.FactorModel",
        "model.inference.Inference",
        "model.intervals.Forecaster",
        "model.predictor.Predictor",
        "model.predictor._KernelRidge",
        "model.reconstruction.Projection",
        "model.validation.CrossValidation",
        "numerics.cell_index.CellIndex",
        "numerics.sample.Sample",
        "numerics.shrinkage.shrunk_coordinates",
    ],
    _Tuple: [
        "model.aim.Aim",
        "model.fitting.Units",
        "model.inference.Recipe",
        "model.validation.Contest",
        "model.validation.Errors",
    ],
}
_COMPUTED = (
    *("C", "gaps", "coefficients", "intercept"),
    *("estimated_error", "estimated_r2", "r2_by_column", "r2_curve"),
)
_AIM = ("include", "exclude", "targets", "prices", "max_panel_price")


def add_stand_ins() -> None:
    """Put them where `pickle` will look. They never hide a module or a name that exists."""
    for stand_in, names in _STAND_INS.items():
        for full_name in names:
            path, _, name = f"streamcss.{full_name}".rpartition(".")
            try:
                module = import_module(path)
            except ModuleNotFoundError:
                module = sys.modules[path] = ModuleType(path)
            vars(module).setdefault(name, stand_in)


def as_version_1(old: State) -> State:
    """From the attributes of a `Selection` of either release. The facts have kept their names."""
    stored = {name: old[name] for name in _COMPUTED if name in old}
    # A stream, and a result read from a log, had compared columns without recording a contest.
    compared = old["method"] in ("greedy", "row-stream")
    if "recipe" in old:  # of 9c3d025
        (center, scale), held_out, estimator, contest, aim = old["recipe"]
        spec = dict(zip(_AIM, aim, strict=True), center=center, scale=scale)
        compared |= contest is not None
        stored = _computed_on_the_side(old) | stored
    else:
        spec, held_out, estimator = {}, old["_held_out"], old["_estimator"]
        rows, cols = (
            None if old[name] is None else list(old[name])
            for name in ("_row_labels", "_col_labels")
        )
        matrix = Description(old["shape"], rows, cols)
        old = old | {"matrix": matrix, "cells": old["_index"], "progress": old["_progress"]}
        if "coefficients" in stored:
            stored["intercept"] = np.zeros(matrix.shape[1])

    provenance = {"held_out": held_out, "compared_columns": compared}
    if isinstance(estimator, partial):  # of `_rescaled_coordinates`
        provenance["estimator"] = {"second_pass": estimator.args[0]}
    elif estimator is _LeastSquares:
        provenance["estimator"] = {"second_pass": None}
    cells = None
    if old["cells"] is not None:
        runs = [(np.empty(0, dtype=np.int64), np.empty(0)), *vars(old["cells"])["_runs"]]
        keys, values = map(np.concatenate, zip(*runs, strict=True))
        cells = {"keys": keys, "values": values}
    rest = {"cells": cells, "spec": spec, "provenance": provenance, "stored": stored}
    return old | rest | {"version": 1}


def _computed_on_the_side(old: State) -> State:
    """What 9c3d025 had worked out and kept under other names, which today's fit would not match."""
    stored: State = {}
    if old["logged_error"] is not None:
        stored["estimated_error"] = Estimate(*old["logged_error"])
    if both := getattr(old.get("_inference"), "coefficients", None):
        stored["intercept"], stored["coefficients"] = both
    if "r2_curve" in old and old["columns"]:
        last = Estimate(*(float(figures[-1]) for figures in old["r2_curve"]))
        stored["estimated_r2"] = None if np.isnan(last.value) else last
    if "_new_rows" in old:
        stored["forecaster"] = _forecaster(old["_new_rows"])
    return stored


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
