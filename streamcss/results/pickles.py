"""The state that a pickled `Selection` holds: plain values under fixed names, with a version.

It names no class, so that classes can move without breaking anyone's stored result. The names are
those of the classes' fields, which therefore must not be renamed. To add a field, give it a default
and raise `VERSION`: an earlier release then refuses the state, and does not predict without the
field. A state that lacks the field gets the default.
"""

import base64
import json
from dataclasses import fields, is_dataclass, replace
from typing import Any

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

_FACTS = ("method", "seed", "columns", "stop_reason", "cells_measured", "progress")
_FITS = ("fitted", "fitted_for_means")
_WARNINGS = {"data": DataWarning, "coherence": CoherenceWarning}
# What a result works out, and the class that each is made of, if any.
_STORED: dict[str, Any] = {
    **dict.fromkeys(["C", "gaps", "coefficients", "intercept", "log_offset"]),
    **dict.fromkeys(["estimated_error", "score", "estimated_r2", "r2_of_others"], Estimate),
    **dict.fromkeys(["r2_by_column", "r2_curve"], Estimates),
    **dict.fromkeys(["forecaster", "forecaster_for_means"], Forecaster),
    "set_aside": Cells,
}
# The class that a dict under each name stands for, at any depth.
_CLASSES = _STORED | {
    "provenance": Provenance,
    "held_out": HeldOut,
    "estimator": PaperEstimator,
    "last_fit": Model,
    "model": Model,
    "calibration": Calibration,
    "transform": Transform,
    "factors": Factors,
    "prior": Prior,
    "units": Units,
    "correction": KernelCorrection,
    "row_trend": RowTrend,
    "encoding": Encoding,
    "trend": Trend,
    "own_rows": RowPrior,
    "blend": Blend,
    "logits": Logits,
}


# Writing


def state_of(selection: Any) -> State:
    cells = selection.cells
    if cells is not None:
        keys, values = cells.entries()  # a key is column × n_rows + row
        cells = {"keys": keys, "values": values, "se": cells.errors_at(keys)}
    provenance = selection.provenance
    return {
        "version": VERSION,
        **{name: getattr(selection, name) for name in _FACTS},
        "provisional": selection.provisional,
        "matrix": as_plain(selection.matrix),
        "cells": cells,
        "spec": selection.spec.as_options(),
        "provenance": as_plain(provenance._replace(batches=list(provenance.batches))),
        "stored": _stored_state(selection),
    }


def _stored_state(selection: Any) -> State:
    """What it has worked out so far, which a later model would work out differently."""
    at_hand = {*selection.stored, *vars(selection)}
    if at_hand & {"coefficients", "intercept"}:  # one fit gives them all, and they go together
        at_hand |= {"coefficients", "intercept", "log_offset"}
    state = {name: as_plain(getattr(selection, name)) for name in _STORED if name in at_hand}
    if "feature_gain" in at_hand:
        gains = selection.feature_gain.items()
        state["feature_gain"] = {side: gain and tuple(gain) for side, gain in gains}
    if "warnings" in at_hand:
        kinds = {kind: name for name, kind in _WARNINGS.items()}
        state["warnings"] = [(kinds[type(each)], str(each)) for each in selection.warnings]
    for name in at_hand.intersection(_FITS):
        model, forecaster, *guesses = selection.stored[name]
        correction = as_plain(forecaster.model.correction)  # all that it adds to the model
        state[name] = [as_plain(replace(forecaster, model=model)), correction, *map(tuple, guesses)]
    return state


def as_plain(thing: Any) -> Any:
    """With a dict in place of each named tuple and dataclass."""
    if is_dataclass(thing):
        names = [each.name for each in fields(thing) if each.init]
    elif not (names := getattr(thing, "_fields", [])):
        return thing
    return {name: as_plain(getattr(thing, name)) for name in names}


def as_text(state: Any) -> str:
    """For a log that takes only JSON. Arrays keep their type, their shape and every bit."""

    def plain(array: Any) -> State:
        numbers = base64.b64encode(array.tobytes()).decode()
        return {"dtype": array.dtype.str, "shape": array.shape, "bytes": numbers}

    return json.dumps(state, default=plain)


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
    spec, cells = state["spec"], None
    if (given := state["cells"]) is not None:
        cells = CellIndex()
        cells.add(given["keys"], given["values"], given.get("se"))
    if state["version"] == 1:  # None stood for no logarithms
        spec = spec | {"log": spec.get("log") or False}
    return {
        **{name: state[name] for name in _FACTS},
        "provisional": state.get("provisional", False),
        "matrix": Description(**state["matrix"] | {"shape": tuple(state["matrix"]["shape"])}),
        "cells": cells,
        "spec": Spec.from_options(spec),
        "provenance": from_plain("provenance", state["provenance"]),
        "stored": _stored(state["stored"]),
    }


def from_text(text: str) -> Any:
    def array(part: State) -> Any:
        if "bytes" not in part:
            return part
        numbers = base64.b64decode(part["bytes"])
        return np.frombuffer(numbers, part["dtype"]).reshape(part["shape"])

    return json.loads(text, object_hook=array)


def _stored(state: State) -> dict[str, Any]:
    stored = {name: from_plain(name, value) for name, value in state.items()}
    if "feature_gain" in state:
        gains = state["feature_gain"].items()
        stored["feature_gain"] = {side: gain and Estimate(*gain) for side, gain in gains}
    if "warnings" in state:
        stored["warnings"] = [_WARNINGS[kind](words) for kind, words in state["warnings"]]
    for name in state.keys() & _FITS:
        bare, correction, *guesses = state[name]
        model = (forecaster := from_plain("forecaster", bare)).model
        corrected = replace(model, correction=from_plain("correction", correction))
        stored[name] = Fitted(
            model, replace(forecaster, model=corrected), *map(Guesses._make, guesses)
        )
    return stored


def from_plain(name: str, state: Any) -> Any:
    """What `as_plain` was given, by the name under which it is stored."""
    if not (isinstance(state, dict) and (kind := _CLASSES.get(name))):
        return state
    if kind is Forecaster and "transform" not in state:  # of version 1
        state, plain = dict(state), {"offsets": np.full(len(state["model"]["floor"]), np.nan)}
        state["transform"] = state.pop("log_scale", plain)
    return kind(**{part: from_plain(part, value) for part, value in state.items()})
