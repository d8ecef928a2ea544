"""`streamcss report`."""

import argparse
import asyncio
from pathlib import Path

from streamcss import ArgumentError
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import say, say_cautions
from streamcss_adapters.files.writing import replacing
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.page import page
from streamcss_adapters.sessions.account import read_account
from streamcss_adapters.sessions.bounds import read_signs
from streamcss_adapters.sessions.history import read_history
from streamcss_adapters.sessions.replaying import read_runs
from streamcss_adapters.signs import moved


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "report", report)
    flags.add_session(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="HTML", help="default: beside FILE")


def report(arguments: argparse.Namespace) -> None:
    """Write one page with the choice, the filled table and the bill. It needs no network."""
    output = arguments.output or arguments.session.with_suffix(".html")
    if output.suffix.lower() not in (".html", ".htm"):
        raise ArgumentError(f"a report is a web page, so name it .html, not {output.name}")
    contents = Contents.of(asyncio.run(read_history(arguments.session, arguments.run)))
    contents.signs = asyncio.run(read_signs(arguments.session))
    if contents.rows is not None:
        contents.signs = moved(contents.signs, contents.rows, range(contents.matrix.shape[1]))
    contents.cautions = say_cautions(arguments.session, arguments.run)
    contents.runs = asyncio.run(read_runs(arguments.session))
    contents.account = asyncio.run(read_account(arguments.session))
    ways = (run.options.get("by") for run in contents.runs)
    searches = [by for by in ways if by not in (None, "uncertainty")]
    contents.looks_for_low = searches[-1:] in (["low"], ["row-low"])
    text = page(contents)
    with replacing(output) as file:
        file.write(text)
    say(f"Wrote {output}.")
