"""The flags for prices, targets and unavailable cells."""

import argparse
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from streamcss import ArgumentError
from streamcss.data.description import Description
from streamcss_adapters.cli.feature_flags import add_features, feature_options
from streamcss_adapters.cli.output import say
from streamcss_adapters.files.side_files import read_cells, read_prices, read_targets

T = TypeVar("T")


def add_aims(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("prices and targets").add_argument
    add("--prices", type=Path, metavar="FILE", help="lines of label,price; or a table of cells")
    add("--price", type=float, metavar="MONEY", help="of every cell alike (default: 1)")
    words = "the most to spend, failed calls included; a session keeps it as its limit"
    add("--max-spend", type=float, metavar="MONEY", help=words)
    add("--max-panel-price", type=float, metavar="MONEY", help="of the chosen columns in one row")
    add(
        "--targets",
        type=Path,
        metavar="FILE",
        help="the columns to predict: label, or label,weight",
    )
    add("--exclude-targets", action="store_true", help="choose stand-ins, and none of the targets")
    add("--unavailable", type=Path, metavar="FILE", help="lines of row,column that cannot be had")
    add_features(parser)


def announced(path: Path, content: T, notes: list[str]) -> T:
    """What a reader took from a file, once its notes are printed."""
    for note in notes:
        say(f"{path}: {note}")
    return content


def aim_options(
    arguments: argparse.Namespace, matrix: Description, needs_budget: bool = True
) -> dict[str, Any]:
    if arguments.prices and arguments.price is not None:
        raise ArgumentError("give --price for all cells alike, or --prices, and not both")
    readers = {"prices": read_prices, "targets": read_targets, "unavailable": read_cells}
    options: dict[str, Any] = {}
    for name, read in readers.items():
        if path := getattr(arguments, name):
            options[name] = announced(path, *read(path, matrix))
    if arguments.exclude_targets:
        if "targets" not in options:
            raise ArgumentError("--exclude-targets goes with --targets FILE")
        options["exclude"] = np.flatnonzero(options["targets"]).tolist()
    if needs_budget and arguments.budget is None and arguments.max_spend is None:
        raise ArgumentError("give --budget, or --max-spend")
    return options | feature_options(arguments, matrix)
