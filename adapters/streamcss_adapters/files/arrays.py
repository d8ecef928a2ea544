"""Formats that hold an array and nothing else: NumPy's, MATLAB's, Matrix Market and images."""

import gzip
import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamcss.data.answers import checked_positions
from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import MAX_DENSE_CELLS, Matrix, check_size
from streamcss_adapters.files.numbers import missing_numbers, without_marks
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import read_bytes, suffix_of
from streamcss_adapters.signs import by_cell

MAX_UNPACKED = 2**31
_DAMAGE = (ValueError, OverflowError, EOFError, KeyError, OSError, zipfile.BadZipFile, zlib.error)


@contextmanager
def _read_as(kind: str, *damage: type[Exception]) -> Iterator[None]:
    caught: tuple[type[Exception], ...] = (*_DAMAGE, *damage)
    try:
        yield
    except (FormatError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except caught as error:
        cause = "it holds Python objects, or is not one" if "pickle" in str(error) else error
        raise FormatError(f"it cannot be read as {kind}: {cause}") from error


def read_npy(path: Path, _: ReadOptions) -> Matrix:
    with _read_as("a .npy file of numbers"):
        if path.suffix.lower() == ".gz":
            content = read_bytes(path, MAX_UNPACKED)
            return Matrix(_read_array(io.BytesIO(content), len(content)))
        return Matrix(np.lib.format.open_memmap(path, mode="r"))


def _read_array(file: IO[bytes], size: int) -> Any:
    """NumPy reserves what the header declares before it looks whether the file has as much."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if not dtype.hasobject:  # which read_array refuses
        _check_declared(math.prod(shape), max(dtype.itemsize, 1), size)
    file.seek(0)
    return npy.read_array(file)


def _check_declared(values: int, bytes_each: int, size: int) -> None:
    if values * bytes_each > size:
        raise FormatError(
            f"its header declares {values:,} values, too many for its {size:,} bytes; "
            "it is damaged or cut short"
        )


def read_npz(path: Path, options: ReadOptions) -> Matrix:
    with _read_as("a .npz file of numbers"), zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise FormatError("it unpacks to more than 2 GB; save the matrix as .npy")
        arrays = {
            part.filename.removesuffix(".npy"): _read_array(archive.open(part), part.file_size)
            for part in archive.infolist()
        }
        if {"format", "shape", "data"} <= set(arrays):
            from scipy.sparse import load_npz

            del arrays  # SciPy reads them again
            data = load_npz(path)
            _check_sparse_shape(data, options)
            return _sparse_matrix(data)
        if {"shape", "rows", "cols", "values"} <= set(arrays) and options.sheet is None:
            return _exported(arrays)
    names = [name for name, array in arrays.items() if array.ndim == 2]
    name, notes = _chosen_array(names, list(arrays), options.sheet)
    return Matrix(arrays[name], notes=notes)


def _chosen_array(
    matrices: list[str], names: list[str], wanted: str | None
) -> tuple[str, list[str]]:
    """The one that was named, or the only matrix; and a note on the others."""
    if not matrices:
        raise FormatError(f"none of {names} is a matrix of numbers; save the matrix by itself")
    if wanted not in matrices and (wanted or len(matrices) != 1):
        raise FormatError(f"its two-dimensional arrays are {matrices}; name one with --sheet")
    name = wanted or matrices[0]
    others = [other for other in names if other != name]
    return name, [f"left out the arrays {others}"] if others else []


def _check_sparse_shape(data: Any, options: ReadOptions) -> None:
    """Even an empty column takes memory. So does a row, if SciPy has to go by rows."""
    by_rows = options.transpose or data.format == "dia"
    for noun, count in (("columns", data.shape[-1]), ("rows", data.shape[0] if by_rows else 0)):
        if count > MAX_DENSE_CELLS:
            raise FormatError(f"it has {count:,} {noun}, over the limit of {MAX_DENSE_CELLS:,}")


def _exported(arrays: dict[str, Any]) -> Matrix:
    """What `streamcss export` writes."""
    n_rows, n_cols = arrays["shape"].tolist()
    check_size(n_rows, n_cols)
    data = np.full((n_rows, n_cols), np.nan)
    data[checked_positions(arrays["rows"], arrays["cols"], (n_rows, n_cols))] = arrays["values"]
    labels = (
        arrays[name].tolist() if name in arrays else None for name in ("row_labels", "col_labels")
    )
    matrix = Matrix(data, next(labels), next(labels))
    if "signs" in arrays:
        matrix.signs = by_cell(arrays["rows"], arrays["cols"], arrays["signs"].tolist())
    return matrix


def read_matrix_market(path: Path, _: ReadOptions) -> Matrix:
    from scipy.io import mminfo, mmread

    content = read_bytes(path, MAX_UNPACKED)
    with _read_as("Matrix Market"):
        n_rows, n_cols, entries, layout, _field, symmetry = mminfo(io.BytesIO(content))
        if max(n_rows, n_cols, entries) > MAX_DENSE_CELLS:
            raise FormatError(f"it has more than {MAX_DENSE_CELLS:,} rows, columns or entries")
        if layout == "array" and symmetry != "general":
            entries = n_rows * (n_rows - 1) // 2  # at least: one triangle is listed
        _check_declared(entries, len("0\n" if layout == "array" else "1 1\n"), len(content))
        with warnings.catch_warnings(action="ignore"):  # of a change in the type that it returns
            data = mmread(io.BytesIO(content))
    return Matrix(data) if isinstance(data, np.ndarray) else _sparse_matrix(data)


def _sparse_matrix(data: Any) -> Matrix:
    return Matrix(
        data.tocsc(), notes=["it is sparse: cells that it does not list are 0, not missing"]
    )


def read_image(path: Path, _: ReadOptions) -> Matrix:
    pillow, notes = require("PIL.Image", "images"), []
    try:
        with (
            _read_as("an image"),
            warnings.catch_warnings(action="ignore"),
            pillow.open(path) as image,
        ):
            check_size(image.height, image.width)
            if getattr(image, "n_frames", 1) > 1:
                notes.append(f"left out all but the first of its {image.n_frames} frames")
            if image.mode in ("1", "L", "F") or image.mode.startswith("I"):
                return Matrix(np.asarray(image), notes=notes)
            notes.append(
                f"its {image.mode} pixels were turned to grey, and any transparency ignored"
            )
            return Matrix(np.asarray(image.convert("RGBA").convert("L")), notes=notes)
    except (pillow.DecompressionBombError, SyntaxError) as error:
        raise FormatError(f"it cannot be read as an image: {error}") from error


_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def is_matlab(path: Path) -> bool:
    """Other programs write plain text under the suffix .mat."""
    if suffix_of(path) != ".mat" or not path.is_file():
        return False
    with (
        _read_as("a MATLAB file"),
        (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file,
    ):
        start = file.read(6)
    return start == b"MATLAB" or b"\0\0" in start[:4]  # version 4 opens with a small integer


def read_matlab(path: Path, options: ReadOptions) -> Matrix:
    from scipy.io import matlab

    content = read_bytes(path, MAX_UNPACKED)
    if content.startswith(b"MATLAB 7.3"):
        raise FormatError("it is a MATLAB 7.3 file; save it again with save('m.mat', 'X', '-v7')")
    damage = (matlab.MatReadError, TypeError, IndexError, NotImplementedError)
    with _read_as("a MATLAB file", *damage), warnings.catch_warnings(action="ignore"):
        variables = matlab.whosmat(io.BytesIO(content))
        numeric = {
            name: (shape, kind)
            for name, shape, kind in variables
            if len(shape) == 2 and kind.startswith(_NUMERIC) and not name.startswith("__")
        }
        # To MATLAB, a number or a vector has two dimensions too.
        names = [name for name in numeric if min(numeric[name][0]) > 1 or name == options.sheet]
        name, notes = _chosen_array(names, [variable[0] for variable in variables], options.sheet)
        shape, kind = numeric[name]
        check_size(*((max(shape), 1) if kind == "sparse" else shape))
        data = matlab.loadmat(io.BytesIO(content), variable_names=[name])[name]
        matrix = Matrix(data)
        if hasattr(data, "tocsc"):
            matrix = _sparse_matrix(data)
            matrix.data.check_format()
    if data.dtype.kind == "c":
        raise FormatError(f"its matrix {name!r} holds complex numbers")
    matrix.data, matrix.notes = matrix.data.astype(np.float64), matrix.notes + notes
    stored = matrix.data.data if hasattr(data, "tocsc") else matrix.data
    stored[np.isin(stored, list(missing_numbers(options, ".")))] = np.nan
    with (grid := Grid(options, notes=matrix.notes)).asking():
        stored[...] = without_marks(stored, grid)
    return matrix
