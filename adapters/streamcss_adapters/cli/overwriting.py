"""The one rule for output files: none is replaced, unless it is our own output and unchanged.

A hash of each file that a command writes is noted with the user's account. The note is dropped when
a command reads that file, since it has then become data.
"""

import argparse
import filecmp
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.user_state import record_of
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.spreadsheet import replacing
from streamcss_adapters.files.worklist import digest_of

_OUTPUT_FLAGS = ("output", "plot", "pairs", "files")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    words = "replace a file even if streamcss did not write it, or it has been changed"
    parser.add_argument("--overwrite", action="store_true", help=words)


class Output:
    """A file that a command will write."""

    def __init__(self, path: Path, arguments: argparse.Namespace) -> None:
        self.path, self.may_replace = path, bool(arguments.overwrite)
        if not path.exists():
            return
        if not path.is_file():
            raise FormatError(f"{path} is a folder or a device; give the name of a file")
        if any(map(path.samefile, _inputs(arguments))):
            raise FormatError(f"{path} is where the data is read from, and will not be overwritten")
        with path.open("rb") as file:
            if file.read(16) == b"SQLite format 3\0":
                raise FormatError(f"{path} is a database, and will not be overwritten")

    def check(self, draft: Path | None = None) -> None:
        """Call it before work that takes long or costs money. `draft` has the new contents."""
        path = self.path
        if self.may_replace or not path.exists() or not path.stat().st_size:
            return
        if draft is not None and filecmp.cmp(draft, path, shallow=False):
            return
        with suppress(OSError):
            if _note_of(path).read_text() == digest_of(path):
                return
        raise FormatError(
            f"{path} will not be overwritten, since it is not an unchanged output of streamcss. "
            "Choose another name, or say --overwrite"
        )

    @contextmanager
    def open(self, *, binary: bool = False, is_data: bool = False) -> Iterator[Any]:
        """The file appears once it is complete. One that `is_data` never counts as our own."""
        with replacing(self.path, binary=binary, check=self.check) as file:
            yield file
        if not is_data:
            with suppress(OSError):  # without a home, replacing it will take --overwrite
                (note := _note_of(self.path)).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                note.write_text(digest_of(self.path))
        say(f"Wrote {self.path}.")


def disown_inputs(arguments: argparse.Namespace) -> None:
    for path in _inputs(arguments):
        with suppress(OSError):
            _note_of(path).unlink()


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    paths = []
    for name, given in vars(arguments).items():
        if name == "source" and given:
            paths.append(Path(given))
        elif name not in _OUTPUT_FLAGS:
            values = given if isinstance(given, list) else [given]
            paths += [value for value in values if isinstance(value, Path)]
    return list(filter(os.path.isfile, paths))


def _note_of(path: Path) -> Path:
    return record_of("written", str(path.resolve()))
