"""Which matrix a session file is for."""

import json
import math
from dataclasses import dataclass
from typing import Any

from streamcss.driver.oracle import Oracle, describe
from streamcss_adapters.storage.database import Database


@dataclass(frozen=True)
class MatrixRecord:
    shape: tuple[int, int]
    row_labels: list[Any] | None = None
    col_labels: list[Any] | None = None
    identity: str | None = None

    @classmethod
    def of(cls, oracle: Oracle) -> "MatrixRecord":
        about, identity = describe(oracle), getattr(oracle, "identity", None)
        return cls(
            about.shape,
            storable_labels(about.row_labels),
            storable_labels(about.col_labels),
            None if identity is None else str(identity),
        )

    def difference(self, other: "MatrixRecord") -> str | None:
        if self.shape != other.shape:
            return f"its shape is {self.shape}, not {other.shape}"
        for axis, ours, theirs in (
            ("row", self.row_labels, other.row_labels),
            ("column", self.col_labels, other.col_labels),
        ):
            if (ours is None) != (theirs is None):
                return f"it has {'no ' * (ours is None)}{axis} labels, unlike this one"
            for place, (a, b) in enumerate(zip(ours or (), theirs or (), strict=True)):
                if str(a) != str(b):
                    return f"its {axis} {place} is labelled {a!r}, not {b!r}"
        if self.identity != other.identity:
            return f"its identity is {self.identity!r}, not {other.identity!r}"
        return None


def storable_labels(labels: list[Any] | None) -> list[Any] | None:
    """Text and plain numbers stay as they are. Anything else becomes text."""

    def storable(label: Any) -> Any:
        plain = type(label) in (int, float) and abs(label) < 2**63 and math.isfinite(label)
        return label if plain else str(label)

    return None if labels is None else [storable(label) for label in labels]


async def load_matrix(database: Database) -> MatrixRecord | None:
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
    return MatrixRecord((n_rows, n_cols), labels[0], labels[1], identity)


async def claim_matrix(database: Database, matrix: MatrixRecord) -> None:
    """Record the matrix in a new file, or check it against the one recorded."""
    stored = await load_matrix(database)
    if stored is None:
        await database.insert("matrix", [(*matrix.shape, matrix.identity, None)])
        for axis, labels in (("row", matrix.row_labels), ("col", matrix.col_labels)):
            await database.insert("labels", [(axis, *pair) for pair in enumerate(labels or ())])
    elif difference := stored.difference(matrix):
        raise database.error(f"it belongs to another matrix: {difference}")


async def load_source(database: Database) -> dict[str, Any] | None:
    """What the command line needs to reach the matrix again."""
    ((source,),) = await database.query("SELECT source FROM matrix")
    return None if source is None else dict(json.loads(source))


async def save_source(database: Database, source: dict[str, Any]) -> None:
    await database.query("UPDATE matrix SET source = ?", json.dumps(source))
