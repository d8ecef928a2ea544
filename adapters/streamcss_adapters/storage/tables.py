"""The matrix, its cells, its events and its records as rows. Call these within a transaction."""

import io
import json
import zipfile
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from streamcss import Cells
from streamcss.data.description import Description
from streamcss_adapters.storage.connection import Connection, now
from streamcss_adapters.storage.keys import STRIDE, keys_of, positions

Row = tuple[Any, ...]

_BLOCK_CELLS = 1024  # the `cells` view reads no more than this from a block
_AT_ONCE = 1024  # blocks
_BLOCKS = (
    "SELECT id, checksum, CAST(keys AS BLOB), CAST(vals AS BLOB), CAST(se AS BLOB) FROM blocks"
)


# Cells, which are packed into blocks


def packed(cells: Cells) -> Row:
    """A block's columns from `count` on."""
    keys, values = keys_of(cells).astype(">i8").tobytes(), cells.values.astype(">f8").tobytes()
    errors = b"" if cells.se is None else cells.se.astype(">f8").tobytes()
    checksum = zlib.crc32(keys + values + errors)
    return len(cells), int(cells.rows.max()), checksum, keys, values, errors


def blocks_of(cells: Cells, run: int | None, given: bool) -> list[Row]:
    """`given` cells are a run's `known` ones, and not the matrix's."""
    places, time = np.arange(len(cells)), now()
    return [
        (None, run, given, time, *packed(cells.where(places[start : start + _BLOCK_CELLS])))
        for start in range(0, len(cells), _BLOCK_CELLS)
    ]


def _unpacked(file: Connection, rows: list[Row]) -> Cells:
    for block, checksum, *arrays in rows:
        if zlib.crc32(b"".join(arrays)) != checksum:
            raise file.error(f"it is damaged: block {block} does not match its checksum")
    keys = np.frombuffer(b"".join(row[2] for row in rows), ">i8").astype(np.int64)
    values = np.frombuffer(b"".join(row[3] for row in rows), ">f8").astype(float)
    if not any(row[4] for row in rows):
        return Cells(*positions(keys), values)
    errors = b"".join(row[4] or bytes(len(row[3])) for row in rows)
    return Cells(*positions(keys), values, np.frombuffer(errors, ">f8").astype(float))


async def load_cells(file: Connection, after: int, first_row: int) -> Cells:
    """The matrix's cells in later blocks, but for blocks that lie wholly before the `first_row`."""
    select, parts = f"{_BLOCKS} WHERE id > ? AND last_row >= ? AND NOT given LIMIT {_AT_ONCE}", []
    while rows := await file.query(select, after, first_row):
        parts.append(_unpacked(file, rows))
        after = rows[-1][0]
    return Cells.joined(parts)


async def load_known(file: Connection, run: int) -> Cells:
    return _unpacked(file, await file.query(f"{_BLOCKS} WHERE run = ? AND given ORDER BY id", run))


def corrected(cells: Cells, new: Cells) -> Cells:
    """With the `new` values for those of them that it has."""
    keys, new_keys = keys_of(cells), keys_of(new)
    return Cells.joined([cells.where(~np.isin(keys, new_keys)), new.where(np.isin(new_keys, keys))])


async def correct(file: Connection, new: Cells) -> None:
    """Rewrites the blocks that hold these cells."""
    update = "UPDATE blocks SET (count, last_row, checksum, keys, vals, se) = (?, ?, ?, ?, ?, ?)"
    index = new.indexed(STRIDE)
    for row in await file.query(f"{_BLOCKS} WHERE NOT given"):
        if index.find(keys_of(stored := _unpacked(file, [row])))[0].any():
            await file.query(f"{update} WHERE id = ?", *packed(corrected(stored, new)), row[0])


# The matrix, and the events


async def load_matrix(file: Connection) -> tuple[Description, str | None]:
    """With its source, from which the command line reaches it again. A new file's has no cells."""
    for n_rows, n_cols, identity, source in await file.query("SELECT * FROM matrix"):
        select = "SELECT label FROM labels WHERE axis = ? ORDER BY position"
        rows, cols = [[each for (each,) in await file.query(select, a)] for a in ("row", "col")]
        return Description((n_rows, n_cols), rows or None, cols or None, identity), source
    return Description((0, 0)), None


async def save_matrix(file: Connection, matrix: Description, source: str | None) -> None:
    """An event tells other programs to read it again."""
    await file.query("DELETE FROM matrix")
    await file.insert("matrix", [(*matrix.shape, matrix.identity, source)])
    for axis, labels in (("row", matrix.row_labels), ("col", matrix.col_labels)):
        await file.insert("labels", [(axis, *pair) for pair in enumerate(labels or ())])
    await file.query("INSERT INTO events (time, event, data) VALUES (?, 'described', '{}')", now())


async def last_ids(file: Connection) -> Row:
    """Of the events, and of the blocks."""
    select = "SELECT (SELECT ifnull(max(id), 0) FROM events), ifnull(max(id), 0) FROM blocks"
    return tuple(*await file.query(select))


async def load_events(file: Connection, after: int, first_row: int) -> list[Row]:
    """Without the requests of a stream for rows before the `first_row`."""
    select = "SELECT id, run, event, data FROM events WHERE id > ? AND (row IS NULL OR row >= ?)"
    return await file.query(f"{select} ORDER BY id", after, first_row)


async def archived(file: Connection) -> Row:
    """The first row that the latest run needs, if it is a stream with a checkpoint, and the number
    of cells in the blocks before that."""
    select = (
        "SELECT json_extract(data, '$.before_row') FROM events WHERE slot = 'archived' "
        "AND json_valid(data) AND run = (SELECT max(run) FROM events WHERE slot GLOB 'run *')"
    )
    count = "SELECT ifnull(sum(count), 0) FROM blocks WHERE last_row < ? AND NOT given"
    for (row,) in await file.query(select):
        if isinstance(row, int):
            return row, *(await file.query(count, row))[0]
    return 0, 0


async def load_log(file: Connection) -> list[dict[str, Any]]:
    """The events and the answers, in order of time."""
    rows = await file.query(
        "SELECT time, run, event, data FROM events UNION ALL "
        "SELECT time, run, 'answer', json_object('block', id, 'cells', count) FROM blocks "
        "WHERE NOT given ORDER BY time"
    )
    return [
        {"time": t, "run": run, "event": name} | json.loads(data) for t, run, name, data in rows
    ]


# Records: nested values and arrays as one .npz file, which has checksums and no pickles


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


async def load_record(file: Connection, run: int, name: str) -> Any:
    """None if there is none, or it is damaged. That only costs time."""
    select = "SELECT CAST(contents AS BLOB) FROM records WHERE run = ? AND name = ?"
    for (contents,) in await file.query(select, run, name):
        with (
            suppress(EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile),
            np.load(io.BytesIO(contents), allow_pickle=False) as arrays,
        ):
            return json.loads(
                arrays["outline"].tobytes(),
                object_hook=lambda part: arrays[part["array"]] if [*part] == ["array"] else part,
            )
    return None
