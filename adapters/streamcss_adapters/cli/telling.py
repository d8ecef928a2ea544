"""`streamcss tell`."""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from streamcss import ArgumentError
from streamcss.readings.concerns import verdict
from streamcss.readings.screening import Suspects
from streamcss_adapters import Session
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, say, say_notes, score_lines
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.session_file import in_session, result_in
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.plates import read_plate
from streamcss_adapters.files.worklist import NoHeadingsError, Results, read_results
from streamcss_adapters.sessions.bench import Told, Worklist
from streamcss_adapters.sessions.plates import find_plate, plate_of, told_as_other_plate
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.status import TO_SETTLE, Status
from streamcss_adapters.storage.keys import keys_of

_FEW_GAPS, _MOST_NOTES = 10, 5


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "tell", tell)
    flags.add_session(parser, run=False)
    words = "a worklist with values, a table with holes, or a plate reader's grid"
    parser.add_argument("results", type=Path, metavar="RESULTS", help=words)
    parser.add_argument("--plate", type=int, metavar="N", help="RESULTS is this plate's grid")
    parser.add_argument(
        "--grid", type=int, metavar="N", help="which of its grids, if it has several"
    )
    parser.add_argument("--correct", action="store_true", help="replace stored values that differ")
    add_reading(parser, matrix=False)


def tell(arguments: argparse.Namespace) -> None:
    """Store the values of a file: all of them or, if one is at fault, none."""

    async def run(session: Session) -> None:
        try:
            results = _read(session.state, arguments)
            _refuse_likely_slips(results, arguments)
            told = await session.tell(results, correct=arguments.correct)
        except FormatError as error:
            raise FormatError(f"{error}. Nothing of this file was stored.") from error
        for note in results.notes:
            say(f"{arguments.results}: {note}")
        status = await session.status(fits=False)
        said = say_suspects(status, {arguments.results: results})
        _report(told, results)
        if status.has_prices and told.unasked:
            say("Cells that were not asked for are billed too; those of init --known are not.")
        for words in status.warnings if told.waiting is not None and status.finished else ():
            if words not in said:
                say(f"warning: {words}")
        if status.run:
            await say_what_is_next(session, told.waiting, arguments.session)

    in_session(arguments, run)


def _read(state: State, arguments: argparse.Namespace) -> Results:
    path, options = arguments.results, read_options(arguments)
    if arguments.plate is None:
        if arguments.grid is not None:
            raise ArgumentError("--grid goes with --plate N")
        try:
            return read_results(path, state.matrix, options)
        except FormatError as error:
            if plate_of(state) and isinstance(error.__cause__, NoHeadingsError):
                raise FormatError(f"{error}; if it is a plate's grid, say --plate N") from None
            raise
    plate, layout = find_plate(state, arguments.plate)
    worklist = read_plate(
        path, plate, layout.wells, layout.rows, layout.cols, options, arguments.grid
    )
    if not arguments.correct and (other := told_as_other_plate(state, layout, worklist.cells)):
        raise FormatError(
            f"{path}: these readings are stored already, as plate {other}; if they do belong to "
            f"plate {arguments.plate}, say --correct, and then correct plate {other} too"
        )
    return worklist


async def say_what_is_next(session: Session, waiting: Worklist | None, path: Path) -> None:
    if waiting is None:
        say("The run has to be worked out again from the values that are stored now.")
    elif not len(waiting):
        say_finished(await session.status(waiting.run), path)
        return
    elif waiting.run:
        say(f"Round {waiting.number} still lacks {len(waiting):,} cells.")
    else:
        say(
            "Nothing that was asked for is open. "
            f"Round {waiting.number} has {len(waiting):,} cells."
        )
    say(f"Next: {command_line('ask', path, '-o', 'round.csv')}")


def say_finished(status: Status, path: Path) -> None:
    result = result_in(status)
    say(f"Finished. Chosen: {', '.join(map(str, result.labels or result.columns))}")
    say_notes(result.spec, result.matrix.cols)
    for line in score_lines(status.facts or {}):
        say(line)
    say(f"For more: {command_line('show', path)}")


def _report(told: Told, worklist: Results) -> None:
    counts = {
        "stored before": told.repeated,
        "corrected": told.corrected,
        "readings kept as replicates": len(worklist.readings),
        "marked as not measurable": np.isnan(worklist.cells.values).sum(),
        "not asked for": told.unasked,
        "still empty": worklist.unfilled,
    }
    details = "".join(f", {number:,} {words}" for words, number in counts.items() if number)
    print(f"{told.new:,} new values{details}.")
    if told.corrected:
        say("Results that rest on the old values are out of date until you ask or resume.")


def say_suspects(status: Status, files: Mapping[Path, Results]) -> list[str]:
    """Names the readings that look wrong, by their places in the files that were just stored.

    Returns the cautions that this has covered."""
    said = []
    for suspects, caution in status.suspects:
        notes = [f"{path}: {note}" for path in files for note in _places_of(suspects, files[path])]
        if suspects.is_stretch and not notes:
            notes = [f"{[*files][-1]}: warning: in an earlier file, {caution}"]
        for note in notes:
            say(note)
        said += [caution] * bool(notes)
    return said


def _places_of(suspects: Suspects, worklist: Results) -> list[str]:
    places = np.flatnonzero(np.isin(keys_of(worklist.cells), keys_of(suspects.cells))).tolist()
    if suspects.is_stretch and places:
        first, last = worklist.place(places[0]), worklist.place(places[-1])
        which = f"the values from about {first} to {last}"
        if 2 * len(places) < places[-1] - places[0]:  # the sheet is in another order
            which = f"about {len(places):,} values of one plate or stretch, such as {first}"
        return [f"warning: {which}: {verdict(suspects)}. {TO_SETTLE}"]
    named = [
        f"{worklist.place(at)} has {worklist.cells.values[at]:g}" for at in places[:_MOST_NOTES]
    ]
    more = f", and {len(places) - _MOST_NOTES:,} more" * (len(places) > _MOST_NOTES)
    return [f"warning: {', '.join(named)}{more}: {verdict(suspects)}. {TO_SETTLE}"] * bool(places)


def _refuse_likely_slips(worklist: Results, arguments: argparse.Namespace) -> None:
    cells, path = worklist.cells, arguments.results
    # R and a spreadsheet's look-up write NA for a blank. A dead row or column is plausible.
    gaps = np.isnan(cells.values)
    spread = min(len(set(cells.rows[gaps])), len(set(cells.cols[gaps]))) > 1
    if spread and gaps.sum() > max(len(cells) / 2, _FEW_GAPS) and not arguments.missing:
        raise FormatError(
            f"{path}: {gaps.sum():,} of its {len(cells):,} values are NA, which means that a cell "
            "cannot be measured; empty those that are still to come, or say --missing=NA"
        )
