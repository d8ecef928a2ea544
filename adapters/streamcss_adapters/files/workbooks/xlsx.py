"""What calamine does not tell of an .xlsx file, found by ECMA-376's layout.

That is how much memory a sheet will take, which cells are formulas and whether they were
calculated, which show a percentage, the text of an error, and dates before 1900.
"""

import io
import posixpath
import re
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.workbooks.formulas import uncalculated
from streamcss_adapters.files.workbooks.survey import MAX_CELLS, Extent, Survey, TooLargeError
from streamcss_adapters.files.workbooks.xml_stream import Attributes, Tag, elements

_MAX_LISTED = 1_000_000  # sheets or styles; Excel stops at about 65,000 styles
# Calamine holds every shared string, and a copy of its string for each cell.
_MAX_STRING_TAGS = 2**25
_MAX_TEXT = 200_000_000
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_EAST_ASIAN_DATES = (*range(27, 37), *range(50, 59))  # built-in formats that openpyxl lacks


class _Cell(NamedTuple):
    row: int
    column: int
    kind: str  # n for a number, s for shared text, e for an error, and others
    stored: str | None  # its v element; "" for inline text, and for a formula's empty result
    formula: str | None  # its kind: normal, shared, array or dataTable
    style: str


class Book:
    """`sheets` gives each worksheet's part of the archive."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._archive = archive = ZipFile(io.BytesIO(content))
        self._members = {_plain(name): name for name in archive.namelist()}
        if len(self._members) < len(set(archive.namelist())):
            raise ValueError("two of its parts have the same name")
        self._openpyxl = require("openpyxl", "excel")
        parts = {
            entry["ContentType"].removesuffix("+xml").rpartition(".")[2]: _plain(entry["PartName"])
            for entry in self._listed("[content_types].xml", "Types", "Override")
        }
        main = parts.get("main", "xl/workbook.xml")
        self.sheets = self._worksheets(main)
        self._calculation = next(iter(self._listed(main, "workbook", "calcPr")), {})
        self._has_calculation_chain = parts.get("calcChain") in self._members
        settings = next(iter(self._listed(main, "workbook", "workbookPr")), {})
        since_1904 = _is_true(settings.get("date1904", "0"))
        self._epoch = datetime(1904, 1, 1) if since_1904 else datetime(1899, 12, 30)
        self._moved: dict[str, str] = {}
        self._strings, styles = (
            self._find(posixpath.join(posixpath.dirname(main), f"{kind}.xml"), parts.get(kind, ""))
            for kind in ("sharedStrings", "styles")
        )
        if self._count(self._strings, b"<") > _MAX_STRING_TAGS:
            raise FormatError("its sheets have too many different texts; save the sheet as CSV")
        self._percent_styles, self._date_styles = self._styles(styles)

    def for_calamine(self) -> bytes:
        """It looks for text and styles under their usual names only, and so would miss dates."""
        if not self._moved:
            return self._content
        copy = io.BytesIO(self._content)
        with ZipFile(copy, "a", ZIP_DEFLATED, compresslevel=1) as archive:
            for usual, part in self._moved.items():
                archive.writestr(usual, self._archive.read(self._members[part]))
        return copy.getvalue()

    def survey(self, sheet: str) -> Survey:
        too_many = TooLargeError(
            f"it is over the limit of {MAX_CELLS:,} cells for .xlsx, counting empty ones that "
            "have a format; save it as CSV"
        )
        if self._count(self.sheets[sheet], b"<c ") > MAX_CELLS:
            raise too_many
        survey, extent, shared = Survey(), Extent(), Counter[int]()
        formulas: list[tuple[int, int]] = []
        without_result: list[tuple[int, int]] = []
        first: dict[tuple[int, bool], int] = {}  # row of a column's first percentage, and other
        for count, cell in enumerate(self._cells(sheet), start=1):
            if count > MAX_CELLS:
                raise too_many
            if cell.formula:
                (without_result if cell.stored is None else formulas).append(cell[:2])
                if cell.formula != "array":
                    survey.formulas[cell.row].append(cell.column)
            if cell.stored is None:
                continue
            extent.include(cell.row, cell.column)
            if cell.kind == "s":
                shared[int(cell.stored)] += 1
            elif cell.kind == "n":
                first.setdefault((cell.column, cell.style in self._percent_styles), cell.row)
            if (value := self._lost_value(cell.stored, cell.kind, cell.style)) is not None:
                survey.lost[cell.row][cell.column] = value
        extent.check()
        if self._text_length(shared) > _MAX_TEXT:
            raise TooLargeError(
                f"its cells hold over {_MAX_TEXT:,} characters; delete the long texts"
            )
        if without_result:
            survey.refusal = uncalculated(without_result, "without a stored result")
        elif formulas:
            self._check_calculated(formulas, survey)
        for column in [at for at, percent in first if percent and (at, False) in first][:1]:
            survey.notes.append(
                f"column {column} mixes formats: line {first[column, True]} shows a percentage and "
                f"line {first[column, False]} does not; a cell shown as 45% was read as 0.45"
            )
        return survey

    def _lost_value(self, stored: str, kind: str, style: str) -> object:
        """A cell's value if calamine would drop or change it, and otherwise None."""
        if kind in ("e", "inlineStr"):
            return stored or None
        if kind == "n" and len(stored) > 15 and stored.isdecimal():  # such as a barcode
            return int(stored)
        if kind == "n" and style in self._date_styles and stored:
            days = float(stored)
            if days < 0 or days > (datetime.max - self._epoch).days + 1:
                try:
                    return self._openpyxl.utils.datetime.from_excel(days, self._epoch)
                except OverflowError:
                    return "#VALUE!"  # a spreadsheet cannot show it either
        return None

    def _check_calculated(self, formulas: list[tuple[int, int]], survey: Survey) -> None:
        """Programs that write formulas may store a 0, which would pass for a measurement."""
        flags = self._calculation
        finished = all(_is_true(flags.get(flag, "1")) for flag in ("calcOnSave", "calcCompleted"))
        # In manual mode XlsxWriter asks for no calculation, but unlike Excel it writes no chain.
        never = not (finished or self._has_calculation_chain)
        if never or _is_true(flags.get("fullCalcOnLoad", "0")):
            fault = "whose stored result no spreadsheet has computed"
            survey.refusal = uncalculated(formulas, fault)
        elif not finished:
            survey.notes.append(
                "it was saved without recalculating, so its formulas may be out of date"
            )

    def _cells(self, sheet: str) -> Iterator[_Cell]:
        """Those that the file lists, which include empty ones that have a format."""
        column_number = self._openpyxl.utils.column_index_from_string
        last_row = column = 0
        stored = formula = None
        for (parent, outer), (name, attributes), text in self._elements(self.sheets[sheet]):
            if name == "v" and parent == "c":
                stored = text if text or outer.get("t") == "str" else None
            elif name == "c" and parent == "row":
                letters = (place := attributes.get("r", "")).rstrip("0123456789")
                column = column_number(letters) if letters else column + 1
                row = int(place[len(letters) :] or _row_number(outer, last_row))
                kind, style = attributes.get("t", "n"), attributes.get("s", "")
                yield _Cell(row, column, kind, stored, formula, style)
                stored = formula = None
            elif name == "f" and parent == "c":
                formula = attributes.get("t", "normal")
            elif name == "is":
                stored = ""
            elif name == "row":
                last_row, column = _row_number(attributes, last_row), 0

    def _count(self, part: str, text: bytes) -> int:
        """A lower bound on how often the part has it, found fast because nothing is parsed."""
        if part not in self._members:
            return 0
        with self._archive.open(self._members[part]) as file:
            return sum(piece.count(text) for piece in iter(lambda: file.read(2**20), b""))

    def _text_length(self, uses: Counter[int]) -> int:
        """Of the shared strings at these places, when each cell has a copy of its own."""
        total, place, last = 0, 0, max(uses, default=-1)
        for _, (name, _), text in self._elements(self._strings):
            if place > last:
                break
            total += uses[place] * len(text)
            place += name == "si"
        return total

    def _find(self, usual: str, declared: str) -> str:
        if _plain(usual) in self._members or declared not in self._members:
            return _plain(usual)
        self._moved[usual] = declared
        return declared

    def _styles(self, styles: str) -> tuple[set[str], set[str]]:
        """The numbers of those that show a percentage, and of those that show a date."""
        formats = self._openpyxl.styles.numbers
        codes = {str(number): code for number, code in formats.BUILTIN_FORMATS.items()}
        codes |= dict.fromkeys(map(str, _EAST_ASIAN_DATES), "yyyy-mm-dd")
        for entry in self._listed(styles, "numFmts", "numFmt"):
            codes[entry["numFmtId"]] = entry.get("formatCode", "")
        percents, dates = set(), set()
        for place, style in enumerate(self._listed(styles, "cellXfs", "xf")):
            code = _LITERAL.sub("", codes.get(style.get("numFmtId", ""), ""))
            if "%" in code:
                percents.add(str(place))
            elif formats.is_date_format(code) and not formats.is_timedelta_format(code):
                dates.add(str(place))
        return percents, dates

    def _worksheets(self, main: str) -> dict[str, str]:
        if main not in self._members:
            raise ValueError(f"it has no part {main}")
        folder, file = posixpath.split(main)
        links = posixpath.join(folder, "_rels", f"{file}.rels")
        targets = {
            link["Id"]: _plain(posixpath.join(folder, link["Target"].replace("\\", "/")))
            for link in self._listed(links, "Relationships", "Relationship")
            if "chartsheet" not in link["Type"]
        }
        return {
            sheet["name"]: targets[link]
            for sheet in self._listed(main, "sheets", "sheet")
            for key, link in sheet.items()
            if key.endswith(":id") and targets.get(link) in self._members
        }

    def _listed(self, part: str, parent: str, name: str) -> list[Attributes]:
        matches = (
            tag[1] for outer, tag, _ in self._elements(part) if (outer[0], tag[0]) == (parent, name)
        )
        entries = list(islice(matches, _MAX_LISTED + 1))
        if len(entries) > _MAX_LISTED:
            raise ValueError(f"{part} has more than {_MAX_LISTED:,} entries")
        return entries

    def _elements(self, part: str) -> Iterator[tuple[Tag, Tag, str]]:
        if part in self._members:
            with self._archive.open(self._members[part]) as file:
                yield from elements(file)


def _is_true(boolean: str) -> bool:
    return boolean.strip() in ("1", "true", "on")


def _plain(name: str) -> str:
    """Capitals do not count in the name of a part, and some programs write backslashes."""
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/").lower()


def _row_number(row: Attributes, previous: int) -> int:
    return int(float(row["r"])) if "r" in row else previous + 1
