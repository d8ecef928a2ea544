"""A cell's key in a session file. Unlike an algorithm's, it stays the same as the matrix grows."""

import base64
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from streamcss.cells import cell_keys, cell_positions
from streamcss.numerics.arrays import Ints

STRIDE = 2**31
NO_KEYS: Ints = np.empty(0, np.int64)


def keys_of(cells: Any) -> Ints:
    """Of anything that has `rows` and `cols`."""
    return cell_keys(np.asarray(cells.rows, np.int64), np.asarray(cells.cols, np.int64), STRIDE)


def positions(keys: Ints) -> tuple[Ints, Ints]:
    return cell_positions(keys, STRIDE)


def restrided(keys: Ints, stride: int, new_stride: int = STRIDE) -> Ints:
    """From keys that are column * stride + row."""
    return cell_keys(*cell_positions(keys, stride), new_stride)


def within(keys: Ints, shape: tuple[int, int]) -> Ints:
    rows, cols = positions(keys)
    return keys[(rows < shape[0]) & (cols < shape[1])]


def joined(parts: Iterable[Ints]) -> Ints:
    return np.concatenate([NO_KEYS, *parts])


def keys_as_text(keys: Ints) -> str:
    steps = np.diff(keys, prepend=0).astype(">i8").tobytes()
    return base64.b64encode(zlib.compress(steps, 1)).decode()


def keys_from(packed: str | bytes) -> Ints:
    """From that text, or from the bytes that it spells."""
    steps = zlib.decompress(base64.b64decode(packed) if isinstance(packed, str) else packed)
    return np.cumsum(np.frombuffer(steps, ">i8"), dtype=np.int64)
