"""Calls to code that blocks, or that measures one cell at a time."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import anyio.to_thread

from streamcss import AnswerError
from streamcss.data.answers import checked_cells
from streamcss.driver.oracle import tell_caller
from streamcss.numerics.arrays import Ints


async def in_a_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    """A cancellation leaves the thread to finish by itself."""
    own = anyio.CapacityLimiter(1)  # many instruments would use up anyio's shared 40 threads
    return await anyio.to_thread.run_sync(work, *arguments, abandon_on_cancel=True, limiter=own)


async def cell_by_cell(
    measure: Callable[[int, int], Awaitable[Any]], rows: Ints, cols: Ints
) -> list[Any]:
    """If a cell fails, its error carries the values that came before it, which were paid for."""
    values: list[Any] = []
    try:
        for row, col in zip(rows.tolist(), cols.tolist(), strict=True):
            values.append(await measure(row, col))
    except BaseException as error:
        if values:
            rows, cols = rows[: len(values)], cols[: len(values)]
            with suppress(AnswerError):
                tell_caller(error, checked_cells(rows, cols, values))
        raise
    return values
