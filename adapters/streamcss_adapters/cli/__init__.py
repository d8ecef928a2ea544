"""The `streamcss` command. Results go to stdout; progress, notes and errors to stderr."""

import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache

from streamcss import StreamCSSError
from streamcss_adapters.cli.flags import parser
from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.overwriting import disown_inputs

_OUT_OF_MEMORY = (
    "out of memory. A run needs about 70 bytes per measured cell; "
    "lower the budget, or take a part of the matrix"
)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # as a program: searching the modules for garbage would only slow it down
        gc.freeze()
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
        say(*re.split(r"\n(?=  )", f"streamcss: {'interrupted' if interrupted else words}"))
        say(*getattr(error, "__notes__", ()))
        return 130 if interrupted else 1
    return 0
