"""What holds for every method, on random shapes, budgets, gaps and known cells."""

import asyncio
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcss import BudgetError, drive
from streamcss.algorithms.registry import make_algorithm
from support import METHODS, Rig, answer, times_asked

pytestmark = [
    pytest.mark.parametrize("method", METHODS),
    pytest.mark.filterwarnings("ignore::streamcss.CoherenceWarning"),
    pytest.mark.filterwarnings("ignore::streamcss.DataWarning"),
]


@st.composite
def problems(draw):
    shape = draw(st.integers(1, 30)), draw(st.integers(1, 30))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    rank = draw(st.integers(1, 12))
    matrix = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    matrix += draw(st.sampled_from([0, 0.3])) * random.normal(size=shape)
    for sizes in ((shape[0], 1), shape[1]):  # rows, or columns, of wildly different size
        matrix *= 10.0 ** (random.integers(-20, 20, sizes) * draw(st.sampled_from([0, 0, 0, 1])))
    matrix[random.random(shape) < draw(st.sampled_from([0, 0, 0.8, 0.95]))] = 0
    matrix[random.random(shape) < draw(st.sampled_from([0, 0, 0.1, 0.7]))] = np.nan
    known = random.random(shape) < draw(st.sampled_from([0, 0, 0.2, 0.9]))
    n_columns = draw(st.integers(1, min(shape[1], 8)))
    order = random.permutation(shape[1]).tolist()
    keywords = {
        "seed": draw(st.integers(0, 1000)),
        "known": (*np.nonzero(known), matrix[known]),
        "include": order[: draw(st.integers(0, min(n_columns, 2)))],
        "exclude": order[n_columns:][: draw(st.integers(0, 3))],
    }
    spare = draw(st.sampled_from([0, 0.05, 0.3, 0.7, 1]))

    def make(method, budget=None):
        if budget is None:
            least = make(method, 1.0).least_budget()
            budget = least + int(spare * (matrix.size - least))
        return make_algorithm(method, shape, n_columns, budget=budget, **keywords)

    return SimpleNamespace(matrix=matrix, known=known, make=make)


@pytest.mark.slow
@given(problems(), st.integers(1, 9), st.integers(5, 60))
def test_the_invariants(method, problem, concurrency, max_cells):
    """In one test, since they all need the same run."""
    algorithm = problem.make(method)
    asked = times_asked(answer(algorithm, problem.matrix), algorithm.shape)
    check_budget_is_kept_and_no_cell_is_asked_for_twice(algorithm, problem, asked)
    check_result_is_well_formed(algorithm, problem, asked)
    # In the further runs, the cells that were not asked for are wrong. They must have no influence.
    matrix = np.where(asked, problem.matrix, 1e6)
    shuffled, driven = problem.make(method), problem.make(method)
    check_arrival_order_does_not_matter(algorithm, shuffled, matrix, max_cells)
    check_concurrency_does_not_matter(algorithm, driven, matrix, concurrency, max_cells)


def check_budget_is_kept_and_no_cell_is_asked_for_twice(algorithm, problem, asked):
    assert asked.max() <= 1
    assert not asked[problem.known].any()
    assert asked.sum() == algorithm.result.cells_measured <= algorithm.budget


def check_result_is_well_formed(algorithm, problem, asked):
    result, columns = algorithm.result, algorithm.result.columns
    assert len(set(columns)) == len(columns) <= algorithm.n_columns
    assert set(algorithm.include) <= set(columns)
    assert not set(algorithm.exclude) & set(columns)
    assert (len(columns) == algorithm.n_columns) or result.stop_reason != "n_columns"
    truth = np.where(problem.known | (asked > 0), problem.matrix, np.nan)
    np.testing.assert_array_equal(result.measured_columns(), truth[:, columns])
    truth[result.set_aside.rows, result.set_aside.cols] = np.nan
    np.testing.assert_array_equal(np.where(result.gaps, np.nan, result.C), truth[:, columns])
    assert np.isfinite(result.reconstruct()).all()


def check_arrival_order_does_not_matter(plain, shuffled, matrix, max_cells):
    random = np.random.default_rng(max_cells)
    while (request := shuffled.next_request()) is not None:
        parts = request.split(max_cells)
        for place in random.permutation(len(parts)):
            parts[place].fulfil(matrix[parts[place].rows, parts[place].cols])
    assert plain.result == shuffled.result
    np.testing.assert_array_equal(plain.result.coefficients, shuffled.result.coefficients)


def check_concurrency_does_not_matter(plain, driven, matrix, concurrency, max_cells):
    random = np.random.default_rng(max_cells)
    rig = Rig(matrix, delay=lambda: random.choice([0, 0, 1e-4]), max_cells=max_cells)
    asyncio.run(drive(driven, rig, concurrency=concurrency))
    assert plain.result == driven.result
    np.testing.assert_array_equal(plain.result.coefficients, driven.result.coefficients)


@pytest.mark.slow
@given(problems())
def test_the_least_budget_that_is_named_works(method, problem):
    least = problem.make(method, 1.0).least_budget()
    if least > 1:
        with pytest.raises(BudgetError, match=f"least that works is {least} cells") as refusal:
            problem.make(method, least - 1)
        assert refusal.value.least == least
    algorithm = problem.make(method, least)
    answer(algorithm, problem.matrix)
    assert algorithm.result.cells_measured <= least


@pytest.mark.slow
def test_memory_follows_the_cells_measured(method):
    if method == "group-lasso":
        pytest.skip("it is defined by a columns x columns array")
    size = 12_000  # a dense array of one byte a cell would take 144 MB
    left, right = np.random.default_rng(0).normal(size=(2, size, 5))
    algorithm = make_algorithm(method, (size, size), 3, budget=200_000, seed=0)
    tracemalloc.start()
    try:
        while (request := algorithm.next_request()) is not None:
            request.fulfil(np.einsum("ij,ij->i", left[request.rows], right[request.cols]))
        assert algorithm.result.coefficients.shape == (3, size)
        assert tracemalloc.get_traced_memory()[1] < 70e6
    finally:
        tracemalloc.stop()
