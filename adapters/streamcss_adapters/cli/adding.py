"""`streamcss add`."""

import argparse
import asyncio
from dataclasses import asdict, replace
from pathlib import Path

from streamcss_adapters.cli import flags
from streamcss_adapters.cli.feature_flags import add_features, feature_options
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.files.column_facts import read_prices
from streamcss_adapters.files.labels import read_labels
from streamcss_adapters.sessions.account import Account, amount, checked_limit
from streamcss_adapters.sessions.growing import grow, planned_growth
from streamcss_adapters.storage.matrix import save_source
from streamcss_adapters.storage.store import Store


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "add", add)
    flags.add_session(parser, run=False)
    flags.add_labels(parser, "the new shape, if there are no labels")
    parser.add_argument("--prices", type=Path, metavar="FILE", help="of old and new, if it has any")
    parser.add_argument(
        "--cells",
        type=flags.budget,
        required=True,
        help="to measure: a count (2000), or a share of the new rows and columns (0.3)",
    )
    flags.add_new_limit(parser.add_argument)
    add_features(parser)


def add(arguments: argparse.Namespace) -> None:
    """Add rows or columns to a finished session, which goes on from all that was measured."""

    def labels(path: Path | None) -> list[str]:
        names, notes = read_labels(path, arguments.encoding) if path else ([], [])
        for note in notes:
            say(f"{path}: {note}")
        return names

    async def run() -> None:
        added = labels(arguments.row_names), labels(arguments.column_names), arguments.shape
        max_spend = checked_limit(arguments.max_spend)
        async with Store(arguments.session, write=True) as store:
            if not (planned := await planned_growth(store, *added, max_spend)):
                return
            history, matrix = planned
            prices = read_prices(arguments.prices, matrix) if arguments.prices else None
            features = feature_options(arguments, matrix)
            cells = await grow(history, matrix, arguments.cells, prices, features, max_spend)
            account = await Account.load(store)
            source = await Source.stored_in(store)
            if source.shape:
                await store.write(save_source, asdict(replace(source, shape=matrix.shape)))
        n_rows, n_cols = matrix.shape
        say(f"The matrix is now {n_rows:,} x {n_cols:,}. At most {cells:,} cells will be measured.")
        if account.limit is not None:
            say(f"They will cost at most {amount(account.left)}. {account.summary()}")
        say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")
        if source.location:
            resume = command_line("resume", arguments.session)
            say(f"Or, once {source} has the new part at its end: {resume}")

    asyncio.run(run())
