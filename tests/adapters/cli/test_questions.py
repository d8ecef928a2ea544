"""Rows' means and follow-ups, in sessions and on the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import FollowUp, GreedySelection, InstrumentError, select
from streamcss_adapters import Session, SimulatedMatrix, read_runs, replay
from support import Rig, answer, described, sql

M = described(0, (50, 40))[0]
FRAME = pd.DataFrame(M).add_prefix("c").rename(index="r{}".format)
SELECT = ("select", "m.csv", "--budget", 0.3, "--center", "--seed", 0, "--session", "s.db")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("m.csv")


def tell(cli, text, count=None, shift=0, *flags):
    sheet = pd.read_csv(io.StringIO(text))[:count]
    sheet["value"] = [FRAME.at[i, j] + shift for i, j in zip(sheet.row, sheet.column, strict=True)]
    sheet.to_csv("told.csv", index=False)
    done = cli("tell", "s.db", "told.csv", *flags)
    assert done.code == 0, done.err
    return done


def runs(cli):
    return json.loads(cli("show", "s.db", "--json").out)["runs"]


@pytest.mark.parametrize("goal", ["mean", "columns"])
def test_means_of_old_and_new_rows(cli, goal):
    assert cli(*SELECT, "--columns", 8, "--goal", goal).code == 0
    result = select(FRAME, 8, budget=0.3, center=True, seed=0, goal=goal)
    assert cli("export", "s.db", "means.csv", "--what", "means").code == 0
    np.testing.assert_allclose(pd.read_csv("means.csv", index_col=0).T, result.row_means())
    new = pd.DataFrame([M.mean(axis=0), M[0] + 20], ["=usual", "far"], FRAME.columns)
    new[result.labels].to_csv("new.csv")
    done = cli("predict", "s.db", "new.csv", "--means")
    means = pd.read_csv(io.StringIO(done.out), index_col=0)
    assert means.index.tolist() == ["'=usual", "far"]
    assert means.note.notna().tolist() == [False, goal != "mean"]
    assert ("cannot vouch" in done.err) == (goal != "mean")
    assert (means.low < new.mean(axis=1).values).all() and (
        new.mean(axis=1).values < means.high
    ).all()
    cli("report", "s.db", "-o", "r.html")
    ranking = Path("r.html").read_text().partition("The rows by their mean")[2]
    assert f"<td>1</td><td>r{result.row_means().value.argmax()}</td>" in ranking
    assert "--means writes" in cli("predict", "s.db", "new.csv", "--means", "-o", "x.xlsx").err


@pytest.mark.slow
async def test_a_follow_up_is_logged_resumed_and_replayed():
    async with Session(rig := Rig(M), "s.db") as session:
        start = await session.drive(GreedySelection(M.shape, 3, budget=0.2, center=True, seed=0))
        calls = rig.calls
        rig.fail = lambda number, *_: number == calls + 3 and InstrumentError("jammed")
        with pytest.raises(InstrumentError):
            await session.drive(FollowUp(start, 50, "low"))
    async with Session(rig, "s.db") as session:
        result = await session.resume()
        assert await session.drive(FollowUp(start, 50, "low")) == result
        answer(unbroken := FollowUp(start, 50, "low"), M)
        np.testing.assert_array_equal(result.complete().values, unbroken.result.complete().values)
        assert await replay("s.db") == result
        assert (rig.measured.max(), rig.measured.sum()) == (1, start.cells_measured + 50)
        wider = await session.resume(n_columns=4, budget=0.3)
    assert wider.columns[:3] == start.columns and len(wider.measured) > len(result.measured)
    assert [run.parent for run in await read_runs("s.db")] == [None, None, 1]


@pytest.mark.slow
def test_resume_measures_the_suggestions(cli):
    cli(*SELECT, "--columns", 3)
    before = len(sql("s.db", "SELECT * FROM cells"))
    done = cli("resume", "s.db", "--suggest", 60, "--by", "low", "--rounds", 3)
    assert f"{M.min():g}" in done.out.partition("The best measured cells")[2]
    assert len(sql("s.db", "SELECT * FROM cells")) == before + 60
    assert [(run["method"], run["rounds"]) for run in runs(cli)][1:] == [("follow-up", 3)]
    assert cli("replay", "s.db").code == cli("report", "s.db", "-o", "r.html").code == 0
    assert "The lowest measured" in Path("r.html").read_text()
    assert "go with --suggest" in cli("resume", "s.db", "--by", "low").err
    assert "on its own" in cli("resume", "s.db", "--suggest", 5, "--columns", 4).err


@pytest.mark.slow
def test_an_interrupted_follow_up_goes_on_by_the_same_command(cli, monkeypatch):
    async def jammed(*_):
        raise InstrumentError("jammed")

    cli(*SELECT, "--columns", 3)
    spent, suggest = (
        runs(cli)[0]["ledger"]["cost"],
        ("resume", "s.db", "--suggest", 60, "--by", "high"),
    )
    with monkeypatch.context() as patch:
        patch.setattr(SimulatedMatrix, "measure", jammed)
        assert cli(*suggest, "--attempts", 1).code == 1
    assert cli("export", "s.db", "t.csv", "--what", "table").code == 0
    assert cli("report", "s.db").code == 0
    assert "has to finish" in cli("resume", "s.db", "--suggest", 5).err
    assert cli(*suggest, "--max-spend", spent + 120).code == 0
    assert [run["status"] for run in runs(cli)] == ["finished"] * 2


@pytest.mark.slow
def test_suggestions_are_a_logged_round_that_nothing_waits_for(cli):
    cli(*SELECT, "--columns", 3)
    suggest = ("ask", "s.db", "--suggest", 20, "--by", "row-high")
    sheet = cli(*suggest).out
    assert cli(*suggest).out == sheet
    assert [run["origin"] for run in runs(cli)] == ["new", "suggested"]
    assert "not asked for" not in tell(cli, sheet, 5).out
    assert cli("ask", "s.db").out == "row,column,value\n"
    assert "These are suggestions" in cli("show", "s.db").out

    tell(cli, later := cli(*suggest).out)
    assert len(later.splitlines()) == 21 and later != sheet
    assert [run["status"] for run in runs(cli)] == ["finished", "unfinished", "finished"]
    assert "agrees with the stored cells" in cli("replay", "s.db", "--run", 3).err
    tell(cli, sheet, 1, 0.5, "--correct")
    assert len(cli(*suggest).out.splitlines()) == 21
    assert cli("resume", "s.db", "--columns", 4, "--budget", 0.4).code == 0
    assert runs(cli)[-1]["parent"] == 1
