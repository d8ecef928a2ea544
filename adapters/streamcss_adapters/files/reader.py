"""The one way in for a matrix in a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from streamcss import ArgumentError
from streamcss.table import Table
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.sheet import Sheet
from streamcss_adapters.files.wide import wide_matrix


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Puts the file's name in front of whatever goes wrong with it."""
    try:
        yield
    except (FormatError, ArgumentError) as error:
        raise FormatError(f"{path}: {error}") from error
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror or error}") from error


def read_matrix(path: Path, options: ReadOptions) -> Matrix:
    with reading(path):
        if path.suffix.lower() == ".npy":
            try:
                matrix = Matrix(np.load(path, mmap_mode="r", allow_pickle=False))
            except (ValueError, EOFError) as error:
                raise FormatError(f"it is not a whole .npy file of numbers: {error}") from error
        else:
            matrix = wide_matrix(Sheet(read_grid(path, options), options), options)
        Table(matrix.data)
    return matrix.transposed() if options.transpose else matrix
