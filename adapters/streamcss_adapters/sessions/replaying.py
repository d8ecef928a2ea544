"""Reading a session with no instrument, and without writing to its file."""

from functools import partial
from typing import Any, Self

import anyio.to_thread
from numpy.typing import ArrayLike

from streamcss import ProtocolError, Selection
from streamcss.cells import cell_keys, checked_positions
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.database import Database, FilePath, to_the_end
from streamcss_adapters.storage.runs import Run, load_runs
from streamcss_adapters.storage.store import Store


async def read_runs(path: FilePath) -> list[Run]:
    """The logged runs with their bills and stored results, oldest first. Nothing is run."""
    database = Database(path)  # not a Store: damaged cells must not hide a stored result
    try:
        await to_the_end(database.open(write=False))
        return await database.read(partial(load_runs, database))
    finally:
        await to_the_end(database.close())


async def replay(path: FilePath, run: int | None = None) -> Selection:
    """Run a logged algorithm (by default the latest) again against the log, and return its result.

    Raises `ReplayError`, naming the first request that differs, unless all is as logged.
    """
    async with Store(path) as store:
        history = await History.load(store, run)
    return await anyio.to_thread.run_sync(replay_history, history)


def replay_history(history: History) -> Selection:
    run, algorithm, logged = history.run, history.algorithm(), len(history.requests)
    number = 0
    while (request := algorithm.next_request()) is not None and (number := number + 1) <= logged:
        if difference := history.difference(number, request):
            raise ReplayError(difference)
        found, values = history.store.index.find(history.keys_of(request))
        if not found.all():
            break
        request.fulfil(values)
    if run.result is None:
        raise ReplayError(f"run {run.id} has not finished; as far as it goes, it matches the log")
    if request is not None or number < logged:
        raise ReplayError(
            f"request {number + (request is None)} of run {run.id} differs: "
            + ("it is not made now" if request is None else "the log has no answer to it")
        )
    result = algorithm.result._label(history.store.matrix)
    result.cells_measured += run.carried
    for name in ("columns", "stop_reason"):
        if getattr(result, name) != run.result[name]:
            raise ReplayError(
                f"run {run.id} made the logged requests, but its {name} differ: "
                f"{getattr(result, name)} against the logged {run.result[name]}"
            )
    return result


class ReplayOracle:
    """Answers from a session file, for testing a controller. Use with `async with`.

    A cell that the file lacks raises `ReplayError`.
    """

    def __init__(self, path: FilePath) -> None:
        self._store = Store(path)

    async def __aenter__(self) -> Self:
        async with self._store:
            return self

    async def __aexit__(self, *_: object) -> None:
        pass

    @property
    def shape(self) -> tuple[int, int]:
        if not hasattr(self._store, "matrix"):
            raise ProtocolError("use a ReplayOracle inside `async with`, which reads its file")
        return self._store.matrix.shape

    @property
    def row_labels(self) -> list[Any] | None:
        return self._store.matrix.row_labels

    @property
    def col_labels(self) -> list[Any] | None:
        return self._store.matrix.col_labels

    @property
    def identity(self) -> str | None:
        return self._store.matrix.identity

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats:
        rows, cols = checked_positions(rows, cols, self.shape)
        found, values = self._store.index.find(cell_keys(rows, cols, self.shape[0]))
        if not found.all():
            raise ReplayError(
                f"cell ({rows[~found][0]}, {cols[~found][0]}) is not in {self._store.database.path}"
            )
        return values
