"""What a run has seen, and its only way to see more.

Every request is made here, so this is where the promises are kept: no cell is asked for twice,
known cells are never asked for, and the budget is never exceeded.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamcss.cells import NO_CELLS, Cells, cell_keys, cell_positions
from streamcss.data.answers import checked_positions
from streamcss.data.request import Kind, Request
from streamcss.data.spec import Spec
from streamcss.errors import BudgetError
from streamcss.numerics.arrays import Floats, Ints, Mask, ranks_within, slices
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.randomness import RandomSource, RowOrders
from streamcss.numerics.sample import Sample
from streamcss.readings.screening import screen
from streamcss.readings.slips import MOST_CELLS

T = TypeVar("T")
Steps = Generator[Request | None, None, T]  # None is to wait for the pending cells


class Observations:
    """A cell is paid for when it is asked for. Until it comes back, it is in `index` as NaN."""

    def __init__(self, shape: tuple[int, int], budget: int, known: CellIndex) -> None:
        self.shape, self.budget, self.spent = shape, budget, 0
        self.rounds = 0
        self.batches: list[Ints] = []  # for the check on how they were recorded
        self._sample: Sample | None = None
        self.index = self._answered = known.copy()
        self.pending: Ints = NO_CELLS.rows  # sorted keys, as of the last `take_in`
        self.most_pending = 0  # with which the method can go on
        self.set_aside: Ints = NO_CELLS.rows  # sorted keys, as of the last `screen`
        self.unfinished: list[Request] = []  # what `take_in` has yet to take
        # For each column, the cells that have been asked for or were known, NaNs included.
        self.asked: Ints = known.counts_by_column(shape)

    @property
    def left(self) -> int:
        """Cells that the budget still allows."""
        return self.budget - self.spent

    @property
    def unmeasured(self) -> int:
        return self.shape[0] * self.shape[1] - len(self.index)

    @property
    def reach(self) -> int:
        """The most cells that can still be asked for."""
        return min(self.left, self.unmeasured)

    @property
    def whole(self) -> Mask:
        """The columns that have nothing left to measure."""
        return self.asked >= self.shape[0]

    @property
    def lifeless(self) -> Mask:
        """The columns that have been tried, and have given no value."""
        return (self.sample().counts < 1) & (self.asked > 0)

    def sample(self) -> Sample:
        """Every value in hand that is not set aside."""
        if self._sample is None:
            sample = Sample.of(self.index, self.shape)
            self._sample = sample.without(sample.places_of(self.set_aside))
        return self._sample

    def screen(self, spec: Spec, in_passing: bool = False) -> None:
        """Set aside the readings that look wrong, and take back those that no longer do."""
        everything = Sample.of(self.index, self.shape)
        only_last = in_passing and len(self.batches) > 2 and not len(self.set_aside)
        _, self.set_aside, self._sample = screen(
            everything, spec, self.batches, only_last=only_last
        )

    def asked_by_row(self) -> Ints:
        return np.bincount(self.index.entries()[0] % self.shape[0], minlength=self.shape[0])

    def asked_within(self, rows: Ints) -> Ints:
        """For each column, the cells in hand among these distinct rows."""
        n_rows, n_cols = self.shape
        if len(rows) == n_rows:
            return self.asked.copy()
        keys, asked = self.index.entries()[0], np.zeros(n_cols, np.int64)
        is_inside = np.isin(np.arange(n_rows), rows)
        for part in slices(len(keys)):  # to save memory
            cell_rows, cols = cell_positions(keys[part], n_rows)
            np.add.at(asked, cols[is_inside[cell_rows]], 1)
        return asked

    def has(self, keys: Ints) -> Mask:
        """Which cells are known or have been asked for. The keys may have any shape."""
        return self.index.find(keys)[0]

    def keys(self, rows: ArrayLike, columns: ArrayLike | None = None) -> Ints:
        """A line of keys for each of these columns, or of all."""
        columns = np.arange(self.shape[1]) if columns is None else np.array(columns, np.int64)
        return cell_keys(np.array(rows, np.int64), columns[:, None], self.shape[0])

    def column_keys(self, columns: ArrayLike) -> Ints:
        return self.keys(np.arange(self.shape[0]), columns)

    def in_hand(self, columns: ArrayLike) -> Floats:
        """These columns side by side, with NaN where there is no value. Measures nothing."""
        keys = self.column_keys(columns)
        values = self.index.find(keys)[1]
        return np.where(np.isin(keys, self.set_aside), np.nan, values).T

    # Random cells

    def random_cells(self, random: RandomSource, levels: Ints) -> Ints:
        """Sorted keys of random cells that take column j to `levels[j]`."""
        orders, wanted, blocks = RowOrders(random, self.shape), levels - self.asked, []
        for part in slices(self.shape[1], int(levels.mean()) + 1):
            # The first `level` rows of a column's order hold enough that are not in hand.
            rows, cols = orders.first(part, levels[part])
            keys = cell_keys(rows, cols, self.shape[0])
            if self.asked[part].any():
                is_new = ~self.has(keys)
                keys, cols = keys[is_new], cols[is_new]
                keys = keys[ranks_within(np.bincount(cols)) < wanted[cols]]
            blocks.append(np.sort(keys))
        return np.concatenate(blocks)

    def dealt_in_turn(self, keys: Ints, random: RandomSource) -> Ints:
        """The sorted cells in an order in which any stretch is spread over all the columns. A plate
        that is lost or wrong then takes no column's all, and cannot pass for another unit."""
        if len(keys) > MOST_CELLS:  # a stride is quicker than a shuffle
            count = len(keys) // self.shape[1] + 1
            return np.concatenate([keys[start::count] for start in range(count)])
        cols = keys // self.shape[0]
        keys, counts = keys[np.lexsort((random.uniform(len(keys)), cols))], np.bincount(cols)
        turns = (ranks_within(counts) + random.uniform(len(keys))) / counts[cols]
        return keys[np.argsort(turns, kind="stable")]

    # Measuring

    def cells(self, rows: ArrayLike, cols: ArrayLike, phase: str) -> Steps[Floats]:
        """Measure scattered cells, and return their values."""
        keys = cell_keys(*checked_positions(rows, cols, self.shape), self.shape[0])
        yield from self.ask(np.unique(keys), "cells", phase)
        return self.index.find(keys)[1]

    def columns(self, columns: ArrayLike, phase: str = "columns") -> Steps[Floats]:
        """Measure whole columns, and return them side by side."""
        return (yield from self._lines(self.column_keys(columns), "columns", phase)).T

    def rows(self, rows: ArrayLike, phase: str = "rows") -> Steps[Floats]:
        """Measure whole rows, and return them."""
        return self._lines(self.keys(rows).T, "rows", phase)

    def _lines(self, keys: Ints, kind: Kind, phase: str) -> Steps[Floats]:
        first = np.unique(keys[:, 0], return_index=True)[1]  # a line may be named twice
        yield from self.ask(keys[np.sort(first)].ravel(), kind, phase)
        return self.index.find(keys)[1]

    def ask(self, keys: Ints, kind: Kind, phase: str, most_pending: int = 0) -> Steps[None]:
        """Request those of these distinct cells that are not in hand.

        If the user allows overlap, it may return while up to `most_pending` cells are still out.
        """
        if len(self.index):
            keys = keys[~self.has(keys)]
        if len(keys) > self.left:
            raise BudgetError(
                f"the {phase} phase wants {len(keys):,} cells, but {self.left:,} are left",
                least=self.spent + len(keys),
            )
        if len(keys):
            request = Request(*cell_positions(keys, self.shape[0]), kind, phase)
            self.enter(request, most_pending)
            yield request

    def wait(self) -> Steps[None]:
        """Until no cell is pending."""
        if len(self.pending):
            self.most_pending = 0
            yield None

    # For the run's state

    def enter(self, request: Request, most_pending: int) -> None:
        self.asked += np.bincount(request.cols, minlength=self.shape[1])
        self.spent += len(request)
        self.rounds += 1
        request.round.number, self.most_pending = self.rounds, most_pending
        self.unfinished = [*self.unfinished, request]
        is_small = len(self.index) + self.spent <= 2 * MOST_CELLS
        self.batches = [*self.batches, self.keys_of(request)] if is_small else []

    def take_in(self, unseen: Ints | None = None) -> None:
        """The answers so far, but for the `unseen` keys."""
        still_open = []
        for request in self.unfinished:
            is_open = np.isinf(request.values)
            if unseen is not None:
                is_open |= np.isin(self.keys_of(request), unseen)
            if is_open.any():
                still_open.append(request.part(np.flatnonzero(is_open)))
                request = request.part(np.flatnonzero(~is_open))
            self._answered.add(self.keys_of(request), request.values, request.errors)
        self.unfinished, self._sample, self.index = still_open, None, self._answered
        self.pending = np.sort(np.concatenate([NO_CELLS.rows, *map(self.keys_of, still_open)]))
        if still_open:
            self.index = self._answered.copy()
            self.index.add(self.pending, np.full(len(self.pending), np.nan))

    def open_parts(self) -> list[Request]:
        return [request.open_part() for request in self.unfinished if not request.fulfilled]

    def open_count(self) -> int:
        return sum(int(np.isinf(request.values).sum()) for request in self.unfinished)

    def cells_in_hand(self) -> Cells:
        """As of the last `take_in`."""
        return Cells.in_index(self._answered, self.shape[0])

    def keys_of(self, request: Request) -> Ints:
        return cell_keys(request.rows, request.cols, self.shape[0])
