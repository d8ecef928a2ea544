"""All that a session knows, as the journal's events have left it."""

import math
import threading
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamcss import Algorithm, ArgumentError, Cells, Ledger, Request, StreamCSSError
from streamcss.algorithms.registry import algorithm_class
from streamcss.cells import cell_keys
from streamcss.data.description import Description
from streamcss.data.prices import Prices
from streamcss.data.spec import Spec
from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss_adapters.errors import StorageError
from streamcss_adapters.sessions import events
from streamcss_adapters.sessions.events import Event, Round
from streamcss_adapters.sessions.money import Spending, checked_limit
from streamcss_adapters.signs import Signs
from streamcss_adapters.storage.keys import NO_KEYS, STRIDE, joined, keys_of, positions
from streamcss_adapters.storage.tables import corrected

STOPPED = ("stopped", "time_limit", "max_spend")  # the reasons that no algorithm has of its own
_SETTINGS = ("wording", "plate_format", "snps", "evaluation_tasks")
_FINDINGS = ("changed", "column_retired", "column_restored", "columns_chosen")


@dataclass(eq=False)
class Run(Event):
    """A logged run: the event that has started it, and what later ones have added.

    Attributes
    ----------
    origin, parent
        "new", or how it follows on from run `parent`: "extended", "grown", "diverged" or
        "suggested".
    budget, carried : int
        The cells that it may ask for, and those that had been asked for before it.
    result : dict or None
        What `streamcss select --json` prints; None until the run has finished.
    n_rows, n_cols : int
        Of the matrix, as it was for this run.
    """

    name = "run"
    run: int
    origin: str
    started: str
    method: str
    n_columns: int
    budget: int
    seed: int
    seed_drawn: bool
    options: dict[str, Any] = field(repr=False)
    known_hash: str
    versions: dict[str, str]
    n_rows: int
    n_cols: int
    parent: int | None = None
    carried: int = 0
    # Its scale, and whether it measures whole columns.
    decided: dict[str, Any] = field(default_factory=dict)
    # What the caller had asked for, where the plan differs from it.
    called_with: dict[str, Any] = field(default_factory=dict)
    # Cells that were out when it was planned, which it knows as NaN.
    pending: Ints = field(default_factory=NO_KEYS.copy)
    # Those of them for which it waits, and whose values it then has.
    awaited: Ints = field(default_factory=NO_KEYS.copy)

    def __post_init__(self) -> None:
        self.id, self.shape = self.run, (self.n_rows, self.n_cols)
        self.limit: float | None = None  # the session's, when it was planned
        self.begun_at = self.ended_at = 0  # how many amendments the session had had
        self.n_rounds = self.asked = 0  # and their cells
        self.rounds: list[Round] = []  # but for archived ones
        self.told: list[Ints] = []
        self.under_way: list[Ints] = []  # calls that a server may have accepted
        self.findings: list[dict[str, Any]] = []
        self.result: dict[str, Any] | None = None
        self.unseen = NO_KEYS  # by its last step
        self.successor: Run | None = None  # which has taken its place
        self.bills: dict[str, dict[str, float]] = {}

    def slot(self) -> str:
        return f"run {self.id}"

    @cached_property
    def algorithm_class(self) -> type[Algorithm]:
        """The base of them all, for another package's method that is not installed here."""
        with suppress(StreamCSSError):
            return algorithm_class(self.method)
        return Algorithm

    @cached_property
    def asked_for(self) -> Spec:
        return self.algorithm_class.spec_from(self.options)

    @property
    def is_follow_up(self) -> bool:
        """Or a list of suggestions, or a new row: it adds cells to another run's result."""
        return not (self.algorithm_class.chooses or self.algorithm_class.row_by_row)

    def has_revision_of(self, method: Algorithm | type[Algorithm]) -> bool:
        return self.versions.get("method", "1") == str(method.revision)

    @property
    def can_be_derived(self) -> bool:
        """Whether this streamcss can run its algorithm again."""
        return self.has_revision_of(self.algorithm_class) and self.origin != "suggested"

    @property
    def ledger(self) -> dict[str, float]:
        """Its bill."""
        bills = list(self.bills.values())
        return {name: sum(bill.get(name, 0) for bill in bills) for name in Ledger().as_dict()}

    @property
    def is_limited_by_cells(self) -> bool:
        """False if money is its only limit."""
        has_all = self.carried + self.budget >= math.prod(self.shape)
        return self.options.get("max_spend") is None or not has_all

    def round_keys(self) -> list[Ints]:
        """Of each round."""
        return [each.keys for each in self.rounds]


class State:
    """Only the file's own thread changes it, and never before the disk has the change.

    A stream's past may be left on the disk: the rows before `first_row`, with `archived_cells`.
    """

    def __init__(self, name: str, first_row: int = 0, archived_cells: int = 0) -> None:
        self.name, self.first_row, self.archived_cells = name, first_row, archived_cells
        # It is held while a transaction's events are applied. Halfway through them, a call's cells
        # are no longer committed and not yet billed, so whoever counts money must hold it too.
        self.lock = threading.Lock()
        self.last_ids: tuple[int, ...] = 0, 0  # of the events and the blocks that it has
        self.matrix = Description((0, 0))
        self.source: str | None = None  # as JSON: how the command line reaches the matrix again
        self.cells = CellIndex()
        self.signs: Signs = {}
        self.replicates: dict[tuple[int, int], list[tuple[float, str]]] = {}
        self.confirmed: list[tuple[int, int]] = []
        self.amendments: list[Ints] = []  # the keys of each correction; none for a confirmation
        self.told: list[Ints] = []
        self.told_files: dict[str | None, bool] = {}  # by hash: whether it came as known
        self.layout = np.empty((4, 0), np.int64)  # plates, wells, rows and columns
        self.settings: dict[str, dict[str, Any]] = defaultdict(dict)
        self.runs: list[Run] = []
        self.unsettled: list[Round] = []  # which may have cells out
        self.listed: set[tuple[int | None, int]] = set()  # the places of rounds on worklists
        self.limit: float | None = None
        self.prices: Prices | None = None  # the latest that were given

    def apply(self, event: Event) -> None:
        """The one way in which it changes."""
        match event:
            case events.Described(_, matrix, source):
                self.matrix, self.source = matrix, source
            case events.Measured(_, cells, given=False):
                self.cells.add(keys_of(cells), cells.values, cells.se)
            case events.Corrected(_, rows, cols):
                self.cells = corrected(self.all_cells(), event.cells()).indexed(STRIDE)
                self.amendments.append(keys_of(event))
                for cell in zip(rows, cols, strict=True):
                    self.signs.pop(cell, None)
                    self.replicates.pop(cell, None)
            case events.Signed(_, rows, cols, signs):
                for row, col, sign in zip(rows, cols, signs, strict=True):
                    self.signs[row, col] = sign
                    if not sign:
                        del self.signs[row, col]
            case events.Replicated(_, rows, cols, values, signs):
                places = list(zip(rows, cols, strict=True))
                self.replicates |= {cell: [] for cell in places}
                values, signs = np.array(values, float), signs or [""] * len(rows)
                for cell, value, sign in zip(places, values, signs, strict=True):
                    self.replicates[cell].append((value, sign))
            case events.Confirmed(_, rows, cols):
                self.confirmed += zip(rows, cols, strict=True)
                self.amendments.append(NO_KEYS)
            case events.Told(number, keys=keys, sha256=digest, known=known):
                self.told.append(keys)
                self.told_files[digest] = self.told_files.get(digest) or known
                if number and not known:
                    self.run(number).told.append(keys)
            case events.Plated(_, plates, wells, rows, cols):
                self.layout = np.c_[self.layout, [plates, wells, rows, cols]]
            case Run():
                self._begin(event)
            case Round():
                run = self.run(event.run)
                run.n_rounds, run.asked = event.number, event.asked
                run.rounds.append(event)
                self.unsettled.append(event)
            case events.Listed(number, round_number):
                self.listed.add((number, round_number))
            case events.Finished(number, result, unseen, amendments):
                run = self.run(number)
                run.result, run.unseen = result, unseen
                run.ended_at = len(self.amendments) if amendments is None else amendments
            case events.Archived(number) if self.first_row:  # no other run had any cell out
                self.unsettled = [each for each in self.unsettled if each.run == number]
            case events.Billed(number, attempt, ledger):
                self.run(number).bills[attempt] = ledger
            case events.Limited(_, limit):
                self.limit = float(limit)
            case events.Priced(_, price):
                self.prices = Prices([price], (1, 1))
            case events.Note(_, name, data) if name in _SETTINGS:
                self.settings[name] |= data.get(name, data)
            case events.Note(number, name, data) if name in _FINDINGS:
                self.run(number).findings.append({"event": name, **data})
            case events.Note(number, "scale_chosen", data):
                self.run(number).decided |= data
            case events.Note(number, data={"under_way": [rows, cols]}):
                self.run(number).under_way.append(cell_keys(np.array(rows), np.array(cols), STRIDE))

    def _begin(self, run: Run) -> None:
        run.limit, run.begun_at = self.limit, len(self.amendments)
        if run.parent and run.origin != "suggested":
            parent = self.run(run.parent)
            if run.origin == "diverged" or parent.result is None:
                parent.successor = run
        self.runs.append(run)
        if (table := run.options.get("prices")) is not None:
            self.prices = Prices(table, run.shape)

    def settle(self) -> None:
        """So that the work to find what is out does not grow with the rounds."""
        self.unsettled = [each for each in self.unsettled if len(self.lacking(each.keys))]

    def error(self, cause: str) -> StorageError:
        return StorageError(f"{self.name}: {cause}")

    # Runs

    def run(self, number: int | None = None) -> Run:
        """By default the latest, other than suggestions."""
        for run in reversed(self.runs):
            if run.origin != "suggested" if number is None else run.id == number:
                return run
        why = ", only cells: runs are logged by Session.drive" if number is None else f" {number}"
        raise self.error(f"it has no run{why}")

    def going_on(self, number: int | None) -> Run:
        """That run, or the one that has taken its place."""
        run = self.run(number)
        while run.successor:
            run = run.successor
        return run

    def chooser(self, number: int | None = None) -> Run:
        """As `going_on`; but for a follow-up, the latest earlier run that chose columns, if any."""
        run = self.going_on(number)
        earlier = (each for each in self.runs[run.id - 1 :: -1] if each.algorithm_class.chooses)
        return next(earlier, run) if run.is_follow_up else run

    def line(self, run: Run) -> list[Run]:
        """Its ancestors, oldest first, and itself."""
        return [*self.line(self.run(run.parent)), run] if run.parent else [run]

    # Cells

    @property
    def n_cells(self) -> int:
        return len(self.cells) + self.archived_cells

    def all_cells(self) -> Cells:
        return Cells.in_index(self.cells, STRIDE)

    def stored(self, keys: Ints) -> Cells:
        """Those of these cells that the file has."""
        found, values = self.cells.find(keys)
        return Cells(*positions(keys), values, self.cells.errors_at(keys)).where(found)

    def lacking(self, keys: Ints) -> Ints:
        return keys[~self.cells.find(keys)[0]]

    def fill(self, *requests: Request) -> None:
        """Answer what the file can."""
        for request in requests:
            part = request.open_part()
            found, values = self.cells.find(keys := keys_of(part))
            part.part(np.flatnonzero(found)).put(values[found], self.cells.errors_at(keys[found]))

    def extent(self) -> Description:
        """The matrix, with any rows beyond it that a stream has measured."""
        n_rows, n_cols = self.matrix.shape
        return self.matrix.resized((int(self.all_cells().rows.max(initial=n_rows - 1)) + 1, n_cols))

    def all_readings(self) -> tuple[Cells, list[str]]:
        """Every cell, once for each of its replicates; and their signs."""
        cells, places, values, signs = self.all_cells(), [], [], []
        for place, cell in enumerate(zip(cells.rows.tolist(), cells.cols.tolist(), strict=True)):
            only = cells.values[place], self.signs.get(cell, "")
            for value, sign in self.replicates.get(cell, [only]):
                places.append(place)
                values.append(value)
                signs.append(sign)
        return Cells(cells.rows[places], cells.cols[places], np.array(values)), signs

    def out(self, but: int = 0) -> dict[Round, Ints]:
        """The cells that have been asked for, other than by run `but`, and are still expected."""
        return {
            each: keys
            for each in self.unsettled
            if each.run != but
            and (each.place in self.listed or self.going_on(each.run).result is None)
            and len(keys := self.lacking(each.keys))
        }

    def keys_out(self, but: int = 0) -> Ints:
        return np.unique(joined(self.out(but).values()))

    def on_worklists(self, but: Collection[object] = ()) -> Ints:
        """Other than those of the rounds at the places `but`."""
        listed = self.listed.difference(but)
        return joined(keys for each, keys in self.out().items() if each.place in listed)

    def open_rounds(self, number: int) -> dict[Round, Ints]:
        """Those of this run, and of the runs whose place it has taken."""
        run, out = self.going_on(number), self.out().items()
        return {each: keys for each, keys in out if self.going_on(each.run) is run}

    def cells_used(self, run: Run) -> int:
        """Of its budget: the cells that have come back, or still may."""
        out, own = self.out(), (each for each in self.unsettled if each.run == run.id)
        return run.asked - sum(len(self.lacking(each.keys)) for each in own if each not in out)

    # Money

    def prices_of(self, keys: Ints) -> Floats:
        """Without any price, a cell costs 1."""
        return self.prices(*positions(keys)) if self.prices else np.ones(len(keys))

    def price_of(self, keys: Ints) -> float:
        return float(self.prices_of(keys).sum())

    def spending(self, limit: float | None = None) -> Spending:
        """Under the session's limit, or as it would be under this one."""
        limit = self.limit if limit is None else limit
        with self.lock:
            total = math.fsum(run.ledger["cost"] for run in self.runs)
            committed = self.price_of(self.keys_out())
        left = None if limit is None else max(limit - total - committed, 0.0)
        return Spending(total, committed, limit, left)

    def new_limit(self, max_spend: float | None) -> list[Event]:
        """The event that sets it, if it is another than before."""
        if (limit := checked_limit(max_spend)) is None or limit == self.limit:
            return []
        if (money := self.spending(limit)).is_over():
            raise ArgumentError(
                f"the money is the new total, and {self.spending().in_words()}; to go further, it "
                f"must be at least {max(money.total + money.committed, self.limit or 0):.10g}"
            )
        return [events.Limited(None, limit)]

    def higher_limit(self, limit: float | None) -> list[Event]:
        """For a command that is given again, and must not undo a later rise."""
        return self.new_limit(limit) if limit and limit > (self.limit or 0) else []
