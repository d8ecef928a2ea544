"""Sessions in which a person does the measuring: worklists go out, and results come back."""

import warnings
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from anyio.to_thread import run_sync

from streamcss import Algorithm, ArgumentError, FollowUp, ProtocolError, Request
from streamcss.data.known import listed_cells
from streamcss.data.prices import within_limit
from streamcss.numerics.arrays import Floats, Ints
from streamcss.results.best_cells import By
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.replicates import differ
from streamcss_adapters.files.worklist import MOST_LINES, Results
from streamcss_adapters.sessions import events, planning, plates, results
from streamcss_adapters.sessions.attempt import Attempt, Course
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.money import check_money, how_to_afford, in_words
from streamcss_adapters.sessions.replaying import fill
from streamcss_adapters.sessions.state import Round, State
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

    rows: Ints = field(default_factory=lambda: NO_KEYS)
    cols: Ints = field(default_factory=lambda: NO_KEYS)
    run: int = 0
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


async def advance(journal: Journal, run: int, max_pending: int, *, logs: bool) -> Worklist:
    """Take the run as far as the file's cells allow. Unless it `logs`, a new round is only named:
    a correction may still change it."""
    course = Course(journal, run, by_hand=True, may_hand_over=logs)
    view = await run_sync(RunView, journal, journal.state.going_on(run).id)
    # A worklist that is out stands, even if a correction has since changed the path.
    waiting = view.open_rounds
    if sum(map(len, waiting.values())) <= max_pending and (
        view.run.result is None or await run_sync(view.is_outdated)
    ):
        async with aclosing(course.attempts()) as attempts:
            async for attempt in attempts:
                async with attempt.running():
                    while request := await run_sync(_next_round, journal, attempt, max_pending):
                        if not logs and not request.fulfilled:
                            await attempt.check(request)
                            part, number = request.open_part(), request.round.number
                            return Worklist(part.rows, part.cols, 0, number, part.phase)
                        await attempt.log(request)
                        attempt.algorithm.run_state.report_events()
                        if not request.fulfilled:
                            break
                    attempt.algorithm.run_state.report_events()
                if attempt.algorithm.run_state.result is None and not course.handed_over:
                    view = RunView(journal, course.run)
                    new = {r: keys for r, keys in view.open_rounds.items() if r not in waiting}
                    waiting = new or view.open_rounds
                    break
            else:
                waiting = {}
    if not waiting:
        return Worklist(run=journal.state.going_on(run).id)
    if logs:
        return await run_sync(hand_out, journal, list(waiting))
    last = [*waiting][-1]
    return Worklist(*positions(joined(waiting.values())), last.run, last.number, last.phase)


def _next_round(journal: Journal, attempt: Attempt, max_pending: int) -> Request | None:
    state, request = attempt.algorithm.run_state, None
    while request is None and state.result is None:
        for each in state.seen.unfinished:
            fill(each, journal.state)
        if not state.is_ready(max_pending):
            return None
        request = state.advance()
    if request is not None:
        fill(request, journal.state)
    return request


def hand_out(journal: Journal, rounds: list[Round]) -> Worklist:
    """The open cells of these rounds, but for any that another run has on a worklist."""
    worklist = Worklist(run=rounds[-1].run, number=rounds[-1].number, phase=rounds[-1].phase)

    def entries(state: State) -> list[events.Event]:
        own = {(each.run, each.number) for each in rounds}
        others = (k for r, k in state.out().items() if r.is_listed and (r.run, r.number) not in own)
        keys = state.lacking(joined(each.keys for each in rounds))
        if not len(keys := keys[~np.isin(keys, joined(others))]):
            raise ProtocolError("the run's open cells are on another worklist; tell that first")
        if positions(keys)[0].max() >= state.matrix.shape[0]:
            raise ArgumentError(
                "this run is a stream, and has gone beyond the rows that the file names; "
                "go on with it in Python, by session.run()"
            )
        new: list[events.Event] = [
            events.Listed(r.run, r.number) for r in rounds if not r.is_listed
        ]
        if new:  # failed calls may have used up the money that was set aside for them
            cost, money = state.price_of(keys), state.spending()
            money = money._replace(committed=max(money.committed - cost, 0.0))
            check_money(f"the {len(keys):,} cells of round {worklist.number}", cost, money)
        worklist.rows, worklist.cols = positions(keys)
        if plate := plates.plate_of(state):
            layout, laid_out = plates.lay_out(state, plate, worklist.run, keys)
            worklist.rows, worklist.cols, new = layout.rows, layout.cols, new + laid_out
            worklist.plates, worklist.wells = (
                layout.plates.tolist(),
                [*map(plate.name, layout.wells)],
            )
        worklist.prices = state.prices(worklist.rows, worklist.cols) if state.prices else None
        return new

    journal.write(entries)
    return worklist


def best_cells(view: RunView, count: int, by: By) -> tuple[results.Answer, Ints]:
    """As many of those that are not out as the money reaches to."""
    answer, state = results.answer(view, all_rows=True), view.state
    out, money = joined(state.out().values()), state.spending()
    rows, cols = answer.result.next_cells(count + len(out), by)
    keys = keys_of(Request(rows, cols))
    keys = keys[~np.isin(keys, out)][:count]
    costs = np.cumsum(state.prices(*positions(keys)) if state.prices else np.ones(len(keys)))
    fitting = sum(map(money.allows, costs.tolist()))
    if not fitting and len(keys):
        check_money(f"{len(keys):,} suggested cells", costs[-1], money)
    if fitting < len(keys):
        words = f"the money reaches to only {fitting:,} of the {len(keys):,} best cells. "
        warnings.warn(words + how_to_afford("All", costs[-1], money), stacklevel=2)
    return answer, keys[:fitting]


def follow_up(view: RunView, count: int, by: By, rounds: int) -> FollowUp:
    """From every cell in the file, and within the money that is left."""
    (result, _), keys = best_cells(view, count, by)
    left = view.state.spending().left
    if result.spec.prices is None:
        return FollowUp(
            result, count if left is None else len(keys) or count, by, rounds, view.run.seed
        )
    return FollowUp(result, count, by, rounds, view.run.seed, max_spend=left)


def suggest(view: RunView, count: int, by: By) -> Worklist:
    """Logged as a run of one round, for which no other waits. The same call gives the same list
    again, until some of it has been told."""
    state, call = view.state, {"cells": count, "by": by}
    for each, keys in state.out().items():
        run = state.run(each.run)
        if (run.parent, run.called_with, len(keys)) == (view.run.id, call, len(each.keys)):
            return hand_out(view.journal, [each])
    (result, _), keys = best_cells(view, count, by)
    if result.shape[0] > state.matrix.shape[0]:
        raise ArgumentError(
            "this run is a stream, and has gone beyond the rows that the file names, so there is "
            "no worklist of suggestions for it"
        )
    if (batch := result.spec.batch) and batch < len(keys) and len(keys) % batch:
        keys = keys[: len(keys) // batch * batch]
        warnings.warn(f"batches have {batch:,} cells, so these are {len(keys):,}", stacklevel=2)
    if not len(keys):
        return Worklist(run=view.run.id)
    algorithm = FollowUp(result, len(keys), by, 1, view.run.seed)
    event = planning.started(state, algorithm, view.run.shape, "suggested", parent=view.run.id)
    event.called_with, event.known = call, None

    def entries(state: State) -> list[events.Event]:
        if event.run != len(state.runs) + 1 or np.isin(keys, joined(state.out().values())).any():
            raise state.error("another program has asked for cells meanwhile; try again")
        check_money(f"{len(keys):,} suggested cells", state.price_of(keys), state.spending())
        return [event, events.Asked(event.run, 1, "cells", "follow-up", len(keys), keys)]

    view.journal.write(entries)
    return hand_out(view.journal, view.journal.state.run(event.run).rounds)


def confirm(view: RunView, cells: Any) -> int:
    aside = view.screening.cells()
    pairs = listed_cells("cells", aside if cells is None else cells, view.matrix.shape) or []
    allowed = set(zip(aside.rows.tolist(), aside.cols.tolist(), strict=True))
    for row, col in pairs:
        if (row, col) not in allowed and [row, col] not in view.state.confirmed:
            raise ArgumentError(f"{view.matrix.name_of_cell(row, col)} is not set aside")
    if pairs:
        view.journal.write([events.Confirmed(view.run.id, *np.transpose(pairs))])
    return len(pairs)


def tell(journal: Journal, given: Results, *, correct: bool, known: bool) -> Told:
    """Store all of the values, or none. Those that are `known` were paid for before."""
    cells, keys, counts = given.cells, keys_of(given.cells), list[int]()

    def entries(state: State) -> list[events.Event]:
        found, stored = state.cells.find(keys)
        old_signs = np.array(signs_at(cells, state.signs), str)
        clash = found & (differ(stored, cells.values) | (old_signs != np.array(given.signs, str)))
        for at in np.flatnonzero(clash & (not correct))[:1]:
            now, before = ("NA" if np.isnan(v) else v for v in (cells.values[at], stored[at]))
            raise FormatError(
                f"{given.file + ': ' if given.file else ''}{given.place(at)} gives "
                f"{given.signs[at]}{now} for a cell that is stored as {old_signs[at]}{before} "
                f"({clash.sum()} such values in all); to replace stored values on purpose, give it "
                "to streamcss tell with --correct (in Python, correct=True)"
            )
        if correct and cells.se is not None:
            errors = state.cells.errors_at(keys)
            clash |= found & (cells.se != (0 if errors is None else errors))
        out = state.out()
        owners = [each.run for each, open_keys in out.items() if np.isin(open_keys, keys).any()]
        run = owners[-1] if owners else state.run().id if state.runs else None
        unasked = ~found & ~np.isin(keys, joined(out.values()))
        counts[:] = (int(each.sum()) for each in (~found, found & ~clash, clash, unasked))
        new: list[events.Event] = [events.Measured(run, cells.where(~found))]
        if len(wrong := cells.where(clash)):
            values = stored[clash], wrong.values, wrong.se
            new.append(events.Corrected(run, wrong.rows, wrong.cols, *values))
        if (is_bound := (np.array(given.signs, str) != "") & (clash | ~found)).any():
            bounds, signs = cells.where(is_bound), np.array(given.signs)[is_bound].tolist()
            new.append(events.Signed(run, bounds.rows, bounds.cols, signs))
        if given.sha256 in state.told_files and not (counts[0] or counts[2]):
            return []
        if len(more := given.readings):
            of_readings = given.reading_signs if any(given.reading_signs) else None
            new.append(events.Replicated(run, more.rows, more.cols, more.values, of_readings))
        facts = given.file, counts[0], keys[~found], given.sha256, known
        return [*new, events.Told(run, *facts, state.price_of(keys[~found]))]

    journal.load(whole=True)
    journal.write(entries)
    money = journal.state.spending()
    if counts[3] and not within_limit(money.total + money.committed, money.limit or np.inf):
        warnings.warn(
            f"these values are stored, but they pass the limit: {in_words(money)}", stacklevel=2
        )
    return Told(counts[0], counts[1], counts[2], counts[3])
