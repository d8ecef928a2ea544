"""A microplate, and its grid of wells in a plate reader's export.

A grid that is out by one row or column would store every value for the wrong cell. So it must have
the plate's very size, and any headings must be in the plate's order.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from streamcss import ArgumentError
from streamcss.numerics.arrays import Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.headings import heads_worklist
from streamcss_adapters.files.lines import Line
from streamcss_adapters.files.numbers import is_value
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import opened
from streamcss_adapters.files.worklist import Reading, Results, results_of

SHAPES = {96: (8, 12), 384: (16, 24), 1536: (32, 48)}
ROW_NAMES = [*ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]
_ROW_NAMINGS = (  # readers have three ways to name the 32 rows of the largest plate
    ROW_NAMES,
    [*ROW_NAMES[:26], *"ABCDEF"],
    [first + second for first in "ABCDEFGH" for second in "ABCD"],
)
_FEWEST = 4  # rows or columns, for something to count as a grid
_STEPS = ([1, 1, 1], [-1, -1, -1])  # of a heading; one that runs backwards is refused
_MOST_LISTED, _MOST_LINES = 40, 2**20


class Plate(NamedTuple):
    """Wells are numbered from 0, row after row."""

    size: int
    controls: tuple[int, ...] = ()

    @classmethod
    def with_controls(cls, size: int, text: str) -> "Plate":
        """`text` lists wells, and whole rows or columns of the plate, as in "A1,H,12"."""
        plate, controls = cls(size), set[int]()
        for word in re.findall(r"[^\s,;]+", text):
            name = re.sub(r"(?<!\d)0(?=\d)", "", word.upper())  # A02 is A2
            wells = {
                well
                for well in range(size)
                if name in re.findall(r"\D+|\d+", own := plate.name(well)) or name == own
            }
            if not wells:
                raise ArgumentError(
                    f"--controls: a plate of {size} has no well, row or column {word!r}; its wells "
                    f"are A1 to {plate.name(size - 1)}. List them as in A1,B1 or 1,{plate.shape[1]}"
                )
            controls |= wells
        if len(controls) == size:
            raise ArgumentError("--controls leaves no well to measure in")
        return cls(size, tuple(sorted(controls)))

    @property
    def shape(self) -> tuple[int, int]:
        return SHAPES[self.size]

    @property
    def free_wells(self) -> list[int]:
        return sorted(set(range(self.size)) - set(self.controls))

    def name(self, well: int) -> str:
        row, col = divmod(well, self.shape[1])
        return f"{ROW_NAMES[row]}{col + 1}"

    def is_at_edge(self, well: int) -> bool:
        (n_rows, n_cols), (row, col) = self.shape, divmod(well, self.shape[1])
        return row in (0, n_rows - 1) or col in (0, n_cols - 1)


class _Block(NamedTuple):
    lines: list[Line]  # of wells alone
    title: str  # what stands above it and beside it
    fault: str

    def __str__(self) -> str:
        return f"the grid on lines {self.lines[0].number} to {self.lines[-1].number}"


def read_plate(
    path: Path,
    plate: Plate,
    wells: Ints,
    rows: Ints,
    cols: Ints,
    options: ReadOptions,
    number: int | None = None,
) -> Results:
    """The readings of these wells, which hold these cells. `number` picks one of several grids."""
    n_rows, n_cols = plate.shape
    wanted = f"a plate of {plate.size} has {n_rows} rows and {n_cols} columns"
    with opened(path, options, _MOST_LINES) as grid:
        if any(map(heads_worklist, grid.lines)):
            raise FormatError("it is a worklist, and not a plate's grid; tell it without --plate")
        if not (blocks := list(_blocks(grid.lines))):
            raise FormatError(f"it has no grid of readings; {wanted}")
        # A table of settings can pass for a grid, but hardly for one with a side of the plate.
        blocks = [
            x for x in blocks if len(x.lines) == n_rows or len(x.lines[0]) == n_cols
        ] or blocks
        if number is None and len(blocks) == 1:
            number = 1
        numbered = dict[int | None, _Block](enumerate(blocks, start=1))
        if not (block := numbered.get(number)):
            listed = [f"\n  {at}: {each}, {each.title!r:.150}" for at, each in numbered.items()]
            raise FormatError(
                f"it has {len(blocks)} grid{'s' * (len(blocks) > 1)}; pick one with --grid NUMBER:"
                + "".join(listed[:_MOST_LISTED])
            )
        lines = block.lines
        if block.fault:
            raise FormatError(f"{block} {block.fault}")
        if (len(lines), len(lines[0])) != plate.shape:
            raise FormatError(
                f"{block} has {len(lines)} rows and {len(lines[0])} columns, but {wanted}"
            )
        if grid.delimiter == " " and not all(line[-1] for line in lines):
            raise FormatError(f"{block} has gaps, and spaces do not show in which wells they are")
        grid.notes.append(f"read {block}")
        unused = len(plate.free_wells) - len(wells)
        for count, kind in ((len(plate.controls), "control"), (unused, "unused")):
            if count:
                grid.notes.append(f"passed over {count:,} {kind} well{'s' * (count > 1)}")
        readings = []
        for well, row, col in zip(wells, rows, cols, strict=True):
            line, place = lines[well // n_cols], f"well {plate.name(well)}"
            readings.append(Reading(row, col, line.number, line[well % n_cols], place))
        return results_of(readings, grid, path)


def _blocks(lines: list[Line]) -> Iterator[_Block]:
    step = np.diff([line.number for line in lines]).min(initial=2)  # some files are double-spaced
    header, above, body = None, list[Line](), list[Line]()
    for line in [*lines, Line(0, [""])]:
        letter, numbers = _letter(line), list(_numbers(line).values())
        is_heading = 1 in numbers and np.diff(numbers[:_FEWEST]).tolist() in _STEPS and not letter
        values = sum(map(is_value, line))
        is_row = letter or (values >= _FEWEST and 2 * values > line.filled)
        if body:
            is_row = is_row or line.filled >= body[-1].filled  # such as OVER throughout
            is_apart = line.number - body[-1].number > step and letter in ("", "A", "AA")
            # The largest plate may have a second row A.
            starts_anew = letter and letter == _letter(body[0]) and len(body) != 26
            if is_heading or is_apart or starts_anew or not is_row:
                if len(body) >= _FEWEST and any(is_value(c) for x in body for c in x[1:]):
                    yield from _grids_in(body, header, above[-2:])
                    above.clear()
                body = []
        if is_heading:
            header = line
        elif is_row:  # the later grids of a kinetic read stand under the same header
            body.append(line)
        else:
            header = None
            above.append(line)


def _grids_in(body: list[Line], header: Line | None, above: list[Line]) -> Iterator[_Block]:
    """Several reads of a plate may stand side by side, or take turns line by line."""
    lettered = [at for at, line in enumerate(body) if _letter(line)]
    turns, first = 1, min(line.start for line in body)
    if lettered[1:]:  # the lines around them belong to something else
        turns, first = lettered[1] - lettered[0], body[lettered[0]].start + 1
        body = body[lettered[0] : lettered[-1] + turns]
    numbers = _numbers(header) if header else {}
    starts = [at for at, number in numbers.items() if number == 1] or [first]
    width = len(numbers) // len(starts) or max(line.end for line in body) - first
    if lettered and starts[0] < first:  # the header lacks its corner
        starts = [start + first - starts[0] for start in starts]
    names = [_letter(line) for line in body[::turns] if line.start == first - 1]
    for turn in range(turns):
        rows, fault = body[turn::turns], ""
        # Some readers end each row with the name of the read, such as 450.
        beyond = {" ".join(line[starts[-1] + width :]).strip() for line in rows}
        if numbers and list(numbers.values()) != [*range(1, width + 1)] * len(starts):
            fault = "has columns that are not numbered 1, 2, 3 and so on"
        elif lettered and all(names != naming[: len(rows)] for naming in _ROW_NAMINGS):
            fault = "has rows that are not named A, B, C and so on"
        elif len(beyond) > 1:
            fault = f"has values beyond its column {width}"
        words = [cell for line in above for cell in line]
        words += [*rows[0][bool(lettered) * first : starts[0]], *beyond]
        for start in starts:
            side = f" (from column {start + 1})" * (len(starts) > 1)
            wells = [Line(x.number, map(x.cell, range(start, start + width))) for x in rows]
            yield _Block(wells, " ".join(filter(None, words)) + side, fault)


def _letter(line: Line) -> str:
    """The name of the plate's row that the line begins with, or nothing."""
    first = line[line.start].upper().rstrip(":")
    return first if any(first in names for names in _ROW_NAMINGS) else ""


def _numbers(line: Line) -> dict[int, int]:
    """The cells that could be numbers of the plate's columns, by their places."""
    found = (re.fullmatch(r"'?(\d\d?)([.,]0+)?", cell) for cell in line)
    return {at: int(match[1]) for at, match in enumerate(found) if match}
