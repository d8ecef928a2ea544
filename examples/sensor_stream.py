"""Follows 60 sensors by reading 12 at each time step. Halfway through, the network is rewired."""

import asyncio

import matplotlib.pyplot as plt
import numpy as np

from streamcss import RowStream, select

random = np.random.default_rng(0)
STEPS, FIRST, REWIRED = 1400, 200, 800
WEATHER = np.sin(np.outer(np.arange(STEPS), random.uniform(0.03, 0.3, 4)) + np.arange(4))
BEFORE, AFTER = random.normal(size=(2, 4, 60))
READINGS = np.vstack(
    [WEATHER[:REWIRED] @ BEFORE, WEATHER[REWIRED:] @ AFTER]
)  # stands for the world
READINGS += 20 + 0.2 * random.normal(size=READINGS.shape)


async def main():
    start = select(READINGS[:FIRST], n_columns=5, budget=0.3, seed=0)
    stream, guesses = RowStream(start, cells_per_row=12, n_rows=STEPS - FIRST, seed=0), []
    async for request in stream.run():
        request.fulfil(READINGS[request.rows, request.cols])
        guesses.append(stream.latest.values[0])
    print(f"Change noticed at step {stream.changed_at}; R² is now {stream.r2:.2f}.")
    print(f"Sensors {start.columns} became {stream.result.columns}.")

    truth = READINGS[FIRST:]
    frozen = start.predict(np.where(np.isin(range(60), start.columns), truth, np.nan)).values
    figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
    for name, guess in (("frozen result", frozen), ("stream", np.array(guesses))):
        ax.plot(range(FIRST, STEPS), np.sqrt(((guess - truth) ** 2).mean(axis=1)), label=name, lw=1)
    ax.axvline(stream.changed_at, color="black", linestyle=":", label="change noticed")
    ax.set(xlabel="time step", ylabel="root mean square error", yscale="log")
    ax.legend(frameon=False)
    figure.savefig("stream.png", dpi=110)
    print("Wrote stream.png")


if __name__ == "__main__":
    asyncio.run(main())
