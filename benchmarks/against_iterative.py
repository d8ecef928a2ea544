"""Greedy's selection error over iterative norm sampling's, where iterative is at its best."""

from functools import partial

import numpy as np

from common import row, table
from streamcss import select, selection_error
from streamcss_adapters import synthetic

SEEDS = range(20)


def lone_column(size, noise, seed):
    """Rank 9, and one column that alone carries a tenth direction."""
    matrix = synthetic.low_rank((200, 300), 9, noise=noise, seed=seed)
    matrix[:, 77] = np.random.default_rng(seed + 99).normal(size=200) * size / np.sqrt(matrix.size)
    return matrix


def steep_and_sparse(seed):
    """Rank 12 over five orders of magnitude; each column mixes few of the directions."""
    random = np.random.default_rng(seed)
    left = random.normal(size=(120, 12)) * np.logspace(0, -5, 12)
    return left @ (random.normal(size=(12, 200)) * (random.random((12, 200)) < 0.15))


def ratio(make, count, budget):
    ours, theirs = (
        np.mean(
            [
                selection_error(
                    matrix, select(matrix, count, budget=budget, method=method, seed=seed)
                )
                for seed in SEEDS
                for matrix in [make(seed=seed)]
            ]
        )
        for method in ("greedy", "iterative")
    )
    return "both exact" if max(ours, theirs) < 1e-10 else f"{ours / theirs:.2f}"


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
        ("a faint lone column, no noise", partial(lone_column, 1e-3, 0), 10),
        ("a lone column, noise 0.01", partial(lone_column, 1, 0.01), 10),
        ("steep and sparse, rank 12", steep_and_sparse, 12),
    ]:
        row(name, ratio(make, count, 0.15), ratio(make, count, 0.3))
