"""From SOURCE on the command line to an oracle: a file, a URL or module:function."""

import importlib
import json
import os
import re
import sys
from argparse import Namespace
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

from streamcss import ArgumentError, Oracle, Retry
from streamcss.data.description import Description
from streamcss_adapters import FunctionOracle, RemoteInstrument, SimulatedMatrix
from streamcss_adapters.cli.inputs import READING_FLAGS, Options, given, read_options
from streamcss_adapters.cli.output import say, say_about
from streamcss_adapters.cli.user_state import record_of
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import FOR_WORKLISTS, ReadOptions
from streamcss_adapters.files.reader import holds_logs, is_table, read_matrix
from streamcss_adapters.identity import difference, identify
from streamcss_adapters.sessions.state import State

_RETRYING = "attempts", "timeout", "rate", "on_failure", "deadline"


class _FileOracle(SimulatedMatrix):
    def __init__(self, file: Matrix, **limits: Any) -> None:
        rows, cols, self.signs = file.row_labels, file.col_labels, file.signs
        super().__init__(file.data, row_labels=rows, col_labels=cols, **limits)


@dataclass
class Source:
    """All that is needed to reach a matrix again. A session file keeps it as JSON."""

    location: str = ""
    folder: str = ""  # where a relative path or a module is looked for
    shape: tuple[int, int] | None = None
    vectorised: bool = False
    reading: Options = field(default_factory=dict)
    measuring: Options = field(default_factory=dict)
    mark: str = ""  # random, so that trust in one session's source is none in another's

    def __str__(self) -> str:
        if self.kind == "url":
            return f"the address {self.location}"
        if self.kind == "function":
            return f"the function {self.location} in {self.folder}"
        return f"the file {self._path}"

    @classmethod
    def stored_in(cls, state: State) -> Self:
        try:
            source = cls(**json.loads(state.source or "{}"))
        except (TypeError, ValueError):
            raise state.error("it is damaged: its source cannot be read") from None
        source.shape = source.shape and state.matrix.shape  # which may have grown
        return source

    @classmethod
    def of(cls, arguments: Namespace) -> Self:
        reading = given(arguments, *READING_FLAGS)
        return cls("", "", arguments.shape, arguments.vectorised, reading).updated(arguments)

    def updated(self, arguments: Namespace) -> Self:
        self.measuring |= given(arguments, *_RETRYING, "concurrency")
        if arguments.source is not None:
            self.location, self.folder = arguments.source, os.getcwd()
        return self

    @property
    def kind(self) -> str:
        if re.match(r"(?i)[a-z]+://", self.location):
            return "url"
        is_function = re.fullmatch(r"[\w.]+:[\w.]+|.+\.py:[\w.]+", self.location)
        return "function" if is_function and not self._path.exists() else "file"

    @property
    def _path(self) -> Path:
        return Path("" if self.folder == os.getcwd() else self.folder, self.location)

    def trust_record(self) -> Path:
        """It exists if this account has itself given this source to a session.

        A session file can come from anyone, and names code to import or an address that gets the
        token. So the record is kept with the account.
        """
        return record_of("trusted", [self.mark, self.location, self.folder])

    def check_trust(self, session: Path) -> None:
        """Before the source that a file names is opened."""
        if self.kind == "file" or (self.mark and os.path.exists(self.trust_record())):
            return
        risk = "send it your token, if you have one" if self.kind == "url" else "run its code"
        raise ArgumentError(
            f"{session} names {self}, which this account did not give it. Going on would {risk}. "
            "Say --trust if that is right, or name the source yourself with --source"
        )

    @asynccontextmanager
    async def open(
        self, arguments: Namespace, stored: Description | None = None, retrying: bool = True
    ) -> AsyncIterator[tuple[Oracle, Matrix | None]]:
        """The oracle, and for a file what was read. `stored` is the matrix of its session."""
        retry = {name: value for name, value in self.measuring.items() if name in _RETRYING}
        reach = given(arguments, "proxy", "allow_http")
        limits = given(arguments, "max_calls", "max_cells")
        options = read_options(Namespace(**self.reading))  # without any that are no longer needed
        if self.kind != "file":  # the flags that are left are for the worklists of --known
            options.refuse_all_but(f"a {self.kind}", *FOR_WORKLISTS)
        if self.kind == "url":
            async with RemoteInstrument(self.location, **reach, **retry) as remote:
                yield remote, None
        elif "proxy" in reach:
            raise ArgumentError(f"--proxy does not apply to a {self.kind}")
        elif self.kind == "function":
            function = self._function(limits)
            yield Retry(function, **retry) if retrying else function, None
        else:
            file = self._read_again(options, stored) if stored else read_matrix(self._path, options)
            say_about(self.location, f"read {file.summary()}", *file.notes)
            oracle = _FileOracle(file, **limits)
            yield Retry(oracle, **retry) if retry else oracle, file

    def _read_again(self, options: ReadOptions, stored: Description) -> Matrix:
        """A session goes on with the matrix that it began with, even if that was misread."""
        path, rows, cols = self._path, stored.row_labels, stored.col_labels
        if holds_logs(path):
            return _read_logs_again(path, options, stored)
        options = replace(options, in_session={*map(str, [*(rows or ()), *(cols or ())])})
        if not options.is_settled:
            return read_matrix(path, options)
        # It was begun before doubtful things were asked about, and its matrix has the answers.
        if is_table(path):
            has_labels = cols if options.transpose else rows
            options = replace(options, row_labels="yes" if has_labels else "no")
        file = read_matrix(path, options)
        now = identify(_FileOracle(file))
        has_its_values = (now.shape, now.identity) == (stored.shape, stored.identity)
        if has_its_values and (words := difference(stored, now)):
            file.notes.append(
                f"warning: the session was begun by an earlier release, and keeps its own labels, "
                f"though {words}. If they are wrong, start a new session from this file"
            )
            file.row_labels, file.col_labels = rows, cols
        return file

    def _function(self, limits: Options) -> Oracle:
        module, _, name = self.location.rpartition(":")
        if name.isdecimal():
            raise ArgumentError(f"for a remote instrument, write http://{self.location}")
        if module.endswith(".py"):
            raise ArgumentError(
                f"name a function as module:function, from its folder: {Path(module).stem}:{name}"
            )
        if self.shape is None:
            raise ArgumentError(f"{self.location} is a function, so give --shape ROWS COLUMNS")
        sys.path.insert(0, self.folder)
        say(f"Importing {self.location}, looking first in {self.folder}")
        try:
            function = attrgetter(name)(importlib.import_module(module))
        except (Exception, SystemExit) as error:
            raise ArgumentError(f"{self.location}: {type(error).__name__}: {error}") from error
        if not self.vectorised:  # it takes one cell at a time
            limits["max_cells"] = None
        return FunctionOracle(
            function, self.shape, vectorised=self.vectorised, identity=self.location, **limits
        )


def _read_logs_again(path: Path, options: ReadOptions, stored: Description) -> Matrix:
    logs = read_matrix(path, options)
    if not difference(stored, identify(_FileOracle(logs))):
        return logs
    old: Matrix = read_scores(path, options.metric, as_released=True)
    old = old.transposed() if options.transpose else old
    old.notes.append(
        "warning: the session was begun by an earlier release, which misread these logs, and "
        "goes on with what it read. To mend that, start a new session"
    )
    return logs if difference(stored, identify(_FileOracle(old))) else old
