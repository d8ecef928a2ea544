"""`streamcss predict`."""

from argparse import Namespace
from collections.abc import Iterable

import numpy as np

from streamcss import ArgumentError, Prediction, Selection
from streamcss.data.description import Axis, Description
from streamcss.numerics.arrays import Floats
from streamcss_adapters.cli.inputs import features_of, read_options, refuse, result_in, status_of
from streamcss_adapters.cli.output import r2_lines, say, say_about
from streamcss_adapters.cli.overwriting import open_output
from streamcss_adapters.cli.questions import Benchmark
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import outputs
from streamcss_adapters.files.genotypes import CODING, holds_genotypes
from streamcss_adapters.files.genotypes.matching import matched
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.matrix import Matrix, Snp
from streamcss_adapters.files.reader import holds_logs, read_matrix
from streamcss_adapters.files.side_files import read_new_rows
from streamcss_adapters.files.spreadsheet import names_for, number_text, write_csv
from streamcss_adapters.files.text import reading
from streamcss_adapters.sessions.state import State
from streamcss_adapters.signs import Signs


def predict(arguments: Namespace) -> None:
    """Predict new rows from whatever cells they have, with intervals."""
    path = arguments.output
    if not arguments.means:
        refuse(arguments, "goes with --means", "against")
    elif arguments.wide or (path and path.suffix.lower() != ".csv"):
        raise ArgumentError("--means writes a line for each row, as .csv and without --wide")
    status = status_of(arguments, all_rows=arguments.against is not None)
    result = result_in(status)
    if arguments.rows:
        new = _read_rows(arguments, result.matrix, status.state)
        rows = Axis("row", len(new.data), new.row_labels)
        features = features_of(rows, arguments)
    elif features := features_of(result.matrix.rows, arguments):
        rows = Axis("row", len(features.values), features.labels)
        new = Matrix(np.full((rows.size, result.shape[1]), np.nan))
    else:
        raise ArgumentError("give a table of new rows, or their --row-features")
    if path:
        outputs.check_output(path, new.data.shape)
    given = new.data, rows, arguments.level, features, bool(arguments.confirmed)
    if arguments.against is not None:
        _write_differences(arguments, result, new.data, rows)
    elif arguments.means:
        means, *doubts = result.predictor.means(*given)
        with open_output(arguments) as file:
            outputs.write_means(file, rows.names(), means, doubts)
    else:
        seen = ~np.isnan(new.data)
        if lacking := result.matrix.cols.names(j for j in result.columns if not seen[:, j].any()):
            names = listing([*map(repr, lacking)], "column")
            say(f"No row has the chosen {names}, so the predictions are poorer.")
        table = result.predictor.predict(*given)
        if seen[~table.unusual].any():
            say(*r2_lines(result.estimated_r2, result.r2_of_others, result.log))
        if count := int(table.unusual.sum()):
            say(
                f"Rows marked as unusual: {count:,} of {rows.size:,}. "
                "The run's R2 says nothing about those."
            )
        write_table(arguments, [table], new.signs, marked=not arguments.wide or count > 0)


def write_table(
    arguments: Namespace, parts: Iterable[Prediction], signs: Signs, marked: bool
) -> None:
    is_workbook = arguments.output and arguments.output.suffix.lower() == ".xlsx"
    with open_output(arguments, binary=is_workbook) as file:
        if is_workbook:
            outputs.write_workbook(file, parts, signs, marked=marked)
        else:
            outputs.write_predictions(file, parts, signs, wide=arguments.wide, marked=marked)


def _write_differences(arguments: Namespace, result: Selection, cells: Floats, rows: Axis) -> None:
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
        known = listing([*map(repr, rows.names() + old.names())], "row")
        raise ArgumentError(f"there is no other row {name!r} to compare with, among the {known}")
    confirmed = bool(arguments.confirmed)
    found = result.row_differences(cells, second, arguments.level, confirmed=confirmed)
    lines = zip(names, *(map(number_text, each.tolist()) for each in found), strict=True)
    with open_output(arguments) as file:
        write_csv(file, ["row", "difference", "low", "high"], lines)


def _read_rows(arguments: Namespace, matrix: Description, state: State) -> Matrix:
    """As wide as the session's matrix."""
    path, options = arguments.rows, read_options(arguments)
    new: Matrix
    if holds_logs(path):
        options.refuse_all_but("evaluation logs of new rows", "metric")
        new = Benchmark(state, matrix).answers_in(path, options.metric)
    elif holds_genotypes(path) and matrix.col_labels and not options.transpose:
        people = read_matrix(path, options)
        with reading(path):
            new = matched(people, [*map(str, matrix.col_labels)], _snps_in(state))
    else:
        new = read_new_rows(path, matrix, options)
        if state.settings["snps"]:  # a plain table of genotypes often counts alleles from 0 to 2
            if (abs(new.data) > 1).any():
                raise FormatError(
                    f"{path}: it has values beyond -1 to 1, but the session's {CODING}; recode it, "
                    "or give a VCF or PLINK file"
                )
            new.notes.append(f"its values were taken to be coded as in the session, whose {CODING}")
    count, values = len(new.data), np.count_nonzero(~np.isnan(new.data))
    say_about(
        path, f"read {count:,} new row{'s' * (count != 1)} with {values:,} values", *new.notes
    )
    return new


def _snps_in(state: State) -> dict[str, Snp]:
    """By label. Empty unless the session was made from a genotype file."""
    stored = state.settings["snps"].items()
    try:
        return {
            label: Snp(str(name), str(chromosome), int(at), str(counted), str(other), bool(is_ref))
            for label, (name, chromosome, at, counted, other, is_ref) in stored
        }
    except (OverflowError, TypeError, ValueError):
        raise state.error("it is damaged: the alleles of its SNPs cannot be read") from None
