"""Formats that hold an array and nothing else: NumPy's, MATLAB's, Matrix Market and images."""

import io
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from streamcss.data.answers import checked_positions
from streamcss.extras import require
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import MAX_DENSE_CELLS, Matrix, check_size
from streamcss_adapters.files.numbers import check_marks, missing_numbers
from streamcss_adapters.files.text import read_as, read_bytes, read_start, suffix_of
from streamcss_adapters.signs import by_cell

MAX_UNPACKED = 2**31
_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")  # classes of MATLAB


def read_array(path: Path, grid: Grid) -> Matrix:
    suffix = suffix_of(path)
    grid.options.refuse_all_but(f"a {suffix} file", "transpose", *_FLAGS.get(suffix, ()))
    kind, read = _READERS[suffix]
    with read_as(kind):
        return read(path, grid)


def holds_array(path: Path) -> bool:
    if suffix_of(path) != ".mat":
        return suffix_of(path) in _READERS
    # Other programs write plain text under this suffix. Version 4 opens with a small integer.
    start = read_start(path)
    return start.startswith(b"MATLAB") or b"\0\0" in start[:4]


def _npy(path: Path, grid: Grid) -> Matrix:
    if path.suffix.lower() == ".gz":
        return Matrix(np.lib.format.read_array(io.BytesIO(read_bytes(path, MAX_UNPACKED))))
    return Matrix(np.lib.format.open_memmap(path, mode="r"))


def _npz(path: Path, grid: Grid) -> Matrix:
    with ZipFile(path) as archive, np.load(path) as file:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise FormatError("it unpacks to more than 2 GB; save the matrix as .npy")
        if {"format", "shape", "data"} <= {*file}:
            from scipy.sparse import load_npz

            return _of_scipy(load_npz(path), grid)
        arrays = dict(file)
    if {"shape", "rows", "cols", "values"} <= {*arrays} and grid.options.sheet is None:
        return _exported(arrays)
    matrices = [name for name in arrays if np.ndim(arrays[name]) == 2]
    return Matrix(arrays[_chosen_array(matrices, list(arrays), grid)])


def _exported(arrays: dict[str, Any]) -> Matrix:
    """What `streamcss export` writes."""
    n_rows, n_cols = shape = arrays["shape"].tolist()
    check_size(n_rows, n_cols)
    cells = checked_positions(arrays["rows"], arrays["cols"], shape)
    data = np.full(shape, np.nan)
    data[cells] = arrays["values"]
    texts = {name: array.tolist() for name, array in arrays.items() if array.dtype.kind == "U"}
    signs = by_cell(*cells, texts["signs"]) if "signs" in texts else {}
    return Matrix(data, texts.get("row_labels"), texts.get("col_labels"), signs=signs)


def _chosen_array(matrices: list[str], names: list[str], grid: Grid) -> str:
    """The one that was named, or the only matrix."""
    wanted = grid.options.sheet
    if not matrices:
        raise FormatError(f"none of {names} is a matrix of numbers; save the matrix by itself")
    if wanted not in matrices and (wanted or matrices[1:]):
        raise FormatError(f"its two-dimensional arrays are {matrices}; name one with --sheet")
    names.remove(name := wanted or matrices[0])
    if names:
        grid.notes.append(f"left out the arrays {names}")
    return name


def _of_scipy(data: Any, grid: Grid) -> Matrix:
    """What one of its readers gives, which may be sparse."""
    if isinstance(data, np.ndarray):
        return Matrix(data)
    # Even an empty column takes memory. So does a row, if SciPy has to go by rows.
    by_rows = grid.options.transpose or data.format == "dia"
    if (count := max(data.shape) if by_rows else data.shape[-1]) > MAX_DENSE_CELLS:
        raise FormatError(
            f"it has {count:,} {'rows or ' * by_rows}columns, over the limit of {MAX_DENSE_CELLS:,}"
        )
    (data := data.tocsc()).check_format()
    return Matrix(data, notes=["it is sparse: cells that it does not list are 0, not missing"])


def _matrix_market(path: Path, grid: Grid) -> Matrix:
    from scipy.io import mminfo, mmread

    content = read_bytes(path, MAX_UNPACKED)
    if max(mminfo(io.BytesIO(content))[:3]) > MAX_DENSE_CELLS:
        raise FormatError(f"it has more than {MAX_DENSE_CELLS:,} rows, columns or entries")
    return _of_scipy(mmread(io.BytesIO(content)), grid)


def _image(path: Path, grid: Grid) -> Matrix:
    with require("PIL.Image", "images").open(path) as image:
        check_size(image.height, image.width)
        if getattr(image, "n_frames", 1) > 1:
            grid.notes.append(f"left out all but the first of its {image.n_frames} frames")
        if not (image.mode in ("1", "L", "F") or image.mode.startswith("I")):
            grid.notes.append(f"its {image.mode} pixels were turned to grey, without transparency")
            image = image.convert("RGBA").convert("L")
        return Matrix(np.asarray(image))


def _matlab(path: Path, grid: Grid) -> Matrix:
    from scipy.io import loadmat, whosmat

    content = read_bytes(path, MAX_UNPACKED)
    if content.startswith(b"MATLAB 7.3"):
        raise FormatError("it is a MATLAB 7.3 file; save it again with save('m.mat', 'X', '-v7')")
    variables = whosmat(io.BytesIO(content))
    sizes = {
        name: (max(shape), 1) if kind == "sparse" else shape
        for name, shape, kind in variables
        if len(shape) == 2 and kind.startswith(_NUMERIC) and not name.startswith("__")
        # To MATLAB, a number or a vector has two dimensions too.
        if min(shape) > 1 or name == grid.options.sheet
    }
    name = _chosen_array(list(sizes), [name for name, *_ in variables], grid)
    check_size(*sizes[name])
    data = loadmat(io.BytesIO(content), variable_names=[name])[name]
    if data.dtype.kind == "c":
        raise FormatError(f"its matrix {name!r} holds complex numbers")
    matrix = _of_scipy(data, grid)
    matrix.data = matrix.data.astype(np.float64)
    matrix.stored[np.isin(matrix.stored, list(missing_numbers(grid.options, ".")))] = np.nan
    check_marks(matrix.stored, grid)
    return matrix


_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")
_READERS = {
    ".npy": ("a .npy file of numbers", _npy),
    ".npz": ("a .npz file of numbers", _npz),
    ".mtx": ("Matrix Market", _matrix_market),
    ".mat": ("a MATLAB file", _matlab),
    **dict.fromkeys(_IMAGES, ("an image", _image)),
}
_FLAGS = {".npz": ["sheet"], ".mat": ["sheet", "missing", "keep"]}  # that apply beside --transpose
