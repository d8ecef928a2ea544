"""`streamcss confirm`."""

import argparse

import numpy as np

from streamcss_adapters import Session
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.session_file import in_session
from streamcss_adapters.cli.telling import say_what_is_next


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "confirm", confirm)
    flags.add_session(parser, run=False)
    words = "this reading alone; repeat it for more (default: all that are set aside)"
    parser.add_argument("--cell", nargs=2, action="append", metavar=("ROW", "COLUMN"), help=words)


def confirm(arguments: argparse.Namespace) -> None:
    """Say that readings which were set aside are right, so that they are used."""

    async def run(session: Session) -> None:
        rows, cols, cells = session.state.matrix.rows, session.state.matrix.cols, None
        if arguments.cell:
            cells = np.array([[rows.of_label(i), cols.of_label(j)] for i, j in arguments.cell])
        count = await session.confirm(cells)
        print(f"{count:,} reading{'s' * (count != 1)} confirmed.")
        if count:
            waiting = await session.ask() if session.state.run().result else None
            await say_what_is_next(session, waiting, arguments.session)

    in_session(arguments, run)
