"""Approximate leverage score sampling: Algorithm 3 of Wang and Singh (JMLR 18, 2018).

    1. Measure m random whole rows.
    2. A column's score is its squared norm in the top k right singular vectors of those rows.
    3. Draw the columns in proportion to their scores, and measure them.

The paper gives no coefficients. Here they are least-squares fits on the sampled rows.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from streamcss.algorithms import sampling
from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.findings import Findings
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import matrix_shape, one_of, optional_count
from streamcss.model.coefficients import PaperEstimator
from streamcss.numerics.arrays import Ints
from streamcss.numerics.spectrum import column_leverage
from streamcss.results.inference import Provenance


class LeverageSampling(Algorithm):
    """Draws columns by their leverage scores within a sample of whole rows. Two rounds.

    Parameters
    ----------
    shape, n_columns, budget, seed, known, include, exclude
        As for every `Algorithm`.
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
        seed: int | None = None,
        known: Any = None,
        k: int | None = None,
        m: int | None = None,
        replace: bool = False,
        estimator: str = "regularised",
        include: Iterable[int] = (),
        exclude: Iterable[int] = (),
    ) -> None:
        self.k = optional_count("k", k)
        self.m = optional_count("m", m, 1, matrix_shape(shape)[0])
        self.replace = bool(replace)
        self.estimator = one_of("estimator", estimator, "regularised", "paper")
        common = {"seed": seed, "known": known, "include": include, "exclude": exclude}
        super().__init__(shape, n_columns, budget=budget, **common)

    def least_budget(self) -> int:
        return self._cost(self.m or 1)

    def choose(self) -> Choice:
        order = self.random("rows").permutation(self.shape[0])
        order = order[np.argsort(self._row_costs[order], kind="stable")]  # known rows first
        rows = yield from self.seen.rows(np.sort(order[: self._rows_to_measure()]))
        scores = column_leverage(rows, self.k or self.n_columns)
        columns = yield from self.draw_columns(scores, replace=self.replace)
        estimator = PaperEstimator() if self.estimator == "paper" else None
        repeats = len(columns) < self.n_columns
        return Findings(columns, "repeats" if repeats else None, Provenance(estimator=estimator))

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        return super().following(run, origin) | {"m": None}

    def planned_rounds(self) -> list[int]:
        m = self._rows_to_measure()
        rows = int(np.sort(self._row_costs)[:m].sum())
        return [rows, self._cost(m) - rows]

    def _rows_to_measure(self) -> int:
        return self.m or sampling.most_rows_within_budget(self.seen, self._cost)

    @cached_property
    def _row_costs(self) -> Ints:
        n_rows, n_cols = self.shape
        return n_cols - np.bincount(
            self.run_state.settings.known.entries()[0] % n_rows, minlength=n_rows
        )

    def _cost(self, m: int) -> int:
        rows = int(np.sort(self._row_costs)[:m].sum())
        columns = self.run_state.settings.cost_after_probe(self.seen.asked, m)
        return min(rows + columns, int(self._row_costs.sum()))
