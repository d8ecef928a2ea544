"""From a sheet of an .xlsx workbook to rows of text cells, by steps that .xls and .ods share."""

import datetime
import io
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from streamcss import StreamCSSError
from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.formulas import FormulaResult, check_calculated, note_zeros
from streamcss_adapters.files.numbers import Stored, cell_text, looks_numeric
from streamcss_adapters.files.xlsx import Book, Cell

MAX_CELLS = 2_000_000
_MAX_UNPACKED = 2**29
# Calamine holds every gap, every shared string, and a copy of its string for each cell.
_MAX_CELLS_WITH_GAPS = 20_000_000
_MAX_STRING_TAGS = 2**25
_MAX_TEXT = 200_000_000

Rows = dict[int, dict[int, Any]]  # values by row and column, both counted from 1
Place = tuple[int, int]


class _Survey(NamedTuple):
    formulas: list[Cell]
    lost: dict[Place, str | int]  # the values that calamine drops or rounds
    notes: list[str]


class _TooLargeError(FormatError):
    """The sheet is over a limit."""


class SeveralSheetsError(FormatError):
    """It is not clear which sheet is meant."""


def check_unpacked(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
        raise FormatError(
            f"it unpacks to more than {_MAX_UNPACKED // 2**20} MB, the limit for a workbook; "
            "save the sheet as CSV"
        )


def workbook_rows(
    content: bytes, name: str | None, notes: list[str]
) -> Iterator[tuple[int, list[str], bool]]:
    """Each row that is not empty: its number, its cells, and whether it stores digits as text."""
    with refusing_damage(".xlsx"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(archive)
        book = Book(archive)
        if book.count(book.strings, b"<") > _MAX_STRING_TAGS:
            raise FormatError("its sheets have too many different texts; save the sheet as CSV")
        values = open_workbook(book.for_calamine(content))

        @lru_cache(maxsize=2)
        def read(name: str) -> tuple[Rows, _Survey]:
            survey = _survey(book, name)  # first, for it checks the limits
            rows = rows_of(values.get_sheet_by_name(name), _with_time)
            for (row, column), value in survey.lost.items():
                rows[row][column] = value
            return rows, survey

        rows, survey = read(sheet_name(list(book.sheets), name, lambda name: read(name)[0], notes))
    check_calculated(book, survey.formulas, notes)
    notes += survey.notes
    # LibreOffice does compute arrays on loading, so they say nothing about the others.
    plain = [(cell.row, cell.column) for cell in survey.formulas if cell.formula != "array"]
    return text_rows(rows, plain, notes)


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (StreamCSSError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no Exception
        raise FormatError(
            f"it cannot be read as an {kind} workbook ({error}); "
            "if a spreadsheet opens it, save it as .xlsx without a password"
        ) from error


def open_workbook(content: bytes) -> Any:
    return require("python_calamine", "excel").CalamineWorkbook.from_filelike(io.BytesIO(content))


def sheet_name(
    names: list[str], wanted: str | None, read: Callable[[str], Rows], notes: list[str]
) -> str:
    """The one that was named, or the only one with numbers on it."""

    def has_numbers(name: str) -> bool:
        try:
            return any(looks_numeric(str(v)) for row in read(name).values() for v in row.values())
        except _TooLargeError:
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


def rows_of(sheet: Any, convert: Callable[[Any], Any] = lambda value: value) -> Rows:
    """The values of one of calamine's sheets."""
    rows: Rows = defaultdict(dict)
    top, left = sheet.start or (0, 0)
    for row, values in enumerate(sheet.to_python(), start=top + 1):
        for column, value in enumerate(values, start=left + 1):
            if value != "":
                rows[row][column] = convert(_whole(value))
    return rows


def text_rows(
    rows: Rows, formulas: list[Place], notes: list[str]
) -> Iterator[tuple[int, list[str], bool]]:
    """As `workbook_rows` gives them. The results of these formulas can be told from other cells."""
    with_digits = {
        number
        for number, row in rows.items()
        if any(at > 1 and isinstance(v, str) and v.isdecimal() for at, v in row.items())
    }
    for number, row in rows.items():
        rows[number] = {at: text for at, value in row.items() if (text := cell_text(value))}
    for number, at in formulas:
        if isinstance(result := rows.get(number, {}).get(at), Stored):
            rows[number][at] = FormulaResult(result)
    note_zeros([[text for row in rows.values() for text in row.values()]], notes)
    width = max((max(row) for row in rows.values() if row), default=0)
    for number in sorted(rows):
        if row := rows.pop(number):
            line = [""] * width
            for at, text in row.items():
                line[at - 1] = text
            yield number, line, number in with_digits


def _whole(value: Any) -> Any:
    """Calamine gives the label 101 as 101.0."""
    return (
        int(value) if type(value) is float and value.is_integer() and abs(value) < 1e15 else value
    )


def _with_time(value: Any) -> Any:
    """Sessions know a label that is a date in .xlsx with its time, also if that is midnight."""
    is_day = type(value) is datetime.date
    return datetime.datetime.combine(value, datetime.time()) if is_day else value


def _survey(book: Book, sheet: str) -> _Survey:
    too_large = _TooLargeError(
        f"it is over the limit of {MAX_CELLS:,} cells for .xlsx, counting empty ones that "
        "have a format; save it as CSV"
    )
    if book.count(book.sheets[sheet], b"<c ") > MAX_CELLS:
        raise too_large
    survey, shared = _Survey([], {}, []), Counter[int]()
    ends: dict[int, int] = {}  # each row's last column that has a value
    first: dict[tuple[int, bool], int] = {}  # row of a column's first percentage, and other number
    for count, cell in enumerate(book.cells(sheet), start=1):
        if count > MAX_CELLS:
            raise too_large
        if cell.formula:
            survey.formulas.append(cell)
        if cell.stored is None:
            continue
        ends[cell.row] = max(cell.column, ends.get(cell.row, 0))
        if cell.kind == "n":
            first.setdefault((cell.column, cell.percent), cell.row)
            if len(cell.stored) > 15 and cell.stored.isdecimal():  # such as a barcode
                survey.lost[cell.row, cell.column] = int(cell.stored)
        elif cell.kind == "s":
            shared[int(cell.stored)] += 1
        elif cell.kind in ("e", "inlineStr") and cell.stored:
            survey.lost[cell.row, cell.column] = cell.stored
    _check_gaps(ends)
    if book.text_length(shared) > _MAX_TEXT:
        raise _TooLargeError(f"its cells hold over {_MAX_TEXT:,} characters; delete the long texts")
    for column in [at for at, percent in first if percent and (at, False) in first][:1]:
        survey.notes.append(
            f"column {column} mixes formats: line {first[column, True]} shows a percentage and "
            f"line {first[column, False]} does not; a cell shown as 45% was read as 0.45"
        )
    return survey


def _check_gaps(ends: dict[int, int]) -> None:
    """One stray cell far to the right or far below can cost much."""
    width, number = max(((end, number) for number, end in ends.items()), default=(0, 0))
    height = max(ends, default=0) - min(ends, default=0) + 1
    if width * height > _MAX_CELLS_WITH_GAPS:
        raise _TooLargeError(
            f"line {number} has a value in column {width:,}, and the last line is {max(ends)}, "
            f"which makes a table of {height:,} x {width:,}, over the limit of "
            f"{_MAX_CELLS_WITH_GAPS:,} cells; delete what is no part of the table, or save the "
            "matrix as .npy"
        )
