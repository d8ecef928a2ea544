"""A controller with three unequal plate readers. It shows R² as it grows, and stops at a target.

To show that nothing is lost, the first process is killed in mid-run, and a second one goes on.
"""

import asyncio
import os
import subprocess
import sys

import numpy as np

from streamcss import GreedySelection, InstrumentPool, Retry
from streamcss_adapters import Session, SimulatedMatrix, replay, synthetic

SCREEN = synthetic.low_rank((150, 200), 8, noise=0.3)  # stands for the world


def reader(seconds, wells, **more):
    """One call in twenty takes twenty times as long. Each value comes with its standard error."""
    noise = np.linspace(0.02, 0.3, 200) * SCREEN.std()
    timing = {"latency": seconds, "stragglers": (0.05, 20), "max_cells": wells}
    return SimulatedMatrix(SCREEN, noise=noise, report_se=True, **timing, **more)


async def control(dies_after=None):
    fast, slow, flaky = (
        reader(0.01, 96, max_calls=2),
        reader(0.05, 384),
        reader(0.02, 96, failure_rate=0.2),
    )
    pool = InstrumentPool(
        [fast, slow, Retry(flaky, backoff=0.01)], columns=[None, None, range(100)]
    )
    run = GreedySelection(SCREEN.shape, n_columns=10, budget=0.8, target_r2=0.8, seed=0)

    def show(event):
        if event["event"] == "round_finished" and event["r2"] is not None:
            print(
                f"round {event['request']}: R2 {event['r2']:.2f}, columns {event['columns']}",
                flush=True,
            )
            if dies_after is not None and event["request"] >= dies_after:
                os._exit(1)  # as in a power cut: nothing is closed or saved

    async with Session(pool, "controller.db") as session:
        print(f"{len(session.measured):,} cells are on the disk.", flush=True)
        result = await session.drive(run, max_pending=500, on_event=show)
    print(result)
    print("The replay agrees:", await replay("controller.db") == result)


if __name__ == "__main__":
    if sys.argv[1:] == ["--die"]:
        asyncio.run(control(dies_after=2))
    else:
        subprocess.run([sys.executable, __file__, "--die"], check=False)
        asyncio.run(control())
