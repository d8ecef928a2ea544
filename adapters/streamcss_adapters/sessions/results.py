"""A run's result in a session.

Its own result rests on its own cells. Its *answer*, which every command shows, rests on all the
cells in the file. That is fitted once, by whoever changes the file, and stored.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamcss import Cells, Goal, Selection, StreamCSSError
from streamcss.data.spec import OPEN_OPTIONS
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import DENSE_CELLS, Ints
from streamcss.results.inference import Provenance
from streamcss.results.pickles import fields_from, state_of
from streamcss_adapters.sessions.events import Record
from streamcss_adapters.sessions.replaying import derived
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage.records import as_record


def result_facts(result: Selection) -> dict[str, Any]:
    """A result as plain data: what is logged, and what `--json` prints."""
    names = ["columns", "labels", "cells_measured", "stop_reason", "seed", "method", "notes"]
    names += [*OPEN_OPTIONS, *["panel_price"] * (result.panel_price is not None)]
    facts = {"shape": list(result.shape)} | {name: getattr(result, name) for name in names}
    facts |= {"reasons": dict(result.spec.reasons or {}), "set_aside": len(result.set_aside)}
    estimated = ["estimated_r2", "r2_of_others", "estimated_error"]
    if result.spec.goal:
        facts["goal"] = result.spec.goal
    if (goal := result.spec.goal_class) is not Goal:
        facts |= {"purpose": goal.purpose, "score_name": goal.score_name}
        estimated.append("score")
    if gains := result.feature_gain:
        facts["feature_gain"] = {side: gain and gain._asdict() for side, gain in gains.items()}
    estimates = {name: getattr(result, name) for name in estimated}
    return facts | {name: estimate and estimate._asdict() for name, estimate in estimates.items()}


def own_result(view: RunView, result: Selection | None = None) -> Selection:
    """From what its algorithm gave, or else from the log."""
    run, result = view.run, result or _logged(view)
    spent = run.carried + view.state.cells_used(run)
    if view.method.row_by_row:
        spent -= 0 if run.result else len(view.open_columns())
        return replace(result, cells_measured=spent)
    if run.pending.size or view.state.told or view.state.signs or view.state.confirmed:
        result = with_cells(view, result, view.own_cells)
    return result if result.cells_measured == spent else replace(result, cells_measured=spent)


def with_cells(view: RunView, result: Selection, cells: Cells) -> Selection:
    """With what the session knows of the readings too: bounds, confirmations and wrong plates."""
    cells, spec = cells.within(result.shape), view.settled_spec if view.state.told else view.spec
    spec = replace(result.spec, limits=spec.limits, confirmed=spec.confirmed, slips=spec.slips)
    index, before = cells.indexed(result.shape[0]), result.measured
    if spec == result.spec and np.array_equal(index.entries()[1], before.values, equal_nan=True):
        return result
    provenance = result.provenance.with_more_cells(len(cells) - len(before))
    # Without held-out cells, the error cannot be estimated again.
    stored = {} if provenance.held_out else {"estimated_error": result.estimated_error}
    return replace(result, cells=index, spec=spec, provenance=provenance, stored=stored)


def _logged(view: RunView) -> Selection:
    """Which cells were held out is not known, so it keeps the logged estimate of the error."""
    run, facts = view.run, view.run.result or view.run.options
    matrix, cells, columns = view.method.remembered(view.logged(view.own_cells))
    if columns is None:
        raise view.state.error(f"run {run.id} has not finished, so it has no result")
    head = matrix, run.method, run.seed, columns, facts.get("stop_reason", "n_columns"), 0
    provenance = Provenance(compared_columns=view.method.compares_columns)
    stored = {"estimated_error": (error := facts.get("estimated_error")) and Estimate(**error)}
    return Selection(*head, cells.indexed(matrix.shape[0]), view.spec, provenance, stored=stored)


def answer(
    view: RunView, own: Selection | None = None, *, all_rows: bool = False
) -> tuple[Selection, Ints]:
    """With the rows of the matrix that it has: all, but for those that a stream has forgotten.

    It is provisional if the run has not finished. `own` is the run's own result, if at hand.
    """
    run, is_stream = view.run, view.method.row_by_row
    if run.result is None and view.method.chooses:
        cells = view.all_cells.within(run.shape)
        result = view.algorithm().so_far(cells, view.settled_spec)
        return replace(result, cells_measured=len(cells)), np.arange(run.n_rows)
    is_stored = own is None and run.result and not (all_rows and is_stream)
    if is_stored and (stored := view.record("answer")):
        own = Selection(**fields_from(stored["result"]))
        if stored["of"] == _version(view.state):
            return own, stored["rows"]
        own = None if is_stream else own
    if own is None:
        with suppress(StreamCSSError):  # it may have left its path, which `replay` will tell
            own = derived(view) if view.can_be_derived else None
        own = own_result(view, own)
    if is_stream and not all_rows:
        return _without_empty_rows(own)
    return with_cells(view, own, view.all_cells), np.arange(own.shape[0])


def store_answer(view: RunView, own: Selection | None = None) -> None:
    """For a finished run. A very large one would double the file, and is fitted when it is read."""
    if view.state.n_cells <= DENSE_CELLS or view.method.row_by_row:
        version, (result, rows) = _version(view.state), answer(view, own)
        contents = {"of": version, "rows": rows, "result": state_of(result.worked_out())}
        view.journal.write([Record(view.run.id, "answer", as_record(contents))])


def _version(state: State) -> list[int]:
    return [state.n_cells, len(state.amendments), len(state.signs)]


def _without_empty_rows(result: Selection) -> tuple[Selection, Ints]:
    """So that a long stream takes no more time than a short one."""
    (n_rows, n_cols), cells = result.shape, result.measured
    if result.spec.row_features:  # which go by the rows' places
        return result, np.arange(n_rows)
    rows = np.union1d(cells.rows, [n_rows - 1])
    index = replace(cells, rows=np.searchsorted(rows, cells.rows)).indexed(len(rows))
    names = result.matrix.rows.names(rows.tolist())
    matrix = replace(result.matrix, shape=(len(rows), n_cols), row_labels=names)
    return replace(result, matrix=matrix, cells=index, spec=result.spec.of_rows(rows)), rows
