"""Takes an algorithm along the path that the log has for its run."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamcss import Algorithm, Request, Selection
from streamcss.data.spec import SCALE_OPTIONS
from streamcss.numerics.arrays import Ints
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions.events import Round
from streamcss_adapters.sessions.state import STOPPED
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage.keys import STRIDE, joined, keys_of, positions, restrided

OnRound = Callable[[], object]


def catch_up(view: RunView, algorithm: Algorithm, on_round: OnRound | None = None) -> None:
    """Up to its last logged request, or to its end if it has finished. Raises `ReplayError`.

    It begins at the run's checkpoint, unless it is to call `on_round` after every round.
    """
    run, state, seen = view.run, algorithm.run_state, algorithm.seen
    saved = not (on_round or state.started) and view.record("checkpoint")
    if saved and saved["amendments"] == len(view.state.amendments):
        requests = [
            Request(*positions(each.keys), each.kind, each.phase)
            for each in run.rounds
            if saved["state"]["taken"] < each.number <= saved["rounds"]
        ]
        algorithm.restore(saved["state"], requests)
    if run.rounds and run.rounds[0].number > seen.rounds + 1:  # it needs the archived ones
        view.journal.load()
        view = RunView(view.journal, run.id)
    for logged in view.run.rounds:
        if logged.number > seen.rounds:
            _compare(logged, _step(view, algorithm, logged.unseen))
            if on_round:
                on_round()
    view.state.fill(*seen.unfinished)
    if run.result and state.result is None:
        if (reason := run.result["stop_reason"]) in STOPPED:
            scale = {name: run.decided[name] for name in (*SCALE_OPTIONS, "reasons")}
            state.stop(reason, replace(algorithm.spec, **scale))
        if _step(view, algorithm, run.unseen):
            raise ReplayError(f"run {run.id} had finished, and now asks for more")
        for name in ("columns", "stop_reason"):
            if (found := getattr(state.result, name)) != run.result[name]:
                raise ReplayError(
                    f"run {run.id} made the logged requests, but its {name} differ: {found} "
                    f"against the logged {run.result[name]}"
                )
    state.events.clear()  # they are in the log


def _step(view: RunView, algorithm: Algorithm, unseen: Ints) -> Request | None:
    """The next plan, from just the answers that it saw at the time."""
    state, seen = algorithm.run_state, algorithm.seen
    view.state.fill(*seen.unfinished)
    while True:
        lacking = joined(map(keys_of, seen.open_parts()))
        if algorithm.row_by_row and len(unseen):  # the rows after a pending one do not matter
            lacking = lacking[positions(lacking)[0] < positions(unseen)[0].min()]
        if len(np.setdiff1d(lacking, unseen)):
            raise _unanswered(seen.rounds, view)
        planned = state.advance(restrided(unseen, STRIDE, algorithm.shape[0]))
        if planned or state.result:
            return planned
        unseen = unseen[:0]  # the method has waited for them


def _unanswered(number: int, view: RunView) -> ReplayError:
    return ReplayError(f"request {number} of run {view.run.id} has no answer in the file")


def _compare(logged: Round, request: Request | None) -> None:
    words = f"request {logged.number} of run {logged.run} differs"
    if request is None:
        raise ReplayError(f"{words}: it is not made now")
    if np.array_equal(np.sort(logged.keys), np.sort(keys := keys_of(request))):
        return
    words += (
        f": the log has {len(logged.keys):,} cells ({logged.phase}), and now {len(keys):,} are "
        f"asked for ({request.phase})"
    )
    if (new := ~np.isin(keys, logged.keys)).any():
        words += f", among them ({request.rows[new][0]}, {request.cols[new][0]})"
    raise ReplayError(words)


def derived(view: RunView, on_round: OnRound | None = None) -> Selection:
    """The run's result by its algorithm; for a stream that goes on, its current one."""
    algorithm = view.algorithm()
    algorithm.run_state.has_warned = True
    catch_up(view, algorithm, on_round)
    if view.run.result is None and not algorithm.row_by_row:
        raise ReplayError(
            f"run {view.run.id} has not finished; as far as it goes, it matches the log"
        )
    return algorithm.result


def check_log(view: RunView) -> None:
    """What can be checked of a run that this streamcss cannot derive."""
    run, keys = view.run, joined(view.run.round_keys())
    if len(np.unique(keys)) < len(keys) or len(keys) > run.budget:
        raise ReplayError(f"the log of run {run.id} asks for a cell twice, or passes its budget")
    if run.result is None and view.method.chooses:
        raise ReplayError(f"run {run.id} has not finished; as far as it goes, it keeps its budget")
    if run.result and run.result["stop_reason"] not in STOPPED:
        for each in run.rounds:
            if len(view.state.lacking(each.keys)):
                raise _unanswered(each.number, view)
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
