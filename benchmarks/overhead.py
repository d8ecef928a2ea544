"""What the driver adds: to each cell, and to the event loop's lag."""

import asyncio
import time

import numpy as np

from common import large_matrix, row, table
from streamcss import UniformSampling, drive
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import FunctionOracle, SimulatedMatrix


async def cell_at_a_time():
    import adaptive  # only now: its many modules lengthen each pause of the garbage collector

    async def ours(row, col):
        return 1.0 + row * col

    async def theirs(indexed_point):
        return 1.0 + indexed_point[1]

    async def run_ours():
        algorithm = UniformSampling((200, 500), 2, budget=20_000, seed=0)
        return (
            await drive(algorithm, FunctionOracle(ours, (200, 500)), concurrency=32)
        ).cells_measured

    async def run_theirs():
        learner = adaptive.SequenceLearner(theirs, range(20_000))
        learner.function = theirs  # the learner wraps it in a class, which hides that it is async
        await adaptive.AsyncRunner(learner, goal=lambda it: it.done(), ntasks=32).task
        return 20_000

    costs = {run_ours: [], run_theirs: []}
    for run in [run_ours, run_theirs] * 5:
        start = time.perf_counter()
        cells = await run()
        costs[run].append((time.perf_counter() - start) / cells * 1e6)
    mine, peer = (np.median(times) for times in costs.values())
    table("async function, a cell at a time", "microseconds per cell", "ratio")
    row("adaptive.AsyncRunner", f"{peer:.1f}", 1)
    row("FunctionOracle", f"{mine:.1f}", f"{mine / peer:.2f}")


async def stalls(methods):
    oracle = SimulatedMatrix(large_matrix())
    table("2,000 x 20,000, 50 columns", "longest stall of the event loop, ms")
    for method in methods:
        algorithm = make_algorithm(method, oracle.shape, 50, budget=0.1, seed=0)
        task, longest = asyncio.create_task(drive(algorithm, oracle, concurrency=8)), 0.0
        while not task.done():
            start = time.perf_counter()
            await asyncio.sleep(0.001)
            longest = max(longest, time.perf_counter() - start)
        await task
        row(method, f"{1000 * longest:.0f}")


if __name__ == "__main__":
    asyncio.run(cell_at_a_time())
    asyncio.run(stalls(["greedy", "iterative", "norm", "leverage"]))
