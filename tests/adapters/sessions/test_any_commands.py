"""Random commands, with failures and several lists out, against plain books of cells and money."""

import asyncio
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import (
    ArgumentError,
    BudgetError,
    Cells,
    GreedySelection,
    InstrumentError,
    LimitError,
    Retry,
    TransientError,
)
from streamcss_adapters import Session, replay
from support import Rig, families

M, PRICES = families(0, (14, 14)), 0.5 + np.arange(14) % 5

pytestmark = pytest.mark.filterwarnings("ignore")


class Lab:
    """Each command opens the file anew. The books know nothing of the session."""

    def __init__(self, path, is_priced):
        self.path, self.width, self.limit = path, 10, 160
        self.prices, self.is_priced = PRICES if is_priced else np.ones(14), is_priced
        self.values, self.lists, self.paid, self.calls = {}, {}, 0.0, 0

    def open(self, oracle=None):
        if oracle is not None:
            return Session(oracle, self.path, max_spend=self.limit)
        return Session.open(self.path, max_spend=self.limit)

    def price(self, cells):
        return sum(self.prices[col] for _, col in cells)

    def out(self):
        return {cell for cells in self.lists.values() for cell in cells} - {*self.values}

    def take(self, worklist):
        cells = set(zip(worklist.rows.tolist(), worklist.cols.tolist(), strict=True))
        assert not cells & {*self.values}
        for key, earlier in self.lists.items():
            # A list may be written again, and with it the open cells of the run's earlier rounds.
            assert not cells & earlier or (
                key[0] <= worklist.run and earlier - {*self.values} <= cells
            )
        self.lists.setdefault((worklist.run, worklist.number), set()).update(cells)

    async def begin(self):
        aim = {"prices": PRICES[:10], "max_spend": 150} if self.is_priced else {"budget": 70}
        async with Session.open(self.path, shape=(14, 10), identity="a", max_spend=160) as session:
            self.take(await session.ask(GreedySelection((14, 10), 2, seed=0, max_rounds=3, **aim)))

    async def ask(self, number):
        async with self.open() as session:
            self.take(await session.ask(max_pending=number * (number % 2)))

    async def tell(self, number):
        cells = sorted(self.out())[:: 1 + number % 2]
        if cells:
            rows, cols = np.transpose(cells)
            async with self.open() as session:
                assert (await session.tell(Cells(rows, cols, M[rows, cols]))).new == len(cells)
            self.values |= {cell: M[cell] for cell in cells}
            self.paid += self.price(cells)

    async def finish(self, number):
        for _ in range(4):
            await self.ask(0)
            await self.tell(0)

    async def correct(self, number):
        for row, col in sorted(self.values)[number : number + 1]:
            self.values[row, col] += 0.25
            cells = Cells(np.array([row]), np.array([col]), np.array([self.values[row, col]]))
            async with self.open() as session:
                await session.tell(cells, correct=True)

    async def suggest(self, number):
        async with self.open() as session:
            self.take(await session.suggest(number, ["uncertainty", "high"][number % 2]))

    async def extend(self, number):
        async with self.open() as session:
            self.take(await session.ask(budget=len(self.values) + len(self.out()) + 4 * number))

    async def grow(self, number):
        async with self.open() as session:
            prices = PRICES[: self.width + 1] if self.is_priced else None
            await session.add(14 + number, shape=(14, self.width + 1), prices=prices)
        self.width += 1

    async def measure(self, number):
        def fail(_, rows, cols):
            self.calls, cells = self.calls + 1, list(zip(rows.tolist(), cols.tolist(), strict=True))
            self.paid += self.price(cells)
            assert not {*cells} & {*self.values}
            if self.calls % (2 + number) == 0:
                return TransientError("busy") if number % 3 else InstrumentError("jammed")
            self.values |= {cell: M[cell] for cell in cells}
            return None

        rig = Rig(M[:, : self.width], identity="a", max_cells=5, fail=fail)
        async with self.open(Retry(rig, backoff=0)) as session:
            await session.resume()

    async def check(self):
        async with self.open() as session:
            money, cells = await session.spending(), session.measured
        places = zip(cells.rows.tolist(), cells.cols.tolist(), strict=True)
        assert dict(zip(places, cells.values, strict=True)) == self.values
        assert money.total == pytest.approx(self.paid)
        assert money.committed >= self.price(self.out()) - 1e-9
        assert self.paid <= self.limit


NAMES = ["ask", "tell", "finish", "finish", "correct", "suggest", "extend", "grow", "measure"]
STEPS = st.tuples(st.sampled_from(NAMES), st.integers(1, 9), st.sampled_from([0, 0, 15, 60]))


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("STREAMCSS_EXAMPLES", 40)) // 4)
@given(
    st.booleans(),
    st.lists(STEPS, min_size=6, max_size=9).filter(lambda steps: str(steps).count("grow") < 5),
)
def test_the_session_agrees_with_the_books(is_priced, steps):
    async def play(path):
        await (lab := Lab(path, is_priced)).begin()
        for name, number, rise in steps:
            lab.limit += rise
            with suppress(ArgumentError, BudgetError, InstrumentError, LimitError):
                await getattr(lab, name)(number)
            await lab.check()
        lab.limit += 1000
        for _ in range(2):
            await lab.finish(0)
        await lab.check()
        async with lab.open() as session:
            status = await session.status()
        assert (status.finished, status.spending.committed) == (True, 0)
        assert (await replay(path)).columns == status.result.columns

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(play(Path(folder, "s.db")))
