"""How a command gets at the session file that it names."""

import argparse
import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from streamcss import Selection
from streamcss_adapters import Session
from streamcss_adapters.sessions.status import Status

T = TypeVar("T")


def in_session(
    arguments: argparse.Namespace, work: Callable[[Session], Awaitable[T]], *, write: bool = True
) -> T:
    async def run() -> T:
        async with Session.open(arguments.session, read_only=not write) as session:
            return await work(session)

    return asyncio.run(run())


def status_of(arguments: argparse.Namespace, **how: bool) -> Status:
    return in_session(arguments, lambda session: session.status(arguments.run, **how), write=False)


def result_in(status: Status) -> Selection:
    run = status.run or status.state.run()
    if status.result is None or (status.result.provisional and not status.result.columns):
        raise status.state.error(f"run {run.id} has no values yet, so it has no result")
    return status.result
