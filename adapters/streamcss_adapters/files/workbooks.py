"""From a sheet of an .xlsx, .xls or .ods workbook to lines of text cells.

Calamine reads the values. What it does not tell comes from a survey of the sheet, which goes first,
because calamine ends the process if memory runs out.
"""

import datetime
import io
from functools import lru_cache
from itertools import islice
from typing import Any

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import numbers
from streamcss_adapters.files.lines import Grid, Line, even_out, listing
from streamcss_adapters.files.surveys import Survey, TooLargeError, check_count, surveyed
from streamcss_adapters.files.text import read_as


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_lines(content: bytes, grid: Grid) -> list[Line]:
    """Of the sheet that was named, or the only one with numbers. They are all of one length."""

    @lru_cache(maxsize=2)
    def read(name: str) -> tuple[list[Line], Survey]:
        survey = survey_of(name)
        return _lines(book.get_sheet_by_name(name), survey, grid), survey

    def has_numbers(name: str) -> bool:
        try:
            return any(any(map(numbers.looks_numeric, line)) for line in read(name)[0])
        except TooLargeError:
            return True  # it may have, and the user can name another

    advice = "; if a spreadsheet opens it, save it as .xlsx without a password"
    with read_as("an .xlsx, .xls or .ods workbook", advice):
        calamine = require("python_calamine", "excel")
        survey_of = surveyed(file := io.BytesIO(content))
        book = calamine.load_workbook(io.BytesIO(file.getvalue()))
        names = [x.name for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        likely = [name for name in names if grid.options.sheet in (None, name)]
        if likely[1:]:
            likely = list(islice(filter(has_numbers, names), 2))
            grid.leave_out([repr(n) for n in names if n not in likely], "sheet", "without numbers")
        if len(likely) != 1:
            raise FormatError(f"its sheets are {names}; name one with --sheet")
        lines, survey = read(likely[0])
    if survey.uncalculated:
        raise FormatError(f"{survey.uncalculated}; {numbers.RECALCULATE}")
    if survey.note:
        grid.notes.append(survey.note)
    return _shown(lines, survey, grid)


def _lines(sheet: Any, survey: Survey, grid: Grid) -> list[Line]:
    if sheet.end and not survey.is_xlsx:
        check_count((sheet.end[0] + 1) * (sheet.end[1] + 1))
    rows = dict(enumerate(sheet.to_python(skip_empty_area=False), start=1))
    del sheet  # so that no more than one copy of a row is held
    lines = []
    for number in sorted({*rows, *survey.lost}):
        row = rows.pop(number, [])
        for at, value in survey.lost[number].items():
            row += [""] * (at + 1 - len(row))
            if value or not grid.options.is_settled:  # such a session has an .ods error as 0
                row[at] = value
        cells = [_text(value, survey) if value != "" else "" for value in row]
        formulas, percents = survey.formulas[number], survey.percents[number]
        for at in formulas | percents:
            if at < len(cells) and isinstance(text := cells[at], numbers.Stored):
                in_points = at in percents and grid.options.percent == "points"
                cell = numbers.Formatted(f"{float(text) * 100:.15g}" if in_points else text)
                cell.is_formula, cell.is_percent, cells[at] = at in formulas, at in percents, cell
        if any(cells):
            has_digits = any(type(value) is str and value.isdecimal() for value in row[1:])
            lines.append(Line(number, cells, has_digits))
    even_out(lines)
    return lines


def _text(value: object, survey: Survey) -> str:
    if type(value) is float and value.is_integer() and abs(value) < 1e15:
        value = int(value)  # calamine gives the label 101 as 101.0
    elif type(value) is datetime.date and survey.is_xlsx:
        value = f"{value} 00:00:00"  # as sessions know such a label
    return numbers.cell_text(value)


def _shown(lines: list[Line], survey: Survey, grid: Grid) -> list[Line]:
    """People hide what is wrong, but also what is merely in their way."""
    rows = [line.number for line in lines if line.number in survey.hidden_rows]
    columns = [at + 1 for at in sorted(survey.hidden_columns) if any(x.cell(at) for x in lines)]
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
            del line[at - 1]
    return [line for line in lines if line.filled and line.number not in survey.hidden_rows]
