"""The flags that give a report its title, nouns and unit. The session keeps them."""

import argparse
import asyncio

from streamcss import ArgumentError
from streamcss_adapters.cli.output import say
from streamcss_adapters.errors import StorageError
from streamcss_adapters.report.wording import Noun, Wording
from streamcss_adapters.storage.store import Store
from streamcss_adapters.storage.wording import save_wording, wording_of

_NOUNS = "row_noun", "column_noun"


def add_wording(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("your words for the report, kept in the session").add_argument
    add("--title", type=str.strip, metavar="TEXT", help="default: the session file's name")
    words = "what one row is, such as kinase; with an irregular plural, serum,sera"
    add("--row-noun", type=_noun, metavar="NOUN", help=words)
    add("--column-noun", type=_noun, metavar="NOUN", help="the same for one column")
    add("--unit", type=str.strip, metavar="TEXT", help="of the values, such as nM")


def need_session(arguments: argparse.Namespace) -> None:
    if arguments.session is None and (words := _given(arguments)):
        flag = next(iter(words)).replace("_", "-")
        raise ArgumentError(f"--{flag} is for the report, which needs --session FILE")


async def keep_in(store: Store, arguments: argparse.Namespace) -> None:
    if words := _given(arguments):
        await store.write(save_wording, words)
        _say_nouns(words)


def keep(arguments: argparse.Namespace) -> dict[str, str]:
    """Returns all the session's words."""
    _say_nouns(words := _given(arguments))
    return asyncio.run(wording_of(arguments.session, words))


def for_report(arguments: argparse.Namespace) -> Wording:
    try:
        return Wording.of(keep(arguments))
    except StorageError as error:  # a file that cannot be written still gives a report
        stored = asyncio.run(wording_of(arguments.session, {}))
        say(f"Your words are in this report, but could not be kept: {error}")
        return Wording.of(stored | _given(arguments))


def _given(arguments: argparse.Namespace) -> dict[str, str]:
    words = {name: getattr(arguments, name) for name in ("title", *_NOUNS, "unit")}
    return {name: text for name, text in words.items() if text is not None}


def _noun(text: str) -> str:
    if (text := text.strip()).startswith(",") or text.count(",") > 1:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a noun nor SINGULAR,PLURAL")
    return text


def _say_nouns(words: dict[str, str]) -> None:
    """The plural is a guess, and the user may have given a plural to begin with."""
    for name in _NOUNS:
        if (text := words.get(name)) and "," not in text:
            one, many = Noun.of(text)
            flag = f"--{name.replace('_', '-')} SINGULAR,PLURAL"
            say(f'The report says "a new {one}" and "all {many}". If that is wrong, give {flag}.')
