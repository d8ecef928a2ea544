"""One view of a matrix that is at hand: an array, memory map, SciPy sparse matrix or DataFrame."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamcss.arguments import matrix_shape
from streamcss.data.answers import FOR_COMPLEX, as_floats
from streamcss.data.description import Description
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Floats, Ints, scale_of, slices


class Table:
    """Reads cells without copying or converting the whole matrix."""

    def __init__(self, matrix: Any) -> None:
        labels = []
        if hasattr(matrix, "columns") and hasattr(matrix, "iloc"):
            labels = [matrix.index.tolist(), matrix.columns.tolist()]
            matrix = _frame_values(matrix)
        self.sparse = hasattr(matrix, "tocsc")
        self.data = matrix.tocsc() if self.sparse else _array(matrix)
        if self.data.ndim != 2:
            raise ArgumentError(f"a matrix has two dimensions, but this has {self.data.ndim}")
        if self.data.dtype.kind not in "fiubO":
            advice = f"; {FOR_COMPLEX}" * (self.data.dtype.kind == "c")
            raise ArgumentError(f"a matrix must hold real numbers, not {self.data.dtype}{advice}")
        self.shape = matrix_shape(self.data.shape)
        self.description = Description(self.shape, *labels)

    def take(self, rows: Ints, cols: Ints) -> Any:
        if not self.sparse:
            return self.data[rows, cols]
        return np.ravel(self.data[rows, cols]) if len(rows) else np.empty(0)

    def columns(self, which: slice | Sequence[int]) -> Floats:
        block = self.data[:, which]
        block = block.toarray() if self.sparse else block
        return np.asarray(np.ma.filled(block.astype(np.float64), np.nan))

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """The whole matrix, a few columns at a time."""
        for part in slices(self.shape[1], self.shape[0]):
            yield part, self.columns(part)

    def whole(self) -> Floats:
        """At a scale at which no square overflows, with 0 for NaN."""
        return np.nan_to_num(self.columns(slice(None)) / self.scale())

    def scale(self) -> float:
        """A power of two near its largest value."""
        extremes = np.array(
            [np.fmax.reduce(np.abs(block), axis=None) for _, block in self.blocks()]
        )
        if np.isinf(extremes).any():
            raise ArgumentError("the matrix holds an infinity")
        return scale_of(extremes)


def _array(matrix: Any) -> Any:
    try:
        array = matrix if isinstance(matrix, np.ma.MaskedArray) else np.asarray(matrix)
    except ValueError:
        raise ArgumentError("the rows of the matrix are not all of one length") from None
    if array.dtype == object and not np.isinf(values := as_floats(array)).any():
        return values
    return array  # a bad cell is named when it is read


def _frame_values(frame: Any) -> Any:
    for at, dtype in enumerate(frame.dtypes):
        # pd.NA or None among numbers makes a column of objects.
        if dtype.kind not in "fiub" and (
            str(dtype) != "object" or np.isinf(as_floats(frame.iloc[:, at])).any()
        ):
            advice = "make it the index or drop it, as with frame.select_dtypes('number')"
            raise ArgumentError(
                f"column {frame.columns[at]!r} does not hold real numbers; "
                + (FOR_COMPLEX if dtype.kind == "c" else advice)
            )
    has_objects = any(dtype.kind == "O" for dtype in frame.dtypes)
    return as_floats(frame) if has_objects else frame.to_numpy(float, na_value=np.nan)
