"""Finds a table among a file's lines, when nothing is known of its labels."""

from collections.abc import Container
from itertools import pairwise
from math import isinf
from statistics import mode

import numpy as np

from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.headings import heads_list, heads_worklist
from streamcss_adapters.files.lines import Grid, Line, column_of, is_remark, remove_margin
from streamcss_adapters.files.numbers import has_values, holds_readings, is_value, number_reader
from streamcss_adapters.files.screening import mostly_fractions, ordered
from streamcss_adapters.files.sheet import Sheet

_SAMPLE = 200  # lines, by which the first is judged
_FEWEST_STEPS = 12


def find_table(grid: Grid, across: Container[str] = ()) -> Sheet:
    """`across` are labels that the header is known to have."""
    start, last, dropped = grid.options.header or 0, grid.options.last_line, grid.options.drop_line
    if absent := set(dropped) - {line.number for line in grid.lines}:
        raise FormatError(f"--drop-line {min(absent)}: that line holds no row")
    grid.leave_out(dropped, "line", "dropped")
    wanted = [x for x in grid.lines if x.number not in dropped and x.number <= (last or x.number)]
    header = next((line for line in wanted if line.number == start), None)
    if start and not header:
        raise FormatError(f"--header {start}: that line is empty or past the end")
    if not (lines := [line for line in wanted if line.number > start]):
        raise FormatError("no line of the table is left")
    if grid.format:
        width = header.end if header else 0
        for line in lines:
            if len(line) < width or (grid.is_wide and line.end > width > 0):
                raise FormatError(
                    f"line {line.number} has {len(line)} cells in place of {width}; "
                    "it was cut short or edited"
                )
        return Sheet(grid, header, lines)
    if header:
        lines = _first_table(header, lines, grid)
    remove_margin([header, *lines] if header else lines)
    header, lines = _header_and_rest(header, lines, grid)
    if header:  # NumPy writes it as a comment
        header[0] = header[0].removeprefix("# ")
    body = _rows(_first_table(header, lines, grid), header)
    used = {line.number for line in body}
    unused = [line for line in wanted if line.number not in used and line is not header]
    grid.leave_out(unused, "", "no row of the table")
    if gaps := max(used) - min(used) + 1 - len(used):
        grid.notes.append(f"{gaps:,} lines between its rows are empty, or no rows")
    return Sheet(grid, header, body, across)


def _first_table(header: Line | None, lines: list[Line], grid: Grid) -> list[Line]:
    """It ends at an empty line that no row follows, or where its header and its rows come again."""
    rows = [line for line in lines if has_values(line) and not is_remark(line)]
    if grid.options.last_line or not rows:
        return lines
    first, step = rows[0], min(np.diff([line.number for line in lines]), default=1)
    for at, (above, line) in enumerate(pairwise(lines), start=1):
        if line.number <= first.number or is_remark(line):
            continue
        if line == header:
            # Above further rows, or in a long table, it only starts a new page.
            next_label = column_of(lines[at + 1 : at + 2], 0)
            ends = next_label == first[:1] != column_of(rows[1:2], 0)
        elif ends := line.number - above.number > step:
            has_corner = not line[0] and first[0] and not is_value(first[0])
            ends = bool(has_corner) or len(line) != len(first) or not has_values(line)
        if not ends:
            continue
        if rows[-1].number >= line.number and not grid.options.header:
            grid.ask(
                f"a second table starts on line {line.number}; say --last-line {above.number} to "
                f"read the first, --header LINE to read another, or --last-line {lines[-1].number} "
                "if it is all one"
            )
            if grid.options.is_settled:
                break
        return lines[:at]
    return lines


def _usual_lines(lines: list[Line]) -> list[Line]:
    """Those with numbers that have the commonest number of cells."""
    rows = [line for line in lines if has_values(line)]
    rows = [line for line in rows if not is_remark(line)] or rows
    if not rows:
        raise FormatError(
            "no column holds numbers; if the cells were split wrongly, use --delimiter"
        )
    width = mode(map(len, reversed(rows)))
    return [line for line in rows if len(line) == width]


def _rows(lines: list[Line], header: Line | None) -> list[Line]:
    """Without comments and titles. #4 can be a label, but not # 4."""
    usual, body = _usual_lines(lines), []
    width, filled = len(usual[0]), max(line.end for line in usual)
    for line in lines:
        fits = line.end <= width and len(line) >= filled
        if is_remark(line) and not (fits and has_values(line) and " " not in line[0][:2]):
            continue
        if fits:
            body.append(line)
        elif (has_values(line) or line.filled > 1) and line != header:
            raise FormatError(
                f"line {line.number} has {len(line)} cells, but most lines have {width}; "
                "correct it, or say where the table is with --header LINE and --last-line LINE, "
                "or how it is split with --delimiter"
            )
    return body


def _header_and_rest(
    named: Line | None, lines: list[Line], grid: Grid
) -> tuple[Line | None, list[Line]]:
    """The header is the line of words above the first line of numbers, unless that is it."""
    usual = _usual_lines(lines)
    lower, width = usual[1:][-_SAMPLE:] or usual, len(usual[0])
    by_point, by_comma = number_reader(".", grid.options), number_reader(",", grid.options)

    def values_of(line: Line) -> Floats:
        """Roughly, since it is the body that shows the decimal mark."""
        cells = ([""] * (len(line) < width) + line + [""] * width)[:width]
        return np.array([min(by_point(cell), by_comma(cell), key=isinf) for cell in cells])

    below = np.array(list(map(values_of, lower)))
    numeric = np.isfinite(below).sum(axis=0) >= np.isinf(below).sum(axis=0).clip(1)
    above: list[Line] = []
    for first in lines:
        values, is_short = values_of(first)[numeric], len(first) == width - 1
        is_row = np.isfinite(values).sum() >= max(np.isinf(values).sum(), 1)
        if first is usual[-1] or (is_row and not is_remark(first) and len(first) >= width - 1):
            break
        is_title = first.end == 1 < numeric.sum() + (not numeric[0] and not is_short)
        if np.isinf(values).any() and not is_title:
            above.append(first)
    if grid.options.header is not None:  # further lines of words, such as units, are left out
        if named and named.end > width:
            raise FormatError(f"line {named.number} has {named.end} headings, for {width} columns")
        units = [x for x in above if numeric.sum() > 1 and not holds_readings(x[1:])]
        return named, [line for line in lines if line not in units]
    words = [line for line in above if not is_remark(line)]
    # A comment can be the header, as in NumPy's files, but only for want of another.
    comments = [x for x in above[-1:] if len(x) in (width, width - 1 + numeric[0])]
    headers = [x for x in words if x.end <= width <= len(x)] or words[-1:] or comments
    if headers and heads_worklist(headers[0]):  # words below these are bad values
        del headers[1:]
    if len(headers) > 1:
        grid.ask(
            f"lines {headers[0].number} and {headers[1].number} both look like a header; name the "
            "one with the column labels with --header LINE, and any below it with --drop-line LINE"
        )
    elif headers and (2 * headers[0].filled < numeric.sum() or headers[0].end > width):
        grid.ask(f"{headers[0]} could be a header or a title; say --header LINE or --header none")
    elif not headers and _is_header(first, values, lower, below[:, numeric], grid):
        headers = [first]
    if headers:
        return headers[0], [line for line in lines if line.number > headers[-1].number]
    return None, lines[lines.index(first) :]


def _is_header(line: Line, values: Floats, lower: list[Line], below: Floats, grid: Grid) -> bool:
    """Whether a first line of numbers has labels, such as years or doses. `values` are its numbers,
    and `below` those of the `lower` lines."""
    corner, labels, seen = line[0], column_of(lower, 0), below[np.isfinite(below)]
    has_names = not all(map(is_value, filter(None, labels)))
    is_index = has_names or (all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels))
    if is_index and (not corner or len(line) < len(lower[0])):
        return True  # as R and pandas write it
    if line.numbers_as_text and not lower[-1].numbers_as_text:
        return True
    has_corner = has_names and corner not in labels and heads_list(corner, labels)
    is_scale = ordered(values) and ordered(below).mean() < 0.1 and len(values) >= 5 - 2 * has_names
    has_equal_steps = len(values) >= _FEWEST_STEPS and is_scale and np.ptp(np.diff(values)) < 1e-9
    if has_corner and has_equal_steps:
        return True  # equal steps, as years and wavelengths have, and readings never
    is_outside = ((values < seen.min()) | (values > seen.max())).mean() > 0.5 and len(below) > 3
    are_ids = (values == values.round()).all() and mostly_fractions(seen) and len(set(values)) > 1
    if (
        np.isinf(values).any()
        or has_corner
        or (len(below) > 1 and (is_scale or is_outside or are_ids))
    ):
        grid.ask(
            f"{line} could be column labels or data; say --header {line.number} or --header none"
        )
        return not grid.options.is_settled
    return False
