import csv
import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import text as text_module
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix

M = np.array([[1.5, -20.25, 3], [0.5, np.nan, 1200.75], [7, 8.125, -0.01], [2.5, 4, 6.5]])
ROWS, COLS = ["r 1", "r 2", "r 3", "r 4"], ["café", "b 2", "c"]
FRAME = pd.DataFrame(M, pd.Index(ROWS, name="target"), COLS)
CLEAN = FRAME.to_csv(lineterminator="\n")
LONG = pd.DataFrame(
    [(row, col, FRAME.loc[row, col]) for row in ROWS for col in COLS],
    columns=["kinase", "drug", "pKd"],
)


def assert_clean(matrix):
    np.testing.assert_array_equal(matrix.data, M)
    assert (matrix.row_labels, matrix.col_labels) == (ROWS, COLS)


SAME = {
    "tabs": FRAME.to_csv(sep="\t"),
    "spaces": FRAME.to_csv(sep=" ", na_rep="NA"),
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(decimal=","),
    "thousands": CLEAN.replace("1200.75", '"1,200.75"'),
    "sep line": "sep=|\n" + FRAME.to_csv(sep="|"),
    "all quoted": FRAME.to_csv(quoting=csv.QUOTE_ALL),
    "padded": CLEAN.replace(",", " , "),
    "R": FRAME.to_csv(sep=" ", index_label=False, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Screen 7, plate 2\n\n" + CLEAN,
    "title from a spreadsheet": "Screen 7,,,\n,,,\n" + CLEAN,
    "comments": "# made today\n" + CLEAN + "# end\n",
    "a row commented out": CLEAN.replace("r 3", "# r 9,1,2,3\nr 3"),
    "empty rows": CLEAN.replace("\nr 3", "\n,,,\n\nr 3"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "text column": FRAME.assign(note=["ok", "", "redo", "ok"]).to_csv(),
    "total": pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).to_csv(),
    "unicode minus": CLEAN.replace("-", "−"),
    "N/A": FRAME.to_csv(na_rep="N/A"),
    "nan": FRAME.to_csv(na_rep="nan"),
    "long": LONG.to_csv(index=False),
    "long, gaps left out": LONG.dropna().to_csv(index=False, sep="\t"),
    "long without a header": LONG.to_csv(index=False, header=False),
    "long with row numbers": LONG.to_csv(),
    "labels last": FRAME.assign(target=ROWS).to_csv(index=False),
    "long by name": LONG.set_axis(["row", "col", "value"], axis=1)
    .assign(sd=1.5)
    .iloc[:, ::-1]
    .to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_file(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("windows", "read as Windows-1252"),
        ("title", "line 1 ('Screen 7"),
        ("a row commented out", "line 4 ('# r 9"),
        ("text column", "column 'note'"),
        ("total", "summary of others: row 'Total'"),
        ("long", "rows from column 'kinase'"),
    ],
)
def test_what_was_guessed_or_left_out_is_said(read, form, note):
    assert note in " ".join(read(SAME[form]).notes)


@given(
    st.integers(2, 8),
    st.integers(2, 8),
    st.integers(0, 10**6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.booleans(),
    st.booleans(),
)
def test_a_table_is_read_right_or_refused(
    tmp_path_factory, n_rows, n_cols, seed, marks, header, index
):
    random = np.random.default_rng(seed)
    values = (random.normal(size=(n_rows, n_cols)) * 10.0 ** random.integers(-1, 4)).round(seed % 4)
    frame = pd.DataFrame(values).add_prefix("c ").rename(index="r{}".format)
    path = tmp_path_factory.mktemp("tables") / "table.txt"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], header=header, index=index)
    try:
        np.testing.assert_array_equal(read_matrix(path, ReadOptions()).data, values)
    except FormatError as error:
        assert "say --" in str(error)


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        (
            "id,101,205,150\na,.1,.2,.3\nb,.3,.1,.2\nc,.2,.5,.1",
            "line 1 .*--header 1",
            {"header": 1},
            [0.1, 0.2, 0.3],
        ),
        ("0,1,2\n.1,.2,.3\n.3,.1,.2\n.5,.4,.6", "--header none", {"header": 0}, [0, 1, 2]),
        ("a,b\nnM,uM\n1.5,2\n3,4", "lines 1 and 2 .*--header LINE", {"header": 1}, [1.5, 2]),
        ("id,a\n7,1.5\n3,2.5", "column 'id' .*--row-labels", {"row_labels": "yes"}, [1.5]),
        (
            "a,b\n1,ND\n3,4\n5,6",
            "line 2, column 'b'.*--missing='ND'",
            {"missing": ["ND"]},
            [1, np.nan],
        ),
        ("a,b\n1,2x\n3,4\n5,6", "--drop 'b'", {"drop": ["b"]}, [1]),
        (
            "a,a\n1.5,2\n3,4",
            "columns 1 and 2 share.*--number-dup",
            {"number_duplicates": True},
            [1.5, 2],
        ),
        ("a;b\n1,234;2\n3;4", "line 2: '1,234'.*--decimal", {"decimal": "comma"}, [1.234, 2]),
        ("a;b\n1.234;2\n3;4", "line 2: '1.234'.*--decimal", {"decimal": "comma"}, [1234, 2]),
        ("i,j,x\n0,0,.1\n0,1,.2\n1,0,.3\n1,1,.4", "--layout long", {"layout": "long"}, [0.1, 0.2]),
        (
            "名,b\n1.5,2\n".encode("shift_jis") + b"\x81\x40,4",
            "--encoding",
            {"encoding": "shift_jis"},
            [1.5, 2],
        ),
    ],
)
def test_an_ambiguity_names_its_place_and_the_flag_that_settles_it(
    read, content, message, options, first_row
):
    with pytest.raises(FormatError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options).data[0], first_row)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "t.csv", "empty"),
        ("a,b,c\n", "t.csv", "no column holds numbers"),
        (CLEAN[:-5], "t.csv", "line 5 has 3 cells, but most lines have 4"),
        (CLEAN.replace("r 2", '"r 2'), "t.csv", "line 3"),
        (CLEAN.replace("8.125", "inf"), "t.csv", "line 4, column 'b 2': 'inf'"),
        (CLEAN.replace("8.125", "1e999"), "t.csv", "not a finite number"),
        (CLEAN.replace("8.125", "1_0"), "t.csv", "not a finite number"),
        (CLEAN.replace("8.125", '"8,12"'), "t.csv", "\\s.*decimal marks are mixed"),
        (SAME["long"] + "r 1,c,9\n", "t.csv", r"lines 4 and 14 give the cell \('r 1', 'c'\)"),
        (SAME["gzip"][:-9], "t.gz", "damaged"),
        (b"\0\1\2\0\0" * 50, "t.bin", "neither text nor"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "t.xls", "save it as .xlsx"),
        (b"PK\x03\x04 cut", "t.xlsx", "cannot be read as an .xlsx"),
        (CLEAN, "t.npy", "cannot be read as a .npy"),
        (CLEAN, "t.npz", "cannot be read as a .npz"),
        (CLEAN, "t.mtx", "cannot be read as Matrix Market"),
        (CLEAN, "t.png", "cannot be read as an image"),
        (lambda path: np.save(path, M.astype(object)), "t.npy", "cannot be read as a .npy"),
        (lambda path: np.save(path, M * 1j), "t.npy", "real numbers"),
        (lambda path: np.save(path, M[0]), "t.npy", "two dimensions"),
        (
            "%%MatrixMarket matrix coordinate real general\n2000000000 2 1\n1 1 1\n",
            "t.mtx",
            "more than",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_file_is_named(read, content, name, message):
    with pytest.raises(FormatError, match=f"{name}: .*{message}"):
        read(content, name)


def test_numbers_as_labels_where_the_file_shows_that_they_are(read):
    quoted = read('"target" "101" "205"\n"a" 1 2\n"b" 3 4\n')
    assert (quoted.col_labels, quoted.row_labels) == (["101", "205"], ["a", "b"])
    plain_pandas = read(pd.DataFrame(M).to_csv())
    np.testing.assert_array_equal(plain_pandas.data, M)
    assert plain_pandas.col_labels == ["0", "1", "2"]


READINGS = pd.DataFrame(np.random.default_rng(0).normal(5, 0.5, (12, 6)).round(2))


@pytest.mark.parametrize(
    ("name", "labels", "values"),
    [
        ("PatientID", [4, 7, 1, 9, 2, 8, 3, 12, 5, 11, 6, 10], READINGS.round().astype(int)),
        ("x", [4, 7, 1, 9, 2, 8, 3, 12, 5, 11, 6, 10], READINGS),
        ("x", [14, 17, 11, 19, 12, 18, 13, 22, 15, 21, 16, 20], READINGS.round().astype(int)),
        ("wavelength", np.arange(12) / 2 + 400, READINGS),
    ],
)
def test_numbers_that_could_name_the_rows_are_asked_about(read, name, labels, values):
    content = values.add_prefix("c").set_axis(pd.Index(labels, name=name)).to_csv()
    with pytest.raises(FormatError, match=f"column '{name}'.*--row-labels"):
        read(content)
    np.testing.assert_array_equal(read(content, row_labels="yes").data, values)


@pytest.mark.parametrize(
    "header",
    ["101,101,102,102,103,103", "0.1,1,10,0.1,1,10", "10.5,2.5,100.5,30.1,1000,300", "4,4,5,5,6,6"],
)
def test_numbers_that_could_name_the_columns_are_asked_about(read, header):
    body = READINGS.rename(index="g{}".format).to_csv(header=False)
    np.testing.assert_array_equal(read(body).data, READINGS)
    with pytest.raises(FormatError, match="--header 1"):
        read(f"gene,{header}\n{body}")


def test_a_row_that_starts_with_a_hash_may_be_a_comment(read):
    content = "n,a,b,c\nx,1,2,3\n#4,,,5.5\ny,4,5,6\nz,7,8,9\n"
    with pytest.raises(FormatError, match="--drop-line 3 or --keep '#4'"):
        read(content)
    assert read(content, keep=["#4"]).row_labels == ["x", "#4", "y", "z"]


def test_all_questions_come_in_one_message(read):
    frame = READINGS.set_axis([310, 205, 650, 420, 500, 110], axis=1).replace(READINGS[0][5], -999)
    content = frame.set_axis(pd.Index(np.arange(12) * 7 + 870603, name="row")).to_csv()
    with pytest.raises(FormatError, match=r"(?s)3 things.*--header 1.*--row-labels yes.*=-999"):
        read(content)
    assert read(content, header=1, row_labels="yes", missing=["-999"]).data.shape == (12, 6)


@pytest.mark.parametrize("events", ["Logged,", ","])
def test_a_loggers_export_keeps_its_labels_in_place(read, events):
    lines = [f"{i + 1},03/0{i + 1}/31 06:00,{a},{b},{events}" for i, (a, b) in enumerate(M[:, ::2])]
    content = "\n".join(['"Title: shed"', '"#","When","Air, C","Soil, C","Button","End"', *lines])
    for options in ({}, {"header": 2}):
        matrix = read(content, row_labels="yes", **options)
        assert matrix.col_labels == ["Air, C", "Soil, C"]
        np.testing.assert_array_equal(matrix.data, M[:, ::2])


@pytest.mark.parametrize(
    "options", [{"drop": ["kind"]}, {"row_labels": "target"}, {"row_labels": "2"}]
)
def test_row_labels_in_another_column(read, options):
    frame = FRAME.reset_index()
    frame.insert(0, "kind", ["ill", "ill", "well", "well"])
    assert_clean(read(frame.to_csv(index=False), **options))


@pytest.mark.parametrize("first", [[], ["record"]])
@pytest.mark.parametrize("copies", [1, 2])
def test_a_long_table_with_annotations_is_not_read_as_wide(read, first, copies):
    frame = pd.concat([LONG.fillna(1)] * copies, ignore_index=True)
    frame = frame.assign(
        slot=frame.kinase.str[-1], code="D" + frame.drug, floor=frame.drug.str.len()
    )
    frame["record"] = "m" + frame.index.astype(str)
    content = frame[[*first, "kinase", "slot", "code", "drug", "floor", "pKd"]].to_csv(index=False)
    with pytest.raises(FormatError, match=r"--layout wide.*--row-field 'kinase'"):
        read(content)
    matrix = read(content, row_field="kinase", column_field="drug", value_field="pKd")
    np.testing.assert_array_equal(matrix.data, np.nan_to_num(M, nan=1))


@pytest.mark.parametrize("order", [["a", "b"], ["b", "a"]])
def test_a_column_that_is_mostly_one_word_is_not_text(read, order):
    content = pd.DataFrame({"a": ["ND", "ND", 1.5, "ND"], "b": [2.5, 3, 4, 1]})[order]
    with pytest.raises(FormatError, match="--missing='ND'"):
        read(content.to_csv(index=False))


def test_long_tables_with_replicates_or_doses(read):
    twice = pd.concat([LONG.assign(rep=1), LONG.assign(rep=2)]).to_csv(index=False)
    with pytest.raises(FormatError, match="--layout long"):
        read(twice)
    doses = read(LONG.assign(drug=[0.1, 0.5, 2.5] * 4).to_csv(index=False))
    np.testing.assert_array_equal(doses.data, M)
    assert doses.col_labels == ["0.1", "0.5", "2.5"]


@pytest.mark.parametrize("options", [{"missing": ["-999"]}, {"drop": ["1"]}, {"sheet": "a"}])
def test_a_flag_that_would_have_no_effect_is_refused(read, options):
    with pytest.raises(FormatError, match=f"--{next(iter(options))} does not apply to a .npy"):
        read(lambda path: np.save(path, M), "t.npy", **options)


def test_what_numpy_writes(read):
    matrix = read(lambda path: np.savetxt(path, M, header="x y z"))
    np.testing.assert_array_equal(matrix.data, M)
    assert matrix.col_labels == ["x", "y", "z"]


def test_truth_values(read):
    np.testing.assert_array_equal(read((FRAME > 2).to_csv()).data, M > 2)


def test_a_long_table_of_numbers_alone_is_asked_about_also_with_replicates(read):
    lines = [f"{i // 8},{i % 4 * 2},{value}" for i, value in enumerate(READINGS.values.ravel())]
    with pytest.raises(FormatError, match="--row-field 'chick' --column-field 'day'"):
        read("\n".join(["chick,day,mass", *lines]), row_labels="no")


def test_transpose(read):
    matrix = read(CLEAN, transpose=True)
    assert_clean(matrix.transposed())
    assert matrix.summary().startswith("3 rows x 4 columns")
    assert matrix.summary().endswith("1 missing cells")


def test_workbooks(read):
    def two_sheets(second):
        def write(path):
            with pd.ExcelWriter(path) as book:
                second.to_excel(book, sheet_name="other", index=False)
                FRAME.to_excel(book, sheet_name="data", startrow=2, startcol=1)

        return write

    assert_clean(read(two_sheets(pd.DataFrame({"about": ["words"]})), "t.xlsx"))
    with pytest.raises(FormatError, match=r"\['other', 'data'\]; name one with --sheet"):
        read(two_sheets(FRAME), "t.xlsx")
    assert_clean(read(two_sheets(FRAME), "t.xlsx", sheet="data", decimal="comma"))


def test_a_formula_without_its_result_is_not_taken_for_a_gap(read):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, "=A2*2"], [2.5, 3]):
        book.active.append(row)
    with pytest.raises(FormatError, match="line 2, column 2 has a formula"):
        read(book.save, "t.xlsx")


def test_arrays(read):
    whole = np.nan_to_num(M)
    assert isinstance(read(lambda path: np.save(path, M), "t.npy").data, np.memmap)
    np.save(packed := io.BytesIO(), whole)
    sparse = scipy.sparse.coo_array(whole)
    for content, name in [
        (gzip.compress(packed.getvalue()), "t.npy.gz"),
        (lambda path: np.savez(path, data=whole, ids=np.arange(3)), "t.npz"),
        (lambda path: scipy.sparse.save_npz(path, sparse), "t.npz"),
        (lambda path: scipy.io.mmwrite(path, whole), "t.mtx"),
        (lambda path: scipy.io.mmwrite(path, sparse), "t.mtx"),
    ]:
        np.testing.assert_array_equal(
            scipy.sparse.coo_array(read(content, name).data).toarray(), whole
        )
    with pytest.raises(FormatError, match=r"\['a', 'b'\]; name one with --sheet"):
        read(lambda path: np.savez(path, a=M, b=M), "t.npz")


def test_images(read):
    deep = np.arange(12, dtype=np.uint16).reshape(3, 4) * 5000
    np.testing.assert_array_equal(read(Image.fromarray(deep).save, "t.tif").data, deep)
    colour = read(Image.new("RGB", (4, 3), (255, 0, 0)).save, "t.PNG")
    assert (colour.data == 76).all()  # ITU-R 601: 0.299 of red
    assert "grey" in colour.notes[0]


def test_size_limits_hold_before_anything_large_is_in_memory(read, tmp_path):
    with pytest.raises(FormatError, match="more than 200 MB"):
        read(lambda path: (file := path.open("wb"), file.truncate(2**30), file.close()))
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(2**22)))
    with pytest.raises(FormatError, match="more than 1 MB"):
        text_module.read_bytes(tmp_path / "bomb.gz", 2**20)
    with pytest.raises(FormatError, match="over the limit of 200,000,000 cells"):
        read("row,col,value\n" + "".join(f"r{i},c{i},1.5\n" for i in range(15_000)))


def test_the_real_files(data):
    for name, separator in [
        ("pkis1.csv", " "),
        ("pkis1_1uM_raw.csv", ","),
        ("hapmap_ceu_chr22.csv", ","),
    ]:
        frame = pd.read_csv(data / name, sep=separator, index_col=0, float_precision="round_trip")
        matrix = read_matrix(data / name, ReadOptions())
        np.testing.assert_array_equal(matrix.data, frame)
        assert matrix.col_labels == list(frame.columns)
    davis = read_matrix(data / "davis_pkd.csv", ReadOptions())
    np.testing.assert_array_equal(davis.data, np.loadtxt(data / "davis_pkd.csv", delimiter=","))


def test_years_in_equal_steps_are_a_header_if_the_rows_below_are_no_such_scale(read):
    years, values = np.arange(1900, 1960, 4), np.random.default_rng(0).integers(0, 9000, (6, 15))
    frame = pd.DataFrame(values, pd.Index([f"run{i}" for i in range(6)], name="row"), years)
    matrix = read(frame.to_csv())
    assert matrix.col_labels == list(map(str, years))
    np.testing.assert_array_equal(matrix.data, values)
    with pytest.raises(FormatError, match="could be column labels or data"):
        read(pd.DataFrame(np.sort(values), frame.index, years).to_csv())


def test_the_detector_is_not_imported_if_there_is_no_choice(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "clevercsv", None)
    for content in ("a,b\n1.5,2\n3,4\n", "a;b\n1,5;2\n3;4\n", "# by hand\na\tb\n1,5\t2\n3\t4\n"):
        assert read(content).data.tolist() == [[1.5, 2], [3, 4]]


def test_a_question_comes_before_the_complaint_that_no_column_is_left(read):
    with pytest.raises(FormatError, match="--keep 'year'"):
        read("site,year\na,1990\nb,1994\nc,1994\n")


def test_a_relation_applies_to_a_number_with_a_typographic_minus(read):
    matrix = read("id,op,x\na,<,−2.5\nb,=,3\n")
    assert (matrix.data.tolist(), matrix.signs) == ([[-2.5], [3]], {(0, 0): "<"})
