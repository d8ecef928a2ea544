"""Nested values and arrays as one .npz file, without pickles. Its checksums show any damage."""

import io
import json
import zipfile
from typing import Any

import numpy as np


def as_record(contents: Any) -> bytes:
    arrays: dict[str, Any] = {}

    def set_apart(array: Any) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        arrays[name := str(len(arrays))] = array
        return {"array": name}

    outline = np.frombuffer(json.dumps(contents, default=set_apart).encode(), np.uint8)
    np.savez(file := io.BytesIO(), outline=outline, **arrays)
    return file.getvalue()


def from_record(record: bytes) -> Any:
    """None if it is damaged."""
    try:
        with np.load(io.BytesIO(record), allow_pickle=False) as arrays:
            return json.loads(
                arrays["outline"].tobytes(),
                object_hook=lambda part: arrays[part["array"]] if [*part] == ["array"] else part,
            )
    except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
        return None
