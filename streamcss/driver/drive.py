"""Runs an algorithm against an oracle."""

from contextlib import aclosing

from streamcss.algorithms.base import Algorithm
from streamcss.arguments import optional_count
from streamcss.description import describe
from streamcss.driver.dispatch import Dispatcher
from streamcss.driver.ledger import Ledger
from streamcss.driver.oracle import Oracle
from streamcss.driver.watch import Watch
from streamcss.errors import ArgumentError
from streamcss.events import OnEvent, check_listener
from streamcss.selection import Selection


async def drive(
    algorithm: Algorithm,
    oracle: Oracle,
    *,
    concurrency: int | None = None,
    ledger: Ledger | None = None,
    on_event: OnEvent | None = None,
) -> Selection:
    """Answer an algorithm's requests from an oracle, on asyncio or trio.

    After a failure or a cancellation, `algorithm.measured` has every value that came back, and
    driving the same algorithm again goes on from there.

    Parameters
    ----------
    algorithm : Algorithm
    oracle : Oracle
    concurrency : int, optional
        Calls at once, within the oracle's `max_calls`. By default `max_calls`, or one at a time
        for an oracle that does not say.
    ledger : Ledger, optional
        Takes the bill, and may set a limit.
    on_event : callable, optional
        Gets each event that is logged, as a dict.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import asyncio
    >>> from streamcss import GreedySelection, Ledger, drive
    >>> class Rig:
    ...     shape = (30, 40)
    ...     async def measure(self, rows, cols):
    ...         return rows * cols % 7
    >>> alg, ledger = GreedySelection(Rig.shape, 3, budget=0.4, seed=0), Ledger(price=2)
    >>> result = asyncio.run(drive(alg, Rig(), concurrency=4, ledger=ledger))
    >>> ledger.cost == 2 * result.cells_measured
    True
    """
    check_options(concurrency, on_event)
    checked_algorithm(algorithm).run_state.apply_to(describe(oracle))
    watch = Watch(algorithm, algorithm.run_state.token, ledger, on_event)
    dispatcher = Dispatcher(oracle, concurrency, watch)
    async with watch.running(), aclosing(algorithm.run()) as requests:
        async for request in requests:
            await dispatcher.answer(request)
    return algorithm.result


def checked_algorithm(algorithm: object) -> Algorithm:
    if not isinstance(algorithm, Algorithm):
        raise ArgumentError(f"expected an algorithm, such as GreedySelection(...): {algorithm!r}")
    return algorithm


def check_options(concurrency: int | None, on_event: OnEvent | None) -> None:
    optional_count("concurrency", concurrency)
    check_listener(on_event)
