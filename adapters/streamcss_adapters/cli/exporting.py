"""The commands that write a session out: `export` and `backup`."""

import argparse
import asyncio
import json
from contextlib import suppress
from pathlib import Path

from streamcss import ArgumentError
from streamcss.numerics.arrays import slices
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import say, say_cautions
from streamcss_adapters.cli.overwriting import refuse_to_lose_data, source_path
from streamcss_adapters.errors import StorageError
from streamcss_adapters.files.evaluations import panels
from streamcss_adapters.files.evaluations.logs import find_logs, tool_of
from streamcss_adapters.files.means import write_means
from streamcss_adapters.files.predictions import check_output, save_predictions
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.files.writing import replacing
from streamcss_adapters.sessions import export as exporting
from streamcss_adapters.sessions.bounds import read_signs
from streamcss_adapters.sessions.cautions import PROVISIONAL
from streamcss_adapters.sessions.history import read_histories, read_history
from streamcss_adapters.signs import signs_at
from streamcss_adapters.storage.backup import backup

_MEASURED = ("cells", "readings")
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
        choices=["cells", "readings", "table", "means", "columns", *_TABLES, *panels.SUFFIXES],
        help="for .csv (default: cells); lm-eval and inspect write the chosen questions as .json",
    )
    flags.add_prediction(parser)

    parser = flags.add_command(commands, "backup", back_up)
    flags.add_session(parser, run=False)
    parser.add_argument("copy", type=Path, metavar="COPY", help="a new file")


def back_up(arguments: argparse.Namespace) -> None:
    """Copy a session file safely, also while a run is going."""
    asyncio.run(backup(arguments.session, arguments.copy))
    say(f"Wrote {arguments.copy}.")


def _export_panel(session: Path, run: int | None, output: Path, tool: str) -> None:
    result = exporting.stored_selection(asyncio.run(read_history(session, run)))
    source = asyncio.run(source_path(session))
    if source and (logs := find_logs(source)) and (other := tool_of(logs[0])) != tool:
        raise ArgumentError(f"the questions have the ids of {other}, so say --what {other}")
    asyncio.run(refuse_to_lose_data(session, output))
    tasks = ",".join(panels.write_panel(output, result.labels or result.columns, tool))
    say(f"Wrote {output}.")
    if tool == "lm-eval":
        say(f"Give lm-eval --tasks {tasks} with it: any other task would be run in full.")


def export(arguments: argparse.Namespace) -> None:
    """Write a session out: a table as .csv or .xlsx, all arrays as .npz, or the log as .jsonl."""
    if arguments.what in panels.SUFFIXES:
        say_cautions(arguments.session, arguments.run)
        _export_panel(arguments.session, arguments.run, arguments.output, arguments.what)
        return
    session, output, suffix = arguments.session, arguments.output, arguments.output.suffix.lower()
    what = arguments.what or ("table" if suffix == ".xlsx" else "cells")
    if suffix not in (".csv", ".xlsx", ".npz", ".jsonl") or (
        arguments.what and suffix != ".csv" and (suffix, what) != (".xlsx", "table")
    ):
        raise ArgumentError(
            "OUTPUT must end in .csv, .xlsx, .npz or .jsonl; --what goes with .csv, and .xlsx "
            "holds the filled table"
        )
    asyncio.run(refuse_to_lose_data(session, output))
    with suppress(StorageError):  # a cache has cells, but no run
        say_cautions(session, arguments.run, but=PROVISIONAL if what in _MEASURED else None)
    if suffix == ".jsonl":
        events = asyncio.run(exporting.all_events(session))
        with replacing(output) as file:
            chosen = (event for event in events if arguments.run in (None, event["run"]))
            file.writelines(json.dumps(event) + "\n" for event in chosen)
    elif what == "cells":
        store, histories = asyncio.run(read_histories(session, arguments.run))
        signs = asyncio.run(read_signs(session))
        finished = [history for history in histories if history.run.result]
        with replacing(output, binary=suffix == ".npz") as file:
            if suffix == ".npz":
                result = exporting.stored_selection(finished[-1]) if finished else None
                exporting.write_arrays(file, store, result, signs)
            else:
                cells = store.cells()
                write_worklist(
                    file, cells, store.extent(), filled=True, signs=signs_at(cells, signs)
                )
    elif what == "readings":
        matrix, readings, of_readings = asyncio.run(exporting.all_readings(session))
        with replacing(output) as file:
            write_worklist(file, readings, matrix, filled=True, signs=of_readings)
    elif what == "table":
        history = asyncio.run(read_history(session, arguments.run))
        result = exporting.selection_with_all_cells(history)
        check_output(output, result.shape)
        rows = slices(result.shape[0], result.shape[1] // 16)
        parts = (result.complete(arguments.level, rows=part) for part in rows)
        save_predictions(output, parts, asyncio.run(read_signs(session)), wide=arguments.wide)
    elif what == "means":
        history = asyncio.run(read_history(session, arguments.run))
        result = exporting.selection_with_all_cells(history)
        means = result.row_means(level=arguments.level)
        with replacing(output) as file:
            write_means(file, result.matrix.rows.names(), means)
    elif what == "columns":
        result = exporting.stored_selection(asyncio.run(read_history(session, arguments.run)))
        with replacing(output) as file:
            exporting.write_columns(file, result, asyncio.run(read_signs(session)))
    else:
        history = asyncio.run(read_history(session, arguments.run))
        with replacing(output) as file:
            _TABLES[what](file, exporting.stored_selection(history))
    say(f"Wrote {output}.")
