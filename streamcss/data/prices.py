"""What cells cost."""

from collections.abc import Mapping
from typing import Any, overload

import numpy as np

from streamcss.arguments import whole_number
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Floats, Ints, Mask


class Prices:
    """One for each column, or one for each cell. Called with cells, it gives each one's price."""

    def __init__(self, prices: Any, shape: tuple[int, int]) -> None:
        self.table = amounts("prices", prices, shape[1])
        if self.table.shape not in ((shape[1],), shape):
            raise ArgumentError(
                f"prices must have one number for each of the {shape[1]:,} columns, or for each "
                f"cell of the {shape[0]:,} x {shape[1]:,} matrix, not the shape {self.table.shape}"
            )
        self.of_columns: Floats = np.atleast_2d(self.table).mean(axis=0)  # in one new row
        self.total = float(self.of_columns.sum()) * shape[0]

    def __call__(self, rows: Ints, cols: Ints) -> Floats:
        """A row beyond the table costs the column's mean, and a further column the mean of all."""
        n_cols = len(self.of_columns)
        prices: Floats = np.r_[self.of_columns, self.of_columns.mean()][np.minimum(cols, n_cols)]
        if self.table.ndim == 2:
            inside = (rows < len(self.table)) & (cols < n_cols)
            prices[inside] = self.table[rows[inside], cols[inside]]
        return prices


def is_numbered_series(given: Any, n_cols: int) -> bool:
    """A Series whose index is the columns' indices, in any order."""
    is_series = hasattr(given, "iloc") and given.ndim == 1
    return is_series and set(given.index) == set(range(n_cols)) and len(given) == n_cols


def amounts(name: str, given: Any, n_cols: int, otherwise: float = np.nan) -> Floats:
    """Finite numbers, none negative. A mapping has them by column index."""
    try:
        if isinstance(given, Mapping) or is_numbered_series(given, n_cols):
            listed = [otherwise] * n_cols
            for column, amount in given.items():
                listed[whole_number(f"a column in {name}", column, 0, n_cols - 1)] = amount
            given = listed
        if np.iscomplexobj(given) or np.asarray(given).dtype.kind in "US":
            raise TypeError(f"it holds {np.asarray(given).dtype}")
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{name} must be numbers: {error}") from None
    for *row, col in np.argwhere(np.atleast_1d(~((numbers >= 0) & (numbers < 1e150))))[:1].tolist():
        place = f"cell ({row[0]}, {col})" if row else f"column {col}"
        raise ArgumentError(
            f"{name} has {np.atleast_1d(numbers)[(*row, col)]} for {place}; "
            "each must be a finite number, and not negative"
        )
    return numbers


@overload
def within_limit(amount: float, limit: float) -> bool: ...
@overload
def within_limit(amount: Floats, limit: float) -> Mask: ...
def within_limit(amount: Any, limit: float) -> Any:
    """Whether a sum of prices keeps to the limit, in whatever order it was added up."""
    return amount <= limit * (1 + 1e-12)
