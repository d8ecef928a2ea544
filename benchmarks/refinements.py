"""What each refinement of the default method is worth: the figures with that one switched off."""

import sys
from unittest.mock import patch

import numpy as np

from common import row, table
from matrices import command_line, eleven, sixteen
from predictions import predicted, r_squared, split
from quality import gap_closed
from streamcss import select, selection_error

SEEDS = range(3)
MATRICES = ["pkis1", "davis", "hapmap", "clip_tasks", "sat20_logtime", "gdsc_ic50", "suzuki_yield"]
MATRICES += ["buchwald_yield", "ozone_midwest", "kola_moss", "flu_hi_titres", "gasoline_nir"]
GREEDY, MODEL = "streamcss.algorithms.greedy.tuning.", "streamcss.model."
OFF = {
    "scattered cells (whole rows instead)": patch(GREEDY + "SPREAD", 1),
    "less scatter on narrow matrices": patch(GREEDY + "CELLS_PER_ROW", 1),
    "extra candidates": patch(GREEDY + "CANDIDATES_SHARE", 0),
    "the least certain cells": patch(GREEDY + "UNCERTAIN_SHARE", 0),
    "several batches": patch(GREEDY + "BATCHES", 1),
    "challengers": patch("streamcss.numerics.forward.Forward.trades", lambda *_: []),
    "swaps": patch("streamcss.numerics.subset_search._SWAP_PASSES", 0),
    "shared doubt": patch("streamcss.goals.tuning.OWN_DOUBT", 1),
    "heavy tails": patch(MODEL + "tuning.TAILS", 1000),
    "pooled noise": patch(MODEL + "tuning.POOLED_NOISE", 1),
    "the start from whole columns": patch(MODEL + "tuning.CLEARLY_LESS_NOISE", 0),
    "the kernel": patch(MODEL + "kernel._FEWEST_ROWS", sys.maxsize),
}


def figures(matrix, count, gap, seed):
    result, (old, new) = select(matrix, count, budget=0.3, seed=seed), split(matrix, seed)
    error = np.linalg.norm(result.complete().values - matrix)
    return (
        gap(selection_error(matrix, result)),
        error / np.linalg.norm(matrix - matrix.mean(axis=0)),
        r_squared(old, new, predicted(old, new, count, 0.3, seed)[1].values),
    )


def every_run(cases):
    return np.array([figures(*case, seed) for case in cases for seed in SEEDS])


if __name__ == "__main__":
    every = sixteen(data := command_line(__doc__).data) | eleven(data)
    cases = [(*every[name], gap_closed(*every[name])) for name in MATRICES]
    table("switched off", "gap closed", "error of the table", "R² on new rows")
    usual = every_run(cases)
    row("nothing", *(f"{mean:.3f}" for mean in usual.mean(axis=0)))
    for name, switch in OFF.items():
        with switch:
            changes = every_run(cases) - usual
        errors = changes.std(axis=0, ddof=1) / np.sqrt(len(changes))
        pairs = zip(changes.mean(axis=0), errors, strict=True)
        row(name, *(f"{mean:+.3f} ± {error:.3f}" for mean, error in pairs))
