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

_LEVELS = {"cells": "debug", "round_finished": "debug"} | dict.fromkeys(
    [
        "call_failed",
        "run_failed",
        "diverged",
        "changed",
        "unusual_row",
        "negative_reading",
        "set_aside",
        "column_retired",
    ],
    "warning",
)

_FALLBACK = logging.getLogger("streamcss")


def check_listener(on_event: object) -> None:
    if on_event is not None and (not callable(on_event) or inspect.iscoroutinefunction(on_event)):
        raise ArgumentError("on_event must be a plain function of one event, not async")


class Reporter:
    def __init__(self, *listeners: OnEvent | None) -> None:
        self._listeners = [listener for listener in listeners if listener is not None]
        self._run, self._start = secrets.token_hex(4), time.perf_counter()
        self._logger = _logger()

    def __call__(self, event: str, **fields: Any) -> None:
        fields = {"run": self._run, **fields, "time": round(time.perf_counter() - self._start, 6)}
        if self._logger is not None:
            getattr(self._logger, _LEVELS.get(event, "info"))(event, **fields)
        for listener in self._listeners:
            listener({"event": event, **fields})

    def second_answer(self, cells: Cells) -> None:
        """The first one stands."""
        values = [value if value == value else None for value in cells.values.tolist()]
        self("measured_twice", rows=cells.rows.tolist(), cols=cells.cols.tolist(), values=values)


def _logger() -> Any:
    """Unconfigured, structlog prints everything to stdout, which is not a library's to write to."""
    if "structlog" not in sys.modules and not _FALLBACK.hasHandlers():
        return None  # nobody listens, and it takes a fifth of a command's start to import
    import structlog

    if structlog.is_configured():
        return structlog.get_logger("streamcss")
    if not _FALLBACK.hasHandlers():
        return None
    return structlog.wrap_logger(
        _FALLBACK,
        wrapper_class=structlog.stdlib.BoundLogger,
        processors=[
            structlog.stdlib.filter_by_level,
            structlog.processors.KeyValueRenderer(key_order=["event"]),
        ],
    )
