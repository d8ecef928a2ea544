"""What measures, and the wrappers that stack on it.

A call goes down the stack as two arguments: a part of the request, and its `Terms`. At the bottom,
`pass_on` charges the ledgers, asks the instrument, and puts the values into the part. So a ledger
sees what reaches the instrument however caches and retries are stacked, and when a call fails,
every layer above finds in the part whatever was measured.
"""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from inspect import isawaitable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import anyio
import numpy as np
from numpy.typing import ArrayLike

from streamcss.cells import Cells, cell_keys
from streamcss.credentials import scrubbed
from streamcss.data.answers import checked_cells, checked_positions
from streamcss.data.request import Request
from streamcss.driver.ledger import Ledger, Price, charge, count
from streamcss.errors import InstrumentError
from streamcss.numerics.arrays import Floats, Ints


@runtime_checkable
class Oracle(Protocol):
    """Anything with a `shape` that can `measure`.

    Attributes
    ----------
    row_labels, col_labels : sequence, optional
        A name for each row and column.
    identity : str, optional
        Tells this matrix from another of the same shape.
    max_cells, max_calls : int, optional
        The most cells in one call, and the most calls at once.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's rows and columns."""

    async def measure(self, rows: Ints, cols: Ints) -> ArrayLike:
        """The value of each cell `(rows[i], cols[i])`; NaN if it cannot be measured.

        If their standard errors are known, return the tuple `(values, se)`.
        """


def ignore(*_: object) -> None:
    pass


class Clock:
    """The time limit of one attempt, which need not count the time that it waits in a queue."""

    def __init__(self, timeout: float) -> None:
        self.scope, self._timeout = anyio.move_on_after(timeout), timeout
        self.tick = min(timeout / 8, 1)  # how often to look whether a call is still waiting

    def restart(self) -> None:
        """The call may start at any moment up to the next tick."""
        self.scope.deadline = anyio.current_time() + self.tick + self._timeout


class Terms(NamedTuple):
    """What goes down with a call."""

    ledgers: tuple[Ledger, ...] = ()
    on_failure: Callable[[Request, BaseException], None] = ignore
    repeat: bool = False  # the instrument has been asked for these cells before
    free_channel: Callable[[], None] = ignore  # for a wrapper that `stores`
    # Calls for the same cells on one occasion are one call, which a server may answer from memory.
    occasion: str = ""
    prices: Price | None = None  # for a ledger that has none of its own
    row_by_row: bool = False  # no other row may be measured, even to check for an outage
    clock: Clock | None = None
    has_values: Callable[[], bool] = bool  # whether the run has got any
    # It gets the call and `repeat`, and may refuse them.
    admit: Callable[[Request, bool], Awaitable[None]] | None = None
    member: object = None  # of a pool, for which the call was cut


NO_TERMS = Terms()
# An instrument's `measure` gets only the cells. Those of ours that need the terms find them here.
current_terms = ContextVar("terms", default=NO_TERMS)


async def pass_on(oracle: Oracle, call: Request, terms: Terms) -> None:
    """Have the open `call` answered. If this is the instrument, charge it and check the answer."""
    if isinstance(oracle, Wrapper):
        return await oracle.answer(call, terms)
    if terms.admit:
        await terms.admit(call, terms.repeat)
    charge(terms.ledgers, terms.prices, call.rows, call.cols, repeat=terms.repeat)
    current_terms.set(terms)
    try:
        answer: Any = oracle.measure(call.rows, call.cols)
        is_async = isawaitable(answer)
        _enter(await answer if is_async else answer, call)
        if not is_async:
            raise InstrumentError(
                f"{type(oracle).__name__}.measure must be `async def`; for a plain function, "
                "use FunctionOracle"
            )
    except BaseException as error:
        # An instrument that fails halfway passes what it did get as its error's `measured`.
        if isinstance(cells := getattr(error, "measured", None), Cells):
            _enter_cells(cells, call, oracle.shape[0])
        count(terms.ledgers, failed=len(call.open_part()))
        if isinstance(error, Exception):
            terms.on_failure(call, error)
        raise


def _enter(answer: Any, call: Request) -> None:
    has_errors = isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) == 1
    values, se = answer if has_errors else (answer, None)
    cells = checked_cells(call.rows, call.cols, values, se)
    call.put(cells.values, cells.se)


def _enter_cells(cells: Cells, call: Request, n_rows: int) -> None:
    """Those that belong to the call. A user may have made them of plain lists."""
    rows, cols = np.asarray(cells.rows), np.asarray(cells.cols)
    index = Cells(rows, cols, np.asarray(cells.values, float), cells.se).indexed(n_rows)
    found, values = index.find(keys := cell_keys(call.rows, call.cols, n_rows))
    call.part(np.flatnonzero(found)).put(values[found], index.errors_at(keys[found]))


def tell_caller(error: BaseException, cells: Cells) -> None:
    """An exception that leaves the library, a cancellation too, has the values in hand."""
    if isinstance(getattr(error, "measured", None), Cells | None):
        vars(error)["measured"] = cells


def in_words(error: BaseException | None) -> str:
    """For a log or a client, so without the credentials that an instrument may have quoted."""
    return scrubbed(f"{type(error).__name__}: {error}".removesuffix(": "))


def first_cell(call: Request) -> tuple[int, int]:
    return int(call.rows[0]), int(call.cols[0])


class Wrapper:
    """An oracle in front of another, whose shape, labels, identity and limits it passes on."""

    stores = False  # it has work to do after the instrument has answered, and frees the channel
    is_instrument = False  # it does not merely pass calls on to its `inner`

    def __init__(self, oracle: Oracle) -> None:
        self.inner = oracle

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's rows and columns."""
        return self.inner.shape

    row_labels, col_labels, identity, max_cells, max_calls = (
        property(lambda self, name=name: getattr(self.inner, name, None))  # type: ignore[misc]
        for name in ("row_labels", "col_labels", "identity", "max_cells", "max_calls")
    )

    async def measure(self, rows: ArrayLike, cols: ArrayLike) -> Floats:
        """The value of each cell `(rows[i], cols[i])`; NaN if it cannot be measured."""
        call = Request(*checked_positions(rows, cols, self.shape))
        try:
            await self.answer(call, NO_TERMS)
        except BaseException as error:
            tell_caller(error, call.answered())
            raise
        return call.values

    async def answer(self, call: Request, terms: Terms) -> None:
        await pass_on(self.inner, call, terms)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r})"


def instrument_of(oracle: Oracle) -> Oracle:
    while isinstance(oracle, Wrapper) and not oracle.is_instrument:
        oracle = oracle.inner
    return oracle


class Meter(Wrapper):
    """Keeps a ledger of whatever passes through it. `drive` does the same for its own ledger.

    Parameters
    ----------
    oracle : Oracle
    ledger : Ledger
    """

    def __init__(self, oracle: Oracle, ledger: Ledger) -> None:
        super().__init__(oracle)
        self.ledger = ledger

    async def answer(self, call: Request, terms: Terms) -> None:
        ledgers = tuple({*terms.ledgers, self.ledger})  # it may be among them already
        await pass_on(self.inner, call, terms._replace(ledgers=ledgers))
