"""The journal's events. docs/session-format.md lists them, and `State.apply` says what each does.

The start of a run is one too: `Run`, in state.py.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from streamcss import Cells
from streamcss.data.description import Description
from streamcss.data.request import Kind
from streamcss.numerics.arrays import Ints
from streamcss_adapters.storage.keys import NO_KEYS


@dataclass(eq=False)
class Event:
    name: ClassVar[str] = ""  # in the table of events, where its fields are JSON
    run: int | None

    def slot(self) -> str | None:
        """It replaces an earlier event that has the same."""
        return None


# These have tables of their own.


@dataclass
class Described(Event):
    matrix: Description
    source: str | None


@dataclass
class Measured(Event):
    cells: Cells
    given: bool = False  # they are the run's `known` cells, and not the matrix's


@dataclass
class Record(Event):
    """It only saves time: a checkpoint, or a fitted answer."""

    kind: str
    contents: bytes


# Readings


@dataclass
class Corrected(Event):
    """The cells lose their signs and replicates."""

    name = "corrected"
    rows: Any
    cols: Any
    old: Any
    new: Any
    se: Any = None

    def cells(self) -> Cells:
        se = None if self.se is None else np.array(self.se, float)
        return Cells(np.array(self.rows), np.array(self.cols), np.array(self.new, float), se)


@dataclass
class Signed(Event):
    """Which readings are only bounds."""

    name = "signs"
    rows: Any
    cols: Any
    signs: list[str]


@dataclass
class Replicated(Event):
    name = "readings"
    rows: Any
    cols: Any
    values: Any
    signs: list[str] | None = None


@dataclass
class Confirmed(Event):
    name = "confirmed"
    rows: Any
    cols: Any


@dataclass
class Told(Event):
    """A person's results. `keys` are those of its new cells, in the order of their lines."""

    name = "told"
    file: str | None
    cells: int
    keys: Ints
    sha256: str | None = None
    known: bool = False  # they are from earlier work, and the run has them already


@dataclass
class Plated(Event):
    """Where a round's cells lie."""

    name = "plates"
    plates: Any
    wells: Any
    rows: Any
    cols: Any


# A run's course


@dataclass(eq=False)
class Round(Event):
    name = "request"
    run: int
    number: int
    kind: Kind
    phase: str
    asked: int  # cells, with those of the run's earlier rounds
    keys: Ints
    unseen: Ints = field(default_factory=NO_KEYS.copy)  # cells that its plan has not seen
    row: int | None = None  # a stream's

    @property
    def place(self) -> tuple[int, int]:
        return self.run, self.number


@dataclass
class Listed(Event):
    """The round has gone to a person."""

    name = "listed"
    number: int


@dataclass
class Finished(Event):
    name = "result"
    result: dict[str, Any]
    unseen: Ints = field(default_factory=NO_KEYS.copy)  # by its last step
    amendments: int | None = None  # that it has allowed for


@dataclass
class Archived(Event):
    """A stream's checkpoint has no need of the earlier rows, so they can stay on the disk."""

    name = "archived"
    before_row: int

    def slot(self) -> str:
        return self.name


@dataclass
class Note(Event):
    """A setting of the session, or an event of a run as its listeners get it."""

    event: str
    data: dict[str, Any]


# Money


@dataclass
class Billed(Event):
    """All that one attempt at a run has sent so far, or that one file has told."""

    name = "bill"
    attempt: str
    ledger: dict[str, float]

    def slot(self) -> str:
        return f"bill {self.attempt}"


@dataclass
class Limited(Event):
    name = "limit"
    max_spend: float


@dataclass
class Priced(Event):
    """Of every cell alike."""

    name = "price"
    price: float
