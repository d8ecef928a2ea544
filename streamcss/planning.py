"""What a run will take, and what the paper's theorems ask for, before anything is measured."""

import math
from typing import Any, NamedTuple

from streamcss.algorithms.iterative import oversampling_rounds
from streamcss.algorithms.registry import DEFAULT_METHOD, make_algorithm
from streamcss.arguments import matrix_shape, real_number, whole_number


class Plan(NamedTuple):
    """`rounds` has each round's cells. They are ceilings: a run may need fewer.

    On a matrix of low rank, greedy may move cells from its last rounds to another round of probing.
    """

    method: str
    cells: int
    rounds: list[int]
    seconds: float
    least_budget: int


class Requirement(NamedTuple):
    """`samples` is cells a column, and `cells` the total. It `fits` if that is not all."""

    method: str
    guarantee: str
    columns: int
    samples: int
    cells: int
    fits: bool


def plan(
    shape: tuple[int, int],
    n_columns: int,
    *,
    budget: int | float,
    method: str = DEFAULT_METHOD,
    seconds_per_call: float = 1.0,
    max_cells: int = 1,
    max_calls: int = 1,
    **options: Any,
) -> Plan:
    """The cells, rounds and measuring time of a run, on an instrument that takes `max_cells` cells
    a call and `max_calls` calls at once. `options` go to the method. Computing time is left out."""
    algorithm = make_algorithm(method, shape, n_columns, budget=budget, **options)
    rounds = [cells for cells in algorithm._outline() if cells]
    at_once = whole_number("max_cells", max_cells) * whole_number("max_calls", max_calls)
    waves = sum(-(-cells // at_once) for cells in rounds)
    seconds = waves * real_number("seconds_per_call", seconds_per_call, zero=True)
    return Plan(method, sum(rounds), rounds, seconds, algorithm.least_budget())


def theorem_requirements(
    shape: tuple[int, int], *, k: int, epsilon: float, delta: float, mu: float = 1.0
) -> list[Requirement]:
    """What Wang and Singh's three theorems ask for, at rank k, accuracy epsilon, failure
    probability delta and coherence mu.

    The theorems hide their constants. Every one is taken as 1 here, logarithms are natural, and
    Theorem 1's delta is split equally in three. The figures show orders of magnitude only.
    """
    n_rows, n_cols = matrix_shape(shape)
    k = whole_number("k", k, 1, min(n_rows, n_cols))
    epsilon = max(real_number("epsilon", epsilon), 1e-9)
    delta, mu = max(real_number("delta", delta, 1), 1e-99), real_number("mu", mu, n_rows)
    log, log_third = (math.log(max(n_rows, n_cols) / share) for share in (delta, delta / 3))

    def needs(method: str, guarantee: str, columns: float, samples: float) -> Requirement:
        columns, samples = max(math.ceil(columns), 1), max(math.ceil(samples), 1)
        cells = samples * n_cols + columns * max(n_rows - samples, 0)
        return Requirement(
            method, guarantee, columns, samples, cells, samples < n_rows and columns < n_cols
        )

    drawn, first_pass = 3 * k / (epsilon**2 * delta), mu * log_third
    second_pass = 3 * mu * drawn * log_third**2 / (delta * epsilon**2)
    scheduled = k + sum(oversampling_rounds(k, epsilon, delta))
    leverage = k**2 * math.log(1 / delta) / epsilon**2
    return [
        needs("norm", "selection <= best + epsilon |M|", drawn, first_pass),
        needs("norm", "reconstruction <= best + 2 epsilon |M|", drawn, first_pass + second_pass),
        needs("iterative", "selection^2 <= 2.5^k (k+1)! noise^2 / delta", k, k**2 * mu * log**2),
        needs(
            "iterative",
            "reconstruction^2 <= (1 + 3 epsilon) noise^2",
            scheduled,
            scheduled * mu * log**2 / epsilon,
        ),
        needs("leverage", "selection <= 3 (1 + epsilon) best", leverage, mu * leverage),
    ]
