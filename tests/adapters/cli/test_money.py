"""A session's one limit on money, from the command line."""

import io
import json
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from support import families, sql

M, PRICES = families(0, (14, 14)), 0.5 + np.arange(14) % 5
METHOD = ["--columns", 2, "--prices", "p.csv", "--max-rounds", 2, "--center", "--seed", 0]


class Lab:
    """Runs commands on one session, and keeps its own books of what it is asked to measure."""

    def __init__(self, cli, by_hand, limit=150):
        self.cli, self.sheets, self.handed_out = cli, [], set()
        Path("s.db").unlink(missing_ok=True)
        self.write_files(10)
        start = ["init", "s.db", "--shape", 14, 10] if by_hand else self.select
        assert cli(*start, *METHOD, "--max-spend", limit).code == 0

    select = ("select", "m.npy", "--session", "s.db")

    def write_files(self, width):
        self.width = width
        np.save("m.npy", M[:, :width])
        np.savetxt("p.csv", np.c_[range(width), PRICES[:width]], fmt=["%d", "%g"], delimiter=",")

    def ask(self, *flags):
        done = self.cli("ask", "s.db", *flags)
        if done.code == 0:
            sheet = pd.read_csv(io.StringIO(done.out))
            done.cells = list(zip(sheet.row, sheet.column, strict=True))
            self.sheets += [done.cells] * bool(done.cells)
            self.handed_out.update(done.cells)
        return done

    def tell(self, cells, *flags, error=0.0):
        lines = "".join(f"{i},{j},{M[i, j] + error}\n" for i, j in cells)
        Path("w.csv").write_text(f"row,column,value\n{lines}")
        return self.cli("tell", "s.db", "w.csv", *flags)

    def finish(self, *flags):
        while (done := self.ask(*flags)).code == 0 and done.cells:
            self.tell(done.cells, "--correct")
        return done

    def add(self, *flags):
        self.write_files(self.width + 1)
        shape = "--shape", 14, self.width
        done = self.cli("add", "s.db", *shape, "--cells", 10, "--prices", "p.csv", *flags)
        self.write_files(self.width - done.code)
        return done

    @property
    def stored(self):
        return set(sql("s.db", "SELECT row, col FROM cells"))

    @property
    def shown(self):
        return json.loads(self.cli("show", "s.db", "--json").out)


def price(cells):
    return sum(PRICES[j] for _, j in cells)


def needed(done):
    assert done.code == 1
    return float(re.search(r"raise the limit to at least ([\d.]+), with --max-spend", done.err)[1])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


STEPS = {
    "ask": lambda lab, n, more: lab.ask(*more),
    "finish": lambda lab, n, more: lab.finish(*more),
    "widen": lambda lab, n, more: lab.ask("--columns", 3 + n % 2, *more),
    "suggest": lambda lab, n, more: lab.ask("--suggest", 3 * n, "--by", "high", *more),
    "suggest others": lambda lab, n, more: lab.ask("--suggest", 3 * n, *more),
    "tell": lambda lab, n, more: lab.sheets and lab.tell(lab.sheets[n % len(lab.sheets)][: 4 * n]),
    "correct": lambda lab, n, more: lab.tell(sorted(lab.stored)[:1], "--correct", error=n),
    "add": lambda lab, n, more: lab.width < 14 and lab.add(*more),
    "resume": lambda lab, n, more: lab.cli("resume", "s.db", *more),
    "extend": lambda lab, n, more: lab.cli("resume", "s.db", "--columns", 3 + n % 2, *more),
    "follow up": lambda lab, n, more: lab.cli("resume", "s.db", "--suggest", 3 * n, *more),
    "select": lambda lab, n, more: lab.cli(*lab.select, *METHOD[:-1], n, "--budget", 60, *more),
}
step = st.tuples(st.sampled_from(list(STEPS)), st.integers(1, 6), st.sampled_from([0, 0, 9, 40]))


@pytest.mark.slow
@settings(max_examples=int(os.environ.get("STREAMCSS_EXAMPLES", 40)) // 8)
@given(by_hand=st.booleans(), steps=st.lists(step, min_size=6, max_size=8))
@example(True, [("finish", 1, 0), ("suggest", 6, 9), ("suggest others", 6, 9), ("widen", 2, 40)])
def test_no_sequence_of_commands_passes_the_limit(cli, by_hand, steps):
    lab = Lab(cli, by_hand, limit := 150)
    for name, number, rise in steps:
        limit += rise
        STEPS[name](lab, number, ["--max-spend", limit] * bool(rise))
        assert price(lab.stored | lab.handed_out) <= limit
    for sheet in lab.sheets:
        assert lab.tell(sheet, "--correct").code == 0
    spending = lab.shown["spending"]
    assert spending["total"] == price(lab.stored) <= spending["limit"] <= limit


def test_suggestions_count_and_fit_themselves_to_the_money_left(cli):
    (lab := Lab(cli, by_hand=True)).finish()
    first = lab.ask("--suggest", 30, "--max-spend", 170)
    assert f"only {len(first.cells)} of the 30 best cells" in first.err
    assert lab.ask("--suggest", 30).cells == first.cells
    assert lab.shown["spending"]["committed"] == price(first.cells) > 15

    others = "--suggest", 5, "--by", "value"
    limit = needed(lab.ask(*others))
    assert len(lab.ask(*others, "--max-spend", limit).cells) == 5
    assert "not asked for" not in lab.tell(first.cells).out

    for _twice in range(2):
        assert lab.finish("--columns", 3, "--max-spend", 240).code == 0
        assert [run["origin"] for run in lab.shown["runs"]].count("extended") == 1
    assert 225 < price(lab.stored | lab.handed_out) <= 240
    assert (
        f"{price(lab.stored):g} is spent of the session's limit of 240" in cli("show", "s.db").out
    )


def test_cells_that_nobody_asked_for_are_stored_and_counted(cli):
    lab = Lab(cli, by_hand=True)
    lab.tell(lab.ask().cells)
    dear = {(i, j) for i in range(14) for j in (3, 4, 9)}
    assert "stored, but they pass the limit" in lab.tell(dear).err
    assert lab.stored >= dear
    assert lab.shown["spending"]["total"] == price(lab.stored) > 150
    assert lab.finish("--max-spend", limit := needed(lab.ask())).code == 0
    assert price(lab.stored) <= limit


def test_growth_keeps_to_the_limit_and_a_refusal_changes_nothing(cli):
    lab = Lab(cli, by_hand=False)
    assert "must be at least 150" in lab.add("--max-spend", 100).err
    lab.write_files(12)
    add = "add", "s.db", "--shape", 14, 12, "--cells", 28, "--prices", "p.csv"
    assert cli(*add, "--max-spend", 160).code == cli("resume", "s.db").code == 0
    assert 155 < price(lab.stored) <= 160

    limit = needed(lab.add())
    assert (lab.shown["shape"], lab.shown["spending"]["limit"]) == ([14, 12], 160)
    assert lab.add("--max-spend", limit).code == cli("resume", "s.db").code == 0
    assert price(lab.stored) <= limit
    assert cli("replay", "s.db").code == 0


def test_a_second_run_plans_with_what_the_first_has_left(cli):
    lab, second = Lab(cli, by_hand=False), [*Lab.select, *METHOD[:-1], 1]
    assert needed(cli(*second, "--max-spend", 150)) > 150
    for _twice in range(2):
        assert cli(*second, "--max-spend", 260).code == 0
        assert cli(*lab.select, *METHOD, "--max-spend", 150).code == 0
    shown = lab.shown
    assert [run["status"] for run in shown["runs"]] == ["finished"] * 2
    assert price(lab.stored) <= shown["spending"]["limit"] == 260


def test_a_run_that_the_limit_stops_says_how_to_go_on(cli):
    lab = Lab(cli, by_hand=False)
    stopped = cli(*lab.select, "--columns", 2, "--budget", 1.0)  # at the session's prices
    assert needed(stopped) == 14 * PRICES[:10].sum()
    hint = stopped.err.splitlines()[-1].removeprefix("To go on: streamcss ")
    assert cli(*shlex.split(hint.replace("MORE", "350"))).code == 0
    assert lab.shown["spending"]["total"] == price(lab.stored) == 350


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--log-column", 0]])
@pytest.mark.parametrize("corrected", [False, True])
def test_more_money_extends_a_run_that_was_worked_out_again(
    cli, tmp_path, monkeypatch, flags, corrected
):
    monkeypatch.chdir(tmp_path)
    Lab(cli, by_hand=False)
    assert cli("resume", "s.db", *flags).code == 0
    if corrected:
        cli("export", "s.db", "cells.csv")
        cells = pd.read_csv("cells.csv")
        cells.assign(value=cells["value"].to_numpy()[::-1]).to_csv("cells.csv", index=False)
        assert cli("tell", "s.db", "cells.csv", "--correct").code == 0
        assert cli("resume", "s.db").code == 0
    done = cli("resume", "s.db", "--columns", 4, "--max-spend", 300, "--json")
    assert done.code == 0, done.err
    assert len(json.loads(done.out)["columns"]) == 4
    assert 150 < json.loads(cli("show", "s.db", "--json").out)["spending"]["total"] <= 300
