"""Knows our own files of predictions again, so that only their measured cells are ever read.

A table of predictions says so in its corner. In CSV each of its estimates also ends in e0, which
any program reads as a number and none writes. In a workbook, the sheet `measured` tells them apart.
"""

import re
from contextlib import suppress

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import TOP, Grid, Line
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.workbooks import is_workbook, workbook_lines

CORNER = "row (predictions)"
CELLS_HEADER = ("row", "column", "estimate", "low", "high", "measured")
SET_ASIDE = "set aside"

_ESTIMATE = re.compile(r"[<>]?-?[\d.]+(e0|e[+-]0\d{3})")


def as_estimate(text: str) -> str:
    """The same number, marked: 1.5 as 1.5e0, and 1e-07 as 1e-0007."""
    mantissa, _, exponent = text.partition("e")
    return text if text == "NaN" else f"{mantissa}e{f'{int(exponent):+05}' if exponent else 0}"


def leave_out_estimates(grid: Grid, content: bytes) -> None:
    """Any other file is left as it is."""

    def sheet(name: str) -> list[Line]:
        return workbook_lines(content, Grid(ReadOptions(sheet=name)))

    lines, top, kept = grid.lines, grid.lines[:TOP], None
    is_marked = any(CORNER in line for line in top)
    if headers := [line for line in top if {*CELLS_HEADER} - {"estimate"} <= {*line}]:
        kept = _as_worklist(lines, headers[0])
    elif is_workbook(content) and (is_marked or top[0][0] == "row"):
        with suppress(FormatError):  # it lacks those sheets
            if is_marked or top in (sheet(name)[:TOP] for name in ("estimate", "low", "high")):
                kept = _by_marks(sheet("estimate"), sheet("measured"))
    elif is_marked and any(any(map(_ESTIMATE.fullmatch, line[1:])) for line in lines):
        kept = lines
        for line in lines:
            line[1:] = ["" if _ESTIMATE.fullmatch(cell) else cell for cell in line[1:]]
    if kept:
        grid.notes.append("it holds predictions of streamcss, so only its measured cells were read")
        grid.format, grid.n_leading, grid.lines = "", 0, kept
        for line in kept:
            for at, cell in enumerate(line):
                if cell == CORNER or SET_ASIDE in cell:  # a workbook's numbers keep their type
                    line[at] = cell.replace(CORNER, "row").removesuffix(f" ({SET_ASIDE})")
    elif is_marked:
        raise FormatError(
            "it holds predictions of streamcss, and no longer shows which cells were measured. For "
            "those, export the session with --what cells"
        )


def _as_worklist(lines: list[Line], header: Line) -> list[Line]:
    """If `estimate` has been renamed, `low` has each reading too."""
    value = "estimate" if "estimate" in header else "low"
    *wanted, measured = map(header.index, ("row", "column", value, "measured"))
    return [Line(header.number, ["row", "column", "value"])] + [
        Line(line.number, map(line.cell, wanted))
        for line in lines
        if line.cell(measured) in ("yes", SET_ASIDE)
    ]


def _by_marks(estimates: list[Line], marks: list[Line]) -> list[Line]:
    """Cells are matched by their labels, since a sheet may have been sorted or cut."""
    measured = {
        (line[0], column)
        for line in marks
        for column, mark in zip(marks[0], line, strict=True)
        if mark.lower() == "true"
    }
    for line in estimates[1:]:
        for at, column in enumerate(estimates[0]):
            if at and (line[0], column) not in measured:
                line[at] = ""
    return estimates
