"""What is wrong with a session is said by `tell`, and wherever its result is shown."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from support import families

M = (1 / (1 + np.exp(1 - families(0, (60, 50))))).round(4)
SHOWING = [
    ("show", "s.db"),
    ("ask", "s.db"),
    ("export", "s.db", "t.csv", "--what", "table"),
    ("export", "s.db", "t.npz"),
    ("predict", "s.db", "new.csv"),
    ("report", "s.db"),
]


@pytest.fixture(autouse=True)
def started(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = ["--columns", 3, "--budget", 0.4, "--seed", 0, "--center", "--max-rounds", 3]
    assert cli("init", "s.db", "--shape", 60, 50, *options).code == 0
    np.savetxt("new.csv", M[:3], delimiter=",")


def filled(cli):
    lines = pd.read_csv(io.StringIO(cli("ask", "s.db").out))
    return lines.assign(value=M[lines["row"], lines["column"]])


def tell(cli, lines, *flags):
    lines.to_csv("results.csv", index=False)
    done = cli("tell", "s.db", "results.csv", *flags)
    assert done.code == 0
    return done.err


def finish(cli):
    while len(lines := filled(cli)):
        tell(cli, lines)


@pytest.mark.slow
def test_a_plate_in_per_cent_is_named_until_it_is_corrected(cli):
    right = filled(cli).sample(frac=1, random_state=0).reset_index(drop=True)
    wrong = right.copy()
    wrong.loc[100:195, "value"] *= 100
    wrong.loc[300, "value"] = 8.3
    said = tell(cli, wrong)
    assert "about line 102 to line 197: they look 100 times too large" in said
    assert "line 302 has 8.3" in said
    assert "--correct" in said
    assert "as if in per cent" in cli("ask", "s.db").err

    finish(cli)
    for command in SHOWING:
        done = cli(*command)
        assert done.err.count("as if in per cent") == 1, command
        assert "--scale" not in done.err
        assert "--log" not in done.err
    assert "as if in per cent" in Path("s.html").read_text().partition('class="cards"')[0]
    assert "per cent" in json.loads(cli("show", "s.db", "--json").out)["warnings"][0]

    assert "per cent" not in tell(cli, right, "--correct")
    for command in SHOWING[:1] + SHOWING[2:]:
        said = cli(*command).err
        assert "outdated" in said, command
        assert "per cent" not in said
    finish(cli)
    assert "warning" not in cli("predict", "s.db", "new.csv").err


def test_a_plate_is_named_also_if_the_sheet_was_sorted_afterwards(cli):
    lines = filled(cli)
    lines.loc[100:195, "value"] *= 100
    assert "100 times too large" in tell(cli, lines.sort_values(["row", "column"]))


def test_a_first_plate_is_named_once_later_ones_show_what_is_usual(cli):
    lines = filled(cli)
    assert "warning" not in tell(cli, lines[:96].assign(value=lines["value"] * 100))
    assert "in an earlier file, about 96 values" in tell(cli, lines[96:])


def test_an_unfinished_run_is_provisional(cli):
    tell(cli, filled(cli))
    assert "provisional" in cli("show", "s.db").err
    assert "provisional" in cli("report", "s.db").err


def test_the_files_mark_unusual_rows(cli):
    finish(cli)
    assert "unusual" not in cli("predict", "s.db", "new.csv", "--wide").out
    np.savetxt("new.csv", M[:3] * [[1], [100], [1]], delimiter=",")
    for flags in ([], ["--wide"], ["--means"]):
        done = cli("predict", "s.db", "new.csv", *flags)
        marks = pd.read_csv(io.StringIO(done.out), index_col=0).groupby(level=0)["unusual"].first()
        assert marks.tolist() == ["no", "yes", "no"]
        assert "in the new row 1 is" in done.err
    for output in ("p.csv", "p.csv", "p.xlsx"):  # its own file may be overwritten
        assert cli("predict", "s.db", "new.csv", "-o", output).code == 0
    assert pd.read_excel("p.xlsx", "unusual")["unusual"].tolist() == [False, True, False]

    np.savetxt("new.csv", M[:3] * 100, delimiter=",")
    assert "Estimated R2" not in cli("predict", "s.db", "new.csv").err


@pytest.mark.slow
def test_a_plate_is_found_by_its_layout_and_brings_no_advice_on_units(cli):
    Path("s.db").unlink()
    options = ["--columns", 3, "--budget", 0.4, "--seed", 0, "--center", "--batch", 96]
    cli("init", "s.db", "--shape", 60, 50, *options, "--max-rounds", 3)
    lines = filled(cli)
    lines.loc[lines["plate"] == 2, "value"] *= 100
    assert "values of one plate" in tell(cli, lines.sort_values(["row", "column"]))
    while len(lines := filled(cli)):
        said = tell(cli, lines)
        assert said.count("as if in per cent") == 1
        assert "values on plate 2: they look 100 times" in said
        assert "--log" not in said
        assert "--scale" not in said
    assert "R2 of the other columns" in said
