"""The one way in for a matrix in a file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamcss import ArgumentError
from streamcss.data.table import Table
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import arrays
from streamcss_adapters.files.evaluations.logs import tool_of
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.genotypes import holds_genotypes, read_if_genotypes
from streamcss_adapters.files.grid import read_grid
from streamcss_adapters.files.layout import find_table
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables import matrix_of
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
    return (
        suffix_of(path) not in _BY_SUFFIX
        and not arrays.is_matlab(path)
        and not holds_genotypes(path)
    )


def holds_logs(path: Path) -> bool:
    return path.is_dir() or tool_of(path) is not None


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
        if arrays.is_matlab(path):
            options.refuse_all_but("a .mat file", "transpose", "sheet", "missing", "keep")
            read = arrays.read_matlab
        matrix = read(path, options)
        Table(matrix.data)
    return matrix.transposed() if options.transpose else matrix


def _read_table(path: Path, options: ReadOptions) -> Matrix:
    with (grid := read_grid(path, options)).asking():
        return matrix_of(find_table(grid))
