"""--log, and changing it on a finished session."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import GreedySelection, select
from streamcss_adapters import Session, read_runs, replay
from support import Rig, families, sql

FRAME = pd.DataFrame(np.exp(2 * families(0, (60, 30)))).add_prefix("c").rename(index="r{}".format)
SELECT = ("select", "m.csv", "--columns", 4, "--budget", 0.5, "--center", "--seed", 0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("m.csv")


@pytest.mark.slow
def test_every_output_says_that_it_is_on_the_log_scale(cli):
    done = cli(*SELECT, "--log", "--session", "s.db")
    assert "in new rows, on the log scale" in done.out
    assert "on the log scale" in cli("show", "s.db").out
    FRAME[:2].to_csv("new.csv")
    assert "on the log scale" in cli("predict", "s.db", "new.csv").err
    cli("report", "s.db", "-o", "r.html")
    assert "refer to the log scale" in Path("r.html").read_text()
    cli("export", "s.db", "x.csv", "--what", "coefficients")
    assert pd.read_csv("x.csv").columns[-1] == "(log offset)"
    cli("export", "s.db", "t.csv", "--what", "table", "--wide")
    expected = select(FRAME, 4, budget=0.5, center=True, seed=0, log=True).complete().values
    np.testing.assert_allclose(pd.read_csv("t.csv", index_col=0), expected, rtol=1e-6)


def test_some_columns_alone(cli):
    assert json.loads(cli(*SELECT, "--log-column", "c3", "--json").out)["log"] == [3]
    assert "--log-column: there is no such column" in cli(*SELECT, "--log-column", "x").err
    assert "not both" in cli(*SELECT, "--log-column", "c3", "--log").err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("command", ["resume", "ask"])
def test_a_finished_session_changes_its_scale_without_its_source(cli, command):
    cli(*SELECT, "--no-log", "--session", "s.db")
    cells = sql("s.db", "SELECT count(*) FROM cells")
    Path("m.csv").unlink()
    for flag, log, runs in (("--log", True, 2), ("--log", True, 2), ("--no-log", False, 3)):
        assert cli(command, "s.db", flag).code == 0
        logged = json.loads(cli("show", "s.db", "--json").out)["runs"]
        assert (logged[-1]["result"].get("log"), len(logged)) == (log, runs)
        assert len(logged[-1]["result"]["columns"]) == 4
        assert cli("replay", "s.db").code == 0
    assert sql("s.db", "SELECT count(*) FROM cells") == cells


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
async def test_in_python_and_then_with_more_budget():
    rig = Rig(FRAME.to_numpy(), col_labels=list(FRAME.columns))
    async with Session(rig, "s.db") as session:
        raw = await session.drive(GreedySelection(rig.shape, 4, budget=0.5, log=False, seed=0))
        sent, logged = rig.cells_sent, await session.resume(log=list(FRAME.columns))
        assert rig.cells_sent == sent
        wider = await session.resume(budget=0.6)
    errors = [
        np.log(each.complete().values.clip(1e-9) / rig.matrix).std() for each in (raw, logged)
    ]
    assert errors[1] < 0.6 * errors[0]
    assert (wider.log_offset == 0).all()
    assert await replay("s.db") == wider
    assert len(await read_runs("s.db")) == 3


def test_tell_names_a_negative_reading_and_no_large_one(cli):
    cli("init", "s.db", "--shape", 60, 30, "--columns", 4, "--budget", 0.5, "--log")
    cells = [line.split(",")[:2] for line in cli("ask", "s.db").out.splitlines()[1:]]
    values = [-0.5, 1e5, *(FRAME.iloc[int(i), int(j)] for i, j in cells[2:])]
    lines = [f"{i},{j},{value}" for (i, j), value in zip(cells, values, strict=True)]
    Path("round.csv").write_text("\n".join(["row,column,value", *lines]))
    notes = cli("tell", "s.db", "round.csv").err
    assert "line 2 has -0.5: negative, and so without a logarithm" in notes
    assert "line 3" not in notes
