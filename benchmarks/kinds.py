"""Matrices with little or no noise, and tables with a tenth of their cells."""

import numpy as np

from common import averaged, figures_table, row, table
from matrices import AS_GIVEN, command_line, eleven, field, sixteen
from peers import cross_approximation, row_and_column_effects
from predictions import share_held
from streamcss import select
from streamcss_adapters import synthetic

SEEDS, BUDGETS = range(3), (0.3, 0.15)


def error(matrix, guess):
    """The columns' means give 1."""
    return np.linalg.norm(matrix - guess) / np.linalg.norm(matrix - matrix.mean(axis=0))


def nearly_noise_free(folder):
    random, time = np.random.default_rng(0), np.linspace(0, 1, 250)[:, None]
    rates, centres = random.uniform(0.5, 30, 350), random.random(350)
    sources, probes = random.random((250, 1, 2)), random.random((350, 2)) + np.array([1.5, 0])
    return {
        "decay curves": (np.exp(-rates * time), 10),
        "spectral lines": (1 / (1 + ((time - centres) / 0.25) ** 2), 15),
        "sine waves": (np.sin(rates * time + 6 * centres), 15),
        "a potential": (np.log(np.linalg.norm(sources - probes, axis=2)), 12),
        "rank 15, 1% noise": (synthetic.low_rank((300, 400), 15, noise=0.01), 15),
        "icesheet_sim": (field(folder, "icesheet_sim"), 8),
    }


def beside_cross_approximation(matrix, count):
    theirs = error(matrix, cross_approximation(matrix, count))
    cells = [f"{theirs:.1e}"]
    for budget in BUDGETS:
        results = [select(matrix, count, budget=budget, seed=seed, **AS_GIVEN) for seed in SEEDS]
        tables = [result.complete() for result in results]
        for guesses in ([t.values for t in tables], [result.reconstruct() for result in results]):
            cells.append(f"{np.median([error(matrix, guess) for guess in guesses]) / theirs:.2g}")
        cells.append(f"{np.mean([share_held(each, matrix) for each in tables]):.2f}")
    return cells


def thin(matrix, count, seed):
    holes = np.where(np.random.default_rng(seed).random(matrix.shape) < 0.1, matrix, np.nan)
    ours = select(holes, count, budget=1.0, center=True, seed=seed).complete().values
    ours = error(matrix, np.where(np.isnan(ours), np.nanmean(holes), ours))
    plain = error(matrix, row_and_column_effects(holes))
    return {"ours": ours, "row and column effects": plain, "ratio": ours / plain}


if __name__ == "__main__":
    data, parts = command_line(__doc__).data, ("table", "`reconstruct()`", "in interval")
    heads = [f"{part}, {budget:.0%}" for budget in BUDGETS for part in parts]
    table("matrix", "columns", "cross approximation's error", *heads)
    for name, case in nearly_noise_free(data).items():
        row(name, case[1], *beside_cross_approximation(*case))
    cases = sixteen(data) | eleven(data)
    figures = {n: averaged(thin(*case, seed) for seed in SEEDS) for n, case in cases.items()}
    figures_table("a tenth of the cells", figures)
