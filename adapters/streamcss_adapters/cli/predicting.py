"""`streamcss predict`, and the flags of all that writes predictions."""

import argparse
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from streamcss import ArgumentError, Prediction, Selection
from streamcss.data.description import Axis, Description
from streamcss.data.features import Features
from streamcss.numerics.arrays import Floats
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.feature_flags import features_in
from streamcss_adapters.cli.output import say, say_cautions, say_r2
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.cli.questions import Benchmark
from streamcss_adapters.cli.reading_flags import add_reading, read_options
from streamcss_adapters.cli.session_file import result_in, status_of
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.genotypes import CODING, holds_genotypes
from streamcss_adapters.files.genotypes.matching import matched
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, Snp
from streamcss_adapters.files.outputs import (
    check_output,
    write_means,
    write_predictions,
    write_workbook,
)
from streamcss_adapters.files.reader import holds_logs, read_matrix, reading
from streamcss_adapters.files.side_files import read_new_rows
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.sessions.state import State
from streamcss_adapters.signs import Signs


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
    add("--against", metavar="ROW", help="with --means: less the mean of this new or old row")
    add("--confirmed", action="store_true", help="use every reading, also one that looks wrong")
    flags.add_prediction(parser)
    add_reading(parser)


def predict(arguments: argparse.Namespace) -> None:
    """Predict new rows from whatever cells they have, with intervals."""
    path = arguments.output
    if arguments.against is not None and not arguments.means:
        raise ArgumentError("--against goes with --means")
    if arguments.means and (arguments.wide or (path and path.suffix.lower() != ".csv")):
        raise ArgumentError("--means writes a line for each row, as .csv and without --wide")
    status = status_of(arguments, all_rows=arguments.against is not None)
    result = result_in(status)
    say_cautions(status.warnings)
    new, features = _new_rows(arguments, result.matrix, status.state)
    if path:
        check_output(path, new.data.shape)
    output = path and Output(path, arguments)
    rows, seen = Axis("row", len(new.data), new.row_labels), ~np.isnan(new.data)
    given = new.data, rows, arguments.level, features, arguments.confirmed
    if arguments.against is not None:
        lines = _differences(result, new.data, rows, arguments)
        with _opened(output) as file:
            write_csv(file, ["row", "difference", "low", "high"], lines)
    elif arguments.means:
        means, *doubts = result.predictor.means(*given)
        with _opened(output) as file:
            write_means(file, rows.names(), means, doubts)
    else:
        lacking = result.matrix.cols.names(j for j in result.columns if not seen[:, j].any())
        if lacking:
            names = listing(list(map(repr, lacking)), "column")
            say(f"No row has the chosen {names}, so the predictions are poorer.")
        table = result.predictor.predict(*given)
        if seen[~table.unusual].any():
            say_r2(result)
        if count := int(table.unusual.sum()):
            share = f"{count:,} of {rows.size:,}"
            say(f"Rows marked as unusual: {share}. The run's R2 says nothing about those.")
        write_table(output, [table], new.signs, arguments.wide, not arguments.wide or count > 0)


def _opened(output: Output | None) -> AbstractContextManager[Any]:
    return output.open() if output else nullcontext(sys.stdout)


def write_table(
    output: Output | None, parts: Iterable[Prediction], signs: Signs, wide: bool, marked: bool
) -> None:
    if output and output.path.suffix.lower() == ".xlsx":
        with output.open(binary=True) as file:
            write_workbook(file, parts, signs, marked=marked)
    else:
        with _opened(output) as file:
            write_predictions(file, parts, signs, wide=wide, marked=marked)


def _differences(
    result: Selection, cells: Floats, rows: Axis, arguments: argparse.Namespace
) -> list[list[str]]:
    """Each new row's mean, less that of the row which --against names."""
    name, old, names = arguments.against, result.matrix.rows, names_for(rows)
    # A lone new row that has an old one's name is a second run, to be compared with the first.
    if rows.has_label(name) and rows.size > 1:
        at = rows.of_label(name)
        second, cells = cells[at], np.delete(cells, at, axis=0)
        del names[at]
        say(f"Each row is compared with the new row {name!r}.")
    elif old.has_label(name):
        second = name if old.labels else old.of_label(name)
        say(f"Each row is compared with the session's row {name!r}.")
    else:
        known = listing(list(map(repr, rows.names() + old.names())), "row")
        raise ArgumentError(f"there is no other row {name!r} to compare with, among the {known}")
    found = result.row_differences(cells, second, arguments.level, confirmed=arguments.confirmed)
    numbers = np.transpose(found).tolist()
    return [[name, *map(number_text, line)] for name, line in zip(names, numbers, strict=True)]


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
    new: Matrix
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
