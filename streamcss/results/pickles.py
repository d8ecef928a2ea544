"""The state that a pickled `Selection` holds: plain values under fixed names, with a version.

It names no class, so that classes can change without breaking anyone's stored result. To add a
field, give it a default, write it here, and raise `VERSION`: an earlier release then refuses the
state, and does not predict without the field. A state that lacks the field gets the default.
"""

import base64
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.likeness import Encoding
from streamcss.data.spec import Spec
from streamcss.diagnostics import CoherenceWarning
from streamcss.errors import DataWarning, StreamCSSError
from streamcss.model.calibration import Calibration, Forecaster
from streamcss.model.coefficients import HeldOut, PaperEstimator
from streamcss.model.empty_columns import Blend
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.factors import Factors, Prior, RowPrior
from streamcss.model.kernel import KernelCorrection
from streamcss.model.logits import Logits
from streamcss.model.posterior import Model
from streamcss.model.row_trend import RowTrend
from streamcss.model.transform import Transform
from streamcss.model.trend import Trend
from streamcss.model.units import Units
from streamcss.numerics.cell_index import CellIndex
from streamcss.results.inference import Fitted, Provenance
from streamcss.results.released_pickles import as_version_1
from streamcss.validation.cell_folds import Guesses

VERSION = 2

State = dict[str, Any]
T = TypeVar("T")

_FACTS = ("method", "seed", "columns", "stop_reason", "cells_measured", "progress")
_DESCRIPTION = ("shape", "row_labels", "col_labels", "identity", "max_cells", "max_calls")
_ARRAYS = ("C", "gaps", "coefficients", "intercept", "log_offset")
_ENCODING = (
    *("sources", "equal_to", "middle", "spread", "mean", "unit"),
    *("projection", "landmarks", "reach", "gap"),
)
_LOGITS = ("loadings", "loading_variance", "peers", "from_linear")
_FORECASTERS = ("forecaster", "forecaster_for_means")
_FITS = ("fitted", "fitted_for_means")
_WARNINGS = {"data": DataWarning, "coherence": CoherenceWarning}
_ESTIMATES = {
    "estimated_error": Estimate,
    "score": Estimate,
    "estimated_r2": Estimate,
    "r2_of_others": Estimate,
    "r2_by_column": Estimates,
    "r2_curve": Estimates,
}


# Writing


def state_of(selection: Any) -> State:
    return {
        "version": VERSION,
        **_named(selection, *_FACTS),
        "provisional": selection.provisional,
        "matrix": _named(selection.matrix, *_DESCRIPTION),
        "cells": _unless_none(_cells_state, selection.cells),
        "spec": selection.spec.as_options(),
        "provenance": _provenance_state(selection.provenance),
        "stored": _stored_state(selection),
    }


def _cells_state(cells: CellIndex) -> State:
    keys, values = cells.entries()  # a key is column × n_rows + row
    return {"keys": keys, "values": values, "se": cells.errors_at(keys)}


def _provenance_state(provenance: Provenance) -> State:
    held_out, estimator = provenance.held_out, provenance.estimator
    return {
        "held_out": held_out and _named(held_out, "keys", "unmeasured"),
        "estimator": estimator and _named(estimator, "second_pass"),
        "compared_columns": provenance.compared_columns,
        "last_fit": _unless_none(model_state, provenance.last_fit),
        "batches": list(provenance.batches),
    }


def _stored_state(selection: Any) -> State:
    """What it has worked out so far, which a later model would work out differently."""
    at_hand = {*selection.stored, *vars(selection)}
    if at_hand & {"coefficients", "intercept"}:  # one fit gives them all, and they go together
        at_hand |= {"coefficients", "intercept", "log_offset"}
    state = {name: getattr(selection, name) for name in _ARRAYS if name in at_hand}
    for name in _ESTIMATES:
        if name in at_hand:
            estimate = getattr(selection, name)
            state[name] = estimate and _named(estimate, "value", "low", "high")
    if "feature_gain" in at_hand:
        gains = selection.feature_gain.items()
        state["feature_gain"] = {side: gain and tuple(gain) for side, gain in gains}
    if "warnings" in at_hand:
        kinds = {kind: name for name, kind in _WARNINGS.items()}
        state["warnings"] = [(kinds[type(each)], str(each)) for each in selection.warnings]
    if "set_aside" in at_hand:
        state["set_aside"] = _named(selection.set_aside, "rows", "cols", "values")
    for name in at_hand.intersection(_FORECASTERS):
        state[name] = forecaster_state(getattr(selection, name))
    for name in at_hand.intersection(_FITS):
        model, forecaster, *guesses = selection.stored[name]
        correction = model_state(forecaster.model)["correction"]  # all that it adds to the model
        bare = forecaster_state(replace(forecaster, model=model))
        state[name] = [bare, correction, *map(tuple, guesses)]
    return state


def forecaster_state(forecaster: Forecaster) -> State:
    return {
        "model": model_state(forecaster.model),
        "calibration": _named(forecaster.calibration, "groups", "errors"),
        "transform": _named(forecaster.transform, "offsets", "zero", "units"),
    }


def model_state(model: Model) -> State:
    factors, prior, correction = model.factors, model.factors.prior, model.correction
    return {
        "factors": {
            **_named(factors, "scores", "loadings", "noise"),
            **_named(factors, "loading_variance", "loading_covariances", "limits"),
            "prior": prior and _named(prior, "centre", "covariance", "sizes"),
        },
        "units": _named(model.units, "scale", "offset", "unit"),
        **_named(model, "floor", "ceiling", "has_values", "usual_errors"),
        "correction": correction and _named(correction, "panel", "landmarks", "reach", "weights"),
        "row_trend": _unless_none(_row_trend_state, model.row_trend),
        "blend": model.blend and _named(model.blend, "sources", "empty", "to_terms", "from_terms"),
        "logits": model.logits and _named(model.logits, *_LOGITS),
    }


def _row_trend_state(row_trend: RowTrend) -> State:
    return {
        "encoding": _named(row_trend.encoding, *_ENCODING),
        "trend": _named(row_trend.trend, "weights", "intercept"),
        "own_rows": _named(row_trend.own_rows, "means", "covariance", "doubt"),
    }


def as_text(state: Any) -> str:
    """For a log that takes only JSON. Arrays keep their type, their shape and every bit."""

    def plain(array: Any) -> State:
        numbers = base64.b64encode(array.tobytes()).decode()
        return {"dtype": array.dtype.str, "shape": array.shape, "bytes": numbers}

    return json.dumps(state, default=plain)


def _named(source: object, *names: str) -> State:
    return {name: getattr(source, name) for name in names}


# Reading


def fields_from(state: State) -> dict[str, Any]:
    """The keywords that make the `Selection` again."""
    if "version" not in state:
        state = as_version_1(state)
    if state["version"] > VERSION:
        raise StreamCSSError(
            f"this result was stored by a newer streamcss, in format {state['version']}, and this "
            f"one reads formats up to {VERSION}; upgrade streamcss to load it"
        )
    spec = state["spec"]
    if state["version"] == 1:  # None stood for no logarithms
        spec = spec | {"log": spec.get("log") or False}
    return {
        **{name: state[name] for name in _FACTS},
        "provisional": state.get("provisional", False),
        "matrix": Description(**state["matrix"] | {"shape": tuple(state["matrix"]["shape"])}),
        "cells": _unless_none(_cells, state["cells"]),
        "spec": Spec.from_options(spec),
        "provenance": _provenance(state["provenance"]),
        "stored": _stored(state["stored"]),
    }


def from_text(text: str) -> Any:
    def array(part: State) -> Any:
        if "bytes" not in part:
            return part
        numbers = base64.b64decode(part["bytes"])
        return np.frombuffer(numbers, part["dtype"]).reshape(part["shape"])

    return json.loads(text, object_hook=array)


def _cells(state: State) -> CellIndex:
    cells = CellIndex()
    cells.add(state["keys"], state["values"], state.get("se"))
    return cells


def _provenance(state: State) -> Provenance:
    parts: State = {
        "held_out": _made(HeldOut, state.get("held_out")),
        "estimator": _made(PaperEstimator, state.get("estimator")),
        "last_fit": _unless_none(model_from, state.get("last_fit")),
    }
    return Provenance(**state | parts)


def _stored(state: State) -> dict[str, Any]:
    stored = dict(state)
    for name, kind in _ESTIMATES.items():
        if name in state:
            stored[name] = _made(kind, state[name])
    if "feature_gain" in state:
        gains = state["feature_gain"].items()
        stored["feature_gain"] = {side: gain and Estimate(*gain) for side, gain in gains}
    if "warnings" in state:
        stored["warnings"] = [_WARNINGS[kind](words) for kind, words in state["warnings"]]
    if "set_aside" in state:
        stored["set_aside"] = Cells(**state["set_aside"])
    for name in state.keys() & _FORECASTERS:
        stored[name] = forecaster_from(state[name])
    for name in state.keys() & _FITS:
        bare, correction, *guesses = state[name]
        model = (forecaster := forecaster_from(bare)).model
        corrected = replace(model, correction=_made(KernelCorrection, correction))
        stored[name] = Fitted(
            model, replace(forecaster, model=corrected), *map(Guesses._make, guesses)
        )
    return stored


def forecaster_from(state: State) -> Forecaster:
    plain = {"offsets": np.full(len(state["model"]["floor"]), np.nan)}
    transform = Transform(**state.get("transform", state.get("log_scale", plain)))  # of version 1
    return Forecaster(model_from(state["model"]), Calibration(**state["calibration"]), transform)


def model_from(state: State) -> Model:
    prior = _made(Prior, state["factors"].get("prior"))
    parts: State = {
        "factors": Factors(**state["factors"] | {"prior": prior}),
        "units": Units(**state["units"]),
        "correction": _made(KernelCorrection, state.get("correction")),
        "row_trend": _unless_none(_row_trend, state.get("row_trend")),
        "blend": _made(Blend, state.get("blend")),
        "logits": _made(Logits, state.get("logits")),
    }
    return Model(**state | parts)


def _row_trend(state: State) -> RowTrend:
    encoding, trend = Encoding(**state["encoding"]), Trend(**state["trend"])
    return RowTrend(encoding, trend, RowPrior(**state["own_rows"]))


def _made(kind: Callable[..., T], state: State | None) -> T | None:
    return None if state is None else kind(**state)


def _unless_none(convert: Callable[[Any], T], value: Any) -> T | None:
    return None if value is None else convert(value)
