"""Active norm sampling: Algorithm 1 of Wang and Singh (JMLR 18, 2018).

1. Measure m1 random cells of each column, and estimate its squared norm c_j.
2. Draw the columns in proportion to c_j, and measure them.
3. Measure m2 * n_cols * c_j / sum(c) fresh random cells of column j. Scaled up, with zeros
   elsewhere, they form an unbiased estimate M' of the matrix. The coefficients are C⁺ M'.
"""

from typing import Unpack

import numpy as np

from streamcss.algorithms.paper import ESTIMATORS, Common, PaperMethod
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import matrix_shape, one_of, optional_count
from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Floats, Ints, divide, slices
from streamcss.numerics.randomness import RowOrders


class NormSampling(PaperMethod):
    """Draws columns in proportion to their estimated squared norms. Three rounds.

    Parameters
    ----------
    shape, n_columns, budget, **common
        As for every `Algorithm`, with its `seed`, `known`, `include` and `exclude`.
    m1, m2 : int, optional
        Cells per column in the first pass, and on average in the second. By default the two passes
        share equally what the chosen columns leave of the budget.
    replace : bool
        Draw with replacement, as the paper's theorem does. Repeats count once.
    estimator : {"regularised", "paper"}
        Of the coefficients: from the factor model, or as the paper gives them.

    References
    ----------
    Wang and Singh, "Provably correct algorithms for matrix column subset selection with
    selectively sampled data", JMLR 18, 2018, Algorithm 1.
    """

    method = "norm"

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        *,
        budget: int | float,
        m1: int | None = None,
        m2: int | None = None,
        replace: bool = False,
        estimator: str = "regularised",
        **common: Unpack[Common],
    ) -> None:
        n_rows = matrix_shape(shape)[0]
        self.m1 = optional_count("m1", m1, 1, n_rows)
        self.m2 = optional_count("m2", m2, 0, n_rows)
        self.replace = bool(replace)
        self.estimator = one_of("estimator", estimator, *ESTIMATORS)
        super().__init__(shape, n_columns, budget=budget, **common)

    def least_budget(self) -> int:
        return self._cost(self.m1 or 1)

    def choose(self) -> Choice:
        yield from self.probe(self._first_pass())
        norms = self.seen.sample().squared_norms()
        columns = yield from self.draw_columns(norms, replace=self.replace)
        second_pass = self._second_pass(norms)
        yield from self.seen.ask(second_pass, "cells", "second pass")
        return self._findings(columns, second_pass)

    def _first_pass(self) -> int:
        most = self._deepest(self._cost)
        # A budget that covers the whole matrix need not be shared.
        shared = self.m2 is None and most < self.shape[0]
        return self.m1 or ((most + 1) // 2 if shared else most)

    def planned_rounds(self) -> list[int]:
        m1 = self._first_pass()
        both, columns = self.cost_with_probe(m1), self._cost_of_choice(m1)
        total = self.seen.reach if self.m2 is None else self._cost(m1)
        return [both - columns, columns, total - both]

    def _cost(self, m1: int) -> int:
        return min(self.cost_with_probe(m1) + (self.m2 or 0) * self.shape[1], self.seen.unmeasured)

    def _second_pass(self, norms: Floats) -> Ints:
        n_rows, n_cols = self.shape
        whole = self.seen.whole
        total = self.seen.left if self.m2 is None else min(self.m2 * n_cols, self.seen.left)
        running = np.cumsum(norms * ~whole)
        # Rounding the running total, not each count, keeps the sum within the budget.
        counts = np.diff(np.floor(divide(running, running[-1]) * total), prepend=0)
        counts = np.where(whole, n_rows, np.minimum(counts, n_rows)).astype(np.int64)
        orders = RowOrders(self.random("second pass"), self.shape)
        parts = slices(n_cols, int(counts.mean()) + 1)
        drawn = (orders.first(part, counts[part]) for part in parts)
        return np.concatenate([np.sort(cell_keys(*cells, n_rows)) for cells in drawn])
