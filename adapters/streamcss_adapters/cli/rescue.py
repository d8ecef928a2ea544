"""When a run stops early: saves the values that a full disk has refused, and says how to go on."""

import asyncio
import secrets
import signal
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Self

from streamcss import ArgumentError, BudgetError, Cells, LimitError
from streamcss.data.description import Description
from streamcss_adapters.cli.output import command_line
from streamcss_adapters.errors import FormatError, StorageError
from streamcss_adapters.files.spreadsheet import replacing
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.signs import Signs, signs_at

_ENDINGS = ("SIGTERM", "SIGHUP", "SIGBREAK")  # by name, since no system has them all


class Rescue:
    """Set `matrix` once measuring can begin."""

    def __init__(self, session: Path | None) -> None:
        self._session = session
        self.matrix: Description | None = None
        self.signs: Signs = {}  # of the source's cells
        self.earlier_run: int | None = None  # if the run that stopped is not the session's latest
        self._caught: list[signal.Signals] = []

    def __enter__(self) -> Self:
        """A `kill`, or a terminal that closes, stops the run as Ctrl-C does."""
        if threading.current_thread() is threading.main_thread():
            for number in signal.Signals:
                if number.name in _ENDINGS and signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, _interrupt)
                    self._caught.append(number)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        for number in self._caught:
            signal.signal(number, signal.SIG_DFL)
        if error is None or self.matrix is None:
            return
        if self._session is None or type(error) in (ArgumentError, BudgetError, FormatError):
            return
        if isinstance(error, StorageError) and error.measured:
            signs = signs_at(error.measured, self.signs)
            saved = _save(error.measured, self.matrix, signs)
            error.add_note(
                f"To store the values in hand: {command_line('tell', self._session, saved)}"
            )
        more = ["--run", str(self.earlier_run)] if self.earlier_run else []
        more += ["--max-spend", "MORE"] if isinstance(error, LimitError) else []
        error.add_note(f"To go on: {command_line('resume', self._session, *more)}")


def _interrupt(number: int, frame: FrameType | None) -> None:
    if callable(handler := signal.getsignal(signal.SIGINT)):
        handler(signal.SIGINT, frame)
        return
    # In a background job Ctrl-C is ignored, and asyncio has set no handler of its own.
    try:  # between two tasks, and not in the middle of one
        asyncio.get_running_loop().call_soon_threadsafe(signal.default_int_handler, number, frame)
    except RuntimeError:
        raise KeyboardInterrupt from None


def _save(cells: Cells, matrix: Description, signs: Sequence[str] = ()) -> str:
    for folder in (Path.cwd(), None):  # the second is the system's, perhaps on another disk
        path = Path(folder or tempfile.gettempdir(), f"streamcss-rescue-{secrets.token_hex(4)}.csv")
        with suppress(FormatError):
            with replacing(path) as file:
                write_worklist(file, cells, matrix, filled=True, signs=signs)
            return str(path)
    write_worklist(sys.stderr, cells, matrix, filled=True, signs=signs)
    return "a copy of the lines above"
