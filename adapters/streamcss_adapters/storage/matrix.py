"""Which matrix a session file is for."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from anyio.to_thread import run_sync

from streamcss.description import Description
from streamcss_adapters.identity import difference
from streamcss_adapters.storage.database import Database

# The identity that a matrix of only its first rows and columns would have.
IdentityOfPart = Callable[[tuple[int, int]], str]


async def load_matrix(database: Database) -> Description | None:
    found = await database.query("SELECT n_rows, n_cols, identity FROM matrix")
    if not found:
        return None
    labels = []
    for axis in ("row", "col"):
        rows = await database.query(
            "SELECT label FROM labels WHERE axis = ? ORDER BY position", axis
        )
        labels.append([label for (label,) in rows] or None)
    n_rows, n_cols, identity = found[0]
    return Description((n_rows, n_cols), labels[0], labels[1], identity)


async def claim_matrix(
    database: Database, matrix: Description, identity_of_part: IdentityOfPart | None
) -> None:
    """Record the matrix in a new file, or check that it is the recorded one, perhaps grown."""
    stored = await load_matrix(database)
    if stored is None:
        await database.insert("matrix", [(*matrix.shape, matrix.identity, None)])
    elif (other := difference(stored, matrix)) is None:
        return
    else:
        proven = False
        if identity_of_part and not difference(stored, _first_part(matrix, stored)):
            # The identity dates from one of the shapes that the matrix has had.
            for shape in {stored.shape, *await database.query("SELECT n_rows, n_cols FROM runs")}:
                proven |= await run_sync(identity_of_part, shape) == stored.identity
        if not proven and not _has_grown(matrix, stored):
            raise database.error(f"it belongs to another matrix: {other}")
    await save_matrix(database, matrix)


def _first_part(matrix: Description, like: Description) -> Description:
    shape = min(matrix.shape[0], like.shape[0]), min(matrix.shape[1], like.shape[1])
    return replace(matrix.resized(shape), identity=like.identity)


def _has_grown(matrix: Description, stored: Description) -> bool:
    """With neither labels nor an identity, a longer side may as well be a finer grid."""
    sides = zip((matrix.rows, matrix.cols), stored.shape, strict=True)
    labelled = all(side.labels is not None or side.size == size for side, size in sides)
    same = matrix.identity == stored.identity and not difference(
        stored, _first_part(matrix, stored)
    )
    return same and (labelled or stored.identity is not None)


async def save_matrix(database: Database, matrix: Description) -> None:
    update = "UPDATE matrix SET n_rows = ?, n_cols = ?, identity = ?"
    await database.query(update, *matrix.shape, matrix.identity)
    await database.query("DELETE FROM labels")
    for axis, labels in (("row", matrix.row_labels), ("col", matrix.col_labels)):
        await database.insert("labels", [(axis, *pair) for pair in enumerate(labels or ())])


async def load_source(database: Database) -> dict[str, Any] | None:
    """What the command line needs to reach the matrix again."""
    ((source,),) = await database.query("SELECT source FROM matrix")
    return None if source is None else dict(json.loads(source))


async def save_source(database: Database, source: dict[str, Any]) -> None:
    await database.query("UPDATE matrix SET source = ?", json.dumps(source))
