"""Takes an algorithm along the path that the log has for its run."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from streamcss import Algorithm, Request, Selection
from streamcss.data.spec import SCALE_OPTIONS
from streamcss.numerics.arrays import Ints
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions.state import STOPPED, Round, State
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage.keys import STRIDE, joined, keys_of, positions, restrided


def fill(request: Request, state: State) -> int:
    """From the file. Returns how many cells that has answered."""
    part = request.open_part()
    found, values = state.cells.find(keys := keys_of(part))
    part.part(np.flatnonzero(found)).put(values[found], state.cells.errors_at(keys[found]))
    return int(found.sum())


def catch_up(
    view: RunView,
    algorithm: Algorithm,
    *,
    from_checkpoint: bool = True,
    on_round: Callable[[], object] = lambda: None,
) -> None:
    """Up to its last logged request, or to its end if it has finished. Raises `ReplayError`."""
    run, state = view.run, algorithm.run_state
    if from_checkpoint and not state.started:
        checkpoint = view.journal.record(run.id, "checkpoint")
        if checkpoint and checkpoint["amendments"] == len(view.state.amendments):
            first, last = checkpoint["state"]["taken"], checkpoint["rounds"]
            rounds = [_request(each) for each in run.rounds if first < each.number <= last]
            algorithm.restore(checkpoint["state"], rounds)
    if run.rounds and run.rounds[0].number > algorithm.seen.rounds + 1:
        view.journal.load(whole=True)
        view = RunView(view.journal, run.id)
    for logged in view.run.rounds:
        if logged.number > algorithm.seen.rounds:
            _compare(logged, _step(view, algorithm, logged.unseen))
            on_round()
    state.events.clear()  # they are in the log
    if run.result is None or state.result is not None:
        return
    if (reason := run.result["stop_reason"]) in STOPPED:
        scale = {name: run.decided[name] for name in (*SCALE_OPTIONS, "reasons")}
        state.stop(reason, replace(algorithm.spec, **scale))
    if _step(view, algorithm, run.unseen) is not None:
        raise ReplayError(f"run {run.id} had finished, and now asks for more")
    state.events.clear()
    for name in ("columns", "stop_reason"):
        if (found := getattr(state.result, name)) != run.result[name]:
            raise ReplayError(
                f"run {run.id} made the logged requests, but its {name} differ: {found} against "
                f"the logged {run.result[name]}"
            )


def _request(logged: Round) -> Request:
    return Request(*positions(logged.keys), cast(Any, logged.kind), logged.phase)


def _step(view: RunView, algorithm: Algorithm, unseen: Ints) -> Request | None:
    """The next plan, from just the answers that it saw at the time."""
    state, seen = algorithm.run_state, algorithm.seen
    for request in seen.unfinished:
        fill(request, view.state)
    hidden: Ints | None = restrided(unseen, STRIDE, algorithm.shape[0])
    while True:
        lacking = joined(keys_of(part) for part in seen.open_parts())
        if algorithm.row_by_row and len(unseen):  # the rows after a pending one do not matter
            lacking = lacking[positions(lacking)[0] < positions(unseen)[0].min()]
        if len(np.setdiff1d(lacking, unseen if hidden is not None else [])):
            raise ReplayError(
                f"request {seen.rounds} of run {view.run.id} has no answer in the file"
            )
        if (planned := state.advance(hidden)) is not None or state.result is not None:
            return planned
        hidden, unseen = None, unseen[:0]  # the method has waited for them


def _compare(logged: Round, request: Request | None) -> None:
    words = f"request {logged.number} of run {logged.run} differs"
    if request is None:
        raise ReplayError(f"{words}: it is not made now")
    if np.array_equal(np.sort(logged.keys), np.sort(keys := keys_of(request))):
        return
    words += f": the log has {len(logged.keys):,} cells ({logged.phase}), "
    words += f"and now {len(keys):,} are asked for ({request.phase})"
    if (new := ~np.isin(keys, logged.keys)).any():
        words += f", among them ({request.rows[new][0]}, {request.cols[new][0]})"
    raise ReplayError(words)


def derived(view: RunView, **how: Any) -> Selection:
    """The run's result by its algorithm; for a stream that goes on, its current one."""
    algorithm = view.algorithm()
    algorithm.run_state.has_warned = True
    catch_up(view, algorithm, **how)
    if view.run.result is None and not algorithm.row_by_row:
        words = "has not finished; as far as it goes, it matches the log"
        raise ReplayError(f"run {view.run.id} {words}")
    for request in algorithm.seen.unfinished:
        fill(request, view.state)
    return algorithm.result


def check_log(view: RunView) -> None:
    """What can be checked of a run that this streamcss cannot derive."""
    run, state = view.run, view.state
    keys = joined(each.keys for each in run.rounds)
    if len(np.unique(keys)) < len(keys) or len(keys) > run.budget:
        raise ReplayError(f"the log of run {run.id} asks for a cell twice, or passes its budget")
    if run.result is None and view.method.chooses:
        raise ReplayError(f"run {run.id} has not finished; as far as it goes, it keeps its budget")
    if run.result is not None and run.result["stop_reason"] not in STOPPED:
        for each in run.rounds:
            if len(state.lacking(each.keys)):
                raise ReplayError(
                    f"request {each.number} of run {run.id} has no answer in the file"
                )
        if run.result["cells_measured"] != run.carried + len(keys):
            raise ReplayError(
                f"the result of run {run.id} counts other cells than its requests have"
            )
        counts = np.bincount(view.own_cells.cols, minlength=run.n_cols)
        least = run.n_rows * (view.spec.whole_columns is True and not len(view.known))
        for column in run.result["columns"]:
            if not 0 <= column < run.n_cols or counts[column] < least:
                raise ReplayError(f"run {run.id} names column {column}, which it did not measure")
    if run.origin != "suggested":
        warnings.warn(
            f"run {run.id} was made by revision {run.versions.get('method', 1)} of {run.method}, "
            "which this streamcss does not have. Its log agrees with the stored cells and the "
            "budget, but its selection is the logged one, and was not derived again.",
            stacklevel=2,
        )
