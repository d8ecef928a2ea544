"""Writes a file whole or not at all."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamcss_adapters.errors import FormatError


@contextmanager
def replacing(path: Path, *, binary: bool = False) -> Iterator[Any]:
    """A file that takes the place of `path` only once it is complete."""
    draft = path.with_name(f"{path.name}.part")
    try:
        _refuse_database(path)
        with draft.open("wb") if binary else draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        # Without a byte-order mark, Excel reads a CSV in the local code page.
        if path.suffix.lower() == ".csv" and not (content := draft.read_bytes()).isascii():
            draft.write_bytes(codecs.BOM_UTF8 + content)
        draft.replace(path)
    except OSError as error:
        raise FormatError(f"{path}: {error.strerror or error}") from error
    finally:
        if draft.is_file():
            draft.unlink()


def _refuse_database(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(16) == b"SQLite format 3\0":
                raise FormatError(f"{path}: it is a database, which will not be overwritten")
