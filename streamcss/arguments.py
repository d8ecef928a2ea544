"""Checks that turn a caller's arguments into plain values, or say what is wrong with them."""

import math
from collections.abc import Iterable
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from streamcss.errors import ArgumentError

LONGEST_SIDE = 100_000_000


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ArgumentError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        bounds = f"at least {least}" if most == math.inf else f"between {least} and {most:,}"
        raise ArgumentError(f"{name} must be {bounds}, not {value}")
    return int(value)


def optional_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int | None:
    return None if value is None else whole_number(name, value, least, most)


def real_number(name: str, value: Any, most: float = math.inf, *, zero: bool = False) -> float:
    """A finite number in (0, most], or in [0, most] with `zero`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ArgumentError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if not 0 <= number <= most or (number == 0 and not zero):
        upper = "" if most == math.inf else f" and at most {most:g}"
        raise ArgumentError(f"{name} must be {'at least' if zero else 'above'} 0{upper}: {value}")
    return number


def optional_number(name: str, value: Any, most: float = math.inf) -> float | None:
    return None if value is None else real_number(name, value, most)


def optional_truth(name: str, value: Any) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ArgumentError(f"{name} must be True or False, not {value!r}")
    return None if value is None else bool(value)


def one_of(name: str, value: Any, *choices: str) -> str:
    if value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def matrix_shape(shape: Any) -> tuple[int, int]:
    try:
        n_rows, n_cols = shape
    except (TypeError, ValueError):
        raise ArgumentError(f"shape must be (rows, columns), not {shape!r:.80}") from None
    n_rows = whole_number("the number of rows", n_rows, most=LONGEST_SIDE)
    return n_rows, whole_number("the number of columns", n_cols, most=LONGEST_SIDE)


def budget_in_cells(budget: Any, shape: tuple[int, int]) -> int:
    size = shape[0] * shape[1]
    if isinstance(budget, Real) and not isinstance(budget, bool):
        if isinstance(budget, Integral):
            return min(whole_number("budget", budget, least=0), size)
        if 0 < float(budget) <= 1:
            # Read as written: in floating point, 0.29 * 100 is 28.999...
            return int(Fraction(str(budget)) * size)
    raise ArgumentError(
        f"budget must be a number of cells (an int) or a share in (0, 1] (a float), not {budget!r}"
    )


def column_list(name: str, columns: Any, n_cols: int) -> list[int]:
    """Distinct column indices, in the order given."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        raise ArgumentError(f"{name} must be a list of column indices, not {columns!r}")
    checked = (whole_number(f"a column in {name}", j, 0, n_cols - 1) for j in columns)
    return list(dict.fromkeys(checked))
