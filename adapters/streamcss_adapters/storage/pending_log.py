"""What a run has yet to write of its log. It goes with the next answers, in one transaction."""

import json
from typing import Any

from streamcss import Ledger, Request
from streamcss.events import Event
from streamcss_adapters.storage.checkpoints import Checkpoint, save_checkpoint
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.events import event_row
from streamcss_adapters.storage.runs import Run, request_row

# Requests and answers have tables of their own.
_LOGGED = (
    *("run_started", "call_failed", "run_failed", "run_finished"),
    *("scale_chosen", "set_aside"),
    *("changed", "unusual_row", "negative_reading", "column_retired", "column_restored"),
)


class PendingLog:
    def __init__(self, run: Run, bill: Ledger, reread: int) -> None:
        """`bill` is this attempt's. It will take `reread` of the run's own cells from the cache."""
        self.run, self._bill, self._reread = run, bill, reread
        self._rows: list[tuple[str, tuple[Any, ...]]] = []
        self._saving = 0
        self._entered = self._entering = Ledger().as_dict()  # how much of the bill the file has
        self.checkpoint: Checkpoint | None = None
        self._saving_checkpoint: Checkpoint | None = None

    def note_event(self, event: Event) -> None:
        if event["event"] in _LOGGED:
            data = {k: v for k, v in event.items() if k not in ("event", "run", "time")}
            self._rows.append(("events", event_row(self.run.id, event["event"], data)))

    def note_request(self, number: int, request: Request) -> None:
        self._rows.append(("requests", request_row(self.run.id, number, request)))

    async def save(self, database: Database, result: dict[str, Any] | None = None) -> None:
        """Call within a transaction, and `saved` once that is committed."""
        bill = self._bill.as_dict()
        bill["cached"] = max(bill["cached"] - self._reread, 0)
        # Only the increase is added, since `tell` may have billed this run meanwhile.
        ((stored,),) = await database.query("SELECT ledger FROM runs WHERE id = ?", self.run.id)
        before, self._entering = json.loads(stored), bill
        total = json.dumps({name: before[name] - self._entered[name] + bill[name] for name in bill})
        update = "UPDATE runs SET ledger = ?, result = coalesce(?, result) WHERE id = ?"
        await database.query(update, total, result and json.dumps(result, default=str), self.run.id)
        self._saving_checkpoint = checkpoint = self.checkpoint
        self._saving = len(rows := list(self._rows))
        for table in ("events", "requests"):
            await database.insert(table, [row for name, row in rows if name == table])
        if checkpoint is not None:
            await save_checkpoint(database, self.run, checkpoint)

    def saved(self) -> None:
        del self._rows[: self._saving]
        self._saving, self._entered = 0, self._entering
        if self.checkpoint is self._saving_checkpoint:
            self.checkpoint = None
