"""From a sheet of an .xlsx, .xls or .ods workbook to lines of text cells.

Calamine reads the values. What it does not tell comes from a survey of the sheet, which goes first,
because calamine ends the process if memory runs out.
"""

import datetime
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

from streamcss import StreamCSSError
from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid, Line, listing
from streamcss_adapters.files.numbers import (
    RECALCULATE,
    Formatted,
    Stored,
    cell_text,
    looks_numeric,
)
from streamcss_adapters.files.surveys import Survey, TooLargeError, check_count, surveyed


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_lines(content: bytes, grid: Grid) -> list[Line]:
    """The rows that are not empty, all of one length."""
    with _refusing_damage():
        calamine = require("python_calamine", "excel")
        content, survey_of = surveyed(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        worksheet = calamine.SheetTypeEnum.WorkSheet

        @lru_cache(maxsize=2)
        def read(name: str) -> tuple[list[Line], Survey]:
            survey = survey_of(name)
            return _lines(book.get_sheet_by_name(name), survey, grid), survey

        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == worksheet]
        lines, survey = read(_sheet_name(names, grid, lambda name: read(name)[0]))
    if survey.uncalculated:
        raise FormatError(f"{survey.uncalculated}; {RECALCULATE}")
    grid.notes += survey.notes
    return _shown(lines, survey, grid)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (StreamCSSError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust code is no Exception
        raise FormatError(
            f"it cannot be read as an .xlsx, .xls or .ods workbook ({error}); "
            "if a spreadsheet opens it, save it as .xlsx without a password"
        ) from error


def _sheet_name(names: list[str], grid: Grid, read: Callable[[str], list[Line]]) -> str:
    """The one that was named, or the only one with numbers on it."""

    def has_numbers(name: str) -> bool:
        try:
            return any(looks_numeric(cell) for line in read(name) for cell in line.cells)
        except TooLargeError:
            return True  # it may have, and the user can name another

    likely = [name for name in names if grid.options.sheet in (None, name)]
    if len(likely) > 1:
        likely = list(islice(filter(has_numbers, names), 2))
        grid.leave_out([repr(n) for n in names if n not in likely], "sheet", "without numbers")
    if len(likely) != 1:
        raise FormatError(f"its sheets are {names}; name one with --sheet")
    return likely[0]


def _lines(sheet: Any, survey: Survey, grid: Grid) -> list[Line]:
    if sheet.end and not survey.is_xlsx:
        check_count((sheet.end[0] + 1) * (sheet.end[1] + 1))
    top, left = sheet.start or (0, 0)
    rows = dict(enumerate(sheet.to_python(), start=top + 1))
    del sheet  # so that no more than one copy of a row is held
    lines = []
    for number in sorted(rows.keys() | survey.lost.keys()):
        row = [""] * left + rows.pop(number, [])
        for at, value in survey.lost[number].items():
            row += [""] * (at - len(row))
            if value or not grid.options.is_settled:  # such a session has an .ods error as 0
                row[at - 1] = value
        cells = [_text(value, survey) if value != "" else "" for value in row]
        formulas, percents = survey.formulas[number], survey.percents[number]
        for at in formulas | percents:
            if at <= len(cells) and isinstance(text := cells[at - 1], Stored):
                in_points = at in percents and grid.options.percent == "points"
                cell = Formatted(f"{float(text) * 100:.15g}" if in_points else text)
                cell.is_formula, cell.is_percent = at in formulas, at in percents
                cells[at - 1] = cell
        if any(cells):
            has_digits = any(type(value) is str and value.isdecimal() for value in row[1:])
            lines.append(Line(number, cells, has_digits))
    width = max((line.end for line in lines), default=0)
    return [line.fitted(width) for line in lines]


def _text(value: Any, survey: Survey) -> str:
    if type(value) is float and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # calamine gives the label 101 as 101.0
    elif type(value) is datetime.date and survey.is_xlsx:
        value = datetime.datetime.combine(value, datetime.time())  # as sessions know such a label
    return cell_text(value)


def _shown(lines: list[Line], survey: Survey, grid: Grid) -> list[Line]:
    """People hide what is wrong, but also what is merely in their way."""
    rows = [line.number for line in lines if line.number in survey.hidden_rows]
    columns = [at for at in sorted(survey.hidden_columns) if any(x.cell(at - 1) for x in lines)]
    for noun, hidden in (("line", rows), ("column", columns)):
        if grid.options.hidden == "drop":
            grid.leave_out(hidden, noun, "hidden")
        elif hidden and not grid.options.hidden:
            grid.ask(
                f"the sheet has hidden rows or columns ({listing(hidden, noun)}); say --hidden "
                "keep if they count, or --hidden drop"
            )
    if grid.options.hidden != "drop":
        return lines
    for line in lines:
        for at in reversed(columns):
            del line.cells[at - 1]
    return [line for line in lines if line.filled and line.number not in survey.hidden_rows]
