"""A header that is one cell short. R leaves out the first heading, and plate readers the last."""

import re

from streamcss_adapters.files.checks.identifiers import heads_labels, heads_list
from streamcss_adapters.files.lines import Line
from streamcss_adapters.files.numbers import TEXT, NumberReader, looks_numeric

_READ_NAME = re.compile(r"[A-Za-z][^:]*:(\d{3}(,\d{3})?|Lum)")  # Gen5 writes Read 1:450


def completed(
    header: Line, rows: list[list[str]], read: NumberReader, notes: list[str]
) -> list[str]:
    """A heading for each cell of the `rows` below, judged by what those hold."""
    last = [row[-1] for row in rows]
    is_text = 2 * sum(read(cell) == TEXT for cell in last) > sum(map(bool, last))
    if _lacks_last_heading(header.cells, rows, read, is_text):
        return [*header.cells, ""]
    if is_text:
        notes.append(
            f"line {header.number} is one heading short, and was read as R writes it, with "
            f"{header.cells[0]!r} above the second column; if it is the last column that has no "
            "heading, give it one"
        )
    return header.with_corner().cells


def _lacks_last_heading(
    headings: list[str], rows: list[list[str]], read: NumberReader, text: bool
) -> bool:
    """`text` says that the last column holds text."""
    firsts, (corner, *rest) = [row[0] for row in rows], headings
    fixed = len({row[-1] for row in rows}) == 1  # as the name or the wavelength of a read is
    if not corner:
        return text or fixed
    # R's first heading may be "id" too, above the names that follow its own row numbers.
    names = all(read(row[0]) == TEXT != read(row[1]) for row in rows)
    readings = [any(0 < read(row[j]) % 1 < 1 for row in rows) for j in (0, 1)]
    heads_names = (names and heads_list(corner, firsts)) or (readings[1] and heads_labels(corner))
    odd_corner = fixed and len(rest) > 1 and all(map(_has_digit, rest)) and not _has_digit(corner)
    if not text:
        return fixed and len(rows) > 2 and (heads_names or odd_corner)
    # R's row names are all different, and are no readings.
    unlike_r = readings[0] or len(set(firsts)) < len(firsts) or looks_numeric(headings[-1])
    return heads_names or odd_corner or unlike_r or bool(_READ_NAME.fullmatch(rows[0][-1]))


def _has_digit(cell: str) -> bool:
    return any(map(str.isdecimal, cell))
