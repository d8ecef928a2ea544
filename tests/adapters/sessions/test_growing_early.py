"""Rows and columns that are added before the run has finished."""

import asyncio
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import BudgetError, GreedySelection, InstrumentError, Ledger
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import Session, StorageError, read_runs, replay
from support import METHODS, Rig, count_events, families

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

M = families(0, (30, 22))
OLD = (24, 16)
PRICES = np.geomspace(1, 20, 22)[np.random.default_rng(0).permutation(22)]
FRAME = pd.DataFrame(M).add_prefix("c").rename(index="r{}".format)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells_of(request):
    return list(zip(request.rows.tolist(), request.cols.tolist(), strict=True))


async def leave_half_a_round(session, algorithm, rig):
    """Returns the cells that are still out."""
    async for request in session.run(algorithm):
        half = request.part(np.arange(len(request) // 2))
        half.fulfil(await rig.measure(half.rows, half.cols))
        break
    return cells_of(request.open_part())


async def finish(session, rig, algorithm=None):
    rounds = []
    async for request in session.run(algorithm):
        request.fulfil(await rig.measure(request.rows, request.cols))
        rounds.append(cells_of(request))
    return rounds


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
async def test_the_round_that_is_out_comes_first_and_the_budgets_add_up(method):
    rig = Rig(M)
    async with Session.open("s.db", shape=OLD) as session:
        out = await leave_half_a_round(session, make_algorithm(method, OLD, 3, budget=170), rig)
        await session.add(60, shape=(24, 22))
        await session.add(60, shape=M.shape)
        # The first call again leads to the successor, and does not spend its budget twice.
        rounds = await finish(session, rig, make_algorithm(method, OLD, 3, budget=170))
    assert rounds[0] == out
    assert rig.measured.max() == 1
    assert rig.measured[24:].any()
    assert rig.measured[:, 16:].any()
    assert 170 < session.result.cells_measured == rig.measured.sum() <= 290
    assert await replay("s.db") == session.result


async def test_a_new_column_can_be_chosen_and_the_loop_goes_on_after_add():
    matrix = M.copy()
    matrix[:, 20] = 30 * np.random.default_rng(1).normal(size=30)
    rig = Rig(matrix)
    async with Session.open("s.db", shape=(30, 16)) as session:
        requests = session.run(
            GreedySelection((30, 16), 3, budget=220, max_rounds=3, seed=0, scale=False)
        )
        request, rounds = await anext(requests), 1
        await session.add(90, shape=M.shape)
        with pytest.raises(StopAsyncIteration):
            while True:
                request = await requests.asend(await rig.measure(request.rows, request.cols))
                rounds += 1
    assert 20 in session.result.columns
    assert (rounds, rig.measured.max()) == (3, 1)
    assert session.result.cells_measured == rig.measured.sum() <= 310


async def test_an_instrument_finishes_the_round_within_the_limit():
    def fail(number, *_):
        return InstrumentError("jammed") if number == 2 else None

    first = GreedySelection(OLD, 3, prices=PRICES[:16], max_spend=1200, seed=0)
    old, new = Rig(M[:24, :16], identity="a", max_cells=20, fail=fail), Rig(M, identity="a")
    async with Session(old, "s.db", max_spend=1200) as session:
        with pytest.raises(InstrumentError):
            await session.drive(first)
    async with Session(new, "s.db") as session:
        with pytest.raises(BudgetError, match="give it more cells"):
            await session.add(0, prices=np.r_[PRICES[:16], [900] * 6], max_spend=9000)
        await session.add(200, prices=PRICES, max_spend=1800)
        await session.resume(ledger=(ledger := Ledger()))
        spending = await session.spending()
    new.measured[:24, :16] += old.measured
    assert (new.measured.max(), spending.committed) == (1, 0)
    assert 1700 < (new.measured * PRICES).sum() <= 1800
    assert ledger.sent == new.cells_sent


async def test_a_run_that_is_being_driven_cannot_be_replaced():
    async with Session.open("s.db", shape=OLD) as one, Session.open("s.db") as other:
        requests = one.run(GreedySelection(OLD, 3, budget=170))
        await anext(requests)
        with pytest.raises(StorageError, match="being driven"):
            await other.add(60, shape=M.shape)
        await requests.aclose()
    assert len(await read_runs("s.db")) == 1


class Bench:
    """A person at the command line."""

    def __init__(self, cli, *flags, priced=False):
        self._cli, self._priced, self.shape = cli, priced, OLD
        self.told, self.out = {}, None
        Path("rows").write_text("\n".join(FRAME.index[:24]))
        Path("cols").write_text("\n".join(FRAME.columns[:16]))
        names = "--row-names", "rows", "--column-names", "cols"
        self.do("init", *names, "--columns", 3, "--seed", 0, *flags, *self._prices())

    def do(self, command, *words):
        done = self._cli(command, "s.db", *words)
        assert done.code == 0, done.err
        return done

    def _prices(self):
        pd.Series(PRICES, FRAME.columns, name="price")[: self.shape[1]].to_csv("p.csv")
        return ["--prices", "p.csv"] * self._priced

    def add(self, axis, cells, *flags):
        start = self.shape[axis]
        Path("new").write_text("\n".join(FRAME.axes[axis][start : start + 3]))
        self.shape = (self.shape[0] + 3 * (axis == 0), self.shape[1] + 3 * (axis == 1))
        names = ("--row-names", "--column-names")[axis], "new"
        return self.do("add", *names, "--cells", cells, *flags, *self._prices())

    def ask(self):
        sheet = pd.read_csv(io.StringIO(self.do("ask").out))
        cells = list(zip(sheet.row, sheet.column, strict=True))
        assert cells == (self.out or cells)
        assert not self.told.keys() & cells
        self.out = cells
        return cells

    def tell(self, count=None):
        cells = self.out[:count]
        self.out = self.out[len(cells) :]
        said = self._tell({cell: FRAME.loc[cell] for cell in cells})
        assert "not asked for" not in said.out
        return said

    def correct(self, cell):
        self._tell({cell: self.told[cell] + 1}, "--correct")

    def _tell(self, values, *flags):
        self.told |= values
        lines = [f"{row},{column},{float(value)!r}" for (row, column), value in values.items()]
        Path("told.csv").write_text("\n".join(["row,column,value", *lines]))
        return self.do("tell", "told.csv", *flags)

    def finish(self):
        while self.ask():
            self.tell()
        return json.loads(self.do("show", "--json").out)


def test_adding_before_the_first_round_is_like_having_had_them(cli):
    bench = Bench(cli, "--budget", 170)
    bench.add(1, 40)
    first = GreedySelection((24, 19), 3, budget=210, seed=0).next_request()
    assert set(bench.ask()) == {(f"r{row}", f"c{col}") for row, col in cells_of(first)}


def test_what_is_said_while_the_worklist_is_out(cli):
    bench = Bench(cli, "--budget", 170, "--max-rounds", 3)
    size = len(bench.ask())
    bench.tell(10)
    assert f"stays valid, and lacks {size - 10} cells" in bench.add(1, 40).err
    assert f"Round 1 still lacks {size - 15} cells" in bench.tell(5).err
    runs = json.loads(bench.do("show", "--json").out)["runs"]
    facts = [(run["status"], run["cells_measured"], run["cells_open"]) for run in runs]
    assert facts == [("continued", 15, size - 15), ("unfinished", 15, size - 15)]
    bench.do("report", "-o", "report.html")
    assert count_events("s.db", "request") == 1

    late = bench.out[0]
    bench.finish()
    bench.correct(late)
    assert json.loads(bench.do("show", "--json").out)["runs"][-1]["status"] == "outdated"


def test_a_round_that_the_limit_has_stopped_stays_stopped(cli):
    bench = Bench(cli, "--budget", 170, priced=True)
    assert cli("ask", "s.db", "--max-spend", 50).code == 1
    Path("new").write_text("r24")
    refused = cli("add", "s.db", "--row-names", "new", "--cells", 10)
    assert "raise the limit" in refused.err
    assert json.loads(bench.do("show", "--json").out)["shape"] == list(OLD)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_commands_in_any_order(cli, seed):
    random, priced = np.random.default_rng(seed), seed % 2 == 1
    budget, limit = 170, 1400
    Path("targets").write_text("c1\nc2\nc5")
    flags = "--max-rounds", 4, *[["--center"], ["--targets", "targets"], ["--batch", 8]][seed % 3]
    bench = Bench(cli, "--budget", budget, *flags, *["--max-spend", limit] * priced, priced=priced)
    steps = ["rows", "rows", "columns", "columns", "correct", "look", *["ask", "some", "all"] * 2]
    for step in random.permutation(steps):
        if step in ("rows", "columns"):
            budget, limit = budget + 30, limit + 300
            bench.add(int(step == "columns"), 30, *["--max-spend", limit] * priced)
        elif step == "correct" and bench.told:
            bench.correct(list(bench.told)[random.integers(len(bench.told))])
        elif step == "look":
            bench.do("show")
            bench.do("export", "cells.csv")
            Path("cells.csv").unlink()
        elif step == "ask":
            bench.ask()
        elif bench.out or bench.ask():
            bench.tell(None if step == "all" else 7)
    shown = bench.finish()
    result = shown["runs"][-1]["result"]
    assert result["shape"] == list(M.shape)
    assert result["cells_measured"] == len(bench.told) == shown["cells"] <= budget
    assert {column for _, column in bench.told} == set(FRAME.columns)
    assert asyncio.run(replay("s.db")).columns == result["columns"]
    if priced:
        paid = sum(PRICES[int(column[1:])] for _, column in bench.told)
        assert shown["spending"]["total"] == pytest.approx(paid)
        assert paid <= limit
        assert shown["spending"]["committed"] == 0


async def test_a_tell_keeps_its_bill_while_the_run_is_driven(cli):
    rig = Rig(M)
    async with Session.open("s.db", shape=M.shape) as session:
        async for request in session.run(
            GreedySelection(M.shape, 3, budget=200, prices=PRICES, seed=0)
        ):
            request.fulfil(await rig.measure(request.rows, request.cols))
            if rig.calls == 1:
                row, col = np.argwhere(rig.measured == 0)[0]
                Path("told.csv").write_text(f"row,column,value\n{row},{col},{M[row, col]}")
                assert (await asyncio.to_thread(cli, "tell", "s.db", "told.csv")).code == 0
        total = (await session.spending()).total
    assert total == pytest.approx((rig.measured * PRICES).sum() + PRICES[col])
