"""Shares instruments: several as one oracle, and the channels of each among its users."""

from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import anyio
import numpy as np
from anyio.lowlevel import current_token

from streamcss.data.description import describe
from streamcss.data.request import Request
from streamcss.driver.oracle import Oracle, Terms, Wrapper, instrument_of, pass_on
from streamcss.errors import ArgumentError, InstrumentError, LimitError
from streamcss.numerics.arrays import Ints

_FAILURES_IN_A_ROW = 3  # after which an instrument gets no more calls, if others can take them
_channels: WeakValueDictionary[object, anyio.Semaphore] = WeakValueDictionary()


def channels_of(oracle: Oracle, max_calls: int) -> anyio.Semaphore:
    """An instrument's limit on calls at once, which all runs and pools on this event loop share.

    Whoever holds it must hold the oracle too, so that no other object can get the same id.
    """
    key = id(instrument_of(oracle)), max_calls, current_token()
    return _channels.setdefault(key, anyio.Semaphore(max_calls, fast_acquire=True))


class Member:
    """One instrument of a pool."""

    def __init__(self, oracle: Oracle, columns: Iterable[Any] | None, pool: list["Member"]) -> None:
        about = describe(oracle)
        self.oracle, self._pool = oracle, pool
        self.matrix = about.rows, about.cols, getattr(oracle, "identity", None)
        self.serves = np.isin(range(about.shape[1]), about.cols.part(columns))
        self.max_cells, self.max_calls = about.max_cells, about.max_calls or 1
        self.failures = 0  # in a row

    @property
    def has_failed(self) -> bool:
        return self.failures >= _FAILURES_IN_A_ROW

    def places_in(self, request: Request) -> Ints:
        """Of the cells that it is to measure. Once it has failed, only those that no other can."""
        takes = self.serves[request.cols]
        for other in self._pool:
            if self.has_failed and not other.has_failed:
                takes &= ~other.serves[request.cols]
        return np.flatnonzero(takes)


class InstrumentPool(Wrapper):
    """Shares the calls among several instruments that measure the same matrix.

    Whichever is free gets the next cells that it can measure, as many as its `max_cells`. What one
    fails to measure goes to the others. One that fails three times running gets no more calls.

    Parameters
    ----------
    instruments : sequence of Oracle
        They must agree in shape, labels and identity. Each keeps its own `max_cells` and
        `max_calls`, and may have its own `Retry`.
    columns : sequence, optional
        For each instrument, the columns that it can measure, by index or label; or None for all.

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import InstrumentPool, select
    >>> class Reader:
    ...     shape = (30, 40)
    ...     async def measure(self, rows, cols):
    ...         return np.cos(rows + cols)
    >>> pool = InstrumentPool([Reader(), Reader()], columns=[range(25), range(20, 40)])
    >>> len(select(pool, 2, budget=0.4, seed=0).columns)
    2
    """

    is_instrument = True
    max_cells, max_calls = None, 0  # in place of the first instrument's

    def __init__(
        self, instruments: Sequence[Oracle], columns: Sequence[Iterable[Any] | None] | None = None
    ) -> None:
        instruments = list(instruments)
        columns = [None] * len(instruments) if columns is None else list(columns)
        if not instruments or len(columns) != len(instruments):
            raise ArgumentError("a pool needs instruments, and an entry in columns for each")
        super().__init__(instruments[0])
        self.members: list[Member] = []
        for oracle, own in zip(instruments, columns, strict=True):
            self.members.append(member := Member(oracle, own, self.members))
            self.max_calls += member.max_calls
            if member.matrix != self.members[0].matrix:
                raise ArgumentError("a pool's instruments must agree in shape, labels and identity")
        served = np.any([each.serves for each in self.members], axis=0)
        if not served.all():
            name = describe(self).cols.names()[served.argmin()]
            raise ArgumentError(f"no instrument serves the column {name!r}")

    async def answer(self, call: Request, terms: Terms) -> None:
        failure: Exception = InstrumentError("the instruments for these columns have failed")
        for member in sorted(self.members, key=lambda m: (m is not terms.member, m.failures)):
            lacking = call.open_part()
            own = lacking.part(member.places_in(lacking))
            try:
                for part in own.parts(member.max_cells or len(own) or 1):
                    async with channels_of(member.oracle, member.max_calls):
                        await pass_on(member.oracle, part, terms)
                    member.failures = 0
            except LimitError:
                raise
            except Exception as error:
                failure, terms = error, terms._replace(repeat=True)
                member.failures += _FAILURES_IN_A_ROW if isinstance(error, InstrumentError) else 1
        if not call.fulfilled:
            raise failure

    def __repr__(self) -> str:
        return f"InstrumentPool({[each.oracle for each in self.members]!r})"
