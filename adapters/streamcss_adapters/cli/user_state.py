"""Where the command line notes what belongs to the user's account, and not to any session."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path


def record_of(kind: str, key: object) -> Path:
    """The file for this key, which may not exist. Its name is a hash, and gives nothing away."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(state, "streamcss", kind, hashlib.sha256(json.dumps(key).encode()).hexdigest())


def write_record(record: Path, text: str) -> None:
    with suppress(OSError):  # without a home, the user will be asked for --overwrite or --trust
        record.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        record.write_text(text)
