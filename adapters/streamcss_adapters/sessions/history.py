"""What a file knows of one run, and the algorithms that repeat it or follow on from it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamcss import Algorithm, BudgetError, Cells, Request, Selection
from streamcss.algorithms.registry import make_algorithm
from streamcss.cells import cell_keys, cell_positions
from streamcss.numerics.arrays import Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss_adapters.storage.runs import LoggedRequest, Run, load_known, load_requests, load_run
from streamcss_adapters.storage.store import Store

# These fix how much is sampled. A run that follows on samples what its own budget allows.
_SAMPLE_SIZES = ("m", "m1", "m2")


def result_facts(result: Selection) -> dict[str, Any]:
    """A result as plain data: what is logged, and what `--json` prints."""
    names = ("columns", "labels", "cells_measured", "stop_reason", "seed", "method")
    estimate = result.estimated_error
    return {
        "shape": list(result.shape),
        **{name: getattr(result, name) for name in names},
        "estimated_error": None if estimate is None else estimate._asdict(),
    }


@dataclass
class History:
    store: Store
    run: Run
    known: Cells
    requests: list[LoggedRequest]
    required: list[int]  # the columns that the user included, in the first run of this line

    @classmethod
    async def load(cls, store: Store, number: int | None) -> "History":
        async def read() -> History:
            run = await load_run(store.database, number)
            known = await load_known(store.database, run, store.matrix.shape[0])
            first = run
            while first.parent is not None:
                first = await load_run(store.database, first.parent)
            requests = await load_requests(store.database, run)
            return cls(store, run, known, requests, first.options["include"])

        await store.sync()  # a write that failed may still hold a part of the log
        history = await store.database.read(read)
        await store.sync()  # so that every answer that the log speaks of is at hand
        return history

    def algorithm(self) -> Algorithm:
        run = self.run
        return self._make(run.n_columns, run.budget, self.known, run.options)

    def keys_of(self, request: Request) -> Ints:
        return cell_keys(request.rows, request.cols, self.store.matrix.shape[0])

    def difference(self, number: int, request: Request) -> str | None:
        """How `request` differs from the logged one of that number, counted from 1."""
        logged, keys = self.requests[number - 1], self.keys_of(request)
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

    def answered(self) -> int:
        """Cells of the run's requests that have a value."""
        return sum(int(self.store.index.find(each.keys)[0].sum()) for each in self.requests)

    def cells(self, *, whole_file: bool = False) -> CellIndex:
        """The run's known cells, and the file's cells that it asked for."""
        index, n_rows = CellIndex(), self.store.matrix.shape[0]
        if whole_file:
            index.add(*self.store.index.entries())
        for request in () if whole_file else self.requests:
            found, values = self.store.index.find(request.keys)
            index.add(request.keys[found], values[found])
        keys = cell_keys(self.known.rows, self.known.cols, n_rows)
        new = ~index.find(keys)[0]  # the file's value wins: it may have been corrected since
        index.add(keys[new], self.known.values[new])
        return index

    def successor(self, n_columns: int, budget: int, *, extending: bool) -> tuple[Algorithm, int]:
        """An algorithm that knows every cell in the file and spends the rest of `budget`, and the
        number of cells that count as spent already."""
        run, n_rows = self.run, self.store.matrix.shape[0]
        carried = run.carried + self.answered()
        keys, values = self.cells(whole_file=True).entries()
        known = Cells(*cell_positions(keys, n_rows), values)
        options = {name: value for name, value in run.options.items() if name not in _SAMPLE_SIZES}
        kept = self._columns_bought() if not extending or n_columns > run.n_columns else []
        options["include"] = list(dict.fromkeys(self.required + kept))[:n_columns]
        rounds_left = (options.get("max_rounds") or math.inf) - len(self.requests)
        if extending and run.result and run.result["stop_reason"] == "target_error":
            options["target_error"] = None  # or it would stop where it stopped before
        elif not extending and options.get("max_rounds"):
            options["max_rounds"] = max(rounds_left, 2)
        try:
            algorithm = self._make(n_columns, max(budget - carried, 0), known, options)
            if not extending and (run.result or rounds_left < 2):  # no time for another probe
                algorithm = self._make(n_columns, algorithm.least_budget(), known, options)
            return algorithm, carried
        except BudgetError as error:
            raise BudgetError(
                f"{carried:,} cells are spent, and going on to {n_columns} columns takes a budget "
                f"of at least {carried + error.least} cells in all, not {budget}",
                least=carried + error.least,
            ) from None

    def _columns_bought(self) -> list[int]:
        if self.run.result is not None:
            return list(self.run.result["columns"])
        bought: list[int] = list(self.run.options["include"])
        for request in self.requests:
            if request.kind == "columns":
                cols = (
                    request.keys[self.store.index.find(request.keys)[0]]
                    // self.store.matrix.shape[0]
                )
                bought += dict.fromkeys(cols.tolist())
        return [column for column in bought if column not in self.run.options["exclude"]]

    def _make(
        self, n_columns: int, budget: int, known: Cells, options: dict[str, Any]
    ) -> Algorithm:
        run, shape = self.run, self.store.matrix.shape
        # Another package's method need not take `include` and `exclude`.
        options = {name: value for name, value in options.items() if value != []}
        return make_algorithm(
            run.method, shape, n_columns, budget=budget, seed=run.seed, known=known, **options
        )
