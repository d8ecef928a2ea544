"""The greedy method's requests, and the cells that it holds out of its model."""

import numpy as np

from streamcss.algorithms.greedy.layout import Layout, Task
from streamcss.algorithms.greedy.purse import Purse
from streamcss.algorithms.observations import Observations, Steps
from streamcss.cells import cell_keys
from streamcss.model.reconstruction import HeldOut
from streamcss.numerics.arrays import Ints, among, merged
from streamcss.numerics.randomness import RandomSource, RowOrders
from streamcss.request import Kind


class Buyer:
    """The held-out cells are a random sample of those that the method has not wanted for itself.

    So a held-out cell that a later request wants is no longer held out.
    """

    def __init__(self, task: Task, seen: Observations, purse: Purse) -> None:
        self._settings, self._seen, self._purse = task.settings, seen, purse
        self._judged = np.flatnonzero(task.aim.targets or np.ones(seen.shape[1]))
        self.held_out_keys: Ints = np.empty(0, dtype=np.int64)

    def held_out(self, rows: Ints) -> HeldOut:
        unmeasured = (len(rows) - self._seen.asked_within(rows))[self._judged].sum()
        return HeldOut(self.held_out_keys, int(unmeasured))

    def keys(self, rows: Ints, columns: list[int] | Ints) -> Ints:
        columns = np.array(columns, dtype=np.int64)
        return cell_keys(rows, columns[:, None], self._seen.shape[0]).ravel()

    def probe(self, layout: Layout) -> Steps[None]:
        """Random cells in the window, the included columns, and cells to hold out."""
        seen, rows, n_cols = self._seen, layout.window, self._seen.shape[1]
        if layout.probe is not None:
            keys = np.sort(layout.probe)
        elif layout.level == len(rows):
            keys = self.keys(rows, np.arange(n_cols))
        else:
            orders = RowOrders(RandomSource(self._settings.seed, "probe"), (len(rows), n_cols))
            keys = seen.random_cells(orders, np.maximum(seen.asked == 0, layout.level), rows)
        keys = merged(keys, self.keys(layout.final_rows, sorted(self._settings.include)))
        yield from self.with_held_out(keys, layout.final_rows, layout.held_out)

    def with_held_out(self, keys: Ints, rows: Ints, count: int) -> Steps[None]:
        """These sorted cells, and random ones in `rows` until `count` are held out."""
        kept = self.held_out_keys[~among(self.held_out_keys, keys)]
        more = self._random_cells(rows, keys, max(count - len(kept), 0))
        more = np.sort(self._purse.affordable(more, count))
        self.held_out_keys = np.union1d(kept, more)
        yield from self._buy(merged(keys, more), "cells", "probe")

    def as_many_as(self, money: float, keys: Ints, kind: Kind, phase: str) -> Steps[None]:
        """These cells, first to last, as far as the money goes."""
        keys = self._purse.affordable(keys, money)
        self.held_out_keys = self.held_out_keys[~np.isin(self.held_out_keys, keys)]
        yield from self._buy(keys, kind, phase)

    def _buy(self, keys: Ints, kind: Kind, phase: str) -> Steps[None]:
        before, cost = self._seen.spent, 0 if self._purse.is_even else self._purse.costs(keys).sum()
        yield from self._seen.ask(keys, kind, phase)
        self._purse.pay(self._seen.spent - before if self._purse.is_even else float(cost))

    def _random_cells(self, rows: Ints, taken: Ints, count: int) -> Ints:
        """Keys of up to `count` cells in these rows that are neither in hand nor `taken`."""
        seen, size, tries = self._seen, len(rows) * len(self._judged), 20 * count
        stream = RandomSource(self._settings.seed, f"held out {seen.rounds}")
        drawn = stream.permutation(size) if size <= tries else stream.integers(tries, size)
        keys = cell_keys(rows[drawn % len(rows)], self._judged[drawn // len(rows)], seen.shape[0])
        keys = keys[~among(keys, taken) & ~seen.index.find(keys)[0]]
        return keys[np.sort(np.unique(keys, return_index=True)[1])[:count]]
