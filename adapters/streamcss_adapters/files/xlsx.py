"""What calamine does not tell of an .xlsx file, found by ECMA-376's layout.

That is how much memory a sheet will take (calamine ends the process when it runs out), which cells
are formulas and whether they were calculated, which show a percentage, and the text of an error.
"""

import io
import posixpath
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

from streamcss.extras import require
from streamcss_adapters.files.xml_stream import Attributes, Tag, elements

_MAX_LISTED = 1_000_000  # sheets or styles; Excel stops at about 65,000 styles
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format
_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}  # these are built in


class Cell(NamedTuple):
    row: int
    column: int
    kind: str  # n for a number, s for shared text, e for an error, and others
    stored: str | None  # its v element; "" for inline text, and for a formula's empty result
    formula: str | None  # its kind: normal, shared, array or dataTable
    percent: bool  # it shows 0.45 as 45%


class Book:
    """`sheets` gives each worksheet's part of the archive. `calculation` is the calcPr element."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._members = {_plain(name): name for name in archive.namelist()}
        if len(self._members) < len(set(archive.namelist())):
            raise ValueError("two of its parts have the same name")
        self._column_number = require("openpyxl.utils.cell", "excel").column_index_from_string
        parts = {
            entry["ContentType"].removesuffix("+xml").rpartition(".")[2]: _plain(entry["PartName"])
            for entry in self._listed("[content_types].xml", "Types", "Override")
        }
        main = parts.get("main", "xl/workbook.xml")
        self.sheets = self._worksheets(main)
        self.calculation = next(iter(self._listed(main, "workbook", "calcPr")), {})
        self.has_calculation_chain = parts.get("calcChain") in self._members
        self._moved: dict[str, str] = {}
        self.strings, styles = (
            self._find(posixpath.join(posixpath.dirname(main), f"{kind}.xml"), parts.get(kind, ""))
            for kind in ("sharedStrings", "styles")
        )
        self._percent_styles = self._showing_percent(styles)

    def for_calamine(self, content: bytes) -> bytes:
        """It looks for text and styles under their usual names only, and so would miss dates."""
        if not self._moved:
            return content
        with ZipFile(copy := io.BytesIO(content), "a", ZIP_DEFLATED, compresslevel=1) as archive:
            for usual, part in self._moved.items():
                archive.writestr(usual, self._archive.read(self._members[part]))
        return copy.getvalue()

    def cells(self, sheet: str) -> Iterator[Cell]:
        """Those that the file lists, which include empty ones that have a format."""
        last_row = column = 0
        stored = formula = None
        for (parent, outer), (name, attributes), text in self._elements(self.sheets[sheet]):
            if name == "v" and parent == "c":
                stored = text if text or outer.get("t") == "str" else None
            elif name == "c" and parent == "row":
                letters = (place := attributes.get("r", "")).rstrip("0123456789")
                column = self._column_number(letters) if letters else column + 1
                row = int(place[len(letters) :] or _row_number(outer, last_row))
                percent = attributes.get("s") in self._percent_styles
                yield Cell(row, column, attributes.get("t", "n"), stored, formula, percent)
                stored = formula = None
            elif name == "f" and parent == "c":
                formula = attributes.get("t", "normal")
            elif name == "is":
                stored = ""
            elif name == "row":
                last_row, column = _row_number(attributes, last_row), 0

    def count(self, part: str, text: bytes) -> int:
        """A lower bound on how often the part has it, found fast because nothing is parsed."""
        if part not in self._members:
            return 0
        with self._archive.open(self._members[part]) as file:
            return sum(piece.count(text) for piece in iter(lambda: file.read(2**20), b""))

    def text_length(self, uses: Counter[int]) -> int:
        """Of the shared strings at these places, when each cell has a copy of its own."""
        total, place, last = 0, 0, max(uses, default=-1)
        for _, (name, _), text in self._elements(self.strings):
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

    def _showing_percent(self, styles: str) -> set[str]:
        codes = _PERCENT_FORMATS | {
            entry["numFmtId"]: entry.get("formatCode", "")
            for entry in self._listed(styles, "numFmts", "numFmt")
        }
        return {
            str(place)
            for place, style in enumerate(self._listed(styles, "cellXfs", "xf"))
            if "%" in _LITERAL.sub("", codes.get(style.get("numFmtId", ""), ""))
        }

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


def is_true(boolean: str) -> bool:
    return boolean.strip() in ("1", "true", "on")


def _plain(name: str) -> str:
    """Capitals do not count in the name of a part, and some programs write backslashes."""
    return posixpath.normpath(name.replace("\\", "/")).lstrip("/").lower()


def _row_number(row: Attributes, previous: int) -> int:
    return int(float(row["r"])) if "r" in row else previous + 1
