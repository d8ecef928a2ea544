"""`streamcss predict`, and the flags of all that writes predictions."""

import argparse
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from streamcss import ArgumentError
from streamcss.data.description import Axis, Description
from streamcss.data.features import Features
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.feature_flags import features_in
from streamcss_adapters.cli.output import say, say_cautions, say_r2
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.cli.questions import Benchmark
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.session_file import result_in, status_of
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import holds_genotypes
from streamcss_adapters.files.genotypes.formats import CODING
from streamcss_adapters.files.genotypes.matching import matched
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.output.means import write_means
from streamcss_adapters.files.output.predictions import (
    check_output,
    write_predictions,
    write_workbook,
)
from streamcss_adapters.files.reader import holds_logs, read_matrix, reading
from streamcss_adapters.files.side_files.new_rows import read_new_rows
from streamcss_adapters.files.snp import Snp
from streamcss_adapters.sessions.state import State


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "predict", predict)
    flags.add_session(parser)
    add = parser.add_argument
    rows = add("rows", type=Path, metavar="[ROWS]", help="a table with some of the columns")
    rows.required = False  # with nargs="?", it could not come after a flag
    add("--row-features", type=Path, metavar="FILE", help="of the new rows, with or without ROWS")
    add("-o", "--output", type=Path, help=".csv or .xlsx (default: stdout)")
    add_overwrite(parser)
    add("--means", action="store_true", help="each row's mean, in place of its cells")
    add("--confirmed", action="store_true", help="use every reading, also one that looks wrong")
    flags.add_prediction(parser)
    add_reading(parser)


def predict(arguments: argparse.Namespace) -> None:
    """Predict new rows from whatever cells they have, with intervals."""
    status, output = status_of(arguments), arguments.output
    result = result_in(status)
    say_cautions(status.warnings)
    new, features = _new_rows(arguments, result.matrix, status.state)
    if arguments.means and (arguments.wide or (output and output.suffix.lower() != ".csv")):
        raise ArgumentError("--means writes a line for each row, as .csv and without --wide")
    if output is not None:
        check_output(output, new.data.shape)
    is_workbook = bool(output) and output.suffix.lower() == ".xlsx"
    opened: Any = (
        Output(output, arguments).open(binary=is_workbook) if output else nullcontext(sys.stdout)
    )
    seen = ~np.isnan(new.data)
    names = zip(result.columns, result.labels or result.columns, strict=True)
    if lacking := [repr(name) for column, name in names if not seen[:, column].any()]:
        say(f"No row has the chosen {listing(lacking, 'column')}, so the predictions are poorer.")

    rows = Axis("row", len(seen), new.row_labels)
    given = new.data, rows, arguments.level, features, arguments.confirmed
    if arguments.means:
        means, *doubts = result.predictor.means(*given)
        with opened as file:
            write_means(file, rows.names(), means, doubts)
        return
    parts = [result.predictor.predict(*given)]
    unusual = parts[0].unusual
    if seen[~unusual].any():
        say_r2(result)
    if unusual.any():
        count = f"{unusual.sum():,} of {len(unusual):,}"
        say(f"Rows marked as unusual: {count}. The run's R2 says nothing about those.")
    marked = not arguments.wide or bool(unusual.any())
    with opened as file:
        if is_workbook:
            write_workbook(file, parts, new.signs, marked=marked)
        else:
            write_predictions(file, parts, new.signs, wide=arguments.wide, marked=marked)


def _snps_in(state: State) -> dict[str, Snp]:
    """By label. Empty unless the session was made from a genotype file."""
    try:
        return {
            label: Snp(str(name), str(chromosome), int(at), str(counted), str(other), bool(is_ref))
            for label, (name, chromosome, at, counted, other, is_ref) in state.settings[
                "snps"
            ].items()
        }
    except (OverflowError, TypeError, ValueError):
        raise state.error("it is damaged: the alleles of its SNPs cannot be read") from None


def _check_coding(new: Matrix, path: Path) -> None:
    """For a plain table of genotypes, which often counts alleles from 0 to 2."""
    if (np.abs(new.data) > 1).any():
        raise FormatError(
            f"{path}: it has values beyond -1 to 1, but the session's {CODING}; recode it, or give "
            "a VCF or PLINK file"
        )
    new.notes.append(f"its values were taken to be coded as in the session, whose {CODING}")


def _new_rows(
    arguments: argparse.Namespace, matrix: Description, state: State
) -> tuple[Matrix, Features | None]:
    path = arguments.row_features
    if arguments.rows is None:
        if path is None:
            raise ArgumentError("give a table of new rows, or their --row-features")
        features = features_in(path, matrix.rows, arguments)
        cells = np.full((len(features.values), matrix.shape[1]), np.nan)
        return Matrix(cells, features.labels, None, []), features
    options = read_options(arguments)
    if holds_logs(arguments.rows):
        options.refuse_all_but("evaluation logs of new rows", "metric")
        new = Benchmark(state).answers_in(arguments.rows, options.metric, matrix)
    elif holds_genotypes(arguments.rows) and matrix.col_labels and not options.transpose:
        people = read_matrix(arguments.rows, options)
        with reading(arguments.rows):
            new = matched(people, list(map(str, matrix.col_labels)), _snps_in(state))
    else:
        new = read_new_rows(arguments.rows, matrix, options)
        if state.settings["snps"]:
            _check_coding(new, arguments.rows)
    count, values = len(new.data), np.count_nonzero(~np.isnan(new.data))
    for line in (f"read {count:,} new row{'s' * (count != 1)} with {values:,} values", *new.notes):
        say(f"{arguments.rows}: {line}")
    return new, features_in(path, Axis("row", count, new.row_labels), arguments) if path else None
