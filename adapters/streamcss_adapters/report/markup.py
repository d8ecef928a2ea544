"""Builds HTML in which whatever is not markup is escaped."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from html import escape

from streamcss.model.estimate import Estimate
from streamcss_adapters.printable import plain, r2_with_interval

_LONG_WORD = 12  # letters


class Markup(str):
    """Text that is HTML already."""


Blocks = Iterator[Markup]  # of a section, from its top


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An attribute such as `class_` or `aria_label` becomes class or aria-label."""
    pairs = (f' {k.strip("_").replace("_", "-")}="{escape(str(v))}"' for k, v in attributes.items())
    inside = (each if isinstance(each, Markup) else escape(plain(each)) for each in children)
    return Markup(f"<{name}{''.join(pairs)}>{''.join(inside)}</{name}>")


paragraph, div, code = partial(tag, "p"), partial(tag, "div"), partial(tag, "code")
aside = partial(paragraph, class_="quiet")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    head = tag("tr", *(tag("th", cell) for cell in header))
    body = (tag("tr", *map(_cell, row)) for row in rows)
    return div(tag("table", tag("thead", head), tag("tbody", *body)), class_="scrolling")


def _cell(content: object) -> Markup:
    """A long label may break anywhere, so that its table fits a phone. A number may not."""
    words = [] if isinstance(content, Markup) else str(content).split()
    is_long = any(len(word) > _LONG_WORD and any(map(str.isalpha, word)) for word in words)
    return tag("td", tag("span", content, class_="long") if is_long else content)


def card(figure: str, words: str, *details: str) -> Markup:
    return div(tag("strong", figure), words, *(tag("small", each) for each in details))


def r2_card(r2: Estimate, words: str, *details: str) -> Markup:
    value, interval = r2_with_interval(*r2)
    return card(value, words, f"90% interval {interval}", *details)


def legend(**meanings: str) -> Markup:
    """Each keyword is the class that draws a mark. One without a meaning is left out."""
    keys = (
        tag("span", tag("i", class_=f"key-{kind}"), words)
        for kind, words in meanings.items()
        if words
    )
    return div(*keys, class_="legend")
