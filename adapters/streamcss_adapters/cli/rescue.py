"""When a run stops early: saves the values that no session file holds, and says how to go on."""

import secrets
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Self

from streamcss import Algorithm, ArgumentError, Cells, LimitError
from streamcss_adapters.cli.output import command_line
from streamcss_adapters.errors import FormatError, StorageError
from streamcss_adapters.files.worklist import write_worklist
from streamcss_adapters.files.writing import replacing
from streamcss_adapters.storage.matrix_record import MatrixRecord


class Rescue:
    """Set `matrix` once measuring can begin, and `unlogged` if no session keeps the values."""

    def __init__(self, session: Path | None) -> None:
        self._session = session
        self.matrix: MatrixRecord | None = None
        self.unlogged: Algorithm | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if error is None or self.matrix is None:
            return
        if self.unlogged is not None and len(cells := self.unlogged.measured):
            saved = _save(cells, self.matrix)
            error.add_note(f"The {len(cells):,} cells in hand are in {saved}; pass it as --known.")
        if self._session is None or type(error) is ArgumentError:
            return
        if isinstance(error, StorageError) and error.measured:
            saved = _save(error.measured, self.matrix)
            error.add_note(
                f"To store the values in hand: {command_line('tell', self._session, saved)}"
            )
        more = ["--max-cost", "MORE"] if isinstance(error, LimitError) else []
        error.add_note(f"To go on: {command_line('resume', self._session, *more)}")


def _save(cells: Cells, matrix: MatrixRecord) -> str:
    for folder in (Path.cwd(), None):  # the second is the system's, perhaps on another disk
        path = (
            folder or Path(tempfile.gettempdir())
        ) / f"streamcss-rescue-{secrets.token_hex(4)}.csv"
        with suppress(FormatError):
            with replacing(path) as file:
                write_worklist(file, cells, matrix, filled=True)
            return str(path)
    write_worklist(sys.stderr, cells, matrix, filled=True)
    return "a copy of the lines above"
