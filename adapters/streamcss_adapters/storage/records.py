"""Records that only save time. Each is an event with a checksum, and replaces the one before it.

Call these within a transaction.
"""

import base64
import hashlib
import io
import json
import warnings
from typing import Any

import numpy as np

from streamcss_adapters.storage.database import Database, now


async def save_record(database: Database, run: int | None, event: str, contents: Any) -> None:
    """`contents` are values that JSON has, and arrays of numbers."""
    text = json.dumps(contents, default=_packed)
    data = f'{{"sha256": "{_digest(text)}", "contents": {text}}}'
    await database.query("DELETE FROM events WHERE event = ? AND run IS ?", event, run)
    await database.insert("events", [(None, run, now(), event, data)])


async def load_record(database: Database, run: int | None, event: str) -> Any:
    """None if there is none, or it is damaged. Its arrays are still to be `unpacked`."""
    select = "SELECT CAST(data AS BLOB) FROM events WHERE event = ? AND run IS ?"
    for (data,) in await database.query(select, event, run):
        try:
            record = json.loads(data)
            if record["sha256"] == _digest(json.dumps(record["contents"])):
                return record["contents"]
        except (KeyError, TypeError, ValueError):
            pass
        words = f"{database.path}: a {event} is damaged. Nothing is lost, but reading takes longer"
        warnings.warn(words, stacklevel=2)
    return None


def unpacked(contents: Any) -> Any:
    if isinstance(contents, list):
        return list(map(unpacked, contents))
    if not isinstance(contents, dict):
        return contents
    if "npy" in contents:
        return np.load(io.BytesIO(base64.b64decode(contents["npy"])), allow_pickle=False)
    return {name: unpacked(value) for name, value in contents.items()}


def _packed(array: Any) -> Any:
    if isinstance(array, np.generic):
        return array.item()
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return {"npy": base64.b64encode(file.getvalue()).decode()}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
