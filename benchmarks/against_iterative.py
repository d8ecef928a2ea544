"""Greedy's selection error over iterative norm sampling's, where iterative is at its best."""

from functools import partial
from itertools import product

import numpy as np

from common import row, table
from matrices import AS_GIVEN
from streamcss import BudgetError, select, selection_error
from streamcss_adapters import synthetic

SEEDS = range(20)
OPTIONS = {"greedy": AS_GIVEN, "iterative": {}}  # both are judged on the values as they are


def lone_column(shape, rank, *, noise, seed, size=1):
    """One column alone carries the last of the directions."""
    matrix = synthetic.low_rank(shape, rank - 1, noise=noise, seed=seed)
    lone = np.random.default_rng(seed + 99).normal(size=shape[0])
    matrix[:, 7] = lone * size / np.sqrt(matrix.size)
    return matrix


def steep_and_sparse(seed):
    """Rank 12 over five orders of magnitude; each column mixes few of the directions."""
    random = np.random.default_rng(seed)
    left = random.normal(size=(120, 12)) * np.logspace(0, -5, 12)
    return left @ (random.normal(size=(12, 200)) * (random.random((12, 200)) < 0.15))


def errors(make, count, budget, seeds=SEEDS):
    return tuple(
        np.mean(
            [
                selection_error(
                    matrix,
                    select(
                        matrix, count, budget=budget, method=method, seed=seed, **OPTIONS[method]
                    ),
                )
                for seed in seeds
                for matrix in [make(seed=seed)]
            ]
        )
        for method in ("greedy", "iterative")
    )


def ratio(make, count, budget):
    ours, theirs = errors(make, count, budget)
    return "both exact" if max(ours, theirs) < 1e-10 else f"{ours / theirs:.2f}"


def sweep(make):
    """The ratio in each setting, and iterative's cells per column over the rank."""
    shapes, ranks = [(50, 50), (60, 200), (200, 60)], (3, 8, 15)
    for shape, rank, times, budget, noise in product(
        shapes, ranks, (1, 1.5), (0.3, 0.5), (1e-4, 0.1)
    ):
        count = int(times * rank)
        try:
            ours, theirs = errors(partial(make, shape, rank, noise=noise), count, budget, range(10))
        except BudgetError:
            continue
        yield ours / theirs, shape[0] * (budget * shape[1] - count) / (shape[1] - count) / rank


if __name__ == "__main__":
    paper, budgets = partial(synthetic.coherent, (50, 50)), (0.35, 0.51, 0.72)
    table("50 x 50, 15 columns", *(f"budget {budget}" for budget in budgets))
    for name, make in {
        "coherent, noise 0.001": partial(paper, 15, noise=0.001),
        "coherent, noise 0.1": partial(paper, 15, noise=0.1),
        "coherent, full rank": partial(paper, 50),
        "20 repeats, noise 0.1": partial(paper, 15, repeats=20, noise=0.1),
    }.items():
        row(name, *(ratio(make, 15, budget) for budget in budgets))
    table("larger", "budget 0.15", "budget 0.3")
    for name, make, count in [
        (
            "a faint lone column, no noise",
            partial(lone_column, (200, 300), 10, size=1e-3, noise=0),
            10,
        ),
        ("a lone column, noise 0.01", partial(lone_column, (200, 300), 10, noise=0.01), 10),
        ("steep and sparse, rank 12", steep_and_sparse, 12),
    ]:
        row(name, ratio(make, count, 0.15), ratio(make, count, 0.3))
    table("sweep", "settings", "median", "above 1.02", "worst", "their cells per column / rank")
    for name, make in {
        "low rank": synthetic.low_rank,
        "coherent": synthetic.coherent,
        "20 repeats": partial(synthetic.coherent, repeats=20),
        "a lone column": lone_column,
    }.items():
        ratios, depths = np.transpose(list(sweep(make)))
        lost = [f"{depth:.1f}" for depth in np.sort(depths[ratios > 1.02])]
        median, worst = f"{np.median(ratios):.2f}", f"{ratios.max():.2f}"
        row(name, len(ratios), median, len(lost), worst, ", ".join(lost))
