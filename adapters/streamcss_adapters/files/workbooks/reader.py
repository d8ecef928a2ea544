"""From a sheet of an .xlsx, .xls or .ods workbook to lines of text cells.

Calamine reads the values. What it does not tell comes from a survey of the sheet, by the module
for that format. The survey goes first, because calamine ends the process if memory runs out.
"""

import datetime
import io
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

from streamcss import StreamCSSError
from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Line
from streamcss_adapters.files.numbers import Stored, cell_text, looks_numeric
from streamcss_adapters.files.workbooks import ods, xls
from streamcss_adapters.files.workbooks.formulas import FormulaResult, note_zeros
from streamcss_adapters.files.workbooks.survey import MAX_CELLS, Survey, TooLargeError
from streamcss_adapters.files.workbooks.xlsx import Book

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_UNPACKED = 2**29


class SeveralSheetsError(FormatError):
    """It is not clear which sheet is meant."""


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND_FILE))


def workbook_lines(content: bytes, wanted: str | None, notes: list[str]) -> list[Line]:
    """The rows that are not empty, all of one length."""
    kind = _kind_of(content)
    with _refusing_damage(kind):
        values, names, survey_of = _opened(content, kind)

        @lru_cache(maxsize=2)
        def read(name: str) -> tuple[list[Line], Survey]:
            survey = survey_of(name)
            return _lines(values, name, survey, kind), survey

        lines, survey = read(_sheet_name(names, wanted, lambda name: read(name)[0], notes))
    if survey.refusal:
        raise survey.refusal
    notes += survey.notes
    if kind != ".xlsx":
        notes.append(f"in an {kind} file, errors and formulas without a result are read as missing")
    results = defaultdict(list)
    for line in lines:
        for at in survey.formulas.get(line.number, ()):
            if at <= len(line.cells) and isinstance(line.cells[at - 1], Stored):
                line.cells[at - 1] = FormulaResult(line.cells[at - 1])
                results[at].append(line.cells[at - 1])
    note_zeros(results.values(), notes)
    return lines


def _kind_of(content: bytes) -> str:
    if content.startswith(_COMPOUND_FILE):
        return ".xls"
    with _refusing_damage(".xlsx"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
            raise FormatError(
                f"it unpacks to more than {_MAX_UNPACKED // 2**20} MB, the limit for a workbook; "
                "save the sheet as CSV"
            )
        return ".ods" if "content.xml" in archive.namelist() else ".xlsx"


@contextmanager
def _refusing_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (StreamCSSError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no Exception
        raise FormatError(
            f"it cannot be read as an {kind} workbook ({error}); "
            "if a spreadsheet opens it, save it as .xlsx without a password"
        ) from error


def _opened(content: bytes, kind: str) -> tuple[Any, list[str], Callable[[str], Survey]]:
    """Calamine's workbook, the names of the worksheets, and the way to a sheet's survey."""
    load = require("python_calamine", "excel").CalamineWorkbook.from_filelike
    if kind == ".xlsx":
        book = Book(content)
        return load(io.BytesIO(book.for_calamine())), list(book.sheets), book.survey
    # Calamine loads all the sheets of these formats at once.
    surveys = ods.surveys(content) if kind == ".ods" else xls.surveys(content)
    values = load(io.BytesIO(content))
    by_name = defaultdict(Survey, zip(values.sheet_names, surveys, strict=False))
    return values, values.sheet_names, by_name.__getitem__


def _sheet_name(
    names: list[str], wanted: str | None, read: Callable[[str], list[Line]], notes: list[str]
) -> str:
    """The one that was named, or the only one with numbers on it."""

    def has_numbers(name: str) -> bool:
        try:
            return any(looks_numeric(cell) for line in read(name) for cell in line.cells)
        except TooLargeError:
            return True  # it may have, and the user can name another

    if wanted is None and len(names) > 1:
        likely = list(islice(filter(has_numbers, names), 2))
        if len(likely) == 1:
            wanted = likely[0]
            notes.append(
                f"read the sheet {wanted!r}, and left out the others: they have no numbers"
            )
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if not names:
        raise FormatError("it has no worksheet")
    raise SeveralSheetsError(f"its sheets are {names}; name one with --sheet")


def _lines(values: Any, name: str, survey: Survey, kind: str) -> list[Line]:
    sheet = values.get_sheet_by_name(name)
    if kind != ".xlsx" and sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > MAX_CELLS:
        raise TooLargeError(f"it is over the limit of {MAX_CELLS:,} cells; save it as CSV")
    top, left = sheet.start or (0, 0)
    rows = dict(enumerate(sheet.to_python(), start=top + 1))
    del sheet  # so that no more than one copy of a row is held
    lines = []
    for number in sorted(rows.keys() | survey.lost.keys()):
        row = [""] * left + rows.pop(number, [])
        for at, value in survey.lost.get(number, {}).items():
            row += [""] * (at - len(row))
            row[at - 1] = value
        if any(cells := [_text(value, kind) if value != "" else "" for value in row]):
            while not cells[-1]:
                cells.pop()
            has_digits = any(type(value) is str and value.isdecimal() for value in row[1:])
            lines.append(Line(number, cells, has_digits))
    width = max((len(line.cells) for line in lines), default=0)
    for line in lines:
        line.cells.extend([""] * (width - len(line.cells)))
    return lines


def _text(value: Any, kind: str) -> str:
    if type(value) is float and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # calamine gives the label 101 as 101.0
    elif type(value) is datetime.date and kind == ".xlsx":
        value = datetime.datetime.combine(value, datetime.time())  # as sessions know such a label
    return cell_text(value)
