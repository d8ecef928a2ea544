"""The commands that tell of a session file: `show` and `replay`."""

import argparse
import asyncio
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from streamcss import ArgumentError, RowStream, StreamCSSError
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
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.printable import plain
from streamcss_adapters.sessions import export as exporting
from streamcss_adapters.sessions.account import Account, has_prices, is_limited_by_cells
from streamcss_adapters.sessions.cautions import OUTDATED, cautions_of
from streamcss_adapters.sessions.history import History, load_histories, read_history
from streamcss_adapters.sessions.inherited import takes_over
from streamcss_adapters.sessions.outlook import outlook_of
from streamcss_adapters.sessions.replaying import replay_history
from streamcss_adapters.storage.runs import SUGGESTED
from streamcss_adapters.storage.store import Store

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
    store, histories, source, account, cautions = asyncio.run(
        _contents(arguments.session, arguments.run)
    )
    latest = _latest(histories)
    if picture and latest and latest.run.result:
        picture.of_result(exporting.stored_selection(latest))
    elif picture:
        picture.of_cells(store.cells(), store.extent())
    replaced = {
        each.run.parent: "diverged" if each.run.origin == "diverged" else "continued"
        for each in histories
        if each.run.parent and takes_over(each.run, each.line[-2])
    }
    runs = [_progress(history, replaced.get(history.run.id)) for history in histories]
    matrix, cells = store.matrix, len(store.index)
    say_cautions(cautions)
    outlook = None
    with suppress(StreamCSSError):  # another package's method may not be installed here
        outlook = outlook_of(latest) if latest else None
    if arguments.json:
        about: dict[str, Any] = {"shape": matrix.shape, "identity": matrix.identity}
        about |= {"source": source.location or None, "cells": cells, "runs": runs}
        about["outlook"] = outlook and outlook_facts(outlook)
        spending = account.spending()._asdict() | {"max_cost": account.max_cost}
        print_json(about | {"spending": spending, "warnings": cautions})
        return
    identity = f" ({plain(matrix.identity)})" if matrix.identity else ""
    print(f"A {matrix.shape[0]:,} x {matrix.shape[1]:,} matrix{identity}, {cells:,} cells stored.")
    if source.location:
        print(plain(f"Source: {source}."))
    if account.has_a_limit or any(has_prices(history.run) for history in histories):
        print(account.summary())
    for history, run in zip(histories, runs, strict=True):
        origin = f", follows run {run['parent']} ({run['origin']})" if run["parent"] else ""
        print(
            f"\nRun {run['id']}: {run['status']}, started {plain(run['started'][:19])} UTC{origin}"
        )
        if run["result"] is not None:
            print_result(run["result"], None, as_json=False)
        else:
            print(f"{run['n_columns']} columns (method {plain(run['method'])}, seed {run['seed']})")
            where = f"round {run['rounds']}" if run["rounds"] else "the round that is out"
            budget = run["carried"] + run["budget"]
            measured = f"Measured {run['cells_measured']:,} cells"
            if is_limited_by_cells(history.run):
                measured += f" of a budget of {budget:,}"
            if run["cells_open"]:
                measured += f"; {run['cells_open']:,} are open in {where}"
            print(f"{measured}.")
            with suppress(StreamCSSError):
                say_notes(history.spec, matrix.cols)
        if run["ledger"]["sent"]:
            print(f"Bill: {bill_in_words(run['ledger'])}.")
        if run["status"] == "outdated":
            print(_OUTDATED)
        elif run["origin"] == SUGGESTED:
            print("These are suggestions. Whichever of them you tell improves the predictions.")
        elif run["status"] == "unfinished" and run["method"] != RowStream.method:
            print("If it is not going on now, streamcss resume or streamcss ask takes it further.")
    if outlook and (outlook.more_columns or outlook.more_cells):
        print_outlook(outlook)


async def _contents(
    path: Path, run: int | None
) -> tuple[Store, list[History], Source, Account, list[str]]:
    async with Store(path) as store:
        histories, source = await load_histories(store, run), await Source.stored_in(store)
        cautions = await cautions_of(latest) if (latest := _latest(histories)) else []
        return store, histories, source, await Account.load(store), cautions


def _latest(histories: list[History]) -> History | None:
    """Suggestions count only if there is no other run."""
    runs = [each for each in histories if each.run.origin != SUGGESTED] or histories
    return runs[-1] if runs else None


def _progress(history: History, replaced: str | None) -> dict[str, Any]:
    run, answered = history.run, history.answered() - len(history.awaited)
    status = "outdated" if history.is_outdated() else "finished" if run.result else "unfinished"
    options = {  # features can be large, and are packed
        name: {"names": value["names"]} if name.endswith("_features") and value else value
        for name, value in run.options.items()
    }
    return asdict(run) | {
        "options": options,
        "status": replaced or status,
        "rounds": len(history.requests),
        "cells_measured": run.carried + answered,
        "cells_open": history.asked() - answered,
    }


def replay(arguments: argparse.Namespace) -> None:
    """Run a session's algorithm again against its log, and confirm the result.

    The stored result is printed either way."""
    history = asyncio.run(read_history(arguments.session, arguments.run))
    try:
        with tqdm(total=len(history.requests), unit=" rounds", leave=False, disable=None) as bar:
            result = replay_history(history, bar.update)
        say_cautions(list(map(str, result.warnings)))
        failure = None
    except (ReplayError, ArgumentError) as error:
        failure = error
    if (stored := history.run.result) is not None:
        outcome = {"confirmed": failure is None, "derived": history.can_be_derived}
        print_result(stored | outcome, history.run.ledger, arguments.json)
    if history.is_outdated():
        say(_OUTDATED)
    if failure is not None:
        raise failure
    if history.can_be_derived:
        number, rounds = history.run.id, len(history.requests)
        say(f"Confirmed: run {number} makes the same {rounds} requests again.")
