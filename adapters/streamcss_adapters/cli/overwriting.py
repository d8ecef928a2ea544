"""Output files, and their one rule: none is replaced, unless it is our own output and unchanged.

A hash of each file that a command writes is noted with the user's account. The note is dropped when
a command reads that file, since it has then become data.
"""

import filecmp
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from streamcss import ArgumentError
from streamcss.extras import require
from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.user_state import record_of, write_record
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.spreadsheet import replacing
from streamcss_adapters.files.worklist import digest_of


class Output:
    """A file that a command will write."""

    def __init__(self, path: Path, arguments: Namespace) -> None:
        self.path, self._arguments = path, arguments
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
        if self._arguments.overwrite or not path.exists() or not path.stat().st_size:
            return
        if draft and filecmp.cmp(draft, path, shallow=False):
            return
        with suppress(OSError):
            if _note_of(path).read_text() == digest_of(path):
                return
        raise FormatError(
            f"{path} will not be overwritten, since it is not an unchanged output of streamcss. "
            "Choose another name, or say --overwrite"
        )

    @contextmanager
    def open(self, binary: bool = False, is_data: bool = False) -> Iterator[Any]:
        """The file appears once it is complete. One that `is_data` never counts as our own."""
        with replacing(self.path, binary=binary, check=self.check) as file:
            yield file
        if not is_data:
            write_record(_note_of(self.path), digest_of(self.path))
        say(f"Wrote {self.path}.")


def open_output(arguments: Namespace, binary: bool = False) -> AbstractContextManager[Any]:
    """The command's output file, or else stdout."""
    if arguments.output is None:
        return nullcontext(sys.stdout)
    return Output(arguments.output, arguments).open(binary)


def new_figure(arguments: Namespace) -> Any:
    """For --plot, or else None. What would stop the drawing is found before anything is paid."""
    if not (path := arguments.plot):
        return None
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise ArgumentError("--plot needs a .png, .svg or .pdf file in an existing folder")
    Output(path, arguments).check()
    return require("matplotlib.figure", "plot").Figure()


def save_figure(figure: Any, arguments: Namespace) -> None:
    with Output(arguments.plot, arguments).open(binary=True) as file:
        figure.savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=200)


def disown_inputs(arguments: Namespace) -> None:
    for path in _inputs(arguments):
        with suppress(OSError):
            _note_of(path).unlink()


def _inputs(arguments: Namespace) -> list[Path]:
    paths = [*getattr(arguments, "known", ()), Path(getattr(arguments, "source", None) or "")]
    for name, given in vars(arguments).items():
        if isinstance(given, Path) and name not in ("output", "plot", "pairs"):
            paths.append(given)
    return list(filter(os.path.isfile, paths))


def _note_of(path: Path) -> Path:
    return record_of("written", str(path.resolve()))
