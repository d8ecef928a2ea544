"""What a file knows of one run, and the algorithm that repeats it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamcss import Algorithm, Cells, FollowUp, Request, RowStream, Selection, StreamCSSError
from streamcss.algorithms.registry import algorithm_class, make_algorithm
from streamcss.algorithms.settings import option_defaults
from streamcss.cells import cell_keys
from streamcss.description import Description
from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.prices import Prices
from streamcss.readings.screening import Order, Screening, screen
from streamcss.spec import SCALE_OPTIONS, Spec, all_confirmed
from streamcss_adapters.sessions.inherited import InheritedRound, load_inherited
from streamcss_adapters.signs import Signs, limits_of, with_limits
from streamcss_adapters.storage.checkpoints import Checkpoint, Requests, load_checkpoint
from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.events import (
    load_confirmed,
    load_corrections,
    load_findings,
    load_late_corrections,
    load_scale,
)
from streamcss_adapters.storage.keys import as_cells, keys_of, positions
from streamcss_adapters.storage.plates import load_plates
from streamcss_adapters.storage.records import unpacked
from streamcss_adapters.storage.runs import (
    Run,
    load_known,
    load_requests,
    load_run,
    load_runs,
    load_told,
)
from streamcss_adapters.storage.signs import load_signs
from streamcss_adapters.storage.store import Store
from streamcss_adapters.storage.told import load_told_batches


def result_facts(result: Selection) -> dict[str, Any]:
    """A result as plain data: what is logged, and what `--json` prints."""
    names = ["columns", "labels", "cells_measured", "stop_reason", "seed", "method"]
    estimated = ("estimated_r2", "r2_of_others", "estimated_error")
    estimates = {name: getattr(result, name) for name in estimated}
    names += ["panel_price"] * (result.panel_price is not None)
    facts = {"shape": list(result.shape)} | {name: getattr(result, name) for name in names}
    facts |= {"goal": result.spec.goal} if result.spec.goal else {}
    facts |= {name: getattr(result, name) for name in (*SCALE_OPTIONS, "whole_columns", "notes")}
    facts |= {"reasons": dict(result.spec.reasons or {}), "set_aside": len(result.set_aside)}
    if gains := result.feature_gain:
        facts["feature_gain"] = {side: gain and gain._asdict() for side, gain in gains.items()}
    return facts | {name: estimate and estimate._asdict() for name, estimate in estimates.items()}


@dataclass
class History:
    store: Store
    run: Run
    known: Cells
    requests: Requests
    line: list[Run]  # its ancestors, oldest first, and itself
    corrected: Ints  # the cells that were corrected after it had finished
    told: Cells  # what a person told it, asked for or not
    findings: list[dict[str, Any]]  # a stream's events of changes and of faulty columns
    checkpoint: Checkpoint | None  # a stream's latest, if it still holds
    amended: Ints  # the cells that were corrected since it was started
    confirmed: list[list[int]]  # the readings that the user has vouched for
    scale: dict[str, Any]  # as far as it is settled
    signs: Signs  # of the readings that are bounds
    plates: dict[int, Ints]  # the keys on each
    told_files: list[Ints]  # the keys in each, line by line
    inherited: InheritedRound | None = None
    awaited: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # its open cells

    @classmethod
    async def load(cls, store: Store, number: int | None) -> "History":
        async def read(database: Database) -> History:
            run = await load_run(database, number)
            line = [run]
            while line[0].parent is not None:
                line.insert(0, await load_run(database, line[0].parent))
            known = await load_known(database, run)
            told = await load_told(database, run)
            corrected = await load_late_corrections(database, run)
            is_stream = run.method == RowStream.method
            findings = await load_findings(database, run) if is_stream else []
            checkpoint = await load_checkpoint(database, run) if is_stream else None
            skipped = checkpoint.rounds if checkpoint else 0
            requests = Requests(database, run, skipped, await load_requests(database, run, skipped))
            more = findings, checkpoint, await load_corrections(database, run)
            scale = (run.options.get("settled") or {}) | await load_scale(database, run)
            signs = {cell: sign for cell, sign in (await load_signs(database)).items() if sign}
            verdicts = await load_confirmed(database), scale, signs
            orders = await load_plates(database), await load_told_batches(database)
            facts = store, run, known, requests, line, corrected, told
            return cls(*facts, *more, *verdicts, *orders)

        await store.sync()  # a write that failed may still hold a part of the log
        history = await store.read(read)
        await store.sync()  # so that every answer that the log speaks of is at hand
        if inherited := await store.read(load_inherited, history.line):
            keys = inherited.request.keys
            history.inherited, history.awaited = inherited, keys[~store.index.find(keys)[0]]
            history.known = inherited.filled_in(history.known, store)
        return history

    async def of_the_choice(self) -> "History":
        """Itself; or, for a follow-up, the latest earlier run that chose columns, if any."""
        if self.run.method == FollowUp.method:
            for run in reversed(await self.store.read(load_runs)):
                if run.id < self.run.id and run.method != FollowUp.method:
                    return await History.load(self.store, run.id)
        return self

    @property
    def matrix(self) -> Description:
        """As it was for this run."""
        return self.store.matrix.resized((self.run.n_rows, self.run.n_cols))

    @cached_property
    def spec(self) -> Spec:
        """With all that the run, and the user, have settled since it began."""
        options = self.run.options | ({"settled": self.scale} if self.scale else {})
        spec = algorithm_class(self.run.method).spec_from(options)
        if (result := self.run.result) and "whole_columns" in result:
            spec = replace(spec, whole_columns=result["whole_columns"], reasons=result["reasons"])
        if self.signs:
            cells = self.store.cells().within(self.matrix.shape)
            spec = replace(spec, limits=limits_of(self.signs, cells, self.run.n_cols))
        return replace(spec, confirmed=all_confirmed(spec.confirmed, self.confirmed))

    @property
    def takes_what_is_settled(self) -> bool:
        return "settled" in option_defaults(algorithm_class(self.run.method).__mro__)

    def all_cells(self) -> CellIndex:
        """The file's, and the run's known ones, with the keys of its own matrix."""
        return self._as_in_matrix(self.cells(whole_file=True))

    @cached_property
    def screening(self) -> Screening:
        """Of all the cells, as they are now. A sheet may have been sorted before it was told, so
        the plates and the requests count as orders too."""
        spec = Spec(confirmed=self.confirmed)
        with suppress(StreamCSSError):  # another package's method may not be installed here
            spec = self.spec
        orders: dict[tuple[bytes, ...], Order] = {}  # they are often the same
        for order in filter(None, ([*self.plates.values()], self.told_files, self._order_asked())):
            batches = self._order_in_matrix(order)
            orders.setdefault(tuple(batch.tobytes() for batch in batches), batches)
        return screen(
            Sample(self.matrix.shape, *self.all_cells().entries()), spec, *orders.values()
        )

    def lacks_verdicts(self) -> bool:
        """Whether the run would set aside other readings of its own than the session does."""
        if self._lacks_confirmations():
            return True
        is_by_hand = bool(self.plates or self.told_files)
        if not (is_by_hand and self.can_be_derived and self.takes_what_is_settled):
            return False
        if not self.screening.slips():  # the other checks do not depend on the order
            return False
        sample = Sample(self.matrix.shape, *self._as_in_matrix(self.cells()).entries())
        own = screen(sample, self.spec, self._order_in_matrix(self._order_asked()))
        return bool(np.isin(self.screening.keys, own.kept.keys).any())

    def _lacks_confirmations(self) -> bool:
        if not (self.confirmed and self.takes_what_is_settled):
            return False
        own = Spec.from_options(self.run.options).confirmed
        return bool(all_confirmed(own, self.confirmed) != own)

    def _order_asked(self) -> list[Ints]:
        return [] if self.run.method == RowStream.method else [each.keys for each in self.requests]

    def _order_in_matrix(self, order: Order) -> Order:
        shape = self.matrix.shape
        batches = (as_cells(keys, np.empty(len(keys))).within(shape) for keys in order)
        return [cell_keys(cells.rows, cells.cols, shape[0]) for cells in batches]

    def _as_in_matrix(self, index: CellIndex) -> CellIndex:
        cells, moved = as_cells(*index.entries()).within(self.matrix.shape), CellIndex()
        moved.add(cell_keys(cells.rows, cells.cols, self.matrix.shape[0]), cells.values)
        return moved

    @property
    def can_be_derived(self) -> bool:
        """Whether this streamcss has the revision of the method that made the run."""
        return self.run.revision == str(algorithm_class(self.run.method).revision)

    def with_told_cells(self, result: Selection) -> Selection:
        """Cells that were told without being asked for improve the predictions."""
        return self.with_cells(result, self.told)

    def with_cells(self, result: Selection, cells: Cells) -> Selection:
        """With those of these cells that the run has not had, and what the session knows of the
        readings: which are bounds, which are confirmed, and which lay on a wrong plate."""
        cells = cells.within(result.shape)
        if len(cells) and (new := ~self.cells().find(keys_of(cells))[0]).any():
            result = result.updated((cells.rows[new], cells.cols[new], cells.values[new]))
        spec = replace(result.spec, confirmed=all_confirmed(result.spec.confirmed, self.confirmed))
        if self.run.method != RowStream.method and (self.plates or self.told_files):
            spec = replace(spec, slips=self.screening.slips() or None)
        return with_limits(
            result if spec == result.spec else replace(result, spec=spec), self.signs
        )

    def algorithm(self) -> Algorithm:
        run = self.run
        return self.make(self.matrix.shape, run.n_columns, run.budget, self.known, run.options)

    def rounds_by_the_file(self) -> Iterator[Request]:
        """What the run asks for, up to and with the first round that the file cannot answer."""
        algorithm = self.algorithm()
        algorithm.run_state.apply_to(self.matrix)
        algorithm.run_state.withhold_warnings()
        while (request := algorithm.next_request()) is not None:
            yield request
            found, values = self.store.index.find(keys_of(request))
            if not found.all():
                return
            request.put(values)

    def skip_ahead(self, algorithm: Algorithm) -> None:
        """Takes a stream that has not started to its checkpoint."""
        if self.checkpoint and isinstance(algorithm, RowStream) and not algorithm.run_state.started:
            algorithm.run_state.restore(unpacked(self.checkpoint.state))

    def _known_values_now(self) -> Floats:
        """A run starts from a copy of its known cells, which a correction does not reach."""
        found, values = self.store.index.find(keys_of(self.known))
        if self.run.parent is None:  # its caller may have given other values than the file's
            found = found & np.isin(keys_of(self.known), self.amended)
        return np.where(found, values, self.known.values)

    def known_was_corrected(self) -> bool:
        return not np.array_equal(self._known_values_now(), self.known.values, equal_nan=True)

    def is_outdated(self) -> bool:
        """Whether its result rests on a value that has been corrected or confirmed since."""
        if self.run.result is not None and self._lacks_confirmations():
            return True
        if not len(self.corrected):
            return False
        requests = [*self.requests, self.inherited.request] if self.inherited else self.requests
        asked = any(np.isin(self.corrected, request.keys).any() for request in requests)
        return asked or self.known_was_corrected()

    def difference(self, number: int, request: Request) -> str | None:
        """How `request` differs from the logged one of that number, counted from 1."""
        logged, keys = self.requests[number - 1], keys_of(request)
        if np.array_equal(logged.keys, keys):
            return None
        words = (
            f"request {number} of run {self.run.id} differs: the log has {len(logged.keys):,} "
            f"cells ({logged.phase}), and now {len(keys):,} are asked for ({request.phase})"
        )
        if (new := ~np.isin(keys, logged.keys)).any():
            words += f", among them ({request.rows[new][0]}, {request.cols[new][0]})"
        elif len(keys) == len(logged.keys):
            words += ", the same cells in another order"
        return words

    def asked(self) -> int:
        """Cells of the run's requests."""
        earlier = self.checkpoint.cells if self.checkpoint else 0
        return earlier + sum(len(each.keys) for each in self.requests.recent)

    def answered(self) -> int:
        """Those of them that have a value."""
        found = (self.store.index.find(each.keys)[0] for each in self.requests.recent)
        return self.asked() - sum(int((~each).sum()) for each in found)

    def complete_rounds(self) -> int:
        return sum(bool(self.store.index.find(each.keys)[0].all()) for each in self.requests)

    def spent(self, prices: Prices) -> float:
        """The price of those cells."""
        answered = (each.keys[self.store.index.find(each.keys)[0]] for each in self.requests)
        return sum(float(prices(*positions(keys)).sum()) for keys in answered)

    def columns_begun(self) -> list[int]:
        """Those of which the run has asked for the whole, and has got some."""
        asked = (each.keys for each in self.requests if each.kind == "columns")
        answered = (positions(keys[self.store.index.find(keys)[0]])[1] for keys in asked)
        return [column for cols in answered for column in dict.fromkeys(cols.tolist())]

    def cells(self, *, whole_file: bool = False) -> CellIndex:
        """The run's known cells, and the file's cells that it asked for."""
        index = CellIndex()
        if whole_file:
            index.add(*self.store.index.entries())
        for request in () if whole_file else self.requests:
            found, values = self.store.index.find(request.keys)
            index.add(request.keys[found], values[found])
        keys = keys_of(self.known)
        new = ~index.find(keys)[0] & ~np.isin(keys, self.awaited)
        index.add(keys[new], self._known_values_now()[new])
        return index

    def make(
        self,
        shape: tuple[int, int],
        n_columns: int,
        budget: int,
        known: Cells,
        options: dict[str, Any],
    ) -> Algorithm:
        # Another package's method need not take `include` and `exclude`.
        options = {name: value for name, value in options.items() if not _is_empty_list(value)}
        options |= {"budget": budget, "seed": self.run.seed, "known": known}
        return make_algorithm(self.run.method, shape, n_columns, **options)


def _is_empty_list(value: object) -> bool:
    return isinstance(value, list) and not value


async def read_history(path: FilePath, run: int | None) -> History:
    """By default of the latest run."""
    async with Store(path) as store:
        return await History.load(store, run)


async def load_histories(store: Store, run: int | None) -> list[History]:
    """By default of all runs."""
    numbers = [each.id for each in await store.read(load_runs)] if run is None else [run]
    return [await History.load(store, number) for number in numbers]
