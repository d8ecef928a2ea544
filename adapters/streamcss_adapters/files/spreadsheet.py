"""Writes files whole, as CSV in which labels stay text when a spreadsheet opens it."""

import csv
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from streamcss.data.description import Axis
from streamcss.warning import warn
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.text import tidy

SHEET_ROWS = 2**20  # in Excel and LibreOffice

# Besides all that does not start with a letter, these are read as dates or truth values.
_MONTHS = (
    "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mär|mrz|mai|okt|dez|ene|abr|ago|dic|gen|set"
)
_CONVERTED = re.compile(
    rf"(?i)({_MONTHS})[^\W\d]*[-\s./,]*\d[-\s\d./,:]*|true|false|wahr|falsch|na|nan"
)
_SEPARATOR = re.compile("[;\t\r]")

# They could send a terminal commands. A tab or a line break is safe within quotes.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def as_text(label: Any) -> str:
    """With an apostrophe in front if a spreadsheet would take it for a formula, number or date."""
    return _marked(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(label)))


def _marked(text: str) -> str:
    safe = text[:1].isalpha() and not _CONVERTED.fullmatch(text.strip())
    return text if safe else f"'{text}"


def names_for(axis: Axis, places: Iterable[int] | None = None) -> list[str]:
    """What stands for each row or column in a file: its label, or without labels its index."""
    return list(map(str if axis.labels is None else as_text, axis.names(places)))


def places_by_name(axis: Axis) -> dict[str, int | None]:
    """The way back, also when a spreadsheet has eaten the apostrophe. None marks a shared name."""
    if axis.labels is None:
        return axis.places()
    escaped = axis.places(lambda label: tidy(as_text(label).removeprefix("'")))
    escaped |= axis.places(lambda label: tidy(as_text(label)))
    plain = axis.places(lambda label: tidy(str(label)))
    return escaped | plain | axis.places(lambda label: tidy(_marked(str(label))))


def number_text(value: float | str, sign: str = "") -> str:
    return "NaN" if value != value else f"{sign}{value}"


def write_csv(file: TextIO, header: Sequence[str] | None, rows: Iterable[Sequence[str]]) -> None:
    """Labels with a separator are quoted, so that no locale's spreadsheet splits them."""
    plain = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in chain([header], rows) if header else rows:
        (quoted if _SEPARATOR.search("".join(row)) else plain).writerow(row)


@contextmanager
def replacing(
    path: Path, *, binary: bool = False, check: Callable[[Path], None] | None = None
) -> Iterator[Any]:
    """A draft that takes the place of `path` once it is complete, unless `check(draft)` raises."""
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f"streamcss-{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") if binary else draft.open("x", encoding="utf-8", newline="") as file:
            yield file
        content = draft.read_bytes() if path.suffix.lower() == ".csv" else b""
        if not content.isascii():  # without a byte-order mark, Excel assumes the local code page
            draft.write_bytes(b"\xef\xbb\xbf" + content)
        if (lines := content.count(b"\n")) > SHEET_ROWS:
            opens = f"a spreadsheet opens only the first {SHEET_ROWS:,}"
            warn(UserWarning(f"{path} has {lines:,} lines, and {opens}"))
        if check:
            check(draft)
        draft.replace(target)
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror or error}") from error
    finally:
        if draft.is_file():
            draft.unlink()
