"""Knows our own files of predictions again, so that only their measured cells are ever read.

A table of predictions says so in its corner. In CSV each of its estimates also ends in e0, which
any program reads as a number and none writes. In a workbook, the sheet `measured` tells them apart.
"""

import re
from collections.abc import Callable
from contextlib import suppress

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import TOP, Grid, Line

CORNER = "row (predictions)"
CELLS_HEADER = ("row", "column", "estimate", "low", "high", "measured")
SET_ASIDE = "set aside"

_ESTIMATE = re.compile(r"[<>]?-?[\d.]+(e0|e[+-]0\d{3})")

SheetReader = Callable[[str], list[Line]]


def as_estimate(text: str) -> str:
    """The same number, marked: 1.5 as 1.5e0, and 1e-07 as 1e-0007."""
    mantissa, _, exponent = text.partition("e")
    return text if text == "NaN" else f"{mantissa}e{f'{int(exponent):+05}' if exponent else 0}"


def without_estimates(grid: Grid, sheet: SheetReader | None = None) -> list[Line]:
    """Any other file is left as it is. `sheet` reads another sheet of the same workbook."""
    top = grid.lines[:TOP]
    for header in top:
        if {*CELLS_HEADER} - {"estimate"} <= {*header.cells}:
            return _only(_measured_lines(grid.lines, header), grid)
    is_marked = any(CORNER in line.cells for line in top)
    if sheet and (is_marked or top[0].cells[0] == "row"):
        with suppress(FormatError):  # it lacks those sheets
            if is_marked or top in (sheet(name)[:TOP] for name in ("estimate", "low", "high")):
                return _only(_measured_in_book(sheet("estimate"), sheet("measured")), grid)
    elif is_marked and any(any(map(_ESTIMATE.fullmatch, line.cells[1:])) for line in grid.lines):
        return _only(_unmarked(grid.lines), grid)
    if is_marked:
        raise FormatError(
            "it holds predictions of streamcss, and no longer shows which cells were measured. For "
            "those, export the session with --what cells"
        )
    return grid.lines


def _only(lines: list[Line], grid: Grid) -> list[Line]:
    grid.notes.append("it holds predictions of streamcss, so only its measured cells were read")
    grid.declared = None
    return lines


def _measured_lines(lines: list[Line], header: Line) -> list[Line]:
    """As a worklist. If `estimate` has been renamed, `low` has each reading too."""
    row, column, measured = map(header.cells.index, ("row", "column", "measured"))
    value = header.cells.index("estimate" if "estimate" in header.cells else "low")
    return [Line(header.number, ["row", "column", "value"])] + [
        Line(line.number, [line.cell(at) for at in (row, column, value)])
        for line in lines
        if line.cell(measured) in ("yes", SET_ASIDE)
    ]


def _unmarked(lines: list[Line]) -> list[Line]:
    header = next(line for line in lines if CORNER in line.cells)
    width = len(header.cells) - (header.cells[-1] == "unusual")
    kept = []
    for number, cells, *_ in lines:
        values = ("" if _ESTIMATE.fullmatch(cell) else _reading(cell) for cell in cells[1:width])
        kept.append(Line(number, ["row" if cells[0] == CORNER else cells[0], *values]))
    return kept


def _measured_in_book(estimates: list[Line], marks: list[Line]) -> list[Line]:
    """By label, since a sheet may have been sorted or cut."""
    measured = {
        (line.cells[0], column)
        for line in marks[1:]
        for column, mark in zip(marks[0].cells, line.cells, strict=True)
        if mark.lower() == "true"
    }
    columns = estimates[0].cells[1:]
    kept = [Line(estimates[0].number, ["row", *columns])]
    for number, (row, *cells), *_ in estimates[1:]:
        pairs = zip(columns, cells, strict=True)
        values = (_reading(cell) if (row, column) in measured else "" for column, cell in pairs)
        kept.append(Line(number, [row, *values]))
    return kept


def _reading(cell: str) -> str:
    return cell.removesuffix(f" ({SET_ASIDE})")
