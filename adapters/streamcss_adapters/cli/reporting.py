"""`streamcss report`."""

import argparse
import asyncio
from pathlib import Path

from streamcss import ArgumentError
from streamcss_adapters.cli import flags, wording_flags
from streamcss_adapters.cli.output import say_cautions
from streamcss_adapters.cli.overwriting import Output, add_overwrite
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.page import page
from streamcss_adapters.sessions.account import Account
from streamcss_adapters.sessions.shown import Shown
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store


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
    contents = asyncio.run(_contents(arguments.session, arguments.run))
    contents.wording = wording_flags.for_report(arguments)
    say_cautions(contents.cautions)
    text = page(contents)
    with Output(output, arguments).open() as file:
        file.write(text)


async def _contents(path: Path, run: int | None) -> Contents:
    async with Store(path) as store:
        history, signs, cautions = await Shown.load(store, run)
        runs, account = await store.read(load_runs), await Account.load(store)
    contents = Contents.of(history, signs)
    contents.cautions, contents.runs, contents.account = cautions, runs, account
    return contents
