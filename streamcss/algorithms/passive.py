"""What the passive methods share: they see one random sample, with zeros for all other cells."""

from abc import abstractmethod

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.observations import Steps
from streamcss.numerics.arrays import Mask
from streamcss.numerics.sample import Sample


class PassiveAlgorithm(Algorithm):
    """With `known` cells any budget works, 0 included. What the budget does not reach of the
    chosen columns is then estimated, and marked in `Selection.gaps`."""

    @abstractmethod
    def pick(self, sample: Sample, allowed: Mask, count: int) -> list[int]:
        """Up to `count` of the allowed columns."""

    def least_budget(self) -> int:
        return 0 if len(self.run_state.settings.known) else self.cost_with_probe(1)

    def planned_rounds(self) -> list[int]:
        return self._probe_then_columns()

    def choose(self) -> Steps[list[int]]:
        if self.cost_with_probe(0) <= self.seen.left:
            yield from self.probe()
        sample, count = self.seen.sample(), self.n_columns - len(self.include)
        allowed = self.candidates() & (sample.counts > 0)
        picked = self.pick(sample, allowed, count) if count and allowed.any() else []
        # When the sample gives no reason to prefer any of the rest, take the fullest.
        allowed[picked] = False
        rest = np.flatnonzero(allowed)[np.argsort(-sample.counts[allowed], kind="stable")]
        columns: list[int] = self.include + picked + rest[: count - len(picked)].tolist()
        costs = np.cumsum(self.shape[0] - self.seen.asked[columns])
        yield from self.seen.columns(columns[: np.searchsorted(costs, self.seen.left, "right")])
        return columns
