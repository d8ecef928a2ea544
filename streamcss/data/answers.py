"""The rules for what counts as a cell's position, and as its value."""

import math
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from streamcss.cells import Cells
from streamcss.errors import AnswerError, ArgumentError
from streamcss.numerics.arrays import Floats, Ints

FOR_COMPLEX = "use the magnitude, or make the real and the imaginary parts rows of their own"


def checked_positions(rows: Any, cols: Any, shape: tuple[int, int]) -> tuple[Ints, Ints]:
    """Refuse what NumPy would quietly wrap, round or broadcast."""
    rows, cols = np.asarray(rows), np.asarray(cols)
    if rows.ndim != 1 or rows.shape != cols.shape:
        raise ArgumentError(
            f"rows and cols must be flat and of one length, not {rows.shape} and {cols.shape}"
        )
    for name, indices, size in zip(("row", "column"), (rows, cols), shape, strict=True):
        if len(indices) and indices.dtype.kind not in "iu":
            raise ArgumentError(f"{name} indices must be integers, not {indices.dtype}")
        for outside in indices[(indices < 0) | (indices >= size)]:
            raise ArgumentError(f"{name} {outside} is outside a matrix of {size} {name}s")
    return rows.astype(np.int64, copy=False), cols.astype(np.int64, copy=False)


def checked_cells(rows: Ints, cols: Ints, answer: Any, se: Any = None) -> Cells:
    """One float for each cell. The error for a bad value carries the good ones beside it."""
    lone = answer[0] if type(answer) is list and len(answer) == len(rows) == 1 else None
    if isinstance(lone, float) and not math.isinf(lone):  # the hot path of a cell at a time
        return Cells(rows, cols, values := np.array(answer), checked_errors(se, values))
    given = as_floats(answer)
    if (values := np.atleast_1d(given)).shape != rows.shape:
        got = f"an array of shape {given.shape}" if given.ndim else f"{answer!r:.60}"
        if given.ndim == 1 and (at := len(given)) < len(rows):
            got = f"{at}: cell ({rows[at]}, {cols[at]}) has none"
        raise AnswerError(f"expected {len(rows)} values, one for each cell, but got {got}")
    bad = np.isinf(values)
    # None without any number beside it is an outage, or a function that lacks its return.
    if given is not answer and np.isnan(values).all():
        bad[:] = all(item is None for item in np.ravel(answer))
    cells = Cells(rows, cols, values, checked_errors(se, values))
    if np.count_nonzero(bad):
        at = int(bad.argmax())
        item = np.array(answer, dtype=object, ndmin=1)[at]
        is_complex = isinstance(item, complex | np.complexfloating)
        advice = FOR_COMPLEX if is_complex else "give NaN for a cell that cannot be measured"
        raise AnswerError(
            f"cell ({rows[at]}, {cols[at]}) got {item!r:.60}, which is not a finite real number; "
            f"{advice}",
            measured=cells.where(~bad),
        )
    return cells


def checked_errors(se: Any, values: Floats) -> Floats | None:
    """One standard error for each value. NaN and 0 both mean that none is known."""
    if se is None:
        return None
    errors = np.nan_to_num(as_floats(se), posinf=-1)
    has_value = np.isfinite(values)
    if errors.shape not in ((), (1,), values.shape) or ((errors < 0) & has_value).any():
        raise AnswerError(
            f"se must be a finite number from 0, or one for each of the {len(values)} cells, "
            f"not {se!r:.60}"
        )
    return np.where(has_value, errors, 0.0)


def as_floats(given: Any) -> Floats:
    """With NaN for None, pandas' NA and masked cells, and infinity for all else that is no real
    number."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(given.mask, np.nan, given.data)
    with suppress(ValueError):  # some item is a list
        if (array := np.asarray(given)).dtype.kind in "fiub":
            return array.astype(np.float64, copy=False)
    # Left to itself, NumPy turns [1.0, "x"] into text throughout, which hides the cell at fault.
    items = np.array(given, dtype=object)
    return np.reshape([_as_float(item) for item in items.flat], items.shape)


def _as_float(item: Any) -> float:
    if item is None or type(item).__name__ == "NAType":
        return math.nan
    try:
        return float(item) if isinstance(item, Real | Decimal | np.bool_) else math.inf
    except OverflowError:
        return math.inf
