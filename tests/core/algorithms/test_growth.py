"""The default method on a matrix that has grown."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcss import BudgetError, GreedySelection, RowStream, select
from support import answer, families, times_asked

M = families(0, (120, 100))


def grown(matrix, shape, budget, count=6, **options):
    first = select(matrix[: shape[0], : shape[1]], count, budget=0.5, seed=0, **options)
    options |= {"known": first.measured, "grown_from": (shape, first.columns), "seed": 0}
    return first, GreedySelection(matrix.shape, count, budget=budget, **options)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(120, 85), (100, 100), (110, 90)])
def test_the_cells_go_to_the_new_part_and_fill_it_as_well_as_from_the_start(shape):
    new = np.ones(M.shape, dtype=bool)
    new[: shape[0], : shape[1]] = False
    first, algorithm = grown(M, shape, int(new.sum()) // 2, center=True)
    asked = times_asked(answer(algorithm, M), M.shape)
    assert asked[new].sum() > 0.85 * algorithm.budget
    assert (algorithm.result.columns, algorithm.result.gaps.any()) == (first.columns, False)
    at_once = select(M, 6, budget=0.5, seed=0, center=True)
    ours, theirs = ((r.complete().values - M)[new].std() for r in (algorithm.result, at_once))
    assert ours < 1.05 * theirs


def test_a_new_family_of_columns_takes_a_place():
    random = np.random.default_rng(0)
    family = 2 * random.normal(size=(120, 1)) + 0.3 * random.normal(size=(120, 15))
    first, algorithm = grown(matrix := np.hstack([M, family]), M.shape, 900)
    answer(algorithm, matrix)
    (newcomer,) = set(algorithm.result.columns) - set(first.columns)
    assert newcomer >= 100
    assert not algorithm.result.gaps.any()


@pytest.mark.slow
@given(
    st.tuples(st.integers(12, 16), st.integers(10, 14)),
    st.integers(0, 120),
    st.booleans(),
    st.sampled_from([None, 2, 3]),
    st.sampled_from([0.0, 0.3]),
)
def test_budget_and_rounds_hold(shape, budget, whole_columns, max_rounds, holes):
    matrix = np.where(np.random.default_rng(0).random((16, 14)) < holes, np.nan, M[:16, :14])
    options = {"whole_columns": whole_columns, "max_rounds": max_rounds, "count": 2}
    try:
        first, algorithm = grown(matrix, shape, budget, **options)
    except BudgetError as error:
        first, algorithm = grown(matrix, shape, error.least, **options)
    asked = times_asked(requests := answer(algorithm, matrix), matrix.shape)
    assert asked.sum() <= algorithm.budget
    assert not asked[first.measured.rows, first.measured.cols].any()
    assert len(requests) <= (max_rounds or 4)
    assert algorithm.seen.asked[shape[1] :].all()
    assert algorithm.seen.whole[algorithm.result.columns].all() or not whole_columns


def test_a_column_that_is_excluded_since_gives_way():
    first = select(M[:100], 6, budget=0.5, seed=0)
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
    result = select(M, 6, budget=1000, exclude=first.columns[:2], **earlier)
    assert not set(result.columns) & set(first.columns[:2])
    assert (len(result.columns), result.gaps.any()) == (6, False)


@pytest.mark.slow
def test_held_out_cells_have_no_say_in_a_grown_run():
    _, run = grown(M, (100, 85), 1800)
    requests = answer(run, M)
    cols, rows = np.divmod(run.result.provenance.held_out.keys, len(M))
    assert len(rows) > 100
    changed = M.copy()
    changed[rows, cols] *= -1
    first = select(M[:100, :85], 6, budget=0.5, seed=0)
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
    other = GreedySelection(M.shape, 6, budget=1800, **earlier)
    for ours, theirs in zip(requests, answer(other, changed), strict=True):
        np.testing.assert_array_equal((ours.rows, ours.cols), (theirs.rows, theirs.cols))
    assert other.result.estimated_error.value > run.result.estimated_error.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sequel", ["growth", "stream"])
def test_columns_chosen_for_their_outliers_promise_nothing_later_either(sequel):
    promised = []
    for seed in range(5):
        noise = np.random.default_rng(seed).standard_t(2.5, size=(66, 100))
        first = select(noise[:60], 4, budget=1.0, center=True, seed=0)
        earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
        run = RowStream(first, 20, 6, seed=0)
        if sequel == "growth":
            run = GreedySelection(noise.shape, 4, budget=300, center=True, **earlier)
        answer(run, noise)
        promised.append(run.result.estimated_r2.value)
    assert np.mean(promised) < 0.07  # 4 of 100 columns are known


def test_r2_by_column_chooses_again_in_each_fold_too():
    gaps = []
    for seed in range(4):
        result = select(families(seed, (20, 80)), 4, budget=1.0, center=True, seed=0)
        flattered = replace(result, provenance=result.provenance._replace(compared_columns=False))
        assert (result.r2_by_column.value[result.columns] == 1).all()
        gaps.append(np.nanmean(flattered.r2_by_column.value - result.r2_by_column.value))
    assert np.mean(gaps) > 0.02


@pytest.mark.parametrize("budget", [4, 8, 30])
def test_old_rows_that_lack_the_earlier_columns_do_not_break_a_small_budget(budget):
    known = np.full((20, 10), np.nan)
    known[:15, :9], known[:3, :3] = M[:15, :9], np.nan
    earlier = {"known": known, "grown_from": ((15, 9), [0, 1, 2]), "whole_columns": False}
    result = select(M[:20, :10], 3, budget=budget, seed=0, **earlier)
    assert (len(result.columns), result.cells_measured <= budget) == (3, True)
