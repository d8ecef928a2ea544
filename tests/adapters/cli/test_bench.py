"""Earlier results, plates and dry runs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from streamcss import select
from streamcss_adapters import synthetic
from support import sql

M = (50 + 400 * synthetic.low_rank((24, 20), 3, noise=0.2)).round(2)
ROWS, COLUMNS = [f"k{i}" for i in range(24)], [f"c{j}" for j in range(20)]
OLD = np.random.default_rng(0).random(M.shape) < 0.25
KNOWN = (*np.nonzero(OLD), M[OLD])
INIT = ["init", "s.db", "--row-names", "rows.txt", "--column-names", "cols.txt", "--columns", 3]
QUICK = ["--seed", 0, "--method", "norm"]
GREEDY = ["--seed", 0, "--center", "--max-rounds", 3]


def write_table(name, values, shown=True):
    cells = np.where(shown, values.astype(str), "")
    lines = [["", *COLUMNS], *([row, *each] for row, each in zip(ROWS, cells, strict=True))]
    Path(name).write_text("\n".join(map(",".join, lines)))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows.txt").write_text("\n".join(ROWS))
    Path("cols.txt").write_text("\n".join(COLUMNS))
    Path("prices.csv").write_text("".join(f"{name},2\n" for name in COLUMNS))
    write_table("truth.csv", M)
    write_table("old.csv", M, OLD)


@pytest.fixture
def ok(cli):
    def run(*words):
        done = cli(*words)
        assert done.code == 0, done.err
        return done

    return run


def ask(ok, *more):
    Path("round.csv").write_text(ok("ask", "s.db", *more).out)
    return list(csv.DictReader(Path("round.csv").read_text().splitlines()))


def cell(line):
    return ROWS.index(line["row"]), COLUMNS.index(line["column"])


def measure(ok):
    ok("fill", "round.csv", "--from", "truth.csv")
    return ok("tell", "s.db", "round.csv")


def finish(ok):
    asked = []
    while lines := ask(ok):
        asked += map(cell, lines)
        measure(ok)
    return asked


def show(ok):
    return json.loads(ok("show", "s.db", "--json").out)


def write_grid(lines, plate, factor=1):
    wells = {line["well"]: factor * M[cell(line)] for line in lines if line["plate"] == str(plate)}
    rows = ([row, *(wells.get(f"{row}{j}", "ctrl") for j in range(1, 13))] for row in "ABCDEFGH")
    grid = (["Read at 450 nm"], ["<>", *range(1, 13)], *rows)
    Path("grid.txt").write_text("\n".join("\t".join(map(str, line)) for line in grid))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["known", "tell"])
def test_earlier_results_inform_the_run_and_cost_no_budget(ok, way):
    ok(*INIT, *QUICK, "--budget", 150, *["--known", "old.csv"] * (way == "known"))
    if way == "tell":
        ok("tell", "s.db", "old.csv")
    asked, expected = finish(ok), select(M, 3, budget=150, seed=0, method="norm", known=KNOWN)
    facts = json.loads(ok("replay", "s.db", "--json").out)
    assert not any(OLD[each] for each in asked)
    assert facts["columns"] == expected.columns
    assert facts["cells_measured"] == len(asked) == expected.cells_measured
    assert show(ok)["cells"] == OLD.sum() + len(asked)
    flags = ["--columns", 3, "--budget", 150, "--known", "old.csv", "--json"]
    assert json.loads(ok("select", "truth.csv", *QUICK, *flags).out)["columns"] == expected.columns


def test_a_round_that_is_told_to_a_backup_counts_against_the_budget(ok):
    ok(*INIT, *QUICK, "--budget", 150)
    ok("backup", "s.db", "copy.db")
    ask(ok)
    measure(ok)
    ok("tell", "copy.db", "round.csv")
    assert ok("ask", "copy.db").out == ok("ask", "s.db").out


def test_earlier_results_that_come_while_a_round_is_out(ok):
    ok(*INIT, *GREEDY, "--budget", 220)
    first = set(map(cell, ask(ok)))
    ok("tell", "s.db", "old.csv")
    later = finish(ok)
    assert {each for each in first if not OLD[each]} <= set(later)
    assert len(first | set(later)) == 220
    assert json.loads(ok("replay", "s.db", "--json").out)["estimated_r2"]["value"] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("way", ["known", "tell"])
def test_only_told_cells_are_billed_and_the_plan_keeps_within_the_limit(ok, way):
    money = ["--prices", "prices.csv", "--max-spend", 500]
    ok(*INIT, *GREEDY, *money, *["--known", "old.csv"] * (way == "known"))
    if way == "tell":
        assert "billed" in ok("tell", "s.db", "old.csv").err
    cells = len(finish(ok)) + OLD.sum() * (way == "tell")
    assert 450 < show(ok)["spending"]["total"] == 2 * cells <= 500


def test_known_files_are_checked_and_keep_their_signs(ok, cli):
    Path("more.csv").write_text(",c3\nk2,>1e6\n")
    Path("other.csv").write_text("row,column,value\nk2,c3,1e6\n")
    init = [*INIT, *QUICK, "--budget", 150, "--censored", "bound", "--known", "more.csv"]
    assert "line 2, column 'c3' of more.csv" in cli(*init, "--known", "other.csv").err
    assert not Path("s.db").exists()
    write_table("old.csv", M, OLD & (np.arange(20) != 3))
    assert "Set aside" not in ok(*init, "--known", "old.csv").err  # it is a stated limit
    ok("export", "s.db", "cells.csv")
    assert "k2,c3,>1000000.0" in Path("cells.csv").read_text()


@pytest.mark.slow
def test_a_study_on_plates(ok, cli):
    money = ["--prices", "prices.csv", "--max-spend", 600]
    ok(*INIT, *GREEDY, *money, "--batch", 96, "--controls", "1,2,3,10,11,12")
    assert "no plate 1" in cli("tell", "s.db", "old.csv", "--plate", 1).err
    lines = ask(ok)
    last = len(lines) // 48
    assert (len(lines) % 48, last > 1, lines[-1]["plate"]) == (0, True, str(last))
    assert {int(line["well"][1:]) for line in lines} == set(range(4, 10))
    assert ask(ok) == lines

    write_grid(lines, 1)
    assert "say --plate N" in cli("tell", "s.db", "grid.txt").err
    assert "passed over 48 control wells" in ok("tell", "s.db", "grid.txt", "--plate", 1).err
    stored = {(row, col): value for row, col, value, *_ in sql("s.db", "SELECT * FROM cells")}
    assert stored == {cell(line): M[cell(line)] for line in lines[:48]}
    assert "stored already, as plate 1" in cli("tell", "s.db", "grid.txt", "--plate", 2).err
    assert ask(ok) == lines[48:]
    assert "left out" not in measure(ok).err

    later = ask(ok)
    assert later[0]["plate"] == str(last + 1)
    write_grid(later, last + 1, factor=1000)
    tell = ["tell", "s.db", "grid.txt", "--plate", last + 1]
    assert "the values from about well A4 to well H9" in ok(*tell).err
    write_grid(later, last + 1)
    assert "well A4 gives" in cli(*tell).err
    assert "48 corrected" in ok(*tell, "--correct").out
    finish(ok)
    assert show(ok)["spending"]["total"] <= 600

    suggested = ask(ok, "--suggest", 50, "--max-spend", 1000)
    assert len({line["plate"] for line in suggested}) == 1 < len(suggested) == 48
    assert int(suggested[0]["plate"]) > int(later[-1]["plate"])
    assert ask(ok, "--suggest", 50) == suggested
    measure(ok)
    Path("new.txt").write_text("k24\nk25\nk26")
    ok("add", "s.db", "--row-names", "new.txt", "--cells", 30)
    assert int(ask(ok)[0]["plate"]) == int(suggested[0]["plate"]) + 1


def test_plates_that_are_out_stay_when_the_matrix_grows(ok):
    ok(*INIT, *GREEDY, "--budget", 250, "--batch", 96, "--known", "old.csv")
    lines = ask(ok)
    Path("new.txt").write_text("c20")
    ok("add", "s.db", "--column-names", "new.txt", "--cells", 20)
    assert ask(ok) == lines
    write_grid(lines, 1)
    assert "96 new values." in ok("tell", "s.db", "grid.txt", "--plate", 1).out
    assert ask(ok)[0]["plate"] == "2"


def test_other_batches_have_no_plates(ok, cli):
    assert "--controls goes with" in cli(*INIT, "--budget", 200, "--batch", 50, "--controls", 1).err
    ok(*INIT, "--budget", 200, "--batch", 50, "--seed", 0)
    assert list(ask(ok)[0]) == ["row", "column", "value"]
    assert "has no plates" in cli("tell", "s.db", "old.csv", "--plate", 1).err


def test_the_panels_sheet_is_filled_and_predicted_from(ok, cli):
    ok("select", "truth.csv", "--columns", 3, "--budget", 0.5, *QUICK, "--session", "s.db")
    Path("new.txt").write_text("k3\n=1+1")
    panel = ["export", "s.db", "new.csv", "--what", "panel", "--row-names", "new.txt"]
    ok(*panel)
    header, *lines = Path("new.csv").read_text().splitlines()
    assert lines == ["k3,,,", "'=1+1,,,"]
    assert "line 3: the matrix has no row" in cli("fill", "new.csv", "--from", "truth.csv").err

    Path("new.csv").write_text(f"{header}\nk3,,51,\n")
    ok("fill", "new.csv", "--from", "truth.csv")
    assert "will not be overwritten" in cli(*panel).err
    predicted = csv.DictReader(ok("predict", "s.db", "new.csv").out.splitlines())
    given = {
        line["column"]: float(line["estimate"]) for line in predicted if line["measured"] == "yes"
    }
    first, second, third = header.split(",")[1:]
    assert given == {name: M[3, COLUMNS.index(name)] for name in (first, third)} | {second: 51}

    ok("export", "s.db", "table.csv", "--what", "table", "--wide")
    assert "only its measured cells" in cli("tell", "s.db", "table.csv").err


def test_the_example_files_replace_nothing(ok, cli):
    assert "truth.csv will not be overwritten" in cli("demo", "--files", ".").err
    assert not Path("kinases.txt").exists()
    for _ in range(2):
        assert "Wrote" in ok("demo", "--files", "example").err


def test_a_study_that_money_alone_limits_is_told_of_money(ok, cli):
    started = ok(*INIT, *GREEDY, "--prices", "prices.csv", "--max-spend", 500)
    assert "3 of 20 columns at a cost of at most 500." in started.err
    assert "Measured 0 cells." in ok("show", "s.db").out
    Path("more.txt").write_text("c20\nc21\n")
    assert "with --prices" in cli("add", "s.db", "--column-names", "more.txt", "--cells", 20).err


def test_a_lost_plate_that_turns_up_is_a_correction(ok, cli):
    ok(*INIT, *GREEDY, "--budget", 0.6, "--batch", 96)
    lost = [f"{line['row']},{line['column']},NA" for line in ask(ok) if line["plate"] == "1"]
    Path("lost.csv").write_text("\n".join(["row,column,value", *lost]))
    ok("tell", "s.db", "lost.csv", "--missing=NA")
    ok("fill", "round.csv", "--from", "truth.csv")
    assert "stored as NA" in cli("tell", "s.db", "round.csv").err
    assert f"{len(lost)} corrected" in ok("tell", "s.db", "round.csv", "--correct").out


@pytest.mark.parametrize("aim", [("--goal", "mean"), ("--targets", "t.txt", "--exclude-targets")])
def test_a_finished_study_gives_only_the_figures_that_fit_its_aim(ok, aim):
    Path("t.txt").write_text("c0\nc1\nc2\nc3\n")
    ok(*INIT, *GREEDY, "--budget", 0.6, *aim)
    while ask(ok):
        said = measure(ok).err
    assert ("R2 of the other" in said, "predict --means" in said) == ("t.txt" in aim, "mean" in aim)
    assert "others alone" not in said
    ok("report", "s.db")
    assert ("Only the targets count" in Path("s.html").read_text()) == ("t.txt" in aim)
