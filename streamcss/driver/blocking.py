"""The whole job in one call, without async."""

from typing import Any

from anyio.from_thread import start_blocking_portal

from streamcss.algorithms.registry import DEFAULT_METHOD, make_algorithm
from streamcss.data.description import describe
from streamcss.data.labelled import by_position
from streamcss.data.table import Table
from streamcss.driver.drive import drive
from streamcss.driver.oracle import tell_caller
from streamcss.numerics.arrays import BLOCK
from streamcss.selection import Selection


def select(
    matrix: Any,
    n_columns: int,
    *,
    budget: int | float | None = None,
    method: str = DEFAULT_METHOD,
    seed: int | None = None,
    **options: Any,
) -> Selection:
    """Choose the columns that best predict the others, reading no more than the budget allows.

    It needs no event loop, and also works inside a running one, as in a notebook.

    Parameters
    ----------
    matrix : array, memory map, SciPy sparse matrix, DataFrame or Oracle
        NaN is a cell that cannot be measured. With an oracle, whatever is raised, Ctrl-C included,
        has the values in hand as `measured`.
    n_columns : int
        How many columns to choose.
    budget : int or float
        The most cells to read, the chosen columns included. An int is a number of cells and a
        float a share of the matrix: `budget=1` is one cell, and `budget=1.0` is all of them.
        With `prices`, a float is a share of the price, and `max_spend` can take its place.
    method : str
        "greedy", "iterative", "norm", "leverage", "uniform", "block-omp" or "group-lasso".
    seed : int, optional
        With the values, it decides the result. By default one is drawn, and kept in the result.
    **options
        For the method, such as `center=True`; see `GreedySelection`. `include`, `exclude`,
        `targets`, `log` and `prices` may name columns by label.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import select
    >>> random = np.random.default_rng(0)
    >>> matrix = random.normal(size=(100, 3)) @ random.normal(size=(3, 80))
    >>> result = select(matrix + 0.1 * random.normal(size=(100, 80)), 3, budget=0.3, center=True)
    >>> len(result.columns), result.estimated_r2.value > 0.9
    (3, True)
    """
    is_oracle = callable(getattr(type(matrix), "measure", None))
    table = None if is_oracle else Table(matrix)
    about = table.description if table else describe(matrix)
    options = by_position(options, about)
    algorithm = make_algorithm(method, about.shape, n_columns, budget=budget, seed=seed, **options)
    if table:
        algorithm.run_state.apply_to(about)
        for request in iter(algorithm.next_request, None):
            for part in request.parts(BLOCK):
                part.fulfil(table.take(part.rows, part.cols))
    else:
        try:
            with start_blocking_portal() as portal:
                portal.call(drive, algorithm, matrix)
        except KeyboardInterrupt as error:  # the caller has no other way to the algorithm
            tell_caller(error, algorithm.measured)
            raise
    algorithm.run_state.warn_once(anywhere=True)
    return algorithm.result
