"""The state that a pickled `Selection` holds: plain values under fixed names, with a version.

It names no class, so that classes can move without breaking anyone's stored result. The names are
those of the classes' fields, which therefore must not be renamed, and the fields' annotations say
which class to make again. To add a field, give it a default and raise `VERSION`: an earlier release
then refuses the state, and does not predict without the field. A state that lacks the field gets
the default.
"""

import base64
import json
from dataclasses import fields, is_dataclass, replace
from typing import Any, get_args, get_type_hints

import numpy as np

from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.diagnostics import CoherenceWarning
from streamcss.errors import DataWarning, StreamCSSError
from streamcss.model.calibration import Forecaster
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.posterior import Model
from streamcss.numerics.cell_index import CellIndex
from streamcss.results.inference import Fitted, Provenance
from streamcss.results.outcome import Outcome
from streamcss.results.released_pickles import as_version_1

VERSION = 2

State = dict[str, Any]

_FACTS = ("method", "seed", "columns", "stop_reason", "cells_measured", "progress", "provisional")
_WARNINGS: dict[str, type[Warning]] = {"data": DataWarning, "coherence": CoherenceWarning}
# What a result works out, and the class that each is made of, if any.
_STORED: dict[str, Any] = {
    **dict.fromkeys(["C", "gaps", "coefficients", "intercept", "log_offset"]),
    **dict.fromkeys(["estimated_error", "score", "estimated_r2", "r2_of_others"], Estimate),
    "r2_by_column": Estimates,
    "r2_curve": Estimates,
    "forecaster": Forecaster,
    "forecaster_for_means": Forecaster,
    "fitted": Fitted,
    "fitted_for_means": Fitted,
    "set_aside": Cells,
}
_CLASSES = _STORED | {"matrix": Description, "provenance": Provenance, "last_fit": Model}


# Writing


def state_of(selection: Outcome) -> State:
    cells, provenance = None, selection.provenance
    if (index := selection.cells) is not None:
        keys, values = index.entries()  # a key is column × n_rows + row
        cells = {"keys": keys, "values": values, "se": index.errors_at(keys)}
    return {name: getattr(selection, name) for name in _FACTS} | {
        "version": VERSION,
        "matrix": as_plain(selection.matrix),
        "cells": cells,
        "spec": selection.spec.as_options(),
        "provenance": as_plain(provenance._replace(batches=list(provenance.batches))),
        "stored": _stored_state(selection),
    }


def _stored_state(selection: Outcome) -> State:
    """What it has worked out so far, which a later model would work out differently."""
    at_hand = set(vars(selection))
    if at_hand & {"coefficients", "intercept"}:  # one fit gives them all, and they go together
        at_hand |= {"coefficients", "intercept", "log_offset"}
    state = {name: as_plain(getattr(selection, name)) for name in _STORED if name in at_hand}
    if "feature_gain" in at_hand:
        gains = selection.feature_gain.items()
        state["feature_gain"] = {side: gain and tuple(gain) for side, gain in gains}
    if "warnings" in at_hand:
        kinds = {kind: name for name, kind in _WARNINGS.items()}
        state["warnings"] = [(kinds[type(each)], str(each)) for each in selection.warnings]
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
    spec, cells, matrix = state["spec"], None, from_plain("matrix", state["matrix"])
    if state["version"] == 1:  # None stood for no logarithms
        spec = spec | {"log": spec.get("log") or False}
    if state["cells"] is not None:
        cells = CellIndex()
        cells.add(**state["cells"])
    stored = {name: from_plain(name, value) for name, value in state["stored"].items()}
    if gains := stored.get("feature_gain"):
        stored["feature_gain"] = {side: gain and Estimate(*gain) for side, gain in gains.items()}
    if warnings := stored.get("warnings"):
        stored["warnings"] = [_WARNINGS[kind](words) for kind, words in warnings]
    return {name: state[name] for name in _FACTS if name in state} | {
        "matrix": replace(matrix, shape=tuple(matrix.shape)),  # of which JSON makes a list
        "cells": cells,
        "spec": Spec.from_options(spec),
        "provenance": from_plain("provenance", state["provenance"]),
        "stored": stored,
    }


def from_text(text: str) -> Any:
    def array(part: State) -> Any:
        if "bytes" not in part:
            return part
        numbers = base64.b64decode(part["bytes"])
        return np.frombuffer(numbers, part["dtype"]).reshape(part["shape"])

    return json.loads(text, object_hook=array)


def from_plain(name: str, state: Any) -> Any:
    """What `as_plain` was given, by the name under which it is stored."""
    if name == "forecaster" and state and "transform" not in state:  # of version 1
        state, plain = dict(state), {"offsets": np.full(len(state["model"]["floor"]), np.nan)}
        state["transform"] = state.pop("log_scale", plain)
    return _made(_CLASSES.get(name), state)


def _made(annotation: Any, state: Any) -> Any:
    """An object of the class that the `annotation` names, such as `Model | None`."""
    if not (annotation and isinstance(state, dict)):
        return state
    kind, *_ = get_args(annotation) or [annotation]
    annotations = get_type_hints(kind)
    return kind(**{name: _made(annotations[name], part) for name, part in state.items()})
