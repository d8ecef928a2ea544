"""The sign of a reading that is only a bound, such as >10. It is kept beside the number."""

import re
from collections.abc import Iterable

from streamcss import Cells
from streamcss.numerics.arrays import Ints

SIGNS = ("<", "<=", ">", ">=")
Signs = dict[tuple[int, int], str]  # by row and column

_LEADING = re.compile(r"\s*([<>]=?|[≤≥])")


def sign_of(text: str) -> str:
    """The sign that it starts with, or nothing."""
    found = _LEADING.match(text)
    return found[1].replace("≤", "<=").replace("≥", ">=") if found else ""


def by_cell(rows: Ints, cols: Ints, signs: Iterable[str]) -> Signs:
    """Of those cells that have one."""
    triples = zip(rows.tolist(), cols.tolist(), signs, strict=True)
    return {(row, col): sign for row, col, sign in triples if sign in SIGNS}


def signs_at(cells: Cells, signs: Signs) -> list[str]:
    """One for each cell, empty for an exact value."""
    if not signs:
        return [""] * len(cells)
    places = zip(cells.rows.tolist(), cells.cols.tolist(), strict=True)
    return [signs.get(cell, "") for cell in places]


def moved(signs: Signs, rows: Iterable[int], cols: Iterable[int]) -> Signs:
    """For the table that is made of these rows and columns, in this order."""
    if not signs:
        return {}
    down, across = ({old: new for new, old in enumerate(kept)} for kept in (rows, cols))
    return {(down[i], across[j]): s for (i, j), s in signs.items() if i in down and j in across}
