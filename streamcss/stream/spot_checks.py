"""Which cells of a row to measure besides the chosen columns."""

from functools import cached_property

import numpy as np

from streamcss.numerics.randomness import RandomSource
from streamcss.stream.faults import FaultDetector
from streamcss.stream.setting import Setting


class SpotChecks:
    """Goes through the columns in random order, again and again. A dear one sits some turns out."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self._seed = setting, setting.run.seed
        self._phases = RandomSource(self._seed, "turns sat out").uniform(setting.n_cols)
        self._turns, self._retried_last = 0, False
        self._waiting: list[int] = []

    def draw(
        self, row: int, panel: list[int], faults: FaultDetector, cells: int, money: float
    ) -> list[int]:
        """The row's columns in order: the `panel`, and more within these `cells` and this `money`.

        A retired column is tried when it is due, in every other check at most.
        """
        prices, is_free = self.setting.prices, ~self.setting.too_dear
        is_free[panel] = False
        due = [column for column in faults.due(row) if is_free[column]]
        others, wanted = set(np.flatnonzero(is_free & ~faults.retired).tolist()), list(panel)
        money -= prices[panel].sum()
        while len(wanted) < cells and (due or others):
            is_retry = bool(due) and not (self._retried_last and others)
            column = due[0] if is_retry else self._next_among(others)
            # It waits for the money. Passing it over would leave dear columns out of R².
            if prices[column] > money:
                break
            wanted.append(due.pop(0) if is_retry else self._waiting.pop())
            others.discard(column)
            money, self._retried_last = money - prices[column], is_retry
        return sorted(wanted)

    def _next_among(self, columns: set[int]) -> int:
        rates = self.setting.rates
        while not self._waiting or self._waiting[-1] not in columns:
            if self._waiting:
                self._waiting.pop()
                continue
            order = self.random.permutation(len(rates))
            takes_part = (self._phases + self._turns * rates) % 1 < rates
            self._waiting = order[takes_part[order]].tolist()
            self._turns += 1
        return self._waiting[-1]

    @cached_property
    def random(self) -> RandomSource:
        """No checkpoint has it, so it starts by passing over the turns so far."""
        random = RandomSource(self._seed, "spot checks")
        for _ in range(self._turns):
            random.uniform(self.setting.n_cols)
        return random
