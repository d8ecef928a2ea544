"""What a run has seen, and its only way to see more.

Every request is made here, so this is where the promises are kept: no cell is asked for twice,
known cells are never asked for, and the budget is never exceeded.
"""

from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamcss.cells import NO_CELLS, Cells, cell_keys, cell_positions
from streamcss.data.answers import checked_positions
from streamcss.data.request import Kind, Request
from streamcss.data.spec import Spec
from streamcss.errors import BudgetError
from streamcss.numerics.arrays import Floats, Ints, Mask, among, is_increasing, slices
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.randomness import RowOrders
from streamcss.numerics.sample import Sample
from streamcss.readings.screening import screen
from streamcss.readings.slips import MOST_CELLS

T = TypeVar("T")
Steps: TypeAlias = Generator[Request | None, None, T]  # None is to wait for the pending cells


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
    def whole(self) -> Mask:
        """The columns that have nothing left to measure."""
        whole: Mask = self.asked == self.shape[0]
        return whole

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
        n_rows = self.shape[0]
        if len(rows) == n_rows:
            return self.asked.copy()
        outside, asked = np.ones(n_rows, dtype=bool), self.asked.copy()
        outside[rows] = False
        keys = self.index.entries()[0]
        for part in slices(len(keys)):
            cell_rows, cols = cell_positions(keys[part], n_rows)
            np.subtract.at(asked, cols[outside[cell_rows]], 1)
        return asked

    def cells(self, rows: ArrayLike, cols: ArrayLike, phase: str) -> Steps[Floats]:
        """Measure scattered cells, and return their values."""
        keys = cell_keys(*checked_positions(rows, cols, self.shape), self.shape[0])
        yield from self.ask(keys if is_increasing(keys) else np.unique(keys), "cells", phase)
        return self.index.find(keys)[1]

    def columns(self, columns: Sequence[int] | Ints, phase: str = "columns") -> Steps[Floats]:
        """Measure whole columns, and return them side by side."""
        keys = self.column_keys(columns)
        return (yield from self._lines(keys, "columns", phase)).T

    def rows(self, rows: Sequence[int] | Ints, phase: str = "rows") -> Steps[Floats]:
        """Measure whole rows, and return them."""
        n_rows, n_cols = self.shape
        keys = cell_keys(np.array(rows, dtype=np.int64)[:, None], np.arange(n_cols), n_rows)
        return (yield from self._lines(keys, "rows", phase))

    def in_hand(self, columns: Sequence[int]) -> Floats:
        """These columns side by side, with NaN where there is no value. Measures nothing."""
        keys = self.column_keys(columns)
        values = self.index.find(keys.ravel())[1]
        values[among(keys.ravel(), self.set_aside)] = np.nan
        return values.reshape(keys.shape).T

    def column_keys(self, columns: Sequence[int] | Ints) -> Ints:
        n_rows = self.shape[0]
        return cell_keys(np.arange(n_rows), np.array(columns, dtype=np.int64)[:, None], n_rows)

    def random_cells(self, orders: RowOrders, levels: Ints, rows: Ints) -> Ints:
        """Sorted keys of random cells among `rows` that take column j to `levels[j]` there."""
        asked = self.asked_within(rows)
        wanted = np.maximum(levels - asked, 0)
        keys, filled = np.empty(wanted.sum(), dtype=np.int64), 0
        for part in slices(self.shape[1], int(np.mean(levels)) + 1):
            # The first `level` rows of a column's order hold enough that are not in hand.
            places, cols = orders.first(part, np.where(wanted[part] > 0, levels[part], 0))
            block = cell_keys(rows[places], cols, self.shape[0])
            if asked[part].any():
                new = ~self.index.find(block)[0]
                block, cols = block[new], cols[new]
                block = block[np.arange(len(cols)) - np.searchsorted(cols, cols) < wanted[cols]]
            keys[filled : filled + len(block)] = np.sort(block)
            filled += len(block)
        return keys

    def ask(self, keys: Ints, kind: Kind, phase: str, most_pending: int = 0) -> Steps[Floats]:
        """Request those of these distinct cells that are not in hand, and return their values.

        If the user allows overlap, it may return while up to `most_pending` cells are still out.
        """
        if len(self.index):
            keys = keys[~self.index.find(keys)[0]]
        if len(keys) > self.left:
            raise BudgetError(
                f"the {phase} phase wants {len(keys):,} cells, but {self.left:,} are left",
                least=self.spent + len(keys),
            )
        if not len(keys):
            return np.empty(0)
        request = Request(*cell_positions(keys, self.shape[0]), kind, phase)
        self.enter(request, most_pending)
        yield request
        return request.values

    def wait(self) -> Steps[None]:
        """Until no cell is pending."""
        if len(self.pending):
            self.most_pending = 0
            yield None

    # For the run's state

    def enter(self, request: Request, most_pending: int) -> None:
        for part in slices(len(request)):
            self.asked += np.bincount(request.cols[part], minlength=self.shape[1])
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
            keys, values, errors = self.keys_of(request), request.values, request.errors
            if (
                is_open := np.isinf(values) | np.isin(keys, [] if unseen is None else unseen)
            ).any():
                still_open.append(request.part(np.flatnonzero(is_open)))
                keys, values = keys[~is_open], values[~is_open]
                errors = None if errors is None else errors[~is_open]
            self._answered.add(keys, values, errors)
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

    def measured(self) -> Cells:
        return Cells.joined([self.cells_in_hand(), *(each.answered() for each in self.unfinished)])

    def keys_of(self, request: Request) -> Ints:
        return cell_keys(request.rows, request.cols, self.shape[0])

    def _lines(self, keys: Ints, kind: Kind, phase: str) -> Steps[Floats]:
        _, first = np.unique(keys[:, 0], return_index=True)
        distinct = keys if len(first) == len(keys) else keys[np.sort(first)]
        new = yield from self.ask(distinct.ravel(), kind, phase)
        values = new.copy() if len(new) == keys.size else self.index.find(keys.ravel())[1]
        return values.reshape(keys.shape)
