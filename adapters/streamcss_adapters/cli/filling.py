"""`streamcss fill`."""

import argparse
from pathlib import Path

from streamcss import ArgumentError
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.reader import read_matrix
from streamcss_adapters.files.spreadsheet import replacing, write_csv
from streamcss_adapters.files.worklist import filled_sheet


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "fill", fill)
    add = parser.add_argument
    add("path", type=Path, metavar="SHEET", help="from ask, or from export --what panel")
    add("--from", type=Path, metavar="TABLE", dest="table", required=True, help="has the values")
    add_reading(parser)


def fill(arguments: argparse.Namespace) -> None:
    """Fill in a sheet's empty values from a table, for a dry run."""
    path, source = arguments.path, arguments.table
    if path.exists() and source.exists() and path.samefile(source):
        raise ArgumentError(f"{path} is where the data is read from; fill in another sheet")
    if holds_genotypes(source):  # the sheet does not say which session it is for
        raise ArgumentError(
            f"{source} has genotypes, whose signs depend on the session's alleles and strand; give "
            "it to predict, which matches them, or to select or resume --source"
        )
    table = read_matrix(source, read_options(arguments))
    for note in table.notes:
        say(f"{source}: {note}")
    lines, count = filled_sheet(path, table)
    if count:
        with replacing(path) as file:
            write_csv(file, None, lines)
    say(f"Filled in {count:,} values of {path}.")
