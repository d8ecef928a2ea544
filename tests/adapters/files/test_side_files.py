"""Prices, targets, unavailable cells, names and new rows: files whose labels are known."""

import csv
import os
import threading
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamcss import ArgumentError
from streamcss.data.description import Description
from streamcss.data.matching import check_match
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.side_files import (
    read_cells,
    read_features,
    read_labels,
    read_new_rows,
    read_prices,
    read_targets,
)
from streamcss_adapters.files.worklist import read_results

ROWS, COLS = ["pond a", "pond b", "pond c"], ["zinc", "lead", "iron", "red tin"]
MATRIX, BARE = Description((3, 4), ROWS, COLS), Description((3, 4))
TABLE = pd.DataFrame(np.arange(12).reshape(3, 4) + 0.5, ROWS, COLS)
# Neither order is its own inverse, so a permutation that is applied backwards shows.
SHUFFLED = TABLE.iloc[[1, 2, 0], [2, 0, 3, 1]]
PRICES = SHUFFLED.loc["pond a"]


@pytest.fixture
def file(tmp_path):
    def write(text, name="side.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def lines(form, prices=PRICES):
    return "".join(form.format(label, price) + "\n" for label, price in prices.items())


@pytest.mark.parametrize(
    "text",
    [
        lines("{},{}"),
        "metal,EUR,\n" + lines("{},{},"),
        "PRICE;METAL\n" + lines("{1};{0}").replace(".", ","),
        lines("{1}\t{0}"),
        "Price list,2031\n\nmetal,price,stock\n" + lines("{},{},7"),
        "metal,stock,Cost (EUR),supplier\n" + lines("{},7,{},Acme"),
        "# in EUR\n" + lines(",{},{},Acme"),
        lines("{},{}").upper(),
        PRICES.rename(None).to_csv(),
        PRICES.rename("EUR").reset_index().to_csv(),
        '"metal" "price"\n' + lines('"1" "{}" {}'),
        "price\n0.5\n1.5\n2.5\n3.5\n",
        "0.5,1.5,2.5,3.5\n",
        PRICES.to_frame().T.to_csv(index=False),
        "Prices\n" + PRICES.to_frame().T.to_csv().upper(),
        "Prices,2031\n" + PRICES.to_frame().T.to_csv(index=False),
        lines("{},{}").title(),
        lines("{},${}"),
        "metal;EUR\n" + lines("{};{} €").replace(".", ","),
        "metal,Cost,a,b,c\n" + lines("{},{},7,8,9"),
        PRICES.reset_index().to_csv(header=False),
        '"price" "stock"\n' + lines('"{}" {} 96'),
        '"metal" "stock" "price" "vendor"\n' + lines('"7" "{}" 96 {} "Acme"'),
        PRICES.rename("price")
        .rename_axis("metal")
        .reset_index()
        .iloc[:, ::-1]
        .to_csv(sep="\t", index_label=False),
        "metal,stock,price\n" + lines("{},96,{},Acme"),
        "metal,cost centre,price per well\n" + lines("{},4710,{}"),
        lines("{},CHF {}"),
        "metal,stock,total_cost,in stock\n" + lines("{},7,{},TRUE"),
        "metal,price,vendor\n" + lines("{},{},Acme").replace("Acme", "Acme,2031", 1),
    ],
)
def test_a_price_for_each_column(file, text):
    prices, notes = read_prices(file(text), MATRIX)
    assert prices.tolist() == [0.5, 1.5, 2.5, 3.5]
    assert "read 4 prices (0.5 to 3.5)" in notes[0]


@pytest.mark.parametrize(
    "text",
    [
        SHUFFLED.to_csv(),
        SHUFFLED.to_csv(index_label=False),
        SHUFFLED.assign(unit="EUR", pond=SHUFFLED.index).to_csv(index=False),
        "Prices\n" + SHUFFLED.to_csv(lineterminator=",\n").upper(),
        SHUFFLED.loc[ROWS].to_csv(index=False),
        SHUFFLED[COLS].to_csv(header=False),
        SHUFFLED.stack().to_csv(header=False),
        TABLE.to_csv(header=False, index=False),
    ],
)
def test_a_table_of_prices_is_put_in_the_order_of_the_matrix(file, text):
    np.testing.assert_array_equal(read_prices(file(text), MATRIX)[0], TABLE)


def test_labels_that_are_numbers(file):
    by_index = pd.DataFrame(TABLE.to_numpy()).iloc[[1, 2, 0], [2, 0, 3, 1]]
    np.testing.assert_array_equal(read_prices(file(by_index.to_csv()), BARE)[0], TABLE)
    with pytest.raises(FormatError, match="it has 2 x 4 prices"):
        read_prices(file(by_index[:2].to_csv(index=False)), BARE)
    assert read_prices(file("2,1\n0,2\n3,0\n1,3\n"), BARE)[0].tolist() == [2, 3, 1, 0]
    assert read_targets(file("weight,column\n3,1\n"), BARE)[0].tolist() == [0, 3, 0, 0]
    with pytest.raises(FormatError, match=r"line 1: .* '9' .* indices 0 to 3"):
        read_targets(file("9,2\n0,1\n"), BARE)


@pytest.mark.parametrize(
    ("text", "weights", "note"),
    [
        ("red tin\n", [0, 0, 0, 1], "the target 'red tin'"),
        ("metal\nlead\nzinc\n", [1, 1, 0, 0], "'zinc', 'lead'"),
        ("lead,\nzinc,3\n", [3, 1, 0, 0], "weights in column 2"),
        ("metal,weight,rank\nzinc,9,0\niron,0,1\n", [9, 0, 0, 0], "no use: column 'rank'"),
        ("Our targets\nWEIGHT,TARGET,\n2,iron,\n", [0, 0, 2, 0], "in column 'WEIGHT'"),
        ("target,why\nlead,toxic\n", [0, 1, 0, 0], "no use: column 'why'"),
        (",metal\n0,lead\n1,iron\n", [0, 1, 1, 0], "no use: column 1"),
        (",0\n0,lead\n1,iron\n", [0, 1, 1, 0], "no use: column 1"),
        ('"x"\n"1" "lead"\n"2" "iron"\n', [0, 1, 1, 0], "no use: column 1"),
        ("no,metal\n1,lead\n2,iron\n", [0, 1, 1, 0], "no use: column 'no'"),
        ("metal,id\nlead,82\n", [0, 1, 0, 0], "no use: column 'id'"),
        ("weight,metal\n1,lead\n2,iron\n", [0, 1, 2, 0], "in column 'weight'"),
        ("metal,risk index\nlead,3\n", [0, 3, 0, 0], "in column 'risk index'"),
        ("Lead\nRed Tin\n", [0, 1, 0, 1], "in other capitals"),
        ("metal,weight\nzinc,1\nlead,\n", [1, 1, 0, 0], "in column 'weight'"),
        ("metal,disease\nzinc,CAD\nlead,AUD\n", [1, 1, 0, 0], "no use: column 'disease'"),
        ('"x"\n"2" "lead"\n"5" "iron"\n', [0, 1, 1, 0], "no use: column 1"),
        ("metal,wanted\nzinc,TRUE\nlead,FALSE\n", [1, 0, 0, 0], "the target 'zinc'"),
    ],
)
def test_targets(file, text, weights, note):
    found, notes = read_targets(file(text), MATRIX)
    assert found.tolist() == weights
    assert note in " ".join(notes)


@pytest.mark.parametrize(
    "form",
    ["{0},{1}", "{1};{0}", "{0},{1},broke,", "7\t{1}\t{0}"],
)
@pytest.mark.parametrize("head", [None, ("ROW", "COL"), ("pond", "metal")])
def test_unavailable_cells(file, form, head):
    cells = [("pond c", "zinc"), ("pond a", "red tin")]
    text = "\n".join(form.format(*cell) for cell in cells)
    top = f"Lost\n{form.format(*head).replace('7', 'n')}\n" if head else ""
    (rows, cols), _ = read_cells(file(top + text), MATRIX)
    assert (rows.tolist(), cols.tolist()) == ([2, 0], [0, 3])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_targets, "znic\nlead\n", r"line 1: .*'znic' \(did you mean 'zinc'"),
        (read_targets, "target\nZinc\nlead\n", "line 2: .*did you mean 'zinc'"),
        (read_targets, "ZINC\nlead\n", "line 1: .*did you mean 'zinc'"),
        (read_targets, "gold,2\nlead,1\n", "line 1: the matrix has no column 'gold'$"),
        (read_targets, "gold\nneon\nlead\n", "line 1: .*'gold'"),
        (read_targets, "gold,NA\nlead,2\n", "line 1: .*'gold'"),
        (read_targets, "znic,high\nlead,2\n", "line 1: .*did you mean 'zinc'"),
        (read_targets, "1,lead\n2,iron\n", "could hold weights or line numbers"),
        (read_prices, lines("{},${}").replace("$", "£", 1), "use one currency"),
        (read_cells, "pnod a,gold\npond b,lead\n", "line 1: .*did you mean 'pond a'"),
        (read_targets, "target\n", "names no column"),
        (read_targets, "znic\nlead,2\n", "line 1: .*did you mean 'zinc'"),
        (read_targets, "metal,wanted\nzinc,yes\nlead,no\n", "which lines count"),
        (read_targets, "metal,wanted\nzinc,1\nlead,\n", "which lines count"),
        (read_cells, "pond,metal,ok\npond a,zinc,TRUE\npond b,lead,FALSE\n", "which lines count"),
        (read_targets, "metal,Mol. weight,need\nzinc,65.4,2\n", "could be in columns"),
        (read_prices, "metal,cost centre,EUR\n" + lines("{},4710,{}"), "could be in columns"),
        (read_prices, "metal,wells,each\n" + lines("{},96,{} EUR"), "could be in columns"),
        (read_prices, "metal,price,in\n" + lines("{},{},USD").replace("USD", "JPY", 1), "currency"),
        (read_prices, "stock price vendor\n" + lines('"{}" 96 {} Acme'), "more cells than"),
        (read_prices, "assay,price\n" + lines("{},{} €").replace(".", ","), "more cells than"),
        (read_prices, "metal,price\n" + lines("{},{},10"), "more cells than"),
        (
            read_prices,
            "metal,price,days\n" + lines("{},{},9").replace("9", "9,14", 1),
            "more cells",
        ),
        (read_prices, "metal,list price,stock\n" + lines("{},US${},10"), "is no number"),
        (read_prices, "metal,in stock\n" + lines("{},TRUE"), "it has no prices"),
        (read_targets, "metal,weight,use\nzinc,2,TRUE\nlead,3,FALSE\n", "which lines count"),
        (read_prices, "price,metal\n" + lines("{1},{0}").replace(".", ","), "more cells than"),
        (read_targets, "zinc,lead,iron\n", "'lead' is no number"),
        (read_targets, "zinc,high\n", "'high' is no number"),
        (read_targets, "metal,a,b\nzinc,1,2\n", "could be in columns 'a', 'b'"),
        (read_prices, "metal,price\n" + lines("{},{}").replace(".", ","), "more cells than"),
        (read_prices, lines("{};1,234"), "write the numbers as in"),
        (read_prices, lines("{},{}") + "zinc,9\n", "line 5: its column has another"),
        (read_prices, "1,2,3,4,5\n", "it has 1 x 5 prices"),
        (read_prices, lines("{}"), "it has no prices"),
        (read_prices, TABLE.to_csv().replace("lead", "laed"), "did you mean 'lead'"),
        (read_prices, TABLE.to_csv().replace("lead", "zinc"), "'zinc' twice"),
        (read_prices, TABLE.to_csv().replace("6.5", "free"), "line 3: 'free' is no number"),
        (read_cells, "pond a,znic\npond b,lead\n", "line 1: .*did you mean 'zinc'"),
        (read_cells, "pnod a,znic\npond b,lead\n", "line 1: .*did you mean 'pond a'"),
    ],
)
def test_a_fault_is_named_without_advice_for_the_matrix(file, read, text, message):
    with pytest.raises(FormatError, match=message) as refusal:
        read(file(text), MATRIX)
    assert " --" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("gold,\nneon,\n", ["gold", "neon"]),
        ("2,4-D\ngold\n", ["2,4-D", "gold"]),
        ("Name\ngold\n", ["gold"]),
        ("label\nelement\nN,N-amine\n", ["element", "N,N-amine"]),
        ("element\n", ["element"]),
    ],
)
def test_names_to_add(file, text, labels):
    assert read_labels(file(text, "new.txt"), None, MATRIX.cols)[0] == labels


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("element\ngold\nneon\n", "may be a heading"),
        ("Metals\ngold\nneon\nargon\nboron\n", "may be a heading"),
        ("V1\ngold\nneon\nargon\nboron\n", "may be a heading"),
        ("Co,Ni,Se\n", "may hold several labels"),
        ("Co Ni Se\n", "may hold several labels"),
    ],
)
def test_a_doubtful_name_is_refused(file, text, doubt):
    path = file(text, "new.txt")
    for added_to in (None, MATRIX.cols):
        with pytest.raises(FormatError, match=f"line 1 .* {doubt}"):
            read_labels(path, None, added_to)


@pytest.mark.parametrize(
    "text",
    ["Zinc,lead,iron\n4,2,3\n5,2,1\n", "znic,lead\n4.5,2\n", "gold,lead\n4.5,2\n,3\n"],
)
def test_readings_under_an_unknown_first_label_are_no_row_names(file, text):
    with pytest.raises(FormatError, match=f"does not have column '{text[:4]}'"):
        read_new_rows(file(text), MATRIX, ReadOptions())


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("id,iron,lead", "7"),
        ("site,IRON,LEAD", "7"),
        ("time,iron,lead", "0.5"),
        ("tine,iron,lead", "x"),
    ],
)
def test_new_rows_with_names(file, head, name):
    new = read_new_rows(file(f"{head}\n{name},3,2\n"), MATRIX, ReadOptions())
    np.testing.assert_array_equal(new.data, [[np.nan, 2, 3, np.nan]])
    assert new.row_labels == [name]
    assert f"the row names '{name}'" in new.notes[0]


def test_the_commands_say_what_they_took_and_add_no_heading(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cols").write_text("\n".join(COLS))
    Path("t").write_text("lead\n")
    Path("new").write_text("element\ngold\n")
    start = "--shape", 20, 4, "--column-names", "cols", "--columns", 1, "--budget", 0.9
    assert "t: read the target 'lead'" in cli("init", "s.db", *start, "--targets", "t").err
    add = "add", "s.db", "--column-names", "new", "--cells", 10
    assert "may be a heading" in cli(*add).err
    Path("new").write_text("gold\n")
    assert "now 20 x 5" in cli(*add).err


def test_labels_that_rows_and_columns_share(file):
    names = ["a", "a, b", "c"]
    square = Description((3, 3), names, names)
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), names, names)
    for text in (table.iloc[[1, 2, 0], [2, 0, 1]].to_csv(), table.to_csv(header=False)):
        np.testing.assert_array_equal(read_prices(file(text), square)[0], table)
    assert read_targets(file("a, b\nc\n"), square)[0].tolist() == [0, 1, 1]
    assert np.ravel(read_cells(file("column,row\na,c\n"), square)[0]).tolist() == [2, 0]
    assert np.size(read_cells(file("row,column\n"), square)[0]) == 0


ELEMENTS = Description((3, 4), ["p1", "p2", "p3"], ["Co", "Ni", "Se", "Zn"])


def test_an_unknown_code_is_no_heading(file):
    with pytest.raises(FormatError, match=r"line 1: .*'Cu'"):
        read_targets(file("Cu\nNi\n"), ELEMENTS)
    with pytest.raises(FormatError, match=r"line 1: .*'q7'"):
        read_cells(file("q7,gold\np1,Ni\n"), ELEMENTS)
    assert read_targets(file("Metal\nNi\n"), ELEMENTS)[0].tolist() == [0, 1, 0, 0]


def test_long_numbers_show_which_column_has_the_labels(file):
    spectra = Description((2, 3), ["1", "2"], ["400", "410", "420"])
    assert read_prices(file("3,410\n5,420\n2,400\n"), spectra)[0].tolist() == [2, 3, 5]
    assert np.ravel(read_cells(file("band,row\n420,1\n"), spectra)[0]).tolist() == [0, 2]


@pytest.mark.parametrize(
    "text", ["metal\nCu\nFe\n", "Analyt\nCu\n", "0\nCu\n", "Cu Fe\n", "May\nname\nCu\n"]
)
def test_the_form_of_the_known_labels_shows_what_is_none(file, text):
    with pytest.raises(FormatError, match=r"line \d .* may "):
        read_labels(file(text, "new.txt"), None, ELEMENTS.cols)
    assert read_labels(file("K\nFe\n", "new.txt"), None, ELEMENTS.cols)[0] == ["K", "Fe"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("iron,lead,tank\n3.5,2,a\n4,1,b\n", ["a", "b"]),
        ("iron,tank,lead\n3.5,a,2\n4,b,1\n", ["a", "b"]),
        ("iron,lead\n3.5,2,a\n4,1,b\n", ["a", "b"]),
        ("iron,lead,id\n3.5,2,7\n4,1,9\n", ["7", "9"]),
        (",id,iron,lead\n0,a,3.5,2\n1,b,4,1\n", ["a", "b"]),
        ("Iron\nId,Iron,Lead,Note\na,3.5,2,\nb,4,1,\n", ["a", "b"]),
        ("iron,lead,note\n3.5,2,dry\n4,1,wet\n", None),
        ("row,column,value\na,iron,3.5\na,zinc,\na,lead,2\nb,iron,4\nb,lead,1\n", ["a", "b"]),
    ],
)
def test_the_names_of_new_rows_may_stand_anywhere(file, text, names):
    new = read_new_rows(file(text), MATRIX, ReadOptions())
    np.testing.assert_array_equal(new.data[:, 1:3], [[2, 3.5], [1, 4]])
    assert new.row_labels == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,iron,lead\na,3,pending\n", "column 'lead': 'pending' is not"),
        ("iron,lead\nlost,2\nspilt,3\n", "column 'iron': 'lost' is not"),
        ("irno,lead\nND,2\nND,3\n", "column 'irno' .* could be row labels"),
        ("gold,iron,lead\n47,52,49\n55,44,51\n", "does not have column 'gold'"),
    ],
)
def test_no_reading_of_a_new_row_is_lost_as_text_or_as_a_name(file, text, message):
    with pytest.raises(FormatError, match=message):
        read_new_rows(file(text), MATRIX, ReadOptions())


def test_a_column_of_the_session_is_no_summary_in_new_rows(file):
    matrix = Description((3, 3), None, ["a", "b", "total"])
    new = read_new_rows(file("id,a,b,total\nx,1,2,3\ny,2,4,6\nz,5,1,6\n"), matrix, ReadOptions())
    assert new.data[:, 2].tolist() == [3, 6, 6]


@pytest.mark.parametrize(
    "text",
    [
        "mass,metal\n" + lines("{1},{0}"),
        "metal,mass\n" + lines("{},{}").upper() + "metal,mass\n",
        PRICES.rename("mass").reset_index().to_csv(),
        '"metal" "mass"\n' + lines('"7" "{}" {}'),
    ],
)
def test_features_find_their_labels(file, text):
    features = read_features(file(text), MATRIX.cols)[0]
    assert features.names == ["mass"]
    assert features.take(features.lines_of(MATRIX.cols)).ravel().tolist() == [0.5, 1.5, 2.5, 3.5]


def test_a_feature_that_names_old_rows_does_not_label_new_ones(file):
    features = read_features(file("id,like\nx,pond a\ny,pond b\n"), MATRIX.rows)[0]
    assert features.labels == ["x", "y"]


def trailing_commas(text):
    header, body = text.split("\n", 1)
    return header + "\n" + body.replace("\n", ",\n")


# How a frame whose first column has the labels comes to be saved.
SAVED = {
    "plainly": lambda frame: frame.to_csv(index=False),
    "with pandas' numbers": lambda frame: frame.to_csv(),
    "with R's numbers": lambda frame: frame.rename(index=lambda at: str(at + 1)).to_csv(
        index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    "with R's names": lambda frame: frame.set_index(frame.columns[0]).to_csv(index_label=False),
    "with trailing commas": lambda frame: trailing_commas(frame.to_csv(index=False)),
    "with R's names, and a comma after each line": lambda frame: SAVED["with R's names"](
        frame
    ).replace("\n", ",\n"),
    "with R's names, and trailing commas": lambda f: trailing_commas(SAVED["with R's names"](f)),
    "with a comma after each line": lambda frame: frame.to_csv(index=False, lineterminator=",\n"),
    "with the header twice": lambda f: f[:1].to_csv(index=False) + f[1:].to_csv(index=False),
}


@pytest.mark.parametrize(("how", "rows"), list(product(SAVED, [ROWS, ["1991", "1992", "1993"]])))
def test_every_reader_takes_a_table_however_it_was_saved(file, how, rows):
    matrix = Description((3, 4), rows, COLS)
    table = SHUFFLED.rename(index=dict(zip(ROWS, rows, strict=True))).reset_index(names="id")
    path = file(SAVED[how](table))
    np.testing.assert_array_equal(read_prices(path, matrix)[0], TABLE)
    cells = read_results(path, matrix, ReadOptions()).cells
    assert len(cells) == TABLE.size
    np.testing.assert_array_equal(cells.values, TABLE.to_numpy()[cells.rows, cells.cols])
    features = read_features(path, matrix.rows)[0]
    assert features.names == list(SHUFFLED)
    values = features.take(features.lines_of(matrix.rows))
    np.testing.assert_array_equal(values, TABLE[list(SHUFFLED)])


@pytest.mark.parametrize("how", SAVED)
def test_and_a_list(file, how):
    path = file(SAVED[how](PRICES.rename("price").rename_axis("column").reset_index()))
    assert read_prices(path, MATRIX)[0].tolist() == [0.5, 1.5, 2.5, 3.5]


def test_the_numbers_that_r_gives_its_lines_are_no_indices(file):
    text = '"row" "column"\n"1" 0 3\n"2" 2 1\n'
    assert np.ravel(read_cells(file(text), BARE)[0]).tolist() == [0, 2, 3, 1]
    with pytest.raises(FormatError, match="more cells than there are headings"):
        read_cells(file(text.replace('"', "").replace(" ", ",")), BARE)  # 2,1 may be one number


def test_a_last_column_without_a_heading_shifts_no_features_name(file):
    features = read_features(file("id,mass\n" + lines("{},{},OD:450")), MATRIX.cols)[0]
    assert features.names[0] == "mass"


@pytest.mark.parametrize("header", ["id,mass", ",mass", "mass"])
def test_features_under_shuffled_indices_are_not_taken_in_order(file, header):
    features = read_features(file(f"{header}\n2,5.5\n0,1.5\n1,4.5\n"), BARE.rows)[0]
    with pytest.raises(ArgumentError, match="numbers in another order"):
        check_match(features, BARE.rows)


def test_prices_under_shuffled_indices_are_not_taken_in_order_for_one_slip(file):
    with pytest.raises(FormatError, match="no column '9'"):
        read_prices(file(",2,0,9,1\n0,1,2,3,4\n1,1,2,3,4\n2,1,2,3,4\n"), BARE)


NUMBERED = Description((5, 3), list("12345"), list("123"))


def test_labels_that_count_from_one_are_told_from_the_numbers_of_the_lines(file):
    assert read_prices(file('"price"\n"3" 2\n"1" 3\n"2" 1\n'), NUMBERED)[0].tolist() == [3, 1, 2]
    assert read_targets(file('"weight"\n"3" 2\n"2" 1\n'), NUMBERED)[0].tolist() == [0, 1, 2]
    text = '"row" "column"\n"4" 5 1\n"2" 3 2\n'
    assert np.ravel(read_cells(file(text), NUMBERED)[0]).tolist() == [4, 2, 0, 1]
    text = '"","name","price"\n"1",3,30\n"2",1,10\n"3",2,20\n'
    assert read_prices(file(text), NUMBERED)[0].tolist() == [10, 20, 30]
    features = read_features(file(text), NUMBERED.cols)[0]
    assert features.take(features.lines_of(NUMBERED.cols)).ravel().tolist() == [10, 20, 30]
    unclear = file(text.replace("name", "channel"))
    for read, owner in (read_prices, NUMBERED), (read_features, NUMBERED.cols):
        with pytest.raises(FormatError, match="could be named in column 1 or in column"):
            read(unclear, owner)
    assert read_prices(file("# prices\n3,2\n1,3\n2,1\n"), NUMBERED)[0].tolist() == [3, 1, 2]
    with pytest.raises(FormatError, match="could be named in column 1 or in column 'x'"):
        read_targets(file('"","x"\n"1",3\n"2",1\n'), NUMBERED)


def test_features_have_their_labels_beside_another_identifier(file):
    features = read_features(file("cas,metal,mass\n" + lines("50-{1},{0},{1}")), MATRIX.cols)[0]
    assert (features.labels, features.names) == (list(PRICES.index), ["cas", "mass"])


def test_features_that_would_be_misread_are_refused(file):
    with pytest.raises(FormatError, match="more cells than there are headings"):
        read_features(file("name,mass\n" + lines("{},{}").replace(".", ",")), MATRIX.cols)
    with pytest.raises(FormatError, match="not from genotypes"):
        read_features(file("F I 0 0 1 2\n", "people.fam"), MATRIX.rows)


def test_names_beside_the_numbers_of_their_lines_are_refused(file):
    with pytest.raises(FormatError, match="line 2 has more than one cell"):
        read_labels(file('"x"\n"1" "gold"\n"2" "neon"\n', "new.txt"), None)


def test_whole_numbers_that_repeat_or_describe_new_rows_are_no_labels(file):
    text = "id,price,days\n1,2.5,1\n2,3,1\n3,1,2\n"
    assert read_prices(file(text), NUMBERED)[0].tolist() == [2.5, 3, 1]
    features = read_features(file("patient,age,bmi\n61,3,22.5\n62,5,27\n63,4,24\n"), NUMBERED.rows)
    assert (features[0].labels, features[0].names) == (["61", "62", "63"], ["age", "bmi"])


@pytest.mark.parametrize(
    ("header", "line", "names"),
    [
        ('"plot" "year"', '"{}" {} 2031', ["plot", "year"]),
        ('"site","age"', '"{}","north",{}', ["site", "age"]),
        ("sample,age,", "{},10,{}", ["age", "3"]),
    ],
)
def test_features_keep_their_names(file, header, line, names):
    assert read_features(file(header + "\n" + lines(line)), MATRIX.cols)[0].names == names


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_new_rows_without_labels_are_read_once_so_a_pipe_serves(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    text = TABLE.to_csv(header=False, index=False)
    threading.Thread(target=pipe.write_text, args=[text], daemon=True).start()
    new = read_new_rows(pipe, MATRIX, ReadOptions(header=0, row_labels="no"))
    np.testing.assert_array_equal(new.data, TABLE)


def test_weights_may_have_one_currency(file):
    matrix = Description((3, 4), ROWS, ["zinc", "lead", "CAD1", "CAD2"])
    weights, _ = read_targets(file("zinc,$2.50\nCAD2,$4\n"), matrix)
    assert weights.tolist() == [2.5, 0, 0, 4]
    with pytest.raises(FormatError, match="one currency"):
        read_targets(file("zinc,$2.50\nlead,4 €\n"), matrix)
