"""The flags for the features of rows and columns."""

import argparse
from pathlib import Path

from streamcss.data.description import Axis, Description
from streamcss.data.features import Features
from streamcss_adapters.cli.output import say
from streamcss_adapters.files.side_files import read_features


def add_features(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what you know without measuring").add_argument
    for noun in ("row", "column"):
        words = f"a table with a line for each {noun}: its label, and numbers or categories"
        add(f"--{noun}-features", type=Path, metavar="FILE", help=words)


def feature_options(arguments: argparse.Namespace, matrix: Description) -> dict[str, Features]:
    paths = arguments.row_features, arguments.column_features
    return {
        f"{axis.noun}_features": features_in(path, axis, arguments)
        for axis, path in zip((matrix.rows, matrix.cols), paths, strict=True)
        if path
    }


def features_in(path: Path, axis: Axis, arguments: argparse.Namespace) -> Features:
    features, notes = read_features(path, axis, getattr(arguments, "encoding", None))
    for note in notes:
        say(f"{path}: {note}")
    return features
