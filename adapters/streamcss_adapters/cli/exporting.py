"""The commands that write a session out: `report`, `export` and `backup`."""

import asyncio
import json
from argparse import Namespace

import streamcss_adapters
from streamcss import ArgumentError
from streamcss.numerics.arrays import slices
from streamcss_adapters import Session, StorageError
from streamcss_adapters.cli.inputs import (
    WORDING_FLAGS,
    given,
    in_session,
    keep_wording,
    labels_in,
    refuse,
    result_in,
    status_of,
)
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.cli.overwriting import open_output
from streamcss_adapters.cli.predicting import write_table
from streamcss_adapters.cli.questions import export_questions
from streamcss_adapters.files import outputs
from streamcss_adapters.files.evaluations.panels import SUFFIXES
from streamcss_adapters.files.spreadsheet import as_text, names_for, write_csv
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.report.page import page
from streamcss_adapters.report.wording import Wording
from streamcss_adapters.sessions.results import PROVISIONAL
from streamcss_adapters.signs import signs_at

_MEASURED, _OF_EVERY_ROW = ("cells", "readings"), ("table", "means", "columns")
_FIGURES = {
    "coefficients": outputs.write_coefficients,
    "r2": outputs.write_r2_by_column,
    "curve": outputs.write_r2_curve,
}
CONTENTS = *_MEASURED, *_OF_EVERY_ROW, "panel", *_FIGURES, *SUFFIXES


def report(arguments: Namespace) -> None:
    """Write one page with the conclusion, the evidence and the bill. It needs no network."""
    path = arguments.output = arguments.output or arguments.session.with_suffix(".html")
    if path.suffix.lower() not in (".html", ".htm"):
        raise ArgumentError(f"a report is a web page, so name it .html, not {path.name}")
    status = status_of(arguments)
    if words := given(arguments, *WORDING_FLAGS):
        try:
            in_session(arguments, lambda session: keep_wording(session, arguments))
        except StorageError as error:  # a file that cannot be written still gives a report
            say(f"Your words are in this report, but could not be kept: {error}")
    with open_output(arguments) as file:
        file.write(page(status, Wording.of(status.state.settings["wording"] | words)))


def backup(arguments: Namespace) -> None:
    """Copy a session file safely, also while a run is going."""
    asyncio.run(streamcss_adapters.backup(arguments.session, arguments.copy))
    say(f"Wrote {arguments.copy}.")


def export(arguments: Namespace) -> None:
    """Write a session out: a table as .csv or .xlsx, all arrays as .npz, or the log as .jsonl."""
    suffix = arguments.output.suffix.lower()
    what = arguments.what or ("table" if suffix == ".xlsx" else "cells")
    if what != "panel":
        refuse(arguments, "goes with --what panel", "row_names")
    if what not in SUFFIXES:
        refuse(arguments, "goes with --what lm-eval or --what inspect", "next_for")
    if not arguments.next_for:
        refuse(arguments, "goes with --next-for", "batch", "cells", "width", "metric")
    fits = suffix == ".csv" or (suffix, what) == (".xlsx", "table") or what in SUFFIXES
    if not fits and (arguments.what or suffix not in (".npz", ".jsonl")):
        raise ArgumentError(
            "OUTPUT must end in .csv, .xlsx, .npz or .jsonl; --what goes with .csv, and .xlsx "
            "holds the filled table"
        )
    if what in _MEASURED:
        _export_measured(arguments, what, suffix)
    else:
        _export_result(arguments, what)


def _export_measured(arguments: Namespace, what: str, suffix: str) -> None:
    status = status_of(arguments, but=PROVISIONAL, fits=suffix == ".npz", all_rows=True)
    state = status.state
    cells, matrix = state.all_cells(), state.extent()
    with open_output(arguments, binary=suffix == ".npz") as file:
        if suffix == ".jsonl":
            for event in in_session(arguments, Session.log, read_only=True):
                if arguments.run in (None, event["run"]):
                    print(json.dumps(event), file=file)
        elif suffix == ".npz":
            result = status.result if status.finished else None
            outputs.write_arrays(file, matrix, cells, result, state.signs)
        else:
            signs = signs_at(cells, state.signs)
            if what == "readings":
                cells, signs = state.all_readings()
            write_worklist(file, cells, matrix, filled=True, signs=signs)


def _export_result(arguments: Namespace, what: str) -> None:
    status = status_of(arguments, all_rows=what in _OF_EVERY_ROW)
    result, signs = result_in(status), status.state.signs
    if what in SUFFIXES:
        export_questions(arguments, status.state, result)
    elif what == "table":
        outputs.check_output(arguments.output, result.shape)
        rows = slices(result.shape[0], result.shape[1] // 16)
        parts = (result.complete(arguments.level, rows=part) for part in rows)
        write_table(arguments, parts, signs, marked=False)
    elif what == "panel":  # an empty table of new rows and the chosen columns, for `predict`
        labels, names = labels_in(arguments.row_names, None), names_for(result.matrix.cols)
        chosen = [names[j] for j in result.columns]
        lines = ([as_text(label), *[""] * len(chosen)] for label in labels or ["new row"])
        with open_output(arguments) as file:
            write_csv(file, ["row", *chosen], lines)
        command = command_line("predict", arguments.session, arguments.output)
        say(f"Fill in a line for each new row. Then: {command}")
    else:
        with open_output(arguments) as file:
            if what == "means":
                means = result.row_means(level=arguments.level)
                outputs.write_means(file, result.matrix.rows.names(), means)
            elif what == "columns":
                outputs.write_columns(file, result, signs)
            else:
                _FIGURES[what](file, result)
