"""The flags that settle how a file is read."""

import argparse
from dataclasses import fields

from streamcss_adapters.files.options import ReadOptions


def _header(text: str) -> int:
    if text != "none" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a line number nor none")
    return 0 if text == "none" else int(text)


def _line(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a line number")
    return int(text)


def add_reading(
    parser: argparse.ArgumentParser, *, matrix: bool = True, encoding: bool = True
) -> None:
    add = parser.add_argument_group(
        "reading a file (detected where the file is clear)"
    ).add_argument
    if encoding:  # or else the command has that flag for its other files too
        add("--encoding", help="such as cp1251 or shift_jis")
    add("--delimiter", help="one character, tab or space")
    add("--decimal", choices=["point", "comma"])
    add("--missing", action="append", default=[], metavar="TEXT", help="marks a missing value")
    add("--censored", choices=["bound", "missing"], help="a value such as >10 (default: bound)")
    add("--replicates", choices=["mean", "median"], help="of several readings of one cell")
    add("--sheet", metavar="NAME", help="of a workbook, or an array in a .npz or .mat file")
    add("--accept-zeros", action="store_true", help="formulas that all give 0 are real results")
    add("--hidden", choices=["keep", "drop"], help="a workbook's hidden rows and columns")
    add("--percent", choices=["points", "fraction"], help="a cell shown as 45%% is 45, or 0.45")
    add("--unheaded", choices=["first", "last"], help="the column that a short header leaves out")
    if not matrix:
        return
    add("--transpose", action="store_true", help="choose among the file's rows")
    add("--layout", choices=["wide", "long"], help="a line for each row, or for each cell")
    add("--header", type=_header, metavar="LINE", help="the line of column labels, or none")
    add("--last-line", type=_line, metavar="LINE", help="where the table ends")
    add("--row-labels", metavar="COLUMN", help="holds the labels; yes for the first, or no")
    add("--drop", action="append", default=[], metavar="COLUMN", help="a label, or a place from 1")
    add("--keep", action="append", default=[], metavar="LABEL", help="it is a measurement")
    add("--drop-line", type=_line, action="append", default=[], metavar="LINE", help="leave it out")
    for name, holds in (("row", "row labels"), ("column", "column labels"), ("value", "values")):
        add(f"--{name}-field", metavar="COLUMN", help=f"holds the {holds} of a long table")
    add("--number-duplicates", action="store_true", help="tell equal labels apart: a, a (2)")
    add("--metric", action="append", default=[], metavar="NAME", help="of lm-eval or Inspect logs")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    names = (field.name for field in fields(ReadOptions))
    return ReadOptions(**{name: getattr(arguments, name) for name in names if name in arguments})
