"""A stream's state, from which it goes on without going through its earlier rows again."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, overload

from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.records import load_record, save_record
from streamcss_adapters.storage.runs import LoggedRequest, Run, requests_now
from streamcss_adapters.storage.shelf import extend_shelf

LAYOUT = 2  # of the state. Raise it when that changes, and older checkpoints are passed over.


class Checkpoint(NamedTuple):
    rounds: int  # that had been answered
    cells: int  # in those
    corrections: int  # that the file had had when the stream read its values
    state: dict[str, Any]


async def save_checkpoint(database: Database, run: Run, checkpoint: Checkpoint) -> None:
    await save_record(database, run.id, "checkpoint", {"of": _of(run), **checkpoint._asdict()})
    await extend_shelf(database, run.id, run.options["first_row"] + checkpoint.rounds)


async def load_checkpoint(database: Database, run: Run) -> Checkpoint | None:
    """None also if it may rest on a value that has been corrected."""
    record = await load_record(database, run.id, "checkpoint")
    if record is None or record.pop("of") != _of(run):
        return None
    checkpoint = Checkpoint(**record)
    return checkpoint if checkpoint.corrections == await count_corrections(database) else None


async def count_corrections(database: Database) -> int:
    ((count,),) = await database.query("SELECT count(*) FROM events WHERE event = 'corrected'")
    return int(count)


def _of(run: Run) -> list[Any]:
    return [LAYOUT, run.occasion, run.revision]


class Requests(Sequence[LoggedRequest]):
    """Of a run. The first `skipped` are read only if they are needed."""

    def __init__(
        self, database: Database, run: Run, skipped: int, recent: list[LoggedRequest]
    ) -> None:
        self._database, self._run, self._skipped, self.recent = database, run, skipped, recent

    def __len__(self) -> int:
        return self._skipped + len(self.recent)

    @overload
    def __getitem__(self, place: int) -> LoggedRequest: ...
    @overload
    def __getitem__(self, place: slice) -> list[LoggedRequest]: ...
    def __getitem__(self, place: int | slice) -> Any:
        if isinstance(place, slice):
            return [self[at] for at in range(len(self))[place]]
        at = range(len(self))[place]
        return self._earlier[at] if at < self._skipped else self.recent[at - self._skipped]

    @cached_property
    def _earlier(self) -> list[LoggedRequest]:
        return requests_now(self._database, self._run, self._skipped)
