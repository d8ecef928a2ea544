"""A check for the authors of oracles to call in their own tests."""

import inspect

import anyio
import numpy as np

from streamcss import Oracle, StreamCSSError
from streamcss.arguments import real_number
from streamcss.cells import cell_positions
from streamcss.data.description import describe
from streamcss.driver.oracle import Wrapper
from streamcss.numerics.arrays import Floats, Ints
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
        keys = np.array(list(dict.fromkeys([size - 1, *drawn, 0])))
        rows, cols = cell_positions(keys, about.shape[0])
        alone = np.full(len(keys), np.nan)

        async def measure(places: Ints) -> Floats:
            return await Wrapper(oracle).measure(rows[places], cols[places])

        async def compare(places: Ints) -> None:
            values = await measure(places)
            wrong = ~np.isclose(values, alone[places], rtol=0, atol=tolerance, equal_nan=True)
            for at, value in zip(places[wrong], values[wrong], strict=True):
                raise ValueError(f"cell ({rows[at]}, {cols[at]}) gave {alone[at]}, then {value}")

        rule = "it must give one real number for each cell, and leave the indices unchanged"
        places = np.arange(len(keys))
        for place in places:
            alone[place] = (await measure(places[[place]]))[0]

        rule = "it must give the same values, in the order asked, when cells share a call"
        for start in range(0, len(keys), step := about.max_cells or len(keys)):
            await compare(places[::-1][start : start + step])

        rule = "calls at once must not disturb each other (or declare max_calls = 1)"
        workers = min(about.max_calls or 4, 4)

        async def work(first: int) -> None:
            for place in places[first::workers]:
                await compare(places[[place]])

        async with anyio.create_task_group() as group:
            for first in range(workers):
                group.start_soon(work, first)

        rule = "it must work again after a call was cancelled"
        with anyio.move_on_after(0.001):
            await measure(places[:1])
        await compare(places[-1:])
    except Exception as error:
        cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
        raise ConformanceError(f"{type(oracle).__name__}: {rule}: {cause}") from cause
