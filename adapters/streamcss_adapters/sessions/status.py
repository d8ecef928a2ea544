"""Where a session stands: the one answer that `show`, `predict`, `export` and `report` all read."""

from functools import cached_property
from typing import Any

import numpy as np

from streamcss import Selection
from streamcss.data.spec import Spec
from streamcss.numerics.arrays import Ints
from streamcss.readings import concerns
from streamcss.readings.screening import Suspects
from streamcss.results.outlook import Outlook
from streamcss_adapters.files.lines import listing
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.plates import keys_by_plate
from streamcss_adapters.sessions.results import answer, result_facts
from streamcss_adapters.sessions.state import Run
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage.keys import NO_KEYS, joined, keys_of, positions

OUTDATED = (
    "this result is outdated, as a value has been corrected or confirmed since. streamcss resume "
    "or streamcss ask updates it"
)
PROVISIONAL = "this run has not finished, so what it shows is provisional, and will change"
TO_SETTLE = "Tell the right values with --correct, or if these are right, run streamcss confirm"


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
    rows: Ints | None = None  # of the matrix that the result has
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
    def facts(self) -> dict[str, Any] | None:
        """A finished run's result as plain data, with the figures of its answer."""
        if self.run is None or self.run.result is None or self.result is None or self.is_stream:
            return self.run.result if self.run else None
        return result_facts(self.result) | {"cells_measured": self.run.result["cells_measured"]}

    @cached_property
    def outlook(self) -> Outlook | None:
        """What more would buy. None for a stream, for another goal, and while cells are few."""
        if self.result is None or self.is_stream or not self.result.can_forecast:
            return None
        return self.result.outlook()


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
