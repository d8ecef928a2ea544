"""Puts the header of a list in line with its columns, before any heading is believed.

R writes no heading above its row names, which are the labels or the numbers of the lines. A header
can also be one short because a column of remarks has none, or because 2,5 has become two cells.
"""

from itertools import pairwise

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_list
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import TOP, Grid, Line, column_of, lines_below
from streamcss_adapters.files.side_files.amounts import is_amount, may_be_split, mentions_amount


def aligned(grid: Grid, axes: list[KnownLabels]) -> list[Line]:
    lines = grid.lines
    with_labels = (at for at, line in enumerate(lines[:TOP]) if _has_label(line.cells, axes))
    head = lines[(start := next(with_labels, 0)) - 1]
    if not (start and head.cells[0] and (body := lines_below(lines, head))):
        return lines
    is_short = all(line.end == head.end + 1 for line in body)
    if is_short and _may_be_header(head, axes) and _lacks_corner(head, body, axes, grid.delimiter):
        return [line.with_corner() if line.cells == head.cells else line for line in lines]
    return lines


def too_many_cells(line: Line) -> FormatError:
    return FormatError(
        f"line {line.number} has more cells than there are headings; "
        "give each column a heading, and write the numbers as in 1234.5"
    )


def _has_label(cells: list[str], axes: list[KnownLabels]) -> bool:
    return any(cell in known for known in axes for cell in cells)


def _may_be_header(line: Line, axes: list[KnownLabels]) -> bool:
    """As opposed to an entry whose label is mistyped."""
    if line.cells[0].startswith("#") or any(map(is_amount, line.cells)):
        return False
    has_headings = heads_list(line.cells[0]) or any(map(mentions_amount, line.cells))
    return has_headings or not any(known.resembles(line.cells[0]) for known in axes)


def _lacks_corner(head: Line, body: list[Line], axes: list[KnownLabels], mark: str | None) -> bool:
    """Whether it is the first column that has no heading. `mark` is the delimiter."""
    first, entry, firsts = head.cells[0], body[0], column_of(body, 0)
    if head.end == 1 and mentions_amount(first):
        return True
    if all(map(str.isdecimal, firsts)) and "0" not in firsts:
        if entry.numbers_as_text:  # R puts its row names in quotes
            return True
        last = entry.cells[head.end]
        if not (is_amount(last) or _has_label([last], axes)):
            are_labels = any(all(cell in known for cell in firsts) for known in axes)
            return not are_labels and _has_label(column_of(body, 1), axes)
        if head.end == 1:
            return not (heads_list(first) and is_amount(last))
        return not (mark == "," and any(may_be_split(*pair) for pair in pairwise(entry.cells)))

    # Only a heading such as "price" can show where the headings belong.
    named = [at for at, cell in enumerate(head.cells) if mentions_amount(cell)]
    fits, fits_moved = (all(is_amount(entry.cell(at + by)) for at in named) for by in (0, 1))
    if named and fits and fits_moved and not heads_list(first):
        raise too_many_cells(entry)
    return fits_moved and not fits
