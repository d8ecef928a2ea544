"""The commands that measure: `select` and `resume`."""

import argparse
import asyncio
import re
import secrets
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from dataclasses import asdict, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from streamcss import Algorithm, ArgumentError, Cells, FollowUp, Ledger, Oracle, Selection, drive
from streamcss.arguments import whole_number
from streamcss.description import Description, describe
from streamcss_adapters.cli import aim_flags, flags, trust, wording_flags
from streamcss_adapters.cli.known import add_known, joined, read_known
from streamcss_adapters.cli.output import (
    command_line,
    print_best_cells,
    print_result,
    progress,
    say,
)
from streamcss_adapters.cli.picture import Picture, add_plot
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.rescue import Rescue
from streamcss_adapters.cli.sources import Source, add_measuring, add_source, file_behind
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import Worklist
from streamcss_adapters.sessions.account import Account, SessionLimitError
from streamcss_adapters.sessions.bounds import keep_signs_of
from streamcss_adapters.sessions.by_hand import advance, tell
from streamcss_adapters.sessions.cautions import cautions_of
from streamcss_adapters.sessions.earlier_results import plan_anew
from streamcss_adapters.sessions.extending import resumed_or_extended, set_limit, within_new_limit
from streamcss_adapters.sessions.following_up import follow_up_of
from streamcss_adapters.sessions.history import History, result_facts
from streamcss_adapters.sessions.session import Session
from streamcss_adapters.sessions.snps import keep_snps_of
from streamcss_adapters.sessions.successors import latest_in_line
from streamcss_adapters.signs import by_cell, with_limits
from streamcss_adapters.storage.matrix import save_source
from streamcss_adapters.storage.runs import SUGGESTED, load_run, load_runs
from streamcss_adapters.storage.store import Store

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
        aim_flags.refuse_both_prices(arguments)
        wording_flags.need_session(arguments)
        async with source.open(proxy=arguments.proxy, allow_http=arguments.allow_http) as oracle:
            matrix = describe(oracle)
            worklists = _known(matrix, source, arguments)
            known = joined(worklists, matrix)
            algorithm = flags.algorithm_from(arguments, matrix, known)
            if arguments.session is None:
                result, ledger = await _measure(partial(drive, algorithm, oracle), source, 0.0)
                signs = dict(file.signs) if (file := file_behind(oracle)) else {}
                for each in worklists.values():
                    signs |= by_cell(each.cells.rows, each.cells.cols, each.signs)
                return with_limits(result, signs), ledger
            async with _session(oracle, arguments.session, source, rescue) as (session, spent):
                say(f"Every value is kept in {arguments.session}.")
                await wording_flags.keep_in(session.store, arguments)
                for path, worklist in worklists.items():  # so that no other run buys them
                    await tell(session.store, worklist, path, correct=False, known=True)
                if arguments.max_spend is not None:
                    plan = partial(_planned_with, arguments, matrix, known)
                    algorithm = await within_new_limit(
                        session.store, algorithm, arguments.max_spend, plan
                    )
                return await _measure(partial(session.drive, algorithm), source, spent)

    _report(run, arguments)
    if arguments.session is None:
        say("predict and report need a session: for those, run this with --session FILE.")
    else:
        say(f"Next: {command_line('report', arguments.session)}")


def _planned_with(
    arguments: argparse.Namespace, matrix: Description, known: Cells | None, money: float
) -> Algorithm:
    changed = argparse.Namespace(**vars(arguments) | {"max_spend": money})
    return flags.algorithm_from(changed, matrix, known)


def _known(
    matrix: Description, source: Source, arguments: argparse.Namespace
) -> dict[Path, Worklist]:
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
    extends = (arguments.columns, arguments.budget, arguments.max_spend) != (None, None, None)
    if arguments.suggest is None and (arguments.by or arguments.rounds is not None):
        raise ArgumentError("--by and --rounds go with --suggest N")
    if arguments.suggest is not None and (
        not flags.only_suggests(arguments)
        or (arguments.center, arguments.scale, arguments.log, arguments.log_column) != (None,) * 4
    ):
        raise ArgumentError("extend the run first, and then give --suggest on its own")

    async def run(rescue: Rescue) -> Outcome:
        async with Store(arguments.session, write=True) as store:
            source = (await Source.stored_in(store)).updated(arguments)
            measures = arguments.source or extends or arguments.suggest is not None
            if not measures and (result := await _finished(store, arguments)):
                for words in await cautions_of(await History.load(store, arguments.run)):
                    say(f"warning: {words}")
                (ledger := Ledger()).cached = result.cells_measured
                return result, ledger
        if not source.location:
            raise ArgumentError(
                f"{arguments.session} does not say where its matrix is: give --source, or measure "
                f"by hand with {command_line('ask', arguments.session)}"
            )
        if not (arguments.source or arguments.trust):
            trust.check(source, arguments.session)
        extension = {"n_columns": arguments.columns, "budget": arguments.budget}
        extension["max_spend"] = arguments.max_spend
        async with (
            source.open(
                proxy=arguments.proxy, allow_http=arguments.allow_http, stored=store.matrix
            ) as oracle,
            _session(oracle, arguments.session, source, rescue) as (session, spent),
        ):
            extension |= flags.scale_options(arguments, session.store.matrix)
            await plan_anew(await History.load(session.store, arguments.run))
            going_on = partial(session.resume, arguments.run, **extension)
            if arguments.suggest is not None:
                going_on = await _following_up(session, arguments)
            return await _measure(going_on, source, spent)

    result = _report(run, arguments)
    if arguments.by and arguments.by != "uncertainty" and not arguments.json:
        print_best_cells(result, arguments.by.endswith("low"))


async def _following_up(session: Session, arguments: argparse.Namespace) -> partial[Any]:
    """The same command again goes on with a follow-up that was interrupted."""
    if arguments.max_spend is not None:
        await set_limit(session.store, arguments.max_spend)
    store, number = session.store, arguments.run
    if (await History.load(store, number)).is_outdated():
        await _finished(store, arguments)
        number = number and await latest_in_line(store, number)
    history = await History.load(store, number)
    by: Any = arguments.by or "uncertainty"
    run, count = history.run, whole_number("--suggest", arguments.suggest)
    if run.result is None:
        if (run.method, run.options.get("by"), run.budget) != (FollowUp.method, by, count):
            raise ArgumentError(f"run {run.id} has to finish first: resume it without --suggest")
        return partial(session.resume, run.id)
    rounds = 5 if arguments.rounds is None else arguments.rounds
    session.same_sample = True
    return partial(session.drive, await follow_up_of(history, count, by, rounds))


async def _finished(store: Store, arguments: argparse.Namespace) -> Selection | None:
    """The result of a run that needs no more cells."""
    run = await latest_in_line(store, (await store.read(load_run, arguments.run)).id)
    if (await store.read(load_run, run)).result is None:
        return None
    scales = flags.scale_options(arguments, store.matrix)
    run = await resumed_or_extended(store, arguments.run and run, None, None, None, scales)
    return state if isinstance(state := await advance(store, run), Selection) else None


@asynccontextmanager
async def _session(
    oracle: Oracle, path: Path, source: Source, rescue: Rescue
) -> AsyncIterator[tuple[Session, float]]:
    """The open session, and what its runs have cost so far, with the suggestions that are out."""
    async with Session(oracle, path) as session:
        mark = (await Source.stored_in(session.store)).mark or secrets.token_hex(16)
        trust.remember(source := replace(source, mark=mark))
        await session.store.write(save_source, asdict(source))
        await keep_signs_of(session.store, file_behind(oracle))
        await keep_snps_of(session.store, file_behind(oracle))
        rescue.signs = session.store.source_signs
        runs = await session.store.read(load_runs)
        rescue.matrix = session.store.matrix
        try:
            account = await Account.load(session.store)
            suggestions = [run.id for run in runs if run.origin == SUGGESTED]
            yield session, account.total + account.price_of(account.cells_out(suggestions))
            if (account := await Account.load(session.store)).limit is not None:
                say(account.summary())
        except SessionLimitError as error:
            rescue.matrix = None  # its advice would be about --max-cost
            if logged_run := session.last_run:
                words = "resume", path, "--run", logged_run.id, "--max-spend", "MORE"
                error.add_note(f"To go on: {command_line(*words)}")
            raise
        finally:
            if (logged_run := session.last_run) and logged_run.id in [run.id for run in runs[:-1]]:
                rescue.earlier_run = logged_run.id


async def _measure(
    run: Callable[..., Coroutine[Any, Any, Selection]], source: Source, spent: float
) -> Outcome:
    settings = source.measuring
    ledger = Ledger(price=settings.get("price"), limit=settings.get("max_cost"))
    ledger.cost = spent  # the limit is on all the session's bills
    with progress() as on_event:
        result = await run(
            concurrency=settings.get("concurrency"), ledger=ledger, on_event=on_event
        )
    ledger.cost = round(ledger.cost - spent, 9) if spent else ledger.cost
    return result, ledger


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
