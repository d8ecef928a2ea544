"""The commands for labs where a person measures, from `init` to `add`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from streamcss import ArgumentError, Cells
from streamcss.arguments import optional_count, whole_number
from streamcss.readings.concerns import verdict
from streamcss.readings.screening import Suspects
from streamcss_adapters import Session
from streamcss_adapters.cli import inputs
from streamcss_adapters.cli.inputs import in_session, read_options
from streamcss_adapters.cli.output import (
    command_line,
    say,
    say_about,
    say_cautions,
    say_decisions,
    say_spending,
    score_lines,
)
from streamcss_adapters.cli.overwriting import Output, open_output
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.plates import SHAPES, Plate
from streamcss_adapters.files.reader import read_matrix
from streamcss_adapters.files.spreadsheet import replacing, write_csv
from streamcss_adapters.files.worklist import (
    NoHeadingsError,
    Results,
    digest_of,
    filled_sheet,
    has_only_readings,
    read_results,
    write_worklist,
)
from streamcss_adapters.printable import number
from streamcss_adapters.sessions.bench import Worklist, check_rounds, check_shape
from streamcss_adapters.sessions.plates import plate_of, read_grid
from streamcss_adapters.sessions.results import PROVISIONAL, TO_SETTLE, Status
from streamcss_adapters.sessions.state import Run, State
from streamcss_adapters.storage.keys import keys_of

_FEW_GAPS = 10  # so many NA are plausible anywhere


def init(arguments: Namespace) -> None:
    """Start a session whose cells a person will measure."""
    matrix, wells = inputs.matrix_from(arguments), {}
    check_shape(matrix.shape)
    if arguments.batch in SHAPES:
        plate = Plate.with_controls(arguments.batch, ",".join(arguments.controls))
        wells = {"wells": plate.size, "controls": list(plate.controls)}
        arguments.batch = len(plate.free_wells)
    elif arguments.controls:
        raise ArgumentError("--controls goes with the size of a plate: --batch 96, 384 or 1536")
    known = inputs.read_known(arguments, matrix, read_options(arguments))
    algorithm = inputs.algorithm_from(arguments, matrix, known)
    check_rounds(algorithm)

    async def run(session: Session) -> None:
        if session.state.runs:
            raise session.state.error("it holds a session already; go on with streamcss ask")
        await session.remember(price=arguments.price, plate_format=wells)
        await session.begin(algorithm, arguments.max_spend, list(known.values()))
        await inputs.keep_wording(session, arguments)
        _say_suspects(status := await session.status(fits=False), known)
        limits = _limits_of(session.state.run())
        say(f"Started: choosing {algorithm.n_columns} of {matrix.shape[1]:,} columns{limits}.")
        say_decisions(status)
        _say_to_ask(arguments)

    in_session(
        arguments,
        run,
        shape=matrix.shape,
        row_labels=matrix.row_labels,
        col_labels=matrix.col_labels,
    )


def _limits_of(run: Run) -> str:
    """Such as " with at most 900 cells, at a cost of at most 500"."""
    limits = []
    if run.is_limited_by_cells:
        more = f"more cells ({run.carried + run.budget:,} in all)" if run.parent else "cells"
        limits.append(f" with at most {run.budget:,} {more}")
    if (money := run.options.get("max_spend")) is not None:
        limits.append(f" at a cost of at most {number(money, 6)}")
    return ",".join(limits)


def ask(arguments: Namespace) -> None:
    """Write the cells to measure next as a CSV. When the run is over, it has the header alone."""
    readings = whole_number("--readings", arguments.readings, most=100)
    count = optional_count("--suggest", arguments.suggest)

    async def run(session: Session) -> None:
        matrix = session.state.matrix
        if arguments.output:
            _check_worklist_file(arguments, session.state)
        wanted = inputs.extension(arguments, matrix) | inputs.given(arguments, "run", "max_pending")
        todo = own = await session.ask(**wanted)
        if count and not own:
            how = inputs.given(arguments, "by", "max_spend")
            todo = await session.suggest(count, run=own.run, **how)
        cells, beside = Cells(todo.rows, todo.cols, np.full(len(todo), np.nan)), {}
        if todo.prices is not None:
            beside["price"] = [f"{price:.10g}" for price in todo.prices]
        if todo.plates and todo.wells:
            beside.update(plate=[*map(str, todo.plates)], well=todo.wells)
        with open_output(arguments) as file:
            write_worklist(file, cells, matrix, filled=False, readings=readings, beside=beside)

        status = await session.status(session.state.going_on(own.run).id, fits=not own)
        if own.number == 2:  # it has just decided
            say_decisions(status)
        if todo.prices is not None:
            say(f"These cells cost {todo.prices.sum():,.6g}.")
        say_cautions(status.warnings, but=PROVISIONAL)
        say_spending(status.state)
        if own:
            say(
                f"Round {own.number} ({own.phase}): {len(own):,} cells to measure.",
                "Fill in value, or NA for a cell that cannot be measured. Empty ones are asked "
                "again.",
            )
            if count:
                say("These are the run's own cells: --suggest has to wait until it has finished.")
        elif count:
            order = "" if todo.plates else ", the most useful first"
            say(f"{len(todo):,} cells{order}. What you tell improves the predictions.")
        else:
            _say_finished(status, arguments)
        if plates := sorted(set(todo.plates or ())):
            command = command_line("tell", arguments.session, "GRID", "--plate", plates[0])
            advice = f"To give a plate reader's file instead: {command}"
            if readings > 1:
                advice = f"Make {readings} copies of each plate, one for each reading."
            say(f"They are on {listing(plates, 'plate')}. {advice}")

    in_session(arguments, run)


def _check_worklist_file(arguments: Namespace, state: State) -> None:
    """A worklist may also be replaced once the session has been told all that it holds."""
    path = arguments.output
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ArgumentError("a worklist is written as CSV, which a spreadsheet opens: name it .csv")
    output = Output(path, arguments)
    if path.exists() and state.told_files.get(digest_of(path)) is False:
        arguments.overwrite |= has_only_readings(path)
    try:
        output.check()
    except FormatError as error:
        error.add_note("If it has readings that the session lacks, tell it first.")
        raise


def tell(arguments: Namespace) -> None:
    """Store the values of a file: all of them or, if one is at fault, none."""

    async def run(session: Session) -> None:
        try:
            results = _read_results(arguments, session.state)
            _refuse_blanks_as_na(arguments, results.cells)
            told = await session.tell(results, correct=arguments.correct)
        except FormatError as error:
            raise FormatError(f"{error}. Nothing of this file was stored.") from error
        say_about(arguments.results, *results.notes)
        status = await session.status(fits=False)
        said = _say_suspects(status, {arguments.results: results})
        counts = {
            "stored before": told.repeated,
            "corrected": told.corrected,
            "readings kept as replicates": len(results.readings),
            "marked as not measurable": np.isnan(results.cells.values).sum(),
            "not asked for": told.unasked,
            "still empty": results.unfilled,
        }
        details = "".join(f", {count:,} {words}" for words, count in counts.items() if count)
        print(f"{told.new:,} new values{details}.")
        if told.corrected:
            say("Results that rest on the old values are out of date until you ask or resume.")
        if status.has_prices and told.unasked:
            say("Cells that were not asked for are billed too; those of init --known are not.")
        if told.waiting is not None and status.finished:
            say_cautions(words for words in status.warnings if words not in said)
        if status.run:
            await _say_what_is_next(session, told.waiting, arguments)

    in_session(arguments, run)


def _read_results(arguments: Namespace, state: State) -> Results:
    path, options = arguments.results, read_options(arguments)
    if arguments.plate is not None:
        return read_grid(state, arguments.plate, path, options, arguments.grid, arguments.correct)
    inputs.refuse(arguments, "goes with --plate N", "grid")
    try:
        return read_results(path, state.matrix, options)
    except FormatError as error:
        if plate_of(state) and isinstance(error.__cause__, NoHeadingsError):
            raise FormatError(f"{error}; if it is a plate's grid, say --plate N") from None
        raise


def _refuse_blanks_as_na(arguments: Namespace, cells: Cells) -> None:
    """R and a spreadsheet's look-up write NA for a blank. A dead row or column is plausible."""
    gaps = cells.where(np.isnan(cells.values))
    are_many = len(gaps) > max(len(cells) / 2, _FEW_GAPS)
    if are_many and np.ptp(gaps.rows) and np.ptp(gaps.cols) and not arguments.missing:
        raise FormatError(
            f"{arguments.results}: {len(gaps):,} of its {len(cells):,} values are NA, which means "
            "that a cell cannot be measured; empty those that are still to come, or say "
            "--missing=NA"
        )


def _say_suspects(status: Status, files: dict[Path, Results]) -> list[str]:
    """Names the readings that look wrong, by their places in the files that were just stored.

    Returns the warnings that this has covered."""
    said = []
    for suspects, warning in status.suspects:
        for path, results in files.items():
            if places := _places_of(suspects, results):
                say_about(path, f"warning: {places}: {verdict(suspects)}. {TO_SETTLE}")
                said.append(warning)
        if suspects.is_stretch and warning not in said:
            say(f"warning: in an earlier file, {warning}")
            said.append(warning)
    return said


def _places_of(suspects: Suspects, results: Results) -> str:
    """Empty if none of them is in this file."""
    places = np.flatnonzero(np.isin(keys_of(results.cells), keys_of(suspects.cells))).tolist()
    if not (suspects.is_stretch and places):
        values = results.cells.values
        return listing([f"{results.place(at)} has {values[at]:g}" for at in places], "")
    first, last = places[0], places[-1]
    if 2 * len(places) < last - first:  # the sheet is in another order
        return (
            f"about {len(places):,} values of one plate or stretch, such as {results.place(first)}"
        )
    return f"the values from about {results.place(first)} to {results.place(last)}"


def confirm(arguments: Namespace) -> None:
    """Say that readings which were set aside are right, so that they are used."""

    async def run(session: Session) -> None:
        rows, cols = session.state.matrix.rows, session.state.matrix.cols
        cells = [[rows.of_label(row), cols.of_label(col)] for row, col in arguments.cell]
        count = await session.confirm(np.array(cells) if cells else None)
        print(f"{count:,} reading{'s' * (count != 1)} confirmed.")
        if count:
            waiting = await session.ask() if session.state.run().result else None
            await _say_what_is_next(session, waiting, arguments)

    in_session(arguments, run)


def fill(arguments: Namespace) -> None:
    """Fill in a sheet's empty values from a table, for a dry run."""
    path, source = arguments.path, arguments.table
    if path.exists() and source.exists() and path.samefile(source):
        raise ArgumentError(f"{path} is where the data is read from; fill in another sheet")
    if holds_genotypes(source):  # the sheet does not say which session it is for
        raise ArgumentError(
            f"{source} has genotypes, whose signs depend on the session's alleles and strand; give "
            "it to predict, which matches them, or to select or resume --source"
        )
    table = read_matrix(source, read_options(arguments))
    say_about(source, *table.notes)
    lines, count = filled_sheet(path, table)
    if count:
        with replacing(path) as file:
            write_csv(file, None, lines)
    say(f"Filled in {count:,} values of {path}.")


def add(arguments: Namespace) -> None:
    """Add rows or columns to a session, which goes on from all that was measured."""

    async def run(session: Session) -> None:
        old, source = session.state.matrix, Source.stored_in(session.state)
        rows = inputs.labels_in(arguments.row_names, arguments.encoding, old.rows)
        cols = inputs.labels_in(arguments.column_names, arguments.encoding, old.cols)
        options = inputs.given(arguments, "cells", "shape", "max_spend")
        if matrix := await session.grown(rows, cols, arguments.shape):
            options |= inputs.side_options(arguments, matrix)
        session.is_by_hand = not source.location
        await session.add(row_labels=rows, col_labels=cols, **options)
        if matrix is None:
            return
        say(f"The matrix is now {matrix.shape[0]:,} x {matrix.shape[1]:,}.")
        if count := len((new := session.state.run()).awaited):
            say(f"The round that is out stays valid, and lacks {count:,} cells.")
        say(f"The run goes on{_limits_of(new)}.")
        say_spending(session.state)
        _say_to_ask(arguments)
        if source.location:
            resume = command_line("resume", arguments.session)
            say(f"Or, once {source} has the new part at its end: {resume}")

    in_session(arguments, run)


async def _say_what_is_next(
    session: Session, waiting: Worklist | None, arguments: Namespace
) -> None:
    if waiting is None:
        say("The run has to be worked out again from the values that are stored now.")
    elif not waiting:
        _say_finished(await session.status(waiting.run), arguments)
        return
    elif waiting.run:
        say(f"Round {waiting.number} still lacks {len(waiting):,} cells.")
    else:
        say(
            "Nothing that was asked for is open. "
            f"Round {waiting.number} has {len(waiting):,} cells."
        )
    _say_to_ask(arguments)


def _say_to_ask(arguments: Namespace) -> None:
    say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")


def _say_finished(status: Status, arguments: Namespace) -> None:
    result = inputs.result_in(status)
    say(f"Finished. Chosen: {', '.join(map(str, result.labels or result.columns))}")
    say_decisions(status)
    say(*score_lines(status.facts), f"For more: {command_line('show', arguments.session)}")
