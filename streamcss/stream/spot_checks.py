"""Which cells of a row to measure besides the chosen columns."""

from typing import Any

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss.numerics.randomness import RandomSource
from streamcss.stream import tuning

_AT_ONCE = 2**16


def check_rates(prices: Floats, cells_per_row: float) -> Floats:
    """How often each column is checked, as a share of how often the cheapest are.

    One over the root of the price gives the best estimate of a sum for the money (Neyman's
    allocation). No column is checked twice in a row's turn, so many cells need dearer ones too.
    """
    if not prices.any():
        return np.ones(len(prices))
    cheap = max(prices.min(), tuning.AS_IF_FREE * float(np.median(prices[prices > 0])))
    while True:
        rates = np.sqrt(cheap / np.maximum(prices, cheap))
        if rates.sum() >= min(cells_per_row, len(prices)):
            return np.asarray(np.maximum(rates, tuning.LEAST_RATE))
        cheap *= 1.25


class SpotChecks:
    """Goes through the columns in random order, again and again. A dear one sits some turns out."""

    def __init__(self, seed: int, prices: Floats, rates: Floats) -> None:
        self._random, self._prices, self._rates = RandomSource(seed, "spot checks"), prices, rates
        self._phases = RandomSource(seed, "turns sat out").uniform(len(rates))
        self._turns, self._retried_last = 0, False
        self._waiting: list[int] = []

    def draw(
        self, panel: list[int], left_out: list[int], due: list[int], cells: int, money: float
    ) -> list[int]:
        """The row's columns in order: the `panel`, and more within these `cells` and this `money`.

        Of those `left_out`, only the ones `due` are tried, in every other check at most.
        """
        wanted, due = set(panel), [column for column in due if column not in panel]
        money -= self._prices[panel].sum()
        others = set(range(len(self._rates))).difference(panel, left_out)
        while len(wanted) < cells and (due or others):
            is_retry = bool(due) and not (self._retried_last and others)
            column = due[0] if is_retry else self._next_among(others)
            # It waits for the money. Passing it over would leave dear columns out of R².
            if self._prices[column] > money:
                break
            wanted.add(due.pop(0) if is_retry else self._waiting.pop())
            others.discard(column)
            money, self._retried_last = money - self._prices[column], is_retry
        return sorted(wanted)

    def _next_among(self, columns: set[int]) -> int:
        while not self._waiting or self._waiting[-1] not in columns:
            if self._waiting:
                self._waiting.pop()
                continue
            order = self._random.permutation(len(self._rates))
            takes_part = (self._phases + self._turns * self._rates) % 1 < self._rates
            self._waiting, self._turns = order[takes_part[order]].tolist(), self._turns + 1
        return self._waiting[-1]

    def state(self) -> list[Any]:
        return [self._turns, self._retried_last, np.array(self._waiting, dtype=np.int64)]

    def restore(self, state: list[Any]) -> None:
        self._turns, self._retried_last, self._waiting = state[0], state[1], state[2].tolist()
        drawn = self._turns * len(self._rates)
        for start in range(0, drawn, _AT_ONCE):  # to where the draws had come
            self._random.integers(min(_AT_ONCE, drawn - start), 2)
