"""A matrix among the variables of a MATLAB file."""

import gzip
import io
import re
import warnings
from pathlib import Path

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.marks import without_marks
from streamcss_adapters.files.formats.arrays import (
    MAX_UNPACKED,
    chosen_array,
    read_as,
    sparse_matrix,
)
from streamcss_adapters.files.lines import Declared, Line
from streamcss_adapters.files.matrix import Matrix, check_size
from streamcss_adapters.files.numbers import missing_numbers
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.text import read_bytes

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def is_binary(path: Path) -> bool:
    """Other programs write plain text under the suffix .mat."""
    with (
        read_as("a MATLAB file"),
        (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file,
    ):
        start = file.read(6)
    return start == b"MATLAB" or b"\0\0" in start[:4]  # version 4 opens with a small integer


def octave_table(lines: list[Line]) -> Declared | None:
    """Octave's text is a plain table under comments, which must not pass for its header."""
    comments = "\n".join(" ".join(line.cells) for line in lines if line.cells[0].startswith("#"))
    if not (variables := re.findall(r"(?m)^# name: .*\n# type: ", comments)):
        return None
    size = re.search(
        r"# type: (?:global )?(?:float )?matrix\n# rows: (\d+)\n# columns: (\d+)", comments
    )
    if len(variables) > 1 or not size:
        raise FormatError(
            "it is Octave's text format, and holds something other than one plain matrix; "
            "save it again with save('-v7', 'm.mat', 'X')"
        )
    body = [line for line in lines if not line.cells[0].startswith("#")]
    if not body or (str(len(body)), str(len(body[0].cells))) != size.groups():
        raise FormatError(
            f"it declares {size[1]} rows and {size[2]} columns, which it does not have; "
            "it was cut short or edited"
        )
    return Declared("Octave's text", None, body, labelled=False)


def read_matlab(path: Path, options: ReadOptions) -> Matrix:
    from scipy.io import matlab

    content = read_bytes(path, MAX_UNPACKED)
    if content.startswith(b"MATLAB 7.3"):
        raise FormatError("it is a MATLAB 7.3 file; save it again with save('m.mat', 'X', '-v7')")
    damage = (matlab.MatReadError, TypeError, IndexError, NotImplementedError)
    with read_as("a MATLAB file", *damage), warnings.catch_warnings(action="ignore"):
        variables = matlab.whosmat(io.BytesIO(content))
        numeric = {
            name: (shape, kind)
            for name, shape, kind in variables
            if len(shape) == 2 and kind.startswith(_NUMERIC) and not name.startswith("__")
        }
        # To MATLAB, a number or a vector has two dimensions too.
        names = [name for name in numeric if min(numeric[name][0]) > 1 or name == options.sheet]
        name, notes = chosen_array(names, [variable[0] for variable in variables], options.sheet)
        shape, kind = numeric[name]
        check_size(*((max(shape), 1) if kind == "sparse" else shape))
        data = matlab.loadmat(io.BytesIO(content), variable_names=[name])[name]
        matrix = Matrix(data)
        if hasattr(data, "tocsc"):
            matrix = sparse_matrix(data)
            matrix.data.check_format()
    if data.dtype.kind == "c":
        raise FormatError(f"its matrix {name!r} holds complex numbers")
    matrix.data, matrix.notes = matrix.data.astype(np.float64), matrix.notes + notes
    stored = matrix.data.data if hasattr(data, "tocsc") else matrix.data
    stored[np.isin(stored, list(missing_numbers(options, ".")))] = np.nan
    stored[...] = without_marks(stored, matrix.notes)
    return matrix
