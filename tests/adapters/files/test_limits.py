"""Small files that could take much memory, read in a process that has 2 GB."""

import csv
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import text as delimited
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix
from support import posix_only

READ = """
import os, pathlib, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread reserves address space
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix
for path in map(pathlib.Path, sys.argv[1:]):
    try:
        print(read_matrix(path, ReadOptions()).data.tolist())
    except (FormatError, MemoryError) as error:
        print(repr(error))
"""
TABLE, VALUES = b"a,b\n1.5,2\n3,4\n", "[[1.5, 2.0], [3.0, 4.0]]"
MILLION = 10**6


def repeated(piece, millions, start=b""):
    """Members of a gzip file may follow one another, so one is packed and copied."""
    return lambda path: path.write_bytes(
        gzip.compress(start) + gzip.compress(piece * MILLION) * millions
    )


def workbook(extra, times=1, *, part="xl/worksheets/sheet1.xml", before=b"</sheetData>", rows=0):
    """The table, and further XML, which a library would take long to write."""

    def write(path):
        with xlsxwriter.Workbook(draft := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate([["a", "b"], [1.5, 2], [3, 4], *[[5, 6]] * rows]):
                sheet.write_row(number, 0, row, book.add_format({"bold": number == 0}))
        with (
            zipfile.ZipFile(draft) as source,
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name in source.namelist():
                content = source.read(name)
                if name == part:
                    content = content.replace(before, extra * times + before, 1)
                archive.writestr(name, content)

    return write


def one_long_text_in_many_cells(path):
    with xlsxwriter.Workbook(path) as book:
        sheet, text = book.add_worksheet(), "x" * 32_000
        for number in range(8):
            sheet.write_row(number, 0, [text] * 1000)


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def npz_of_a_header(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.npy", npy_header((30_000, 30_000)))


def wide_sparse(path):
    scipy.sparse.save_npz(path, scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(2, 2 * 10**9)))


def market(header):
    return lambda path: path.write_text(f"%%MatrixMarket matrix {header}\n")


CASES = {
    "short lines.csv": (repeated(b"1\n", 60), "more than 20,000,000 cells"),
    "line of commas.csv": (repeated(b",", 200), "more than 20,000,000 cells"),
    "blank lines.csv": (repeated(b"\n", 30, TABLE), VALUES),
    "large.mtx.gz": (repeated(b"1 1 1.0\n", 375), "more than 2048 MB"),
    "far format.xlsx": (workbook(b'<row r="1048576"><c r="XFD1048576" s="1"/></row>'), VALUES),
    "far value.xlsx": (
        workbook(b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>', rows=2000),
        "line 1048576 has a value in column 16,384",
    ),
    "far below.xlsx": (
        workbook(b'<row r="1048576"><c r="ZZ1048576"><v>1</v></c></row>'),
        "a table of 1,048,576 x 702",
    ),
    "far empty value.xlsx": (workbook(b'<row><c r="XFD1048576"><v/></c></row>'), VALUES),
    "long text.xlsx": (one_long_text_in_many_cells, "over 200,000,000 characters"),
    "empty cells.xlsx": (
        workbook(b"<row>" + b'<c s="1"/>' * 1000 + b"</row>", 3000),
        "limit of 2,000,000 cells",
    ),
    "unused text.xlsx": (
        workbook(b"<si/>", 30 * MILLION, part="xl/sharedStrings.xml", before=b"</sst>"),
        VALUES,
    ),
    "header.npy.gz": (
        repeated(b"", 0, npy_header((30_000, 30_000))),
        "declares more than fits in memory",
    ),
    "header.npz": (npz_of_a_header, "declares more than fits in memory"),
    "wide.npz": (wide_sparse, "2,000,000,000 columns, over the limit"),
    "entries.mtx": (market("coordinate real general\n9 9 200000000\n1 1 1"), "cut short"),
    "dense.mtx": (market("array complex symmetric\n14000 14000\n1 1"), "cut short"),
    "small.mtx": (market("array real general\n2 2\n1.5\n3\n2\n4"), VALUES),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, (write, _) in CASES.items():
        write(folder / name)
    command = [sys.executable, "-c", READ, *(folder / name for name in CASES)]
    printed = subprocess.check_output(command, text=True)
    return dict(zip(CASES, printed.splitlines(), strict=True))


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", CASES)
def test_a_file_is_read_or_refused_in_2_gb(outcomes, name):
    assert CASES[name][1] in outcomes[name]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_triangle_is_not_taken_for_a_file_cut_short(tmp_path, sign):
    lower = np.tril(np.ones((200, 200), dtype=int), -1)
    scipy.io.mmwrite(
        tmp_path / "t.mtx", lower + sign * lower.T, symmetry="skew-" * (sign < 0) + "symmetric"
    )
    matrix = read_matrix(tmp_path / "t.mtx", ReadOptions())
    np.testing.assert_array_equal(matrix.data, lower + sign * lower.T)


@given(
    st.sampled_from(["1é", '1a ,;"\n']).flatmap(
        lambda letters: st.lists(st.lists(st.text(letters, max_size=4), max_size=4), max_size=5)
    ),
    st.sampled_from(",;\t "),
    st.sampled_from(["\n", "\r\n"]),
)
def test_the_limit_counts_exactly_the_cells(rows, delimiter, ending):
    quoting = csv.QUOTE_ALL if delimiter == " " and not all(map(all, rows)) else csv.QUOTE_MINIMAL
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(rows)
    count = sum(map(len, rows))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "MAX_CELLS", count)
        delimited.check_cell_count(file.getvalue(), delimiter)
        with pytest.raises(FormatError, match="more than"):
            delimited.check_cell_count(file.getvalue() + "1", delimiter)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_lines_keep_their_numbers_past_blank_lines_and_quoted_breaks(ending):
    text = '\n\n"a\n\nb",c\n\n\n"1",2\n\n'.replace("\n", ending)
    assert [(line.number, line, line.numbers_as_text) for line in delimited.split(text, ",")] == [
        (3, ["a\n\nb", "c"], False),
        (8, ["1", "2"], True),
    ]
