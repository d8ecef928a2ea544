"""The errors of the adapters."""

from streamcss import StreamCSSError


class FormatError(StreamCSSError, ValueError):
    """A file cannot be read, or can be read in more than one way."""


class StorageError(StreamCSSError):
    """A session file cannot be opened, read or written, or is for another matrix."""


class ReplayError(StreamCSSError):
    """A replay asked for other cells than the log has, or came to another result."""
