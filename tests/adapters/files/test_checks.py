"""What stands in a table and is no measurement, and the flags for it."""

import ast
import re
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

from streamcss.data.description import Description
from streamcss_adapters.cli import main
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import read_results

M = np.random.default_rng(3).uniform(1, 9, (8, 5)).round(2)
FRAME = pd.DataFrame(M, pd.Index([f"s{i}" for i in range(8)], name="id"), list("VWXYZ"))
CLEAN = FRAME.to_csv(lineterminator="\n")
LONG = FRAME.stack().rename_axis(["cpd", "kinase"]).reset_index(name="kd")


def same(matrix, values=M):
    np.testing.assert_array_equal(matrix.data, values)
    return " | ".join(matrix.notes)


def with_row(label, values, at=8):
    row = pd.DataFrame([values], [label], FRAME.columns).round(3)
    return pd.concat([FRAME[:at], row, FRAME[at:]])


def advised(read, content, message):
    """Reads again with the first flag that the message advises."""
    flag, value = re.search(r"say --([\w-]+)[ =]'?([^\s',;]+)", message).groups()
    value = int(value) if flag in ("drop-line", "last-line", "header") else value
    many = flag in ("drop", "drop-line", "missing")
    return read(content, **{flag.replace("-", "_"): [value] if many else value})


@pytest.mark.parametrize(
    ("cell", "mark", "decimal"),
    [
        ("-200,0", "-200", ","),
        ("-200", "-200.0", ","),
        ("-99.9", "-99.9", ","),
        ("-2E2", "−200", "."),
        ("-inf", "-Inf", "."),
    ],
)
def test_a_missing_mark_matches_by_value(read, cell, mark, decimal):
    text = f"a;b\n1{decimal}5;{cell}\n-200{decimal}5;4\n"
    same(read(text, missing=[mark]), [[1.5, np.nan], [-200.5, 4]])


@pytest.mark.parametrize("at", [0, 3, 8])
@pytest.mark.parametrize(
    ("label", "statistic"),
    [("Average score", "mean"), ("SD", "std"), ("median", "median"), ("n", "count")],
)
def test_a_summary_is_left_out_wherever_it_stands(read, label, statistic, at):
    frame = with_row(label, FRAME.agg(statistic), at)
    assert repr(label) in same(read(frame.to_csv()))
    assert repr(label) in same(read(frame.T.to_csv()), M.T)


def test_summaries_of_groups_of_both_sides_and_of_a_long_table(read):
    halves = [pd.concat([h, h.sum().to_frame("Subtotal").T]) for h in (FRAME[:4], FRAME[4:])]
    same(read(pd.concat([*halves, FRAME.describe()]).to_csv()))
    both = with_row("Mean", FRAME.mean())
    same(read(both.assign(SD=both.std(axis=1)).to_csv()))
    same(read(both.assign(name=both.index).to_csv(index=False)))
    assert "'Mean'" in same(read(both.stack().to_csv()))


@pytest.mark.parametrize(
    "content",
    [
        with_row("Total", M[0] + M[1] * 3, 2).to_csv(),
        with_row("dose", [1, 10, 100, 3, 30], 0).to_csv(),
        with_row("", M[0]).to_csv(),
        FRAME.assign(Total=M[:, 0] * 7).to_csv(),
        FRAME.assign(plate_id=[7, 7, 3, 3, 9, 9, 4, 4]).to_csv(),
        FRAME.assign(Barcode=[70, 71, 33, 35, 19, 90, 41, 14]).to_csv(),
        FRAME.assign(**{"Well Position": [37, 2, 85, 14, 9, 60, 41, 5]}).to_csv(),
        FRAME.assign(Strichcode=4006381333900 + np.array([31, 7, 88, 52, 19, 64, 3, 40])).to_csv(),
        FRAME.assign(t=1.7e9 + np.arange(8) // 2).to_csv(),
        FRAME.assign(tick=[5, 6, 7, 8, 11, 12, 13, 14]).to_csv(),
    ],
    ids=range(10),
)
def test_what_is_doubtful_stops_until_it_is_dropped_or_kept(read, content):
    with pytest.raises(FormatError) as refusal:
        read(content)
    drop, label = re.search(
        r"say --(drop \'.*\'|drop-line \d+) or --keep '(.*)'", str(refusal.value)
    ).groups()
    flag, value = drop.split(" ", 1)
    same(read(content, **{flag.replace("-", "_"): [ast.literal_eval(value)]}))
    assert read(content, keep=[label]).data.size > M.size


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(20, 6), (30, 90)])
def test_what_is_computed_from_other_columns_is_left_out_whatever_its_name(read, seed, shape):
    random = np.random.default_rng(seed)
    values = random.uniform(10, 90, shape)
    frame = pd.DataFrame(values.round(1)).add_prefix("c").rename(index="s{}".format)
    parts = [slice(None), slice(1, None), [0, 2, 3]][seed % (3 if shape[1] < 10 else 2)]
    for name, column in {
        "sum": frame.iloc[:, parts].sum(axis=1).round(1),
        "sum before rounding": values[:, parts].sum(axis=1).round(1),
        "mean": frame.iloc[:, parts].mean(axis=1).round(2),
        "count": (frame > 50).sum(axis=1),
        "counter": np.arange(shape[0]) + 2318,
    }.items():
        table = frame.assign(Score=column)
        assert "'Score'" in same(read(table.to_csv()), frame), name
        assert "'Score'" in same(read(table.T.to_csv(), transpose=True), frame), name


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_sparse_discrete_and_smooth_data_hold_no_summaries(read, seed):
    random = np.random.default_rng(seed)
    for values in (
        random.poisson(0.3, (40, 30)),
        np.outer(np.arange(1, 30) ** 1.5, random.uniform(1, 3, 12)).round(2),
        random.integers(1, 6, (15, 12)),
        np.repeat(random.integers(0, 3, (30, 6)), 3, axis=1),
        (
            np.outer(random.uniform(1, 9, 25), np.sin(np.arange(30) / 20))
            + random.normal(0, 0.02, (25, 30))
        ).round(2),
    ):
        frame = pd.DataFrame(values).add_prefix("max_depth=").rename(index="s{}".format)
        assert not same(read(frame.to_csv()), values)


def test_measurements_raise_no_alarm(read):
    labels = ["MAX", "N", "total protein", "Se", "ACID"]
    assert not same(read(FRAME.set_axis(labels, axis=1).to_csv()))
    random = np.random.default_rng(0)
    for values in (random.integers(-1, 2, (30, 9)), random.lognormal(0, 3, (30, 9)).round(4)):
        assert not same(read(pd.DataFrame(values).add_prefix("c").to_csv(index=False)), values)
    states = with_row("SD", FRAME.mean() + M[0] / 9) + 1000  # South Dakota is close to the mean
    assert read(states.to_csv(), keep=["SD"]).row_labels[-1] == "SD"


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("sample_id", [5, 3, 3, 5, 8, 8, 3, 5]),
        ("x", [905, 903, 903, 911, 908, 902, 950, 920]),
        ("time (s)", [0, 0.5, 0.5, 1, 1, 2, 2, 2]),
        ("clone", ["1E5", "2E3", "3E10", "1E2", "4E7", "9E4", "2E1", "7E7"]),
    ],
)
def test_identifiers_in_the_first_column_are_asked_about(read, name, labels):
    content = FRAME.set_axis(pd.Index(labels, name=name)).to_csv()
    with pytest.raises(FormatError, match="--row-labels yes") as error:
        read(content)
    same(advised(read, content, str(error.value)))


def test_a_footer_is_left_out(read):
    content = CLEAN + ",,,,,\nSource: our lab,,,,,\n"
    assert "Source: our lab" in same(read(content))
    assert len(read(content, last_line=11).data) == 9
    assert read(CLEAN + "unmeasured,,,,,\n").row_labels[-1] == "unmeasured"
    with pytest.raises(FormatError, match="--drop-line 10"):
        read(CLEAN + ",,8,,,\n")


def test_numbers_in_a_header_are_asked_about(read):
    whole = (FRAME * 100).round().set_axis([310, 205, 650, 420, 500], axis=1)
    for corner in ("Gene", "strain"):
        with pytest.raises(FormatError, match="--header 1"):
            read(whole.rename_axis(corner).to_csv())
    doses = CLEAN.replace("\n", "\n,1,10,1,10,1\n", 1)
    with pytest.raises(FormatError, match=r"second header.*--drop-line 2"):
        read(doses)
    same(read(doses, drop_line=[2]))


def test_overloads_and_marks(read, tmp_path):
    gap = np.where(M[1, 1] == M, np.nan, M)
    assert "overload" in same(read(FRAME.replace(M[1, 1], -9.9e37).to_csv()), gap)
    for mark in (-999, 99999, 3.4e38):
        content = FRAME.replace(M[1, 1], mark).to_csv()
        with pytest.raises(FormatError, match="lies far from all other values") as refusal:
            read(content)
        same(advised(read, content, str(refusal.value)), gap)
        assert mark in read(content, keep=[f"{mark:g}"]).data
    (path := tmp_path / "w.csv").write_text("row,column,value\n0,0,9.91E37\n0,0,2\n")
    worklist = read_results(path, Description((2, 2)), ReadOptions(replicates="mean"))
    assert worklist.cells.values.tolist() == [2]


@pytest.mark.parametrize(
    "second",
    [
        "\nGFP\n" + (FRAME * 9).to_csv(),
        (FRAME * 9).to_csv(),
        "\n" + FRAME.add_prefix("gfp ").to_csv(),
        "\nResults\n,1,2\nA,3,4\n",
    ],
    ids=range(4),
)
def test_a_second_table_is_not_joined_to_the_first(read, second):
    with pytest.raises(FormatError, match="a second table starts") as error:
        read(CLEAN + second)
    same(advised(read, CLEAN + second, str(error.value)))
    assert "no row of the table" in same(read(CLEAN + second, header=1))


def test_pages_are_joined(read):
    same(read(FRAME[:4].to_csv() + FRAME[4:].to_csv()))


def test_what_surrounds_a_table_has_no_say_in_how_it_is_read(read):
    content = "Gain,1.5\n" * 80 + FRAME.to_csv(sep=";", decimal=",") + "Temp,36.5\n" * 80
    same(read(content, header=81, last_line=89))


def test_the_fields_of_a_long_table(read, tmp_path, capsys):
    twice = pd.concat([LONG.assign(kd=LONG.kd * f, rep=f) for f in (0, 1, 4)])
    content = twice[["rep", "kd", "kinase", "cpd"]].to_csv(index=False)
    fields = {"row_field": "cpd", "column_field": "3", "value_field": "kd"}
    with pytest.raises(FormatError, match=r"--replicates median$"):
        read(content, **fields)
    same(read(content, replicates="median", **fields))
    np.testing.assert_allclose(read(content, replicates="mean", **fields).data, M * 5 / 3)
    flags = "--row-field cpd --column-field 3 --value-field kd --replicates mean --last-line 121"
    main(["select", str(tmp_path / "table.csv"), "--columns=2", "--budget=1.0", *flags.split()])
    assert "8 rows x 5 columns" in capsys.readouterr().err


def test_two_numeric_keys_and_two_values_are_asked_about(read):
    numeric = LONG.assign(cpd=np.arange(40) // 5 + 700, kinase=np.arange(40) % 5, auc=0.5)
    for layout in (None, "long"):
        with pytest.raises(FormatError, match="--value-field"):
            read(numeric.to_csv(index=False), layout=layout)
    same(read(numeric.to_csv(index=False), value_field="kd"))


def test_columns_that_are_empty_or_give_units_do_not_hide_a_long_table(read):
    frame = LONG.assign(remark=np.nan, unit="nM")[["unit", "remark", "kd", "cpd", "kinase"]]
    same(read(frame.to_csv(index=False)))


def test_relations_are_applied(read):
    gap = M.copy()
    gap[0, 0] = np.nan
    long = LONG.assign(op=["'>'"] + ["'='"] * 39).to_csv(index=False)
    wide = FRAME.assign(op=[">"] + [""] * 7)[["op", *"VWXYZ"]]
    for content in (long, wide.to_csv()):
        assert read(content).signs == {(0, 0): ">"}
        same(read(content, censored="missing"), gap)
        same(read(content, censored="bound"))
        same(read(content, drop=["op"]))
    with pytest.raises(FormatError, match="not clear which value"):
        read(wide[["V", "op", "W"]].to_csv())


def test_units_and_spellings(read):
    per_column = LONG.assign(unit=np.where(LONG.kinase == "V", "uM", "nM"))
    same(read(per_column.to_csv(index=False)))
    with pytest.raises(FormatError, match="convert the values to one unit"):
        read(per_column.to_csv(index=False), transpose=True)
    with pytest.raises(FormatError, match=r"'s1' and 'S 1'.*--keep 'S 1'"):
        read(LONG.to_csv(index=False).replace("s1,Z", "S 1,Z"))


def test_a_workbook_with_some_percentages_and_advice_that_fits_it(read):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [40, 0.3], [0.45, 0.2]):
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "0%"
    assert not read(book.save, "t.xlsx").notes
    book.active["A3"].number_format = "0.0%"
    with pytest.raises(FormatError, match="column 'a' has percentages beside plain numbers"):
        read(book.save, "t.xlsx")
    same(read(book.save, "t.xlsx", percent="points"), [[40, 30], [45, 20]])
    same(read(book.save, "t.xlsx", percent="fraction"), [[40, 0.3], [0.45, 0.2]])
    book = openpyxl.Workbook()
    book.active.append(["a,1,2"])
    with pytest.raises(FormatError, match="no column holds numbers"):
        read(book.save, "t.xlsx")


def test_one_long_cell_does_not_take_its_room_in_every_row(read):
    content = "a,b\n1.5,2\n" + "".join(f"1.5,w{i}\n" for i in range(2000)) + "1.5," + "x" * 50_000
    tracemalloc.start()
    try:
        assert read(content).data.shape == (2002, 1)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
