"""The `streamcss` command. Results go to stdout; progress, notes and errors to stderr."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache

from streamcss import StreamCSSError, __version__
from streamcss_adapters.cli import (
    adding,
    confirming,
    demo,
    exporting,
    filling,
    inspecting,
    planning,
    predicting,
    reporting,
    selecting,
    serving,
    tag_snps,
    telling,
    worklists,
)
from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.overwriting import disown_inputs

_OUT_OF_MEMORY = (
    "out of memory. A run needs about 70 bytes per measured cell; "
    "lower the budget, or take a part of the matrix"
)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="streamcss",
        description="Pick the columns that best explain a matrix while measuring little of it.",
    )
    top.add_argument("--version", action="version", version=f"streamcss {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    modules = (demo, planning, selecting, predicting, inspecting, reporting, exporting)
    for module in (*modules, worklists, telling, confirming, filling, adding, serving, tag_snps):
        module.add_commands(commands)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console's code page may lack a label's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    say_once = cache(say)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
            arguments.command(arguments)
        disown_inputs(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (StreamCSSError, OSError, MemoryError, KeyboardInterrupt) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        words = _OUT_OF_MEMORY if isinstance(error, MemoryError) else error
        # An indented line is an item of a list, such as the questions that a file leaves open.
        for line in re.split(r"\n(?=  )", f"streamcss: {'interrupted' if interrupted else words}"):
            say(line)
        for note in getattr(error, "__notes__", ()):
            say(note)
        return 130 if interrupted else 1
    return 0
