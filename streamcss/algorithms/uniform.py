"""The baseline: columns chosen at random."""

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.observations import Steps


class UniformSampling(Algorithm):
    """Every column is equally likely. The rest of the budget buys cells for the coefficients.

    Parameters
    ----------
    shape, n_columns, budget, seed, known, include, exclude
        As for every `Algorithm`.
    """

    method = "uniform"

    def least_budget(self) -> int:
        return self.cost_with_probe(0)

    def planned_rounds(self) -> list[int]:
        return self._probe_then_columns()

    def choose(self) -> Steps[list[int]]:
        yield from self.probe()
        return (yield from self.draw_columns(np.ones(self.shape[1])))
