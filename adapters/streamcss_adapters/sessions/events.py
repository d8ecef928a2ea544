"""The journal's events, and what each does to the state. docs/session-format.md lists them."""

import json
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from streamcss import Cells, Ledger
from streamcss.data.description import Description
from streamcss.data.prices import Prices
from streamcss.numerics.arrays import Ints
from streamcss_adapters.sessions.state import Round, Run, State
from streamcss_adapters.signs import SIGNS
from streamcss_adapters.storage.keys import (
    NO_KEYS,
    STRIDE,
    joined,
    keys_as_text,
    keys_from,
    keys_of,
)

_KINDS: dict[str, type["Event"]] = {}
PACKED = ("keys", "unseen", "awaited", "pending")  # fields of keys
_SETTINGS = ("wording", "plate_format", "snps", "evaluation_tasks")
_FINDINGS = ("changed", "column_retired", "column_restored", "columns_chosen")


@dataclass
class Event:
    name: ClassVar[str]
    run: int | None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _KINDS[cls.name] = cls

    def apply(self, state: State) -> None:
        raise NotImplementedError

    @property
    def slot(self) -> str | None:
        """It replaces an earlier event that has the same."""
        return None

    def stored(self) -> tuple[str, str]:
        """Its name, and its data as JSON, in which NaN becomes null."""
        data = {each.name: getattr(self, each.name) for each in fields(self)[1:] if each.repr}
        data = {
            name: value
            for name, value in data.items()
            if value is not None or name in ("parent", "file")
        }
        data |= {name: keys_as_text(data[name]) for name in PACKED if name in data}
        return self.name, json.dumps(data, default=_listed)


def _listed(array: Any) -> Any:
    return [value if value == value else None for value in array.tolist()]


def event_from(run: int | None, name: str, text: str) -> Event:
    data = json.loads(text)
    if name not in _KINDS:
        return Note(run, name, dict(data))
    return _KINDS[name](run, **data | {key: keys_from(data[key]) for key in PACKED if key in data})


def fold(state: State, events: list[Event]) -> State:
    """The one way in which a state changes."""
    for event in events:
        event.apply(state)
    return state


# The matrix and its cells


@dataclass
class Described(Event):
    """The file's own tables have the description."""

    name = "described"
    matrix: Description | None = field(default=None, repr=False)
    source: str | None = field(default=None, repr=False)

    @property
    def slot(self) -> str:
        return self.name

    def apply(self, state: State) -> None:
        if self.matrix is not None:
            state.matrix, state.source = self.matrix, self.source


@dataclass
class Measured(Event):
    """These go into the table of blocks."""

    cells: Cells

    def apply(self, state: State) -> None:
        state.cells.add(keys_of(self.cells), self.cells.values, self.cells.se)


@dataclass
class _OfCells(Event):
    rows: Any
    cols: Any

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(zip(self.rows, self.cols, strict=True))


@dataclass
class Corrected(_OfCells):
    """The cells lose their signs and replicates."""

    name = "corrected"
    old: Any
    new: Any
    se: Any = None

    @property
    def cells(self) -> Cells:
        se = None if self.se is None else np.array(self.se, float)
        return Cells(np.array(self.rows), np.array(self.cols), np.array(self.new, float), se)

    def apply(self, state: State) -> None:
        keys, before = keys_of(self), Cells.in_index(state.cells, STRIDE)
        kept, new = ~np.isin(keys_of(before), keys), state.cells.find(keys)[0]
        state.cells = Cells.joined([before.where(kept), self.cells.where(new)]).indexed(STRIDE)
        state.amendments.append(keys)
        for cell in self.pairs:
            state.signs.pop(cell, None)
            state.replicates.pop(cell, None)


@dataclass
class Signed(_OfCells):
    """Which readings are only bounds."""

    name = "signs"
    signs: list[str]

    def apply(self, state: State) -> None:
        for cell, sign in zip(self.pairs, _checked(self.signs), strict=True):
            state.signs.pop(cell, None)
            if sign:
                state.signs[cell] = sign


def _checked(signs: list[str]) -> list[str]:
    """A file may come from someone else, and its signs are written into spreadsheets."""
    if not {*signs} <= {"", *SIGNS}:
        raise ValueError("a sign is neither < nor >")
    return signs


@dataclass
class Replicated(_OfCells):
    name = "readings"
    values: Any
    signs: list[str] | None = None

    def apply(self, state: State) -> None:
        state.replicates |= {cell: [] for cell in self.pairs}
        values, signs = np.array(self.values, float), _checked(self.signs or [""] * len(self.rows))
        for cell, value, sign in zip(self.pairs, values.tolist(), signs, strict=True):
            state.replicates[cell].append((value, sign))


@dataclass
class Confirmed(_OfCells):
    name = "confirmed"

    def apply(self, state: State) -> None:
        state.confirmed += map(list, self.pairs)
        state.amendments.append(NO_KEYS)


@dataclass
class Told(Event):
    """A person's results. `keys` are those of its new cells, in the order of their lines."""

    name = "told"
    file: str | None
    cells: int
    keys: Ints
    sha256: str | None = None
    known: bool = False  # they are from earlier work, and the run has them already
    cost: float | None = None

    def apply(self, state: State) -> None:
        state.told.append(self.keys)
        state.told_files[self.sha256] = state.told_files.get(self.sha256, False) or self.known
        if self.run is None or self.known:
            return
        run, asked = state.run(self.run), joined(each.keys for each in state.rounds())
        run.unasked = np.r_[run.unasked, np.setdiff1d(self.keys, asked)]
        if self.cost is not None and self.cells:
            bill = {"calls": 1, "sent": self.cells, "cost": self.cost}
            run.bills[f"told {len(state.told)}"] = Ledger().as_dict() | bill


@dataclass
class Plated(_OfCells):
    """Where a round's cells lie."""

    name = "plates"
    plates: Any
    wells: Any

    def apply(self, state: State) -> None:
        state.layouts.append(np.array([self.plates, self.wells, self.rows, self.cols], np.int64))


# Runs


@dataclass
class Started(Event):
    """It has the fields of a `Run`. The `known` cells go into the table of blocks."""

    name = "run"
    parent: int | None
    origin: str
    started: str
    method: str
    n_columns: int
    budget: int
    carried: int
    seed: int
    seed_drawn: bool
    options: dict[str, Any]
    known_hash: str
    versions: dict[str, str]
    n_rows: int
    n_cols: int
    decided: dict[str, Any] = field(default_factory=dict)
    called_with: dict[str, Any] = field(default_factory=dict)
    pending: Ints = field(default_factory=lambda: NO_KEYS)
    awaited: Ints = field(default_factory=lambda: NO_KEYS)
    known: Cells | None = field(default=None, repr=False)

    @property
    def slot(self) -> str:
        return f"run {self.run}"

    def apply(self, state: State) -> None:
        facts = {each.name: getattr(self, each.name) for each in fields(self)[1:] if each.repr}
        run = Run(len(state.runs) + 1, **facts, limit=state.limit, begun_at=len(state.amendments))
        state.runs.append(run)
        if run.parent is not None and run.origin != "suggested":
            parent = state.run(run.parent)
            if run.origin == "diverged" or parent.result is None:
                parent.successor = run.id
        if (table := run.options.get("prices")) is not None:
            state.prices = Prices(table, (run.n_rows, run.n_cols))


@dataclass
class Asked(Event):
    """A round. `unseen` are the cells that were still pending when it was planned."""

    name = "request"
    number: int
    kind: str
    phase: str
    asked: int  # cells, with those of the run's earlier rounds
    keys: Ints
    unseen: Ints = field(default_factory=lambda: NO_KEYS)
    row: int | None = field(default=None, repr=False)  # a stream's

    def apply(self, state: State) -> None:
        run = state.run(self.run)
        run.n_rounds, run.asked = self.number, self.asked
        run.rounds.append(Round(run.id, self.number, self.kind, self.phase, self.keys, self.unseen))
        state.unsettled = [*state.unsettled, run.rounds[-1]]


@dataclass
class Listed(Event):
    """The round has gone to a person."""

    name = "listed"
    number: int

    def apply(self, state: State) -> None:
        for each in state.run(self.run).rounds:
            each.is_listed |= each.number == self.number


@dataclass
class Finished(Event):
    name = "result"
    result: dict[str, Any]
    unseen: Ints = field(default_factory=lambda: NO_KEYS)
    amendments: int | None = None  # that it has allowed for

    def apply(self, state: State) -> None:
        run = state.run(self.run)
        run.result, run.unseen = self.result, self.unseen
        run.ended_at = len(state.amendments) if self.amendments is None else self.amendments


@dataclass
class Archived(Event):
    """A stream's checkpoint has no need of the earlier rows, so they can stay on the disk."""

    name = "archived"
    before_row: int

    @property
    def slot(self) -> str:
        return self.name

    def apply(self, state: State) -> None:
        if state.first_row:  # when it was written, no other run had any cell out
            state.unsettled = [each for each in state.unsettled if each.run == self.run]


# Money


@dataclass
class Billed(Event):
    """All that one attempt at a run has sent so far."""

    name = "bill"
    attempt: str
    ledger: dict[str, float]

    @property
    def slot(self) -> str:
        return f"bill {self.attempt}"

    def apply(self, state: State) -> None:
        state.run(self.run).bills[self.attempt] = self.ledger


@dataclass
class Limited(Event):
    name = "limit"
    max_spend: float

    def apply(self, state: State) -> None:
        state.limit = float(self.max_spend)


@dataclass
class Priced(Event):
    """Of every cell alike."""

    name = "price"
    price: float

    def apply(self, state: State) -> None:
        state.prices = Prices([self.price], (1, 1))


# The rest


@dataclass
class Note(Event):
    """A setting of the session, or an event of a run as its listeners get it."""

    event: str
    data: dict[str, Any]

    def stored(self) -> tuple[str, str]:
        return self.event, json.dumps(self.data, default=_listed)

    def apply(self, state: State) -> None:
        if self.event in _SETTINGS:
            state.settings[self.event] |= self.data.get(self.event, self.data)
        elif self.event in _FINDINGS:
            state.run(self.run).findings.append({"event": self.event, **self.data})
        elif self.event == "scale_chosen":
            state.run(self.run).decided |= self.data
        elif "under_way" in self.data:
            state.run(self.run).under_way.append(keys_of(_OfCells(None, *self.data["under_way"])))


@dataclass
class Record(Event):
    """It only saves time, and has a table of its own: a checkpoint, or a fitted result."""

    kind: str
    contents: bytes

    def apply(self, state: State) -> None:
        pass
