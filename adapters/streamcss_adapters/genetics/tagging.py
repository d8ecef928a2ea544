"""Tags that explain their window together: a selection in each window, under one ledger."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import anyio
import numpy as np

from streamcss import Algorithm, BudgetError, Ledger, Oracle, Request, drive
from streamcss.algorithms.registry import make_algorithm
from streamcss.arguments import budget_in_cells
from streamcss.driver.oracle import Terms, Wrapper, pass_on
from streamcss.numerics.arrays import Ints, divide
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.genetics.linkage import varies

_WINDOWS_AT_ONCE = 4
_PAPERS_SHARE = 0.3

# Genotypes share one scale, and a tag is typed in everyone.
_AS_CALLED = {"center": False, "scale": False, "log": False, "whole_columns": True}


class Job(NamedTuple):
    n_columns: int
    budget: int | float | None  # None: the paper's 30% of each window, and its tags on top
    method: str
    seed: int
    options: dict[str, Any]


class _WindowOf(Wrapper):
    """Some neighbouring columns of an oracle, as an oracle."""

    col_labels = None

    def __init__(self, oracle: Oracle, window: range) -> None:
        super().__init__(oracle)
        self._window = window

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0], len(self._window)

    async def answer(self, call: Request, terms: Terms) -> None:
        await pass_on(self.inner, call.moved_to(call.rows, call.cols + self._window.start), terms)


async def tag_windows(
    oracle: Oracle, windows: list[range], job: Job, ledger: Ledger, on_window: Callable[[], object]
) -> list[list[int]]:
    """Each window's chosen columns, as columns of the whole matrix."""
    n_rows, seeds = oracle.shape[0], RandomSource(job.seed, "windows").integers(len(windows), 2**32)

    def algorithm(window: range, budget: int | float, seed: int, **more: Any) -> Algorithm:
        shape = n_rows, len(window)
        count = min(job.n_columns, len(window) - len(more.get("exclude", ())))
        options = (_AS_CALLED if job.method == "greedy" else {}) | job.options | more
        return make_algorithm(job.method, shape, count, budget=budget, seed=seed, **options)

    by_length = {len(window): window for window in windows}
    least = {
        length: algorithm(window, 1.0, 0).least_budget() for length, window in by_length.items()
    }
    budgets = _budgets(n_rows, windows, np.array([least[len(window)] for window in windows]), job)
    tags: list[list[int]] = [[] for _ in windows]
    failures: list[Exception] = []
    # Windows measure at the same time but compute in turn: on arrays this small, threads only
    # fight over the interpreter.
    computing = threading.Lock()

    async def varying_tags(window: range, left: int, seed: int) -> list[int]:
        """A SNP that does not vary can pass for a good column, since it acts as an intercept.

        It is dropped, and another takes its place if the window's budget still pays for that.
        """
        run = algorithm(window, left, seed)
        while True:
            run.run_state.turn = computing
            result = await drive(run, _WindowOf(oracle, window), ledger=ledger)
            varying = varies(run.seen.in_hand(list(range(len(window)))))
            kept = [column for column in result.columns if varying[column]]
            if len(kept) in (len(result.columns), varying.sum()):
                return kept
            left -= result.cells_measured
            others = np.flatnonzero(~varying).tolist()
            try:
                run = algorithm(
                    window, left, seed, known=run.measured, include=kept, exclude=others
                )
            except BudgetError:
                return kept

    async def work(numbers: Iterator[int]) -> None:
        for number in numbers:
            window = windows[number]
            try:
                chosen = await varying_tags(window, int(budgets[number]), int(seeds[number]))
            except Exception as error:
                failures.append(error)
            if failures:
                return
            tags[number] = [window.start + column for column in chosen]
            on_window()

    numbers = iter(range(len(windows)))
    async with anyio.create_task_group() as workers:
        for _ in range(_WINDOWS_AT_ONCE):
            workers.start_soon(work, numbers)
    if failures:
        raise failures[0]
    return tags


def _budgets(n_rows: int, windows: list[range], least: Ints, job: Job) -> Ints:
    """Each window gets its least, and the same share of the cells beyond that."""
    beyond = n_rows * np.array([len(window) for window in windows]) - least
    share = _PAPERS_SHARE
    if job.budget is not None:
        total = budget_in_cells(job.budget, (n_rows, sum(map(len, windows))))
        if total < least.sum():
            raise BudgetError(
                f"a budget of {total:,} cells is too small for {job.n_columns} tags in each of "
                f"{len(windows):,} windows: the least that works is {least.sum()} cells "
                f"({least.sum() / (least + beyond).sum():.1%}); or take fewer tags per window",
                least=int(least.sum()),
            )
        share = float(divide(total - least.sum(), beyond.sum()))
    return np.asarray(least + np.floor(share * beyond).astype(np.int64))
