"""Writes a file whole or not at all."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamcss.warning import warn
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.spreadsheet import SHEET_ROWS


@contextmanager
def replacing(path: Path, *, binary: bool = False, warns: bool = True) -> Iterator[Any]:
    """A file that takes the place of `path` only once it is complete.

    It `warns` of a CSV file that is too long for a spreadsheet.
    """
    draft = path.with_name(f"{path.name}.part")
    try:
        _refuse_database(path)
        with draft.open("wb") if binary else draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        if path.suffix.lower() == ".csv":
            _fit_for_spreadsheets(draft, path, warns)
        draft.replace(path)
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror or error}") from error
    finally:
        if draft.is_file():
            draft.unlink()


def _fit_for_spreadsheets(draft: Path, path: Path, warns: bool) -> None:
    content = draft.read_bytes()
    if not content.isascii():  # without a byte-order mark, Excel assumes the local code page
        draft.write_bytes(codecs.BOM_UTF8 + content)
    if warns and (lines := content.count(b"\n")) > SHEET_ROWS:
        words = f"{path} has {lines:,} lines, and a spreadsheet opens only the first {SHEET_ROWS:,}"
        warn(UserWarning(words))


def _refuse_database(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(16) == b"SQLite format 3\0":
                raise FormatError(f"{path}: it is a database, which will not be overwritten")
