"""A reading such as >10 keeps its sign, from the file that it came in to every export."""

import csv
import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamcss_adapters import synthetic

HEADER = "row,column,value\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tell(cli):
    cli("init", "lab.db", "--shape", 4, 5, "--columns", 1, "--budget", 0.9)

    def run(text, *flags, session="lab.db"):
        Path("r.csv").write_text(text, "utf-8")
        return cli("tell", session, "r.csv", *flags)

    return run


def lines_of(path):
    return list(csv.reader(Path(path).read_text("utf-8-sig").splitlines()))


def exported(cli, what="cells", *flags):
    done = cli("export", "lab.db", f"{what}.csv", "--what", what, *flags)
    assert done.code == 0, done.err
    return lines_of(f"{what}.csv")


def values(cli, what="cells"):
    return [line[2] for line in exported(cli, what)[1:]]


def change(*statements):
    with closing(sqlite3.connect("lab.db")) as database, database:
        for statement in statements:
            database.execute(statement)


def as_an_earlier_release_left_it():
    change(
        "DELETE FROM events WHERE event = 'signs'",
        "UPDATE events SET data = json_remove(data, '$.signs')",
    )


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "0,0,>10\n0,1,< 0.5\n0,2,≥3\n0,3,<=-1\n0,4,7\n1,4,<NA>\n",
        "row,column,sign,value\n0,0,>,10\n0,1,'<',0.5\n0,2,>=,3\n0,3,≤,-1\n0,4,=,7\n1,4,,NA\n",
    ],
)
def test_exported_cells_have_their_signs_and_can_be_told_again(cli, tell, text):
    assert tell(text).code == 0
    expected = [">10.0", "<0.5", ">=3.0", "<=-1.0", "7.0", "NaN"]
    assert values(cli) == values(cli) == values(cli, "readings") == expected
    written = Path("cells.csv").read_text()
    assert "0 new values, 6 stored before" in tell(written).out
    cli("init", "other.db", "--shape", 4, 5, "--columns", 1, "--budget", 0.9)
    tell(written, session="other.db")
    cli("export", "other.db", "other.npz")
    assert np.load("other.npz")["signs"].tolist() == [">", "<", ">=", "<=", "", ""]
    cli("export", "lab.db", "log.jsonl")
    events = map(json.loads, Path("log.jsonl").read_text().splitlines())
    assert [e["signs"] for e in events if "signs" in e] == [[">", "<", ">=", "<="]]


def test_without_signs_no_export_speaks_of_them(cli, tell):
    tell(HEADER + "0,0,1\n0,0,3\n0,1,>5\n", "--replicates", "mean", "--censored", "missing")
    cli("export", "lab.db", "all.npz")
    cli("export", "lab.db", "log.jsonl")
    assert "signs" not in np.load("all.npz")
    assert "signs" not in Path("log.jsonl").read_text()


@pytest.mark.parametrize(("old", "new"), [(">10.0", "10.0"), ("10.0", ">10.0"), (">1.0", "<1.0")])
def test_another_sign_is_another_value(cli, tell, old, new):
    assert "--replicates" in tell(f"{HEADER}0,0,{old}\n0,0,{new}\n").err
    tell(f"{HEADER}0,0,{old}\n")
    assert f"gives {new} for a cell that is stored as {old}" in tell(f"{HEADER}0,0,{new}\n").err
    assert "will not be overwritten" in cli("export", "lab.db", "r.csv").err
    assert "1 corrected" in tell(f"{HEADER}0,0,{new}\n", "--correct").out
    assert values(cli) == [new]


def test_cells_of_an_earlier_release_get_their_signs_back(cli, tell):
    text = HEADER + "0,0,>10\n0,1,1\n0,1,2\n0,1,>9\n"
    tell(text, "--replicates", "median")
    as_an_earlier_release_left_it()
    assert tell(HEADER + "1,2,4\n").code == 0
    assert "--correct" in tell(text, "--replicates", "median").err
    assert tell(text, "--replicates", "median", "--correct").code == 0
    assert values(cli, "readings")[:4] == [">10.0", "1.0", "2.0", ">9.0"]
    assert tell(HEADER + "1,0,5\n").code == 0
    assert "--correct" in tell(HEADER + "1,0,>5\n").err
    assert "--correct" in tell(HEADER + "0,0,10\n").err
    assert "--correct" in tell(HEADER + "1,2,>4\n").err


@pytest.mark.parametrize(
    ("readings", "how", "value"),
    [
        (">10.0 >10.0", "mean", ">10.0"),
        ("8.0 >10.0 NaN", "mean", ">9.0"),
        ("<=1.0 3.0", "mean", "<=2.0"),
        ("<1.0 >9.0", "mean", "5.0"),
        ("1.0 2.0 >10.0", "median", "2.0"),
        ("<1.0 >10.0 >10.0", "median", ">10.0"),
    ],
)
def test_replicates_have_a_sign_if_their_bounds_could_move_them(cli, tell, readings, how, value):
    done = tell(HEADER + "".join(f"0,0,{r}\n" for r in readings.split()), "--replicates", how)
    assert ("both < and >" in done.err) == (value == "5.0")
    assert (values(cli), values(cli, "readings")) == ([value], readings.split())


def test_a_sign_that_is_none_is_not_written_to_a_spreadsheet(cli, tell):
    tell(HEADER + "0,0,>10\n")
    change("UPDATE events SET data = replace(data, '>', '=1+') WHERE event = 'signs'")
    assert "damaged" in cli("export", "lab.db", "cells.csv").err


def screen(layout):
    """Writes a screen whose highest values are bounds, and gives each cell's text."""
    data = synthetic.low_rank((12, 8), rank=2, noise=0.1).round(3)
    top = float(np.sort(data, axis=None)[60])
    cells = {
        (f"r{i}", f"c{j}"): f">{top}" if value > top else str(float(value))
        for (i, j), value in np.ndenumerate(data)
    }
    rows, cols = ([*dict.fromkeys(names)] for names in zip(*cells, strict=True))
    if layout == "long":
        lines = [["row", "column", "relation", "value"]]
        lines += [[*c, ">" if ">" in v else "=", v.lstrip(">")] for c, v in cells.items()]
    else:
        lines = [["", *cols], *([row, *(cells[row, col] for col in cols)] for row in rows)]
        if layout == "transposed":
            lines = list(zip(*lines, strict=True))
        else:
            lines = [[line[0], "words", *line[1:]] for line in lines]
    Path("m.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    return cells


def select(cli, *flags, source="m.csv"):
    run = "--columns", 2, "--budget", 0.7, "--seed", 0, "--session", "lab.db"
    done = cli("select", source, *run, *flags)
    assert done.code == 0, done.err


def check_cells(cli, cells):
    measured = {(row, col): value for row, col, value in exported(cli)[1:]}
    assert measured.items() < cells.items()
    assert any(">" in value for value in measured.values())
    return measured


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "flags"),
    [
        ("wide", ["--attempts", 2]),
        ("transposed", ["--transpose"]),
        ("long", []),
        ("long", ["--replicates", "mean"]),
    ],
)
def test_a_matrix_file_gives_the_measured_cells_their_signs(cli, layout, flags):
    cells = screen(layout)
    select(cli, *flags)
    check_cells(cli, cells)
    assert cli("resume", "lab.db", "--budget", 0.85).code == 0
    check_cells(cli, cells)


def test_a_long_table_with_two_signs_for_a_cell_is_refused(cli):
    Path("m.csv").write_text(HEADER + "a,x,>1\na,y,2\nb,x,3\nb,y,4\na,x,1\n")
    assert "lines 2 and 6" in cli("select", "m.csv", "--columns", 1).err


def test_every_table_shows_the_signs(cli):
    cells = screen("wide") | {("r0", "c0"): "<-9.0"}
    Path("known.csv").write_text(HEADER + "r0,c0,<-9\n")
    select(cli, "--known", "known.csv")
    measured = check_cells(cli, cells)
    bounds = {cell: value for cell, value in measured.items() if value[0] in "<>"}
    assert ("r0", "c0") in bounds

    def signed(table):
        header, *lines = table
        pairs = (((x[0], c), str(v)) for x in lines for c, v in zip(header, x, strict=True))
        return {cell: value for cell, value in pairs if value[0] in "<>" and cell in measured}

    measured |= {("n1", "c5"): "", ("n1", "c2"): "", ("n2", "c5"): "", ("n2", "c2"): ""}

    long = {(r, c): rest for r, c, *rest in exported(cli, "table") if rest[0][0] in "<>"}
    long = {cell: rest for cell, rest in long.items() if rest[3] == "yes"}
    assert long == {cell: [value] * 3 + ["yes"] for cell, value in bounds.items()}
    assert signed(exported(cli, "columns")) == {
        cell: value for cell, value in bounds.items() if cell[1] in lines_of("columns.csv")[0]
    }
    assert signed(exported(cli, "table", "--wide")) == bounds

    cli("report", "lab.db")
    data = re.search(r'id="data"[^>]*>(.*?)</script>', Path("lab.html").read_text("utf-8"))[1]
    shown = {divmod(int(at), 8): sign for at, sign in json.loads(data)["signs"].items()}
    assert {(f"r{i}", f"c{j}"): s for (i, j), s in shown.items()} == {
        cell: value[0] for cell, value in bounds.items()
    }

    Path("new.csv").write_text("name,c5,c2\nn1,>10,0.5\nn2,1,<0.1\n")
    predicted = cli("predict", "lab.db", "new.csv", "--wide").out.splitlines()
    assert signed(list(csv.reader(predicted))) == {("n1", "c5"): ">10.0", ("n2", "c2"): "<0.1"}

    openpyxl = pytest.importorskip("openpyxl")
    cli("export", "lab.db", "table.xlsx")
    sheet = openpyxl.load_workbook("table.xlsx")["estimate"]
    assert signed(list(sheet.values)) == bounds
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}


def test_exported_arrays_pass_their_signs_on_as_a_source(cli):
    cells = screen("wide")
    select(cli)
    cli("export", "lab.db", "all.npz")
    Path("lab.db").unlink()
    select(cli, source="all.npz")
    assert all(value in ("NaN", cells[row, col]) for row, col, value in exported(cli)[1:])
    assert ">" in Path("cells.csv").read_text()


def test_bounds_do_not_flatter_the_reports_usual_error(cli):
    data = synthetic.low_rank((60, 20), rank=2, noise=0.2, seed=1)
    top = np.quantile(data, 0.3)
    lines = (",".join(f">{top:.5f}" if x > top else f"{x:.5f}" for x in row) for row in data)
    Path("m.csv").write_text("\n".join(lines))
    cli("select", "m.csv", "--columns", 2, "--budget", 0.6, "--seed", 0, "--session", "b.db")
    cli("report", "b.db")
    usual = re.search(r"predictions are within (\S+) of", Path("b.html").read_text("utf-8"))[1]
    assert float(usual) > 0.05 * data.std()
