"""Reading a session with no instrument, and without writing to its file."""

import warnings
from typing import Self

import numpy as np
from anyio.to_thread import run_sync
from numpy.typing import ArrayLike

from streamcss import ProtocolError, Request, Selection
from streamcss.data.answers import checked_positions
from streamcss.data.description import Description
from streamcss.numerics.arrays import Floats
from streamcss.warning import warn
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.results import OUTDATED, own_result
from streamcss_adapters.sessions.state import STOPPED, Run
from streamcss_adapters.sessions.view import OnRound, RunView, derived
from streamcss_adapters.storage.database import FilePath
from streamcss_adapters.storage.keys import joined


async def read_runs(path: FilePath) -> list[Run]:
    """Read a session file's runs, with their bills and stored results. Nothing is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    list
        Oldest first.
    """
    async with Journal(path, has_cells=False) as journal:  # damaged cells must not hide a result
        return journal.state.runs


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
    async with Journal(path) as journal:
        result = await run_sync(replayed, journal, run)
    for warning in await run_sync(getattr, result, "warnings"):
        warn(warning)
    return result


def replayed(journal: Journal, run: int | None, on_round: OnRound = lambda: None) -> Selection:
    """From its first round on, and not from a checkpoint."""
    journal.load()
    if (view := RunView(journal, run)).is_outdated():
        warnings.warn(OUTDATED, stacklevel=2)
    if view.run.can_be_derived:
        result = derived(view, on_round)
        return own_result(view, result) if view.run.result else result
    _check_log(view)
    return own_result(view)


def _check_log(view: RunView) -> None:
    """What can be checked of a run that this streamcss cannot derive."""
    run, keys = view.run, joined(view.run.round_keys())
    if len(np.unique(keys)) < len(keys) or len(keys) > run.budget:
        raise ReplayError(f"the log of run {run.id} asks for a cell twice, or passes its budget")
    if run.result is None and view.method.chooses:
        raise ReplayError(f"run {run.id} has not finished; as far as it goes, it keeps its budget")
    if run.result and run.result["stop_reason"] not in STOPPED:
        for each in run.rounds:
            if len(view.state.lacking(each.keys)):
                raise ReplayError(
                    f"request {each.number} of run {run.id} has no answer in the file"
                )
        if run.result["cells_measured"] != run.carried + len(keys):
            raise ReplayError(
                f"the result of run {run.id} counts other cells than its requests have"
            )
        counts = np.bincount(view.own_cells.cols, minlength=run.n_cols)
        least = run.n_rows * (view.spec.whole_columns is True and not len(view.known))
        for column in run.result["columns"]:
            if not 0 <= column < run.n_cols or counts[column] < least:
                raise ReplayError(f"run {run.id} names column {column}, which it did not measure")
    if run.origin != "suggested":
        warnings.warn(
            f"run {run.id} was made by revision {run.versions.get('method', 1)} of {run.method}, "
            "which this streamcss does not have. Its log agrees with the stored cells and the "
            "budget, but its selection is the logged one, and was not derived again.",
            stacklevel=2,
        )


class ReplayOracle:
    """Answers from a session file, for testing a controller. Use with `async with`.

    A cell that the file lacks raises `ReplayError`.

    Parameters
    ----------
    path : str or path
    """

    def __init__(self, path: FilePath) -> None:
        self._journal = Journal(path)
        self._matrix: Description | None = None

    async def __aenter__(self) -> Self:
        async with self._journal as journal:
            self._matrix = matrix = (await run_sync(journal.load)).extent()
        self.row_labels, self.col_labels = matrix.row_labels, matrix.col_labels
        self.identity = matrix.identity
        return self

    async def __aexit__(self, *_: object) -> None:
        pass

    @property
    def shape(self) -> tuple[int, int]:
        if self._matrix is None:
            raise ProtocolError("use a ReplayOracle inside `async with`, which reads its file")
        return self._matrix.shape

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats | tuple[Floats, Floats]:
        self._journal.state.fill(call := Request(*checked_positions(rows, cols, self.shape)))
        if lacking := call.open_part():
            raise ReplayError(
                f"cell ({lacking.rows[0]}, {lacking.cols[0]}) is not in {self._journal.path}"
            )
        return call.values if call.errors is None else (call.values, call.errors)
