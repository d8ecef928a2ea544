"""The one way in for a matrix in a file."""

from pathlib import Path

from streamcss import ArgumentError
from streamcss.data.table import Table
from streamcss_adapters.files.arrays import holds_array, read_array
from streamcss_adapters.files.evaluations.logs import tool_of
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.genotypes import holds_genotypes, read_if_genotypes
from streamcss_adapters.files.grid import opened
from streamcss_adapters.files.layout import find_table
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables import matrix_of
from streamcss_adapters.files.text import reading as reading


def is_table(path: Path) -> bool:
    """Whether it is read as lines of cells."""
    return not (holds_array(path) or holds_genotypes(path))


def holds_logs(path: Path) -> bool:
    return path.is_dir() or tool_of(path) is not None


def read_matrix(path: Path, options: ReadOptions) -> Matrix:
    matrix: Matrix | None
    if holds_logs(path):
        options.refuse_all_but("evaluation logs", "transpose", "metric")
        matrix = read_scores(path, options.metric)
    else:
        with reading(path):
            if options.metric and path.exists():
                raise ArgumentError("--metric applies only to the logs of lm-eval or Inspect")
            if genotypes := read_if_genotypes(path, options):
                return genotypes
            if matrix := read_array(path, options) if holds_array(path) else None:
                Table(matrix.data)
    if not matrix:
        with opened(path, options) as grid:
            matrix = matrix_of(find_table(grid))
            Table(matrix.data)
    return matrix.transposed() if options.transpose else matrix
