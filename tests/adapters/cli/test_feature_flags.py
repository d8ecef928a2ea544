"""Features in files and in sessions."""

import json
import re
from base64 import b64decode
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import ArgumentError, GreedySelection, select
from streamcss.data.description import Axis
from streamcss_adapters import Session, read_runs, replay
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.side_files import read_features
from streamcss_adapters.report.page import page
from streamcss_adapters.report.wording import Wording
from support import Rig, described, r_squared

M, ROWS, COLS = described(0, (70, 50))
WHOLE = pd.DataFrame(M).add_prefix("c").rename(index="r{}".format)
FRAME = WHOLE.iloc[:60, :40]
ROW_TABLE = pd.DataFrame(ROWS, WHOLE.index, ["x", "y"]).assign(
    up=np.where(ROWS[:, 1] > 0, "y", "n")
)
COL_TABLE = pd.DataFrame(COLS, WHOLE.columns, ["u", "v"])
SIZE = ("--columns", 3, "--budget", 0.3, "--center", "--seed", 0)
FEATURES = ("--row-features", "rows.csv", "--column-features", "cols.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("m.csv")
    ROW_TABLE[:60][::-1].to_csv("rows.csv")
    COL_TABLE[:40][::-1].to_csv("cols.csv", sep=";", decimal=",")


@pytest.mark.slow
def test_a_session_needs_no_second_copy(cli):
    done = cli("select", "m.csv", *SIZE, *FEATURES, "--session", "s.db")
    assert "read 60 lines with the features x, y, up; as categories, the feature 'up'" in done.err
    assert "The columns' features" in done.out
    for name in ("rows.csv", "cols.csv"):
        Path(name).unlink()
    assert "The rows' features" in cli("show", "s.db").out
    assert "packed" not in cli("show", "s.db", "--json").out
    assert cli("replay", "s.db").code == 0
    cli("export", "s.db", "t.csv", "--what", "table", "--wide")
    sides = {"row_features": ROW_TABLE, "column_features": COL_TABLE}
    expected = select(FRAME, 3, budget=0.3, center=True, seed=0, **sides).complete().values
    np.testing.assert_allclose(pd.read_csv("t.csv", index_col=0), expected, atol=1e-4)
    cli("report", "s.db", "-o", "r.html")
    assert "squared error" in Path("r.html").read_text()
    more = json.loads(cli("resume", "s.db", "--budget", 0.4, "--json").out)
    assert set(more["feature_gain"]) == {"rows", "columns"}


@pytest.mark.slow
async def test_the_report_matches_features_by_label():
    rig = Rig(FRAME.to_numpy(), row_labels=list(FRAME.index))
    run = GreedySelection(rig.shape, 3, budget=0.3, seed=0, row_features=ROW_TABLE[:60][::-1])
    async with Session(rig, "s.db") as session:
        result = await session.drive(run)
        html = page(await session.status(), Wording.of({}))
    data = json.loads(re.search('id="data">(.*?)</script>', html)[1])
    shown = data["scale"] * np.frombuffer(b64decode(data["numbers"]), "<f4").reshape(3, *rig.shape)
    np.testing.assert_allclose(shown[0], result.complete().values, rtol=1e-6)


@pytest.mark.slow
def test_predict_with_features_or_from_them_alone(cli):
    cli("select", "m.csv", *SIZE, *FEATURES, "--session", "s.db")
    ROW_TABLE[60:][::-1].to_csv("more.csv")
    WHOLE.iloc[60:, :2].to_csv("new.csv")
    scores = []
    for words in (
        ["new.csv"],
        ["--row-features", "more.csv"],
        ["--row-features", "more.csv", "new.csv"],
    ):
        done = cli("predict", "s.db", "--wide", "-o", f"{len(words)}.csv", *words)
        assert ("'r60', and 9 more: the row_features are missing" in done.err) == (
            words == ["new.csv"]
        )
        guess = pd.read_csv(f"{len(words)}.csv", index_col=0).loc[WHOLE.index[60:]].to_numpy()
        scores.append(r_squared(M[60:, :40], guess, M[:60, :40]))
    assert scores[0] < scores[1] < scores[2]
    assert "or their --row-features" in cli("predict", "s.db").err
    assert cli("predict", "s.db", "--row-features", "more.csv", "-o", "more.csv").code == 1


@pytest.mark.slow
def test_added_columns_are_predicted_without_measuring_them(cli):
    cli("select", "m.csv", *SIZE, *FEATURES, "--session", "s.db")
    Path("names.txt").write_text("\n".join(WHOLE.columns[40:]))
    COL_TABLE[40:].to_csv("more.csv")
    added = ("--column-names", "names.txt", "--column-features", "more.csv")
    assert cli("add", "s.db", *added, "--cells", 0).code == 0
    assert len(cli("ask", "s.db").out.splitlines()) == 1
    cli("export", "s.db", "t.csv", "--what", "table", "--wide")
    guess = pd.read_csv("t.csv", index_col=0).to_numpy()[:, 40:]
    assert r_squared(M[:60, 40:], guess, M[:60, 40:]) > 0.4
    assert cli("replay", "s.db").code == 0


SIMILARITY = np.exp(-np.linalg.norm(COLS[:, None] - COLS, axis=2))
NAMED_SIMILARITY = pd.DataFrame(SIMILARITY, WHOLE.columns, WHOLE.columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "added"),
    [
        (COL_TABLE, None),
        (COL_TABLE[:40], COLS[40:]),
        (COLS[:40], COL_TABLE[40:][::-1]),
        (COLS[:40], COLS),
        (None, COL_TABLE),
        (SIMILARITY[:40, :40], SIMILARITY[40:]),
        (NAMED_SIMILARITY.iloc[39::-1, :40], NAMED_SIMILARITY[40:]),
    ],
)
async def test_features_grow_with_the_matrix(first, added):
    async with Session.open("s.db", row_labels=FRAME.index, col_labels=FRAME.columns) as session:
        run = GreedySelection((60, 40), 3, budget=0.4, center=True, seed=0, column_features=first)
        async for request in session.run(run):
            request.fulfil(M[request.rows, request.cols])
        await session.add(0, col_labels=list(WHOLE.columns[40:]), column_features=added)
        table = (await session.resume()).complete()
    assert r_squared(M[:60, 40:], table.values[:, 40:], M[:60, 40:]) > 0.4
    assert not table.measured[:, 40:].any()


@pytest.mark.slow
async def test_growth_without_features_goes_on_and_with_wrong_ones_changes_nothing():
    async with Session(Rig(M[:60], row_labels=list(FRAME.index)), "s.db") as session:
        await session.drive(
            GreedySelection((60, 50), 3, budget=0.3, seed=0, row_features=ROWS[:60])
        )
    async with Session(Rig(M, row_labels=list(WHOLE.index)), "s.db") as session:
        with pytest.raises(ArgumentError, match="give the 10 new rows, or all 70"):
            await session.add(0.3, row_features=ROWS[:3])
        assert len(await read_runs("s.db")) == 1
        await session.add(0.3)
        await session.resume()
        wider = await session.resume(n_columns=4, budget=0.4)
    assert await replay("s.db") == wider


def test_a_worklist_study_has_a_provisional_report(cli):
    for name, labels in (("r.txt", FRAME.index), ("c.txt", FRAME.columns)):
        Path(name).write_text("\n".join(labels))
    ROW_TABLE.to_csv("rows.csv")
    cli("init", "s.db", "--row-names", "r.txt", "--column-names", "c.txt", *SIZE, *FEATURES)
    cli("ask", "s.db", "-o", "round.csv")
    sheet = pd.read_csv("round.csv")
    sheet["value"] = [FRAME.at[i, j] for i, j in zip(sheet.row, sheet.column, strict=True)]
    sheet.to_csv("round.csv", index=False)
    assert cli("tell", "s.db", "round.csv").code == 0
    assert cli("report", "s.db", "-o", "r.html").code == 0
    assert "provisional" in Path("r.html").read_text()


def read(text, labels=("a", "b", "7")):
    Path("f.csv").write_text(text)
    axis = Axis("row", 3, labels and list(labels))
    features = read_features(Path("f.csv"), axis)[0]
    return features, features.take(features.lines_of(axis))


@pytest.mark.parametrize(
    "text",
    [
        "id,x,base\nb,,None\na,1.5,KOH\n7,3,KOH\n",
        "a,1.5,KOH\nb,NA,None\n'7,3,KOH\n",
        '"x","base"\n"a",1.5,"KOH"\n"b",NA,"None"\n"7",3,"KOH"\n',
        "Our bases;;\n;x;base\na;1,5;KOH\nb;;None\n7;3;KOH\n",
        "id,x,base,\na,1.5,KOH,\nb,,None,\n7,>3,KOH,\nother,0,KOH,\n",
    ],
)
def test_forms_of_a_file(text):
    features, values = read(text)
    np.testing.assert_array_equal(values[:, 0], [1.5, np.nan, 3])
    assert [features.categories[1][int(at)] for at in values[:, 1]] == ["KOH", "None", "KOH"]


@pytest.mark.parametrize(
    "text", ["5,1\n6,2\n7,3\n", "x,y\n5,1\n6,2\n7,3\n", "i,x,y\n0,5,1\n1,6,2\n2,7,3\n"]
)
def test_without_labels_lines_go_in_order(text):
    assert read(text, None)[1].tolist() == [[5, 1], [6, 2], [7, 3]]


def test_a_cell_reads_the_same_whatever_the_other_lines_hold():
    old = read("id,base,plate,x\na,None,01,1\nb,KOH,ctl,2\n7,KOH,ctl,3\n")[0]
    new = read("id,base,plate,x\na,None,01,\n")[0].in_terms_of(old, "it")
    np.testing.assert_array_equal(new.values, [[0, 0, np.nan]])


def test_dates_are_numbers_and_a_first_line_of_data_is_no_heading():
    features, values = read("z,0.5,2020-01-09\na,1.5,2020-01-01\nb,2,2020-01-02\n7,3,NA\n")
    assert features.labels == ["z", "a", "b", "7"]
    assert values[1, 1] - values[0, 1] == 24 * 3600


@pytest.mark.slow
async def test_no_line_of_a_library_is_lost_by_growing():
    async with Session.open("s.db", row_labels=FRAME.index, col_labels=FRAME.columns) as session:
        options = {"center": True, "seed": 0, "column_features": COL_TABLE[:44]}
        async for request in session.run(GreedySelection((60, 40), 3, budget=0.4, **options)):
            request.fulfil(M[request.rows, request.cols])
        for start, more in ((40, COL_TABLE[:42]), (42, COL_TABLE[44:]), (46, None)):
            labels = list(WHOLE.columns[start : start + (2 if start == 40 else 4)])
            await session.add(0, col_labels=labels, column_features=more)
            table = (await session.resume()).complete()
    assert r_squared(M[:60, 40:], table.values[:, 40:], M[:60, 40:]) > 0.4


def test_a_square_file_is_a_similarity():
    features, values = read(",7,a,b\na,.2,1,.5\nb,.3,.5,1\n7,1,.2,.3\n")
    assert features.is_similarity
    assert np.diag(values).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,x\na,1\nb,2\n7,3\nd,4..5\n", "mostly numbers, but one is '4..5'"),
        ("id,x\na,1\na,2\n", "the line 'a' twice"),
        ("a\nb\n7\n", "no features"),
        ("id,x\n", "no line below"),
        ("id,x\na,1,2,3\nb,1,2,3\n", "2 headings, for 4 columns"),
    ],
)
def test_bad_files(text, words):
    with pytest.raises(FormatError, match=words):
        read(text)
