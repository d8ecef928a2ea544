"""What calamine does not tell of a workbook's sheet.

That is how much memory it will take, which cells are formulas and whether they were calculated,
which show a percentage or an error, and which rows and columns are hidden.
"""

import io
import posixpath
import re
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from streamcss.extras import require
from streamcss_adapters.errors import FormatError

MAX_CELLS = 2_000_000
MAX_CELLS_WITH_GAPS = 20_000_000  # calamine holds every gap
_MAX_UNPACKED = 2**29
_TAGS_PER_CELL = 5
_MAX_TAGS = 2**25  # among the shared strings, all of which calamine holds
_MAX_TEXT = 200_000_000  # calamine makes a copy of its string for each cell
_WIDEST = 16_384  # of a sheet
_TRUE = ("1", "true", "on")
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_EAST_ASIAN_DATES = (*range(27, 37), *range(50, 59))  # built-in formats that openpyxl lacks
_BEGIN, _END, _FORMULA = 0x809, 0x0A, 0x06  # records of an .xls file


class TooLargeError(FormatError):
    """The sheet is over a limit."""


class Survey:
    """Rows are counted from 1, as lines are, and columns from 0."""

    is_xlsx = False
    note = "errors and formulas without a result are read as missing in this format"
    uncalculated = ""  # which matters only if this is the sheet that is read
    height = width = 0

    def __init__(self) -> None:
        # LibreOffice does compute array formulas on loading, so they say nothing about the others.
        self.formulas = defaultdict[int, set[int]](set)
        self.percents = defaultdict[int, set[int]](set)
        self.lost = defaultdict[int, dict[int, object]](dict)  # calamine drops or changes these
        self.hidden_rows = set[int]()
        self.hidden_columns = set[int]()

    def include(self, row: int, column: int) -> None:
        """Takes in a cell with a value. One stray cell far away can make the table huge."""
        self.height, self.width = max(self.height, row), max(self.width, column + 1)
        if self.height * self.width > MAX_CELLS_WITH_GAPS:
            raise TooLargeError(
                f"line {row} has a value in column {column + 1:,}, which makes a table of "
                f"{self.height:,} x {self.width:,}, over the limit of {MAX_CELLS_WITH_GAPS:,} "
                "cells; delete what is no part of the table, or save the matrix as .npy"
            )


def surveyed(file: io.BytesIO) -> Callable[[str], Survey]:
    """The way from a sheet's name to its survey. The file is made as calamine needs it."""
    if not file.getvalue().startswith(b"PK"):
        return _of_xls(file.getvalue()).__getitem__
    archive = _Archive(file)
    if "content.xml" in archive.parts:  # calamine loads all its sheets at once
        return _of_ods(archive).__getitem__
    return _of_xlsx(archive, file)


def check_count(cells: int) -> None:
    if cells > MAX_CELLS:
        raise TooLargeError(f"it is over the limit of {MAX_CELLS:,} cells; save it as CSV")


class _Archive(ZipFile):
    """A part that it does not have is empty."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.parts = {_plain(name): name for name in self.namelist()}
        if sum(member.file_size for member in self.infolist()) > _MAX_UNPACKED:
            raise FormatError(
                f"it unpacks to more than {_MAX_UNPACKED // 2**20} MB, the limit for a workbook; "
                "save the sheet as CSV"
            )

    def content(self, part: str) -> bytes:
        return self.read(self.parts[part]) if part in self.parts else b""

    def elements(self, part: str, *names: str) -> Iterator[Element]:
        """Those with these names, without namespaces. Each is forgotten once it has been seen."""
        events = iterparse(self.open(self.parts[part])) if part in self.parts else ()
        for count, (_, element) in enumerate(events):
            check_count(count // _TAGS_PER_CELL)
            element.tag = element.tag.rpartition("}")[2]
            if element.tag in names:
                element.attrib = _facts(element)
                yield element
                element.clear()


def _facts(element: Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _plain(name: str, folder: str = "") -> str:
    """Capitals do not count in the name of a part, and some programs write backslashes."""
    return posixpath.normpath(posixpath.join(folder, name.replace("\\", "/"))).lstrip("/").lower()


def _of_xlsx(archive: _Archive, file: io.BytesIO) -> Callable[[str], Survey]:
    openpyxl = require("openpyxl", "excel")
    formats = openpyxl.styles.numbers
    book = next(part for part in archive.parts if re.fullmatch(r"[^/]*/?workbook\d*\.xml", part))
    folder, name = posixpath.split(book)
    parts = defaultdict[str | None, str](str)  # by the link's id, and by its kind
    for link in archive.elements(_plain(f"_rels/{name}.rels", folder), "Relationship"):
        kind = link.attrib["Type"].rpartition("/")[2]
        parts[link.get("Id")] = parts[kind] = _plain(link.attrib["Target"], folder)
    for kind in ("sharedStrings", "styles"):  # calamine looks under the usual names only
        if (usual := _plain(f"{kind}.xml", folder)) in archive.parts:
            parts[kind] = usual
        elif content := archive.content(parts[kind]):
            with ZipFile(file, "a") as extended:
                extended.writestr(usual, content)
    if archive.content(parts["sharedStrings"]).count(b"<") > _MAX_TAGS:
        raise FormatError("its sheets have too many different texts; save the sheet as CSV")
    settings, sheets = dict[str, str](), {}
    for each in archive.elements(book, "sheet", "calcPr", "workbookPr"):
        settings |= each.attrib
        sheets[each.get("name")] = parts[each.get("id")]
    codes = formats.BUILTIN_FORMATS | dict.fromkeys(_EAST_ASIAN_DATES, "yyyy-mm-dd")
    styles = {}  # the number format of each
    for each in archive.elements(parts["styles"], "numFmts", "cellXfs"):
        for at, entry in enumerate(each):
            number = int(entry.get("numFmtId", 0))
            code = entry.get("formatCode", codes.get(number, ""))
            styles[str(at)] = codes[number] = _LITERAL.sub("", code)

    def far_date(days: float) -> object:
        since_1904 = settings.get("date1904") in _TRUE
        epoch = datetime(1904, 1, 1) if since_1904 else datetime(1899, 12, 30)
        try:
            return openpyxl.utils.datetime.from_excel(days, epoch)
        except OverflowError:
            return "#VALUE!"  # a spreadsheet cannot show it either

    def survey_of(sheet: str) -> Survey:
        survey, shared, first_formula = Survey(), Counter[int](), ""
        survey.is_xlsx, survey.note = True, ""
        check_count(archive.content(sheets[sheet]).count(b"<c "))  # quick, since it parses nothing
        cells = _cells(archive.elements(sheets[sheet], "row", "col"), survey)
        for count, (row, column, cell) in enumerate(cells, start=1):
            check_count(count)
            kind, stored = cell.get("t", "n"), cell.findtext("v")
            if (formula := cell.find("f")) is not None:
                place = f"line {row}, column {column + 1} has a formula"
                first_formula = first_formula or place
                if not stored and (kind != "str" or stored is None):
                    survey.uncalculated = survey.uncalculated or f"{place} without a stored result"
                if formula.get("t") != "array":
                    survey.formulas[row].add(column)
            if stored or kind == "inlineStr":
                survey.include(row, column)
            if not stored:
                continue
            code = styles.get(cell.get("s", ""), "")
            if kind == "s":
                shared[int(stored)] += 1
            elif kind in ("e", "inlineStr"):
                survey.lost[row][column] = stored
            elif "%" in code:
                survey.percents[row].add(column)
            elif kind == "n" and len(stored) > 15 and stored.isdecimal():
                survey.lost[row][column] = int(stored)  # a barcode, with all its digits
            elif (
                kind == "n"
                and not 0 <= float(stored) < 2.9e6  # outside Excel's own range of dates
                and formats.is_date_format(code)
                and not formats.is_timedelta_format(code)
            ):
                survey.lost[row][column] = far_date(float(stored))
        texts = archive.elements(parts["sharedStrings"], "si")
        used = zip(range(max(shared, default=0) + 1), texts, strict=False)
        if sum(shared[at] * len("".join(text.itertext())) for at, text in used) > _MAX_TEXT:
            raise TooLargeError(f"its cells hold over {_MAX_TEXT:,} characters; delete long texts")
        if first_formula and not survey.uncalculated:
            # Programs that write formulas may store a 0, which would pass for a measurement.
            finished = all(settings.get(f, "1") in _TRUE for f in ("calcOnSave", "calcCompleted"))
            # In manual mode XlsxWriter asks for no calculation, but unlike Excel writes no chain.
            has_chain = any("calcchain" in part for part in archive.parts)
            if not (finished or has_chain) or settings.get("fullCalcOnLoad") in _TRUE:
                survey.uncalculated = f"{first_formula} whose result no spreadsheet has computed"
            elif not finished:
                survey.note = "it was saved without recalculating, so results may be out of date"
        return survey

    return survey_of


def _cells(elements: Iterator[Element], survey: Survey) -> Iterator[tuple[int, int, Element]]:
    """Those that an .xlsx sheet lists, which include empty ones that have a format."""
    row, place_of = 0, require("openpyxl.utils", "excel").coordinate_to_tuple
    for element in elements:
        is_hidden = element.get("hidden") in _TRUE
        if element.tag == "row":
            row, column = int(float(element.get("r", row + 1))), 0
            if is_hidden:
                survey.hidden_rows.add(row)
            for cell in element.iter("c"):
                row, column = place_of(name) if (name := cell.get("r")) else (row, column + 1)
                yield row, column - 1, cell
        elif is_hidden:
            columns = range(int(element.attrib["min"]) - 1, int(element.attrib["max"]))
            survey.hidden_columns.update(columns[:_WIDEST])


def _of_ods(archive: _Archive) -> dict[str, Survey]:
    """An element may stand for a run of equal cells, rows or columns."""
    found, survey, rows, columns = {}, Survey(), range(1), range(0)
    for element in archive.elements("content.xml", "table", "table-row", "table-column"):
        is_hidden = element.get("visibility", "visible") != "visible"
        if element.tag == "table":
            found[element.get("name", "")] = survey
            survey, rows, columns = Survey(), range(1), range(0)
        elif element.tag == "table-column":
            columns = _run_after(columns, element.attrib, "columns")
            survey.hidden_columns.update(columns[: _WIDEST * is_hidden])
        else:
            rows = _run_after(rows, element.attrib, "rows")
            _survey_row(element, rows, survey)
            if is_hidden and survey.height in rows:  # so they have a value
                survey.hidden_rows.update(rows)
    return found


def _run_after(before: range, facts: dict[str, str], noun: str) -> range:
    return range(before.stop, before.stop + int(facts.get(f"number-{noun}-repeated", 1)))


def _survey_row(element: Element, rows: range, survey: Survey) -> None:
    columns = range(0)
    for cell in element:
        facts = _facts(cell)
        columns = _run_after(columns, facts, "columns")
        if "value-type" not in facts and "value" not in facts:
            continue
        survey.include(rows[-1], columns[-1])
        # Excel stores an error as the number 0, with the error as its text.
        shown = "".join(text for part in cell.findall("p") for text in part.itertext())
        is_error = re.match(r"#[^\W\d]|Err:", shown) and not float(facts.get("value", 1))
        for row in rows:
            if is_error:
                survey.lost[row] |= dict.fromkeys(columns, "")
            elif facts.get("value-type") == "percentage":
                survey.percents[row].update(columns)
            if "formula" in facts and "number-matrix-rows-spanned" not in facts:
                survey.formulas[row].update(columns)


def _of_xls(content: bytes) -> dict[str, Survey]:
    book = require("xlrd", "excel").open_workbook(
        file_contents=content,
        formatting_info=True,
        ragged_rows=True,
        logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )
    codes = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
    percents = {at for at, code in enumerate(codes) if "%" in _LITERAL.sub("", code)}
    found, surveys = {}, _with_biff_formulas(content)
    for sheet in book.sheets():
        survey = found[sheet.name] = surveys[sheet.number]
        survey.hidden_rows = {at + 1 for at, row in sheet.rowinfo_map.items() if row.hidden}
        survey.hidden_columns = {at for at, each in sheet.colinfo_map.items() if each.hidden}
        for row, cells in enumerate(sheet.get_rows(), start=1):
            survey.percents[row] = {j for j, c in enumerate(cells) if c.xf_index in percents}
    return found


def _with_biff_formulas(content: bytes) -> dict[int, Survey]:
    """For each sheet, the cells that are formulas, which no library tells.

    The records are taken to lie in one piece, as programs write them. Where they do not, the
    formulas after the break go unnoticed, which changes no value.
    """
    surveys = defaultdict[int, Survey](Survey)
    start = re.search(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x05\x00", content)
    at, depth, sheet = start.start() if start else len(content), 0, -2  # the workbook's come first
    while at + 8 <= len(content):
        kind, length, row, column = struct.unpack_from("<4H", content, at)
        if not depth and kind != _BEGIN:  # a chart's records are nested in those of its sheet
            break
        sheet += not depth
        if kind == _FORMULA:
            surveys[sheet].formulas[row + 1].add(column)
        depth += (kind == _BEGIN) - (kind == _END)
        at += 4 + length
    return surveys
