"""Spends more cells on a finished run: on the least certain ones, or on the likeliest hits."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import one_of, real_number, whole_number
from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.data.description import Description
from streamcss.data.prices import within_limit
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError
from streamcss.model.coefficients import HeldOut
from streamcss.numerics.arrays import among
from streamcss.results.best_cells import WAYS, By
from streamcss.results.inference import Provenance
from streamcss.selection import Selection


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
    chooses = False
    arguments = "by", "rounds", "max_spend"
    _logged_option = "by"  # only the options of a logged run have it
    _how_to_start = "a follow-up starts from a result: use FollowUp(result, cells)"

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
        if max_spend is not None and result.spec.prices is None:
            raise ArgumentError("max_spend needs prices, and this result has none")
        money = None if max_spend is None else real_number("max_spend", max_spend, zero=True)
        self._begin(result.matrix, cells, seed, result.measured, options | {"max_spend": money})

    @classmethod
    def from_settings(cls, shape: tuple[int, int], n_columns: int, **keywords: Any) -> Self:
        if cls._logged_option not in keywords:
            raise ArgumentError(cls._how_to_start)
        run = cls.__new__(cls)
        budget, seed, known = (keywords.pop(name) for name in ("budget", "seed", "known"))
        cls._begin(run, Description(shape), budget, seed, known, keywords)
        return run

    def _begin(self, matrix: Description, cells: Any, seed: Any, known: Any, options: Any) -> None:
        """From plain values alone, so that a logged one makes the same requests again."""
        self._options, self._asked_for = options, Spec.from_options(options)
        count, include = max(len(options["columns"]), 1), self._asked_for.include
        rules = {"include": include[:count], "exclude": self._asked_for.exclude}
        super().__init__(matrix.shape, count, budget=cells, seed=seed, known=known, **rules)
        self.run_state.settings = replace(self.run_state.settings, known_labels=matrix)
        self.run_state.matrix = matrix

    @property
    def options(self) -> dict[str, Any]:
        """What makes this follow-up again, beyond the cells that it started from."""
        return dict(self._options)

    def __repr__(self) -> str:
        return f"<FollowUp: {self.budget:,} cells by {self._options['by']}>"

    def choose(self) -> Choice:
        seen, spent = self.seen, 0.0
        for count in self.planned_rounds():
            # The pending cells are among the best, so the next ones allow for what they will tell.
            result = self.so_far(seen.cells_in_hand())
            rows, cols = result.next_cells(count + len(seen.pending), self._options["by"])
            keys = cell_keys(rows, cols, self.shape[0])
            keys = keys[~among(keys, seen.pending)][:count]
            if self.price_list and self.max_spend is not None:
                totals = spent + np.cumsum(self.price_list(*cell_positions(keys, self.shape[0])))
                fits = within_limit(totals, self.max_spend)
                keys, spent = keys[fits], totals[fits].max(initial=spent)
            yield from seen.ask(keys, "cells", "follow-up", self.budget)
            if len(keys) < count and self.spec.batch:
                break  # only the last round may have a part of a batch
        yield from seen.wait()
        return replace(self.so_far(seen.cells_in_hand()), provisional=False)

    def so_far(self, cells: Cells, spec: Spec | None = None) -> Selection:
        options, spent = self._options, len(cells) - len(self.run_state.settings.known)
        held_out = None
        if options.get("held_out"):
            held_out = HeldOut(np.array(options["held_out"][0], np.int64), options["held_out"][1])
        provenance = Provenance(
            held_out, None, options["compared_columns"], None, self.seen.batches
        )
        facts = self.run_state.matrix, self.method, self.seed, list(options["columns"])
        basis = cells.indexed(self.shape[0]), spec or self.spec, provenance.with_more_cells(spent)
        return Selection(*facts, options["stop_reason"], spent, *basis, provisional=True)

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
    def remembered(cls, run: Logged) -> tuple[Description, Cells, list[int] | None]:
        return *super().remembered(run)[:2], run.options["columns"]

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        return {"rounds": max(run.options["rounds"] - run.rounds, 1)}
