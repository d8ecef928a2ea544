import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import select
from support import families, sql

FRAME = pd.DataFrame(families(0, (40, 12))).add_prefix("c ").rename(index="r{}".format)
PRICES = pd.Series(np.arange(1, 13) ** 2 / 4, FRAME.columns, name="price")
SELECT = ["select", "m.csv", "--columns", 3, "--seed", 0, "--json", "--prices", "p.csv"]
EXPECTED = select(FRAME, 3, budget=0.3, seed=0, prices=PRICES)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("m.csv")
    PRICES.to_csv("p.csv")


def paid(path):
    return sum(PRICES.iloc[col] for (col,) in sql(path, "SELECT col FROM cells"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "write",
    [
        lambda: PRICES[::-1].to_csv("p.csv", header=False),
        lambda: PRICES.to_csv("p.csv", sep=";", decimal=","),
        lambda: PRICES.to_csv("p.csv", index=False),
        lambda: PRICES.to_frame().T.to_csv("p.csv", index=False),
        lambda: (FRAME * 0 + PRICES).iloc[::-1, ::-1].to_csv("p.csv"),
        lambda: np.savetxt("p.csv", np.tile(PRICES, (40, 1)), delimiter=","),
    ],
)
def test_the_forms_of_a_price_list(cli, write):
    write()
    facts = json.loads(cli(*SELECT, "--budget", 0.3).out)
    assert (facts["columns"], facts["panel_price"]) == (EXPECTED.columns, EXPECTED.panel_price)
    assert facts["ledger"]["cost"] == pytest.approx(PRICES.iloc[EXPECTED.measured.cols].sum())


@pytest.mark.parametrize(
    ("text", "message"),
    [("c 0,1\nc 1,2\n", "'c 2' has no price"), ("c 0,1\nzz,2\n", "line 2"), ("c 0,-1\n", "line 1")],
)
def test_a_faulty_price_list(cli, text, message):
    Path("p.csv").write_text(text)
    assert message in cli(*SELECT, "--budget", 0.3).err


@pytest.mark.slow
def test_a_session_keeps_its_prices_when_it_is_extended_and_grows(cli):
    cli(*SELECT, "--max-spend", 1500, "--session", "s.db")
    assert 1400 < paid("s.db") <= 1500
    assert "at least 1500" in cli("resume", "s.db", "--max-spend", 1000).err
    for _twice in range(2):
        assert cli("resume", "s.db", "--max-spend", 2500).code == 0
        assert 2300 < paid("s.db") <= 2500
    wider = "resume", "s.db", "--budget", 0.6, "--columns", 4
    assert "raise the limit to at least 3900" in cli(*wider).err
    assert cli(*wider, "--max-spend", 3900).code == 0
    assert 3600 < paid("s.db") <= 0.6 * 40 * PRICES.sum()
    runs = json.loads(cli("show", "s.db", "--json").out)["runs"]
    assert (len(runs), sum(run["ledger"]["cost"] for run in runs)) == (3, paid("s.db"))
    assert cli("replay", "s.db").code == 0

    Path("new").write_text("x\n")
    add = ["add", "s.db", "--column-names", "new", "--cells", 9]
    assert "each of the 13 columns" in cli(*add).err
    Path("p.csv").write_text(Path("p.csv").read_text() + "x,1000\n")
    assert "limit of 3,900" in cli(*add, "--prices", "p.csv").err
    assert cli(*add, "--prices", "p.csv", "--max-spend", 15000).code == 0
    assert ",x,,1000" in cli("ask", "s.db").out


def test_worklists_and_plan_show_the_prices(cli):
    Path("rows").write_text("\n".join(FRAME.index))
    Path("cols").write_text("\n".join(FRAME.columns))
    Path("t.txt").write_text("c 11\nc 10\n")
    Path("u.csv").write_text("row,column\n" + "".join(f"r{i},c 0\n" for i in range(39)))
    flags = ["--row-names", "rows", "--column-names", "cols", "--columns", 2]
    flags += ["--prices", "p.csv", "--max-spend", 900]
    flags += ["--targets", "t.txt", "--exclude-targets", "--unavailable", "u.csv"]
    assert json.loads(cli("plan", *flags, "--json").out)["cost"] == 900
    cli("init", "s.db", *flags, "--max-rounds", 3)
    while "These cells cost" in cli("ask", "s.db", "-o", "w.csv").err:
        sheet = pd.read_csv("w.csv")
        assert (sheet.price == PRICES[sheet.column].to_numpy()).all()
        assert (sheet.column == "c 0").sum() <= 1
        sheet["value"] = [FRAME.loc[cell] for cell in zip(sheet.row, sheet.column, strict=True)]
        sheet.to_csv("w.csv", index=False)
        assert cli("tell", "s.db", "w.csv").code == 0
    (run,) = json.loads(cli("show", "s.db", "--json").out)["runs"]
    assert run["ledger"]["cost"] == paid("s.db") <= 900
    assert max(run["result"]["columns"]) < 10

    sheet.assign(value=sheet.value + 1).to_csv("w.csv", index=False)
    cli("tell", "s.db", "w.csv", "--correct")
    assert "Finished" in cli("ask", "s.db").err
