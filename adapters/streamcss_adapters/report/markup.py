"""Builds HTML in which whatever is not markup is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from streamcss_adapters.printable import plain

_LONG_WORD = 12  # letters


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An attribute such as `class_` or `text_anchor` becomes class or text-anchor."""
    pairs = (f' {k.strip("_").replace("_", "-")}="{escape(str(v))}"' for k, v in attributes.items())
    inside = (each if isinstance(each, Markup) else escape(plain(each)) for each in children)
    end = "" if name == "input" else f"</{name}>"
    return Markup(f"<{name}{''.join(pairs)}>{''.join(inside)}{end}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    body = (tag("tr", *(tag("td", _breakable(cell)) for cell in row)) for row in rows)
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    return tag("div", tag("table", head, tag("tbody", *body)), class_="scrolling")


def card(figure: str, words: str, *details: str) -> Markup:
    return tag("div", tag("strong", figure), words, *(tag("small", each) for each in details))


def legend(*entries: tuple[str, str]) -> Markup:
    """Each entry has the class that draws a mark, and what that mark means."""
    keys = (tag("span", tag("i", class_=f"key-{kind}"), words) for kind, words in entries)
    return tag("div", *keys, class_="legend")


def _breakable(cell: object) -> object:
    """A long label may break anywhere, so that its table fits a phone. A number may not."""
    words = [] if isinstance(cell, Markup) else str(cell).split()
    is_long = any(len(word) > _LONG_WORD and any(map(str.isalpha, word)) for word in words)
    return tag("span", cell, class_="long") if is_long else cell
