"""The commands that measure: `select` and `resume`."""

import asyncio
import json
import re
import secrets
import signal
import sys
import tempfile
from argparse import Namespace
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import asdict
from datetime import datetime
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from streamcss import (
    ArgumentError,
    BudgetError,
    Cells,
    InstrumentError,
    Ledger,
    LimitError,
    Oracle,
    Selection,
    drive,
)
from streamcss.arguments import whole_number
from streamcss.data.description import Description, describe
from streamcss.data.spec import SCALE_OPTIONS
from streamcss_adapters import Session, plots
from streamcss_adapters.cli import inputs
from streamcss_adapters.cli.inputs import given
from streamcss_adapters.cli.output import (
    command_line,
    print_result,
    print_table,
    progress,
    say,
    say_cautions,
    say_spending,
)
from streamcss_adapters.cli.overwriting import new_figure, save_figure
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.cli.user_state import write_record
from streamcss_adapters.errors import FormatError, StorageError
from streamcss_adapters.files.evaluations.scores import Scores
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.spreadsheet import replacing
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.printable import hidden_in_words
from streamcss_adapters.sessions.results import result_facts
from streamcss_adapters.signs import Signs, by_cell, signs_at, with_limits


def select(arguments: Namespace) -> None:
    """Choose columns from a file, a remote instrument or a function."""
    source = Source.of(arguments)
    if arguments.session is None and source.kind != "file":  # its values are paid for
        name = f"streamcss-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.db"
        arguments.session = Path(name)
    if arguments.session is None:
        why = "is for the report, which needs --session FILE"
        inputs.refuse(arguments, why, *inputs.WORDING_FLAGS)
    job = Job(arguments)

    async def run() -> Selection:
        async with source.open(arguments) as (oracle, file):
            if isinstance(file, Scores):
                file.settled()
            matrix = describe(oracle)
            known = _read_known(arguments, matrix, file)
            algorithm = inputs.algorithm_from(arguments, matrix, known)
            if arguments.session is None and file:
                job.ledger = Ledger(price=arguments.price, limit=arguments.max_spend)
                signs = dict(file.signs)
                for each in known.values():
                    signs |= by_cell(each.cells.rows, each.cells.cols, each.signs)
                return with_limits(await job.measure(source, drive, algorithm, oracle), signs)
            async with job.session(source, oracle, file) as session:
                say(f"Every value is kept in {arguments.session}.")
                await inputs.keep_wording(session, arguments)
                await session.begin(algorithm, arguments.max_spend, list(known.values()))
                return await job.measure(source, session.drive, algorithm)

    job.run(run)
    if arguments.session is None:
        say("predict and report need a session: for those, run this with --session FILE.")
    else:
        say(f"Next: {command_line('report', arguments.session)}")


def _read_known(arguments: Namespace, matrix: Description, file: Matrix | None) -> inputs.Known:
    if file is None:
        return inputs.read_known(arguments, matrix, inputs.read_options(arguments))
    shared = given(arguments, "missing", "censored", "replicates", "accept_zeros")
    try:  # the other flags speak of the source alone
        return inputs.read_known(arguments, matrix, ReadOptions(**shared))
    except FormatError as error:
        if re.search("--(decimal|encoding|delimiter|sheet)", str(error)):
            error.add_note("That flag would apply to SOURCE. Save this file as plain UTF-8 CSV.")
        raise


def resume(arguments: Namespace) -> None:
    """Go on with a session's run, or extend a finished one."""
    job, path, number, count = Job(arguments), arguments.session, arguments.run, arguments.suggest
    by = arguments.by or "uncertainty"

    async def run() -> Selection:
        async with Session.open(path) as session:
            state = session.state
            source = Source.stored_in(state).updated(arguments)
            wanted = inputs.extension(arguments, state.matrix)
            if count is not None and wanted:
                raise ArgumentError("extend the run first, and then give --suggest on its own")
            is_over = state.going_on(number).result and count is None
            if is_over and not arguments.source and wanted.keys() <= {*SCALE_OPTIONS}:
                with suppress(InstrumentError):  # it does need more cells
                    result = await session.resume(number, ledger=job.ledger, **wanted)
                    say_cautions((await session.status(number, fits=False)).warnings)
                    return result
                job.ledger = Ledger()
        if not source.location:
            raise ArgumentError(
                f"{path} does not say where its matrix is: give --source, or measure by hand with "
                f"{command_line('ask', path)}"
            )
        if not (arguments.source or arguments.trust):
            source.check_trust(path)
        async with (
            source.open(arguments, state.matrix) as opened,
            job.session(source, *opened) as session,
        ):
            if count is None:
                return await job.measure(source, partial(session.resume, number, **wanted))
            rounds = 5 if arguments.rounds is None else arguments.rounds
            more = whole_number("--suggest", count), by, rounds, number, arguments.max_spend
            return await job.measure(source, session.follow_up, *more)

    result = job.run(run)
    if by != "uncertainty" and not arguments.json:
        _print_best_cells(result, by.endswith("low"))


def _print_best_cells(result: Selection, is_low: bool) -> None:
    if result.scale or np.isnan(result.measured.values).all():  # units differ, or no values
        return
    best, matrix = result.best_cells(by="low" if is_low else "high"), result.matrix
    names = matrix.rows.names(best.found.rows), matrix.cols.names(best.found.cols)
    values = (f"{value:g}" for value in best.found.values)
    print("The best measured cells:")
    print_table(("row", "column", "value"), *zip(*names, values, strict=True))
    print(f"Unmeasured cells that are as good: {hidden_in_words(*best.hidden[1:])}.")


class Job:
    """One command's measuring. If that stops early, no value is lost, and it says how to go on."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.ledger = arguments, Ledger()
        self._matrix: Description | None = None  # once a session can begin to measure
        self._signs: Signs = {}  # of the source's cells
        self._to_go_on: list[object] = ["resume", arguments.session]

    def run(self, work: Callable[[], Any]) -> Selection:
        """Runs the async function, and prints the result that it gives."""
        arguments = self.arguments
        figure = new_figure(arguments)
        try:
            with _signals_as_ctrl_c():
                result: Selection = asyncio.run(work())
        except BaseException as error:
            if self._matrix and type(error) not in (ArgumentError, BudgetError, FormatError):
                if isinstance(error, StorageError) and error.measured:
                    saved = _rescue(error.measured, self._matrix, self._signs)
                    tell = command_line("tell", arguments.session, saved)
                    error.add_note(f"To store the values in hand: {tell}")
                if isinstance(error, LimitError):
                    self._to_go_on += "--max-spend", "MORE"
                error.add_note(f"To go on: {command_line(*self._to_go_on)}")
            raise
        facts = result_facts(result) | {"session": arguments.session}
        print_result(facts, self.ledger.as_dict(), arguments.json)
        if figure:
            save_figure(plots.plot_selection(result, figure), arguments)
        return result

    @asynccontextmanager
    async def session(
        self, source: Source, oracle: Oracle, file: Matrix | None
    ) -> AsyncIterator[Session]:
        """The session, which then knows how to reach this source again."""
        snps, tasks = {}, {}
        if file:  # so that new genotype files can be matched to these alleles
            pairs = zip(file.col_labels or (), file.snps or (), strict=False)
            snps, self._signs = {label: list(snp[:6]) for label, snp in pairs}, file.signs
        if isinstance(file, Scores):  # so that new models can be run and scored as these were
            tasks = {name: asdict(task) for name, task in file.tasks.items()}
        async with Session(oracle, self.arguments.session) as session:
            source.mark = Source.stored_in(session.state).mark or secrets.token_hex(16)
            if not file:
                write_record(source.trust_record(), "")
            stored = json.dumps(asdict(source))
            await session.remember(stored, self.arguments.price, snps=snps, evaluation_tasks=tasks)
            self._matrix = session.state.matrix
            try:
                yield session
            finally:
                if session.course and session.course.run != session.state.run().id:
                    self._to_go_on += "--run", session.course.run
            say_spending(session.state)

    async def measure(
        self, source: Source, method: Callable[..., Awaitable[Selection]], *first: object
    ) -> Selection:
        """Calls `drive`, or a method that has its keywords."""
        how = given(self.arguments, "max_pending", "time_limit")
        how["concurrency"] = source.measuring.get("concurrency")
        with progress() as on_event:
            return await method(*first, ledger=self.ledger, on_event=on_event, **how)


def _signals_as_ctrl_c() -> ExitStack:
    """Within it, a `kill` or a terminal that closes stops the run as Ctrl-C does."""
    restoring = ExitStack()
    with suppress(ValueError):  # only the main thread can take signals
        for number in signal.Signals:  # by name, since no system has them all
            is_ending = number.name in ("SIGTERM", "SIGHUP", "SIGBREAK")
            if is_ending and signal.getsignal(number) == signal.SIG_DFL:
                restoring.callback(signal.signal, number, signal.signal(number, _interrupt))
    return restoring


def _interrupt(number: int, frame: FrameType | None) -> None:
    if callable(handler := signal.getsignal(signal.SIGINT)):
        handler(signal.SIGINT, frame)
        return
    # In a background job Ctrl-C is ignored, and asyncio has set no handler of its own.
    try:  # between two tasks, and not in the middle of one
        asyncio.get_running_loop().call_soon_threadsafe(signal.default_int_handler, number, frame)
    except RuntimeError:
        raise KeyboardInterrupt from None


def _rescue(cells: Cells, matrix: Description, signs: Signs) -> Path | str:
    """Saves the values that a full disk has refused, and says where."""
    write = partial(write_worklist, filled=True, signs=signs_at(cells, signs))
    for folder in Path.cwd(), None:  # the second is the system's, perhaps on another disk
        path = Path(folder or tempfile.gettempdir(), f"streamcss-rescue-{secrets.token_hex(4)}.csv")
        with suppress(FormatError):
            with replacing(path) as file:
                write(file, cells, matrix)
            return path
    write(sys.stderr, cells, matrix)
    return "a copy of the lines above"
