"""For instruments that measure the cells of a call one after another."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from streamcss import AnswerError, Cells
from streamcss.data.answers import checked_values
from streamcss.driver.oracle import tell_caller
from streamcss.numerics.arrays import Ints


async def cell_by_cell(
    measure: Callable[[int, int], Awaitable[Any]], rows: Ints, cols: Ints
) -> list[Any]:
    """If a cell fails, its error carries the values that came before it, which were paid for."""
    values: list[Any] = []
    try:
        for row, col in zip(rows.ravel().tolist(), cols.ravel().tolist(), strict=True):
            values.append(await measure(row, col))
    except BaseException as error:
        if values:
            rows, cols = rows[: len(values)], cols[: len(values)]
            with suppress(AnswerError):
                tell_caller(error, Cells(rows, cols, checked_values(values, rows, cols)))
        raise
    return values
