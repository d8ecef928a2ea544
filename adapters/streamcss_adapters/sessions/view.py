"""One run of a session: what it goes by, and the algorithm that goes on with it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamcss import Algorithm, Cells, StreamCSSError
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.registry import algorithm_class, make_algorithm
from streamcss.cells import cell_keys
from streamcss.data.description import Description
from streamcss.data.spec import OPEN_OPTIONS, Spec, all_confirmed
from streamcss.numerics.arrays import Ints
from streamcss.numerics.sample import Sample
from streamcss.readings.screening import Screening, screen
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.plates import keys_by_plate
from streamcss_adapters.sessions.state import Round
from streamcss_adapters.signs import limits_of
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.keys import STRIDE, joined, keys_of, positions


class RunView:
    """It keeps what it works out, so make a new one when the state has changed."""

    def __init__(self, journal: Journal, number: int | None) -> None:
        state = journal.state
        # Only the latest run can do without the archived rows, and only until one is corrected.
        if state.first_row and (state.run(number) is not state.runs[-1] or state.amendments):
            state = journal.load(whole=True)
        self.journal, self.state, self.run = journal, state, state.run(number)
        self.matrix: Description = state.matrix.resized(self.run.shape)

    @cached_property
    def method(self) -> type[Algorithm]:
        """The base of them all, for another package's method that is not installed here."""
        with suppress(StreamCSSError):
            return algorithm_class(self.run.method)
        return Algorithm

    @property
    def can_be_derived(self) -> bool:
        """Whether this streamcss has the revision of the method that made the run."""
        is_current = self.run.versions.get("method", "1") == str(self.method.revision)
        return is_current and self.run.origin != "suggested"

    @property
    def screens(self) -> bool:
        """Whether its choice leaves out the readings that are set aside."""
        return self.method.chooses and self.method.compares_columns

    @cached_property
    def known(self) -> Cells:
        """As it was given them, but for those that it has waited for, or that were corrected."""
        known, run = self.journal.read(blocks.load_known, self.run.id), self.run
        is_newer = np.isin(keys_of(known), joined([run.awaited, *self.corrections(run.begun_at)]))
        is_newer &= self.state.cells.find(keys_of(known))[0]
        return Cells.joined([known.where(~is_newer), self.stored(keys_of(known)[is_newer])])

    def corrections(self, since: int) -> list[Ints]:
        return self.state.amendments[since:]

    def stored(self, keys: Ints) -> Cells:
        """Those of these cells that the file has."""
        found, values = self.state.cells.find(keys)
        return Cells(*positions(keys), values, self.state.cells.errors_at(keys)).where(found)

    def with_known(self, cells: Cells) -> Cells:
        """With the run's other known cells, but for those that stood in for cells that were out."""
        keys = keys_of(self.known)
        is_own = ~np.isin(keys, joined([keys_of(cells), self.run.pending, self.run.awaited]))
        return Cells.joined([cells, self.known.where(is_own)])

    @cached_property
    def all_cells(self) -> Cells:
        return self.with_known(self.state.all_cells())

    @cached_property
    def own_cells(self) -> Cells:
        """Those that it has asked for or waited for, and those that a person has told."""
        run, state = self.run, self.state
        keys = joined([*(each.keys for each in run.rounds), run.pending, run.awaited, *state.told])
        return self.with_known(self.stored(np.unique(keys)))

    @property
    def open_rounds(self) -> dict[Round, Ints]:
        """Its own, and those of the runs whose place it has taken."""
        out, going_on = self.state.out().items(), self.state.going_on
        return {each: keys for each, keys in out if going_on(each.run) is going_on(self.run.id)}

    @cached_property
    def spec(self) -> Spec:
        """With all that the run, and the user, have settled since it began."""
        run, state, spec = self.run, self.state, self.method.spec_from(self.run.options)
        if self.screens:
            facts = run.decided | (run.result or {})
            spec = replace(spec, **{n: facts[n] for n in (*OPEN_OPTIONS, "reasons") if n in facts})
        if state.signs:
            cells = state.all_cells().within((STRIDE, run.n_cols))
            spec = replace(spec, limits=limits_of(state.signs, cells, run.n_cols) or spec.limits)
        return replace(spec, confirmed=all_confirmed(spec.confirmed, state.confirmed))

    @cached_property
    def screening(self) -> Screening:
        """Of all the cells. A sheet may have been sorted before it was told, so the plates and the
        requests count as orders too."""
        orders = [*keys_by_plate(self.state).values()], self.state.told, self._order_asked
        distinct = {tuple(keys.tobytes() for keys in order): order for order in orders if order}
        return self._screen(self.all_cells, *distinct.values())

    @property
    def _order_asked(self) -> list[Ints]:
        return [] if self.method.row_by_row else [each.keys for each in self.run.rounds]

    def _screen(self, cells: Cells, *orders: list[Ints]) -> Screening:
        shape = self.matrix.shape

        def in_matrix(keys: Ints) -> Ints:
            rows, cols = positions(keys)
            return cell_keys(rows, cols, shape[0])[(rows < shape[0]) & (cols < shape[1])]

        sample = Sample.of(cells.within(shape).indexed(shape[0]), shape)
        return screen(sample, self.spec, *([*map(in_matrix, order)] for order in orders))

    @cached_property
    def settled_spec(self) -> Spec:
        """With the wrong plates too, which only the order of telling shows."""
        if self.method.row_by_row or not (self.state.told or self.run.rounds):
            return self.spec
        return replace(self.spec, slips=self.screening.slips() or None)

    def lacks_verdicts(self) -> bool:
        """Whether the run would set aside other readings of its own than the session does."""
        if not self.screens or self._lacks_confirmations():
            return self.screens
        if not (self.state.told and self.screening.slips()):  # no other check depends on the order
            return False
        own = self._screen(
            self.with_known(self.stored(joined(self._order_asked))), self._order_asked
        )
        return bool(np.isin(self.screening.keys, own.kept.keys).any())

    def _lacks_confirmations(self) -> bool:
        return bool(
            self.spec.confirmed != all_confirmed(self.method.spec_from(self.run.options).confirmed)
        )

    def is_outdated(self) -> bool:
        """Whether its result rests on a value that has been corrected or confirmed since."""
        run, corrected = self.run, self.corrections(self.run.ended_at)
        if run.result is None or not corrected:
            return False
        used = joined([keys_of(self.known), *(each.keys for each in run.rounds)])
        return bool(np.isin(joined(corrected), used).any()) or (
            self.screens and self._lacks_confirmations()
        )

    def logged(self, cells: Cells) -> Logged:
        run = self.run
        last = run.rounds[-1].keys if run.rounds else joined([])
        open_columns = positions(last)[1].tolist() if len(self.state.lacking(last)) else []
        whole = joined(positions(each.keys)[1] for each in run.rounds if each.kind == "columns")
        columns = open_columns, list(dict.fromkeys(whole.tolist()))
        facts = self.matrix, run.options, self.settled_spec, cells, run.n_rounds
        return Logged(*facts, *columns, run.findings, run.result)

    def algorithm(self) -> Algorithm:
        run = self.run
        algorithm = made(run, run.shape, run.n_columns, run.budget, self.known, run.options)
        algorithm.run_state.apply_to(self.matrix)
        return algorithm


def made(
    like: Any, shape: tuple[int, int], count: int, budget: int, known: Any, options: dict[str, Any]
) -> Algorithm:
    """With the method and the seed of a run."""
    # Another package's method need not take `include` and `exclude`.
    options = {k: value for k, value in options.items() if not isinstance(value, list) or value}
    options |= {"budget": budget, "seed": like.seed, "known": known}
    return make_algorithm(like.method, shape, count, **options)
