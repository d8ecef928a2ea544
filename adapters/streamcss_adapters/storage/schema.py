"""The layout of a session file. docs/session-format.md describes it."""

from streamcss_adapters.storage.connection import Connection

VERSION = 3  # to change the layout, raise it, and teach migration.py the step
APPLICATION_ID = 0x53435353  # "SCSS"


def _integer(start: int, stop: int) -> str:
    """SQL for the number that these digits of the hexadecimal text `digits` spell."""
    return " + ".join(
        f"(instr('123456789ABCDEF', substr(digits, {at + 1}, 1)) << {4 * (stop - 1 - at)})"
        for at in range(start, stop)
    )


# Packed arrays are faster to write than a row for each cell. This view unpacks them,
# exactly, with nothing but SQLite's core functions. LIMIT -1 stops SQLite from inlining a step
# into each of its uses.
_CELLS_VIEW = f"""
CREATE VIEW cells AS
WITH RECURSIVE
    places(at) AS (SELECT 0 UNION ALL SELECT at + 1 FROM places WHERE at < 1023),
    packed AS (
        SELECT run, time,
            hex(substr(keys, 8 * at + 1, 8)) || hex(substr(vals, 8 * at + 1, 8)) AS digits
        FROM blocks CROSS JOIN places WHERE NOT given AND at < count LIMIT -1),
    fields AS (
        SELECT run, time, {_integer(0, 16)} AS key, {_integer(16, 19)} AS head,
            {_integer(19, 32)} AS fraction
        FROM packed LIMIT -1)
SELECT key % (1 << 31) AS row, key >> 31 AS col,
    CASE WHEN head & 2047 < 2047 THEN
        (1.0 - 2 * (head >> 11)) * (fraction + ((head & 2047 > 0) << 52))
        * (1 << (max(head & 2047, 1) - 1) % 32)
        * (SELECT power FROM powers WHERE step = (max(head & 2047, 1) - 1) / 32)
    END AS value, run, time
FROM fields
"""


_TABLES = [
    "matrix (n_rows INTEGER NOT NULL, n_cols INTEGER NOT NULL, identity TEXT, source TEXT)",
    """labels (
        axis TEXT NOT NULL, position INTEGER NOT NULL, label NOT NULL,
        PRIMARY KEY (axis, position)) WITHOUT ROWID""",
    """blocks (
        id INTEGER PRIMARY KEY, run INTEGER, given INTEGER NOT NULL, time TEXT NOT NULL,
        count INTEGER NOT NULL, last_row INTEGER NOT NULL, checksum INTEGER NOT NULL,
        keys BLOB NOT NULL, vals BLOB NOT NULL, se BLOB NOT NULL)""",
    """events (
        id INTEGER PRIMARY KEY, run INTEGER, time TEXT NOT NULL, event TEXT NOT NULL,
        data TEXT NOT NULL, slot TEXT UNIQUE, row INTEGER)""",
    "records (run INTEGER, name TEXT, contents BLOB NOT NULL, PRIMARY KEY (run, name))",
    "powers (step INTEGER PRIMARY KEY, power REAL NOT NULL)",
]


async def create(file: Connection) -> None:
    for table in _TABLES:
        await file.query(f"CREATE TABLE IF NOT EXISTS {table}")
    await file.insert("powers", [(step, 2.0 ** (32 * step - 1074)) for step in range(64)])
    await file.query(_CELLS_VIEW)
