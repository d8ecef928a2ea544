"""`streamcss add`."""

import argparse
import asyncio
from dataclasses import asdict, replace
from pathlib import Path

from streamcss.description import Axis
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.aim_flags import announced
from streamcss_adapters.cli.feature_flags import add_features, feature_options
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.files.side_files.column_facts import read_prices
from streamcss_adapters.files.side_files.labels import read_labels
from streamcss_adapters.printable import number
from streamcss_adapters.sessions.account import (
    Account,
    amount,
    checked_limit,
    is_limited_by_cells,
    planned_money,
)
from streamcss_adapters.sessions.by_hand import check_rounds, check_shape
from streamcss_adapters.sessions.growing import grow, planned_growth
from streamcss_adapters.sessions.history import History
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
    """Add rows or columns to a session, which goes on from all that was measured."""

    def labels(path: Path | None, axis: Axis) -> list[str]:
        return announced(path, *read_labels(path, arguments.encoding, axis)) if path else []

    async def run() -> None:
        max_spend = checked_limit(arguments.max_spend)
        async with Store(arguments.session, write=True) as store:
            rows = labels(arguments.row_names, store.matrix.rows)
            cols = labels(arguments.column_names, store.matrix.cols)
            if not (planned := await planned_growth(store, rows, cols, arguments.shape, max_spend)):
                return
            history, matrix = planned
            source, path = await Source.stored_in(store), arguments.prices
            if not source.location:
                check_shape(matrix.shape)
            check = None if source.location else check_rounds
            prices = announced(path, *read_prices(path, matrix)) if path else None
            features = feature_options(arguments, matrix)
            cells = await grow(history, matrix, arguments.cells, prices, features, max_spend, check)
            account = await Account.load(store)
            grown = await History.load(store, None)
            if source.shape:
                await store.write(save_source, asdict(replace(source, shape=matrix.shape)))
        n_rows, n_cols = matrix.shape
        now = f"The matrix is now {n_rows:,} x {n_cols:,}."
        if history.run.result is None:
            say(f"{now} {_going_on(grown)}")
            if account.limit is not None:
                say(account.summary())
        else:
            say(f"{now} At most {cells:,} cells will be measured.")
            if account.limit is not None:
                say(f"They will cost at most {amount(account.left)}. {account.summary()}")
        say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")
        if source.location:
            resume = command_line("resume", arguments.session)
            say(f"Or, once {source} has the new part at its end: {resume}")

    asyncio.run(run())


def _going_on(history: History) -> str:
    """What the successor of an unfinished run will do."""
    run, limits, first = history.run, [], "The run goes on"
    if is_limited_by_cells(run):
        limits.append(f"{run.budget:,} more cells ({run.carried + run.budget:,} in all)")
    if (money := planned_money(run)) is not None:
        limits.append(f"{number(money, 6)} more to spend")
    if history.inherited and len(history.awaited):
        first = (
            f"Round {history.inherited.number} stays valid, and still lacks "
            f"{len(history.awaited):,} cells. Then the run goes on"
        )
    return f"{first} with at most {' and '.join(limits)}."
