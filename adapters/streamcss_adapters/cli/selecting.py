"""The commands that measure: `select` and `resume`."""

import argparse
import asyncio
import json
import re
import secrets
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from streamcss import ArgumentError, InstrumentError, Ledger, Oracle, Selection, drive
from streamcss.arguments import whole_number
from streamcss.data.description import Description, describe
from streamcss.data.spec import SCALE_OPTIONS
from streamcss_adapters import Session
from streamcss_adapters.cli import aim_flags, flags, trust, wording_flags
from streamcss_adapters.cli.known import add_known, joined, read_known
from streamcss_adapters.cli.output import (
    command_line,
    print_best_cells,
    print_result,
    progress,
    say,
    say_cautions,
)
from streamcss_adapters.cli.picture import Picture, add_plot
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.rescue import Rescue
from streamcss_adapters.cli.sources import Source, add_measuring, add_source, file_behind
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.evaluations.scores import Scores
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import Results
from streamcss_adapters.sessions.money import summary
from streamcss_adapters.sessions.results import result_facts
from streamcss_adapters.signs import by_cell, with_limits

Outcome = tuple[Selection, Ledger]


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "select", select)
    add_source(parser)
    flags.add_method(parser)
    flags.add_column_constraints(parser)
    aim_flags.add_aims(parser)
    add_known(parser)
    parser.add_argument(
        "--session",
        type=Path,
        metavar="FILE",
        help="keeps every value and the log (default, for a function or a URL: a new file here)",
    )
    flags.add_json(parser)
    add_plot(parser)
    add_measuring(parser)
    add_reading(parser)
    wording_flags.add_wording(parser)

    parser = flags.add_command(commands, "resume", resume)
    flags.add_session(parser)
    flags.add_extension(parser)
    add_flag = flags.add_suggestions(parser, "measure")
    add_flag("--rounds", type=int, metavar="N", help="to spread them over (default: 5)")
    parser.add_argument("--source", help="where the matrix is now, if it has moved")
    parser.add_argument("--price", type=float, metavar="MONEY", help="of every cell from now on")
    parser.add_argument("--trust", action="store_true", help="use the source that the file names")
    flags.add_json(parser)
    add_plot(parser)
    add_measuring(parser)


def select(arguments: argparse.Namespace) -> None:
    """Choose columns from a file, a remote instrument or a function."""

    source = Source.of(arguments)
    if arguments.session is None and source.kind != "file":  # its values are paid for
        name = f"streamcss-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.db"
        arguments.session = Path(name)

    async def run(rescue: Rescue) -> Outcome:
        wording_flags.need_session(arguments)
        async with source.open(proxy=arguments.proxy, allow_http=arguments.allow_http) as oracle:
            if isinstance(file := file_behind(oracle), Scores):
                file.settled()
            matrix = describe(oracle)
            worklists = _known(matrix, source, arguments)
            known = joined(worklists, matrix)
            algorithm = flags.algorithm_from(arguments, matrix, known)
            if arguments.session is None:
                ledger = Ledger(price=arguments.price, limit=arguments.max_spend)
                result, _ = await _measure(
                    partial(drive, algorithm, oracle), source, arguments, ledger
                )
                signs = dict(file.signs) if file else {}
                for each in worklists.values():
                    signs |= by_cell(each.cells.rows, each.cells.cols, each.signs)
                return with_limits(result, signs), ledger
            async with _session(oracle, arguments, source, rescue) as session:
                say(f"Every value is kept in {arguments.session}.")
                await wording_flags.keep_in(session, arguments)
                await session.begin(algorithm, arguments.max_spend, list(worklists.values()))
                return await _measure(
                    partial(session.drive, algorithm), source, arguments, Ledger()
                )

    _report(run, arguments)
    if arguments.session is None:
        say("predict and report need a session: for those, run this with --session FILE.")
    else:
        say(f"Next: {command_line('report', arguments.session)}")


def _known(
    matrix: Description, source: Source, arguments: argparse.Namespace
) -> dict[Path, Results]:
    options = read_options(arguments)
    if source.kind != "file":
        return read_known(arguments.known, matrix, options)
    names = ("missing", "censored", "replicates", "accept_zeros")
    shared = {name: getattr(options, name) for name in names}
    try:  # the other flags speak of the source alone
        return read_known(arguments.known, matrix, ReadOptions(**shared))
    except FormatError as error:
        if re.search("--(decimal|encoding|delimiter|sheet)", str(error)):
            error.add_note(
                "Here that flag would apply to SOURCE. Save this file as plain UTF-8 CSV."
            )
        raise


def resume(arguments: argparse.Namespace) -> None:
    """Go on with a session's run, or extend a finished one."""

    async def run(rescue: Rescue) -> Outcome:
        async with Session.open(arguments.session) as session:
            state, ledger = session.state, Ledger()
            source = Source.stored_in(state).updated(arguments)
            wanted = flags.extension(arguments, state.matrix)
            if arguments.suggest is not None and wanted:
                raise ArgumentError("extend the run first, and then give --suggest on its own")
            is_over = state.going_on(arguments.run).result and arguments.suggest is None
            if is_over and not arguments.source and wanted.keys() <= {*SCALE_OPTIONS}:
                with suppress(InstrumentError):  # it does need more cells
                    result = await session.resume(arguments.run, ledger=ledger, **wanted)
                    say_cautions((await session.status(arguments.run, fits=False)).warnings)
                    return result, ledger
        if not source.location:
            raise ArgumentError(
                f"{arguments.session} does not say where its matrix is: give --source, or measure "
                f"by hand with {command_line('ask', arguments.session)}"
            )
        if not (arguments.source or arguments.trust):
            trust.check(source, arguments.session)
        reach = {"proxy": arguments.proxy, "allow_http": arguments.allow_http}
        async with (
            source.open(stored=state.matrix, **reach) as oracle,
            _session(oracle, arguments, source, rescue) as session,
        ):
            going_on = partial(session.resume, arguments.run, **wanted)
            if arguments.suggest is not None:
                count, by = (
                    whole_number("--suggest", arguments.suggest),
                    arguments.by or "uncertainty",
                )
                rounds = 5 if arguments.rounds is None else arguments.rounds
                more: Any = count, by, rounds, arguments.run, arguments.max_spend
                going_on = partial(session.follow_up, *more)
            return await _measure(going_on, source, arguments, Ledger())

    result = _report(run, arguments)
    if arguments.by and arguments.by != "uncertainty" and not arguments.json:
        print_best_cells(result, arguments.by.endswith("low"))


@asynccontextmanager
async def _session(
    oracle: Oracle, arguments: argparse.Namespace, source: Source, rescue: Rescue
) -> AsyncIterator[Session]:
    async with Session(oracle, arguments.session) as session:
        mark = Source.stored_in(session.state).mark or secrets.token_hex(16)
        trust.remember(source := replace(source, mark=mark))
        snps = {}  # so that new genotype files can be matched to these alleles
        if file := file_behind(oracle):
            rescue.signs = file.signs
            pairs = zip(file.col_labels or (), file.snps or (), strict=False)
            snps = {label: list(snp[:6]) for label, snp in pairs}
        tasks = {}  # so that new models can be run and scored as these were
        if isinstance(file, Scores):
            tasks = {name: asdict(task) for name, task in file.tasks.items()}
        stored = json.dumps(asdict(source))
        await session.remember(stored, arguments.price, snps=snps, evaluation_tasks=tasks)
        rescue.matrix = session.state.matrix
        try:
            yield session
        finally:
            if session.course and session.course.run != session.state.run().id:
                rescue.earlier_run = session.course.run
        if session.state.limit is not None:
            say(summary(session.state.spending()))


async def _measure(
    run: Callable[..., Coroutine[Any, Any, Selection]],
    source: Source,
    arguments: argparse.Namespace,
    ledger: Ledger,
) -> Outcome:
    how = {"max_pending": arguments.max_pending, "time_limit": arguments.time_limit}
    how["concurrency"] = source.measuring.get("concurrency")
    with progress() as on_event:
        return await run(ledger=ledger, on_event=on_event, **how), ledger


def _report(
    run: Callable[[Rescue], Coroutine[Any, Any, Outcome]], arguments: argparse.Namespace
) -> Selection:
    picture = arguments.plot and Picture(arguments)
    with Rescue(arguments.session) as rescue:
        result, ledger = asyncio.run(run(rescue))
    facts = result_facts(result) | {"session": arguments.session}
    print_result(facts, ledger.as_dict(), arguments.json)
    if picture:
        picture.of_result(result)
    return result
