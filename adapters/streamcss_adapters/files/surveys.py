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
from typing import Any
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
_WIDEST, _LONGEST = 2**14, 2**20  # of a sheet
_TRUE = ("1", "true", "on")
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_EAST_ASIAN_DATES = (*range(27, 37), *range(50, 59))  # built-in formats that openpyxl lacks
_BIFF_START = re.compile(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x05\x00")
_BEGIN, _END, _FORMULA = 0x809, 0x0A, 0x06
_ERRORS_ARE_MISSING = "errors and formulas without a result are read as missing in this format"


class TooLargeError(FormatError):
    """The sheet is over a limit."""


class Survey:
    """By row and column, both counted from 1."""

    def __init__(self, *notes: str) -> None:
        # LibreOffice does compute array formulas on loading, so they say nothing about the others.
        self.formulas: dict[int, set[int]] = defaultdict(set)
        self.percents: dict[int, set[int]] = defaultdict(set)
        self.lost: dict[int, dict[int, Any]] = defaultdict(dict)  # calamine drops or changes these
        self.hidden_rows: set[int] = set()
        self.hidden_columns: set[int] = set()
        self.notes = list(notes)
        self.uncalculated = ""  # which matters only if this is the sheet that is read
        self.is_xlsx = False
        self._top, self._bottom, self._width = _LONGEST, 0, 0

    def include(self, row: int, column: int) -> None:
        """Takes in a cell with a value. One stray cell far away can make the table huge."""
        self._top, self._bottom = min(self._top, row), max(self._bottom, row)
        self._width = max(self._width, column)
        if (height := self._bottom - self._top + 1) * self._width > MAX_CELLS_WITH_GAPS:
            raise TooLargeError(
                f"line {row} has a value in column {column:,}, which makes a table of {height:,} x "
                f"{self._width:,}, over the limit of {MAX_CELLS_WITH_GAPS:,} cells; delete what is "
                "no part of the table, or save the matrix as .npy"
            )


def surveyed(content: bytes) -> tuple[bytes, Callable[[str], Survey]]:
    """The file as calamine needs it, and the way from a sheet's name to its survey."""
    if not content.startswith(b"PK"):
        return content, _of_xls(content).__getitem__
    archive = _Archive(content)
    if "content.xml" in archive.parts:  # calamine loads all its sheets at once
        return content, _of_ods(archive).__getitem__
    book = _Xlsx(archive)
    return archive.file.getvalue(), book.survey


def check_count(cells: int) -> None:
    if cells > MAX_CELLS:
        raise TooLargeError(f"it is over the limit of {MAX_CELLS:,} cells; save it as CSV")


class _Archive:
    def __init__(self, content: bytes) -> None:
        self.file = io.BytesIO(content)
        self._zip = ZipFile(self.file)
        self.parts = {_plain(name): name for name in self._zip.namelist()}
        if sum(member.file_size for member in self._zip.infolist()) > _MAX_UNPACKED:
            raise FormatError(
                f"it unpacks to more than {_MAX_UNPACKED // 2**20} MB, the limit for a workbook; "
                "save the sheet as CSV"
            )

    def count(self, part: str, text: bytes) -> int:
        """A lower bound on how often the part has it, found fast because nothing is parsed."""
        if part not in self.parts:
            return 0
        with self._zip.open(self.parts[part]) as file:
            return sum(piece.count(text) for piece in iter(lambda: file.read(2**20), b""))

    def elements(self, part: str, *names: str) -> Iterator[Element]:
        """Those with these names, without namespaces. Each is forgotten once it has been seen."""
        if part not in self.parts:
            return
        with self._zip.open(self.parts[part]) as file:
            for count, (_, element) in enumerate(iterparse(file)):
                check_count(count // _TAGS_PER_CELL)
                element.tag = element.tag.rpartition("}")[2]
                if element.tag in names:
                    element.attrib = _facts(element)
                    yield element
                    element.clear()

    def copy(self, part: str, name: str) -> None:
        with ZipFile(self.file, "a") as archive:
            archive.writestr(name, self._zip.read(self.parts[part]))


def _facts(element: Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _plain(name: str) -> str:
    """Capitals do not count in the name of a part, and some programs write backslashes."""
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/").lower()


class _Xlsx:
    def __init__(self, archive: _Archive) -> None:
        self._archive, self._openpyxl = archive, require("openpyxl", "excel")
        mains = (part for part in archive.parts if re.fullmatch(r"[^/]*/?workbook\d*\.xml", part))
        folder, main = posixpath.split(next(mains))
        self._parts = {}  # by the link's id, and by its kind
        for link in archive.elements(_plain(f"{folder}/_rels/{main}.rels"), "Relationship"):
            part = _plain(posixpath.join(folder, link.attrib["Target"].replace("\\", "/")))
            kind = link.attrib["Type"].rpartition("/")[2]
            self._parts[link.attrib["Id"]] = self._parts[kind] = part
        for kind in ("sharedStrings", "styles"):  # calamine looks under the usual names only
            usual = f"{folder}/{kind}.xml"
            if _plain(usual) in archive.parts:
                self._parts[kind] = _plain(usual)
            elif self._parts.setdefault(kind, "") in archive.parts:
                archive.copy(self._parts[kind], usual)
        if archive.count(self._parts["sharedStrings"], b"<") > _MAX_TAGS:
            raise FormatError("its sheets have too many different texts; save the sheet as CSV")
        self._settings, self._sheets = dict[str, str](), {}
        for each in archive.elements(_plain(f"{folder}/{main}"), "sheet", "calcPr", "workbookPr"):
            self._settings |= each.attrib
            self._sheets[each.get("name")] = self._parts.get(each.get("id", ""), "")
        formats = self._openpyxl.styles.numbers.BUILTIN_FORMATS
        codes = formats | dict.fromkeys(_EAST_ASIAN_DATES, "yyyy-mm-dd")
        self._formats = {}  # by the number of the style
        for each in archive.elements(self._parts["styles"], "numFmts", "cellXfs"):
            for at, entry in enumerate(each):
                code = codes.setdefault(number := int(entry.get("numFmtId", 0)), "")
                codes[number] = _LITERAL.sub("", entry.get("formatCode", code))
                self._formats[str(at)] = codes[number]

    def survey(self, sheet: str) -> Survey:
        part, survey, shared = self._sheets[sheet], Survey(), Counter[int]()
        check_count(self._archive.count(part, b"<c "))
        survey.is_xlsx, first_formula = True, ""
        for count, (row, column, cell) in enumerate(self._cells(part, survey), start=1):
            check_count(count)
            kind, stored = cell.get("t", "n"), cell.findtext("v")
            if (formula := cell.find("f")) is not None:
                place = f"line {row}, column {column} has a formula"
                first_formula = first_formula or place
                if not stored and (kind != "str" or stored is None):
                    survey.uncalculated = survey.uncalculated or f"{place} without a stored result"
                if formula.get("t") != "array":
                    survey.formulas[row].add(column)
            if stored or kind == "inlineStr":
                survey.include(row, column)
            if not stored:
                continue
            code = self._formats.get(cell.get("s", ""), "")
            if kind == "s":
                shared[int(stored)] += 1
            elif kind in ("e", "inlineStr"):
                survey.lost[row][column] = stored
            elif "%" in code:
                survey.percents[row].add(column)
            elif kind == "n" and (value := self._beyond_calamine(stored, code)):
                survey.lost[row][column] = value
        texts = self._archive.elements(self._parts["sharedStrings"], "si")
        used = zip(range(max(shared, default=0) + 1), texts, strict=False)
        if sum(shared[at] * len("".join(text.itertext())) for at, text in used) > _MAX_TEXT:
            raise TooLargeError(f"its cells hold over {_MAX_TEXT:,} characters; delete long texts")
        if first_formula and not survey.uncalculated:
            self._check_calculated(first_formula, survey)
        return survey

    def _cells(self, part: str, survey: Survey) -> Iterator[tuple[int, int, Element]]:
        """Those that the file lists, which include empty ones that have a format."""
        row = 0
        for element in self._archive.elements(part, "row", "col"):
            is_hidden = element.get("hidden") in _TRUE
            if element.tag == "col":
                if is_hidden:
                    last = min(int(element.attrib["max"]), _WIDEST)
                    survey.hidden_columns.update(range(int(element.attrib["min"]), last + 1))
                continue
            row, column = int(float(element.get("r", row + 1))), 0
            if is_hidden:
                survey.hidden_rows.add(row)
            for cell in element.iter("c"):
                column += 1
                if place := cell.get("r"):
                    row, column = self._openpyxl.utils.coordinate_to_tuple(place)
                yield row, column, cell

    def _beyond_calamine(self, stored: str, code: str) -> object:
        """A barcode with all its digits, or a date outside Excel's own range. Otherwise None."""
        if len(stored) > 15 and stored.isdecimal():
            return int(stored)
        formats = self._openpyxl.styles.numbers
        if 0 <= float(stored) < 2.9e6 or formats.is_timedelta_format(code):
            return None
        since_1904 = self._settings.get("date1904") in _TRUE
        epoch = datetime(1904, 1, 1) if since_1904 else datetime(1899, 12, 30)
        try:
            is_date = formats.is_date_format(code)
            return is_date and self._openpyxl.utils.datetime.from_excel(float(stored), epoch)
        except OverflowError:
            return "#VALUE!"  # a spreadsheet cannot show it either

    def _check_calculated(self, place: str, survey: Survey) -> None:
        """Programs that write formulas may store a 0, which would pass for a measurement."""
        flags = self._settings
        finished = all(flags.get(flag, "1") in _TRUE for flag in ("calcOnSave", "calcCompleted"))
        # In manual mode XlsxWriter asks for no calculation, but unlike Excel it writes no chain.
        has_chain = any("calcchain" in part for part in self._archive.parts)
        if not (finished or has_chain) or flags.get("fullCalcOnLoad") in _TRUE:
            survey.uncalculated = f"{place} whose stored result no spreadsheet has computed"
        elif not finished:
            survey.notes.append("it was saved without recalculating, so results may be out of date")


def _of_ods(archive: _Archive) -> dict[str, Survey]:
    """An element may stand for a run of equal cells, rows or columns."""
    found, survey = {}, Survey(_ERRORS_ARE_MISSING)
    rows = columns = range(1)
    for element in archive.elements("content.xml", "table", "table-row", "table-column"):
        is_hidden = element.get("visibility", "visible") != "visible"
        if element.tag == "table":
            found[element.get("name", "")], survey = survey, Survey(_ERRORS_ARE_MISSING)
            rows = columns = range(1)
        elif element.tag == "table-column":
            columns = _run_after(columns, element.get("number-columns-repeated", "1"))
            survey.hidden_columns.update(columns[: _WIDEST * is_hidden])
        else:
            rows = _run_after(rows, element.get("number-rows-repeated", "1"))
            if _survey_row(element, rows, survey) and is_hidden:
                survey.hidden_rows.update(rows)
    return found


def _run_after(before: range, count: str) -> range:
    return range(before.stop, before.stop + int(count))


def _survey_row(element: Element, rows: range, survey: Survey) -> bool:
    """Returns whether it has a value."""
    columns, has_value = range(1), False
    for cell in element:
        facts = _facts(cell)
        columns = _run_after(columns, facts.get("number-columns-repeated", "1"))
        if "value-type" not in facts and "value" not in facts:
            continue
        has_value = True
        survey.include(rows[0], columns[-1])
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
    return has_value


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
    found, formulas = {}, _biff_formulas(content)
    for sheet in book.sheets():
        survey = found[sheet.name] = Survey(_ERRORS_ARE_MISSING)
        survey.formulas = formulas[sheet.number]
        survey.hidden_rows = {at + 1 for at, row in sheet.rowinfo_map.items() if row.hidden}
        survey.hidden_columns = {at + 1 for at, each in sheet.colinfo_map.items() if each.hidden}
        for row, cells in enumerate(sheet.get_rows(), start=1):
            survey.percents[row] = {j for j, c in enumerate(cells, 1) if c.xf_index in percents}
    return found


def _biff_formulas(content: bytes) -> dict[int, dict[int, set[int]]]:
    """For each sheet, the cells that are formulas, which no library tells.

    The records are taken to lie in one piece, as programs write them. Where they do not, the
    formulas after the break go unnoticed, which changes no value.
    """
    found: dict[int, dict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
    start = _BIFF_START.search(content)
    at, depth, sheet = start.start() if start else len(content), 0, -2  # the workbook's come first
    while at + 8 <= len(content):
        kind, length, row, column = struct.unpack_from("<4H", content, at)
        if not depth and kind != _BEGIN:  # a chart's records are nested in those of its sheet
            break
        sheet += not depth
        if kind == _FORMULA:
            found[sheet][row + 1].add(column + 1)
        depth += (kind == _BEGIN) - (kind == _END)
        at += 4 + length
    return found
