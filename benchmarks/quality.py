"""How good the columns are: every method from a part of the cells, beside peers that see all."""

import time

import matplotlib.pyplot as plt
import numpy as np

from common import row, table
from matrices import AS_GIVEN, bundled, command_line, load
from peers import PEERS
from streamcss import BudgetError, select, selection_error
from streamcss.algorithms.registry import BUILT_IN

SEEDS = range(10)
CASES = [("lena", 25), ("camera", 25), ("camera", 50), ("pkis1", 16), ("davis", 8), ("hapmap", 10)]


def ours(matrix, count, budget, method="greedy", seeds=SEEDS, **options):
    """Mean selection error and seconds; NaN where the budget is too small."""
    options |= AS_GIVEN if method == "greedy" else {}
    try:
        start = time.perf_counter()
        results = [
            select(matrix, count, budget=budget, method=method, seed=s, **options) for s in seeds
        ]
        seconds = (time.perf_counter() - start) / len(seeds)
    except BudgetError:
        return np.nan, np.nan
    return np.mean([selection_error(matrix, result) for result in results]), seconds


def theirs(matrix, count, name):
    start = time.perf_counter()
    columns = PEERS[name](np.nan_to_num(matrix), count)
    seconds = time.perf_counter() - start
    return selection_error(matrix, columns), seconds


def gap_closed(matrix, count):
    """A function from an error to its place between a random choice (0) and full greedy (1)."""
    random = np.random.default_rng(0)
    choices = (random.permutation(matrix.shape[1])[:count] for _ in range(40))
    uniform = np.mean([selection_error(matrix, columns) for columns in choices])
    best = theirs(matrix, count, "full greedy")[0]
    return lambda error: (uniform - error) / (uniform - best)


def gap_table(cases):
    runs = {
        "greedy, 30%": {"budget": 0.3},
        "greedy, 30%, 3 rounds": {"budget": 0.3, "max_rounds": 3},
        "greedy, 15%": {"budget": 0.15},
        "greedy, 100%": {"budget": 1.0, "seeds": [0]},
        "iterative, 30%": {"budget": 0.3, "method": "iterative"},
    }
    peers, gaps = list(PEERS)[:3], []
    table("matrix", "columns", *runs, *peers)
    for name, matrix, count in cases:
        errors = [ours(matrix, count, **run)[0] for run in runs.values()]
        errors += [theirs(matrix, count, peer)[0] for peer in peers]
        gaps.append(gap_closed(matrix, count)(np.array(errors)))
        row(name, count, *(f"{gap:.2f}" for gap in gaps[-1]))
    row("mean", "", *(f"{gap:.2f}" for gap in np.nanmean(gaps, axis=0)))


def curves(name, matrix, count, path):
    budgets, counts, seeds = (
        [0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0],
        [4, 8, 12, 16, 24, 32],
        range(5),
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    table(f"{name}, {count} columns", "cells", "error", "seconds")
    for method in BUILT_IN:
        style = {"marker": "o", "markersize": 3, "linewidth": 3 if method == "greedy" else 1}
        by_budget = [ours(matrix, count, budget, method, seeds) for budget in budgets]
        left.plot(np.multiply(budgets, 100), [e for e, _ in by_budget], label=method, **style)
        right.plot(counts, [ours(matrix, c, 0.3, method, seeds)[0] for c in counts], **style)
        row(method, "30%", *(f"{figure:.3f}" for figure in by_budget[budgets.index(0.3)]))
    for peer, dashes in zip(PEERS, ["--", ":", "-.", "-"], strict=True):
        error, seconds = theirs(matrix, count, peer)
        style = {"color": "black", "linestyle": dashes, "linewidth": 1}
        left.axhline(error, label=f"{peer}, all cells", **style)
        right.plot(counts, [theirs(matrix, c, peer)[0] for c in counts], **style)
        row(peer, "100%", f"{error:.3f}", f"{seconds:.3f}")
    left.set(xlabel="cells measured, %", ylabel="selection error", title=f"{name}, {count} columns")
    right.set(xlabel="columns chosen", title=f"{name}, 30% of the cells")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    arguments = command_line(__doc__)
    real = {name: load(arguments.data, name) for name, _ in CASES}
    gap_table([(name, real[name], count) for name, count in CASES])
    others = [(name, *case) for name, case in bundled().items()]
    others += [(f"{name}, transposed", real[name].T, 8) for name in ("pkis1", "davis", "hapmap")]
    gap_table([*others, ("lena", real["lena"], 100)])
    arguments.figures.mkdir(parents=True, exist_ok=True)
    curves("PKIS1 kinase screen", real["pkis1"], 16, arguments.figures / "quality.png")
