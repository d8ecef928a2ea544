"""The log of a session file: its runs and their requests. Call these within a transaction."""

import hashlib
import json
import platform
import zlib
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

import streamcss
from streamcss import Algorithm, ArgumentError, Cells, Ledger, Request
from streamcss.algorithms.settings import option_defaults
from streamcss.numerics.arrays import Ints
from streamcss_adapters.storage import blocks
from streamcss_adapters.storage.database import Database, now
from streamcss_adapters.storage.keys import STRIDE, as_cells, from_stride, keys_of

SUGGESTED = "suggested"  # the origin of a worklist of suggestions
_REQUESTS = (
    "SELECT kind, phase, keys, stride FROM requests WHERE run = ? AND number {} ? ORDER BY number"
)


@dataclass(frozen=True)
class Run:
    """A logged run.

    origin: "new", or how it follows on from run `parent`: "extended", "grown", "diverged" or
    "suggested".
    budget, carried: the cells that it may ask for, and those that its ancestors had asked for.
    result: what `streamcss select --json` prints; None until the run has finished.
    n_rows, n_cols: of the matrix, as it was for this run.
    """

    id: int
    parent: int | None
    origin: str
    started: str
    method: str
    n_columns: int
    budget: int
    carried: int
    seed: int
    options: dict[str, Any]
    versions: dict[str, str]
    ledger: dict[str, float]
    result: dict[str, Any] | None
    n_rows: int
    n_cols: int

    @property
    def occasion(self) -> str:
        """The same whenever the run is resumed, and for no other run in any file."""
        return f"{self.id} {self.seed} {self.started}"

    @property
    def revision(self) -> str:
        """Of the method. Another revision asks for other cells."""
        return self.versions.get("method", "1")


class LoggedRequest(NamedTuple):
    kind: str
    phase: str
    keys: Ints


async def load_runs(database: Database) -> list[Run]:
    names = [field.name for field in fields(Run)]
    runs = []
    for row in await database.query(f"SELECT {', '.join(names)} FROM runs ORDER BY id"):
        facts = dict(zip(names, row, strict=True))
        try:
            for name in ("seed", "options", "versions", "ledger", "result"):
                facts[name] = json.loads(facts[name] or "null")
        except ValueError:
            raise database.error(f"it is damaged: run {facts['id']} cannot be read") from None
        if _left_nothing_open(facts["method"], facts["versions"]):
            facts["options"] = _as_released(facts["options"])
        runs.append(Run(**facts))
    return runs


def _left_nothing_open(method: str, versions: dict[str, str]) -> bool:
    return method == "greedy" and versions.get("streamcss") == "0.1.0"


def _as_released(options: dict[str, Any]) -> dict[str, Any]:
    """What such a run made of the options that were left out."""
    fixed = {"center": False, "scale": False, "log": False, "whole_columns": True}
    return options | {name: usual for name, usual in fixed.items() if options.get(name) is None}


async def load_run(database: Database, number: int | None) -> Run:
    """By default the latest, other than suggestions."""
    runs = await load_runs(database)
    runs = [r for r in runs if (r.origin != SUGGESTED if number is None else r.id == number)]
    if not runs:
        why = ", only cells: runs are logged by Session.drive" if number is None else f" {number}"
        raise database.error(f"it has no run{why}")
    return runs[-1]


async def find_run(
    database: Database, algorithm: Algorithm, shape: tuple[int, int], origin: str = "new"
) -> int | None:
    """The run that the same call started. Without a seed, one that was given none either."""
    found = await database.query(
        "SELECT id, options, versions FROM runs WHERE origin = ? AND method = ? AND n_columns = ? "
        "AND budget = ? AND known_hash = ? AND (CASE WHEN ? THEN seed_drawn ELSE seed = ? END) "
        "AND n_rows = ? AND n_cols = ? ORDER BY id DESC",
        origin,
        algorithm.method,
        algorithm.n_columns,
        algorithm.budget,
        _known_hash(algorithm),
        algorithm.run_state.settings.seed_was_drawn,
        str(algorithm.seed),
        *shape,
    )

    defaults = option_defaults(type(algorithm).__mro__)

    def those_set(options: dict[str, Any]) -> dict[str, Any]:
        """An option that a later release adds is absent from older runs."""
        pairs = options.items()
        return {name: value for name, value in pairs if value not in (None, defaults.get(name))}

    for run, options, versions in found:
        both = [json.loads(options), json.loads(_options(algorithm))]
        if _left_nothing_open(algorithm.method, json.loads(versions)):
            both = list(map(_as_released, both))
        if those_set(both[0]) == those_set(both[1]):
            return int(run)
    return None


def has_options(run: Run, algorithm: Algorithm) -> bool:
    """One that a later release adds is absent from older runs, and None by default."""
    wanted = json.loads(_options(algorithm))
    return all(run.options.get(name) == wanted.get(name) for name in {*run.options, *wanted})


async def add_run(
    database: Database,
    algorithm: Algorithm,
    shape: tuple[int, int],
    origin: str,
    parent: int | None = None,
    carried: int = 0,
) -> int:
    versions = {
        "streamcss": streamcss.__version__,
        "method": str(type(algorithm).revision),
        "numpy": np.__version__,
        "python": platform.python_version(),
        "platform": platform.platform(terse=True),
    }
    settings, bill = algorithm.run_state.settings, json.dumps(Ledger().as_dict())
    size = settings.n_columns, settings.budget, carried
    inputs = (
        str(settings.seed),
        settings.seed_was_drawn,
        _options(algorithm),
        _known_hash(algorithm),
    )
    head = None, parent, origin, now(), algorithm.method
    row = *head, *size, *inputs, json.dumps(versions), bill, None, *shape
    await database.insert("runs", [row])
    ((run,),) = await database.query("SELECT max(id) FROM runs")
    keys, values = from_stride(settings.known[0], settings.shape[0]), settings.known[1]
    await database.insert("blocks", blocks.pack(keys, values, run, given=True))
    return int(run)


async def load_known(database: Database, run: Run) -> Cells:
    rows = await database.query(
        f"SELECT {blocks.PACKED} FROM blocks WHERE run = ? AND given ORDER BY id", run.id
    )
    return as_cells(*blocks.unpack(database, rows))


async def load_told(database: Database, run: Run) -> Cells:
    """The cells that were stored for a run or its suggestions, if a person told them any."""
    rows = await database.query(
        f"SELECT {blocks.PACKED} FROM blocks WHERE NOT given "
        "AND run IN (SELECT id FROM runs WHERE id = ?1 OR (parent = ?1 AND origin = ?2)) "
        "AND run IN (SELECT run FROM events WHERE event = 'told')",
        run.id,
        SUGGESTED,
    )
    return as_cells(*blocks.unpack(database, rows))


def request_row(run: int, number: int, request: Request) -> tuple[Any, ...]:
    packed = zlib.compress(np.diff(keys_of(request), prepend=0).astype(">i8").tobytes(), 1)
    return run, number, now(), request.kind, request.phase, len(request), packed, STRIDE


async def load_requests(database: Database, run: Run, after: int = 0) -> list[LoggedRequest]:
    return _requests(database, run, await database.query(_REQUESTS.format(">"), run.id, after))


def requests_now(database: Database, run: Run, until: int) -> list[LoggedRequest]:
    """This one needs no transaction."""
    return _requests(database, run, database.query_now(_REQUESTS.format("<="), run.id, until))


def _requests(database: Database, run: Run, rows: list[Any]) -> list[LoggedRequest]:
    def unpacked(keys: bytes, stride: int) -> Ints:
        return from_stride(np.cumsum(np.frombuffer(zlib.decompress(keys), ">i8")), stride)

    try:
        return [LoggedRequest(kind, phase, unpacked(*packed)) for kind, phase, *packed in rows]
    except (zlib.error, TypeError, ValueError):
        raise database.error(f"it is damaged: a request of run {run.id} cannot be read") from None


def _options(algorithm: Algorithm) -> str:
    try:
        return json.dumps(algorithm.options, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"a logged method's options must be plain JSON: {error}") from error


def _known_hash(algorithm: Algorithm) -> str:
    keys, values = algorithm.run_state.settings.known
    return hashlib.sha256(keys.astype(">i8").tobytes() + values.astype(">f8").tobytes()).hexdigest()
