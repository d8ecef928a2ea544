"""The cache, plus a log of every run, so that a run can be resumed, extended and replayed.

There is no checkpoint to go stale: a run is resumed by running its algorithm again from the
start, with the cache answering all that was bought before. Each request is compared with the
logged one on the way. If one differs, the run is closed, and a successor takes over what was
paid for and what is left of the budget.
"""

import warnings
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import anyio.to_thread

from streamcss import Algorithm, ArgumentError, Ledger, ProtocolError, Selection
from streamcss.arguments import budget_in_cells, optional_count
from streamcss.driver.events import OnEvent, Reporter
from streamcss.driver.runner import Runner
from streamcss_adapters.sessions.attempt import Attempt, Diverged
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.successors import Successors
from streamcss_adapters.storage.cache import SqliteCache
from streamcss_adapters.storage.lock import run_lock
from streamcss_adapters.storage.runs import add_run, find_run, load_runs

_FILES: WeakKeyDictionary[Algorithm, Path] = WeakKeyDictionary()  # where each one is logged


class Session(SqliteCache):
    """Use with `async with`. One file holds one matrix's cells and any number of runs."""

    _by_hand = False
    _last_driven: int | None = None

    async def drive(
        self,
        algorithm: Algorithm,
        *,
        concurrency: int | None = None,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
    ) -> Selection:
        """As `streamcss.drive`, but logged. If the file has this run already, it goes on."""
        Runner(algorithm, self, concurrency, ledger, on_event)  # refuses bad arguments unlogged
        run = await self._store.database.write(partial(self._find_or_add, algorithm))
        result = await self._pursue(run, algorithm, concurrency, ledger, on_event)
        algorithm._result = result
        return result

    async def resume(
        self,
        run: int | None = None,
        *,
        n_columns: int | None = None,
        budget: int | float | None = None,
        concurrency: int | None = None,
        ledger: Ledger | None = None,
        on_event: OnEvent | None = None,
    ) -> Selection:
        """Go on with a logged run, by default the latest.

        A larger `budget` (the new total) or `n_columns` extends a finished run, using every cell
        in the file. With more columns, those chosen before stay; otherwise it chooses afresh.
        """
        history = await History.load(self._store, run)
        logged = history.run
        was = (logged.n_columns, logged.carried + logged.budget)
        wanted = (
            optional_count("n_columns", n_columns, least=was[0]) or was[0],
            was[1] if budget is None else budget_in_cells(budget, self.shape),
        )
        if wanted[1] < was[1]:
            raise ArgumentError(f"budget is the new total, and must be at least {was[1]} cells")
        if wanted != was and logged.result is None:
            raise ProtocolError(f"run {logged.id} has to finish before it can be extended")
        run = logged.id if wanted == was else await self._follow(history, "extended", *wanted)
        return await self._pursue(run, None, concurrency, ledger, on_event)

    async def _find_or_add(self, algorithm: Algorithm) -> int:
        database = self._store.database
        run = await find_run(database, algorithm)
        if algorithm._steps is not None and (run is None or _FILES.get(algorithm) != database.path):
            raise ProtocolError(
                "this algorithm was started outside this session, whose log would lack its first "
                "requests; make a new one with known=alg.measured"
            )
        _FILES[algorithm] = database.path
        return run or await add_run(database, algorithm, "new")

    async def _pursue(
        self,
        run: int,
        algorithm: Algorithm | None,
        concurrency: int | None,
        ledger: Ledger | None,
        on_event: OnEvent | None,
    ) -> Selection:
        store = self._store
        while True:
            with run_lock(store.database.path, run):
                runs = await store.database.read(partial(load_runs, store.database))
                successors = [r.id for r in runs if (r.parent, r.origin) == (run, "diverged")]
                if successors:
                    run, algorithm = successors[0], None
                    continue
                history, self._last_driven = await History.load(store, run), run
                algorithm = algorithm or await anyio.to_thread.run_sync(history.algorithm)
                algorithm.seed = history.run.seed
                try:
                    return await Attempt(
                        self, history, algorithm, concurrency, ledger, on_event, self._by_hand
                    ).run()
                except Diverged as diverged:
                    await self._close_diverged(history, str(diverged), on_event)

    async def _close_diverged(
        self, history: History, reason: str, on_event: OnEvent | None
    ) -> None:
        run = history.run
        successor = await self._follow(history, "diverged", run.n_columns, run.carried + run.budget)
        await self._store.database.write(
            partial(self._store.log, run.id, "diverged", reason=reason)
        )
        Reporter(on_event)("diverged", reason=reason, successor=successor)
        warnings.warn(
            f"{reason}. A corrected value, or another version or machine, can cause this. "
            f"Run {successor} goes on with all that was paid for, within the same budget.",
            stacklevel=4,
        )

    async def _follow(self, history: History, origin: str, n_columns: int, budget: int) -> int:
        """Log the run that follows on from this one, unless it is there already."""
        parent, database = history.run, self._store.database
        successors = await anyio.to_thread.run_sync(Successors, history, n_columns, budget)
        algorithm = await anyio.to_thread.run_sync(
            successors.extension if origin == "extended" else successors.replacement
        )

        async def add() -> int:
            for run in await load_runs(database):
                facts = (run.parent, run.origin, run.n_columns, run.carried + run.budget)
                if facts == (parent.id, origin, n_columns, budget):
                    return run.id
            return await add_run(database, algorithm, origin, parent.id, successors.carried)

        return await database.write(add)
