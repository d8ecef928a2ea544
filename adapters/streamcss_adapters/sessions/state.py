"""All that a session knows, as the journal's events have left it."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamcss import Cells, Ledger
from streamcss.data.description import Description
from streamcss.data.prices import Prices, within_limit
from streamcss.numerics.arrays import Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss_adapters.errors import StorageError
from streamcss_adapters.signs import Signs
from streamcss_adapters.storage.keys import NO_KEYS, STRIDE, joined, positions

STOPPED = ("stopped", "time_limit", "max_spend")  # the reasons that no algorithm has of its own


@dataclass(eq=False)
class Round:
    run: int
    number: int
    kind: str
    phase: str
    keys: Ints
    unseen: Ints  # the cells of earlier rounds that its plan has not seen
    is_listed: bool = False  # it has gone to a person


@dataclass(eq=False)
class Run:
    """A logged run.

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

    id: int
    parent: int | None
    origin: str
    started: str
    method: str
    n_columns: int
    budget: int
    carried: int
    seed: int
    seed_drawn: bool
    options: dict[str, Any] = field(repr=False)
    known_hash: str
    versions: dict[str, str]
    n_rows: int
    n_cols: int
    decided: dict[str, Any]  # its scale, and whether it measures whole columns
    called_with: dict[str, Any]  # what the caller had asked for, where the plan differs from it
    pending: Ints  # cells that were out when it was planned; it knows them as NaN
    awaited: Ints  # those of them for which it waits, and whose values it then has
    limit: float | None  # the session's, when it was planned
    begun_at: int  # how many amendments the session had had
    ended_at: int = 0
    result: dict[str, Any] | None = None
    successor: int | None = None  # the run that has taken its place
    n_rounds: int = 0
    asked: int = 0  # cells
    rounds: list[Round] = field(default_factory=list, repr=False)  # but for archived ones
    unseen: Ints = field(default_factory=lambda: NO_KEYS)  # by its last step
    unasked: Ints = field(default_factory=lambda: NO_KEYS)  # cells that were told all the same
    under_way: list[Ints] = field(default_factory=list)  # calls that a server may have accepted
    findings: list[dict[str, Any]] = field(default_factory=list)
    bills: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.n_cols

    @property
    def ledger(self) -> dict[str, float]:
        """Its bill."""
        bills = list(self.bills.values())
        return {name: sum(bill[name] for bill in bills) for name in Ledger().as_dict()}

    @property
    def is_limited_by_cells(self) -> bool:
        """False if money is its only limit."""
        has_all = self.carried + self.budget >= self.n_rows * self.n_cols
        return self.options.get("max_spend") is None or not has_all

    @property
    def occasion(self) -> str:
        """The same whenever the run is resumed, and for no other run in any file."""
        return f"{self.id} {self.seed} {self.started}"


class Spending(NamedTuple):
    """A session's money.

    Attributes
    ----------
    total : float
        Of all that was sent or told, failed calls included.
    committed : float
        For cells that have been asked for, and have not come back.
    limit, left : float or None
        Its `max_spend`, and what that still allows.
    """

    total: float
    committed: float
    limit: float | None
    left: float | None

    def allows(self, cost: float) -> bool:
        used = self.total + self.committed + cost
        return self.limit is None or not cost or within_limit(used, self.limit)


@dataclass
class State:
    name: str  # of the file
    matrix: Description
    source: str | None = None  # as JSON: how the command line reaches the matrix again
    # If a stream's past is left on the disk: the first row that is loaded, and the cells before it.
    first_row: int = 0
    archived_cells: int = 0
    cells: CellIndex = field(default_factory=CellIndex)
    signs: Signs = field(default_factory=dict)
    replicates: dict[tuple[int, int], list[tuple[float, str]]] = field(default_factory=dict)
    confirmed: list[list[int]] = field(default_factory=list)
    amendments: list[Ints] = field(default_factory=list)  # corrected keys; none for a confirmation
    told: list[Ints] = field(default_factory=list)
    told_files: dict[str | None, bool] = field(default_factory=dict)  # whether it came as known
    layouts: list[Ints] = field(default_factory=list)  # plates, wells, rows and columns
    settings: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    runs: list[Run] = field(default_factory=list)
    unsettled: list[Round] = field(default_factory=list)  # which may have cells out
    limit: float | None = None
    prices: Prices | None = None  # the latest that were given

    def error(self, cause: str) -> StorageError:
        return StorageError(f"{self.name}: {cause}")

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
        return run if run.successor is None else self.going_on(run.successor)

    def line(self, run: Run) -> list[Run]:
        """Its ancestors, oldest first, and itself."""
        return [run] if run.parent is None else [*self.line(self.run(run.parent)), run]

    def rounds(self) -> list[Round]:
        return [each for run in self.runs for each in run.rounds]

    @property
    def n_cells(self) -> int:
        return len(self.cells) + self.archived_cells

    def all_cells(self) -> Cells:
        return Cells.in_index(self.cells, STRIDE)

    def extent(self) -> Description:
        """The matrix, with any rows beyond it that a stream has measured."""
        n_rows, n_cols = self.matrix.shape
        return self.matrix.resized((int(self.all_cells().rows.max(initial=n_rows - 1)) + 1, n_cols))

    def all_readings(self) -> tuple[Cells, list[str]]:
        """Every cell, once for each of its replicates; and their signs."""
        cells = self.all_cells()
        places = zip(cells.rows.tolist(), cells.cols.tolist(), strict=True)
        readings = [
            self.replicates.get(place, [(value, self.signs.get(place, ""))])
            for place, value in zip(places, cells.values.tolist(), strict=True)
        ]
        counts, flat = list(map(len, readings)), [each for cell in readings for each in cell]
        values = np.array([value for value, _ in flat])
        return Cells(cells.rows.repeat(counts), cells.cols.repeat(counts), values), [
            sign for _, sign in flat
        ]

    def lacking(self, keys: Ints) -> Ints:
        return keys[~self.cells.find(keys)[0]]

    def out(self) -> dict[Round, Ints]:
        """The cells that have been asked for, and are still expected."""
        out = {each: self.lacking(each.keys) for each in self.unsettled}
        return {
            each: keys
            for each, keys in out.items()
            if len(keys) and (each.is_listed or self.going_on(each.run).result is None)
        }

    def on_worklists(self) -> Ints:
        return joined(keys for each, keys in self.out().items() if each.is_listed)

    def cells_used(self, run: Run) -> int:
        """Of its budget: the cells that have come back, or still may."""
        out, own = self.out(), (each for each in self.unsettled if each.run == run.id)
        return run.asked - sum(len(self.lacking(each.keys)) for each in own if each not in out)

    # Money

    def price_of(self, keys: Ints) -> float:
        """Without any price, a cell costs 1."""
        return float(self.prices(*positions(keys)).sum() if self.prices else len(keys))

    def spending(self, limit: float | None = None) -> Spending:
        """Under the session's limit, or as it would be under this one."""
        limit = self.limit if limit is None else limit
        total = math.fsum(run.ledger["cost"] for run in self.runs)
        committed = self.price_of(np.unique(joined(self.out().values())))
        left = None if limit is None else max(limit - total - committed, 0.0)
        return Spending(total, committed, limit, left)
