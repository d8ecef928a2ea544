"""What goes wrong between a session and a spreadsheet: placeholders, odd labels, long lists."""

import csv
import io
import struct
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow

from streamcss_adapters.files import spreadsheet
from support import sql

ZERO = ("=Z1*2", 0)  # a formula and its stored result
TODAY = ("=TODAY()", 46000)
METHOD = ["--columns", 1, "--budget", 1.0, "--seed", 0]


def write_xlsx(rows):
    """As LibreOffice saves it: without the mark that asks for a calculation."""
    with xlsxwriter.Workbook(draft := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, *((cell[0], None, cell[1]) if type(cell) is tuple else [cell]))
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile("t.xlsx", "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b'fullCalcOnLoad="1"', b""))
    return "t.xlsx"


def ods_cell(cell):
    if type(cell) is tuple:
        return TableCell(formula=f"of:{cell[0]}", valuetype="float", value=cell[1])
    if type(cell) is str:
        return TableCell(valuetype="string", stringvalue=cell)
    return TableCell(valuetype="float", value=cell)


def write_ods(rows):
    """After another sheet, and with runs of empty rows and cells above and to the left."""
    book = OpenDocumentSpreadsheet()
    for name, lines in (("notes", [["none"]]), ("data", rows)):
        book.spreadsheet.addElement(table := Table(name=name))
        table.addElement(empty := TableRow(numberrowsrepeated=2))
        empty.addElement(TableCell())
        for line in lines:
            table.addElement(row := TableRow())
            for cell in (TableCell(numbercolumnsrepeated=2), *map(ods_cell, line)):
                row.addElement(cell)
    book.save("t.ods")
    return "t.ods"


def write_xls(rows):
    """After another sheet. xlwt stores an empty result, which is then overwritten."""
    book, results = xlwt.Workbook(), []
    book.add_sheet("notes").write(0, 0, "none")
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, xlwt.Formula(cell[0][1:]) if type(cell) is tuple else cell)
        results += [cell[1] for cell in row if type(cell) is tuple]
    book.save(draft := io.BytesIO())
    content = draft.getvalue()
    for result in results:
        content = content.replace(b"\3\0\0\0\0\0\xff\xff", struct.pack("<d", result), 1)
    Path("t.xls").write_bytes(content)
    return "t.xls"


every_format = pytest.mark.parametrize("write", [write_xlsx, write_ods, write_xls])


@pytest.fixture(autouse=True)
def session(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    Path("rows.txt").write_text("\n".join("abcdef"))
    Path("cols.txt").write_text("x\ny\nz")
    done = cli("init", "s.db", "--row-names", "rows.txt", "--column-names", "cols.txt", *METHOD)
    assert done.code == 0, done.err


def worklist(cli, *values):
    asked = list(csv.reader(io.StringIO(cli("ask", "s.db").out)))[1:]
    lines = [[*line[:2], value, TODAY] for line, value in zip(asked, values, strict=False)]
    assert len(lines) == len(values)
    return [["row", "column", "value", "day"], *lines]


def stored():
    return len(sql("s.db", "SELECT * FROM cells"))


@every_format
def test_readings_that_are_all_placeholders_are_refused_unless_the_user_insists(cli, write):
    path = write(worklist(cli, ZERO, ZERO, "NA", ZERO))
    done = cli("tell", "s.db", path)
    assert done.code
    assert "formulas give 0" in done.err
    assert "--accept-zeros" in done.err
    assert stored() == 0
    done = cli("tell", "s.db", path, "--accept-zeros")
    assert (done.code, stored()) == (0, 4)
    assert "give 0" not in done.err


@pytest.mark.slow
@every_format
@pytest.mark.parametrize(
    ("values", "note"),
    [
        ([ZERO, ZERO, 1.5], "2 of its 2 formulas give 0"),
        ([*[ZERO] * 4, ("=1+2", 3)], "4 of its 5 formulas give 0"),
        ([ZERO, ("=1+2", 3)], None),
        ([ZERO, ZERO, *[("=3/2", 1.5)] * 3], "2 of its 5 formulas give 0"),
        ([ZERO, ZERO, *[("=1+0", 1)] * 3], None),
        ([0, 0, 0], None),
    ],
)
def test_other_zeros_are_asked_about_if_they_are_suspect(cli, write, values, note):
    done = cli("tell", "s.db", write(worklist(cli, *values)))
    assert (done.code, stored()) == ((1, 0) if note else (0, len(values)))
    assert note in done.err if note else "give 0" not in done.err


def test_placeholders_beside_a_column_of_relations_are_refused(cli):
    header, *lines = worklist(cli, ZERO, ZERO)
    rows = [[*header, "relation"], *([*line, "="] for line in lines)]
    assert "formulas give 0" in cli("tell", "s.db", write_xlsx(rows)).err


def test_known_zeros_can_be_accepted_beside_a_matrix(cli):
    Path("m.csv").write_text("id,x,y\na,0,2\nb,3.5,5\nc,4,9\n")
    known = write_xlsx([["row", "column", "value"], ["a", "x", ZERO]])
    command = ["select", "m.csv", *METHOD, "--known", known]
    assert "say --accept-zeros" in cli(*command).err
    assert cli(*command, "--accept-zeros").code == 0


def test_a_table_of_placeholders_is_refused_too(cli):
    rows = [[TODAY], ["row", "x", "y"], ["a", ZERO, ZERO], ["b", ZERO, ZERO]]
    assert "formulas give 0" in cli("tell", "s.db", write_xlsx(rows)).err
    assert stored() == 0


@every_format
def test_a_matrix_is_judged_by_the_columns_that_are_read(cli, write):
    lines = [[name, ("=1+2", i * i + 0.5), 7.5 - i, ZERO] for i, name in enumerate("abcdef")]
    path = write([["id", "x", "y", "z"], *lines])
    assert "6 of its 12 formulas give 0" in cli("select", path, *METHOD).err
    for flags in (["--drop", "z"], ["--accept-zeros"]):
        done = cli("select", path, *METHOD, *flags)
        assert done.code == 0
        assert "give 0" not in done.err


def test_labels_that_xml_cannot_hold_leave_a_workbook_readable(cli):
    Path("m.csv").write_text("id,x\uffff,y\ufffe\na\uffff,1.5,2\nb,3,5\nc,4,9\n", "utf-8")
    assert cli("select", "m.csv", *METHOD, "--session", "m.db").code == 0
    assert cli("export", "m.db", "out.xlsx").code == 0
    header, first, *_ = openpyxl.load_workbook("out.xlsx")["estimate"].values
    assert (header, first) == (("row (predictions)", "x\ufffd", "y\ufffd"), ("a\ufffd", 1.5, 2))


def test_a_label_that_looks_like_an_escape_comes_back_from_a_workbook(cli):
    Path("m.csv").write_text("id,tile_x1024_y2,y\na,1.5,2\nb,3,5\nc,4,9\n")
    cli("select", "m.csv", *METHOD, "--session", "m.db")
    cli("export", "m.db", "out.xlsx")
    assert "'tile_x1024_y2'" in cli("select", "out.xlsx", "--sheet", "estimate", *METHOD).err


def test_a_worklist_that_a_spreadsheet_would_cut_short_says_so(cli, monkeypatch):
    lines = len(cli("ask", "s.db").out.splitlines())
    monkeypatch.setattr(spreadsheet, "SHEET_ROWS", lines - 1)
    assert cli("ask", "s.db", "-o", "long.csv").err.count("opens only") == 1


def test_so_does_an_export(cli, monkeypatch):
    Path("m.csv").write_text("id,x,y\na,1.5,2\nb,3,5\nc,4,9\n")
    cli("select", "m.csv", *METHOD, "--session", "m.db")
    monkeypatch.setattr(spreadsheet, "SHEET_ROWS", 7)
    assert "opens only" not in cli("export", "m.db", "out.csv").err
    monkeypatch.setattr(spreadsheet, "SHEET_ROWS", 6)
    assert "out.csv has 7 lines" in cli("export", "m.db", "out.csv").err


def test_placeholders_among_prices_are_noticed_beside_computed_formulas(cli):
    Path("m.csv").write_text("id,x,y,z\na,1.5,2,1\nb,3,5,7\nc,4,9,2\n")
    lines = [[name, ZERO, ("=1+2", 3)] for name in "xyz"]
    prices = write_xlsx([["column", "price", "stock"], *lines])
    assert "3 of its 3 formulas give 0" in cli("select", "m.csv", *METHOD, "--prices", prices).err
