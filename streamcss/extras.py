"""Imports the packages that only some features need."""

import importlib
from types import ModuleType

from streamcss.errors import StreamCSSError


class MissingExtraError(StreamCSSError, ImportError):
    """A feature needs a package that is not installed."""


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}: "
            f'run pip install ".[{extra}]" in your clone of streamcss'
        ) from error
