"""A session goes on with its file, even if the release that began it read that file otherwise."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from streamcss_adapters import Session, synthetic
from support import sql

FRAME = pd.DataFrame(synthetic.low_rank((12, 4), 2, noise=0.1), columns=list("abcd")).round(5)
NAMED = FRAME.rename(index="plot {}".format)
PLATE = NAMED.set_axis(["1", "2", "3", "4"], axis=1)
PER_CENT = [f"{10.5 + i}%" for i in range(12)]


def plate_with_the_name_of_its_read(path):
    header, *lines = PLATE.to_csv(sep="\t").splitlines()
    path.write_text("\n".join([header, *(f"{line}\tOD:595" for line in lines)]))


# What the file holds, what the release made of it, and what is said of that now.
CASES = {
    "per cent.csv": (NAMED.assign(e=PER_CENT).to_csv, NAMED, "column 'e'"),
    "marks.csv": (NAMED.assign(e="OVRFLW").to_csv, NAMED, "column 'e'"),
    "plate.txt": (
        plate_with_the_name_of_its_read,
        PLATE.set_axis(["column 2", "1", "2", "3"], axis=1),
        "keeps its own labels, though its column 0 is labelled 'column 2', not '1'",
    ),
    "years.parquet": (
        FRAME.set_axis(pd.RangeIndex(1991, 2003, name="year")).to_parquet,
        FRAME,
        "running counter: column 'year'",
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def begin(cli, name, as_released):
    write, as_read, _ = CASES[name]
    as_read.to_csv("then.csv", index=as_read is not FRAME)
    words = "--columns", 1, "--budget", 0.6, "--seed", 0, "--session", "s.db"
    assert cli("select", "then.csv", "--header", 1, *words).code == 0
    write(Path(name))
    source = json.loads(sql("s.db", "SELECT source FROM matrix")[0][0])
    source["location"], source["reading"]["header"] = name, None
    if as_released:
        source["reading"]["is_settled"] = True  # as the migration marks it
        source["reading"]["readings_pass_for_text"] = False  # an option that is gone
    sql("s.db", "UPDATE matrix SET source = ?", json.dumps(source))


@pytest.mark.parametrize(
    ("reading", "is_settled"), [({"header": None}, True), ({"keep": []}, False), ({}, False)]
)
async def test_the_migration_marks_a_source_from_before_questions_were_asked(reading, is_settled):
    shutil.copy(Path(__file__).parents[2] / "fixtures" / "session-v2.db", "s.db")
    sql("s.db", "UPDATE matrix SET source = ?", json.dumps({"location": "m", "reading": reading}))
    async with Session.open("s.db"):
        source = json.loads(sql("s.db", "SELECT source FROM matrix")[0][0])
    assert source["reading"] == reading | ({"is_settled": True} if is_settled else {})


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_measures_on_and_says_how_the_file_reads_now(cli, name):
    begin(cli, name, as_released=True)
    for budget in (0.8, 1.0):
        done = cli("resume", "s.db", "--budget", budget)
        assert (done.code, CASES[name][2] in done.err) == (0, True), done.err
    cells = sql("s.db", "SELECT row, col, value FROM cells")
    assert sorted(cells) == [(i, j, FRAME.iloc[i, j]) for i in range(12) for j in range(4)]


@pytest.mark.parametrize("name", CASES)
def test_a_session_of_this_release_still_refuses_such_a_file(cli, name):
    begin(cli, name, as_released=False)
    assert cli("resume", "s.db", "--budget", 1.0).code == 1


def test_other_values_under_other_labels_are_another_matrix(cli):
    begin(cli, "years.parquet", as_released=True)
    (2 * pd.read_parquet("years.parquet")).to_parquet("years.parquet")
    assert "another matrix" in cli("resume", "s.db", "--budget", 1.0).err


@pytest.mark.parametrize("as_released", [True, False])
def test_what_is_now_left_out_or_asked_about_stays_in_a_session_that_has_it(cli, as_released):
    table = NAMED.assign(RECORD=range(7, 19), Score=NAMED.sum(axis=1), Total=FRAME.a.to_numpy() * 3)
    table.to_csv("m.csv")
    keep = [word for label in table.columns[4:] for word in ("--keep", label)]
    words = "--columns", 1, "--budget", 0.6, "--seed", 0, "--session", "s.db"
    assert cli("select", "m.csv", *keep, *words).code == 0
    source = json.loads(sql("s.db", "SELECT source FROM matrix")[0][0])
    source["reading"]["is_settled"] = as_released
    sql("s.db", "UPDATE matrix SET source = ?", json.dumps(source))
    assert cli("resume", "s.db", "--budget", 1.0).code == 0
    assert len(sql("s.db", "SELECT * FROM cells")) == table.size


def test_each_question_has_a_line_of_its_own(cli):
    NAMED.assign(Total=FRAME.a.to_numpy() * 3, Barcode=[7, 3, 9] * 4).to_csv("m.csv")
    first, *questions = cli("select", "m.csv", "--columns", 1, "--budget", 1.0).err.splitlines()
    assert first.endswith("2 things have to be settled:")
    assert [line.rpartition("--keep ")[2] for line in questions] == ["'Total'", "'Barcode'"]


@pytest.mark.parametrize("value", ["#DIV/0!", "about 1.5", "inf"])
def test_a_bad_first_value_of_a_long_table_is_named(cli, tmp_path, value):
    lines = [f"r{i},c{j},{i * j + 0.5 if i or j else value}" for i in range(4) for j in range(3)]
    (path := tmp_path / "long.csv").write_text("\n".join(["row,column,value", *lines]))
    done = cli("select", path, "--columns", 1, "--budget", 1.0)
    assert (done.code, "line 2" in done.err, value in done.err) == (1, True, True), done.err
