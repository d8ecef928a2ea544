"""Finds the grid of wells in a plate reader's export.

A grid that is out by one row or column would store every value for the wrong cell. So it must have
the plate's very size, and any headings must be in the plate's order.
"""

import re
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.bench.plate import ROW_NAMES, Plate
from streamcss_adapters.files.grid import every_split
from streamcss_adapters.files.lines import Grid, Line, listing
from streamcss_adapters.files.numbers import looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import reading
from streamcss_adapters.files.spreadsheet import SHEET_ROWS
from streamcss_adapters.files.worklist import Entries, Results, header_at, worklist_of

_FEWEST = 4  # rows or columns, for something to count as a grid
_ROW_NAMINGS = (  # readers have three ways to name the 32 rows of the largest plate
    ROW_NAMES,
    [*ROW_NAMES[:26], *"ABCDEF"],
    [first + second for first in "ABCDEFGH" for second in "ABCD"],
)


class _Block(NamedTuple):
    lines: list[Line]
    start: int  # the place of the plate's first column in them
    width: int
    fault: str = ""


def read_plate(
    path: Path, plate: Plate, wells: Ints, rows: Ints, cols: Ints, options: ReadOptions
) -> Results:
    """The readings of these wells, which hold these cells."""
    with reading(path):
        grid, block = _the_grid(path, plate, options)
        lines = [line for line in block.lines for _ in range(block.width)]
        texts = [line.cell(block.start + at) for line in block.lines for at in range(block.width)]
        grid.notes[:] = [note for note in grid.notes if "empty rows" not in note]
        grid.notes.append(f"read the grid on lines {lines[0].number} to {lines[-1].number}")
        unused = len(plate.free_wells) - len(wells)
        for count, kind in ((len(plate.controls), "control"), (unused, "unused")):
            if count:
                grid.notes.append(f"passed over {count:,} {kind} well{'s' * (count > 1)}")
        well_of = dict(zip(zip(rows, cols, strict=True), wells, strict=True))

        def naming(line: int, row: int, col: int) -> str:
            return f"well {plate.name(well_of[row, col])}"

        numbers = np.array([lines[well].number for well in wells], dtype=np.int64)
        entries = Entries(rows, cols, numbers, [(texts[well],) for well in wells], naming)
        return worklist_of(entries, grid, options).read_from(path)


def _the_grid(path: Path, plate: Plate, options: ReadOptions) -> tuple[Grid, _Block]:
    grids = list(
        every_split(path, options, SHEET_ROWS)
    )  # settings can outvote the grid on the delimiter
    if header_at(grids[0].lines) is not None:
        raise FormatError("it is a worklist, and not a plate's grid; tell it without --plate")
    readings = [(grid, _blocks(grid.lines)) for grid in grids]
    grid, blocks = max(
        readings, key=lambda each: (any(_fits(b, plate) for b in each[1]), bool(each[1]))
    )
    n_rows, n_cols = plate.shape
    wanted = f"a plate of {plate.size} has {n_rows} rows and {n_cols} columns"
    if not blocks:
        raise FormatError(f"it has no grid of readings; {wanted}")
    if len(blocks) > 1:
        starts = listing([block.lines[0].number for block in blocks], "line")
        raise FormatError(f"it has several grids, from {starts}; save the one you mean on its own")
    (block,) = blocks
    where = f"the grid on lines {block.lines[0].number} to {block.lines[-1].number}"
    if block.fault:
        raise FormatError(f"{where} {block.fault}")
    if not _fits(block, plate):
        size = f"{len(block.lines)} rows and {block.width} columns"
        raise FormatError(f"{where} has {size}, but {wanted}")
    if grid.delimiter == " " and any(len(c) < block.start + n_cols for _, c, _ in block.lines):
        raise FormatError(f"{where} has gaps, and spaces do not show in which wells they are")
    return grid, block


def _fits(block: _Block, plate: Plate) -> bool:
    return (len(block.lines), block.width) == plate.shape and not block.fault


def _blocks(lines: list[Line]) -> list[_Block]:
    blocks, at = [], 0
    while at < len(lines):
        if body := _lettered(lines, at):
            block = _with_letters(lines[at - 1] if at else None, body)
        elif _is_heading(lines[at]) and (body := _of_readings(lines, at + 1)):
            block, at = _under(lines[at], body, _numbers(lines[at])[0][0]), at + 1
        else:
            block = _bare(body := _of_readings(lines, at))
        if len(body) >= _FEWEST and any(
            looks_numeric(cell) for _, cells, _ in body for cell in cells
        ):
            blocks.append(block)
        at += max(len(body), 1)
    return blocks


def _is_heading(line: Line) -> bool:
    return [number for _, number in _numbers(line)[:_FEWEST]] == [1, 2, 3, 4]


def _lettered(lines: list[Line], at: int) -> list[Line]:
    """The lines from there on that begin with A, B, C and so on."""
    firsts = [line.cells[line.start].upper().rstrip(":") for line in lines[at : at + 32]]
    count = max(
        len(list(takewhile(lambda pair: pair[0] == pair[1], zip(firsts, names, strict=False))))
        for names in _ROW_NAMINGS
    )
    return lines[at : at + count] if count >= _FEWEST else []


def _of_readings(lines: list[Line], start: int) -> list[Line]:
    """The lines from there on that are rows of readings without letters, up to an empty line."""
    body: list[Line] = []
    for at in range(start, len(lines)):
        line = lines[at]
        filled, numbers = line.filled, sum(map(looks_numeric, line.cells))
        is_row = numbers >= _FEWEST and (2 * numbers > filled or len(body) > 0)
        is_row |= bool(body) and filled >= body[-1].filled  # such as OVER throughout
        is_apart = len(body) > 1 and _gap(line, body[-1]) > _gap(body[1], body[0])
        if not is_row or is_apart or _is_heading(line) or _lettered(lines, at):
            break
        body.append(line)
    return body


def _gap(line: Line, before: Line) -> int:
    return line.number - before.number


def _with_letters(above: Line | None, body: list[Line]) -> _Block:
    start, numbers = body[0].start + 1, _numbers(above) if above else []
    distinct = {number for _, number in numbers}
    if any(line.start != start - 1 for line in body):
        return _Block(body, start, 0, "has rows that begin in different columns")
    if above and len(distinct) >= _FEWEST and max(distinct) - min(distinct) < len(distinct):
        return _under(above, body, max(start, numbers[0][0]))  # a header may lack its corner
    return _Block(body, start, max(line.end for line in body) - start)


def _under(header: Line, body: list[Line], start: int) -> _Block:
    numbers = [number for _, number in _numbers(header)]
    width, fault = len(numbers), ""
    left = [cell for line in body for cell in line.cells[:start] if re.fullmatch("[A-Za-z]+", cell)]
    # Some readers end each row with the name of the reading, such as 450.
    beyond = {tuple(filter(None, line.cells[start + width :])) for line in body}
    if numbers.count(1) > 1:
        fault = "is several grids side by side; save the one you mean on its own"
    elif numbers != list(range(1, width + 1)):
        fault = "has columns that are not numbered 1, 2, 3 and so on"
    elif left and not _lettered(body, 0):
        fault = "has rows that are not named A, B, C and so on, one line each"
    elif len(beyond) > 1:
        fault = f"has values beyond its column {width}"
    return _Block(body, start, width, fault)


def _bare(body: list[Line]) -> _Block:
    start = min((line.start for line in body), default=0)
    return _Block(body, start, max((line.end for line in body), default=0) - start)


def _numbers(line: Line) -> list[tuple[int, int]]:
    """The cells that could be numbers of the plate's columns, with their places."""
    found = (re.fullmatch(r"'?(\d\d?)([.,]0+)?", cell) for cell in line.cells)
    return [(at, int(match[1])) for at, match in enumerate(found) if match]
