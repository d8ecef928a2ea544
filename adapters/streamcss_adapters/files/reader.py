"""The one way in for a matrix in a file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamcss import ArgumentError
from streamcss.data.table import Table
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.logs import tool_of
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.formats import arrays, matlab
from streamcss_adapters.files.formats.expression import declared_table
from streamcss_adapters.files.genotypes import holds_genotypes, read_if_genotypes
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables.long import long_columns, long_matrix
from streamcss_adapters.files.tables.sheet import Sheet
from streamcss_adapters.files.tables.wide import has_row_labels, wide_matrix
from streamcss_adapters.files.text import suffix_of

_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".pgm", ".webp")
_BY_SUFFIX: dict[str, Callable[[Path, ReadOptions], Matrix]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mtx": arrays.read_matrix_market,
    **dict.fromkeys(_IMAGES, arrays.read_image),
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Puts the file's name in front of whatever goes wrong with it."""
    try:
        yield
    except (FormatError, ArgumentError) as error:
        raise FormatError(f"{path}: {error}") from error
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror or error}") from error


def is_table(path: Path) -> bool:
    """Whether it is read as lines of cells."""
    return suffix_of(path) not in _BY_SUFFIX and not _is_matlab(path) and not holds_genotypes(path)


def holds_logs(path: Path) -> bool:
    return path.is_dir() or tool_of(path) is not None


def _is_matlab(path: Path) -> bool:
    return suffix_of(path) == ".mat" and path.is_file() and matlab.is_binary(path)


def read_matrix(path: Path, options: ReadOptions) -> Matrix:
    if holds_logs(path):
        options.refuse_all_but("evaluation logs", "transpose", "metric")
        scores = read_scores(path, options.metric)
        return scores.transposed() if options.transpose else scores
    suffix = suffix_of(path)
    with reading(path):
        if options.metric and path.exists():
            raise ArgumentError("--metric applies only to the logs of lm-eval or Inspect")
        if (genotypes := read_if_genotypes(path, options)) is not None:
            return genotypes
        if suffix in _BY_SUFFIX:
            options.refuse_all_but(f"a {suffix} file", "transpose", *["sheet"] * (suffix == ".npz"))
        read = _BY_SUFFIX.get(suffix, _read_table)
        if _is_matlab(path):
            options.refuse_all_but("a .mat file", "transpose", "sheet", "missing")
            read = matlab.read_matlab
        matrix = read(path, options)
        Table(matrix.data)
    return matrix.transposed() if options.transpose else matrix


def table_grid(path: Path, options: ReadOptions) -> Grid:
    """With what its format declares of the table."""
    grid = read_grid(path, options)
    grid.declared = (
        grid.declared or declared_table(grid.lines, options) or matlab.octave_table(grid.lines)
    )
    return grid


def _read_table(path: Path, options: ReadOptions) -> Matrix:
    sheet = Sheet(table_grid(path, options), options)
    if (columns := long_columns(sheet, options)) is not None:
        return long_matrix(sheet, columns, options)
    return wide_matrix(sheet, 0 if has_row_labels(sheet, options) else None, options)
