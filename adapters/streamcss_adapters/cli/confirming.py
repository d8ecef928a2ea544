"""`streamcss confirm`."""

import argparse
import asyncio

import numpy as np

from streamcss import Selection
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.cli.telling import say_finished
from streamcss_adapters.sessions import by_hand
from streamcss_adapters.sessions.confirming import confirm_readings
from streamcss_adapters.sessions.extending import resumed_or_extended
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.store import Store


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "confirm", confirm)
    flags.add_session(parser, run=False)
    words = "this reading alone; repeat it for more (default: all that are set aside)"
    parser.add_argument("--cell", nargs=2, action="append", metavar=("ROW", "COLUMN"), help=words)


def confirm(arguments: argparse.Namespace) -> None:
    """Say that readings which were set aside are right, so that they are used."""

    async def run() -> None:
        async with Store(arguments.session, write=True) as store:
            rows, cols, cells = store.matrix.rows, store.matrix.cols, None
            if arguments.cell:
                cells = np.array([[rows.of_label(i), cols.of_label(j)] for i, j in arguments.cell])
            count = await confirm_readings(store, cells)
            print(f"{count:,} reading{'s' * (count != 1)} confirmed.")
            if count and (await History.load(store, None)).run.result is not None:
                run = await resumed_or_extended(store, None, None, None)
                if isinstance(state := await by_hand.advance(store, run), Selection):
                    say_finished(state, arguments.session)
                    return
            if count:
                say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")

    asyncio.run(run())
