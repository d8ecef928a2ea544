"""Runs an algorithm against an oracle."""

from streamcss.algorithms.base import Algorithm
from streamcss.arguments import optional_count, optional_number, whole_number
from streamcss.data.description import describe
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
    max_pending: int = 0,
    time_limit: float | None = None,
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
    max_pending : int
        Plan the next round as soon as at most so many cells are open, so that one slow call does
        not hold up the rest. A good value is `max_calls * max_cells`.
    time_limit : float, optional
        Seconds after which no call starts. Those in flight are awaited, and the run then ends with
        the best result from the cells in hand.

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
    check_options(concurrency, on_event, max_pending, time_limit)
    checked_algorithm(algorithm).run_state.apply_to(describe(oracle))
    algorithm.check_size()
    watch = Watch(algorithm, algorithm.run_state.token, ledger, on_event)
    async with watch.running():
        requests = watch.requests(max_pending)
        await Dispatcher(oracle, concurrency, watch).answer_all(requests, time_limit)
    return algorithm.result


def checked_algorithm(algorithm: object) -> Algorithm:
    if not isinstance(algorithm, Algorithm):
        raise ArgumentError(f"expected an algorithm, such as GreedySelection(...): {algorithm!r}")
    return algorithm


def check_options(
    concurrency: int | None, on_event: OnEvent | None, max_pending: int, time_limit: float | None
) -> None:
    optional_count("concurrency", concurrency)
    check_listener(on_event)
    whole_number("max_pending", max_pending, 0)
    optional_number("time_limit", time_limit)
