"""One view of a matrix that is at hand: an array, memory map, SciPy sparse matrix or DataFrame."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamcss.arguments import matrix_shape
from streamcss.data.answers import FOR_COMPLEX
from streamcss.data.description import Description
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Floats, Ints, slices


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
        return np.asarray(self.data[rows, cols]).ravel() if len(rows) else np.empty(0)

    def columns(self, which: slice | Sequence[int]) -> Floats:
        block = self.data[:, which]
        block = block.toarray() if self.sparse else block
        return np.asarray(np.ma.filled(block.astype(np.float64), np.nan))

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """The whole matrix, a few columns at a time."""
        for part in slices(self.shape[1], self.shape[0]):
            yield part, self.columns(part)


def _array(matrix: Any) -> Any:
    if isinstance(matrix, np.ma.MaskedArray):
        return matrix
    try:
        return np.asarray(matrix)
    except ValueError:
        raise ArgumentError("the rows of the matrix are not all of one length") from None


def _frame_values(frame: Any) -> Any:
    if any(dtype.kind == "c" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=complex)
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiub"]
    if text:
        raise ArgumentError(
            f"column {text[0]!r} does not hold real numbers; make it the index or drop it, "
            "as with frame.select_dtypes('number')"
        )
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)
