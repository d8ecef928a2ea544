"""Active norm sampling: Algorithm 1 of Wang and Singh (JMLR 18, 2018).

1. Measure m1 random cells of each column, and estimate its squared norm c_j.
2. Draw the columns in proportion to c_j, and measure them.
3. Measure m2 * n_cols * c_j / sum(c) fresh random cells of column j. Scaled up, with zeros
   elsewhere, they form an unbiased estimate M' of the matrix. The coefficients are C⁺ M'.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamcss.algorithms import sampling
from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.findings import Findings
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import matrix_shape, one_of, optional_count
from streamcss.cells import cell_keys
from streamcss.model.coefficients import PaperEstimator
from streamcss.numerics.arrays import Floats, Ints, divide, slices
from streamcss.numerics.randomness import RowOrders
from streamcss.results.inference import Provenance


class NormSampling(Algorithm):
    """Draws columns in proportion to their estimated squared norms. Three rounds.

    Parameters
    ----------
    shape, n_columns, budget, seed, known, include, exclude
        As for every `Algorithm`.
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
        seed: int | None = None,
        known: Any = None,
        m1: int | None = None,
        m2: int | None = None,
        replace: bool = False,
        estimator: str = "regularised",
        include: Iterable[int] = (),
        exclude: Iterable[int] = (),
    ) -> None:
        n_rows = matrix_shape(shape)[0]
        self.m1 = optional_count("m1", m1, 1, n_rows)
        self.m2 = optional_count("m2", m2, 0, n_rows)
        self.replace = bool(replace)
        self.estimator = one_of("estimator", estimator, "regularised", "paper")
        common = {"seed": seed, "known": known, "include": include, "exclude": exclude}
        super().__init__(shape, n_columns, budget=budget, **common)

    def least_budget(self) -> int:
        return self._cost(self.m1 or 1)

    def choose(self) -> Choice:
        yield from self.probe(self._first_pass())
        norms = self.seen.sample().squared_norms()
        columns = yield from self.draw_columns(norms, replace=self.replace)
        second_pass = self._second_pass(norms)
        yield from self.seen.ask(second_pass, "cells", "second pass")
        estimator = PaperEstimator(second_pass) if self.estimator == "paper" else None
        repeats = len(columns) < self.n_columns
        return Findings(columns, "repeats" if repeats else None, Provenance(estimator=estimator))

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        return super().following(run, origin) | {"m1": None, "m2": None}

    def _first_pass(self) -> int:
        most = sampling.most_rows_within_budget(self.seen, self._cost)
        # A budget that covers the whole matrix need not be shared.
        shared = self.m2 is None and most < self.shape[0]
        return self.m1 or ((most + 1) // 2 if shared else most)

    def planned_rounds(self) -> list[int]:
        m1 = self._first_pass()
        columns = self.run_state.settings.cost_after_probe(self.seen.asked, m1)
        first = self.cost_with_probe(m1) - columns
        rest = sampling.probe_then(self.seen, [first, columns])[0]
        return [first, columns, rest if self.m2 is None else min(rest, self.m2 * self.shape[1])]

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
