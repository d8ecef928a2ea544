"""The commands that write a session out: `export` and `backup`."""

import argparse
import asyncio
import json
from contextlib import suppress
from pathlib import Path

from streamcss import ArgumentError, Selection
from streamcss.numerics.arrays import slices
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, say, say_cautions
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.errors import StorageError
from streamcss_adapters.files.evaluations import panels
from streamcss_adapters.files.evaluations.logs import find_logs, tool_of
from streamcss_adapters.files.output.means import write_means
from streamcss_adapters.files.output.predictions import (
    check_output,
    write_predictions,
    write_workbook,
)
from streamcss_adapters.files.side_files.labels import read_labels
from streamcss_adapters.files.spreadsheet import as_text, names_for, write_csv
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.sessions import export as exporting
from streamcss_adapters.sessions.cautions import PROVISIONAL, cautions_of
from streamcss_adapters.sessions.history import History, load_histories
from streamcss_adapters.sessions.shown import Shown, bounds_in
from streamcss_adapters.signs import signs_at
from streamcss_adapters.storage.backup import backup
from streamcss_adapters.storage.events import load_whole_log
from streamcss_adapters.storage.matrix import load_source
from streamcss_adapters.storage.store import Store

_TABLES = {
    "coefficients": exporting.write_coefficients,
    "r2": exporting.write_r2_by_column,
    "curve": exporting.write_r2_curve,
}


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "export", export)
    flags.add_session(parser)
    parser.add_argument("output", type=Path, metavar="OUTPUT", help=".csv, .xlsx, .npz or .jsonl")
    parser.add_argument(
        "--what",
        choices=[
            "cells",
            "readings",
            "table",
            "means",
            "columns",
            "panel",
            *_TABLES,
            *panels.SUFFIXES,
        ],
        help="for .csv (default: cells); panel is a sheet to fill in for new rows; lm-eval and "
        "inspect write the chosen questions as .json",
    )
    words = "for --what panel, the labels of the new rows, one per line"
    parser.add_argument("--row-names", type=Path, metavar="FILE", help=words)
    add_overwrite(parser)
    flags.add_prediction(parser)

    parser = flags.add_command(commands, "backup", back_up)
    flags.add_session(parser, run=False)
    parser.add_argument("copy", type=Path, metavar="COPY", help="a new file")


def back_up(arguments: argparse.Namespace) -> None:
    """Copy a session file safely, also while a run is going."""
    asyncio.run(backup(arguments.session, arguments.copy))
    say(f"Wrote {arguments.copy}.")


async def _source_path(session: Path) -> Path | None:
    async with Store(session) as store:
        source = await store.read(load_source)
    return Path(source["folder"], source["location"]) if source else None


def _export_questions(session: Path, result: Selection, output: Output, tool: str) -> None:
    source = asyncio.run(_source_path(session))
    if source and (logs := find_logs(source)) and (other := tool_of(logs[0])) != tool:
        raise ArgumentError(f"the questions have the ids of {other}, so say --what {other}")
    text, tasks = panels.panel_text(output.path, result.labels or result.columns, tool)
    with output.open() as file:
        file.write(text)
    if tool == "lm-eval":
        say(f"Give lm-eval --tasks {','.join(tasks)} with it: any other task would be run in full.")


def _export_panel(session: Path, result: Selection, output: Output, row_names: Path | None) -> None:
    """An empty table of new rows and the chosen columns, to fill in for `predict`."""
    rows, notes = read_labels(row_names, None) if row_names else (["new row"], [])
    for note in notes:
        say(f"{row_names}: {note}")
    names = names_for(result.matrix.cols)
    chosen = [names[j] for j in result.columns]
    with output.open() as file:
        write_csv(file, ["row", *chosen], ([as_text(row), *[""] * len(chosen)] for row in rows))
    say(f"Fill in a line for each new row. Then: {command_line('predict', session, output.path)}")


def export(arguments: argparse.Namespace) -> None:
    """Write a session out: a table as .csv or .xlsx, all arrays as .npz, or the log as .jsonl."""
    if arguments.row_names and arguments.what != "panel":
        raise ArgumentError("--row-names goes with --what panel")
    session, suffix = arguments.session, arguments.output.suffix.lower()
    what = arguments.what or ("table" if suffix == ".xlsx" else "cells")
    fits = suffix == ".csv" or (suffix, what) == (".xlsx", "table") or what in panels.SUFFIXES
    if not fits and (arguments.what or suffix not in (".npz", ".jsonl")):
        raise ArgumentError(
            "OUTPUT must end in .csv, .xlsx, .npz or .jsonl; --what goes with .csv, and .xlsx "
            "holds the filled table"
        )
    output = Output(arguments.output, arguments)
    if what in ("cells", "readings"):
        asyncio.run(_export_measured(session, arguments.run, output, what))
    else:
        _export_result(arguments, output, what)


async def _export_measured(session: Path, run: int | None, output: Output, what: str) -> None:
    suffix = output.path.suffix.lower()
    async with Store(session) as store:
        with suppress(StorageError):  # a cache has cells, but no run
            say_cautions(await cautions_of(await History.load(store, run)), but=PROVISIONAL)
        with output.open(binary=suffix == ".npz") as file:
            if suffix == ".jsonl":
                events = await store.read(load_whole_log)
                chosen = (event for event in events if run in (None, event["run"]))
                file.writelines(json.dumps(event) + "\n" for event in chosen)
            elif what == "readings":
                readings, signs = await exporting.all_readings(store)
                write_worklist(file, readings, store.extent(), filled=True, signs=signs)
            else:
                finished = [each for each in await load_histories(store, run) if each.run.result]
                cells, bounds = store.cells(), await bounds_in(store)
                if suffix == ".npz":
                    result = exporting.stored_selection(finished[-1]) if finished else None
                    exporting.write_arrays(file, store, result, bounds)
                else:
                    signs = signs_at(cells, bounds)
                    write_worklist(file, cells, store.extent(), filled=True, signs=signs)


def _export_result(arguments: argparse.Namespace, output: Output, what: str) -> None:
    session = arguments.session
    history, signs, cautions = asyncio.run(Shown.read(session, arguments.run))
    say_cautions(cautions)
    if what in ("table", "means"):
        result = exporting.selection_with_all_cells(history)
    else:
        result = exporting.stored_selection(history)
    if what in panels.SUFFIXES:
        _export_questions(session, result, output, what)
    elif what == "panel":
        _export_panel(session, result, output, arguments.row_names)
    elif what == "table":
        check_output(output.path, result.shape)
        rows = slices(result.shape[0], result.shape[1] // 16)
        parts = (result.complete(arguments.level, rows=part) for part in rows)
        is_workbook = output.path.suffix.lower() == ".xlsx"
        with output.open(binary=is_workbook) as file:
            if is_workbook:
                write_workbook(file, parts, signs)
            else:
                write_predictions(file, parts, signs, wide=arguments.wide)
    else:
        with output.open() as file:
            if what == "means":
                means = result.row_means(level=arguments.level)
                write_means(file, result.matrix.rows.names(), means)
            elif what == "columns":
                exporting.write_columns(file, result, signs)
            else:
                _TABLES[what](file, result)
