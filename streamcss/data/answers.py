"""The rules for what counts as a cell's position, and as its value."""

import math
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
    for name, indices, size in (("row", rows, shape[0]), ("column", cols, shape[1])):
        if not len(indices):
            continue
        if indices.dtype.kind not in "iu":
            raise ArgumentError(f"{name} indices must be integers, not {indices.dtype}")
        if indices.min() < 0 or indices.max() >= size:
            outside = indices[(indices < 0) | (indices >= size)][0]
            raise ArgumentError(f"{name} {outside} is outside a matrix of {size} {name}s")
    return rows.astype(np.int64, copy=False), cols.astype(np.int64, copy=False)


def checked_values(answer: Any, rows: Ints, cols: Ints) -> Floats:
    """One float for each cell. The error for a bad value carries the good ones beside it."""
    lone = answer[0] if type(answer) is list and len(answer) == len(rows) == 1 else None
    if isinstance(lone, float) and not math.isinf(lone):  # the hot path of a cell at a time
        return np.array(answer)
    if isinstance(answer, np.ma.MaskedArray):
        answer = np.where(np.ma.getmaskarray(answer), np.nan, answer.data)
    try:
        given = np.asarray(answer)
    except ValueError:
        given = np.fromiter(answer, dtype=object)
    if given.shape != rows.shape:
        if given.shape == () and len(rows) == 1:
            given = given.reshape(1)
        else:
            raise AnswerError(_wrong_length(answer, given.shape, rows, cols))
    if given.dtype.kind in "fiub":
        values: Floats = given.astype(np.float64, copy=False)
    else:
        # NumPy turns [1.0, "x"] into text throughout, which would hide the cell at fault.
        given = np.array(answer, dtype=object).reshape(rows.shape)
        # None without any number beside it is an outage, or a function that lacks its return.
        is_void = all(item is None for item in given)
        values = np.full(len(given), np.inf) if is_void else as_floats(given)
    bad = np.isinf(values)
    if np.count_nonzero(bad):
        first = int(bad.argmax())
        raise AnswerError(
            f"cell ({rows[first]}, {cols[first]}) got {given.tolist()[first]!r:.60}, which is not "
            f"a finite real number; {_advice(given[first])}",
            measured=Cells(rows[~bad], cols[~bad], values[~bad]),
        )
    return values


def checked_errors(se: Any, values: Floats) -> Floats | None:
    """One standard error for each value. NaN and 0 both mean that none is known."""
    if se is None:
        return None
    try:
        errors = np.nan_to_num(np.broadcast_to(as_floats(se), values.shape), posinf=-1)
    except (TypeError, ValueError):
        errors = np.array([-1.0])
    if (errors < 0).any():
        raise AnswerError(
            f"se must be a finite number from 0, or one for each of the {len(values)} cells, "
            f"not {se!r:.60}"
        )
    return np.where(np.isnan(values), 0.0, errors)


def _advice(item: Any) -> str:
    return (
        FOR_COMPLEX
        if isinstance(item, complex | np.complexfloating)
        else "give NaN for a cell that cannot be measured"
    )


def as_floats(given: Any) -> Floats:
    """With NaN for None and pandas' NA, and infinity for anything else that is no real number."""
    if (array := np.asarray(given)).dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    return np.reshape([_as_float(item) for item in array.flat], array.shape)


def _as_float(item: Any) -> float:
    if item is None or type(item).__name__ == "NAType":
        return math.nan
    try:
        return float(item) if isinstance(item, Real | Decimal | np.bool_) else math.inf
    except OverflowError:
        return math.inf


def _wrong_length(answer: Any, shape: tuple[int, ...], rows: Ints, cols: Ints) -> str:
    expected = f"expected {len(rows)} values, one for each cell"
    if len(shape) != 1:
        return f"{expected}, but got {f'an array of shape {shape}' if shape else repr(answer)[:60]}"
    if shape[0] > len(rows):
        return f"{expected}, but got {shape[0]}"
    return f"{expected}, but got {shape[0]}: cell ({rows[shape[0]]}, {cols[shape[0]]}) has none"
