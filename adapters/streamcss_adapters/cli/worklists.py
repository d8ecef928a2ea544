"""The commands for labs where a person measures: `init` and `ask`."""

import argparse
import asyncio
import sys
from contextlib import nullcontext
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from streamcss import ArgumentError, Cells
from streamcss.arguments import whole_number
from streamcss_adapters import Session
from streamcss_adapters.cli import aim_flags, flags, wording_flags
from streamcss_adapters.cli.known import add_known, joined, read_known
from streamcss_adapters.cli.output import command_line, say, say_cautions, say_notes
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.session_file import in_session
from streamcss_adapters.cli.telling import say_finished, say_suspects
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.plates import SHAPES, Plate
from streamcss_adapters.files.worklist import digest_of, has_only_readings, write_worklist
from streamcss_adapters.printable import number
from streamcss_adapters.sessions.bench import Worklist, check_rounds, check_shape
from streamcss_adapters.sessions.money import summary
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.status import PROVISIONAL

_HOW_TO_FILL = (
    "Fill in value, or NA for a cell that cannot be measured. Empty ones are asked again."
)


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
    flags.add_max_pending(parser.add_argument)
    flags.add_extension(parser)
    flags.add_suggestions(parser, "write")


def init(arguments: argparse.Namespace) -> None:
    """Start a session whose cells a person will measure."""
    matrix, plate = flags.matrix_from(arguments), _plate_from(arguments)
    check_shape(matrix.shape)
    if plate is not None:
        arguments.batch = len(plate.free_wells)
    known = read_known(arguments.known, matrix, read_options(arguments))
    algorithm = flags.algorithm_from(arguments, matrix, joined(known, matrix))
    check_rounds(algorithm)
    labels: dict[str, Any] = {"row_labels": matrix.row_labels, "col_labels": matrix.col_labels}

    async def start() -> None:
        async with Session.open(arguments.session, shape=matrix.shape, **labels) as session:
            if session.state.runs:
                raise session.state.error("it holds a session already; go on with streamcss ask")
            wells = {"wells": plate.size, "controls": list(plate.controls)} if plate else {}
            await session.remember(price=arguments.price, plate_format=wells)
            await session.begin(algorithm, arguments.max_spend, list(known.values()))
            await wording_flags.keep_in(session, arguments)
            if known:
                say_suspects(await session.status(fits=False), known)

    asyncio.run(start())
    limits = f"from at most {algorithm.budget:,} cells"
    if algorithm.price_list and algorithm.max_spend is not None:
        limits = f"{limits}, " if algorithm.budget < prod(matrix.shape) else ""
        limits += f"at a cost of at most {number(algorithm.max_spend, 6)}"
    say(f"Started: choosing {algorithm.n_columns} of {matrix.shape[1]:,} columns {limits}.")
    say_notes(algorithm.spec, matrix.cols)
    say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")


def _plate_from(arguments: argparse.Namespace) -> Plate | None:
    if arguments.batch in SHAPES:
        return Plate.with_controls(arguments.batch, ",".join(arguments.controls or []))
    if arguments.controls:
        raise ArgumentError("--controls goes with the size of a plate: --batch 96, 384 or 1536")
    return None


def ask(arguments: argparse.Namespace) -> None:
    """Write the cells to measure next as a CSV. When the run is over, it has the header alone."""

    if arguments.output and arguments.output.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ArgumentError("a worklist is written as CSV, which a spreadsheet opens: name it .csv")
    readings = whole_number("--readings", arguments.readings, most=100)
    output = arguments.output and Output(arguments.output, arguments)

    async def run(session: Session) -> None:
        matrix, number, count = session.state.matrix, arguments.run, arguments.suggest
        if output is not None:
            _check_output(output, session.state)
        wanted = flags.extension(arguments, matrix) | {"max_pending": arguments.max_pending}
        todo = own = await session.ask(run=number, **wanted)
        if count is not None and not len(own):
            by: Any = arguments.by or "uncertainty"
            count = whole_number("--suggest", count)
            todo = await session.suggest(count, by, run=own.run, max_spend=arguments.max_spend)
        cells = Cells(todo.rows, todo.cols, np.full(len(todo), np.nan))
        with output.open() if output else nullcontext(sys.stdout) as file:
            write_worklist(
                file, cells, matrix, filled=False, readings=readings, beside=_beside(todo)
            )
        status = await session.status(session.state.going_on(own.run).id, fits=not len(own))
        if status.spec and own.number == 2:  # it has just decided
            say_notes(status.spec, matrix.cols)
        if todo.prices is not None:
            say(f"These cells cost {todo.prices.sum():,.6g}.")
        say_cautions(status.warnings, but=PROVISIONAL)
        if status.spending.limit is not None:
            say(summary(status.spending))
        if len(own):
            say(f"Round {own.number} ({own.phase}): {len(own):,} cells to measure.")
            say(_HOW_TO_FILL)
            if count is not None:
                say("These are the run's own cells: --suggest has to wait until it has finished.")
        elif count is not None:
            order = "" if todo.plates else ", the most useful first"
            say(f"{len(todo):,} cells{order}. What you tell improves the predictions.")
        else:
            say_finished(status, arguments.session)
        if todo.plates:
            _say_plates(sorted({*todo.plates}), arguments.session, readings)

    in_session(arguments, run)


def _check_output(output: Output, state: State) -> None:
    """A worklist may also be replaced once the session has been told all that it holds."""
    if output.path.exists() and state.told_files.get(digest_of(output.path)) is False:
        output.may_replace |= has_only_readings(output.path)
    try:
        output.check()
    except FormatError as error:
        error.add_note("If it has readings that the session lacks, tell it first.")
        raise


def _beside(todo: Worklist) -> dict[str, list[str]]:
    columns = {} if todo.prices is None else {"price": [f"{price:.10g}" for price in todo.prices]}
    if todo.plates and todo.wells:
        columns |= {"plate": list(map(str, todo.plates)), "well": todo.wells}
    return columns


def _say_plates(numbers: list[int], session: Path, readings: int) -> None:
    in_a_row = len(numbers) > 2 and numbers[-1] - numbers[0] < len(numbers)
    which = f"plates {numbers[0]} to {numbers[-1]}" if in_a_row else listing(numbers, "plate")
    if readings > 1:
        say(f"They are on {which}. Make {readings} copies of each plate, one for each reading.")
    else:
        command = command_line("tell", session, "GRID", "--plate", numbers[0])
        say(f"They are on {which}. To give a plate reader's file instead: {command}")
