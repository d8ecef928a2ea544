"""Approximate leverage score sampling: Algorithm 3 of Wang and Singh (JMLR 18, 2018).

    1. Measure m random whole rows.
    2. A column's score is its squared norm in the top k right singular vectors of those rows.
    3. Draw the columns in proportion to their scores, and measure them.

The paper gives no coefficients. Here they are least-squares fits on the sampled rows.
"""

from functools import cached_property
from typing import Unpack

import numpy as np

from streamcss.algorithms.paper import ESTIMATORS, Common, PaperMethod
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import matrix_shape, one_of, optional_count
from streamcss.numerics.arrays import Ints
from streamcss.numerics.spectrum import column_leverage


class LeverageSampling(PaperMethod):
    """Draws columns by their leverage scores within a sample of whole rows. Two rounds.

    Parameters
    ----------
    shape, n_columns, budget, **common
        As for every `Algorithm`, with its `seed`, `known`, `include` and `exclude`.
    k : int, optional
        The target rank; by default `n_columns`.
    m : int, optional
        Rows to measure. By default, all that the chosen columns leave of the budget.
    replace : bool
        Draw with replacement, as the paper's theorem does. Repeats count once.
    estimator : {"regularised", "paper"}
        Of the coefficients: from the factor model, or as the paper gives them.

    References
    ----------
    Wang and Singh, "Provably correct algorithms for matrix column subset selection with
    selectively sampled data", JMLR 18, 2018, Algorithm 3.
    """

    method = "leverage"

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        *,
        budget: int | float,
        k: int | None = None,
        m: int | None = None,
        replace: bool = False,
        estimator: str = "regularised",
        **common: Unpack[Common],
    ) -> None:
        self.k = optional_count("k", k)
        self.m = optional_count("m", m, 1, matrix_shape(shape)[0])
        self.replace = bool(replace)
        self.estimator = one_of("estimator", estimator, *ESTIMATORS)
        super().__init__(shape, n_columns, budget=budget, **common)

    def least_budget(self) -> int:
        return self._cost(self.m or 1)

    def choose(self) -> Choice:
        order = self.random("rows").permutation(self.shape[0])
        order = order[np.argsort(self._row_costs[order], kind="stable")]  # known rows first
        rows = yield from self.seen.rows(np.sort(order[: self.m or self._deepest(self._cost)]))
        scores = column_leverage(rows, self.k or self.n_columns)
        return self._findings((yield from self.draw_columns(scores, replace=self.replace)))

    def planned_rounds(self) -> list[int]:
        m = self.m or self._deepest(self._cost)
        rows = int(np.sort(self._row_costs)[:m].sum())
        return [rows, self._cost(m) - rows]

    @cached_property
    def _row_costs(self) -> Ints:
        """Before the run has measured anything."""
        return self.shape[1] - self.seen.asked_by_row()

    def _cost(self, m: int) -> int:
        rows = int(np.sort(self._row_costs)[:m].sum())
        return min(rows + self._cost_of_choice(m), int(self._row_costs.sum()))
