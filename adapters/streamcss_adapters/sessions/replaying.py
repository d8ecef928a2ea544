"""Reading a session with no instrument, and without writing to its file."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import anyio.to_thread
import numpy as np
from numpy.typing import ArrayLike

from streamcss import FollowUp, ProtocolError, RowStream, Selection
from streamcss.algorithms.registry import algorithm_class
from streamcss.answers import checked_positions
from streamcss.cells import cell_keys
from streamcss.description import Description
from streamcss.inference import Provenance
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats
from streamcss.numerics.cell_index import CellIndex
from streamcss.spec import Spec
from streamcss.warning import warn
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions import streams
from streamcss_adapters.sessions.history import History, read_history
from streamcss_adapters.storage.database import Database, FilePath
from streamcss_adapters.storage.keys import STRIDE, as_cells, keys_of, positions
from streamcss_adapters.storage.matrix import load_matrix
from streamcss_adapters.storage.runs import Run, load_runs
from streamcss_adapters.storage.store import Store
from streamcss_adapters.storage.tasks import to_the_end


async def read_runs(path: FilePath) -> list[Run]:
    """Read a session file's runs, with their bills and stored results. Nothing is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    list
        Oldest first. Each has the fields of the file's `runs` table.
    """
    return (await read_outline(path))[1]


async def read_outline(path: FilePath) -> tuple[Description | None, list[Run]]:
    database = Database(path)  # not a Store: damaged cells must not hide a stored result
    try:
        await to_the_end(database.open(write=False))
        matrix = await database.read(partial(load_matrix, database))
        return matrix, await database.read(partial(load_runs, database))
    finally:
        await to_the_end(database.close())


async def replay(path: FilePath, run: int | None = None) -> Selection:
    """Run a logged algorithm again against its log, with no instrument. Nothing is written.

    A run of another revision of the method is only checked against the stored cells and its
    budget. Its logged selection is returned, and a warning says so.

    Parameters
    ----------
    path : str or path
    run : int, optional
        By default the latest.

    Returns
    -------
    Selection

    Raises
    ------
    ReplayError
        Naming the first request that differs from the log.

    Examples
    --------
    >>> import asyncio
    >>> from streamcss import GreedySelection
    >>> from streamcss_adapters import Session, SimulatedMatrix, replay, synthetic
    >>> async def main(rig):
    ...     async with Session(rig, "run.db") as session:
    ...         result = await session.drive(GreedySelection(rig.shape, 3, budget=0.4))
    ...     return await replay("run.db") == result
    >>> asyncio.run(main(SimulatedMatrix(synthetic.low_rank((30, 40), rank=3, noise=0.1))))
    True
    """
    result = await anyio.to_thread.run_sync(replay_history, await read_history(path, run))
    for warning in await anyio.to_thread.run_sync(getattr, result, "warnings"):
        warn(warning)
    return result


def replay_history(history: History, on_request: Callable[[], object] = lambda: None) -> Selection:
    if history.can_be_derived:
        return derived_selection(history, on_request)
    run = history.run
    _check_log(history)
    warnings.warn(
        f"run {run.id} was made by revision {run.revision} of {run.method}, which this streamcss "
        "does not have. Its log agrees with the stored cells and the budget, but its selection is "
        "the logged one, and was not derived again.",
        stacklevel=2,
    )
    return logged_selection(history)


def logged_selection(history: History) -> Selection:
    """The columns and the error estimate of the log, with the run's cells."""
    run = history.run
    if run.method == RowStream.method:
        return _logged_stream(history)
    logged = run.result
    if logged is None and run.method == FollowUp.method:  # it has had its columns from the start
        so_far = {"cells_measured": history.answered(), "shape": history.matrix.shape}
        logged = run.options | so_far | {"estimated_error": None}
    if logged is None:
        raise history.store.database.error(f"run {run.id} has not finished, so it has no result")
    facts = logged["columns"], logged["stop_reason"], logged["cells_measured"]
    matrix, index = history.store.matrix.resized(tuple(logged["shape"])), CellIndex()
    cells = as_cells(*history.cells().entries()).within(matrix.shape)
    index.add(cell_keys(cells.rows, cells.cols, matrix.shape[0]), cells.values)
    error = logged["estimated_error"]
    result = Selection(matrix, run.method, run.seed, *facts, index, *_as_asked(history))
    stored = {"estimated_error": error and Estimate(**error)}
    return history.with_told_cells(replace(result, stored=stored))


def _logged_stream(history: History) -> Selection:
    """Its current selection, whether or not it has come to an end."""
    run, position, index = history.run, streams.position(history), CellIndex()
    matrix = history.store.matrix.resized((position.next_row, run.n_cols))
    cells = streams.remembered(history, as_cells(*history.cells().entries()), position.next_row)
    index.add(cell_keys(cells.rows, cells.cols, matrix.shape[0]), cells.values)
    spent = run.carried + history.asked()
    spent -= len(position.open_request or ())
    facts = matrix, run.method, run.seed, position.columns
    return Selection(*facts, "n_columns", spent, index, *_as_asked(history))


def _as_asked(history: History) -> tuple[Spec, Provenance]:
    """As far as the log tells it. Which cells were held out is not known."""
    compared = algorithm_class(history.run.method).compares_columns
    return history.spec, Provenance(compared_columns=compared)


def _check_log(history: History) -> None:
    """What can be checked without the method."""
    run, (n_rows, n_cols) = history.run, history.matrix.shape
    keys = np.concatenate([np.empty(0, np.int64), *(each.keys for each in history.requests)])
    if len(np.unique(keys)) < len(keys) or len(keys) > run.budget:
        raise ReplayError(f"the log of run {run.id} asks for a cell twice, or passes its budget")
    if run.result is None and run.method != RowStream.method:
        raise ReplayError(f"run {run.id} has not finished; as far as it goes, it keeps its budget")
    answered = history.requests if run.result else history.requests[:-1]
    for number, request in enumerate(answered, start=1):
        if not history.store.index.find(request.keys)[0].all():
            raise ReplayError(f"request {number} of run {run.id} has no answer in the file")
    if run.result is None:
        return
    if run.result["cells_measured"] != run.carried + len(keys):
        raise ReplayError(f"the result of run {run.id} counts other cells than its requests have")
    counts = np.bincount(positions(history.cells().entries()[0])[1], minlength=n_cols)
    whole = history.spec.whole_columns is True and not len(history.known)
    for column in run.result["columns"]:
        if not 0 <= column < n_cols or counts[column] < (n_rows if whole else 0):
            raise ReplayError(f"run {run.id} names column {column}, which it did not measure")


def derived_selection(
    history: History, on_request: Callable[[], object] = lambda: None, *, skip_ahead: bool = False
) -> Selection:
    run, algorithm, logged = history.run, history.algorithm(), len(history.requests)
    algorithm.run_state.apply_to(history.matrix)
    algorithm.run_state.withhold_warnings()
    if skip_ahead:
        history.skip_ahead(algorithm)
    number, request = algorithm.seen.rounds, None
    endless = run.result is None and isinstance(algorithm, RowStream)
    while not (endless and number == logged):
        if (request := algorithm.next_request()) is None or (number := number + 1) > logged:
            break
        if difference := history.difference(number, request):
            raise ReplayError(difference)
        found, values = history.store.index.find(keys_of(request))
        if not found.all():
            break
        request.fulfil(values)
        on_request()
    if endless:
        return history.with_told_cells(algorithm.result)
    if run.result is None:
        raise ReplayError(f"run {run.id} has not finished; as far as it goes, it matches the log")
    if request is not None or number < logged:
        raise ReplayError(
            f"request {number + (request is None)} of run {run.id} differs: "
            + ("it is not made now" if request is None else "the log has no answer to it")
        )
    result = replace(algorithm.result, cells_measured=run.carried + algorithm.seen.spent)
    for name in ("columns", "stop_reason"):
        if getattr(result, name) != run.result[name]:
            raise ReplayError(
                f"run {run.id} made the logged requests, but its {name} differ: "
                f"{getattr(result, name)} against the logged {run.result[name]}"
            )
    return history.with_told_cells(result)


class ReplayOracle:
    """Answers from a session file, for testing a controller. Use with `async with`.

    A cell that the file lacks raises `ReplayError`.

    Parameters
    ----------
    path : str or path
    """

    def __init__(self, path: FilePath) -> None:
        self._store = Store(path)

    async def __aenter__(self) -> Self:
        async with self._store:
            matrix = self._store.matrix = self._store.extent()
        self.row_labels, self.col_labels = matrix.row_labels, matrix.col_labels
        self.identity = matrix.identity
        return self

    async def __aexit__(self, *_: object) -> None:
        pass

    @property
    def shape(self) -> tuple[int, int]:
        if not hasattr(self._store, "matrix"):
            raise ProtocolError("use a ReplayOracle inside `async with`, which reads its file")
        return self._store.matrix.shape

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats:
        rows, cols = checked_positions(rows, cols, self.shape)
        found, values = self._store.index.find(cell_keys(rows, cols, STRIDE))
        if not found.all():
            raise ReplayError(
                f"cell ({rows[~found][0]}, {cols[~found][0]}) is not in {self._store.database.path}"
            )
        return values
