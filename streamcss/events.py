"""Tells structlog and the caller's callback what a run is doing."""

import inspect
import logging
import secrets
import sys
import time
from collections.abc import Callable
from typing import Any

from streamcss.cells import Cells
from streamcss.errors import ArgumentError

Event = dict[str, Any]
OnEvent = Callable[[Event], object]

_DEBUG = {"cells", "round_finished"}
_WARNINGS = {
    "call_failed",
    "run_failed",
    "diverged",
    "changed",
    "unusual_row",
    "negative_reading",
    "set_aside",
    "column_retired",
}
_FALLBACK = logging.getLogger("streamcss")


def check_listener(on_event: object) -> None:
    if on_event is not None and (not callable(on_event) or inspect.iscoroutinefunction(on_event)):
        raise ArgumentError("on_event must be a plain function of one event, not async")


class Reporter:
    def __init__(self, *listeners: OnEvent | None) -> None:
        self._listeners = [listener for listener in listeners if listener is not None]
        self._run, self._start = secrets.token_hex(4), time.perf_counter()
        # Unconfigured, structlog prints everything to stdout, which is not a library's to write
        # to. Whoever has configured it has imported it, which takes a fifth of a command's start.
        structlog = sys.modules.get("structlog")
        self._logger = structlog and structlog.is_configured() and structlog.get_logger("streamcss")

    def __call__(self, event: str, **fields: Any) -> None:
        elapsed = round(time.perf_counter() - self._start, 6)
        told = {"event": event, "run": self._run, **fields, "time": elapsed}
        level = "debug" if event in _DEBUG else "warning" if event in _WARNINGS else "info"
        if self._logger:
            getattr(self._logger, level)(**told)
        elif _FALLBACK.hasHandlers():
            getattr(_FALLBACK, level)(" ".join(f"{key}={value!r}" for key, value in told.items()))
        for listener in self._listeners:
            listener(dict(told))

    def second_answer(self, cells: Cells) -> None:
        """The first one stands."""
        values = [value if value == value else None for value in cells.values.tolist()]
        self("measured_twice", rows=cells.rows.tolist(), cols=cells.cols.tolist(), values=values)
