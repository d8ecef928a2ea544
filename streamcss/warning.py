"""Warnings that point at the user's line, however deep in the library they arise."""

import inspect
import warnings

_NOT_THE_USERS = {
    *("streamcss", "streamcss_adapters", "anyio", "asyncio", "trio", "outcome"),
    *("threading", "concurrent", "contextlib", "functools", "dataclasses"),
}


def users_level() -> int | None:
    """The caller's `stacklevel` of the user's line. None in a thread that has no such line."""
    frame, level = inspect.currentframe(), 0
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    return level if frame else None


def warn(warning: Warning) -> None:
    warnings.warn(warning, stacklevel=users_level() or 2)
