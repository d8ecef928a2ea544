"""Idle time with stragglers: in whole rounds, with overlap, and with the runner of adaptive.

Eight readers take 0.15 to 0.6 s for a call, and every twentieth call takes twenty times as long.
"""

import asyncio
from unittest.mock import patch

import adaptive
import anyio
import matplotlib.pyplot as plt
import numpy as np
import trio.testing

from common import averaged, figures_table, row, table
from matrices import command_line, load, sixteen
from predictions import r_squared, split
from streamcss import GreedySelection, drive

READERS, CALLS = 8, 190


class Readers:
    max_calls = READERS

    def __init__(self, matrix, seed):
        self.matrix, self.shape = matrix, matrix.shape
        self.max_cells = max(int(0.3 * matrix.size) // CALLS, 1)
        self.random, self.calls = np.random.default_rng(seed), []

    async def wait(self):
        seconds = self.random.choice([0.15, 0.15, 0.3, 0.6]) * (
            20 if len(self.calls) % 20 == 7 else 1
        )
        self.calls.append((anyio.current_time(), seconds))
        await anyio.sleep(seconds)

    async def measure(self, rows, cols):
        await self.wait()
        return self.matrix[rows, cols]

    def idle(self):
        """The share of their time from the first call's start to the last one's."""
        starts, seconds = np.transpose(self.calls)
        return 1 - np.minimum(seconds, starts[-1] - starts).sum() / (READERS * np.ptp(starts))

    def seconds(self):
        return np.sum(self.calls, axis=1).max() - self.calls[0][0]


async def run(readers, count, overlap, seed=0):
    algorithm = GreedySelection(readers.shape, count, budget=0.3, seed=seed)
    return await drive(algorithm, readers, max_pending=overlap * READERS * readers.max_cells)


async def run_adaptive(readers):
    """It has no model of a matrix, so it learns a curve, with as many calls."""

    async def curve(x):
        await readers.wait()
        return np.sin(9 * x)

    await adaptive.AsyncRunner(
        adaptive.Learner1D(curve, (0, 1)), npoints_goal=CALLS, ntasks=READERS
    ).task


def draw(timelines, path):
    figure, axes = plt.subplots(2, figsize=(9, 3.4), sharex=True, layout="constrained")
    for ax, (name, readers) in zip(axes, timelines.items(), strict=True):
        free, origin = np.zeros(READERS), readers.calls[0][0]
        for start, seconds in readers.calls:
            lane = free.argmin()
            free[lane], colour = start - origin + seconds, "C1" if seconds > 1 else "C0"
            ax.barh(
                lane + 1,
                seconds,
                left=start - origin,
                color=colour,
                edgecolor="white",
                linewidth=0.3,
            )
        ax.set_title(
            f"{name}: idle {readers.idle():.0%} of the time until the last call goes out",
            loc="left",
            fontsize=10,
        )
        ax.set(ylabel="reader", yticks=[1, READERS])
    axes[1].set_xlabel("seconds (blue: a call; orange: a straggler)")
    figure.savefig(path, dpi=130)


def on_a_virtual_clock(matrix, count, seed):
    async def at_once(work, *arguments):  # so that planning takes no time
        return work(*arguments)

    (old, new), figures = split(matrix, seed), {}
    for name, overlap in (("in rounds", False), ("with overlap", True)):
        readers, clock = Readers(old, seed), trio.testing.MockClock(autojump_threshold=0)
        with patch("anyio.to_thread.run_sync", at_once):
            result = trio.run(run, readers, count, overlap, seed, clock=clock)
        guess = result.predict(np.where(np.isin(range(new.shape[1]), result.columns), new, np.nan))
        figures |= {f"R² {name}": r_squared(old, new, guess.values), f"idle {name}": readers.idle()}
    return figures


if __name__ == "__main__":
    arguments = command_line(__doc__)
    screen = load(arguments.data, "pkis1")
    timelines = {name: Readers(screen, 0) for name in ("In whole rounds", "With max_pending")}
    for overlap, readers in enumerate(timelines.values()):
        asyncio.run(run(readers, 16, overlap))
    asyncio.run(run_adaptive(peer := Readers(screen, 0)))
    table("PKIS1, in real time", "idle", "seconds")
    for name, readers in (timelines | {"adaptive.AsyncRunner": peer}).items():
        row(name, f"{readers.idle():.3f}", f"{readers.seconds():.0f}")
    draw(timelines, arguments.figures / "overlap.png")
    cases = sixteen(arguments.data).items()
    figures = {
        n: averaged(on_a_virtual_clock(*case, seed) for seed in range(3)) for n, case in cases
    }
    figures_table("on a virtual clock", figures)
