"""The flags that give a report its title, nouns and unit. The session keeps them."""

import argparse

from streamcss import ArgumentError
from streamcss_adapters import Session
from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.session_file import in_session
from streamcss_adapters.errors import StorageError
from streamcss_adapters.report.wording import Noun, Wording
from streamcss_adapters.sessions.state import State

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


async def keep_in(session: Session, arguments: argparse.Namespace) -> None:
    await session.remember(wording=(words := _given(arguments)))
    _say_nouns(words)


def for_report(arguments: argparse.Namespace, state: State) -> Wording:
    if words := _given(arguments):
        try:
            in_session(arguments, lambda session: keep_in(session, arguments))
        except StorageError as error:  # a file that cannot be written still gives a report
            say(f"Your words are in this report, but could not be kept: {error}")
    stored = {k: text for k, text in state.settings["wording"].items() if isinstance(text, str)}
    return Wording.of(stored | words)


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
