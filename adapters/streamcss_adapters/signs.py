"""The sign of a reading that is only a bound, such as >10. It is kept beside the number."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamcss import Cells, Prediction, Selection
from streamcss.numerics.arrays import Ints
from streamcss.readings.outliers import like_a_code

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


def limits_of(signs: Signs, cells: Cells, n_cols: int) -> list[list[float | None]] | None:
    """The limits that the signs of these cells state, as a spec holds them.

    A column's limit is the nearest bound that none of its exact readings passes. One that has
    shown no bound takes a limit that several others share.
    """
    marks = np.array([sign[:1] for sign in signs_at(cells, signs)], dtype=str)
    limits: list[list[float | None]] = []
    for mark, way in (("<", -1), (">", 1)):
        values, is_bound = way * cells.values, marks == mark
        furthest, own = np.full(n_cols, -np.inf), np.full(n_cols, np.inf)
        is_exact = ~is_bound & ~like_a_code(cells.values)
        np.fmax.at(furthest, cells.cols[is_exact], values[is_exact])
        is_bound &= values >= furthest[cells.cols]
        np.fmin.at(own, cells.cols[is_bound], values[is_bound])
        stated, counts = np.unique(own[np.isfinite(own)], return_counts=True)
        for shared in stated[counts > 1][-1:]:
            own[np.isinf(own) & (furthest <= shared)] = shared
        limits.append([way * limit if limit < np.inf else None for limit in own.tolist()])
    return limits if any(limit is not None for side in limits for limit in side) else None


def with_limits(result: Selection, signs: Signs) -> Selection:
    """The same, with the limits that the signs of its cells state."""
    limits = limits_of(signs, result.measured, result.shape[1]) if signs else None
    if limits is None or limits == result.spec.limits:
        return result
    return replace(result, spec=replace(result.spec, limits=limits))


def open_signs(table: Prediction) -> NDArray[np.str_]:
    """For its values, low ends and high ends: the sign of each one that has reached a limit."""
    lower, upper = (-np.inf, np.inf) if table.limits is None else table.limits
    arrays = np.array([table.values, table.low, table.high])
    marks = np.where(arrays >= upper, ">", np.where(arrays <= lower, "<", ""))
    marks[:, table.set_aside] = ""
    return marks
