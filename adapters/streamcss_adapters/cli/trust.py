"""Which sources this account has itself given to a session, so that `resume` may use them.

A session file can come from anyone, and names code to import or an address that gets the token. So
the record is kept with the account, as an empty file named by a hash.
"""

import os
from contextlib import suppress
from pathlib import Path

from streamcss import ArgumentError
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.cli.user_state import record_of


def remember(source: Source) -> None:
    if source.kind != "file":
        with suppress(OSError):  # without a home, `resume` asks for --trust
            (record := _record(source)).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            record.touch()


def check(source: Source, session: Path) -> None:
    """Before the source that a file names is opened."""
    if source.kind == "file" or (source.mark and os.path.exists(_record(source))):
        return
    risk = "send it your token, if you have one" if source.kind == "url" else "run its code"
    raise ArgumentError(
        f"{session} names {source}, which this account did not give it. Going on would {risk}. "
        "Say --trust if that is right, or name the source yourself with --source"
    )


def _record(source: Source) -> Path:
    return record_of("trusted", [source.mark, source.location, source.folder])
