"""The seconds that commands take on PKIS1, beside those of another checkout of streamcss."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from common import row, seconds, table
from matrices import load


def command(checkout, folder, *words):
    path = {
        "PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'adapters'}",
        "XDG_STATE_HOME": folder,
    }
    line = [sys.executable, "-m", "streamcss_adapters", *map(str, words)]
    subprocess.run(line, cwd=folder, env=os.environ | path, check=True, capture_output=True)


def study(checkout, folder, screen):
    run, times, sheet = partial(command, checkout, folder), {}, Path(folder, "round.csv")
    options = ["--columns", 16, "--budget", 0.3, "--seed", 0, "--center"]
    run("init", "s.db", "--shape", *screen.shape, *options)
    rounds = []
    while True:
        sheet.unlink(missing_ok=True)
        asking = seconds(partial(run, "ask", "s.db", "-o", sheet))
        if not len(cells := pd.read_csv(sheet)):
            break
        cells.assign(value=screen[cells.row, cells.column]).to_csv(sheet, index=False)
        rounds.append(asking + seconds(partial(run, "tell", "s.db", sheet)))
    times = {"first ask and tell": rounds[0], "last but one": rounds[-2], "last": rounds[-1]}
    pd.DataFrame(screen[:5]).to_csv(Path(folder, "new.csv"), index=False, header=False)
    for name, *more in (["predict", "new.csv"], ["export", "t.csv", "--what", "table"], ["report"]):
        times[name] = seconds(partial(run, name, "s.db", *more), 3)
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real matrices")
    parser.add_argument("other", type=Path, help="the other checkout")
    given = parser.parse_args()
    screen, found = load(given.data, "pkis1"), []
    for checkout in (Path(__file__).resolve().parents[1], given.other.resolve()):
        with tempfile.TemporaryDirectory() as folder:
            found.append(study(checkout, folder, screen))
    table("seconds", "this", "other", "ratio")
    for name, time in found[0].items():
        row(name, f"{time:.2f}", f"{found[1][name]:.2f}", f"{time / found[1][name]:.2f}")
