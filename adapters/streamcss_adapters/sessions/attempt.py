"""One go at a logged run: from its first request, through the log, to as far as it gets."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import anyio.to_thread

from streamcss import Algorithm, Cells, Ledger, Request, Selection
from streamcss.driver.events import Event, OnEvent
from streamcss.driver.oracle import Wrapper
from streamcss.driver.runner import Runner
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import StorageError
from streamcss_adapters.sessions.history import History, result_facts
from streamcss_adapters.storage.cache import SqliteCache
from streamcss_adapters.storage.database import now
from streamcss_adapters.storage.runs import add_request, pack_keys

# Requests and answers have tables of their own.
_LOGGED = ("run_started", "call_failed", "run_failed", "run_finished")


class Diverged(Exception):
    """The algorithm has left the logged path."""


class Waiting(Exception):
    """A person has yet to measure `cells`, whose values are NaN."""

    def __init__(self, cells: Cells, number: int, phase: str) -> None:
        self.cells, self.number, self.phase = cells, number, phase


class Attempt(Wrapper):
    """The cache as this run's oracle: what it buys is entered under the run."""

    def __init__(
        self,
        cache: SqliteCache,
        history: History,
        algorithm: Algorithm,
        concurrency: int | None,
        ledger: Ledger | None,
        on_event: OnEvent | None,
        by_hand: bool,
    ) -> None:
        super().__init__(cache)
        self.id = history.run.id
        self._cache, self._history, self._algorithm = cache, history, algorithm
        self._database, self._on_event, self._by_hand = history.store.database, on_event, by_hand
        self._events: list[tuple[Any, ...]] = []
        self._reread = history.answered() if algorithm.seen.rounds == 0 else 0
        self._runner = Runner(algorithm, self, concurrency, ledger, self._note)

    async def run(self) -> Selection:
        try:
            result = await self._runner.run(self._check_or_log)
        except (Diverged, Waiting):
            raise
        except BaseException:
            with suppress(StorageError):  # the first error is the one to report
                await self._database.write(self.save)
            raise
        stored = self._history.run.result
        if len(self._history.requests) > self._algorithm.seen.rounds or (
            stored is not None and stored["columns"] != result.columns
        ):
            raise Diverged(f"run {self.id} has come to another end than the logged one")
        result.cells_measured = self._history.run.carried + self._algorithm.seen.spent
        if stored is None:
            facts = await anyio.to_thread.run_sync(result_facts, result)
            await self._database.write(partial(self._finish, facts))
        return result

    async def save(self) -> None:
        earlier, bill = self._history.run.ledger, self._runner.bill.as_dict()
        bill["cached"] = max(bill["cached"] - self._reread, 0)
        total = {name: earlier[name] + bill[name] for name in bill}
        await self._database.query(
            "UPDATE runs SET ledger = ? WHERE id = ?", json.dumps(total), self.id
        )
        events, self._events = self._events, []
        await self._database.insert("events", events)

    async def _measure(self, rows: Ints, cols: Ints) -> Floats:
        return await self._cache._measure(rows, cols, self)

    async def _finish(self, facts: dict[str, Any]) -> None:
        await self.save()
        await self._database.query(
            "UPDATE runs SET result = ? WHERE id = ?", json.dumps(facts, default=str), self.id
        )

    async def _check_or_log(self, open_part: Request) -> None:
        history, number = self._history, self._algorithm.seen.rounds + 1
        request = self._algorithm._request or open_part
        if number <= len(history.requests):
            if difference := await anyio.to_thread.run_sync(history.difference, number, request):
                raise Diverged(difference)
        elif history.run.result is not None:
            raise Diverged(f"run {self.id} had finished, and now asks for more")
        else:
            packed = await anyio.to_thread.run_sync(lambda: pack_keys(history.keys_of(request)))
            await self._database.write(
                partial(add_request, self._database, self.id, number, request, packed)
            )
        if self._by_hand:
            found, values = history.store.index.find(history.keys_of(request))
            if not found.all():
                cells = Cells(request.rows[~found], request.cols[~found], values[~found])
                raise Waiting(cells, number, request.phase)

    def _note(self, event: Event) -> None:
        if event["event"] in _LOGGED:
            data = {k: v for k, v in event.items() if k not in ("event", "run", "time")}
            self._events.append((None, self.id, now(), event["event"], json.dumps(data)))
        if self._on_event is not None:
            self._on_event(event)
