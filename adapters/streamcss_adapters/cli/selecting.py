"""`streamcss select`."""

import argparse
import asyncio
from pathlib import Path

from streamcss import Ledger, drive
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import print_result, progress, result_facts, say
from streamcss_adapters.files.reader import read_matrix
from streamcss_adapters.instruments.simulated import SimulatedMatrix


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "select", select)
    parser.add_argument("source", metavar="SOURCE", help="a file")
    flags.add_method(parser)
    flags.add_column_constraints(parser)
    flags.add_json(parser)
    flags.add_reading(parser)


def select(arguments: argparse.Namespace) -> None:
    """Choose columns from a matrix."""
    matrix = read_matrix(Path(arguments.source), flags.read_options(arguments))
    for line in (f"read {matrix.summary()}", *matrix.notes):
        say(f"{arguments.source}: {line}")
    oracle = SimulatedMatrix(
        matrix.data, row_labels=matrix.row_labels, col_labels=matrix.col_labels
    )
    algorithm, ledger = flags.algorithm_from(arguments, oracle.shape, oracle.col_labels), Ledger()
    with progress() as on_event:
        result = asyncio.run(drive(algorithm, oracle, ledger=ledger, on_event=on_event))
    print_result(result_facts(result), ledger.as_dict(), arguments.json)
