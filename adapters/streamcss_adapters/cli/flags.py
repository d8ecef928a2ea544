"""Flags that several commands share."""

import argparse
import json
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any, Protocol

from streamcss import Algorithm, ArgumentError
from streamcss.algorithms.registry import BUILT_IN, DEFAULT_METHOD, make_algorithm
from streamcss.arguments import matrix_shape, real_number
from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.results.best_cells import WAYS
from streamcss_adapters.cli.aim_flags import aim_options, announced
from streamcss_adapters.files.side_files import read_labels


class Commands(Protocol):
    def add_parser(self, name: str, **keywords: Any) -> argparse.ArgumentParser: ...


def add_command(
    commands: Commands, name: str, command: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """The function's docstring is the command's help."""
    summary = (command.__doc__ or "").partition("\n")[0]
    parser = commands.add_parser(
        name, help=summary, description=command.__doc__, allow_abbrev=False
    )
    parser.set_defaults(command=command)
    return parser


def budget(text: str) -> int | float:
    try:
        if text.endswith("%"):
            return float(f"{text[:-1]}e-2")
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number of cells (5000) nor a share (0.3 or 30%)"
        ) from None


def _option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    if not value or name in ("budget", "seed", "known", "method", "shape", "n_columns"):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE for an option of the method")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_session(parser: argparse.ArgumentParser, *, run: bool = True) -> None:
    parser.add_argument("session", type=Path, metavar="FILE", help="the session file")
    if run:
        parser.add_argument("--run", type=int, metavar="N", help="default: the latest")


def add_shape(parser: argparse.ArgumentParser, purpose: str, *, required: bool = False) -> None:
    parser.add_argument(
        "--shape", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help=purpose, required=required
    )


def add_labels(parser: argparse.ArgumentParser, shape: str) -> None:
    for flag, noun in (("--row-names", "row"), ("--column-names", "column")):
        parser.add_argument(flag, type=Path, metavar="FILE", help=f"{noun} labels, one per line")
    add_shape(parser, shape)
    parser.add_argument("--encoding", help="of the label files, if it is not detected")


def matrix_from(arguments: argparse.Namespace) -> Description:
    labels, sizes = [], []
    for path, size in zip(
        (arguments.row_names, arguments.column_names), arguments.shape or (None, None), strict=True
    ):
        if path is None and size is None:
            raise ArgumentError("give --row-names and --column-names, or --shape")
        names = announced(path, *read_labels(path, arguments.encoding)) if path else None
        if names and size not in (None, len(names)):
            raise ArgumentError(f"{path} has {len(names)} labels, but --shape says {size}")
        labels.append(names)
        sizes.append(len(names) if names else size)
    return Description(matrix_shape(sizes), labels[0], labels[1])


def add_extension(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("extending a finished run").add_argument
    add("--columns", type=int, metavar="N", help="the new number of columns")
    add("--budget", type=budget, help="the new total, what is spent included")
    add_new_limit(add)
    _add_scale(add)


def extension(arguments: argparse.Namespace, matrix: Description) -> dict[str, Any]:
    """As `Session.resume` takes it. Beside --suggest alone, --max-spend does not extend the run."""
    if arguments.suggest is None and (
        arguments.by or getattr(arguments, "rounds", None) is not None
    ):
        raise ArgumentError("--by and --rounds go with --suggest N")
    wanted = {"n_columns": arguments.columns, "budget": arguments.budget}
    if arguments.suggest is None or any(wanted.values()):
        wanted["max_spend"] = arguments.max_spend
    wanted |= {"center": arguments.center, "scale": arguments.scale}
    wanted["log"] = log_option(arguments, matrix)
    return {name: value for name, value in wanted.items() if value is not None}


def add_max_pending(add: Callable[..., object]) -> None:
    words = "go on to the next round while at most N cells are still out"
    add("--max-pending", type=int, default=0, metavar="N", help=words)


def add_new_limit(add: Callable[..., object]) -> None:
    words = "the session's new limit on money, what is spent included"
    add("--max-spend", type=float, metavar="MONEY", help=words)


def _add_scale(add: Callable[..., object], *, by_column: bool = True) -> None:
    for flag, words in (
        ("--center", "judge columns about their means"),
        ("--scale", "judge columns in their own standard deviations"),
        ("--log", "model logarithms"),
    ):
        add(flag, action=argparse.BooleanOptionalAction, help=f"{words} (default: the run decides)")
    if by_column:
        add("--log-column", action="append", metavar="COLUMN", help="logarithms for this one")


def log_option(arguments: argparse.Namespace, matrix: Description) -> bool | list[int] | None:
    if not arguments.log_column:
        return None if arguments.log is None else bool(arguments.log)
    if arguments.log is not None:
        raise ArgumentError("give --log-column for some columns, or a flag for all, and not both")
    try:
        return [matrix.cols.of_label(label) for label in arguments.log_column]
    except ArgumentError as error:
        raise ArgumentError(f"--log-column: {error}") from None


def add_method(
    parser: argparse.ArgumentParser, *, amounts: bool = True, needs_count: bool = True
) -> None:
    add = parser.add_argument
    if amounts:
        words = "how many columns to choose"
        add("--columns", type=int, required=needs_count, metavar="N", help=words)
        add(
            "--budget",
            type=budget,
            help="cells to measure, chosen columns included: a count (5000) or share (0.3)",
        )
    add("--method", default=DEFAULT_METHOD, help=f"{', '.join(BUILT_IN)} (default: %(default)s)")
    add("--seed", type=int, metavar="N", help="default: drawn, and reported")
    add("--goal", help="columns, to predict the others (default); or mean, for a row's mean")
    _add_scale(add, by_column=amounts)
    add(
        "--whole-columns",
        action=argparse.BooleanOptionalAction,
        help="buy the chosen columns in every row (default: if enough is then left to choose by)",
    )
    if amounts:
        words = "use every reading, also one that looks wrong"
        add("--confirmed", action="store_true", default=None, help=words)
    add("--target-error", type=float, metavar="E", help="stop at this estimated relative error")
    add("--target-r2", type=float, metavar="R2", help="stop at this estimated R2")
    words = "measure few rows in full, if preparing a row is the dear part"
    add("--whole-rows", action="store_true", default=None, help=words)
    add("--max-rounds", type=int, metavar="N", help="the most rounds of measuring")
    add("--batch", type=int, metavar="N", help="cells that are measured together, such as 96")
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a keyword of the method, such as m=40 or replace=true",
    )


def add_prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("predictions").add_argument
    add("--level", type=float, default=0.9, help="the share that the intervals hold (default: 0.9)")
    add("--wide", action="store_true", help="as CSV, the estimates alone, laid out as a table")


def add_suggestions(parser: argparse.ArgumentParser, verb: str) -> Callable[..., object]:
    add = parser.add_argument_group("further cells for a finished run").add_argument
    add("--suggest", type=int, metavar="N", help=f"{verb} the N cells most worth measuring")
    words = "the least certain (default); or the likeliest hits, of the table or of each row"
    add("--by", choices=WAYS, help=words)
    return add


def add_column_constraints(parser: argparse.ArgumentParser) -> None:
    for name, verb in (("include", "must"), ("exclude", "must not")):
        parser.add_argument(
            f"--{name}",
            action="append",
            default=[],
            metavar="COLUMN",
            help=f"a column that {verb} be chosen: its label, or without labels its index",
        )


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """A flag that stands for a field of the spec has its name, and is None unless it is given."""
    given = {name: getattr(arguments, name, None) for name in Spec().as_options()}
    plain = {
        name: value for name, value in given.items() if isinstance(value, bool | int | float | str)
    }
    return dict(arguments.option) | plain


def algorithm_from(
    arguments: argparse.Namespace, matrix: Description, known: Any = None
) -> Algorithm:
    options, columns = method_options(arguments) | aim_options(arguments, matrix), matrix.cols
    if log := log_option(arguments, matrix):
        options["log"] = log
    for name in ("include", "exclude"):
        if wanted := getattr(arguments, name, None):
            try:
                options[name] = [*options.get(name, []), *map(columns.of_label, wanted)]
            except ArgumentError as error:
                raise ArgumentError(f"--{name}: {error}") from None
    options |= {"budget": arguments.budget, "seed": arguments.seed, "known": known}
    if "prices" not in options and (money := options.pop("max_spend", None)) is not None:
        price = real_number("--price", 1.0 if arguments.price is None else arguments.price)
        cells = min(real_number("--max-spend", money) / price * (1 + 1e-12), prod(matrix.shape))
        options["budget"] = int(cells) if arguments.budget is None else arguments.budget
    return make_algorithm(arguments.method, matrix.shape, arguments.columns, **options)
