"""Planning before a study, and the forecast during it."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from support import families

M = families(0, (60, 50))


@pytest.mark.slow
def test_show_forecasts_from_the_first_round_on(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text("".join(f"{j},2\n" for j in range(50)))
    options = ["--columns", 3, "--budget", 1200, "--center", "--max-rounds", 3, "--batch", 50]
    assert cli("init", "s.db", "--shape", 60, 50, *options, "--prices", "p.csv").code == 0
    assert "forecast" not in cli("show", "s.db").out
    while len(lines := pd.read_csv(io.StringIO(cli("ask", "s.db").out))):
        lines.assign(value=M[lines["row"], lines["column"]]).to_csv("r.csv", index=False)
        cli("tell", "s.db", "r.csv")
        shown = cli("show", "s.db").out
        assert "with 6 columns" in shown
        assert "12 per new row" in shown
    assert "for 1,200 more cells, which cost about 2,400" in shown
    assert "R2 of the other columns" in shown
    facts = json.loads(cli("show", "s.db", "--json").out)
    assert facts["outlook"]["r2"] == facts["runs"][0]["result"]["estimated_r2"]
    assert facts["outlook"]["advice"] in shown

    suggested = cli("ask", "s.db", "--suggest", 120)
    assert len(suggested.out.splitlines()) == 1 + 100
    assert "batches have 50 cells" in suggested.err


def test_show_and_the_report_price_a_forecast_alike(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("m.npy", M)
    words = "--columns", 3, "--budget", 1200, "--max-rounds", 3, "--price", 2, "--seed", 0
    assert cli("select", "m.npy", *words, "--session", "s.db").code == 0
    more = json.loads(cli("show", "s.db", "--json").out)["outlook"]["more_cells"]
    assert more["price"] == 2 * more["extra_cells"] > 0
    assert cli("report", "s.db").code == 0
    for text in cli("show", "s.db").out, (tmp_path / "s.html").read_text("utf-8"):
        assert f"which cost about {more['price']:,.0f}" in text


def test_plan_takes_one_price_for_all_cells(cli):
    words = ["plan", "--shape", 60, 50, "--columns", 3, "--price", 2.5, "--max-spend", 2000]
    outline = json.loads(cli(*words, "--json").out)
    assert (outline["cells"], outline["cost"]) == (800, 2000)
    assert "--price" in cli(*words[:-4], "--price", -1, "--max-spend", 9).err


@pytest.mark.parametrize("flags", [[], ["--no-whole-columns"], ["--batch", 96]])
def test_plan_without_columns_lists_budgets_that_work(cli, flags):
    words = ["plan", "--shape", 200, 40, *flags]
    counts = json.loads(cli(*words, "--json").out)["counts"]
    assert [each["columns"] for each in counts] == [2, 5, 10, 20]
    for each in counts:
        assert each["least"] <= each["advised"] <= 8000
        assert cli(*words, "--columns", each["columns"], "--budget", each["least"]).code == 0
        assert cli(*words, "--columns", each["columns"], "--budget", each["least"] - 1).code == 1
    lines = cli(*words, "--price", 2, "--max-spend", 2 * counts[1]["advised"]).out.splitlines()
    assert ["over --max-spend" in line for line in lines[1:5]] == [False, False, True, True]


def test_plan_goes_by_its_seed(cli, tmp_path):
    (prices := tmp_path / "p.csv").write_text("".join(f"{j},{1 + j % 7}\n" for j in range(50)))
    words = "plan", "--shape", 60, 50, "--columns", 3, "--prices", prices, "--max-spend", 4000
    plans = [cli(*words, "--seed", seed).out for seed in (0, 1, 2, 3)]
    assert [cli(*words, "--seed", seed).out for seed in (0, 1, 2, 3)] == plans
    assert all("about" in plan for plan in plans)
