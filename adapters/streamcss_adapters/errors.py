"""The errors of the adapters, and the import of optional packages."""

import importlib
from types import ModuleType

from streamcss import StreamCSSError


class FormatError(StreamCSSError, ValueError):
    """A file cannot be read, or can be read in more than one way."""


class StorageError(StreamCSSError):
    """A session file cannot be opened, read or written, or is for another matrix."""


class ReplayError(StreamCSSError):
    """A replay asked for other cells than the log has, or came to another result."""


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
