"""Columns that could shift the labels, get lost, or pass for measurements."""

import csv
import re

import numpy as np
import pandas as pd
import pytest

from streamcss_adapters.errors import FormatError

VALUES = np.random.default_rng(0).uniform(20, 99, (16, 8)).round(2)
FRAME = pd.DataFrame(VALUES, [f"s{i}" for i in range(16)], list("abcdefgh"))


@pytest.mark.parametrize(
    ("head", "first", "last"),
    [
        (",1,2,3", "{},", "OD:450"),
        (",1,2,3", "{},", "450"),
        ("Well,1,2,3", "{},", "Lum"),
        ("sample,x,y,z", "{},", "ok"),
        ("x,y,z", "", "ok"),
        ("Well,x,y,z", "{},", "450"),
        ("<>,1,2,3", "{},", "450"),
        ("Pflanze,x,y,z", "oak,", "ok"),
    ],
)
def test_a_last_column_without_a_heading(read, head, first, last):
    rows = zip("ABCD", VALUES[:4, :3], strict=True)
    body = "".join(f"{first.format(name)}{a},{b},{c},{last}\n" for name, (a, b, c) in rows)
    matrix = read(f"{head}\n{body}")
    assert matrix.col_labels == head.split(",")[-3:]
    np.testing.assert_array_equal(matrix.data, VALUES[:4, :3])


@pytest.mark.parametrize("last", ["wild", 450])
def test_a_short_header_that_fits_both_ways_is_asked_about(read, last):
    content = FRAME.assign(kind=last).to_csv(index_label=False)
    with pytest.raises(FormatError, match="--unheaded first or --unheaded last"):
        read(content)
    assert read(content, unheaded="first").col_labels[:8] == list(FRAME)
    assert read(content, unheaded="last").col_labels == [*"bcdefgh", "kind"]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.rename(columns={"a": "protein"}).assign(group="wild"),
        FRAME.set_axis(["weight", *(f"d{day}" for day in range(7))], axis=1).assign(d7=450),
    ],
)
def test_quotes_show_that_a_short_header_is_rs(read, frame):
    matrix = read(frame.to_csv(index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC))
    assert matrix.col_labels[:8] == list(frame)[:8]


def test_a_constant_that_is_no_wavelength_leaves_a_short_header_to_r(read):
    frame = FRAME.set_axis(["weight", *(f"d{day}" for day in range(7))], axis=1).assign(d7=0)
    assert read(frame.to_csv(index_label=False)).col_labels == list(frame)


@pytest.mark.parametrize("cells", [["ND", "ND", "ND", "HFD"] * 4, ["0.1%"] * 16])
def test_words_that_could_be_marks_are_text_among_other_words(read, cells):
    assert read(FRAME.assign(diet=cells).to_csv()).col_labels == list(FRAME)


@pytest.mark.parametrize(
    "cells",
    [
        [f"{value}%" for value in VALUES[:, 0]],
        [f"{value} nM" for value in VALUES[:, 0]],
        [f"{value} cm" for value in VALUES[:, 0]],
        ["OVRFLW"] * 16,
        ["OOR >", "OOR <", "Err", "3"] * 4,
        ["OVRFLW", "<LOD", "OVRFLW", "3"] * 4,
        ["high", "low", "high", "3.5"] * 4,
    ],
)
def test_readings_that_cannot_be_read_are_not_left_out_as_text(read, cells):
    text = FRAME.assign(c=cells).to_csv()
    with pytest.raises(FormatError, match=f"line 2, column 'c': '{cells[0]}'.*--drop 'c'"):
        read(text)
    assert read(text, drop=["c"]).data.shape == (16, 7)


def test_percentages_in_the_first_column(read):
    with pytest.raises(FormatError, match="could be row labels or data"):
        read(FRAME.assign(a=FRAME.a.astype(str) + "%").to_csv(index=False))
    doses = [f"{dose}%" for dose in range(16)]
    assert read(FRAME.assign(a=doses).to_csv(index=False)).row_labels == doses


def test_columns_that_count_the_values_of_their_row(read):
    counts = {">70": (FRAME > 70).sum(axis=1), "n below 40": (FRAME < 40).sum(axis=1)}
    table = FRAME.assign(**counts)
    for matrix in read(table.to_csv()), read(table.T.to_csv(), transpose=True):
        assert matrix.col_labels == list(FRAME)
    assert not read(FRAME.assign(legs=np.arange(16) % 5).to_csv()).notes


@pytest.mark.parametrize(("name", "of_all"), [("% >70", 100), ("share_gt70", 1)])
def test_so_is_a_share_of_them(read, name, of_all):
    shares = ((FRAME > 70).mean(axis=1) * of_all).round(2)
    with pytest.raises(FormatError, match=f"--drop '{name}'"):
        read(FRAME.assign(**{name: shares}).to_csv())


@pytest.mark.parametrize(
    ("index", "labelled"),
    [
        (pd.RangeIndex(2001, 2017, name="year"), True),
        (pd.RangeIndex(16, name="id"), True),
        (pd.RangeIndex(400, 560, 10), True),
        (pd.RangeIndex(16), False),
    ],
)
def test_a_range_index_in_parquet(read, index, labelled):
    matrix = read(FRAME.set_axis(index).to_parquet, "t.parquet")
    assert matrix.row_labels == (list(map(str, index)) if labelled else None)
    np.testing.assert_array_equal(matrix.data, VALUES)


def test_names_go_before_a_range_index_that_only_counts(read):
    frame = FRAME.reset_index(names="name").astype({"name": "category"}).rename_axis("obs")
    assert read(frame.to_parquet, "t.parquet").row_labels == list(FRAME.index)


@pytest.mark.parametrize(
    "cells", [pd.to_timedelta(range(16), "s"), pd.period_range("2001", periods=16, freq="M")]
)
def test_durations_and_periods_in_parquet_are_named(read, cells):
    with pytest.raises(FormatError, match="'t' holds durations or periods"):
        read(FRAME.assign(t=cells).to_parquet, "t.parquet")
    assert read(FRAME.assign(t=cells).to_parquet, "t.parquet", drop=["t"]).col_labels == list(FRAME)


def octave(values, kind="matrix"):
    body = "".join(f" {' '.join(map(str, row))}\n" for row in values)
    size = f"# rows: {len(values)}\n# columns: {values.shape[1]}\n"
    return f"# Created by Octave 9.2.0\n# name: X\n# type: {kind}\n{size}{body}\n\n"


@pytest.mark.parametrize("width", range(1, 6))
def test_the_text_of_octave(read, width):
    matrix = read(octave(VALUES[:, :width]), "t.mat")
    np.testing.assert_array_equal(matrix.data, VALUES[:, :width])
    assert matrix.col_labels is matrix.row_labels is None


def test_other_text_of_octave_is_refused(read):
    for text in (octave(VALUES) * 2, octave(VALUES[:, :3], "sparse matrix")):
        with pytest.raises(FormatError, match="-v7"):
            read(text, "t.mat")
    with pytest.raises(FormatError, match="cut short"):
        read(octave(VALUES).replace("rows: 16", "rows: 17"), "t.mat")


def test_the_advice_for_json_lines_works(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wide = pd.concat([FRAME.add_suffix(f" of run {run}") for run in range(3)], axis=1)
    with pytest.raises(FormatError, match="JSON Lines") as refusal:
        read(wide.reset_index().to_json(orient="records", lines=True), "t.jsonl")
    exec(re.search(r"pandas\..*", str(refusal.value))[0], {"pandas": pd, "FILE": "t.jsonl"})
    matrix = read((tmp_path / "m.csv").read_text())
    assert matrix.row_labels == list(wide.index)
    np.testing.assert_allclose(matrix.data, wide)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_json(orient="split"),
        FRAME.to_json(orient="table"),
        "".join(f"{row}\n" for row in VALUES.tolist()),
    ],
)
def test_the_advice_for_other_json_works(read, tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FormatError, match="JSON") as refusal:
        read(text, "t.json")
    exec(re.search(r"pandas\..*", str(refusal.value))[0], {"pandas": pd, "FILE": "t.json"})
    np.testing.assert_allclose(read((tmp_path / "m.csv").read_text()).data, VALUES)
