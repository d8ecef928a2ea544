"""Active iterative norm sampling: Algorithm 2 of Wang and Singh (JMLR 18, 2018).

1. Measure m random cells of each column.
2. Repeat k times: fit every column's cells by the span of the columns chosen so far, draw a
   column in proportion to its squared residual, and measure it.
3. Oversampling: the same, for T = (k+1) log(k+1) rounds that draw 5k columns at once, and
   10k / (epsilon * delta) in the last.
4. The coefficients are the least-squares fits of step 2 against all the chosen columns.
"""

import math
from typing import Any, Unpack

import numpy as np

from streamcss.algorithms.logged import Logged
from streamcss.algorithms.paper import ESTIMATORS, Common, PaperMethod
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import matrix_shape, one_of, optional_count, optional_number, whole_number
from streamcss.errors import ArgumentError
from streamcss.numerics.lazy_draw import LazyResiduals
from streamcss.numerics.projection import Basis


def oversampling_rounds(k: int, epsilon: float, delta: float) -> list[int]:
    """How many columns each round of step 3 draws."""
    rounds = math.ceil((k + 1) * math.log(k + 1))
    return [5 * k] * (rounds - 1) + [math.ceil(round(10 * k / (epsilon * delta), 9))]


class IterativeNormSampling(PaperMethod):
    """Draws each column in proportion to what the earlier ones leave of it. A round a column.

    Parameters
    ----------
    shape, n_columns, budget, **common
        As for every `Algorithm`, with its `seed`, `known`, `include` and `exclude`.
    m : int, optional
        Cells per column in the probe. By default, all that the chosen columns leave of the budget.
    k, epsilon, delta : optional
        Given together, they run the paper's whole schedule for target rank k. `n_columns` is then
        a ceiling that the schedule has to fit under.
    max_rounds : int, optional
        The most requests to make, at least 2. Columns are then drawn in batches.
    estimator : {"regularised", "paper"}
        Of the coefficients: from the factor model, or as the paper gives them.

    References
    ----------
    Wang and Singh, "Provably correct algorithms for matrix column subset selection with
    selectively sampled data", JMLR 18, 2018, Algorithm 2.
    """

    method = "iterative"

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        *,
        budget: int | float,
        m: int | None = None,
        k: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        max_rounds: int | None = None,
        estimator: str = "regularised",
        **common: Unpack[Common],
    ) -> None:
        shape = matrix_shape(shape)
        self.m = optional_count("m", m, 1, shape[0])
        self.k = optional_count("k", k)
        self.max_rounds = optional_count("max_rounds", max_rounds, least=2)
        self.estimator = one_of("estimator", estimator, *ESTIMATORS)
        self.epsilon = optional_number("epsilon", epsilon)
        self.delta = optional_number("delta", delta, 1)
        self._oversampling: list[int] = []
        if self.k and self.epsilon and self.delta:
            self._oversampling = oversampling_rounds(self.k, self.epsilon, self.delta)
            n_columns = self._scheduled_columns(self.k, shape, n_columns)
        elif self.k or self.epsilon or self.delta:
            raise ArgumentError("k, epsilon and delta set the schedule together: give all three")
        super().__init__(shape, n_columns, budget=budget, **common)

    def least_budget(self) -> int:
        return self.cost_with_probe(self.m or (self.n_columns + 1 if self.k else 1))

    def choose(self) -> Choice:
        yield from self.probe(self.m)
        basis = Basis(self.shape[0], self.n_columns)
        residuals = LazyResiduals(self.seen.sample(), basis, self.candidates(), self.seen.whole)
        random, chosen = self.random("columns"), list(self.include)
        for column in (yield from self.seen.columns(chosen)).T:
            basis.add(column)
        for count, phase in self._rounds():
            drawn: list[int] = []
            while len(drawn) < count and basis.rank < self.shape[0]:
                if (index := residuals.draw(random)) is None:
                    break
                residuals.remove(index)
                drawn.append(index)
            if not drawn:
                break
            for column in (yield from self.seen.columns(drawn, phase)).T:
                basis.add(column)
            chosen += drawn
        return self._findings(chosen)

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        goes_on = origin != "extended" and not run.result
        return super().following(run, origin) | (run.rounds_left(2) if goes_on else {})

    def planned_rounds(self) -> list[int]:
        level = self.m or self._deepest(self.cost_with_probe)
        dearest = self.shape[0] - max(level, int(self.seen.asked.min()))
        later = [count * dearest for count, _ in self._rounds()]
        total = self.cost_with_probe(level) if self.m else self.seen.reach
        return [total - sum(later), *later]

    def _rounds(self) -> list[tuple[int, str]]:
        """How many columns each draws, and its phase."""
        planned = [(1, "columns")] * (self.k or self.n_columns)
        planned += [(count, "oversampling") for count in self._oversampling]
        rounds, skip = [], len(self.include)  # included columns take the first places
        for count, phase in planned:
            if count > skip:
                rounds.append((count - skip, phase))
            skip = max(0, skip - count)
        if self.max_rounds is None or len(rounds) < self.max_rounds:
            return rounds
        batches = np.array_split(range(len(rounds)), self.max_rounds - 1)
        return [(sum(rounds[at][0] for at in batch), rounds[batch[-1]][1]) for batch in batches]

    def _scheduled_columns(self, k: int, shape: tuple[int, int], n_columns: int) -> int:
        total = k + sum(self._oversampling)
        limits = [
            (shape[1], f"the matrix has {shape[1]}"),
            (shape[0] - 1, f"the fits need more rows than that, and the matrix has {shape[0]}"),
            ((self.m or shape[0]) - 1, f"the fits need more samples than that, and m is {self.m}"),
            (whole_number("n_columns", n_columns), f"n_columns is {n_columns}"),
        ]
        for limit, reason in limits:
            if total > limit:
                raise ArgumentError(
                    f"the schedule for k={k}, epsilon={self.epsilon:g}, delta={self.delta:g} "
                    f"takes {total} columns, but {reason}"
                )
        return total
