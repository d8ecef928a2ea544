"""Spends more cells on a finished run: on the least certain ones, or on the likeliest hits."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.run_state import Choice, RunState
from streamcss.algorithms.sequel import Earlier, Sequel
from streamcss.arguments import one_of, real_number, whole_number
from streamcss.best_cells import WAYS, By
from streamcss.cells import cell_keys
from streamcss.description import Description
from streamcss.errors import ArgumentError
from streamcss.inference import Provenance
from streamcss.model.coefficients import HeldOut
from streamcss.numerics.arrays import Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss.prices import Prices, within_limit
from streamcss.selection import Selection
from streamcss.spec import Spec


class FollowUp(Algorithm):
    """Measures the cells that `result.next_cells` suggests, and learns between the rounds.

    Its result has the same columns, with predictions from all the cells.

    Parameters
    ----------
    result : Selection
    cells : int or float
        The most cells to measure: a number, or a share of the matrix.
    by : {"uncertainty", "high", "low", "row-high", "row-low", "value"}
        What to look for, as in `Selection.next_cells`.
    rounds : int
        Over which the cells are spread. More rounds find more. They keep to the run's `batch`.
    seed : int, optional
        It is logged, as for every run. The result and the values alone decide the requests.
    max_spend : float, optional
        The most money to spend, if the result has prices. Cells that it does not reach to are
        left out.

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import FollowUp, select
    >>> matrix = np.outer(np.arange(30.0), np.arange(40.0))
    >>> hunt = FollowUp(select(matrix, 1, budget=0.2, seed=0), cells=10, by="high")
    >>> while (request := hunt.next_request()) is not None:
    ...     request.fulfil(matrix[request.rows, request.cols])
    >>> float(hunt.result.best_cells().found.values[0]) == matrix.max()
    True
    """

    method = "follow-up"
    revision = 2
    compares_columns = True

    def __init__(
        self,
        result: Selection,
        cells: int | float,
        by: By = "uncertainty",
        rounds: int = 5,
        seed: int | None = None,
        max_spend: float | None = None,
    ) -> None:
        if not isinstance(result, Selection):
            raise ArgumentError(f"a follow-up starts from a Selection, not {result!r:.80}")
        held_out = result.provenance.held_out
        options = result.spec_to_go_on().as_options() | {
            "by": one_of("by", by, *WAYS),
            "rounds": whole_number("rounds", rounds),
            "columns": list(result.columns),
            "stop_reason": result.stop_reason,
            "compared_columns": result.provenance.compared_columns,
            "held_out": held_out and [held_out.keys.tolist(), int(held_out.unmeasured)],
        }
        if max_spend is not None:
            if result.spec.prices is None:
                raise ArgumentError("max_spend needs prices, and this result has none")
            # The option max_spend is part of the spec, and was for the run that chose the columns.
            options["money"] = real_number("max_spend", max_spend, zero=True)
        self._begin(result.matrix, cells, seed, result.measured, options)

    @classmethod
    def from_settings(cls, shape: tuple[int, int], n_columns: int, **keywords: Any) -> Self:
        if "by" not in keywords:
            raise ArgumentError("a follow-up starts from a result: use FollowUp(result, cells)")
        follow_up = cls.__new__(cls)
        budget, seed, known = (keywords.pop(name) for name in ("budget", "seed", "known"))
        FollowUp._begin(follow_up, Description(shape), budget, seed, known, keywords)
        return follow_up

    def _begin(self, matrix: Description, cells: Any, seed: Any, known: Any, options: Any) -> None:
        """From plain values alone, so that a logged one makes the same requests again."""
        self._options = {"columns": [], "include": [], "exclude": []} | options
        count, prices = max(len(self._options["columns"]), 1), options.get("prices")
        self.max_spend = options.get("money")
        super().__init__(matrix.shape, count, budget=cells, seed=seed, known=known)
        self.price_list = None if prices is None else Prices(prices, matrix.shape)
        settings = replace(self.run_state.settings, known_labels=matrix)
        self.run_state = RunState(self.method, settings, self.choose)

    @property
    def options(self) -> dict[str, Any]:
        """What makes this follow-up again, beyond the cells that it started from."""
        return dict(self._options)

    def __repr__(self) -> str:
        return f"<FollowUp: {self.budget:,} cells by {self._options['by']}>"

    def begin_with(self, rows: Ints, cols: Ints) -> None:
        """For sessions: the cells of its first round, if the result has named them already."""
        self._options["first_round"] = [rows.tolist(), cols.tolist()]

    def choose(self) -> Choice:
        spent = 0.0
        for count in self.planned_rounds():
            if (first := self._options.get("first_round")) and not self.seen.rounds:
                rows, cols = np.array(first, dtype=np.int64)
            else:
                rows, cols = self._so_far().next_cells(count, self._options["by"])
            if self.price_list and self.max_spend is not None:
                totals = spent + np.cumsum(self.price_list(rows, cols))
                fits = within_limit(totals, self.max_spend)
                rows, cols, spent = rows[fits], cols[fits], totals[fits].max(initial=spent)
            yield from self.seen.ask(cell_keys(rows, cols, self.shape[0]), "cells", "follow-up")
            if len(rows) < count and self._options.get("batch"):
                break  # only the last round may have a part of a batch
        return self._so_far()

    def _so_far(self) -> Selection:
        options, cells = self._options, CellIndex()
        cells.add(*self.seen.index.entries())
        held_out = None
        if options.get("held_out"):
            held_out = HeldOut(np.array(options["held_out"][0], np.int64), options["held_out"][1])
        provenance = Provenance(
            held_out, None, options["compared_columns"], None, self.seen.batches
        )
        facts = self.run_state.matrix, self.method, self.seed, list(options["columns"])
        return Selection(
            *facts,
            options["stop_reason"],
            self.seen.spent,
            cells,
            self.spec_from(options),
            provenance.with_more_cells(self.seen.spent),
        )

    def least_budget(self) -> int:
        return 0

    def planned_rounds(self) -> list[int]:
        batch = self._options.get("batch") or 1
        count = -(-self.budget // batch)  # the last may not be full
        rounds = min(self._options["rounds"], count)
        ends = np.cumsum([(count + at) // rounds * batch for at in reversed(range(rounds))])
        return [int(cells) for cells in np.diff(np.minimum(ends, self.budget), prepend=0)]

    @classmethod
    def spec_from(cls, options: dict[str, Any]) -> Spec:
        return Spec.from_options(options)

    @classmethod
    def plan_sequel(cls, options: dict[str, Any], earlier: Earlier) -> Sequel:
        if earlier.extended:
            raise ArgumentError("a follow-up cannot be extended; start another from its result")
        options = {name: value for name, value in options.items() if name != "first_round"}
        if earlier.money is not None:
            options = options | {"money": earlier.money}
        return Sequel(options | {"rounds": max(options["rounds"] - earlier.rounds, 1)}, True)
