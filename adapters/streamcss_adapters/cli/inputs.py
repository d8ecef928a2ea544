"""From the flags, and the files that they name, to what the library takes."""

import asyncio
from argparse import Namespace
from collections.abc import Awaitable, Callable
from dataclasses import fields
from itertools import combinations
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from streamcss import Algorithm, ArgumentError, Cells, Selection
from streamcss.algorithms.registry import make_algorithm
from streamcss.arguments import matrix_shape, real_number
from streamcss.data.description import Axis, Description
from streamcss.data.spec import SCALE_OPTIONS, Spec
from streamcss_adapters import Session
from streamcss_adapters.cli.output import announced, say, say_about, say_cautions
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files import side_files
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.replicates import differ
from streamcss_adapters.files.worklist import Results, read_results
from streamcss_adapters.report.wording import Noun
from streamcss_adapters.sessions.results import Status
from streamcss_adapters.storage.keys import keys_of

T = TypeVar("T")
Options = dict[str, Any]
Known = dict[Path, Results]

READING_FLAGS = [field.name for field in fields(ReadOptions)]
WORDING_FLAGS = "title", "row_noun", "column_noun", "unit"


def given(arguments: Namespace, *names: str) -> Options:
    """Those of these flags that the command has, and that are not None."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def refuse(arguments: Namespace, why: str, *names: str) -> None:
    """A flag that has no effect must not seem to have one."""
    for name in given(arguments, *names):
        raise ArgumentError(f"--{name.replace('_', '-')} {why}")


def read_options(arguments: Namespace) -> ReadOptions:
    return ReadOptions(**given(arguments, *READING_FLAGS))


# The session file


def in_session(arguments: Namespace, work: Callable[[Session], Awaitable[T]], **how: Any) -> T:
    """`how` is for `Session.open`."""

    async def run() -> T:
        async with Session.open(arguments.session, **how) as session:
            return await work(session)

    return asyncio.run(run())


def status_of(arguments: Namespace, but: str | None = None, **how: bool) -> Status:
    """Its warnings are said, `but` for that one."""
    status = in_session(arguments, lambda file: file.status(arguments.run, **how), read_only=True)
    say_cautions(status.warnings, but)
    return status


def result_in(status: Status) -> Selection:
    result, run = status.result, status.run or status.state.run()
    if result is None or (result.provisional and not result.columns):
        raise status.state.error(f"run {run.id} has no values yet, so it has no result")
    return result


async def keep_wording(session: Session, arguments: Namespace) -> None:
    await session.remember(wording=given(arguments, *WORDING_FLAGS))
    # The plural is a guess, and the user may have given a plural to begin with.
    for name, text in given(arguments, "row_noun", "column_noun").items():
        if text and "," not in text:
            one, many = Noun.of(text)
            say(
                f'The report says "a new {one}" and "all {many}". If that is wrong, give '
                f"--{name.replace('_', '-')} SINGULAR,PLURAL."
            )


# The matrix, and what is known of it


def labels_in(path: Path | None, encoding: str | None, added_to: Axis | None = None) -> list[str]:
    return announced(path, *side_files.read_labels(path, encoding, added_to)) if path else []


def matrix_from(arguments: Namespace) -> Description:
    labels, sizes, paths = [], [], (arguments.row_names, arguments.column_names)
    for path, size in zip(paths, arguments.shape or (None, None), strict=True):
        if path is None and size is None:
            raise ArgumentError("give --row-names and --column-names, or --shape")
        names = labels_in(path, arguments.encoding)
        if names and size not in (None, len(names)):
            raise ArgumentError(f"{path} has {len(names)} labels, but --shape says {size}")
        labels.append(names or None)
        sizes.append(len(names) or size)
    return Description(matrix_shape(sizes), labels[0], labels[1])


def features_of(axis: Axis, arguments: Namespace) -> Any:
    """From --row-features or --column-features, or else None."""
    path = getattr(arguments, f"{axis.noun}_features")
    return path and announced(path, *side_files.read_features(path, axis, arguments.encoding))


def side_options(arguments: Namespace, matrix: Description) -> Options:
    """From the files of prices, targets, unavailable cells and features."""
    readers = {
        "prices": side_files.read_prices,
        "targets": side_files.read_targets,
        "unavailable": side_files.read_cells,
    }
    options: Options = {}
    for name, path in given(arguments, *readers).items():
        options[name] = announced(path, *readers[name](path, matrix))
    for axis in matrix.rows, matrix.cols:
        if features := features_of(axis, arguments):
            options[f"{axis.noun}_features"] = features
    return options


def read_known(arguments: Namespace, matrix: Description, options: ReadOptions) -> Known:
    """Files that disagree are refused here, before anything is stored."""
    files = {path: read_results(path, matrix, options) for path in arguments.known}
    for path, results in files.items():
        say_about(path, f"read {len(results.cells):,} known cells", *results.notes)
    for (path, one), (other_path, other) in combinations(files.items(), 2):
        _, here, there = np.intersect1d(keys_of(one.cells), keys_of(other.cells), True, True)
        clash = differ(one.cells.values[here], other.cells.values[there])
        clash |= np.array(one.signs, str)[here] != np.array(other.signs, str)[there]
        for i, j in zip(here[clash], there[clash], strict=True):
            raise FormatError(
                f"{matrix.name_of_cell(one.cells.rows[i], one.cells.cols[i])} has two values: "
                f"see {one.place(i)} of {path}, and {other.place(j)} of {other_path}"
            )
    return files


# The run


def method_options(arguments: Namespace) -> Options:
    """The fields of the spec that a flag gives as they are, and not by a file or labels."""
    options = dict(arguments.option)
    for name, value in given(arguments, *Spec().as_options()).items():
        if not isinstance(value, Path | list):
            options[name] = value
    return options


def study_options(arguments: Namespace, matrix: Description) -> Options:
    """What `plan`, `init` and `select` all take."""
    if arguments.prices:
        refuse(arguments, "is for all cells alike; give that or --prices, and not both", "price")
    if arguments.exclude_targets and not arguments.targets:
        raise ArgumentError("--exclude-targets goes with --targets FILE")
    options = method_options(arguments) | side_options(arguments, matrix)
    if arguments.exclude_targets:
        options["exclude"] = np.flatnonzero(options["targets"]).tolist()
    if arguments.columns is not None and not given(arguments, "budget", "max_spend"):
        raise ArgumentError("give --budget, or --max-spend")
    return options | _scale_options(arguments, matrix)


def algorithm_from(arguments: Namespace, matrix: Description, known: Known) -> Algorithm:
    options, budget, cells = study_options(arguments, matrix), arguments.budget, None
    for name in "include", "exclude":
        if columns := _columns(f"--{name}", getattr(arguments, name), matrix):
            options[name] = [*options.get(name, []), *columns]
    if known:  # each cell once, in the order of the files
        cells = Cells.joined([results.cells for results in known.values()])
        cells = cells.where(np.sort(np.unique(keys_of(cells), return_index=True)[1]))
    # At one price for all cells, money is a number of cells, which every method takes.
    if "prices" not in options and (money := options.pop("max_spend", None)) is not None:
        price = real_number("--price", 1.0 if arguments.price is None else arguments.price)
        most = min(real_number("--max-spend", money) / price * (1 + 1e-12), prod(matrix.shape))
        budget = int(most) if budget is None else budget
    options.update(budget=budget, seed=arguments.seed, known=cells)
    return make_algorithm(arguments.method, matrix.shape, arguments.columns, **options)


def extension(arguments: Namespace, matrix: Description) -> Options:
    """As `Session.resume` takes it. Beside --suggest alone, --max-spend does not extend the run."""
    wanted = given(arguments, "n_columns", "budget")
    if arguments.suggest is None:
        refuse(arguments, "is one of the flags that go with --suggest N", "by", "rounds")
    if arguments.suggest is None or wanted:
        wanted |= given(arguments, "max_spend")
    return wanted | _scale_options(arguments, matrix)


def _scale_options(arguments: Namespace, matrix: Description) -> Options:
    options = given(arguments, *SCALE_OPTIONS)
    if arguments.log_column:
        refuse(
            arguments, "and --no-log are for all columns, --log-column for some: not both", "log"
        )
        options["log"] = _columns("--log-column", arguments.log_column, matrix)
    return options


def _columns(flag: str, labels: list[str], matrix: Description) -> list[int]:
    try:
        return list(map(matrix.cols.of_label, labels))
    except ArgumentError as error:
        raise ArgumentError(f"{flag}: {error}") from None
