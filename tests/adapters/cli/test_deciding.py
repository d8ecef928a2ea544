"""With no flags, a session decides its scale, sets wrong readings aside, and reads bounds."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import GreedySelection
from streamcss_adapters import Session, replay
from support import Rig, families

BASE = families(0, (70, 40))
FRACTIONS = (1 / (1 + np.exp(1 - BASE))).round(4)
RUN = "--columns", 3, "--budget", 0.4, "--seed", 0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ok(cli):
    def run(*words):
        done = cli(*words)
        assert done.code == 0, done.err
        return done

    return run


def measure(ok, matrix, spoil=lambda lines: None, session="s.db"):
    """To the end. `spoil` changes the first sheet. Returns all that was said."""
    said = ""
    while len(lines := pd.read_csv(io.StringIO((asked := ok("ask", session)).out))):
        lines["value"] = matrix[lines["row"], lines["column"]]
        if not said:
            spoil(lines)
        lines.to_csv("r.csv", index=False, na_rep="NA")
        said += asked.err + ok("tell", session, "r.csv").err
    return said


def latest(ok, session="s.db"):
    return json.loads(ok("show", session, "--json").out)["runs"][-1]["result"]


def table(ok, *flags):
    ok("export", "s.db", "t.csv", "--what", "table", *flags)
    return pd.read_csv("t.csv", dtype=str)


@pytest.mark.slow
def test_the_scale_is_said_and_stays_through_an_extension_and_growth(ok):
    amounts = np.exp(1.5 * BASE)
    ok("init", "s.db", "--shape", 60, 30, *RUN, "--max-rounds", 3)
    said = measure(ok, amounts)
    assert said.index("on the log scale, as") < said.index("Round 2 (")
    ok("ask", "s.db", "--columns", 4, "--budget", 0.5)
    measure(ok, amounts)
    ok("add", "s.db", "--shape", 70, 40, "--cells", 300)
    measure(ok, amounts)
    runs = json.loads(ok("show", "s.db", "--json").out)["runs"]
    assert [run["result"]["notes"] for run in runs] == [runs[0]["result"]["notes"]] * 3
    assert "--no-log" in ok("show", "s.db").out
    ok("replay", "s.db")
    ok("report", "s.db")
    assert runs[0]["result"]["notes"][0] in Path("s.html").read_text("utf-8")


def test_the_user_can_overrule_it_afterwards(ok):
    np.save("m.npy", BASE * np.where(np.arange(40) % 2, 1000, 1))
    assert "own standard deviations" in ok("select", "m.npy", *RUN, "--session", "s.db").out
    facts = json.loads(ok("resume", "s.db", "--no-scale", "--json").out)
    assert (facts["scale"], facts["ledger"]["sent"]) == (False, 0)


def test_the_least_budget_claims_nothing(cli, ok):
    np.save("m.npy", BASE)
    least = cli("select", "m.npy", "--columns", 3, "--budget", 5).err.split("works is ")[1]
    said = ok("select", "m.npy", "--columns", 3, "--budget", least.split()[0], "--session", "s.db")
    assert said.out.startswith("There is no estimate of R2")
    assert "R2 is" not in ok("show", "s.db").out


@pytest.mark.slow
def test_the_next_rounds_are_planned_without_a_wrong_plate(ok):
    results = []
    for session, factor in (("lost.db", np.nan), ("s.db", 100)):

        def spoil(lines, factor=factor):
            lines.loc[lines["plate"] == 2, "value"] *= factor

        ok("init", session, "--shape", 70, 40, *RUN, "--batch", 96)
        measure(ok, FRACTIONS, spoil, session)
        results.append(latest(ok, session))
    best, ours = results
    assert (ours["notes"], 92 <= ours["set_aside"] <= 100) == ([], True)
    assert ours["r2_of_others"]["value"] == pytest.approx(best["r2_of_others"]["value"], abs=0.1)
    assert ours["cells_measured"] <= 0.4 * BASE.size
    cells = table(ok)
    assert cells.loc[cells["measured"] != "set aside", "high"].astype(float).max() <= 1
    assert (cells["measured"] == "set aside").sum() == ours["set_aside"]
    assert table(ok, "--wide").stack().str.endswith("(set aside)").sum() == ours["set_aside"]
    ok("replay", "s.db")


@pytest.mark.slow
@pytest.mark.parametrize("when", ["during the run", "afterwards"])
def test_a_reading_is_used_once_it_is_confirmed(cli, ok, when):
    ok("init", "s.db", "--shape", 70, 40, *RUN, "--max-rounds", 3, "--no-log", "--no-scale")
    lines = pd.read_csv(io.StringIO(ok("ask", "s.db").out))
    (row, col), (other_row, other_col) = lines.iloc[:2, :2].to_numpy(int)
    hits = FRACTIONS.copy()
    hits[row, col], hits[other_row, other_col] = 40, -999
    lines.assign(value=hits[lines["row"], lines["column"]]).to_csv("r.csv", index=False)
    assert "line 2 has 40: far beyond" in ok("tell", "s.db", "r.csv").err
    if when == "afterwards":
        measure(ok, hits)
    assert "is not set aside" in cli("confirm", "s.db", "--cell", *lines.iloc[5, :2]).err
    assert ok("confirm", "s.db", "--cell", row, col).out == "1 reading confirmed.\n"
    measure(ok, hits)
    result = latest(ok)
    assert (result["set_aside"], col in result["columns"]) == (1, True)
    assert "is 40" not in ok("show", "s.db").err
    ok("replay", "s.db")


@pytest.mark.filterwarnings("ignore::streamcss.DataWarning")
async def test_confirming_in_python():
    rig = Rig(np.where(FRACTIONS > 0.85, 999, FRACTIONS))
    async with Session(rig, "s.db") as session:
        assert len((await session.drive(GreedySelection(rig.shape, 3, budget=0.4))).set_aside)
        await session.confirm()
        result = await session.resume()
    assert not len(result.set_aside)
    assert await replay("s.db") == result


def test_a_code_in_a_new_row_is_marked(ok):
    np.save("m.npy", FRACTIONS)
    ok("select", "m.npy", *RUN, "--session", "s.db")
    np.save("new.npy", np.r_[-999, FRACTIONS[0, 1:10], [np.nan] * 30][None])
    for flags, mark in (([], "set aside"), (["--confirmed"], "yes")):
        cells = pd.read_csv(io.StringIO(ok("predict", "s.db", "new.npy", *flags).out))
        assert cells.loc[0, ["estimate", "measured"]].tolist() == [-999, mark]


def test_bounds_need_no_flag_and_leave_the_predictions_open(ok):
    texts = pd.DataFrame(np.where(BASE > 0.25, ">0.25", BASE.astype(str)))
    texts.add_prefix("c").rename(index="r{}".format).to_csv("m.csv")
    assert "bounds" in ok("select", "m.csv", *RUN, "--session", "s.db").err
    cells, truth = table(ok), BASE.ravel()
    low, high = (cells[end].str.lstrip(">").astype(float) for end in ("low", "high"))
    high[cells["high"] == ">0.25"] = np.inf
    guessed = cells["measured"] == "no"
    assert ((low <= truth) & (truth <= high))[guessed].mean() > 0.85
    assert (cells["estimate"][guessed] == ">0.25").mean() > 0.15
    assert "0.25" not in set(cells[["estimate", "low", "high"]].stack())
    ok("export", "s.db", "means.csv", "--what", "means")
    assert pd.read_csv("means.csv")["high"].str.startswith(">").all()
    ok("report", "s.db")
    page = Path("s.html").read_text("utf-8")
    assert ("&gt;0.25" in page, "∞" in page.partition("<script")[0]) == (True, False)
