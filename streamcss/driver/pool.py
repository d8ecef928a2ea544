"""Several instruments as one oracle."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamcss.arguments import column_list
from streamcss.data.description import describe
from streamcss.data.request import Request
from streamcss.driver.channels import channels_of
from streamcss.driver.oracle import Oracle, Terms, Wrapper, pass_on
from streamcss.errors import ArgumentError, InstrumentError, LimitError
from streamcss.numerics.arrays import Ints, Mask

_FAILURES_IN_A_ROW = 3  # after which an instrument gets no more calls, if others can take them


class Member:
    """One instrument of a pool."""

    def __init__(self, oracle: Oracle, serves: Mask, pool: list["Member"]) -> None:
        about = describe(oracle)
        self.oracle, self.serves, self._pool = oracle, serves, pool
        self.max_cells, self.max_calls = about.max_cells, about.max_calls or 1
        self.failures = 0  # in a row

    @property
    def has_failed(self) -> bool:
        return self.failures >= _FAILURES_IN_A_ROW

    def takes(self, cols: Ints) -> Mask:
        """Once it has failed, only what no other can."""
        takes = self.serves[cols]
        for other in self._pool if self.has_failed else ():
            takes = takes & (other.has_failed | ~other.serves[cols])
        return takes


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

    def __init__(
        self, instruments: Sequence[Oracle], columns: Sequence[Iterable[Any] | None] | None = None
    ) -> None:
        instruments = list(instruments)
        columns = [None] * len(instruments) if columns is None else list(columns)
        if not instruments or len(columns) != len(instruments):
            raise ArgumentError("a pool needs instruments, and an entry in columns for each")
        super().__init__(instruments[0])
        matrices = [
            replace(
                describe(each),
                max_cells=None,
                max_calls=None,
                identity=getattr(each, "identity", None),
            )
            for each in instruments
        ]
        if any(each != matrices[0] for each in matrices):
            raise ArgumentError("a pool's instruments must agree in shape, labels and identity")
        axis, self.members = matrices[0].cols, list[Member]()
        for oracle, own in zip(instruments, columns, strict=True):
            places = column_list("columns", axis.part(own).tolist(), axis.size)
            self.members.append(Member(oracle, np.isin(range(axis.size), places), self.members))
        for column in np.flatnonzero(~np.any([each.serves for each in self.members], axis=0))[:1]:
            raise ArgumentError(f"no instrument serves the column {axis.names([column])[0]!r}")

    @property
    def max_cells(self) -> None:
        return None

    @property
    def max_calls(self) -> int:
        return sum(each.max_calls for each in self.members)

    async def answer(self, call: Request, terms: Terms) -> None:
        failure: Exception | None = None
        for member in sorted(self.members, key=lambda m: (m is not terms.member, m.failures)):
            lacking = call.open_part()
            own = lacking.part(np.flatnonzero(member.takes(lacking.cols)))
            try:
                for part in own.parts(member.max_cells or len(own) or 1):
                    channels = channels_of(member.oracle, member.max_calls, in_pool=True)
                    async with channels.free:
                        await pass_on(member.oracle, part, terms)
                    member.failures = 0
            except LimitError:
                raise
            except Exception as error:
                failure, terms = error, terms._replace(repeat=True)
                member.failures += _FAILURES_IN_A_ROW if isinstance(error, InstrumentError) else 1
        if not call.fulfilled:
            raise failure or InstrumentError("the instruments for these columns have failed")

    def __repr__(self) -> str:
        return f"InstrumentPool({[each.oracle for each in self.members]!r})"
