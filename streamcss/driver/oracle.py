"""What measures, and the wrappers that stack on it.

A ledger has to see what reaches the instrument, below every cache and retry, however they are
stacked. So the ledgers travel down the stack with the call, in a context variable, and the lowest
wrapper charges them. Values travel up even when a call fails: the exception carries them.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from inspect import isawaitable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from streamcss.arguments import matrix_shape, optional_count
from streamcss.cells import Cells, cell_keys, checked_positions, checked_values
from streamcss.driver.ledger import Ledger, charge, count
from streamcss.errors import ArgumentError, InstrumentError
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.cell_index import CellIndex


@runtime_checkable
class Oracle(Protocol):
    """Anything with a `shape` that can `measure`. These attributes are optional:

    row_labels, col_labels: a name for each row and column.
    identity: text that tells this matrix from another of the same shape.
    max_cells, max_calls: the most cells in one call, and the most calls at once.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    async def measure(self, rows: Ints, cols: Ints) -> ArrayLike:
        """The value of each cell `(rows[i], cols[i])`; NaN if it cannot be measured."""


class Description(NamedTuple):
    shape: tuple[int, int]
    row_labels: list[Any] | None = None
    col_labels: list[Any] | None = None
    max_cells: int | None = None
    max_calls: int | None = None


def describe(oracle: Any) -> Description:
    """An oracle's attributes, checked. The identity is left out: it can be slow to compute."""
    if not callable(getattr(oracle, "measure", None)):
        raise ArgumentError(
            f"{type(oracle).__name__} is not an oracle: it needs `shape` and "
            "`async def measure(rows, cols)`. For a matrix at hand, use SimulatedMatrix(matrix)"
        )
    shape = matrix_shape(getattr(oracle, "shape", None))
    return Description(
        shape,
        checked_labels("row_labels", getattr(oracle, "row_labels", None), shape[0]),
        checked_labels("col_labels", getattr(oracle, "col_labels", None), shape[1]),
        optional_count("max_cells", getattr(oracle, "max_cells", None)),
        optional_count("max_calls", getattr(oracle, "max_calls", None)),
    )


def checked_labels(name: str, labels: Any, size: int) -> list[Any] | None:
    if labels is None:
        return None
    listed: list[Any] = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if len(listed) != size:
        raise ArgumentError(f"there are {len(listed)} {name}, but the matrix needs {size}")
    return listed


class Watchers(NamedTuple):
    """Who is to hear about the calls made in this context."""

    ledgers: tuple[Ledger, ...] = ()
    on_failure: Callable[[Ints, Ints, BaseException], None] | None = None
    repeat: bool = False


_NOBODY = Watchers()
watchers: ContextVar[Watchers] = ContextVar("streamcss_watchers", default=_NOBODY)


def attach_measured(error: BaseException, cells: Cells) -> None:
    """Let any exception, a cancellation too, carry paid values up to the caller."""
    if isinstance(getattr(error, "measured", None), Cells | None):
        vars(error)["measured"] = cells


def salvage(error: BaseException, rows: Ints, cols: Ints, n_rows: int) -> tuple[Mask, Floats]:
    """Which of a failed call's cells its exception has values for, and those values."""
    index, cells = CellIndex(), getattr(error, "measured", None)
    if isinstance(cells, Cells):
        keys = cell_keys(np.asarray(cells.rows), np.asarray(cells.cols), n_rows)
        index.add(keys, np.asarray(cells.values, dtype=float))
    found, values = index.find(cell_keys(rows, cols, n_rows))
    return found & ~np.isinf(values), values


class Wrapper:
    """An oracle in front of another, whose shape, labels, identity and limits it passes on."""

    def __init__(self, oracle: Oracle) -> None:
        self._inner = oracle

    @property
    def shape(self) -> tuple[int, int]:
        return self._inner.shape

    @property
    def row_labels(self) -> Sequence[Any] | None:
        return getattr(self._inner, "row_labels", None)

    @property
    def col_labels(self) -> Sequence[Any] | None:
        return getattr(self._inner, "col_labels", None)

    @property
    def identity(self) -> str | None:
        return getattr(self._inner, "identity", None)

    @property
    def max_cells(self) -> int | None:
        return getattr(self._inner, "max_cells", None)

    @property
    def max_calls(self) -> int | None:
        return getattr(self._inner, "max_calls", None)

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats:
        return await self._measure(*checked_positions(rows, cols, self.shape))

    async def _measure(self, rows: Ints, cols: Ints) -> Floats:
        return await forward(self._inner, rows, cols)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._inner!r})"


class Storing(Wrapper):
    """A wrapper with work to do after the instrument has answered, which need not keep it idle."""

    async def _measure(self, rows: Ints, cols: Ints) -> Floats:
        return await self._measure_and_store(rows, cols, lambda: None)

    async def _measure_and_store(
        self, rows: Ints, cols: Ints, answered: Callable[[], None]
    ) -> Floats:
        raise NotImplementedError


async def forward(oracle: Oracle, rows: Ints, cols: Ints) -> Floats:
    """Pass a call down. If this is the instrument itself, charge the call and check the answer."""
    if isinstance(oracle, Wrapper):
        return await oracle._measure(rows, cols)
    if rows.flags.writeable or cols.flags.writeable:  # an instrument must not shift them under us
        rows, cols = rows.view(), cols.view()
        rows.flags.writeable = cols.flags.writeable = False
    watching = watchers.get()
    charge(watching.ledgers, rows, cols, repeat=watching.repeat)
    # The instrument may use wrappers of its own, which must not charge the call again.
    token = watchers.set(_NOBODY)
    try:
        answer: Any = oracle.measure(rows, cols)
        if not isawaitable(answer):
            raise InstrumentError(
                f"{type(oracle).__name__}.measure must be `async def`; for a plain function, "
                "use FunctionOracle",
                measured=Cells(rows, cols, checked_values(answer, rows, cols)),
            )
        return checked_values(await answer, rows, cols)
    except BaseException as error:
        kept, _ = salvage(error, rows, cols, oracle.shape[0])
        count(watching.ledgers, failed=len(rows) - int(kept.sum()))
        if watching.on_failure is not None and isinstance(error, Exception):
            watching.on_failure(rows, cols, error)
        raise
    finally:
        watchers.reset(token)


class Meter(Wrapper):
    """Enters in `ledger` whatever passes through it. `drive` does the same for its own ledger."""

    def __init__(self, oracle: Oracle, ledger: Ledger) -> None:
        super().__init__(oracle)
        self.ledger = ledger

    async def _measure(self, rows: Ints, cols: Ints) -> Floats:
        above = watchers.get()
        ledgers = tuple(dict.fromkeys([*above.ledgers, self.ledger]))
        token = watchers.set(above._replace(ledgers=ledgers))
        try:
            return await forward(self._inner, rows, cols)
        finally:
            watchers.reset(token)
