"""Writes a file whole or not at all."""

import codecs
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamcss.warning import warn
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.spreadsheet import SHEET_ROWS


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
        if path.suffix.lower() == ".csv":
            _fit_for_spreadsheets(draft, path)
        if check is not None:
            check(draft)
        draft.replace(target)
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror or error}") from error
    finally:
        if draft.is_file():
            draft.unlink()


def _fit_for_spreadsheets(draft: Path, path: Path) -> None:
    content = draft.read_bytes()
    if not content.isascii():  # without a byte-order mark, Excel assumes the local code page
        draft.write_bytes(codecs.BOM_UTF8 + content)
    if (lines := content.count(b"\n")) > SHEET_ROWS:
        words = f"{path} has {lines:,} lines, and a spreadsheet opens only the first {SHEET_ROWS:,}"
        warn(UserWarning(words))
