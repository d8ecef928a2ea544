"""`streamcss tell`."""

import argparse
import asyncio
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamcss import Selection, StreamCSSError
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, r2_in_words, say
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.worklist import Worklist, read_worklist
from streamcss_adapters.sessions import by_hand
from streamcss_adapters.sessions.by_hand import Waiting
from streamcss_adapters.sessions.cautions import concerns_of
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.keys import keys_of
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store

_FEW_GAPS, _MOST_NOTES = 10, 5


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "tell", tell)
    flags.add_session(parser, run=False)
    parser.add_argument("results", type=Path, metavar="RESULTS", help="a worklist with values")
    parser.add_argument("--correct", action="store_true", help="replace stored values that differ")
    add_reading(parser, matrix=False)


def tell(arguments: argparse.Namespace) -> None:
    """Store the values of a worklist: all of them or, if a line is at fault, none."""

    async def run() -> None:
        async with Store(arguments.session, write=True) as store:
            path = arguments.results
            try:
                worklist = read_worklist(path, store.matrix, read_options(arguments))
                _refuse_likely_slips(worklist, arguments)
                prices, correct = await by_hand.prices_of(store, None), arguments.correct
                told = await by_hand.tell(store, worklist, path, correct=correct, prices=prices)
            except FormatError as error:
                raise FormatError(f"{error}. Nothing of this file was stored.") from error
            for note in (*worklist.notes, *await _suspect_lines(store, worklist)):
                say(f"{path}: {note}")
            _report(told, worklist)
            with suppress(StreamCSSError):  # the values are stored, whatever state the run is in
                _say_what_is_next(await by_hand.standing(store), arguments.session)

    asyncio.run(run())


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
    if result.estimated_r2 is not None:
        say(r2_in_words(result.estimated_r2._asdict(), result.spec.log))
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


async def _suspect_lines(store: Store, worklist: Worklist) -> list[str]:
    if not await store.read(load_runs):
        return []
    concerns, notes = await concerns_of(await History.load(store, None)), []
    told, lines = keys_of(worklist.cells), worklist.lines
    for suspects in concerns.suspects:
        places = np.flatnonzero(np.isin(told, keys_of(suspects.cells)))
        if not suspects.is_stretch:
            notes += [
                f"line {lines[at]} has {worklist.cells.values[at]:g}: {suspects.words}. To "
                "replace it, tell the right value with --correct"
                for at in places[:_MOST_NOTES]
            ]
        elif len(places):
            notes += [
                f"warning: the values from about line {lines[places[0]]} to line "
                f"{lines[places[-1]]}: {suspects.words}. They are stored. To replace them, mend "
                "those lines, and tell the file again with --correct"
            ]
        else:
            notes += [f"warning: in an earlier file, {concerns.naming(suspects)}"]
    return notes


def _refuse_likely_slips(worklist: Worklist, arguments: argparse.Namespace) -> None:
    cells, path = worklist.cells, arguments.results
    if worklist.misplaced and not len(cells):
        raise FormatError(
            f"{path}: value is empty throughout; if the readings are under "
            f"{worklist.misplaced!r}, move them to value"
        )
    # R and a spreadsheet's look-up write NA for a blank. A dead row or column is plausible.
    gaps = np.isnan(cells.values)
    spread = min(len(set(cells.rows[gaps])), len(set(cells.cols[gaps]))) > 1
    if spread and gaps.sum() > max(len(cells) / 2, _FEW_GAPS) and not arguments.missing:
        raise FormatError(
            f"{path}: {gaps.sum():,} of its {len(cells):,} values are NA, which means that a cell "
            "cannot be measured; empty those that are still to come, or say --missing=NA"
        )
