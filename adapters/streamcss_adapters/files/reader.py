"""The ways into a file: as a matrix, or as the lines of text cells that all tables start from."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path

from streamcss.data.table import Table
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import formats
from streamcss_adapters.files.arrays import holds_array, read_array
from streamcss_adapters.files.evaluations.logs import tool_of
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.genotypes import holds_genotypes, read_genotype_file
from streamcss_adapters.files.layout import find_table
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.predicted import leave_out_estimates
from streamcss_adapters.files.tables import matrix_of
from streamcss_adapters.files.text import read_bytes, read_text, reading, suffix_of
from streamcss_adapters.files.workbooks import is_workbook, workbook_lines


def is_table(path: Path) -> bool:
    """Whether it is read as lines of cells."""
    return not (holds_array(path) or holds_genotypes(path))


def holds_logs(path: Path) -> bool:
    return path.is_dir() or tool_of(path) is not None


def read_matrix(path: Path, options: ReadOptions) -> Matrix:
    matrix: Matrix
    if holds_logs(path):
        options.refuse_all_but("evaluation logs", "transpose", "metric")
        matrix = read_scores(path, options.metric)
    elif options.metric and path.exists():
        raise FormatError(f"{path}: --metric applies only to the logs of lm-eval or Inspect")
    elif is_table(path):
        with opened(path, options) as grid:
            matrix = matrix_of(find_table(grid))
    else:
        read = read_genotype_file if holds_genotypes(path) else read_array
        with reading(path), (grid := Grid(options)).asking():
            matrix = read(path, grid)
        matrix.notes += grid.notes
    with reading(path):
        Table(matrix.data)
    return matrix.transposed() if options.transpose else matrix


@contextmanager
def opened(
    path: Path, options: ReadOptions, most_lines: float = inf, labels: Container[str] = ()
) -> Iterator[Grid]:
    """Cells are trimmed, and empty lines are left out. At its end, any open question stops it.

    `most_lines` does not count the header. For `labels`, see `read_text`.
    """
    grid, content = Grid(options), b""
    with reading(path), grid.asking():
        try:
            content = read_bytes(path)
            if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
                formats.read_parquet(content, grid)
            elif is_workbook(content):
                grid.lines = workbook_lines(content, grid)
            elif (count := (content.count(b"\n") or content.count(b"\r")) - 1) > most_lines:
                raise FormatError(
                    f"it has {count:,} lines, and the limit is {most_lines:,}; split it"
                )
            else:
                if not options.header:  # which says that there is a table further down
                    start = content[: 2**22].lstrip(b"\xef\xbb\xbf \t\r\n")
                    formats.refuse_foreign(formats.TEXT, start)
                read_text(content, grid, labels)
        except (FormatError, IsADirectoryError):
            # Until now a suffix has said nothing, since text may have any.
            formats.refuse_foreign(formats.BINARY, suffix_of(path).encode(), content)
            raise
        if not grid.lines:
            raise FormatError("it is empty")
        leave_out_estimates(grid, content)
        formats.apply_format(grid)
        yield grid
