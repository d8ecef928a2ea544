"""One run of a session: what it goes by, and the algorithm that goes on with it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamcss import Algorithm, Cells, Request, Selection
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.registry import make_algorithm
from streamcss.data.spec import OPEN_OPTIONS, SCALE_OPTIONS, Spec, all_confirmed
from streamcss.numerics.arrays import Ints
from streamcss.numerics.sample import Sample
from streamcss.readings.screening import Screening, screen
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions.events import Round
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.plates import keys_by_plate
from streamcss_adapters.sessions.state import STOPPED, Run
from streamcss_adapters.signs import limits_of
from streamcss_adapters.storage.keys import STRIDE, joined, keys_of, positions, restrided, within
from streamcss_adapters.storage.tables import corrected, load_known, load_record

OnRound = Callable[[], object]

DECIDED = *OPEN_OPTIONS, "reasons"  # what a run may settle for itself


class RunView:
    """It keeps what it works out, so make a new one when the state has changed."""

    def __init__(self, journal: Journal, number: int | None) -> None:
        state = journal.state
        # Only the latest run can do without the archived rows, and only until one is corrected.
        if state.run(number) is not state.runs[-1] or state.amendments:
            state = journal.load()
        run = state.run(number)
        self.journal, self.state, self.run, self.method = journal, state, run, run.algorithm_class
        self.matrix = state.matrix.resized(run.shape)
        # Whether its choice leaves out the readings that are set aside.
        self.screens = self.method.chooses and self.method.compares_columns

    def record(self, kind: str) -> Any:
        return self.journal.read(load_record, self.run.id, kind)

    @property
    def amendments(self) -> list[Ints]:
        """Since it began."""
        return self.state.amendments[self.run.begun_at :]

    @cached_property
    def known(self) -> Cells:
        """As it was given them, but for those that it has waited for, or that were corrected."""
        known = self.journal.read(load_known, self.run.id)
        changed = joined([self.run.awaited, *self.amendments])
        return corrected(known, self.state.stored(np.unique(changed)))

    def with_known(self, cells: Cells) -> Cells:
        """With the run's other known cells, but for those that stood in for cells that were out."""
        is_own = ~np.isin(keys_of(self.known), joined([keys_of(cells), self.run.pending]))
        return Cells.joined([cells, self.known.where(is_own)])

    @cached_property
    def all_cells(self) -> Cells:
        return self.with_known(self.state.all_cells())

    @cached_property
    def own_cells(self) -> Cells:
        """Those that it has asked for or waited for, and those that a person has told."""
        keys = joined([*self.run.round_keys(), self.run.pending, *self.state.told])
        return self.with_known(self.state.stored(np.unique(keys)))

    @cached_property
    def spec(self) -> Spec:
        """With all that the run, and the user, have settled since it began."""
        run, state, spec = self.run, self.state, self.run.asked_for
        if self.screens:
            facts = run.decided | (run.result or {})
            spec = replace(spec, **{name: facts[name] for name in DECIDED if name in facts})
        if state.signs:
            cells = state.all_cells().within((STRIDE, run.n_cols))
            spec = replace(spec, limits=limits_of(state.signs, cells, run.n_cols) or spec.limits)
        return replace(spec, confirmed=all_confirmed(spec.confirmed, state.confirmed))

    @cached_property
    def screening(self) -> Screening:
        """Of all the cells. A sheet may have been sorted before it was told, so the plates and the
        requests count as orders too."""
        asked = [] if self.method.row_by_row else self.run.round_keys()
        orders = [*keys_by_plate(self.state).values()], self.state.told, asked
        distinct = {tuple(keys.tobytes() for keys in order): order for order in orders if order}
        return self._screen(self.all_cells, *distinct.values())

    def _screen(self, cells: Cells, *orders: list[Ints]) -> Screening:
        shape = self.run.shape
        sample = Sample.of(cells.within(shape).indexed(shape[0]), shape)
        own = ([restrided(within(keys, shape), STRIDE, shape[0]) for keys in o] for o in orders)
        return screen(sample, self.spec, *own)

    @cached_property
    def settled_spec(self) -> Spec:
        """With the wrong plates too, which only the order of telling shows."""
        if self.method.row_by_row or not (self.state.told or self.run.rounds):
            return self.spec
        return replace(self.spec, slips=self.screening.slips() or None)

    def lacks_verdicts(self) -> bool:
        """Whether the run would set aside other readings of its own than the session does."""
        # No check but that for slips depends on the order.
        if self.screens and self.state.told and self.screening.slips():
            asked = self.run.round_keys()
            own = self._screen(self.with_known(self.state.stored(joined(asked))), asked)
            if np.isin(self.screening.keys, own.kept.keys).any():
                return True
        return self._lacks_confirmations()

    def _lacks_confirmations(self) -> bool:
        return self.screens and self.spec.confirmed != all_confirmed(self.run.asked_for.confirmed)

    def is_outdated(self) -> bool:
        """Whether its result rests on a value that has been corrected or confirmed since."""
        if self.run.result is None or not (later := self.state.amendments[self.run.ended_at :]):
            return False
        used = joined([keys_of(self.known), *self.run.round_keys()])
        return bool(np.isin(joined(later), used).any()) or self._lacks_confirmations()

    def open_columns(self) -> list[int]:
        """Those of its last round, if that lacks some cells."""
        last = joined(self.run.round_keys()[-1:])
        return positions(last)[1].tolist() if len(self.state.lacking(last)) else []

    def logged(self, cells: Cells) -> Logged:
        run = self.run
        whole = positions(joined(each.keys for each in run.rounds if each.kind == "columns"))[1]
        columns = self.open_columns(), list(dict.fromkeys(whole.tolist()))
        facts = self.matrix, run.options, self.settled_spec, cells, run.n_rounds
        return Logged(*facts, *columns, run.findings, run.result)

    def algorithm(self) -> Algorithm:
        algorithm = made(self.run, self.known)
        algorithm.run_state.apply_to(self.matrix)
        return algorithm


def made(run: Run, known: Cells) -> Algorithm:
    # Another package's method need not take `include` and `exclude`.
    options = {k: value for k, value in run.options.items() if not isinstance(value, list) or value}
    options |= {"budget": run.budget, "seed": run.seed, "known": known}
    return make_algorithm(run.method, run.shape, run.n_columns, **options)


# Taking an algorithm along the path that the log has for its run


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
            raise ReplayError(
                f"request {seen.rounds} of run {view.run.id} has no answer in the file"
            )
        planned = state.advance(restrided(unseen, STRIDE, algorithm.shape[0]))
        if planned or state.result:
            return planned
        unseen = unseen[:0]  # the method has waited for them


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
