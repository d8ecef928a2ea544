"""Tags that explain their window together: a selection in each window, under one ledger."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamcss import Algorithm, BudgetError, Ledger, Meter, Oracle
from streamcss.algorithms.registry import make_algorithm
from streamcss.arguments import budget_in_cells
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.genetics.linkage import varies

_PAPERS_SHARE = 0.3

# Genotypes share one scale, and a tag is typed in everyone.
_AS_CALLED = {"center": False, "scale": False, "log": False, "whole_columns": True}


class Job(NamedTuple):
    n_columns: int
    budget: int | float | None  # None: the paper's 30% of each window, and its tags on top
    method: str
    seed: int
    options: dict[str, Any]


async def tag_windows(
    oracle: Oracle, windows: list[range], job: Job, ledger: Ledger, on_window: Callable[[], object]
) -> list[list[int]]:
    """Each window's chosen columns, as columns of the whole matrix, which the windows cover."""
    n_people, meter = oracle.shape[0], Meter(oracle, ledger)

    def algorithm(n_snps: int, budget: int | float, seed: int, **more: Any) -> Algorithm:
        count = min(job.n_columns, n_snps - len(more.get("exclude", ())))
        options = (_AS_CALLED if job.method == "greedy" else {}) | job.options | more
        shape = n_people, n_snps
        return make_algorithm(job.method, shape, count, budget=budget, seed=seed, **options)

    @cache
    def least(n_snps: int) -> int:
        return algorithm(n_snps, 1.0, 0).least_budget()

    async def varying_tags(window: range, left: int, seed: int) -> list[int]:
        """A SNP that does not vary can pass for a good column, since it acts as an intercept.

        It is dropped, and another takes its place if the window's budget still pays for that.
        """
        n_snps = len(window)
        run = algorithm(n_snps, left, seed)
        while True:
            async for request in run.run():
                request.fulfil(await meter.measure(request.rows, request.cols + window.start))
                left -= len(request)
            varying = varies(run.seen.in_hand(range(n_snps)))
            kept = [column for column in run.result.columns if varying[column]]
            if len(kept) in (len(run.result.columns), varying.sum()):
                return kept
            others = np.flatnonzero(~varying).tolist()
            try:
                run = algorithm(
                    n_snps, left, seed, known=run.measured, include=kept, exclude=others
                )
            except BudgetError:
                return kept

    # Each window gets its least, and the same share of its other cells.
    share = _PAPERS_SHARE
    if job.budget is not None:
        size, needed = n_people * oracle.shape[1], sum(least(len(each)) for each in windows)
        if (total := budget_in_cells(job.budget, oracle.shape)) < needed:
            raise BudgetError(
                f"a budget of {total:,} cells is too small for {job.n_columns} tags in each of "
                f"{len(windows):,} windows: the least that works is {needed} cells "
                f"({needed / size:.1%}); or take fewer tags per window",
                least=needed,
            )
        share = (total - needed) / max(size - needed, 1)
    tags, seeds = [], RandomSource(job.seed, "windows").integers(len(windows), 2**32).tolist()
    for window, seed in zip(windows, seeds, strict=True):
        fewest = least(len(window))
        budget = fewest + int(share * (n_people * len(window) - fewest))
        tags.append([window[column] for column in await varying_tags(window, budget, seed)])
        on_window()
    return tags
