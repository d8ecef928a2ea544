"""The commands that only read a session file: `show`, `replay` and `export`."""

import argparse
import asyncio
import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from streamcss import ArgumentError
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import bill_in_words, plain, print_json, print_result, say
from streamcss_adapters.cli.overwriting import looks_like_worklist, refuse_input, refuse_untold
from streamcss_adapters.cli.picture import Picture, add_plot
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.files.writing import replacing
from streamcss_adapters.sessions import export as exporting
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import replay_history
from streamcss_adapters.storage.matrix_record import load_source
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store

_OUTDATED = (
    "A value has been corrected since: streamcss resume or streamcss ask updates the result."
)


def add_commands(commands: flags.Commands) -> None:
    for name, command in (("show", show), ("replay", replay)):
        parser = flags.add_command(commands, name, command)
        flags.add_session(parser)
        flags.add_json(parser)
        if command is show:
            add_plot(parser)
    parser = flags.add_command(commands, "export", export)
    flags.add_session(parser)
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="a .csv, .npz or .jsonl file")
    parser.add_argument(
        "--what", choices=["cells", "columns", "coefficients"], help="for .csv (default: cells)"
    )


async def _histories(arguments: argparse.Namespace) -> tuple[Store, list[History]]:
    """The run that was named, or all."""
    async with Store(arguments.session) as store:
        runs = await store.database.read(partial(load_runs, store.database))
        numbers = [run.id for run in runs] if arguments.run is None else [arguments.run]
        return store, [await History.load(store, number) for number in numbers]


async def _history(arguments: argparse.Namespace) -> History:
    async with Store(arguments.session) as store:
        return await History.load(store, arguments.run)


def show(arguments: argparse.Namespace) -> None:
    """Show a session's runs, progress, bills and results, also while a run is going."""
    picture = arguments.plot and Picture(arguments.plot)
    store, histories = asyncio.run(_histories(arguments))
    if picture and histories and histories[-1].run.result:
        picture.of_result(exporting.stored_selection(histories[-1]))
    elif picture:
        picture.of_cells(store.cells(), store.matrix.shape)
    diverged = {each.run.parent for each in histories if each.run.origin == "diverged"}
    runs = [_progress(history, history.run.id in diverged) for history in histories]
    matrix, cells = store.matrix, len(store.index)
    if arguments.json:
        print_json(
            {"shape": matrix.shape, "identity": matrix.identity, "cells": cells, "runs": runs}
        )
        return
    identity = f" ({plain(matrix.identity)})" if matrix.identity else ""
    print(f"A {matrix.shape[0]:,} x {matrix.shape[1]:,} matrix{identity}, {cells:,} cells stored.")
    for run in runs:
        origin = f", follows run {run['parent']} ({run['origin']})" if run["parent"] else ""
        print(
            f"\nRun {run['id']}: {run['status']}, started {plain(run['started'][:19])} UTC{origin}"
        )
        if run["result"] is not None:
            print_result(run["result"], None, as_json=False)
        else:
            print(f"{run['n_columns']} columns (method {plain(run['method'])}, seed {run['seed']})")
            waiting = f"; {run['cells_open']:,} are open in round {run['rounds']}"
            print(
                f"Measured {run['cells_measured']:,} cells of a budget of "
                f"{run['carried'] + run['budget']:,}{waiting if run['cells_open'] else ''}."
            )
        if run["ledger"]["sent"]:
            print(f"Bill: {bill_in_words(run['ledger'])}.")
        if run["status"] == "outdated":
            print(_OUTDATED)
        elif run["status"] == "unfinished":
            print("If it is not going on now, streamcss resume or streamcss ask takes it further.")


def _progress(history: History, diverged: bool) -> dict[str, Any]:
    run, answered = history.run, history.answered()
    status = "outdated" if history.is_outdated() else "finished" if run.result else "unfinished"
    return asdict(run) | {
        "status": "diverged" if diverged else status,
        "rounds": len(history.requests),
        "cells_measured": run.carried + answered,
        "cells_open": sum(len(request.keys) for request in history.requests) - answered,
    }


def replay(arguments: argparse.Namespace) -> None:
    """Run a session's algorithm again against its log, and confirm the result.

    The stored result is printed either way."""
    history = asyncio.run(_history(arguments))
    try:
        replay_history(history)
        failure = None
    except (ReplayError, ArgumentError) as error:
        failure = error
    if (stored := history.run.result) is not None:
        print_result(stored | {"confirmed": failure is None}, history.run.ledger, arguments.json)
    if history.is_outdated():
        say(_OUTDATED)
    if failure is not None:
        raise failure
    say(f"Confirmed: run {history.run.id} makes the same {len(history.requests)} requests again.")


def export(arguments: argparse.Namespace) -> None:
    """Write a session out: one table as .csv, all arrays as .npz, or the log as .jsonl."""
    output, what = arguments.output, arguments.what or "cells"
    suffix = output.suffix.lower()
    if suffix not in (".csv", ".npz", ".jsonl") or (arguments.what and suffix != ".csv"):
        raise ArgumentError("OUTPUT must end in .csv, .npz or .jsonl, and --what goes with .csv")
    asyncio.run(_refuse_to_lose_data(arguments.session, output))
    if suffix == ".jsonl":
        events = asyncio.run(_events(arguments.session))
        with replacing(output) as file:
            chosen = (event for event in events if arguments.run in (None, event["run"]))
            file.writelines(json.dumps(event) + "\n" for event in chosen)
    elif what == "cells":
        store, histories = asyncio.run(_histories(arguments))
        finished = [history for history in histories if history.run.result]
        with replacing(output, binary=suffix == ".npz") as file:
            if suffix == ".npz":
                result = exporting.stored_selection(finished[-1]) if finished else None
                exporting.write_arrays(file, store, result)
            else:
                write_worklist(file, store.cells(), store.matrix, filled=True)
    else:
        history = asyncio.run(_history(arguments))
        write = exporting.write_columns if what == "columns" else exporting.write_coefficients
        with replacing(output) as file:
            write(file, exporting.stored_selection(history), history.store.matrix)
    say(f"Wrote {output}.")


async def _refuse_to_lose_data(session: Path, output: Path) -> None:
    if output.exists():
        async with Store(session) as store:
            source = await store.database.read(partial(load_source, store.database))
            refuse_input(output, Path(source["folder"], source["location"]) if source else None)
            if looks_like_worklist(output):
                await refuse_untold(output, store)


async def _events(path: Path) -> list[dict[str, Any]]:
    async with Store(path) as store:
        return await exporting.all_events(store)
