"""What was really paid."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamcss.arguments import real_number
from streamcss.data.prices import within_limit
from streamcss.errors import ArgumentError, LimitError
from streamcss.numerics.arrays import Ints

Price = Callable[[Ints, Ints], ArrayLike]
# One lock for all ledgers, so that a call is charged to several of them or to none.
_LOCK = threading.Lock()


class Ledger:
    """What was really paid, repeats and failed calls included.

    Parameters
    ----------
    price : float or callable, optional
        The cost of a cell; or a function of a call's `(rows, cols)` that gives the call's cost, or
        each cell's. By default the run's own `prices`, and without those 1.
    limit : float, optional
        The most that `cost` may reach. A call is charged before it goes out, so the limit holds
        however many calls and runs share the ledger. A new ledger starts from 0: for a limit that
        outlasts the program, give a session its `max_spend`.

    Attributes
    ----------
    calls, sent : int
        Calls and cells that reached the instrument.
    retried, failed : int
        Of those cells, the repeats, and those that brought no value.
    cached : int
        Cells that were served without the instrument.
    cost : float
    """

    def __init__(self, *, price: float | Price | None = None, limit: float | None = None) -> None:
        self.has_price, price = price is not None, 1.0 if price is None else price
        self.price = price if callable(price) else real_number("price", price, zero=True)
        self.limit = None if limit is None else real_number("limit", limit, zero=True)
        self.calls = self.sent = self.cached = self.retried = self.failed = 0
        self.cost = 0.0

    def as_dict(self) -> dict[str, float]:
        """The six figures by name."""
        names = ("calls", "sent", "cached", "retried", "failed", "cost")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        counts = ", ".join(f"{name} {value:,.10g}" for name, value in self.as_dict().items())
        return f"<Ledger: {counts}{'' if self.limit is None else f' of {self.limit:,.10g}'}>"

    def quote(self, rows: Ints, cols: Ints, prices: Price | None = None) -> float:
        price = self.price if self.has_price or prices is None else prices
        if not callable(price):
            return price * len(rows)
        cost = float(np.asarray(price(rows, cols), float).sum())
        if not 0 <= cost < np.inf:
            raise ArgumentError(
                f"the price function gave {cost}; a cost is finite and not negative"
            )
        return cost


def check_limits(
    ledgers: Sequence[Ledger], prices: Price | None, rows: Ints, cols: Ints, paid: bool = False
) -> dict[Ledger, float]:
    """What a call would cost each ledger. Unless it is `paid` for, it must fit their limits."""
    costs = {ledger: ledger.quote(rows, cols, prices) for ledger in ledgers}
    for ledger, cost in costs.items():
        # The margin is for rounding alone: three cells at 0.1 fit a limit of 0.3.
        if not (paid or ledger.limit is None or within_limit(ledger.cost + cost, ledger.limit)):
            raise LimitError(
                f"a call of {len(rows)} cells would cost {cost:g}, and {ledger.cost:g} of the "
                f"ledger's limit of {ledger.limit:g} is spent"
            )
    return costs


def charge(
    ledgers: Sequence[Ledger],
    prices: Price | None,
    rows: Ints,
    cols: Ints,
    *,
    repeat: bool = False,
    paid: bool = False,
) -> None:
    """Enter a call, unless it would pass a limit and has not been `paid` for yet."""
    with _LOCK:
        for ledger, cost in check_limits(ledgers, prices, rows, cols, paid).items():
            ledger.calls += 1
            ledger.sent += len(rows)
            ledger.retried += len(rows) * repeat
            ledger.cost += cost


def count(ledgers: Sequence[Ledger], *, cached: int = 0, failed: int = 0) -> None:
    with _LOCK:
        for ledger in ledgers:
            ledger.cached += cached
            ledger.failed += failed
