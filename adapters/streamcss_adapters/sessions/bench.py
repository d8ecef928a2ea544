"""Sessions in which a person does the measuring: worklists go out, and results come back."""

import warnings
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Algorithm, ArgumentError, FollowUp, ProtocolError, Request, Selection
from streamcss.data.known import listed_cells
from streamcss.numerics.arrays import Floats, Ints
from streamcss.results.best_cells import By
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.replicates import differ
from streamcss_adapters.files.worklist import MOST_LINES, Results
from streamcss_adapters.sessions import events, planning, plates, results
from streamcss_adapters.sessions.attempt import Attempt, Course
from streamcss_adapters.sessions.events import Event, Round
from streamcss_adapters.sessions.journal import Journal, to_the_end
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.signs import signs_at
from streamcss_adapters.storage.keys import NO_KEYS, joined, keys_of, positions


@dataclass
class Worklist:
    """Cells `(rows[i], cols[i])` for a person to measure. It is empty once the run has finished.

    Attributes
    ----------
    rows, cols : ndarray of int
    run, number : int
        The run, and its round.
    phase : str
    prices : ndarray or None
        Of each cell, if the session has any.
    plates, wells : list or None
        Where each cell goes, if the run has the `batch` of a plate.
    """

    rows: Ints
    cols: Ints
    run: int
    number: int = 0
    phase: str = ""
    prices: Floats | None = None
    plates: list[int] | None = None
    wells: list[str] | None = None

    def __len__(self) -> int:
        return len(self.rows)


class Told(NamedTuple):
    """What `tell` has stored, as numbers of cells."""

    new: int
    repeated: int
    corrected: int
    unasked: int
    waiting: Worklist | None = None  # what the run lacks now; None if it has to plan again


def check_shape(shape: tuple[int, int]) -> None:
    """Before any plan is made for it, which would take long."""
    if max(shape) > MOST_LINES:
        raise ArgumentError(
            f"a matrix that is measured by worklist may have at most {MOST_LINES:,} rows or "
            f"columns, not {max(shape):,}"
        )


def check_rounds(algorithm: Algorithm) -> None:
    if (largest := max(algorithm.planned_rounds() or [0])) > MOST_LINES:
        raise ArgumentError(
            f"a round of this run has {largest:,} cells, but a worklist may have at most "
            f"{MOST_LINES:,} lines; lower the budget"
        )


async def advance(view: RunView, max_pending: int, *, logs: bool) -> Worklist:
    """Take the run as far as the file's cells allow. Unless it `logs`, a new round is only named:
    a correction may still change it."""
    journal, run = view.journal, view.run.id
    # A worklist that is out stands, even if a correction has since changed the path.
    waiting = view.state.open_rounds(run)
    if sum(map(len, waiting.values())) <= max_pending and (
        view.run.result is None or await run_sync(view.is_outdated)
    ):
        course = Course(journal, run, by_hand=True, may_hand_over=logs)
        async with aclosing(course.attempts()) as attempts:
            async for attempt in attempts:
                async with attempt.running():
                    if named := await to_the_end(run_sync(_go_on, attempt, max_pending, logs)):
                        return Worklist(named.rows, named.cols, 0, named.round.number, named.phase)
                    if attempt.run_state.result is None:
                        break
        now = journal.state.open_rounds(run)
        waiting = {each: keys for each, keys in now.items() if each not in waiting} or now
    if not waiting:
        return Worklist(NO_KEYS, NO_KEYS, journal.state.going_on(run).id)
    if logs:
        return await run_sync(hand_out, journal, list(waiting))
    last = [*waiting][-1]
    return Worklist(*positions(joined(waiting.values())), last.run, last.number, last.phase)


def _go_on(attempt: Attempt, max_pending: int, logs: bool) -> Request | None:
    """To the first round that lacks cells. Returns those, unless it `logs` that round."""
    state, lacking = attempt.run_state, None
    while not (lacking or state.result) and state.is_ready(max_pending):
        if request := state.advance():
            attempt.journal.state.fill(request)
            if (lacking := request.open_part()) and not logs:
                attempt.check(request)
                return lacking
            attempt.log(request)
        state.report_events()
    return None


def hand_out(journal: Journal, rounds: list[Round]) -> Worklist:
    """The open cells of these rounds, but for any that another run has on a worklist."""
    last, own = rounds[-1], {each.place for each in rounds}
    worklist = Worklist(NO_KEYS, NO_KEYS, last.run, last.number, last.phase)

    def entries(state: State) -> list[Event]:
        keys = state.lacking(joined(each.keys for each in rounds))
        if not len(keys := keys[~np.isin(keys, state.on_worklists(but=own))]):
            raise ProtocolError("the run's open cells are on another worklist; tell that first")
        rows, cols = positions(keys)
        _check_row(rows.max(), state, "go on with it in Python, by session.run()")
        new: list[Event] = [events.Listed(*each) for each in own - state.listed]
        if new:  # failed calls may have used up the money that was set aside for them
            cost, money = state.price_of(keys), state.spending()
            money = money._replace(committed=max(money.committed - cost, 0.0))
            money.check(f"the {len(keys):,} cells of round {last.number}", cost)
        if plate := plates.plate_of(state):
            (numbers, wells, rows, cols), laid_out = plates.lay_out(state, plate, last.run, keys)
            worklist.plates, worklist.wells = numbers.tolist(), [*map(plate.name, wells)]
            new += laid_out
        worklist.rows, worklist.cols = rows, cols
        worklist.prices = state.prices(rows, cols) if state.prices else None
        return new

    journal.write(entries)
    return worklist


def _check_row(row: int, state: State, so: str) -> None:
    if row >= state.matrix.shape[0]:
        raise ArgumentError(
            f"this run is a stream, and has gone beyond the rows that the file names; {so}"
        )


def _best_cells(view: RunView, count: int, by: By) -> tuple[Selection, Ints]:
    """The run's answer, and as many of its best cells that are not out as the money reaches to."""
    (result, _), state = results.answer(view, all_rows=True), view.state
    out, money = state.keys_out(), state.spending()
    keys = keys_of(Request(*result.next_cells(count + len(out), by)))
    keys = keys[~np.isin(keys, out)][:count]
    costs = np.cumsum(state.prices_of(keys))
    if (fitting := sum(map(money.allows, costs.tolist()))) < len(keys):
        if not fitting:
            money.check(f"{len(keys):,} suggested cells", costs[-1])
        warnings.warn(
            f"the money reaches to only {fitting:,} of the {len(keys):,} best cells. "
            + money.how_to_afford("All", costs[-1]),
            stacklevel=2,
        )
    return result, keys[:fitting]


def follow_up(view: RunView, count: int, by: By, rounds: int) -> FollowUp:
    """From every cell in the file, and within the money that is left."""
    (result, keys), left = _best_cells(view, count, by), view.state.spending().left
    if left is not None and result.spec.prices is None:  # it can only count its cells
        count, left = len(keys) or count, None
    return FollowUp(result, count, by, rounds, view.run.seed, max_spend=left)


def suggest(view: RunView, count: int, by: By) -> Worklist:
    """Logged as a run of one round, for which no other waits. The same call gives the same list
    again, until some of it has been told."""
    state, parent, call = view.state, view.run, {"cells": count, "by": by}
    for each, keys in state.out().items():
        run = state.run(each.run)
        if (run.parent, run.called_with, len(keys)) == (parent.id, call, len(each.keys)):
            return hand_out(view.journal, [each])
    result, keys = _best_cells(view, count, by)
    _check_row(result.shape[0] - 1, state, "there is no worklist of suggestions for it")
    if (batch := result.spec.batch) and batch < len(keys) and len(keys) % batch:
        keys = keys[: len(keys) // batch * batch]
        warnings.warn(f"batches have {batch:,} cells, so these are {len(keys):,}", stacklevel=2)
    if not len(keys):
        return Worklist(keys, keys, parent.id)
    algorithm = FollowUp(result, len(keys), by, 1, parent.seed)
    run = planning.new_run(state, algorithm, parent.shape, "suggested", parent=parent.id)
    run.called_with, asked = call, Round(run.id, 1, "cells", "follow-up", len(keys), keys)

    def entries(state: State) -> list[Event]:
        if run.id != len(state.runs) + 1 or np.isin(keys, state.keys_out()).any():
            raise state.error("another program has asked for cells meanwhile; try again")
        state.spending().check(f"{len(keys):,} suggested cells", state.price_of(keys))
        return [run, asked]

    view.journal.write(entries)
    return hand_out(view.journal, [asked])


def confirm(journal: Journal, cells: Any) -> int:
    view = RunView(journal, None)
    aside = view.screening.cells()
    pairs = listed_cells("cells", aside if cells is None else cells, view.run.shape) or []
    allowed = {*zip(aside.rows, aside.cols, strict=True), *view.state.confirmed}
    for row, col in pairs:
        if (row, col) not in allowed:
            raise ArgumentError(f"{view.matrix.name_of_cell(row, col)} is not set aside")
    if pairs:
        journal.write([events.Confirmed(view.run.id, *np.transpose(pairs))])
    return len(pairs)


def tell(journal: Journal, given: Results, correct: bool = False, known: bool = False) -> Told:
    """Store all of the values, or none. Those that are `known` were paid for before."""
    cells, keys, signs = given.cells, keys_of(given.cells), np.array(given.signs, str)
    told = Told(0, 0, 0, 0)

    def entries(state: State) -> list[Event]:
        nonlocal told
        (found, stored), old_signs = state.cells.find(keys), signs_at(cells, state.signs)
        clash = found & (differ(stored, cells.values) | (signs != np.array(old_signs, str)))
        if clash.any() and not correct:
            at = int(clash.argmax())
            now, before = ("NA" if np.isnan(v) else v for v in (cells.values[at], stored[at]))
            raise FormatError(
                f"{given.file + ': ' if given.file else ''}{given.place(at)} gives "
                f"{signs[at]}{now} for a cell that is stored as {old_signs[at]}{before} "
                f"({clash.sum()} such values in all); to replace stored values on purpose, give it "
                "to streamcss tell with --correct (in Python, correct=True)"
            )
        if correct and cells.se is not None:
            errors = state.cells.errors_at(keys)
            clash |= found & (cells.se != (0 if errors is None else errors))
        owners = [each.run for each, out in state.out().items() if np.isin(out, keys).any()]
        run = owners[-1] if owners else state.run().id if state.runs else None
        fresh, wrong = keys[~found], cells.where(clash)
        unasked = np.setdiff1d(fresh, state.keys_out())
        told = Told(len(fresh), len(keys) - len(fresh) - len(wrong), len(wrong), len(unasked))
        if given.sha256 in state.told_files and not (told.new or wrong):
            return []
        new: list[Event] = [events.Measured(run, cells.where(~found))]
        if wrong:
            values = stored[clash], wrong.values, wrong.se
            new.append(events.Corrected(run, wrong.rows, wrong.cols, *values))
        if bounds := cells.where(is_bound := (signs != "") & (clash | ~found)):
            new.append(events.Signed(run, bounds.rows, bounds.cols, signs[is_bound].tolist()))
        if more := given.readings:
            of_readings = given.reading_signs if any(given.reading_signs) else None
            new.append(events.Replicated(run, more.rows, more.cols, more.values, of_readings))
        if run and told.new and not known:
            bill = {"calls": 1, "sent": told.new, "cost": state.price_of(fresh)}
            new.append(events.Billed(run, f"told {len(state.told)}", bill))
        return [*new, events.Told(run, given.file, told.new, fresh, given.sha256, known)]

    journal.write()  # values that the disk had refused come first
    journal.load()
    journal.write(entries)
    if told.unasked and (money := journal.state.spending()).is_over():
        words = f"these values are stored, but they pass the limit: {money.in_words()}"
        warnings.warn(words, stacklevel=2)
    return told
