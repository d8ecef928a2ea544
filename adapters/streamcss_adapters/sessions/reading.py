"""Reading a session with no instrument, and without writing to its file."""

from typing import Self

from anyio.to_thread import run_sync
from numpy.typing import ArrayLike

from streamcss import ProtocolError, Request, Selection
from streamcss.data.answers import checked_positions
from streamcss.data.description import Description
from streamcss.numerics.arrays import Floats
from streamcss.warning import warn
from streamcss_adapters.errors import ReplayError
from streamcss_adapters.sessions.journal import Journal
from streamcss_adapters.sessions.replaying import OnRound, check_log, derived
from streamcss_adapters.sessions.results import own_result
from streamcss_adapters.sessions.state import Run
from streamcss_adapters.sessions.view import RunView
from streamcss_adapters.storage.database import FilePath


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


def replayed(journal: Journal, run: int | None, on_round: OnRound = int) -> Selection:
    journal.load()
    if (view := RunView(journal, run)).can_be_derived:
        result = derived(view, on_round)
        return own_result(view, result) if view.run.result else result
    check_log(view)
    return own_result(view)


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
