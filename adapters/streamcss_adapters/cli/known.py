"""`--known`: results from earlier work."""

import argparse
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from streamcss import Cells
from streamcss.data.description import Description
from streamcss_adapters.cli.output import say
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.replicates import differ
from streamcss_adapters.files.worklist import Results, read_results
from streamcss_adapters.storage.keys import keys_of


def add_known(parser: argparse.ArgumentParser) -> None:
    words = "earlier results, which cost nothing: a worklist, or a table with holes"
    parser.add_argument(
        "--known", type=Path, metavar="FILE", action="append", default=[], help=words
    )


def read_known(
    paths: Sequence[Path], matrix: Description, options: ReadOptions
) -> dict[Path, Results]:
    files = {path: read_results(path, matrix, options) for path in paths}
    for path, worklist in files.items():
        for note in (f"read {len(worklist.cells):,} known cells", *worklist.notes):
            say(f"{path}: {note}")
    return files


def joined(files: Mapping[Path, Results], matrix: Description) -> Cells | None:
    """Each cell once. Files that disagree are refused here, before anything is stored."""
    if not files:
        return None
    for (path, one), (other_path, other) in combinations(files.items(), 2):
        _, here, there = np.intersect1d(keys_of(one.cells), keys_of(other.cells), True, True)
        clash = differ(one.cells.values[here], other.cells.values[there])
        clash |= np.array(one.signs, str)[here] != np.array(other.signs, str)[there]
        for i, j in zip(here[clash], there[clash], strict=True):
            raise FormatError(
                f"{matrix.name_of_cell(one.cells.rows[i], one.cells.cols[i])} has two values: "
                f"see {one.place(i)} of {path}, and {other.place(j)} of {other_path}"
            )
    parts = [worklist.cells for worklist in files.values()]
    first = np.sort(np.unique(np.concatenate(list(map(keys_of, parts))), return_index=True)[1])
    return Cells.joined(parts).where(first)
