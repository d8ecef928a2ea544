"""`streamcss report`."""

import argparse
from pathlib import Path

from streamcss import ArgumentError
from streamcss_adapters.cli import flags, wording_flags
from streamcss_adapters.cli.output import say_cautions
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.cli.session_file import status_of
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.page import page


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "report", report)
    flags.add_session(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="HTML", help="default: beside FILE")
    add_overwrite(parser)
    wording_flags.add_wording(parser)


def report(arguments: argparse.Namespace) -> None:
    """Write one page with the conclusion, the evidence and the bill. It needs no network."""
    output = arguments.output or arguments.session.with_suffix(".html")
    if output.suffix.lower() not in (".html", ".htm"):
        raise ArgumentError(f"a report is a web page, so name it .html, not {output.name}")
    status = status_of(arguments)
    contents = Contents.of(status, wording_flags.for_report(arguments, status.state))
    say_cautions(status.warnings)
    text = page(contents)
    with Output(output, arguments).open() as file:
        file.write(text)
