"""The commands for labs where a person measures: `init`, `ask` and `tell`."""

import argparse
import asyncio
import sys
from pathlib import Path

import numpy as np

from streamcss import ArgumentError, Cells, Selection
from streamcss.arguments import matrix_shape
from streamcss.cells import cell_keys
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.labels import read_labels
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import differ, read_worklist, write_worklist
from streamcss_adapters.files.writing import replacing
from streamcss_adapters.sessions import by_hand
from streamcss_adapters.sessions.attempt import Waiting
from streamcss_adapters.storage.matrix_record import MatrixRecord
from streamcss_adapters.storage.store import Store


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "init", init)
    flags.add_session(parser, run=False)
    for flag, noun in (("--row-names", "row"), ("--column-names", "column")):
        parser.add_argument(flag, type=Path, metavar="FILE", help=f"{noun} labels, one a line")
    flags.add_shape(parser, "if there are no labels")
    parser.add_argument("--encoding", help="of the label files, if it is not detected")
    flags.add_method(parser)
    flags.add_column_constraints(parser)

    parser = flags.add_command(commands, "ask", ask)
    flags.add_session(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="CSV", help="default: stdout")
    flags.add_extension(parser)

    parser = flags.add_command(commands, "tell", tell)
    flags.add_session(parser, run=False)
    parser.add_argument("results", type=Path, metavar="RESULTS", help="a worklist with values")
    parser.add_argument("--correct", action="store_true", help="replace stored values that differ")
    flags.add_reading(parser, matrix=False)


def init(arguments: argparse.Namespace) -> None:
    """Start a session whose cells a person will measure."""
    labels, sizes = [], []
    for path, size in zip(
        (arguments.row_names, arguments.column_names), arguments.shape or (None, None), strict=True
    ):
        if path is None and size is None:
            raise ArgumentError("give --row-names and --column-names, or --shape")
        names, notes = read_labels(path, arguments.encoding) if path else (None, [])
        if names and size not in (None, len(names)):
            raise ArgumentError(f"{path} has {len(names)} labels, but --shape says {size}")
        for note in notes:
            say(f"{path}: {note}")
        labels.append(names)
        sizes.append(len(names) if names else size)
    matrix = MatrixRecord(matrix_shape(sizes), labels[0], labels[1])
    algorithm = flags.algorithm_from(arguments, matrix.shape, matrix.col_labels)
    asyncio.run(by_hand.start(arguments.session, matrix, algorithm))
    say(
        f"Started: {algorithm.n_columns} of {matrix.shape[1]:,} columns from at most "
        f"{algorithm.budget:,} cells."
    )
    say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")


def ask(arguments: argparse.Namespace) -> None:
    """Write the cells to measure next as a CSV. When the run is over, it has the header alone."""

    async def advance() -> tuple[Store, Selection | Waiting]:
        async with Store(arguments.session) as store:
            pass
        if arguments.output is not None and arguments.output.exists():
            _check_nothing_is_lost(arguments.output, store)
        async with by_hand.SessionByHand(store.matrix, arguments.session) as session:
            try:
                return store, await session.resume(
                    arguments.run, n_columns=arguments.columns, budget=arguments.budget
                )
            except Waiting as waiting:
                return store, waiting

    store, state = asyncio.run(advance())
    nothing = Cells(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    cells = state.cells if isinstance(state, Waiting) else nothing
    if arguments.output is None:
        write_worklist(sys.stdout, cells, store.matrix, filled=False)
    else:
        with replacing(arguments.output) as file:
            write_worklist(file, cells, store.matrix, filled=False)
    if isinstance(state, Waiting):
        say(f"Round {state.number} ({state.phase}): {len(cells):,} cells to measure.")
        say("Fill in value, or NA for a cell that cannot be measured. Empty ones are asked again.")
    else:
        say(f"Finished. Chosen: {', '.join(map(str, state.labels or state.columns))}")
        say(f"For more: {command_line('show', arguments.session)}")


def _check_nothing_is_lost(path: Path, store: Store) -> None:
    try:
        cells = read_worklist(path, store.matrix, ReadOptions()).cells
    except FormatError as error:
        if path.is_file() and not path.stat().st_size:
            return
        raise FormatError(f"{error}. It will not be overwritten: choose another name") from error
    found, stored = store.index.find(cell_keys(cells.rows, cells.cols, store.matrix.shape[0]))
    if untold := int((~found | differ(stored, cells.values)).sum()):
        raise FormatError(
            f"{path} has {untold:,} values that the session lacks; tell it first, "
            "or choose another name"
        )


def tell(arguments: argparse.Namespace) -> None:
    """Store the values of a worklist: all of them or, if a line is at fault, none."""

    async def run() -> None:
        async with Store(arguments.session, write=True) as store:
            path = arguments.results
            try:
                worklist = read_worklist(path, store.matrix, flags.read_options(arguments))
                told = await by_hand.tell(store, worklist, path, correct=arguments.correct)
            except FormatError as error:
                raise FormatError(f"{error}. Nothing of this file was stored.") from error
        for note in worklist.notes:
            say(f"{path}: {note}")
        counts = {
            "stored before": told.repeated,
            "corrected": told.corrected,
            "marked as not measurable": np.isnan(worklist.cells.values).sum(),
            "not asked for": told.unasked,
            "still empty": worklist.unfilled,
        }
        details = "".join(f", {number:,} {words}" for words, number in counts.items() if number)
        print(f"{told.new:,} new values{details}.")

    asyncio.run(run())
