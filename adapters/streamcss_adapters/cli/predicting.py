"""`streamcss predict`, and the flags of all that writes predictions."""

import argparse
import asyncio
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import r2_in_words, say
from streamcss_adapters.cli.overwriting import refuse_input, refuse_to_lose_data
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.files.new_rows import read_new_rows
from streamcss_adapters.files.predictions import check_output, save_predictions, write_predictions
from streamcss_adapters.files.sheet import listing
from streamcss_adapters.sessions.export import selection_with_all_cells
from streamcss_adapters.sessions.history import read_history


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "predict", predict)
    flags.add_session(parser)
    parser.add_argument("rows", type=Path, metavar="ROWS", help="a table with some of the columns")
    parser.add_argument("-o", "--output", type=Path, help=".csv or .xlsx (default: stdout)")
    flags.add_prediction(parser)
    add_reading(parser)


def predict(arguments: argparse.Namespace) -> None:
    """Predict new rows from whatever cells they have, with intervals."""
    history, output = asyncio.run(read_history(arguments.session, arguments.run)), arguments.output
    result = selection_with_all_cells(history)
    new = read_new_rows(arguments.rows, result.matrix, read_options(arguments))
    if output is not None:
        check_output(output, new.data.shape)
        refuse_input(output, arguments.rows)
        asyncio.run(refuse_to_lose_data(arguments.session, output))
    seen = ~np.isnan(new.data)
    summary = f"read {len(seen):,} new row{'s' * (len(seen) != 1)} with {seen.sum():,} values"
    for line in (summary, *new.notes):
        say(f"{arguments.rows}: {line}")
    names = zip(result.columns, result.labels or result.columns, strict=True)
    if lacking := [repr(name) for column, name in names if not seen[:, column].any()]:
        say(f"No row has the chosen {listing(lacking, 'column')}, so the predictions are poorer.")

    prediction = result.predict(new.data, arguments.level)
    parts = [replace(prediction, row_labels=new.row_labels or prediction.row_labels)]
    if result.estimated_r2 is not None:
        say(r2_in_words(result.estimated_r2._asdict(), result.spec.log))
    if output is None:
        write_predictions(sys.stdout, parts, new.signs, wide=arguments.wide)
    else:
        save_predictions(output, parts, new.signs, wide=arguments.wide)
        say(f"Wrote {output}.")
