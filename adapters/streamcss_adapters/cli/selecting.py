"""The commands that measure: `select` and `resume`."""

import argparse
import asyncio
from functools import partial
from pathlib import Path

from streamcss import ArgumentError, Ledger, Selection, drive
from streamcss.driver.oracle import describe
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, print_result, progress
from streamcss_adapters.cli.rescue import Rescue
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.worklist import read_worklist
from streamcss_adapters.sessions.history import result_facts
from streamcss_adapters.sessions.session import Session
from streamcss_adapters.storage.matrix_record import MatrixRecord, load_source, save_source
from streamcss_adapters.storage.store import Store


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "select", select)
    parser.add_argument("source", metavar="SOURCE", help="a file")
    flags.add_method(parser)
    flags.add_column_constraints(parser)
    parser.add_argument("--known", type=Path, metavar="FILE", help="a worklist of cells in hand")
    parser.add_argument(
        "--session", type=Path, metavar="FILE", help="keep every value and the log in this file"
    )
    flags.add_json(parser)
    flags.add_reading(parser)

    parser = flags.add_command(commands, "resume", resume)
    flags.add_session(parser)
    flags.add_extension(parser)
    parser.add_argument("--source", help="where the matrix is now, if it has moved")
    flags.add_json(parser)


def select(arguments: argparse.Namespace) -> None:
    """Choose columns from a matrix."""
    source, ledger = Source.of(arguments), Ledger()

    async def run() -> Selection:
        async with source.open() as oracle:
            about = describe(oracle)
            matrix = MatrixRecord(about.shape, about.row_labels, about.col_labels)
            known = arguments.known and read_worklist(arguments.known, matrix, ReadOptions()).cells
            algorithm = flags.algorithm_from(arguments, matrix.shape, matrix.col_labels, known)
            with progress() as on_event:
                if arguments.session is None:
                    return await drive(algorithm, oracle, ledger=ledger, on_event=on_event)
                async with Session(oracle, arguments.session) as session:
                    await _remember(session, source)
                    rescue.matrix = matrix
                    return await session.drive(algorithm, ledger=ledger, on_event=on_event)

    with Rescue(arguments.session) as rescue:
        result = asyncio.run(run())
    print_result(result_facts(result), ledger.as_dict(), arguments.json)


def resume(arguments: argparse.Namespace) -> None:
    """Go on with a session's run, or extend a finished one."""
    ledger = Ledger()

    async def run() -> Selection:
        async with Store(arguments.session) as store:
            stored = await store.database.read(partial(load_source, store.database))
        if stored is None and arguments.source is None:
            raise ArgumentError(
                f"{arguments.session} does not say where its matrix is: give --source, or measure "
                f"by hand with {command_line('ask', arguments.session)}"
            )
        source = Source(**(stored or {"location": ""}))
        source.location = arguments.source or source.location
        async with source.open() as oracle, Session(oracle, arguments.session) as session:
            await _remember(session, source)
            rescue.matrix = store.matrix
            with progress() as on_event:
                return await session.resume(
                    arguments.run,
                    n_columns=arguments.columns,
                    budget=arguments.budget,
                    ledger=ledger,
                    on_event=on_event,
                )

    with Rescue(arguments.session) as rescue:
        result = asyncio.run(run())
    print_result(result_facts(result), ledger.as_dict(), arguments.json)


async def _remember(session: Session, source: Source) -> None:
    database = session._store.database
    await database.write(partial(save_source, database, source.as_json()))
