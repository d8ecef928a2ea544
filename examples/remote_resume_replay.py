"""A run on a slow, flaky remote instrument that is interrupted, resumed and replayed.

It needs the `server` extra, to play the instrument.
"""

import asyncio
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamcss import GreedySelection, Ledger
from streamcss_adapters import RemoteInstrument, Session, replay, synthetic


async def run(url, path, ledger):
    async with RemoteInstrument(url) as rig, Session(rig, path) as session:
        algorithm = GreedySelection(rig.shape, n_columns=6, budget=0.3, seed=0)
        return await session.drive(algorithm, ledger=ledger)


async def main(url, path):
    before, after = Ledger(), Ledger()
    task = asyncio.create_task(run(url, path, before))
    while before.sent < 1500 and not task.done():
        await asyncio.sleep(0.01)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
    print("Interrupted:", before)

    result = await run(url, path, after)  # the same call goes on where it stopped
    print("Resumed:    ", after)
    print(result)
    print("The replay agrees:", await replay(path) == result)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "matrix.npy"), synthetic.low_rank((80, 150), 6, noise=0.1))
        serve = [sys.executable, "-m", "streamcss_adapters", "serve", Path(folder, "matrix.npy")]
        serve += ["--port=0", "--latency=0.05", "--failure-rate=0.1", "--max-cells=50"]
        with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as server:
            try:
                asyncio.run(main(server.stdout.readline().strip(), Path(folder, "run.db")))
            finally:
                server.terminate()
