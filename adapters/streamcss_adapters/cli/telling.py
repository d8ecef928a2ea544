"""`streamcss tell`."""

import argparse
import asyncio
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamcss import Selection, StreamCSSError
from streamcss.readings.concerns import verdict
from streamcss.readings.screening import Suspects
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import FOR_THE_MEAN, command_line, say, say_notes, say_r2
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.bench.plate_grid import read_plate
from streamcss_adapters.files.bench.results import read_results
from streamcss_adapters.files.worklist import NoHeadingsError, Worklist
from streamcss_adapters.sessions import by_hand
from streamcss_adapters.sessions.by_hand import Waiting
from streamcss_adapters.sessions.cautions import TO_SETTLE, caution_of, cautions_of
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.plates import find_plate, load_plate, told_as_other_plate
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store

_FEW_GAPS, _MOST_NOTES = 10, 5


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "tell", tell)
    flags.add_session(parser, run=False)
    words = "a worklist with values, a table with holes, or a plate reader's grid"
    parser.add_argument("results", type=Path, metavar="RESULTS", help=words)
    parser.add_argument("--plate", type=int, metavar="N", help="RESULTS is this plate's grid")
    parser.add_argument("--correct", action="store_true", help="replace stored values that differ")
    add_reading(parser, matrix=False)


def tell(arguments: argparse.Namespace) -> None:
    """Store the values of a file: all of them or, if one is at fault, none."""

    async def run() -> None:
        async with Store(arguments.session, write=True) as store:
            path = arguments.results
            try:
                worklist = await _read(store, arguments)
                _refuse_likely_slips(worklist, arguments)
                prices, correct = await by_hand.prices_of(store, None), arguments.correct
                told = await by_hand.tell(store, worklist, path, correct=correct, prices=prices)
            except FormatError as error:
                raise FormatError(f"{error}. Nothing of this file was stored.") from error
            for note in worklist.notes:
                say(f"{path}: {note}")
            said = []
            if await store.read(load_runs):
                said = say_suspects(await History.load(store, None), {path: worklist})
            _report(told, worklist)
            if prices and told.unasked:
                say("Cells that were not asked for are billed too; those of init --known are not.")
            with suppress(StreamCSSError):  # the values are stored, whatever state the run is in
                if isinstance(state := await by_hand.standing(store), Selection):
                    for words in await cautions_of(await History.load(store, None)):
                        if words not in said:
                            say(f"warning: {words}")
                _say_what_is_next(state, arguments.session)

    asyncio.run(run())


async def _read(store: Store, arguments: argparse.Namespace) -> Worklist:
    path, options = arguments.results, read_options(arguments)
    if arguments.plate is None:
        try:
            return read_results(path, store.matrix, options)
        except FormatError as error:
            plate = await store.read(load_plate)
            if plate and isinstance(error.__cause__, NoHeadingsError):
                raise FormatError(f"{error}; if it is a plate's grid, say --plate N") from None
            raise
    plate, layout = await find_plate(store, arguments.plate)
    worklist = read_plate(path, plate, layout.wells, layout.rows, layout.cols, options)
    if not arguments.correct and (other := await told_as_other_plate(store, layout, worklist)):
        raise FormatError(
            f"{path}: these readings are stored already, as plate {other}; if they do belong to "
            f"plate {arguments.plate}, say --correct, and then correct plate {other} too"
        )
    return worklist


def _say_what_is_next(state: Selection | Waiting | None, session: Path) -> None:
    if isinstance(state, Selection):
        say_finished(state, session)
        return
    if state is None:
        say("The run has to be worked out again from the values that are stored now.")
    elif state.is_out:
        say(f"Round {state.number} still lacks {len(state.rows):,} cells.")
    else:
        cells = len(state.rows)
        say(f"Nothing that was asked for is open. Round {state.number} has {cells:,} cells.")
    say(f"Next: {command_line('ask', session, '-o', 'round.csv')}")


def say_finished(result: Selection, session: Path) -> None:
    say(f"Finished. Chosen: {', '.join(map(str, result.labels or result.columns))}")
    say_notes(result.spec, result.matrix.cols)
    if result.spec.goal == "mean":
        say(FOR_THE_MEAN)
    else:
        say_r2(result)
    say(f"For more: {command_line('show', session)}")


def _report(told: by_hand.Told, worklist: Worklist) -> None:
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


def say_suspects(history: History, files: Mapping[Path, Worklist]) -> list[str]:
    """Names the readings that look wrong, by their places in the files that were just stored.

    Returns the cautions that this has covered."""
    said = []
    for suspects in history.screening.suspects:
        notes = [f"{path}: {note}" for path in files for note in _places_of(suspects, files[path])]
        if suspects.is_stretch and not notes:
            notes = [
                f"{[*files][-1]}: warning: in an earlier file, {caution_of(suspects, history)}"
            ]
        for note in notes:
            say(note)
        said += [caution_of(suspects, history)] * bool(notes)
    return said


def _places_of(suspects: Suspects, worklist: Worklist) -> list[str]:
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


def _refuse_likely_slips(worklist: Worklist, arguments: argparse.Namespace) -> None:
    cells, path = worklist.cells, arguments.results
    if worklist.misplaced and not len(cells):
        raise FormatError(f"{path}: {worklist.misplaced_in_words()}")
    # R and a spreadsheet's look-up write NA for a blank. A dead row or column is plausible.
    gaps = np.isnan(cells.values)
    spread = min(len(set(cells.rows[gaps])), len(set(cells.cols[gaps]))) > 1
    if spread and gaps.sum() > max(len(cells) / 2, _FEW_GAPS) and not arguments.missing:
        raise FormatError(
            f"{path}: {gaps.sum():,} of its {len(cells):,} values are NA, which means that a cell "
            "cannot be measured; empty those that are still to come, or say --missing=NA"
        )
