"""Spends more cells on a finished run: on the least certain ones, or on the likeliest hits."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from streamcss.algorithms.continuation import Continuation
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import one_of, real_number, whole_number
from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.data.description import Description
from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError
from streamcss.model.coefficients import HeldOut
from streamcss.results.best_cells import WAYS, By
from streamcss.results.inference import Provenance
from streamcss.selection import Selection


class FollowUp(Continuation):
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
    arguments: ClassVar[tuple[str, ...]] = "by", "rounds", "max_spend"
    _logged_option = "compared_columns"

    def __init__(
        self,
        result: Selection,
        cells: int | float,
        by: By = "uncertainty",
        rounds: int = 5,
        seed: int | None = None,
        max_spend: float | None = None,
    ) -> None:
        options = self._inherited(result, max_spend) | {
            "by": one_of("by", by, *WAYS),
            "rounds": whole_number("rounds", rounds),
        }
        held_out = result.provenance.held_out
        options["held_out"] = held_out and [held_out.keys.tolist(), int(held_out.unmeasured)]
        options = result.spec_to_go_on().as_options() | options
        self._begin(result.matrix, options, budget=cells, seed=seed, known=result.measured)

    def _inherited(self, result: Selection, max_spend: float | None) -> dict[str, Any]:
        """The options that say what it goes on from, and with how much money."""
        if not isinstance(result, Selection):
            raise ArgumentError(f"a {self.method} starts from a Selection, not {result!r:.80}")
        if max_spend is not None:
            if result.spec.prices is None:
                raise ArgumentError("max_spend needs prices, and this result has none")
            max_spend = real_number("max_spend", max_spend, zero=True)
        return {
            "columns": list(result.columns),
            "stop_reason": result.stop_reason,
            "compared_columns": result.provenance.compared_columns,
            "max_spend": max_spend,
        }

    def __repr__(self) -> str:
        return f"<FollowUp: {self.budget:,} cells by {self._options['by']}>"

    def choose(self) -> Choice:
        seen, spent, n_rows = self.seen, 0.0, self.shape[0]
        for count in self.planned_rounds():
            # The pending cells are among the best, so the next ones allow for what they will tell.
            result = self.so_far(seen.cells_in_hand())
            rows, cols = result.next_cells(count + len(seen.pending), self._options["by"])
            keys = cell_keys(rows, cols, n_rows)
            keys = keys[~np.isin(keys, seen.pending)][:count]
            if self.price_list and self.max_spend is not None:
                prices = self.price_list(*cell_positions(keys, n_rows))
                fits = within_limit(spent + np.cumsum(prices), self.max_spend)
                keys, spent = keys[fits], spent + prices[fits].sum()
            yield from seen.ask(keys, "cells", "follow-up", self.budget)
            if len(keys) < count and self.spec.batch:
                break  # only the last round may have a part of a batch
        yield from seen.wait()
        return replace(self.so_far(self.measured), provisional=False)

    def so_far(self, cells: Cells, spec: Spec | None = None) -> Selection:
        options, spent = self._options, len(cells) - len(self.run_state.settings.known)
        if held_out := options.get("held_out"):
            held_out = HeldOut(np.array(held_out[0], np.int64), held_out[1])
        provenance = Provenance(
            held_out, compared_columns=options["compared_columns"], batches=self.seen.batches
        )
        facts = self.run_state.matrix, self.method, self.seed, list(options["columns"])
        basis = cells.indexed(self.shape[0]), spec or self.spec, provenance.with_more_cells(spent)
        return Selection(*facts, options["stop_reason"], spent, *basis, provisional=True)

    def planned_rounds(self) -> list[int]:
        batch = self.spec.batch or 1
        count = -(-self.budget // batch)  # the last may not be full
        rounds = min(self._options.get("rounds", count), count)  # a new row: one for each batch
        ends = np.cumsum([(count + at) // rounds * batch for at in reversed(range(rounds))])
        return list(map(int, np.diff(np.minimum(ends, self.budget), prepend=0)))

    @classmethod
    def remembered(cls, run: Logged) -> tuple[Description, Cells, list[int] | None]:
        return *super().remembered(run)[:2], run.options["columns"]

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        return run.rounds_left(1, "rounds")
