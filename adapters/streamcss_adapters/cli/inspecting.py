"""The commands that tell of a session file: `show` and `replay`."""

import argparse
from typing import Any

from tqdm import tqdm

from streamcss import ArgumentError
from streamcss_adapters import ReplayError, Session
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import (
    bill_in_words,
    outlook_facts,
    print_json,
    print_outlook,
    print_result,
    say,
    say_cautions,
    say_notes,
)
from streamcss_adapters.cli.picture import Picture, add_plot
from streamcss_adapters.cli.session_file import in_session, status_of
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.printable import plain
from streamcss_adapters.sessions.money import summary
from streamcss_adapters.sessions.reading import replayed
from streamcss_adapters.sessions.status import OUTDATED, Status
from streamcss_adapters.sessions.view import RunView

_OUTDATED = f"{OUTDATED[0].upper()}{OUTDATED[1:]}."


def add_commands(commands: flags.Commands) -> None:
    for name, command in (("show", show), ("replay", replay)):
        parser = flags.add_command(commands, name, command)
        flags.add_session(parser)
        flags.add_json(parser)
        if command is show:
            add_plot(parser)


def show(arguments: argparse.Namespace) -> None:
    """Show a session's runs, progress, bills and results, also while a run is going."""
    picture = arguments.plot and Picture(arguments)
    status = status_of(arguments, all_rows=bool(picture))
    state, source, outlook = status.state, Source.stored_in(status.state), status.outlook
    if picture and status.result and status.finished:
        picture.of_result(status.result)
    elif picture:
        picture.of_cells(state.all_cells(), state.extent())
    say_cautions(status.warnings)
    matrix, runs = state.matrix, [run for run in status.runs if arguments.run in (None, run["id"])]
    if arguments.json:
        about: dict[str, Any] = {"shape": matrix.shape, "identity": matrix.identity}
        about |= {"source": source.location or None, "cells": state.n_cells, "runs": runs}
        about["outlook"] = outlook and outlook_facts(outlook)
        print_json(about | {"spending": status.spending._asdict(), "warnings": status.warnings})
        return
    size = f"{matrix.shape[0]:,} x {matrix.shape[1]:,}"
    identity = f" ({plain(matrix.identity)})" if matrix.identity else ""
    print(f"A {size} matrix{identity}, {state.n_cells:,} cells stored.")
    if source.location:
        print(plain(f"Source: {source}."))
    if status.has_prices:
        print(summary(status.spending))
    for run in runs:
        _print_run(run, status)
    if outlook and (outlook.more_columns or outlook.more_cells):
        print_outlook(outlook)


def _print_run(run: dict[str, Any], status: Status) -> None:
    is_shown = status.run is not None and status.run.id == run["id"]
    origin = f", follows run {run['parent']} ({run['origin']})" if run["parent"] else ""
    print(f"\nRun {run['id']}: {run['status']}, started {plain(run['started'][:19])} UTC{origin}")
    if run["result"] is not None:
        print_result((is_shown and status.facts) or run["result"], None, as_json=False)
    else:
        print(f"{run['n_columns']} columns (method {plain(run['method'])}, seed {run['seed']})")
        measured = f"Measured {run['cells_measured']:,} cells"
        if status.state.run(run["id"]).is_limited_by_cells:
            measured += f" of a budget of {run['carried'] + run['budget']:,}"
        if run["cells_open"]:
            measured += f"; {run['cells_open']:,} are open"
            measured += f" in round {run['rounds']}" * bool(run["rounds"])
        print(f"{measured}.")
        if is_shown and status.spec:
            say_notes(status.spec, status.state.matrix.cols)
    if run["ledger"]["sent"]:
        print(f"Bill: {bill_in_words(run['ledger'])}.")
    if run["status"] == "outdated":
        print(_OUTDATED)
    elif run["origin"] == "suggested":
        print("These are suggestions. Whichever of them you tell improves the predictions.")
    elif run["status"] == "unfinished" and not status.is_stream:
        print("If it is not going on now, streamcss resume or streamcss ask takes it further.")


def replay(arguments: argparse.Namespace) -> None:
    """Run a session's algorithm again against its log, and confirm the result.

    The stored result is printed either way."""

    async def check(session: Session) -> None:
        view, failure = RunView(session.journal, arguments.run), None
        run = view.run
        try:
            with tqdm(total=run.n_rounds, unit=" rounds", leave=False, disable=None) as bar:
                say_cautions(list(map(str, replayed(session.journal, run.id, bar.update).warnings)))
        except (ReplayError, ArgumentError) as error:
            failure = error
        if run.result is not None:
            outcome = {"confirmed": failure is None, "derived": view.can_be_derived}
            print_result(run.result | outcome, run.ledger, arguments.json)
        if view.is_outdated():
            say(_OUTDATED)
        if failure is not None:
            raise failure
        if view.can_be_derived:
            say(f"Confirmed: run {run.id} makes the same {run.n_rounds} requests again.")
        elif run.origin == "suggested":
            say(f"Run {run.id} is a list of suggestions, and agrees with the stored cells.")

    in_session(arguments, check, write=False)
