"""The commands that write a session out: `export` and `backup`."""

import argparse
import asyncio
import json
from pathlib import Path

from streamcss import ArgumentError, Selection
from streamcss.numerics.arrays import slices
from streamcss_adapters import backup
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import command_line, say, say_cautions
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.cli.predicting import write_table
from streamcss_adapters.cli.questions import add_batches, export_questions
from streamcss_adapters.cli.session_file import in_session, result_in, status_of
from streamcss_adapters.files import outputs as exporting
from streamcss_adapters.files.evaluations.panels import SUFFIXES
from streamcss_adapters.files.outputs import (
    check_output,
    write_means,
)
from streamcss_adapters.files.side_files import read_labels
from streamcss_adapters.files.spreadsheet import as_text, names_for, write_csv
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.sessions.status import PROVISIONAL
from streamcss_adapters.signs import signs_at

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
        choices=[*_MEASURED, "table", "means", "columns", "panel", *_TABLES, *SUFFIXES],
        help="for .csv (default: cells); panel is a sheet to fill in for new rows; lm-eval and "
        "inspect write the chosen questions",
    )
    words = "for --what panel, the labels of the new rows, one per line"
    parser.add_argument("--row-names", type=Path, metavar="FILE", help=words)
    add_overwrite(parser)
    flags.add_prediction(parser)
    add_batches(parser)

    parser = flags.add_command(commands, "backup", back_up)
    flags.add_session(parser, run=False)
    parser.add_argument("copy", type=Path, metavar="COPY", help="a new file")


def back_up(arguments: argparse.Namespace) -> None:
    """Copy a session file safely, also while a run is going."""
    asyncio.run(backup(arguments.session, arguments.copy))
    say(f"Wrote {arguments.copy}.")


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
    if arguments.next_for and arguments.what not in SUFFIXES:
        raise ArgumentError("--next-for goes with --what lm-eval or --what inspect")
    for name in ("batch", "cells", "width", "metric"):
        if getattr(arguments, name) is not None and not arguments.next_for:
            raise ArgumentError(f"--{name} goes with --next-for")
    suffix = arguments.output.suffix.lower()
    what = arguments.what or ("table" if suffix == ".xlsx" else "cells")
    fits = suffix == ".csv" or (suffix, what) == (".xlsx", "table") or what in SUFFIXES
    if not fits and (arguments.what or suffix not in (".npz", ".jsonl")):
        raise ArgumentError(
            "OUTPUT must end in .csv, .xlsx, .npz or .jsonl; --what goes with .csv, and .xlsx "
            "holds the filled table"
        )
    output = Output(arguments.output, arguments)
    if what in _MEASURED:
        _export_measured(arguments, output, what)
    else:
        _export_result(arguments, output, what)


def _export_measured(arguments: argparse.Namespace, output: Output, what: str) -> None:
    suffix = output.path.suffix.lower()
    status = status_of(arguments, fits=suffix == ".npz", all_rows=True)
    say_cautions(status.warnings, but=PROVISIONAL)
    state, cells = status.state, status.state.all_cells()
    with output.open(binary=suffix == ".npz") as file:
        if suffix == ".jsonl":
            for event in in_session(arguments, lambda session: session.log(), write=False):
                if arguments.run in (None, event["run"]):
                    file.write(json.dumps(event) + "\n")
        elif suffix == ".npz":
            result = status.result if status.finished else None
            exporting.write_arrays(file, state.extent(), cells, result, state.signs)
        else:
            own = cells, signs_at(cells, state.signs)
            cells, signs = state.all_readings() if what == "readings" else own
            write_worklist(file, cells, state.extent(), filled=True, signs=signs)


def _export_result(arguments: argparse.Namespace, output: Output, what: str) -> None:
    status = status_of(arguments, all_rows=what in ("table", "means", "columns"))
    result, signs = result_in(status), status.state.signs
    say_cautions(status.warnings)
    if what in SUFFIXES:
        export_questions(arguments, status.state, result, output)
    elif what == "panel":
        _export_panel(arguments.session, result, output, arguments.row_names)
    elif what == "table":
        check_output(output.path, result.shape)
        rows = slices(result.shape[0], result.shape[1] // 16)
        parts = (result.complete(arguments.level, rows=part) for part in rows)
        write_table(output, parts, signs, arguments.wide, marked=False)
    else:
        with output.open() as file:
            if what == "means":
                means = result.row_means(level=arguments.level)
                write_means(file, result.matrix.rows.names(), means)
            elif what == "columns":
                exporting.write_columns(file, result, signs)
            else:
                _TABLES[what](file, result)
