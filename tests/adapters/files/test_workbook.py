import datetime
import zipfile
from functools import partial
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableColumn, TableRow
from odf.text import P
from openpyxl.worksheet.formula import ArrayFormula, DataTableFormula

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import opened, read_matrix

HERE = Path(__file__).parent
SHEET, BOOK = "xl/worksheets/sheet1.xml", "xl/workbook.xml"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.xlsx"


def read_grid(path, options):
    with opened(path, options) as grid:
        return grid


def cells(path, **options):
    return read_grid(path, ReadOptions(**options)).lines


def replace(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert old in parts.setdefault(part, "")
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def write_row(path, after_a1, calculation=""):
    """A1 is 1.5, and the XML of the other cells and of the calcPr attributes is given."""
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet().write("A1", 1.5)
    replace(path, SHEET, "</row>", f"{after_a1}</row>")
    replace(path, BOOK, 'fullCalcOnLoad="1"', calculation)


@pytest.mark.parametrize("mode", ["auto", "manual", "auto_except_tables"])
@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("write_formula", ("B2", "=A2*2")),
        ("write_formula", ("B2", "=A2*2", None, "")),
        ("write_formula", ("B2", "=A2*2", None, 99)),
        ("write_array_formula", ("B2:B3", "{=A2:A3*2}")),
        ("write_dynamic_array_formula", ("B2:B3", "=A2:A3*2")),
    ],
)
def test_placeholders_are_refused(path, mode, method, arguments):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["a", 1.5, 2.5])
        getattr(sheet, method)(*arguments)
    with pytest.raises(FormatError, match=r"line 2, column 2 has a formula .*Recalculate Hard"):
        cells(path)


@pytest.mark.parametrize(
    "formula", [ArrayFormula("B1:B2", "=A1:A2*2"), DataTableFormula("B1:B2", r1="A1")]
)
def test_arrays_and_data_tables_without_results_are_refused(path, formula):
    book = openpyxl.Workbook()
    book.active.append([1.5, formula])
    book.save(path)
    with pytest.raises(FormatError, match="line 1, column 2 has a formula without a stored result"):
        cells(path)


@pytest.mark.parametrize(
    "lacking",
    ['<c><f t="shared" si="0"/></c>', "<c><f>A1</f><v/></c>", '<c t="str"><f>A1</f></c>'],
)
def test_one_missing_result_among_computed_ones_is_refused(path, lacking):
    write_row(path, f'<c r="B1"><f t="shared" si="0" ref="B1:C1">A1*2</f><v>3</v></c>{lacking}')
    with pytest.raises(FormatError, match="line 1, column 3 has a formula without a stored result"):
        cells(path)


def test_a_sheet_whose_only_results_are_empty_is_read(path):
    write_row(path, '<c t="str"><f>IF(A1>1,"",1)</f><v/></c><c><v>2</v></c>')
    assert cells(path) == [["1.5", "", "2"]]


def test_results_that_excel_did_not_refresh_are_read_with_a_note(path):
    write_row(path, "<c><f>A1*2</f><v>3</v></c>", 'calcMode="manual" calcOnSave="0"')
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.calcChain+xml"
    entry = f'<Override PartName="/xl/calcChain.xml" ContentType="{kind}"/>'
    replace(path, "[Content_Types].xml", "</Types>", f"{entry}</Types>")
    replace(path, "xl/calcChain.xml", "", '<calcChain><c r="B1" i="1"/></calcChain>')
    assert cells(path) == [["1.5", "3"]]
    assert "out of date" in read_grid(path, ReadOptions()).notes[0]


def test_formulas_on_other_sheets_do_not_matter(path):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("sums").write("A1", "=SUM(data!A1:B1)")
        book.add_worksheet("data").write_row("A1", [1.5, 0])
    assert cells(path, sheet="data") == [["1.5", "0"]]


def test_what_libreoffice_saves():
    """Both come from one XlsxWriter file, with plain, array and dynamic formulas in B to E."""
    mended = read_grid(HERE / "libreoffice_recalculated.xlsx", ReadOptions())
    assert mended.lines[1:] == [
        ["1.5", "3", "4.5", "2.5", "2.5"],
        ["2.5", "0", "7.5", "3.5", "3.5"],
        ["4", "", "12", "5", "5"],
    ]
    assert not mended.notes
    with pytest.raises(FormatError, match="formulas give 0"):
        read_matrix(HERE / "libreoffice_only_saved.xlsx", ReadOptions())


@pytest.mark.parametrize("options", [{}, {"constant_memory": True}, {"date_1904": True}])
def test_each_kind_of_cell(path, options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        book.add_chartsheet().set_chart(chart := book.add_chart({"type": "line"}))
        chart.add_series({"values": "=Sheet1!$B$2:$C$2"})
        sheet.write_row("B2", [7, 1e-20, True, " a & b ", "café", "007"])
        sheet.write_rich_string("A4", "IC", book.add_format({"bold": True}), "50")
        sheet.write("B4", datetime.date(2024, 3, 1), book.add_format({"num_format": 14}))
        sheet.write("C4", 1.5, book.add_format({"num_format": "[h]:mm"}))
        sheet.write("D4", 0.25, book.add_format({"num_format": '0.0 "days"'}))
    grid = read_grid(path, ReadOptions())
    assert [(line.number, line, line.numbers_as_text) for line in grid.lines] == [
        (2, ["", "7", "1e-20", "True", "a & b", "café", "007"], True),
        (4, ["IC50", "2024-03-01 00:00:00", "1 day, 12:00:00", "0.25", "", "", ""], False),
    ]


LAUGHS = "".join('<!ENTITY e{} "{}">'.format(n + 1, f"&e{n};" * 10) for n in range(9))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<worksheet ", f'<!DOCTYPE w [<!ENTITY e0 "ha">{LAUGHS}]><worksheet a="&e9;" '),
        ("</worksheet>", ""),
    ],
    ids=["entities", "cut short"],
)
def test_bad_xml_is_refused(path, old, new):
    write_row(path, "")
    replace(path, SHEET, old, new)
    with pytest.raises(FormatError, match=r"cannot be read as an \.xlsx"):
        cells(path)


def rename(path, new_name):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(new_name(name), content)


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ('<c t="inlineStr"><v>12</v><is><t>12</t></is></c>', "12"),
        ('<c t="inlineStr"><v>12</v><is><r><t>1</t></r><r><t>2</t></r></is></c>', "12"),
        ('<c t="inlineStr"><v>12</v></c>', "12"),
        ('<c t="inlineStr"><is><t>a_x000D_b</t></is></c>', "a\rb"),
        ('<c t="inlineStr"><is><t>東京</t><rPh><t>トウキョウ</t></rPh></is></c>', "東京"),
        ('<c t="e"><f>1/0</f><v>#DIV/0!</v></c>', "#DIV/0!"),
        ('<c t="e"><v>#SPILL!</v></c>', "#SPILL!"),
        ("<c><v>12345678901234567890</v></c>", "12345678901234567890"),
    ],
)
def test_cells_as_other_programs_write_them(path, cell, text):
    write_row(path, cell)
    assert cells(path) == [["1.5", text]]


def write_label_and_date(path, number_format=14):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "a\rb")
        sheet.write("B1", 45352, book.add_format({"num_format": number_format}))


LABEL_AND_DATE = [["a\rb", "2024-03-01 00:00:00"]]


@pytest.mark.parametrize("number_format", [27, 31, 57, 'yyyy"年"m"月"d"日"'])
def test_east_asian_dates_are_no_numbers(path, number_format):
    write_label_and_date(path, number_format)
    assert cells(path) == LABEL_AND_DATE


@pytest.mark.parametrize("new_name", [lambda name: name.replace("/", "\\"), str.upper, str.lower])
def test_parts_with_backslashes_or_other_capitals(path, new_name):
    write_label_and_date(path)
    rename(path, new_name)
    assert cells(path) == LABEL_AND_DATE


@pytest.mark.parametrize("part", ["styles.xml", "sharedStrings.xml"])
def test_parts_under_other_names(path, part):
    write_label_and_date(path)
    for listing in ("[Content_Types].xml", "xl/_rels/workbook.xml.rels"):
        replace(path, listing, part, "other.xml")
    rename(path, lambda name: name.replace(part, "other.xml"))
    assert cells(path) == LABEL_AND_DATE


def test_a_sheet_that_is_too_large_does_not_keep_another_from_being_read(path):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("data").write("A1", 1.5)
        sheet = book.add_worksheet("stray")
        sheet.write("A1", 1)
        sheet.write("XFD2000", 1)
    with pytest.raises(FormatError, match="name one with --sheet"):
        cells(path)
    assert cells(path, sheet="data") == [["1.5"]]


@pytest.mark.parametrize(
    ("options", "days", "number_format", "text"),
    [
        ({}, -18260, 14, "1850-01-01 00:00:00"),
        ({}, -1.5, 31, "1899-12-28 12:00:00"),
        ({"date_1904": True}, -1, "yyyy-mm-dd", "1903-12-31 00:00:00"),
        ({}, 3e6, 14, "#VALUE!"),
        ({}, -1.5, "[h]:mm", "-2 days, 12:00:00"),
        ({}, -1.5, '0.0 "days";[Red]-0.0', "-1.5"),
    ],
)
def test_dates_outside_excels_range(path, options, days, number_format, text):
    with xlsxwriter.Workbook(path, options) as book:
        book.add_worksheet().write("A1", days, book.add_format({"num_format": number_format}))
    assert cells(path) == [[text]]


def test_an_ods_sheet_is_measured_before_it_is_loaded(tmp_path):
    book = OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(table := Table(name="data"))
    table.addElement(row := TableRow(numberrowsrepeated=10**6))
    row.addElement(TableCell(valuetype="float", value=1, numbercolumnsrepeated=1000))
    book.save(tmp_path / "t.ods")
    with pytest.raises(FormatError, match="a table of 1,000,000 x 1,000"):
        cells(tmp_path / "t.ods")


ROWS = [["id", "a", "b", "c"], ["x", 1.5, 40, 3], ["y", 2.5, 0.45, 1], ["z", 0.5, 60, 2]]


def write_xlsx(path, hides):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(ROWS):
            sheet.write_row(i, 0, row)
        if hides:
            sheet.set_row(2, options={"hidden": True})
            sheet.set_column(1, 1, options={"hidden": True})
        else:
            sheet.write(2, 2, 0.45, book.add_format({"num_format": "0.0%"}))


def write_xls(path, hides):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate(ROWS):
        for j, value in enumerate(row):
            is_percent = value == 0.45 and not hides
            sheet.write(i, j, value, xlwt.easyxf(num_format_str="0%" if is_percent else "General"))
    sheet.row(2).hidden = sheet.col(1).hidden = hides
    book.save(path)


def write_ods(path, hides, shown="45%"):
    book, visibility = OpenDocumentSpreadsheet(), ["visible", "collapse" if hides else "visible"]
    book.spreadsheet.addElement(table := Table(name="data"))
    for each in visibility:
        table.addElement(TableColumn(visibility=each))
    for i, row in enumerate(ROWS):
        table.addElement(line := TableRow(visibility=visibility[i == 2]))
        for value in row:
            cell = TableCell(valuetype="float", value=value)
            if type(value) is str:
                cell = TableCell(valuetype="string", stringvalue=value)
            elif value == 0.45 and not hides:
                kind, value = ("percentage", value) if shown == "45%" else ("float", 0)
                (cell := TableCell(valuetype=kind, value=value)).addElement(P(text=shown))
            line.addElement(cell)
    book.save(path)


every_format = pytest.mark.parametrize(
    ("write", "name"), [(write_xlsx, "t.xlsx"), (write_xls, "t.xls"), (write_ods, "t.ods")]
)


@every_format
def test_hidden_rows_and_columns_are_asked_about(read, write, name):
    content = partial(write, hides=True)
    with pytest.raises(FormatError, match=r"(?s)line 3.*column 2.*--hidden drop"):
        read(content, name)
    assert read(content, name, hidden="keep").data.shape == (3, 3)
    assert read(content, name, hidden="drop").data.tolist() == [[40, 3], [60, 2]]


@every_format
def test_a_percentage_among_plain_numbers_is_asked_about(read, write, name):
    content = partial(write, hides=False)
    with pytest.raises(FormatError, match=r"column 'b' .*--percent points"):
        read(content, name)
    assert read(content, name, percent="points").data[:, 1].tolist() == [40, 45, 60]


@pytest.mark.parametrize("shown", ["#DIV/0!", "#N/A", "#WERT!", "#ЗНАЧ!", "Err:502", "0"])
def test_an_error_that_excel_stores_as_0_in_an_ods_file_is_missing(read, shown):
    value = read(partial(write_ods, hides=False, shown=shown), "t.ods").data[1, 1]
    assert str(value) == ("0.0" if shown == "0" else "nan")
