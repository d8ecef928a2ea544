"""Sessions in which a person does the measuring."""

import hashlib
import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcss import Algorithm, InstrumentError
from streamcss.cells import cell_keys, cell_positions
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.worklist import Worklist, differ
from streamcss_adapters.sessions.session import Session
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.matrix_record import MatrixRecord
from streamcss_adapters.storage.runs import add_run, load_requests, load_runs
from streamcss_adapters.storage.store import Store


class _Nobody:
    def __init__(self, matrix: MatrixRecord) -> None:
        self.shape, self.identity = matrix.shape, matrix.identity
        self.row_labels, self.col_labels = matrix.row_labels, matrix.col_labels

    async def measure(self, rows: Ints, cols: Ints) -> Floats:
        raise InstrumentError("this session has no instrument")


class SessionByHand(Session):
    """Raises `Waiting` with the cells that the file lacks, instead of measuring them."""

    _by_hand = True

    def __init__(self, matrix: MatrixRecord, path: FilePath) -> None:
        super().__init__(_Nobody(matrix), path)


async def start(path: Path, matrix: MatrixRecord, algorithm: Algorithm) -> None:
    async with Store(path, matrix) as store:

        async def add() -> None:
            if await load_runs(store.database):
                raise store.database.error("it holds a session already; go on with streamcss ask")
            await add_run(store.database, algorithm, "new")

        await store.database.write(add)


class Told(NamedTuple):
    new: int
    repeated: int
    corrected: int
    unasked: int


async def was_told(store: Store, path: Path) -> bool:
    """Whether this very file has been stored, with whatever flags it took to read it."""
    query = partial(store.database.query, "SELECT data FROM events WHERE event = 'told'")
    told = {json.loads(data).get("sha256") for (data,) in await store.database.read(query)}
    return _digest(path) in told


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


async def tell(store: Store, worklist: Worklist, source: Path, *, correct: bool) -> Told:
    """Store all of the worklist's values, or none."""
    database, cells = store.database, worklist.cells
    keys = cell_keys(cells.rows, cells.cols, store.matrix.shape[0])

    digest = _digest(source) if source.is_file() else None  # a pipe can be read only once

    async def work() -> Told:
        found, stored = store.index.find(keys)
        clash = found & differ(stored, cells.values)
        if clash.any() and not correct:
            at = clash.argmax()
            raise FormatError(
                f"{source}: line {worklist.lines[at]} gives {cells.values[at]} for a cell that is "
                f"stored as {stored[at]} ({clash.sum()} such lines in all); to replace stored "
                "values on purpose, give it to streamcss tell with --correct"
            )
        runs = await load_runs(database)
        run = runs[-1] if runs else None
        asked = [request.keys for request in await load_requests(database, run)] if run else []
        unasked = ~found & ~np.isin(keys, np.concatenate([keys[:0], *asked]))
        run_id = run.id if run else None
        await database.insert("blocks", blocks.pack(keys[~found], cells.values[~found], run_id))
        if clash.any():
            await _correct(store, run_id, keys[clash], stored[clash], cells.values[clash])
        told = Told(*(int(mask.sum()) for mask in (~found, found & ~clash, clash, unasked)))
        if told.new or told.corrected:
            await store.log(run_id, "told", file=source.name, sha256=digest, cells=told.new)
        return told

    return await store.change(work)


async def _correct(store: Store, run: int | None, keys: Ints, old: Floats, new: Floats) -> None:
    """Rewrites the blocks. The old values live on in the log."""
    database, replacement = store.database, dict(zip(keys.tolist(), new.tolist(), strict=True))
    for row in await database.query(f"SELECT {blocks.PACKED} FROM blocks WHERE NOT given"):
        held, values = blocks.unpack(database, [row])
        if (places := np.flatnonzero(np.isin(held, keys))).size:
            values[places] = [replacement[key] for key in held[places].tolist()]
            *_, checksum, _, packed = blocks.pack(held, values, run)[0]
            await database.query(
                "UPDATE blocks SET vals = ?, checksum = ? WHERE id = ?", packed, checksum, row[0]
            )
    rows, cols = cell_positions(keys, store.matrix.shape[0])
    await store.log(run, "corrected", rows=rows, cols=cols, old=old, new=new)
