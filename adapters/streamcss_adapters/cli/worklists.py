"""The commands for labs where a person measures: `init` and `ask`."""

import argparse
import asyncio
import sys
from contextlib import nullcontext
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcss import ArgumentError, Cells, GreedySelection, Selection
from streamcss.arguments import whole_number
from streamcss.prices import Prices
from streamcss_adapters.cli import aim_flags, flags, wording_flags
from streamcss_adapters.cli.known import add_known, joined, read_known
from streamcss_adapters.cli.output import command_line, say, say_cautions, say_notes
from streamcss_adapters.cli.overwriting import Output, add_overwrite, digest_of
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.telling import say_finished, say_suspects
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.bench.plate import SHAPES, Plate
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.worklist import has_only_readings, write_worklist
from streamcss_adapters.printable import number
from streamcss_adapters.sessions import by_hand
from streamcss_adapters.sessions.account import Account
from streamcss_adapters.sessions.by_hand import Waiting
from streamcss_adapters.sessions.cautions import PROVISIONAL, cautions_of
from streamcss_adapters.sessions.committing import commit_worklist
from streamcss_adapters.sessions.extending import resumed_or_extended, set_limit
from streamcss_adapters.sessions.following_up import suggest
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.plates import Layout, lay_out
from streamcss_adapters.storage.events import load_told_files
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.store import Store


class _Asked(NamedTuple):
    store: Store
    state: Selection | Waiting  # of the run
    wanted: Selection | Waiting  # the same, or the suggestions
    prices: Prices | None
    account: Account
    plates: tuple[Plate, Layout] | None
    cautions: list[str]


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "init", init)
    flags.add_session(parser, run=False)
    flags.add_labels(parser, "if there are no labels")
    flags.add_method(parser)
    flags.add_column_constraints(parser)
    words = "with --batch 96, 384 or 1536, wells to leave free: A1,B1 or whole columns, 1,12"
    parser.add_argument("--controls", action="append", metavar="WELLS", help=words)
    add_known(parser)
    aim_flags.add_aims(parser)
    add_reading(parser, matrix=False, encoding=False)
    wording_flags.add_wording(parser)

    parser = flags.add_command(commands, "ask", ask)
    flags.add_session(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="CSV", help="default: stdout")
    add_overwrite(parser)
    parser.add_argument("--readings", type=int, default=1, metavar="N", help="to take per cell")
    flags.add_extension(parser)
    flags.add_suggestions(parser, "write")


def init(arguments: argparse.Namespace) -> None:
    """Start a session whose cells a person will measure."""
    matrix, plate = flags.matrix_from(arguments), _plate_from(arguments)
    by_hand.check_shape(matrix.shape)
    if plate is not None:
        arguments.batch = len(plate.free_wells)
    known = read_known(arguments.known, matrix, read_options(arguments))
    algorithm = flags.algorithm_from(arguments, matrix, joined(known, matrix))

    async def start() -> None:
        await by_hand.start(arguments.session, matrix, algorithm, arguments.max_spend, known, plate)
        if known:
            async with Store(arguments.session) as store:
                say_suspects(await History.load(store, None), known)

    asyncio.run(start())
    limits = f"from at most {algorithm.budget:,} cells"
    if algorithm.price_list and algorithm.max_spend is not None:
        limits = f"{limits}, " if algorithm.budget < prod(matrix.shape) else ""
        limits += f"at a cost of at most {number(algorithm.max_spend, 6)}"
    say(f"Started: choosing {algorithm.n_columns} of {matrix.shape[1]:,} columns {limits}.")
    if isinstance(algorithm, GreedySelection):
        say_notes(algorithm.spec, matrix.cols)
    wording_flags.keep(arguments)
    say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")


def _plate_from(arguments: argparse.Namespace) -> Plate | None:
    if arguments.batch in SHAPES:
        return Plate.with_controls(arguments.batch, ",".join(arguments.controls or []))
    if arguments.controls:
        raise ArgumentError("--controls goes with the size of a plate: --batch 96, 384 or 1536")
    return None


def ask(arguments: argparse.Namespace) -> None:
    """Write the cells to measure next as a CSV. When the run is over, it has the header alone."""

    async def advance() -> _Asked:
        async with Store(arguments.session, write=True) as store:
            if output is not None:
                await _check_output(output, store)
            max_spend = arguments.max_spend
            if max_spend is not None and flags.only_suggests(arguments):
                await set_limit(store, max_spend)
                max_spend = None
            wanted = arguments.run, arguments.columns, arguments.budget, max_spend
            run = await resumed_or_extended(
                store, *wanted, flags.scale_options(arguments, store.matrix)
            )
            state = cells = await by_hand.advance(store, run)
            if arguments.suggest is not None and isinstance(state, Selection):
                count = whole_number("--suggest", arguments.suggest)
                cells = await suggest(store, arguments.run, count, arguments.by or "uncertainty")
            plates = None
            if isinstance(cells, Waiting):
                await _hand_out(store, cells)
                plates = await lay_out(store, cells.run, cells.rows, cells.cols)
            prices, account = await by_hand.prices_of(store, run), await Account.load(store)
            history = await History.load(store, arguments.run)
            cautions = await cautions_of(history)
            if history.run.result is None and len(history.requests) == 2:  # it has just decided
                say_notes(history.spec, store.matrix.cols)
            return _Asked(store, state, cells, prices, account, plates, cautions)

    if arguments.output and arguments.output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ArgumentError("a worklist is written as CSV, which a spreadsheet opens: name it .csv")
    if arguments.by and arguments.suggest is None:
        raise ArgumentError("--by goes with --suggest N")
    readings = whole_number("--readings", arguments.readings, most=100)
    output = arguments.output and Output(arguments.output, arguments)
    store, state, wanted, prices, account, plates, cautions = asyncio.run(advance())
    rows, cols = wanted[:2] if isinstance(wanted, Waiting) else np.empty((2, 0), dtype=np.int64)
    if plates:
        rows, cols = plates[1].rows, plates[1].cols
    cells = Cells(rows, cols, np.full(len(rows), np.nan))
    costs = prices(rows, cols) if prices else None
    beside = {} if costs is None else {"price": [f"{price:.10g}" for price in costs]}
    beside |= _plate_columns(*plates) if plates else {}
    with output.open() if output else nullcontext(sys.stdout) as file:
        write_worklist(file, cells, store.matrix, filled=False, readings=readings, beside=beside)
    if costs is not None and len(costs):
        say(f"These cells cost {costs.sum():,.6g}.")
    say_cautions(cautions, but=PROVISIONAL)
    if account.limit is not None:
        say(account.summary())
    if isinstance(state, Waiting):
        say(f"Round {state.number} ({state.phase}): {len(cells):,} cells to measure.")
        say("Fill in value, or NA for a cell that cannot be measured. Empty ones are asked again.")
        if arguments.suggest is not None:
            say("These are the run's own cells: --suggest has to wait until it has finished.")
    elif arguments.suggest is not None:
        order = "" if plates else ", the most useful first"
        say(f"{len(cells):,} cells{order}. What you tell improves the predictions.")
    else:
        say_finished(state, arguments.session)
    if plates:
        _say_plates(plates[1], arguments.session, readings)


async def _check_output(output: Output, store: Store) -> None:
    """A worklist may also be replaced once the session has been told all that it holds."""
    if output.path.exists() and digest_of(output.path) in await store.read(load_told_files, False):
        output.may_replace |= has_only_readings(output.path)
    try:
        output.check()
    except FormatError as error:
        error.add_note("If it has readings that the session lacks, tell it first.")
        raise


def _plate_columns(plate: Plate, layout: Layout) -> dict[str, list[str]]:
    return {"plate": list(map(str, layout.plates)), "well": list(map(plate.name, layout.wells))}


def _say_plates(layout: Layout, session: Path, readings: int) -> None:
    numbers = np.unique(layout.plates).tolist()
    in_a_row = len(numbers) > 2 and numbers[-1] - numbers[0] < len(numbers)
    which = f"plates {numbers[0]} to {numbers[-1]}" if in_a_row else listing(numbers, "plate")
    if readings > 1:
        say(f"They are on {which}. Make {readings} copies of each plate, one for each reading.")
    else:
        command = command_line("tell", session, "GRID", "--plate", numbers[0])
        say(f"They are on {which}. To give a plate reader's file instead: {command}")


async def _hand_out(store: Store, cells: Waiting) -> None:
    if cells.rows.max(initial=0) >= store.matrix.shape[0]:
        raise ArgumentError(
            "this run is a stream, and has gone beyond the rows that the file names; "
            "go on with it in Python, by session.run()"
        )
    await commit_worklist(store, cells.run, cells.number, keys_of(cells))
