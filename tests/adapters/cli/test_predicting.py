import io
import json
import shutil
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from streamcss import select
from streamcss_adapters.cli import main
from support import families, panel, sql

EVERYTHING = families(0, (70, 30)).round(3)
M, NEW = EVERYTHING[:60], EVERYTHING[60:]
LABELS = ["=1+1", *(str(1000 + j) for j in range(29))]  # they could pass for data
RESULT = select(M, 4, budget=0.5, seed=0, center=True)
CHOSEN = [LABELS[j] for j in RESULT.columns]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The folder of a session, and what `select` printed."""
    with chdir(folder := tmp_path_factory.mktemp("made")), redirect_stdout(io.StringIO()) as out:
        pd.DataFrame(M, columns=LABELS).rename(index="r{}".format).to_csv("m.csv")
        words = "select m.csv --columns 4 --budget 0.5 --seed 0 --center --session s.db"
        assert main(words.split()) == 0
    return folder, out.getvalue()


@pytest.fixture(autouse=True)
def selected(made, tmp_path, monkeypatch):
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    sql(
        tmp_path / "s.db",
        "UPDATE matrix SET source = json_set(source, '$.folder', ?)",
        str(tmp_path),
    )
    monkeypatch.chdir(tmp_path)
    return made[1]


def as_table(text, name, shape):
    lines = pd.read_csv(io.StringIO(text), float_precision="round_trip")
    return lines[name].to_numpy().reshape(shape)


def test_the_r2_comes_first(selected, cli):
    first, second = selected.splitlines()[:2]
    assert f"R2 of the other columns in new rows: {RESULT.r2_of_others.value:.2f} (90%" in first
    assert f"counted as known, it is {RESULT.estimated_r2.value:.2f} (90%" in second
    logged = json.loads(cli("show", "s.db", "--json").out)["runs"][0]["result"]
    assert logged["estimated_r2"] == pytest.approx(RESULT.estimated_r2._asdict())


def test_the_filled_table_as_csv(cli):
    for _ in range(2):  # it may replace itself
        assert cli("export", "s.db", "t.csv", "--what", "table", "--level", 0.8).code == 0
    text, table = Path("t.csv").read_text(), RESULT.complete(0.8)
    for name, array in (("estimate", table.values), ("low", table.low), ("high", table.high)):
        np.testing.assert_allclose(as_table(text, name, M.shape), array)
    np.testing.assert_array_equal(as_table(text, "measured", M.shape) == "yes", table.measured)
    assert text.splitlines()[1].startswith("r0,'=1+1,")
    assert cli("tell", "s.db", "t.csv").out.startswith("0 new values")
    cli("export", "s.db", "w.csv", "--what", "table", "--wide")
    np.testing.assert_allclose(pd.read_csv("w.csv", index_col=0), table.values)


def test_the_filled_table_as_a_workbook(cli):
    assert cli("export", "s.db", "t.xlsx").code == 0
    table, sheets = RESULT.complete(), pd.read_excel("t.xlsx", None, index_col=0)
    for name, array in zip(
        sheets, (table.values, table.low, table.high, table.measured), strict=True
    ):
        np.testing.assert_allclose(sheets[name], array)
    sheet = openpyxl.load_workbook("t.xlsx")["estimate"]
    assert (sheet["B1"].value, sheet["B1"].data_type) == ("=1+1", "s")
    assert [cell.font.b for cell in sheet[2][1:]] == table.measured[0].tolist()


def test_the_other_tables(cli):
    for what, figures in (("r2", RESULT.r2_by_column), ("curve", RESULT.r2_curve)):
        cli("export", "s.db", "t.csv", "--what", what)
        np.testing.assert_allclose(pd.read_csv("t.csv", index_col=0).T, figures)
    cli("export", "s.db", "t.csv", "--what", "coefficients")
    np.testing.assert_allclose(pd.read_csv("t.csv")["(intercept)"], RESULT.intercept, atol=1e-12)


@pytest.mark.parametrize(
    "write",
    [
        lambda frame: frame.to_csv("new.csv"),
        lambda frame: frame.to_csv("new.csv", index=False),
        lambda frame: frame.iloc[:, ::-1].to_csv("new.csv", index_label="id", sep=";", decimal=","),
        lambda frame: frame.reindex(columns=LABELS).to_csv("new.csv", index_label="kinase"),
        lambda frame: frame.reindex(columns=LABELS).to_csv(
            "new.csv", header=False, index=False, na_rep="NA"
        ),
        lambda frame: frame.stack().to_csv(
            "new.csv", header=["value"], index_label=["row", "column"]
        ),
    ],
)
@pytest.mark.parametrize("count", [1, 10])
def test_new_rows_in_their_usual_forms(cli, write, count):
    write(pd.DataFrame(NEW[:count, RESULT.columns], columns=CHOSEN))
    done, expected = cli("predict", "s.db", "new.csv"), RESULT.predict(panel(NEW[:count], RESULT))
    assert done.code == 0, done.err
    np.testing.assert_allclose(as_table(done.out, "high", (count, 30)), expected.high)


def test_new_rows_that_do_not_fit(cli):
    Path("new.csv").write_text(f"id,{CHOSEN[0]},{CHOSEN[1]},weight\na,1,2,3\nb,2,,4\n")
    assert "does not have column 'weight'" in cli("predict", "s.db", "new.csv").err
    done = cli("predict", "s.db", "new.csv", "--drop", "weight", "-o", "out.xlsx")
    assert f"No row has the chosen columns '{CHOSEN[2]}', '{CHOSEN[3]}'" in done.err
    assert list(pd.read_excel("out.xlsx", index_col=0).index) == ["a", "b"]
    for output in ("new.csv", "m.csv"):
        assert (
            "not be overwritten" in cli("predict", "s.db", "new.csv", "--drop=4", "-o", output).err
        )


@pytest.mark.parametrize(("count", "against"), [(3, "b"), (3, "r7"), (1, "r7")])
def test_means_against_a_new_row_or_an_old_one(cli, count, against):
    names = ["r7"] if count == 1 else ["a", "b", "=c"]
    pd.DataFrame(NEW[:count, RESULT.columns], names, CHOSEN).to_csv("new.csv")
    done = cli("predict", "s.db", "new.csv", "--means", "--against", against, "--level", 0.8)
    lines, rows = pd.read_csv(io.StringIO(done.out), index_col="row"), panel(NEW[:count], RESULT)
    pair = (rows[[0, 2]], rows[1]) if against == "b" else (rows, 7)
    np.testing.assert_allclose(
        lines[["difference", "low", "high"]].T, RESULT.row_differences(*pair, 0.8)
    )
    assert [name.lstrip("'") for name in lines.index] == (["a", "=c"] if against == "b" else names)
    assert np.isfinite(lines).all(axis=None) and "\n=" not in done.out


def test_against_needs_means_and_a_row(cli):
    pd.DataFrame(NEW[:1, RESULT.columns], ["a"], CHOSEN).to_csv("new.csv")
    assert "goes with --means" in cli("predict", "s.db", "new.csv", "--against", "r1").err
    for name in "ax":
        done = cli("predict", "s.db", "new.csv", "--means", "--against", name)
        assert done.code == 1 and f"no other row '{name}'" in done.err


def test_suggested_cells_improve_the_table_at_no_cost(cli):
    lines = pd.read_csv(io.StringIO(cli("ask", "s.db", "--suggest", 50, "--by", "value").out))
    cells = RESULT.next_cells(50, by="value")
    assert lines["row"].tolist() == [f"r{row}" for row in cells[0]]
    lines.assign(value=M[cells]).to_csv("more.csv", index=False)
    assert cli("tell", "s.db", "more.csv").code == 0
    cli("export", "s.db", "w.csv", "--what", "table", "--wide")
    expected = RESULT.updated((*cells, M[cells])).complete().values
    np.testing.assert_allclose(pd.read_csv("w.csv", index_col=0), expected)
    assert cli("ask", "s.db").out == "row,column,value\n"
    assert cli("replay", "s.db").code == 0


def test_tell_names_a_wild_value_and_keeps_it(cli):
    row, column, _ = cli("ask", "s.db", "--suggest", 1).out.splitlines()[1].split(",")
    Path("more.csv").write_text(f"row,column,value\n{row},{column},8309\n")
    assert (
        "line 2 has 8309: far beyond all other values. Set aside"
        in cli("tell", "s.db", "more.csv").err
    )
    cli("export", "s.db", "cells.csv")
    assert f"{row},{column},8309.0" in Path("cells.csv").read_text()
