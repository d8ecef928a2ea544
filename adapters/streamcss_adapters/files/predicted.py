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


def as_estimate(text: str) -> str:
    """The same number, marked: 1.5 as 1.5e0, and 1e-07 as 1e-0007."""
    mantissa, _, exponent = text.partition("e")
    return text if text == "NaN" else f"{mantissa}e{f'{int(exponent):+05}' if exponent else 0}"


def leave_out_estimates(grid: Grid, sheet: Callable[[str], list[Line]] | None) -> None:
    """Any other file is left as it is. `sheet` reads another sheet of the same workbook."""
    lines, top, kept = grid.lines, grid.lines[:TOP], None
    is_marked = any(CORNER in line.cells for line in top)
    if headers := [line for line in top if {*CELLS_HEADER} - {"estimate"} <= {*line.cells}]:
        kept = _as_worklist(lines, headers[0])
    elif sheet and (is_marked or top[0].cells[0] == "row"):
        with suppress(FormatError):  # it lacks those sheets
            if is_marked or top in (sheet(name)[:TOP] for name in ("estimate", "low", "high")):
                kept = _by_marks(sheet("estimate"), sheet("measured"))
    elif is_marked and any(any(map(_ESTIMATE.fullmatch, line.cells[1:])) for line in lines):
        kept = lines
        for line in lines:
            line.cells[1:] = ["" if _ESTIMATE.fullmatch(cell) else cell for cell in line.cells[1:]]
    if kept:
        grid.notes.append("it holds predictions of streamcss, so only its measured cells were read")
        grid.format, grid.n_leading, grid.lines = "", 0, []
        for number, (first, *cells), *_ in kept:
            readings = (cell.removesuffix(f" ({SET_ASIDE})") for cell in cells)
            grid.lines.append(Line(number, [first.replace(CORNER, "row"), *readings]))
    elif is_marked:
        raise FormatError(
            "it holds predictions of streamcss, and no longer shows which cells were measured. For "
            "those, export the session with --what cells"
        )


def _as_worklist(lines: list[Line], header: Line) -> list[Line]:
    """If `estimate` has been renamed, `low` has each reading too."""
    value = "estimate" if "estimate" in header.cells else "low"
    *wanted, measured = map(header.cells.index, ("row", "column", value, "measured"))
    return [Line(header.number, ["row", "column", "value"])] + [
        Line(line.number, list(map(line.cell, wanted)))
        for line in lines
        if line.cell(measured) in ("yes", SET_ASIDE)
    ]


def _by_marks(estimates: list[Line], marks: list[Line]) -> list[Line]:
    """Cells are matched by their labels, since a sheet may have been sorted or cut."""
    measured = {
        (line.cells[0], column)
        for line in marks
        for column, mark in zip(marks[0].cells, line.cells, strict=True)
        if mark.lower() == "true"
    }
    for line in estimates[1:]:
        for at, column in enumerate(estimates[0].cells):
            if at and (line.cells[0], column) not in measured:
                line.cells[at] = ""
    return estimates
