"""Cells packed into rows of the `blocks` table. Call these within a transaction."""

import zlib
from typing import Any

import numpy as np

from streamcss import Cells
from streamcss_adapters.storage.connection import Connection, now
from streamcss_adapters.storage.keys import STRIDE, keys_of, positions

_BLOCK_CELLS = 1024  # the `cells` view reads no more than this from a block
_AT_ONCE = 1024  # blocks
_PACKED = "id, checksum, keys, vals, se"


def checksum(keys: bytes, values: bytes, errors: bytes | None = None) -> int:
    return zlib.crc32(errors or b"", zlib.crc32(values, zlib.crc32(keys)))


def packed(cells: Cells, run: int | None, *, given: bool = False) -> list[tuple[Any, ...]]:
    """Rows for the table. `given` cells are a run's `known` ones, and not the matrix's."""
    keys, rows, time = keys_of(cells), [], now()
    for start in range(0, len(keys), _BLOCK_CELLS):
        part = slice(start, start + _BLOCK_CELLS)
        arrays = keys[part].astype(">i8").tobytes(), cells.values[part].astype(">f8").tobytes()
        errors = None if cells.se is None else cells.se[part].astype(">f8").tobytes()
        head = None, run, given, time, len(keys[part]), checksum(*arrays, errors)
        rows.append((*head, *arrays, STRIDE, errors, int(cells.rows[part].max())))
    return rows


def _unpacked(file: Connection, rows: list[Any]) -> Cells:
    for block, stored, keys, values, errors in rows:
        is_whole = type(keys) is type(values) is bytes and isinstance(errors, bytes | None)
        if not is_whole or checksum(keys, values, errors) != stored:
            raise file.error(f"it is damaged: block {block} does not match its checksum")
    keys = np.frombuffer(b"".join(row[2] for row in rows), ">i8").astype(np.int64)
    values = np.frombuffer(b"".join(row[3] for row in rows), ">f8").astype(float)
    if all(row[4] is None for row in rows):
        return Cells(*positions(keys), values)
    errors = b"".join(row[4] or bytes(len(row[3])) for row in rows)
    return Cells(*positions(keys), values, np.frombuffer(errors, ">f8").astype(float))


async def load(file: Connection, after: int, first_row: int) -> Cells:
    """The matrix's cells in later blocks, but for blocks that lie wholly before the `first_row`."""
    select = f"SELECT {_PACKED} FROM blocks WHERE id > ? AND last_row >= ? AND NOT given LIMIT ?"
    parts = []
    while rows := await file.query(select, after, first_row, _AT_ONCE):
        parts.append(_unpacked(file, rows))
        after = rows[-1][0]
    return Cells.joined(parts)


async def count_before(file: Connection, first_row: int) -> int:
    select = "SELECT total(count) FROM blocks WHERE last_row < ? AND NOT given"
    return int((await file.query(select, first_row))[0][0]) if first_row else 0


async def load_known(file: Connection, run: int) -> Cells:
    select = f"SELECT {_PACKED} FROM blocks WHERE run = ? AND given ORDER BY id"
    return _unpacked(file, await file.query(select, run))


async def correct(file: Connection, cells: Cells) -> None:
    """Rewrites the blocks that hold these cells."""
    new = cells.indexed(STRIDE)
    for row in await file.query(f"SELECT {_PACKED} FROM blocks WHERE NOT given"):
        stored = _unpacked(file, [row])
        found, values = new.find(keys := keys_of(stored))
        if found.any():
            errors = [
                np.zeros(len(keys)) if se is None else se for se in (new.errors_at(keys), stored.se)
            ]
            values, se = np.where(found, values, stored.values), np.where(found, *errors)
            (fresh,) = packed(
                Cells(stored.rows, stored.cols, values, se if se.any() else None), None
            )
            update = "UPDATE blocks SET checksum = ?, vals = ?, se = ? WHERE id = ?"
            await file.query(update, fresh[5], fresh[7], fresh[9], row[0])
