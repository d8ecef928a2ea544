"""The commands for labs where a person measures: `init` and `ask`."""

import argparse
import asyncio
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcss import ArgumentError, Cells, Selection
from streamcss.arguments import whole_number
from streamcss.prices import Prices
from streamcss_adapters.cli import aim_flags, flags, wording_flags
from streamcss_adapters.cli.output import command_line, say, say_cautions
from streamcss_adapters.cli.overwriting import refuse_untold
from streamcss_adapters.cli.telling import say_finished
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.files.writing import replacing
from streamcss_adapters.sessions import by_hand
from streamcss_adapters.sessions.account import Account
from streamcss_adapters.sessions.by_hand import Waiting
from streamcss_adapters.sessions.cautions import PROVISIONAL
from streamcss_adapters.sessions.committing import commit_worklist
from streamcss_adapters.sessions.extending import resumed_or_extended, set_limit
from streamcss_adapters.sessions.following_up import suggest
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.store import Store


class _Asked(NamedTuple):
    store: Store
    state: Selection | Waiting  # of the run
    wanted: Selection | Waiting  # the same, or the suggestions
    prices: Prices | None
    account: Account


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "init", init)
    flags.add_session(parser, run=False)
    flags.add_labels(parser, "if there are no labels")
    flags.add_method(parser)
    flags.add_column_constraints(parser)
    aim_flags.add_aims(parser)
    wording_flags.add_wording(parser)

    parser = flags.add_command(commands, "ask", ask)
    flags.add_session(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="CSV", help="default: stdout")
    parser.add_argument("--readings", type=int, default=1, metavar="N", help="to take per cell")
    flags.add_extension(parser)
    flags.add_suggestions(parser, "write")


def init(arguments: argparse.Namespace) -> None:
    """Start a session whose cells a person will measure."""
    matrix = flags.matrix_from(arguments)
    algorithm = flags.algorithm_from(arguments, matrix)
    asyncio.run(by_hand.start(arguments.session, matrix, algorithm, arguments.max_spend))
    say(
        f"Started: choosing {algorithm.n_columns} of {matrix.shape[1]:,} columns from at most "
        f"{algorithm.budget:,} cells."
    )
    wording_flags.keep(arguments)
    say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")


def ask(arguments: argparse.Namespace) -> None:
    """Write the cells to measure next as a CSV. When the run is over, it has the header alone."""

    async def advance() -> _Asked:
        async with Store(arguments.session, write=True) as store:
            if arguments.output is not None:
                await refuse_untold(arguments.output, store)
            max_spend = arguments.max_spend
            if max_spend is not None and flags.only_suggests(arguments):
                await set_limit(store, max_spend)
                max_spend = None
            wanted = arguments.run, arguments.columns, arguments.budget, max_spend
            run = await resumed_or_extended(
                store, *wanted, flags.log_option(arguments, store.matrix)
            )
            state = cells = await by_hand.advance(store, run)
            if arguments.suggest is not None and isinstance(state, Selection):
                count = whole_number("--suggest", arguments.suggest)
                cells = await suggest(store, arguments.run, count, arguments.by or "uncertainty")
            if isinstance(cells, Waiting):
                await _hand_out(store, cells)
            prices, account = await by_hand.prices_of(store, run), await Account.load(store)
            return _Asked(store, state, cells, prices, account)

    if arguments.output and arguments.output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ArgumentError("a worklist is written as CSV, which a spreadsheet opens: name it .csv")
    if arguments.by and arguments.suggest is None:
        raise ArgumentError("--by goes with --suggest N")
    readings = whole_number("--readings", arguments.readings, most=100)
    store, state, wanted, prices, account = asyncio.run(advance())
    rows, cols = wanted[:2] if isinstance(wanted, Waiting) else np.empty((2, 0), dtype=np.int64)
    cells = Cells(rows, cols, np.full(len(rows), np.nan))
    costs = prices(rows, cols) if prices else None
    with replacing(arguments.output) if arguments.output else nullcontext(sys.stdout) as file:
        write_worklist(file, cells, store.matrix, filled=False, readings=readings, prices=costs)
    if arguments.output:
        say(f"Wrote {arguments.output}.")
    if costs is not None and len(costs):
        say(f"These cells cost {costs.sum():,.6g}.")
    say_cautions(arguments.session, arguments.run, but=PROVISIONAL)
    if account.limit is not None:
        say(account.summary())
    if isinstance(state, Waiting):
        say(f"Round {state.number} ({state.phase}): {len(cells):,} cells to measure.")
        say("Fill in value, or NA for a cell that cannot be measured. Empty ones are asked again.")
        if arguments.suggest is not None:
            say("These are the run's own cells: --suggest has to wait until it has finished.")
    elif arguments.suggest is not None:
        say(f"{len(cells):,} cells, the most useful first. What you tell improves the predictions.")
    else:
        say_finished(state, arguments.session)


async def _hand_out(store: Store, cells: Waiting) -> None:
    if cells.rows.max(initial=0) >= store.matrix.shape[0]:
        raise ArgumentError(
            "this run is a stream, and has gone beyond the rows that the file names; "
            "go on with it in Python, by session.run()"
        )
    await commit_worklist(store, cells.run, cells.number, keys_of(cells))
