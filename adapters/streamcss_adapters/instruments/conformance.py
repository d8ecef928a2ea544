"""A check for the authors of oracles to call in their own tests."""

import inspect

import anyio
import numpy as np

from streamcss import Oracle, Request, StreamCSSError
from streamcss.arguments import real_number
from streamcss.cells import cell_positions
from streamcss.data.description import describe
from streamcss.driver.oracle import NO_TERMS, pass_on
from streamcss.numerics.randomness import RandomSource

_CELLS = 12


class ConformanceError(StreamCSSError, AssertionError):
    """An oracle breaks the protocol."""


async def check_oracle(oracle: Oracle, *, tolerance: float = 0.0) -> None:
    """Test an oracle against the protocol.

    It measures 12 cells about four times each, so on a real instrument it costs money.

    Parameters
    ----------
    oracle : Oracle
    tolerance : float
        How far two readings of one cell may differ.

    Raises
    ------
    AssertionError
        Naming the first rule that is broken.
    """
    tolerance = real_number("tolerance", tolerance, zero=True)
    rule = "its attributes must be valid"
    try:
        about = describe(oracle)
        if not isinstance(getattr(oracle, "identity", None), str | None):
            raise TypeError("identity is not text")
        if not inspect.iscoroutinefunction(oracle.measure):
            raise TypeError("measure is not async")
        size = about.shape[0] * about.shape[1]
        drawn = RandomSource(0, "conformance").integers(_CELLS - 2, size).tolist()
        keys = np.array(list(dict.fromkeys([size - 1, *drawn, 0])))  # in no order
        cells = Request(*cell_positions(keys, about.shape[0]))
        singles = cells.split(1)

        async def compare(part: Request) -> None:
            await pass_on(oracle, again := Request(part.rows, part.cols), NO_TERMS)
            for row, col, first, second in zip(
                part.rows, part.cols, part.values, again.values, strict=True
            ):
                if not np.isclose(first, second, rtol=0, atol=tolerance, equal_nan=True):
                    raise ValueError(f"cell ({row}, {col}) gave {first}, then {second}")

        rule = "it must give one real number for each cell, and leave the indices unchanged"
        for cell in singles:
            await pass_on(oracle, cell, NO_TERMS)

        rule = "it must give the same values, in the order asked, when cells share a call"
        for part in cells.split(about.max_cells or _CELLS):
            await compare(part)

        rule = "calls at once must not disturb each other (or declare max_calls = 1)"
        for part in cells.split(min(about.max_calls or 4, 4)):
            async with anyio.create_task_group() as at_once:
                for cell in part.split(1):
                    at_once.start_soon(compare, cell)

        rule = "it must work again after a call was cancelled"
        with anyio.move_on_after(0.001):
            await compare(singles[0])
        await compare(singles[-1])
    except Exception as error:
        cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
        raise ConformanceError(f"{type(oracle).__name__}: {rule}: {cause}") from cause
