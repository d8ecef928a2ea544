"""From a sheet of an .xlsx workbook to rows of text cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.numbers import Stored, looks_numeric
from streamcss_adapters.files.text import tidy

MAX_CELLS = 2_000_000  # openpyxl reads about 200,000 a second
_MAX_UNPACKED = 2**29


def workbook_rows(
    content: bytes, name: str | None, notes: list[str]
) -> Iterator[tuple[int, list[str], bool]]:
    """Each row's number, its cells, and whether it stores digits as text."""
    openpyxl = require("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
                raise _too_large()
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            name = _sheet_name(values, name, notes)
            rows = _rows(values[name])
            if any(None in row for row in rows):
                _check_formulas(rows, _rows(formulas[name]))
    except FormatError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise FormatError(f"it cannot be read as an .xlsx workbook: {error}") from error
    width = max(map(len, rows), default=0)
    for number, row in enumerate(rows, start=1):
        cells = list(map(_as_text, row))
        as_text = any(isinstance(value, str) and value.isdecimal() for value in row[1:])
        yield number, cells + [""] * (width - len(cells)), as_text


def _as_text(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(value)
    return "" if value is None else tidy(str(value))


def _sheet_name(book: Any, wanted: str | None, notes: list[str]) -> str:
    """The one that was named, or the only one with numbers on it."""

    def has_numbers(sheet: Any) -> bool:
        sheet.reset_dimensions()  # some programs state them wrongly
        return any(looks_numeric(str(value)) for row in sheet.values for value in row)

    names: list[str] = [sheet.title for sheet in book.worksheets]
    if wanted is None and len(names) > 1:
        likely = [name for name in names if has_numbers(book[name])]
        if len(likely) == 1:
            wanted = likely[0]
            notes.append(
                f"read the sheet {wanted!r}, and left out the others: they have no numbers"
            )
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    raise FormatError(f"its sheets are {names}; name one with --sheet")


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.values:
        rows.append(tuple(row))
        if (cells := cells + len(row)) > MAX_CELLS:
            raise _too_large()
    return rows


def _check_formulas(values: list[tuple[Any, ...]], formulas: list[tuple[Any, ...]]) -> None:
    """A workbook that a program wrote has no results for its formulas, which would pass for gaps.

    Excel's own empty results, as of =IF(A1="","",A1), look the same, but stand beside others.
    """
    results = [
        (number, place, value)
        for number, pair in enumerate(zip(values, formulas, strict=True), start=1)
        for place, (value, source) in enumerate(zip(*pair, strict=True), start=1)
        if isinstance(source, str) and source.startswith("=") and value != source
    ]
    if results and all(value is None for *_, value in results):
        raise FormatError(
            f"line {results[0][0]}, column {results[0][1]} has a formula without a stored result; "
            "open the file in a spreadsheet and save it again"
        )


def _too_large() -> FormatError:
    return FormatError(f"it is over the limit of {MAX_CELLS:,} cells for .xlsx; save it as CSV")
