"""A header that is one cell short. R leaves out the first heading, and plate readers the last."""

import re

from streamcss_adapters.files.checks.identifiers import heads_labels, heads_list
from streamcss_adapters.files.lines import Grid, Line
from streamcss_adapters.files.numbers import TEXT, NumberReader, looks_numeric

_READ_NAME = re.compile(r"[A-Za-z][^:]*:(\d{3}(,\d{3})?|Lum)")  # Gen5 writes Read 1:450
_SHORTEST, _LONGEST = 190, 1100  # nm, at which plate readers measure


def completed(header: Line, rows: list[list[str]], read: NumberReader, grid: Grid) -> list[str]:
    """A heading for each cell of the `rows` below. A note says where that is a guess."""
    first, last = header.cells[0], [row[-1] for row in rows]
    is_text = 2 * sum(read(cell) == TEXT for cell in last) > sum(map(bool, last))
    is_fixed = len(set(last)) == 1  # as the name or the wavelength of a read is
    said = f"line {header.number} is one heading short, and was read"
    if _lacks_last_heading(header.cells, rows, read, is_text, is_fixed, grid.is_quoted):
        grid.notes.append(f"{said} as if the last column had none")
        return [*header.cells, ""]
    if is_text or (is_fixed and len(rows) > 2):
        grid.notes.append(
            f"{said} as R writes it, with {first!r} above the second column; if it is the last "
            "column that has no heading, give it one"
        )
    return header.with_corner().cells


def _lacks_last_heading(
    headings: list[str],
    rows: list[list[str]],
    read: NumberReader,
    is_text: bool,
    is_fixed: bool,
    is_quoted: bool,
) -> bool:
    """`is_text` and `is_fixed` speak of the last column, and `is_quoted` of the file."""
    firsts, (corner, *rest) = [row[0] for row in rows], headings
    if not corner:  # R's own would stand above the names that follow its row numbers
        return is_text or is_fixed or not all(read(row[1]) == TEXT for row in rows)
    readings = [any(0 < read(row[j]) % 1 < 1 for row in rows) for j in (0, 1)]
    # R's row names are all different, and are no readings.
    unlike_r = readings[0] or len(set(firsts)) < len(firsts) or looks_numeric(headings[-1])
    if is_text and (unlike_r or _READ_NAME.fullmatch(rows[0][-1])):
        return True
    is_wavelength = is_fixed and len(rows) > 2 and _SHORTEST <= read(rows[0][-1]) <= _LONGEST
    if is_quoted or not (is_text or is_wavelength):
        return False
    # R's first heading may be "id" too, above the names that follow its own row numbers.
    names = all(read(row[0]) == TEXT != read(row[1]) for row in rows)
    heads_names = (names and heads_list(corner, firsts)) or (readings[1] and heads_labels(corner))
    is_odd = len(rest) > 1 and all(map(_has_digit, rest)) and not _has_digit(corner)
    return heads_names or (is_fixed and is_odd)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdecimal, cell))
