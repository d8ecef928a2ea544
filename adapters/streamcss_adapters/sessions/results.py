"""A run's result in a session, and the session's status.

A run's own result rests on its own cells. Its *answer*, which every command shows, rests on all
the cells in the file. That is fitted once, by whoever changes the file, and stored.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamcss import Cells, Goal, Selection, StreamCSSError
from streamcss.data.spec import OPEN_OPTIONS, Spec
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import DENSE_CELLS, Ints
from streamcss.readings import concerns
from streamcss.readings.screening import Suspects
from streamcss.results.inference import Provenance
from streamcss.results.outlook import Forecast, Outlook
from streamcss.results.pickles import fields_from, state_of
from streamcss_adapters.files.lines import listing
from streamcss_adapters.sessions.events import Record
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.plates import keys_by_plate
from streamcss_adapters.sessions.state import Run, State
from streamcss_adapters.sessions.view import RunView, derived
from streamcss_adapters.storage.keys import NO_KEYS, joined, keys_of, positions
from streamcss_adapters.storage.tables import as_record

OUTDATED = (
    "this result is outdated, as a value has been corrected or confirmed since. streamcss resume "
    "or streamcss ask updates it"
)
PROVISIONAL = "this run has not finished, so what it shows is provisional, and will change"
TO_SETTLE = "Tell the right values with --correct, or if these are right, run streamcss confirm"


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
            own = derived(view) if run.can_be_derived else None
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


# Where the session stands


class Status:
    """Where a session stands.

    Attributes
    ----------
    run : Run or None
        The one that was asked about, or the latest.
    result : Selection or None
        Its answer, from all the cells in the file. Until the run has finished, it is `provisional`.
    finished : bool
    open_cells : (rows, cols)
        That the run is waiting for.
    warnings : list of str
    spending : Spending
    runs : list of dict
        Each run's fields, with its `status`, `rounds`, `cells_measured` and `cells_open`.
    """

    run: Run | None = None
    result: Selection | None = None
    rows = NO_KEYS  # of the matrix that the result has: all, unless it is a stream
    spec: Spec | None = None
    open_cells = positions(NO_KEYS)
    is_stream = finished = False

    def __init__(self, journal: Journal, number: int | None, all_rows: bool, fits: bool) -> None:
        """Unless it `fits`, it has no result."""
        journal.write()
        if all_rows:
            journal.load()
        self.warnings: list[str] = []
        self.suspects: list[tuple[Suspects, str]] = []  # and the warning for them
        if journal.state.runs or number is not None:
            self._describe(RunView(journal, number), all_rows, fits)
        self.state = state = journal.state
        self.spending, self.runs = state.spending(), [_progress(journal, run) for run in state.runs]
        # Without any, a bill counts 1 for each cell.
        self.has_prices = state.prices is not None or state.limit is not None

    def _describe(self, view: RunView, all_rows: bool, fits: bool) -> None:
        self.run, self.spec, self.is_stream = (run := view.run), view.spec, view.method.row_by_row
        self.finished = run.result is not None
        self.open_cells = positions(joined(view.state.open_rounds(run.id).values()))
        if self.is_stream or (fits and (run.result or view.all_cells)):
            self.result, self.rows = answer(view, all_rows=all_rows)
        found: list[object] = [OUTDATED] * view.is_outdated()
        if self.result and self.is_stream:  # it goes by the rows that it remembers
            found += *_of_retired_columns(view), *self.result.warnings
        else:
            self.suspects = [(each, _caution_of(each, view)) for each in view.screening.suspects]
            found += [PROVISIONAL] * (run.result is None and run.origin != "suggested")
            found += [words for _, words in self.suspects]
            if run.result:
                cells = view.all_cells.within(run.shape).indexed(run.n_rows)
                facts = cells, view.matrix, view.spec, run.result["columns"]
                found += concerns.of_the_method(view.screening, view.method.compares_columns)
                found += concerns.of_the_choice(view.screening, *facts)
        self.warnings = list(map(str, found))

    @cached_property
    def facts(self) -> dict[str, Any]:
        """A finished run's result as plain data, with the figures of its answer."""
        logged = (self.run and self.run.result) or {}
        if self.is_stream or not (logged and self.result):
            return logged
        return result_facts(self.result) | {"cells_measured": logged["cells_measured"]}

    @cached_property
    def outlook(self) -> Outlook | None:
        """What more would buy. None for a stream, for another goal, and while cells are few."""
        if self.result is None or self.is_stream or not self.result.can_forecast:
            return None
        now, wider, deeper, advice = self.result.outlook()
        return Outlook(now, self._priced(wider), self._priced(deeper), advice)

    def _priced(self, forecast: Forecast | None) -> Forecast | None:
        """If the run has no prices, the session may have one for every cell alike."""
        if forecast and forecast.price is None and self.state.prices:
            return forecast._replace(price=forecast.extra_cells * self.state.prices.table.mean())
        return forecast


def _progress(journal: Journal, run: Run) -> dict[str, Any]:
    state = journal.state
    awaited = len(state.lacking(run.awaited)) * (run.result is None)
    n_open = sum(len(keys) for each, keys in state.out().items() if each.run == run.id)
    status = (
        "finished" if run.result or (run.origin == "suggested" and not n_open) else "unfinished"
    )
    if run.successor:
        status = "diverged" if run.successor.origin == "diverged" else "continued"
    elif state.amendments and RunView(journal, run.id).is_outdated():
        status = "outdated"
    names = "id parent origin started method n_columns budget carried seed versions ledger result"
    options = {  # features and a new row's model can be large, and are packed
        name: {"names": value["names"]} if name.endswith("_features") and value else value
        for name, value in run.options.items()
        if name != "model"
    }
    return {name: getattr(run, name) for name in (*names.split(), "n_rows", "n_cols")} | {
        "options": options,
        "status": status,
        "rounds": run.n_rounds,
        "cells_measured": run.carried + state.cells_used(run) - n_open - awaited,
        "cells_open": n_open + awaited,
    }


def _caution_of(suspects: Suspects, view: RunView) -> str:
    """At the bench, readings are found again by their plate, and not by their cells."""
    keys, numbers, covered = keys_of(suspects.cells), [], 0
    for number, on_plate in keys_by_plate(view.state).items() if suspects.is_stretch else ():
        hits = np.isin(keys, on_plate).sum()
        if 4 * hits >= min(len(keys), len(on_plate)):  # a stretch's ends can be off by a few
            numbers.append(number)
            covered += hits
    named = concerns.naming(suspects, view.matrix)
    if covered >= 0.75 * len(keys):
        named = f"about {len(keys):,} values on {listing(numbers, 'plate')}"
    return f"{named}: {concerns.verdict(suspects)}. {TO_SETTLE}"


def _of_retired_columns(view: RunView) -> list[str]:
    since = {each["column"]: each.get("since") for each in view.run.findings if "column" in each}
    return [
        f"column {view.matrix.cols.names([column])[0]!r} has looked faulty since row {row:,}, and "
        "is retired. Its readings are stored, and the exported table and means still have them"
        for column, row in since.items()
        if row is not None
    ]
