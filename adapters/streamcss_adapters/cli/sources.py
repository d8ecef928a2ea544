"""From SOURCE on the command line to an oracle: a file, a URL or module:function."""

import argparse
import importlib
import json
import re
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

from streamcss import ArgumentError, Oracle, Retry
from streamcss.data.description import Description
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import say
from streamcss_adapters.cli.reading_flags import read_options
from streamcss_adapters.files.evaluations.scores import read_scores
from streamcss_adapters.files.matrix import Matrix
from streamcss_adapters.files.options import FOR_WORKLISTS, ReadOptions
from streamcss_adapters.files.reader import holds_logs, is_table, read_matrix
from streamcss_adapters.identity import difference, identify
from streamcss_adapters.instruments.function import FunctionOracle
from streamcss_adapters.instruments.simulated import SimulatedMatrix
from streamcss_adapters.remote.client import RemoteInstrument
from streamcss_adapters.sessions.state import State

_RETRYING = ("attempts", "timeout", "rate", "on_failure", "deadline")
_MEASURING = (*_RETRYING, "concurrency")


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a file, a URL or module:function")
    flags.add_shape(parser, "of a function's matrix")
    parser.add_argument("--vectorised", action="store_true", help="the function takes arrays")


def add_measuring(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("measuring").add_argument
    add("--concurrency", type=int, metavar="N", help="calls at once (default: the instrument's)")
    add("--timeout", type=float, metavar="SECONDS", help="for one attempt")
    add("--deadline", type=float, metavar="SECONDS", help="for a call with all its attempts")
    add("--proxy", metavar="URL", help="of an HTTP proxy; a session does not keep it")
    add("--allow-http", action="store_true", help="send the token unencrypted; not kept either")
    add("--attempts", type=int, metavar="N", help="for a call that fails in passing (default: 8)")
    add("--rate", type=float, metavar="CALLS", help="the most calls per second")
    add("--on-failure", choices=["stop", "missing"], help="for a cell that keeps failing")
    add("--time-limit", type=float, metavar="SECONDS", help="then end with the cells in hand")
    flags.add_max_pending(add)


class _FileOracle(SimulatedMatrix):
    def __init__(self, matrix: Matrix, **limits: Any) -> None:
        rows, cols = matrix.row_labels, matrix.col_labels
        super().__init__(matrix.data, row_labels=rows, col_labels=cols, **limits)
        self.as_read, self.signs = matrix, matrix.signs


def file_behind(oracle: Oracle) -> Matrix | None:
    """What `Source.open` has read."""
    inner = oracle.inner if isinstance(oracle, Retry) else oracle
    return inner.as_read if isinstance(inner, _FileOracle) else None


@dataclass(frozen=True)
class Source:
    """All that is needed to reach a matrix again. A session file keeps it as JSON."""

    location: str = ""
    folder: str = ""  # where a relative path or a module is looked for
    shape: tuple[int, int] | None = None
    vectorised: bool = False
    reading: dict[str, Any] = field(default_factory=dict)
    measuring: dict[str, Any] = field(default_factory=dict)
    mark: str = ""  # random; see trust.py

    def __str__(self) -> str:
        if self.kind == "url":
            return f"the address {self.location}"
        where = f"{self.location} in {self.folder}"
        return f"the function {where}" if self.kind == "function" else f"the file {self._path}"

    @classmethod
    def stored_in(cls, state: State) -> "Source":
        try:
            source = cls(**json.loads(state.source or "{}"))
        except (TypeError, ValueError):
            raise state.error("it is damaged: its source cannot be read") from None
        return replace(source, shape=source.shape and state.matrix.shape)  # which may have grown

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Source":
        reading = {k: v for k, v in asdict(read_options(arguments)).items() if k in arguments}
        return cls("", "", arguments.shape, arguments.vectorised, reading).updated(arguments)

    def updated(self, arguments: argparse.Namespace) -> "Source":
        given = {name: getattr(arguments, name, None) for name in _MEASURING}
        measuring = self.measuring | {k: v for k, v in given.items() if v is not None}
        if arguments.source is None:
            return replace(self, measuring=measuring)
        return replace(self, location=arguments.source, folder=str(Path.cwd()), measuring=measuring)

    @property
    def kind(self) -> str:
        if re.match(r"(?i)[a-z]+://", self.location):
            return "url"
        is_function = re.fullmatch(r"[\w.]+:[\w.]+|.+\.py:[\w.]+", self.location)
        return "function" if is_function and not self._path.exists() else "file"

    @asynccontextmanager
    async def open(
        self,
        *,
        retrying: bool = True,
        proxy: str | None = None,
        allow_http: bool = False,
        stored: Description | None = None,
        **limits: Any,
    ) -> AsyncIterator[Oracle]:
        """`limits` are `max_cells` and `max_calls`, for a source that has none of its own.

        `stored` is the matrix of the session that names this source.
        """
        retry = {name: value for name, value in self.measuring.items() if name in _RETRYING}
        if self.kind != "file":  # the flags that are left are for the worklists of --known
            self._options.refuse_all_but(f"a {self.kind}", *FOR_WORKLISTS)
        if proxy is not None and self.kind != "url":
            raise ArgumentError(f"--proxy does not apply to a {self.kind}")
        if self.kind == "url":
            remote = RemoteInstrument(self.location, proxy=proxy, allow_http=allow_http, **retry)
            async with remote:
                yield remote
        elif self.kind == "function":
            function = self._function(limits)
            yield Retry(function, **retry) if retrying else function
        else:
            matrix = self._read(stored)
            for line in (f"read {matrix.summary()}", *matrix.notes):
                say(f"{self.location}: {line}")
            oracle = _FileOracle(matrix, **limits)
            yield Retry(oracle, **retry) if retry else oracle

    def _read_logs(self, stored: Description) -> Matrix:
        matrix = read_matrix(self._path, options := self._options)
        if not difference(stored, identify(_FileOracle(matrix))):
            return matrix
        old: Matrix = read_scores(self._path, options.metric, as_released=True)
        old = old.transposed() if options.transpose else old
        if difference(stored, identify(_FileOracle(old))):
            return matrix
        old.notes.append(
            "warning: the session was begun by an earlier release, which misread these logs, and "
            "goes on with what it read. To mend that, start a new session"
        )
        return old

    def _read(self, stored: Description | None) -> Matrix:
        """A session goes on with the matrix that it began with, even if that was misread."""
        if stored is None:
            return read_matrix(self._path, self._options)
        if holds_logs(self._path):
            return self._read_logs(stored)
        rows, cols = stored.row_labels, stored.col_labels
        options = replace(self._options, in_session={*map(str, [*(rows or ()), *(cols or ())])})
        if not self.reading or "keep" in self.reading:
            return read_matrix(self._path, options)
        # It was begun before doubtful things were asked about, and its matrix has the answers.
        options = replace(options, is_settled=True)
        if is_table(self._path):
            has_labels = cols if options.transpose else rows
            options = replace(options, row_labels="yes" if has_labels else "no")
        matrix = read_matrix(self._path, options)
        now = identify(_FileOracle(matrix))
        has_its_values = (now.shape, now.identity) == (stored.shape, stored.identity)
        if has_its_values and (words := difference(stored, now)):
            matrix.notes.append(
                f"warning: the session was begun by an earlier release, and keeps its own labels, "
                f"though {words}. If they are wrong, start a new session from this file"
            )
            matrix.row_labels, matrix.col_labels = rows and list(rows), cols and list(cols)
        return matrix

    @property
    def _options(self) -> ReadOptions:
        """Sessions may hold options that are no longer needed."""
        return read_options(argparse.Namespace(**self.reading))

    @property
    def _path(self) -> Path:
        return Path("" if Path(self.folder) == Path.cwd() else self.folder, self.location)

    def _function(self, limits: dict[str, Any]) -> Oracle:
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
            function: Any = reduce(getattr, name.split("."), importlib.import_module(module))
        except (Exception, SystemExit) as error:
            raise ArgumentError(f"{self.location}: {type(error).__name__}: {error}") from error
        return FunctionOracle(
            function,
            self.shape,
            vectorised=self.vectorised,
            max_calls=limits.get("max_calls"),
            max_cells=limits.get("max_cells") if self.vectorised else None,
            identity=self.location,
        )
