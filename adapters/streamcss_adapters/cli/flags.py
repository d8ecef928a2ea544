"""Every command and its flags, in the order of --help."""

import json
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from streamcss import __version__
from streamcss.algorithms.registry import BUILT_IN, DEFAULT_METHOD
from streamcss.results.best_cells import WAYS
from streamcss_adapters.cli import (
    demo,
    exporting,
    inspecting,
    planning,
    predicting,
    selecting,
    serving,
    tag_snps,
    worklists,
)
from streamcss_adapters.genetics.cover import Goal
from streamcss_adapters.remote import wire


class Flag:
    """What `ArgumentParser.add_argument` takes. A name without dashes is a positional argument."""

    def __init__(self, names: str, words: str, **how: Any) -> None:
        self.names, self.words, self.how = names.split(), words, how


switch = partial(Flag, action="store_true")
count = partial(Flag, type=int, metavar="N")
number = partial(Flag, type=float)
money = partial(number, metavar="MONEY")
seconds = partial(number, metavar="SECONDS")
path = partial(Flag, type=Path)
file = partial(path, metavar="FILE")
column = partial(Flag, metavar="COLUMN")
repeated = partial(Flag, action="append", default=[])
columns = partial(repeated, metavar="COLUMN")
yes_or_no = partial(Flag, action=BooleanOptionalAction)


def _budget(text: str) -> int | float:
    try:
        if text.endswith("%"):
            return float(f"{text[:-1]}e-2")
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is neither a number of cells (5000) nor a share (0.3 or 30%)"
        ) from None


def _option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    if not value or name in ("budget", "seed", "known", "method", "shape", "n_columns"):
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE for an option of the method")
    try:
        return name, json.loads(value.lower())
    except ValueError:
        return name, value


def _line(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a line number")
    return int(text)


def _header(text: str) -> int:
    if text != "none" and not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a line number nor none")
    return 0 if text == "none" else int(text)


def _noun(text: str) -> str:
    if (text := text.strip()).startswith(",") or text.count(",") > 1:
        raise ArgumentTypeError(f"{text!r} is neither a noun nor SINGULAR,PLURAL")
    return text


cells = partial(Flag, type=_budget)
line = partial(Flag, type=_line, metavar="LINE")

SESSION = file("session", "the session file")
RUN = count("--run", "default: the latest")
JSON = switch("--json", "print the result as JSON")
OVERWRITE = switch(
    "--overwrite", "replace a file even if streamcss did not write it, or it has been changed"
)
OUTPUT = path("-o --output", "default: stdout")
PLOT = file("--plot", "draw it: .png, .svg or .pdf")
ENCODING = Flag("--encoding", "of text files, such as cp1251 or shift_jis, if it is not detected")
SHAPE = Flag(
    "--shape",
    "of the whole matrix, if no file or labels show it",
    type=int,
    nargs=2,
    metavar=("ROWS", "COLUMNS"),
)
LABELS = (
    file("--row-names", "row labels, one per line"),
    file("--column-names", "column labels, one per line"),
    SHAPE,
    ENCODING,
)
SOURCE = (
    Flag("source", "a file, a URL or module:function", metavar="SOURCE"),
    SHAPE,
    switch("--vectorised", "the function takes arrays"),
)
BUDGET = cells(
    "--budget", "cells to measure, the chosen columns too: a count (5000) or share (0.3)"
)
NEW_LIMIT = money("--max-spend", "the session's new limit on money, what is spent included")
MAX_PENDING = count(
    "--max-pending", "go on to the next round while at most N cells are still out", default=0
)
ALLOW_HTTP = switch("--allow-http", "send the token without https; a session does not keep this")
CONFIRMED = switch("--confirmed", "use every reading, also one that looks wrong", default=None)
LOG_COLUMN = columns("--log-column", "logarithms for this one")
SCALE = (
    yes_or_no("--center", "judge columns about their means (default: the run decides)"),
    yes_or_no("--scale", "judge columns in their own standard deviations (default: likewise)"),
    yes_or_no("--log", "model logarithms (default: likewise)"),
)
# A flag that stands for a field of the spec has its name, and is None unless it is given.
METHOD = (
    Flag("--method", f"{', '.join(BUILT_IN)} (default: {DEFAULT_METHOD})", default=DEFAULT_METHOD),
    count("--seed", "default: drawn, and reported"),
    Flag("--goal", "columns, to predict the others (default); or mean, for a row's mean"),
    *SCALE,
    yes_or_no(
        "--whole-columns",
        "buy the chosen columns in every row (default: if enough is then left to choose by)",
    ),
    number("--target-error", "stop at this estimated relative error"),
    number("--target-r2", "stop at this estimated R2"),
    switch("--whole-rows", "measure few rows in full, if a row is dear to prepare", default=None),
    count("--max-rounds", "the most rounds of measuring"),
    count("--batch", "cells that are measured together, such as 96"),
    repeated(
        "--option",
        "a keyword of the method, such as m=40 or replace=true",
        type=_option,
        metavar="NAME=VALUE",
    ),
)

# A text among the flags is the heading, in --help, of those that follow it.
FEATURES = (
    "what you know without measuring",
    file("--row-features", "a table with a line for each row: its label, numbers or categories"),
    file("--column-features", "the same for the columns"),
)
STUDY = (
    BUDGET,
    *METHOD,
    LOG_COLUMN,
    CONFIRMED,
    "prices and targets",
    file("--prices", "lines of label,price; or a table of cells"),
    money("--price", "of every cell alike (default: 1)"),
    money("--max-spend", "the most to spend, failed calls too; a session keeps it as its limit"),
    money("--max-panel-price", "of the chosen columns in one row"),
    file("--targets", "the columns to predict: label, or label,weight"),
    switch("--exclude-targets", "choose stand-ins, and none of the targets"),
    file("--unavailable", "lines of row,column that cannot be had"),
    *FEATURES,
)
WORDING = (
    "your words for the report, kept in the session",
    Flag("--title", "default: the session file's name", type=str.strip),
    Flag("--row-noun", "what one row is: kinase, or with an odd plural serum,sera", type=_noun),
    Flag("--column-noun", "the same for one column", type=_noun),
    Flag("--unit", "of the values, such as nM", type=str.strip),
)
NEW_RUN = (
    count("--columns", "how many columns to choose", required=True),
    columns("--include", "a column that must be chosen: its label, or without labels its index"),
    columns("--exclude", "a column that must not be chosen"),
    repeated(
        "--known",
        "earlier results, which cost nothing: a worklist, or a table with holes",
        type=Path,
        metavar="FILE",
    ),
    *STUDY,
    *WORDING,
)
EXTENSION = (
    "extending a finished run",
    count("--columns", "the new number of columns", dest="n_columns"),
    cells("--budget", "the new total, what is spent included"),
    NEW_LIMIT,
    *SCALE,
    LOG_COLUMN,
    "further cells for a finished run",
    count("--suggest", "the N cells that are most worth measuring"),
    Flag(
        "--by",
        "the least certain (default); or the likeliest hits, of the table or of each row",
        choices=WAYS,
    ),
)
MEASURING = (
    "measuring",
    count("--concurrency", "calls at once (default: the instrument's)"),
    seconds("--timeout", "for one attempt"),
    seconds("--deadline", "for a call with all its attempts"),
    Flag("--proxy", "the URL of an HTTP proxy; a session does not keep it"),
    ALLOW_HTTP,
    count("--attempts", "for a call that fails in passing (default: 8)"),
    number("--rate", "the most calls per second"),
    Flag("--on-failure", "for a cell that keeps failing", choices=["stop", "missing"]),
    seconds("--time-limit", "then end with the cells in hand"),
    MAX_PENDING,
)
PREDICTIONS = (
    "predictions",
    number("--level", "the share that the intervals hold (default: 0.9)", default=0.9),
    switch("--wide", "as CSV, the estimates alone, laid out as a table"),
)
READING_VALUES = (
    "reading a file (detected where the file is clear)",
    Flag("--delimiter", "one character, tab or space"),
    Flag("--decimal", "the mark before the decimals", choices=["point", "comma"]),
    repeated("--missing", "a text that marks a missing value"),
    Flag("--censored", "a value such as >10 (default: bound)", choices=["bound", "missing"]),
    Flag("--replicates", "of several readings of one cell", choices=["mean", "median"]),
    Flag("--sheet", "of a workbook, or an array in a .npz or .mat file"),
    switch("--accept-zeros", "formulas that all give 0 are real results"),
    Flag("--hidden", "a workbook's hidden rows and columns", choices=["keep", "drop"]),
    Flag("--percent", "a cell shown as 45%% is 45, or 0.45", choices=["points", "fraction"]),
    Flag("--unheaded", "the column that a short header leaves out", choices=["first", "last"]),
)
READING_A_MATRIX = (
    *READING_VALUES,
    ENCODING,
    switch("--transpose", "choose among the file's rows"),
    Flag("--layout", "a line for each row, or for each cell", choices=["wide", "long"]),
    line("--header", "the line of column labels, or none", type=_header),
    line("--last-line", "where the table ends"),
    column("--row-labels", "holds the labels; yes for the first, or no"),
    columns("--drop", "a label, or a place from 1"),
    repeated("--keep", "a label or value that is a measurement after all"),
    line("--drop-line", "leave it out", action="append", default=[]),
    column("--row-field", "holds the row labels of a long table"),
    column("--column-field", "holds its column labels"),
    column("--value-field", "holds its values"),
    switch("--number-duplicates", "tell equal labels apart: a, a (2)"),
    repeated("--metric", "of lm-eval or Inspect logs"),
)


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="streamcss",
        description="Pick the columns that best explain a matrix while measuring little of it.",
    )
    top.add_argument("--version", action="version", version=f"streamcss {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(command: Callable[[Namespace], None], *flags: Flag | str) -> ArgumentParser:
        """The function gives the command its name, and its docstring is the help."""
        name, about = command.__name__.replace("_", "-"), command.__doc__ or ""
        own = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, allow_abbrev=False
        )
        own.set_defaults(command=command)
        add_flag = own.add_argument
        for flag in flags:
            if isinstance(flag, str):
                add_flag = own.add_argument_group(flag).add_argument
            else:
                add_flag(*flag.names, help=flag.words, **flag.how)
        return own

    add(
        demo.demo,
        count("--seed", "for another assay", default=0),
        path("--files", "write the tutorial's example files there instead", metavar="FOLDER"),
        OVERWRITE,
    )
    add(
        planning.plan,
        *LABELS,
        JSON,
        count("--columns", "how many columns to choose"),
        *STUDY,
        "the instrument",
        seconds("--seconds-per-call", "default: 1", default=1.0),
        count("--max-cells", "in one call (default: 1)", default=1),
        count("--channels", "calls at once (default: 1)", default=1, dest="max_calls"),
        "the theorems",
        count("--k", "the target rank; shows what the theorems ask for"),
        number("--epsilon", "accuracy (default: 0.5)", default=0.5),
        number("--delta", "probability of failure (default: 0.1)", default=0.1),
        number("--mu", "coherence (default: 1, the best case)", default=1.0),
    )
    add(
        selecting.select,
        *SOURCE,
        file("--session", "keeps every value and the log (for a function or URL: a new file here)"),
        JSON,
        PLOT,
        OVERWRITE,
        *NEW_RUN,
        *MEASURING,
        *READING_A_MATRIX,
    )
    add(
        selecting.resume,
        SESSION,
        RUN,
        Flag("--source", "where the matrix is now, if it has moved"),
        money("--price", "of every cell from now on"),
        switch("--trust", "use the source that the file names"),
        JSON,
        PLOT,
        OVERWRITE,
        *EXTENSION,
        count("--rounds", "to spread them over (default: 5)"),
        *MEASURING,
    )
    predict = add(
        predicting.predict,
        SESSION,
        RUN,
        file("--row-features", "of the new rows, with or without ROWS"),
        path("-o --output", ".csv or .xlsx (default: stdout)"),
        OVERWRITE,
        switch("--means", "each row's mean, in place of its cells"),
        Flag("--against", "with --means: less the mean of this new or old row", metavar="ROW"),
        CONFIRMED,
        *PREDICTIONS,
        *READING_A_MATRIX,
    )
    # With nargs="?", it could not come after a flag.
    predict.add_argument(
        "rows", type=Path, metavar="[ROWS]", help="a table with some of the columns"
    ).required = False
    add(inspecting.show, SESSION, RUN, JSON, PLOT, OVERWRITE)
    add(inspecting.replay, SESSION, RUN, JSON)
    add(
        exporting.report,
        SESSION,
        RUN,
        path("-o --output", "an .html file (default: beside FILE)"),
        OVERWRITE,
        *WORDING,
    )
    add(
        exporting.export,
        SESSION,
        RUN,
        path("output", ".csv, .xlsx, .npz or .jsonl", metavar="OUTPUT"),
        Flag(
            "--what",
            "for .csv (default: cells); panel is a sheet to fill in for new rows; lm-eval and "
            "inspect write the chosen questions",
            choices=exporting.CONTENTS,
        ),
        file("--row-names", "for --what panel, the labels of the new rows, one per line"),
        OVERWRITE,
        *PREDICTIONS,
        "one batch at a time, with --what lm-eval or inspect",
        path("--next-for", "the folder for the new model's logs", metavar="LOGS"),
        count("--batch", "the questions in a batch (default: 10)"),
        cells("--cells", "the most questions (default: 50, or with --width all)"),
        number("--width", "stop when the score's 90%% interval is this narrow"),
        Flag("--metric", "another filter than the session's", action="append"),
    )
    add(exporting.backup, SESSION, path("copy", "a new file", metavar="COPY"))
    add(
        worklists.init,
        SESSION,
        *LABELS,
        repeated(
            "--controls", "with --batch 96, 384 or 1536, free wells (A1,B1) or columns (1,12)"
        ),
        *NEW_RUN,
        *READING_VALUES,
    )
    add(
        worklists.ask,
        SESSION,
        RUN,
        OUTPUT,
        OVERWRITE,
        count("--readings", "to take per cell", default=1),
        MAX_PENDING,
        *EXTENSION,
    )
    add(
        worklists.tell,
        SESSION,
        path(
            "results",
            "a worklist with values, a table with holes, or a plate reader's grid",
            metavar="RESULTS",
        ),
        count("--plate", "RESULTS is this plate's grid"),
        count("--grid", "which of its grids, if it has several"),
        switch("--correct", "replace stored values that differ"),
        *READING_VALUES,
        ENCODING,
    )
    add(
        worklists.confirm,
        SESSION,
        repeated(
            "--cell",
            "this reading alone; repeat it for more (default: all that are set aside)",
            nargs=2,
            metavar=("ROW", "COLUMN"),
        ),
    )
    add(
        worklists.fill,
        path("path", "from ask, or from export --what panel", metavar="SHEET"),
        path("--from", "has the values", dest="table", required=True),
        *READING_A_MATRIX,
    )
    add(
        worklists.add,
        SESSION,
        *LABELS,
        file("--prices", "of old and new, if it has any"),
        cells("--cells", "to measure: a count (2000), or a share of the new (0.3)", required=True),
        NEW_LIMIT,
        *FEATURES,
    )
    add(
        serving.serve,
        *SOURCE,
        count("--port", "0 takes a free one (default: 8000)", default=8000),
        Flag("--host", f"any but loopback needs {wire.TOKEN_VARIABLE}", default="127.0.0.1"),
        Flag("--identity", "names the sample; change it when that changes"),
        count("--channels", "calls at once (default: 8; for a function 1)", dest="max_calls"),
        count("--max-cells", f"in a call (default: {wire.DEFAULT_MAX_CELLS})"),
        seconds("--latency", "to add to each call", default=0.0),
        number("--failure-rate", "the share of calls that get a 503", default=0.0),
        file("--cache", "measure no cell twice, even after a restart"),
        Flag("--certfile", "serve https with this PEM certificate"),
        Flag("--keyfile", "its key, if that is in another file"),
        ALLOW_HTTP,
        *READING_A_MATRIX,
    )
    tagging = add(
        tag_snps.tag_snps,
        file("file", "VCF, HapMap, PLINK, or a table of people by SNPs"),
        Flag(
            "--objective",
            "cover the most SNPs with single tags (default), or explain each window with its "
            "tags together; --method and its options imply explain",
            choices=["cover", "explain"],
        ),
        number("--r2", "at which a tag covers a SNP (%(default)s)", default=Goal().r2),
        count("--reach", "how many SNPs away a tag may be (%(default)s)", default=Goal().reach),
        count("--tags", "the number of tags in all; needs no windows"),
        number("--coverage", "stop at this share covered, such as 0.9"),
        count("--columns", f"tags per window (default: {tag_snps.PER_WINDOW})"),
        cells("--budget", "genotypes in all (default: the tags, and about 30%% of the rest)"),
        *METHOD,
        number("--variance", "that N components keep of a window (0.95)"),
        OUTPUT,
        file("--pairs", "write which tag stands for which SNP"),
        OVERWRITE,
        JSON,
        *READING_A_MATRIX,
    )
    tagging.set_defaults(method=None)  # to give one implies an objective
    rule = tagging.add_mutually_exclusive_group().add_argument
    rule("--reference", type=Path, metavar="PANEL", help="find the windows in these genotypes")
    rule("--window-size", type=int, metavar="SNPS", help="cut windows of a fixed size instead")
    return top
