"""A session with a long stream: the time and memory that it takes to go on with it and to read it.

Each figure is the least of a few fresh processes. Making the long session takes some minutes.
"""

import argparse
import asyncio
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import row, table
from streamcss import RowStream, select
from streamcss_adapters import Session

FIRST, N_COLS, REPEATS = 300, 80, 3
LOADINGS = np.random.default_rng(0).normal(size=(8, N_COLS))
RESUME = """
import asyncio, sys
from streamcss_adapters import Session

async def main():
    async with Session.open(sys.argv[1]) as session:
        await anext(session.run())  # the first row that is new

asyncio.run(main())
"""


def values_of(number):
    random = np.random.default_rng(number)
    return random.normal(size=8) @ LOADINGS + random.normal(size=N_COLS)


async def make(path, n_rows):
    first = np.array([values_of(number) for number in range(FIRST)])
    stream = RowStream(select(first, 8, budget=0.3, seed=0, center=True), 16, seed=0)
    async with Session.open(path, shape=first.shape) as session:
        async for request in session.run(stream):
            if request.rows[0] >= FIRST + n_rows:
                break
            request.fulfil(values_of(request.rows[0])[request.cols])


def cost(*words):
    """Seconds, and the peak of memory in MB."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *words], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main(folder, sizes):
    paths, new = [folder / f"stream-{size}.db" for size in sizes], folder / "new.csv"
    for path, size in zip(paths, sizes, strict=True):
        if (
            not path.exists()
        ):  # in a process of its own, since a child's peak starts at its parent's
            cost(__file__, "--folder", folder, "--make", str(size))
    np.savetxt(new, [values_of(0), values_of(1)], delimiter=",")
    commands = {"resume": (["-c", RESUME], [])} | {
        name: (["-m", "streamcss_adapters", name], more)
        for name, more in (("predict", [new]), ("show", []), ("report", []))
    }
    heads = [f"{unit}, {size:,} rows" for unit in ("s", "MB") for size in sizes]
    table("80 columns, 16 cells per row", *heads[:2], "ratio", *heads[2:], "ratio")
    for name, (before, after) in commands.items():
        costs = [[cost(*before, path, *after) for path in paths] for _ in range(REPEATS)]
        figures = ((short, long, long / short) for short, long in np.min(costs, axis=0).T)
        row(name, *(f"{each:.2f}" for three in figures for each in three))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs=2, default=[1000, 100_000])
    parser.add_argument("--folder", type=Path, help="where to keep the sessions for the next time")
    parser.add_argument("--make", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.make:
        asyncio.run(make(given.folder / f"stream-{given.make}.db", given.make))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            main(given.folder or Path(temporary), given.rows)
