"""Cells packed into rows of the `blocks` table."""

import zlib
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.storage.database import Database, now
from streamcss_adapters.storage.keys import STRIDE, from_stride

BLOCK_CELLS = 1024  # the `cells` view reads no more than this from a block
PACKED = "id, checksum, keys, vals, stride"
_AT_ONCE = 256


def checksum(keys: bytes, values: bytes) -> int:
    return zlib.crc32(values, zlib.crc32(keys))


def pack(keys: Ints, values: Floats, run: int | None, *, given: bool = False) -> list[Any]:
    key_bytes, value_bytes = keys.astype(">i8").tobytes(), values.astype(">f8").tobytes()
    rows, time, step = [], now(), 8 * BLOCK_CELLS
    for start in range(0, len(key_bytes), step):
        pair = key_bytes[start : start + step], value_bytes[start : start + step]
        rows.append((None, run, given, time, len(pair[0]) // 8, checksum(*pair), *pair, STRIDE))
    return rows


def unpack(database: Database, rows: Sequence[Any]) -> tuple[Ints, Floats]:
    """`rows` have the columns `PACKED`."""
    for block, stored, keys, values, stride in rows:
        whole = type(keys) is type(values) is bytes and checksum(keys, values) == stored
        if not whole or type(stride) is not int or stride < 1:
            raise database.error(f"it is damaged: block {block} does not match its checksum")
    parts = [np.empty(0, dtype=np.int64)]
    for stride, alike in groupby(rows, key=lambda row: row[4]):
        packed = np.frombuffer(b"".join(row[2] for row in alike), ">i8")
        parts.append(from_stride(packed.astype(np.int64), stride))
    return np.concatenate(parts), np.frombuffer(b"".join(r[3] for r in rows), ">f8").astype(float)


async def load_some(database: Database, after: int, until: int = 2**62) -> list[Any]:
    """The next few blocks, for `unpack_own`."""
    select = f"SELECT {PACKED}, given FROM blocks WHERE id > ? AND id <= ? ORDER BY id LIMIT ?"
    return await database.query(select, after, until, _AT_ONCE)


def unpack_own(database: Database, rows: Sequence[Any]) -> tuple[Ints, Floats]:
    """`rows` also have the column `given`. Those hold a run's `known` cells, not the matrix's."""
    return unpack(database, [row[:-1] for row in rows if not row[-1]])


async def correct(database: Database, keys: Ints, values: Floats) -> None:
    """Rewrites the blocks that hold these cells."""
    replacement = dict(zip(keys.tolist(), values.tolist(), strict=True))
    for row in await database.query(f"SELECT {PACKED} FROM blocks WHERE NOT given"):
        stored_keys, stored = unpack(database, [row])
        if (places := np.flatnonzero(np.isin(stored_keys, keys))).size:
            stored[places] = [replacement[key] for key in stored_keys[places].tolist()]
            packed = stored.astype(">f8").tobytes()
            update = "UPDATE blocks SET vals = ?, checksum = ? WHERE id = ?"
            await database.query(update, packed, checksum(row[2], packed), row[0])
