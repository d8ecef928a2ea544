"""Inputs that break other selectors."""

import numpy as np
import pytest

from streamcss import ArgumentError, BudgetError, reconstruction_error, select, selection_error
from streamcss_adapters import synthetic
from support import METHODS

pytestmark = pytest.mark.parametrize("method", METHODS)
NOISY = synthetic.low_rank((40, 60), 4, noise=0.1)


def run(matrix, n_columns, method, budget=0.6):
    result = select(matrix, n_columns, budget=budget, method=method, seed=1)
    assert len(set(result.columns)) == len(result.columns)
    assert np.isfinite(result.reconstruct()).all()
    return result


def test_all_zeros_need_no_column(method):
    result = run(np.zeros((20, 30)), 4, method)
    assert (result.columns, result.stop_reason) == ([], "explained")
    np.testing.assert_array_equal(result.reconstruct(), np.zeros((20, 30)))


def test_all_ones_need_one_column(method):
    result = run(np.ones((20, 30)), 4, method, budget=1.0)
    assert (len(result.columns), result.stop_reason) == (1, "explained")
    np.testing.assert_allclose(result.reconstruct(), 1)


def test_all_nan_gives_no_column(method):
    result = run(np.full((10, 12), np.nan), 3, method)
    assert (result.columns, result.stop_reason) == ([], "no_candidates")


def test_duplicate_columns(method):
    matrix = np.tile(np.random.default_rng(0).normal(size=(30, 3)), 4)
    result = run(matrix, 10, method, budget=1.0)
    assert sorted(j % 3 for j in result.columns) == [0, 1, 2]
    assert result.stop_reason == "explained"


def test_more_columns_than_the_rank(method):
    matrix = synthetic.low_rank((40, 60), 3)
    result = run(matrix, 8, method)
    assert (len(result.columns), result.stop_reason) == (3, "explained")
    assert reconstruction_error(matrix, result) < 1e-8


def test_more_columns_than_there_are(method):
    with pytest.raises(
        ArgumentError, match="61 columns were asked for, but the matrix has only 60"
    ):
        run(NOISY, 61, method)


def test_one_row(method):
    matrix = np.arange(1.0, 10.0)[None]
    result = run(matrix, 3, method, budget=1.0)
    assert len(result.columns) == 1
    np.testing.assert_allclose(result.reconstruct(), matrix)


def test_one_column(method):
    matrix = np.arange(9.0)[:, None]
    np.testing.assert_array_equal(run(matrix, 1, method, budget=1.0).C, matrix)
    whole = {"whole_columns": True} if method == "greedy" else {}
    with pytest.raises(BudgetError, match="least that works is 9 cells"):
        select(matrix, 1, budget=0.5, method=method, **whole)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, bool, np.float32, np.float16])
def test_narrow_types_give_the_result_of_their_values(method, dtype):
    matrix = np.random.default_rng(0).integers(0, 2 if dtype is bool else 120, (30, 40))
    assert run(matrix.astype(dtype), 5, method) == run(matrix.astype(float), 5, method)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-200, 1e200, 1e-305, 1e305])
def test_scale_does_not_matter(method, factor):
    plain, scaled = run(NOISY, 4, method), run(NOISY * factor, 4, method)
    assert scaled.columns == plain.columns
    assert selection_error(NOISY * factor, scaled) == pytest.approx(selection_error(NOISY, plain))
    assert reconstruction_error(NOISY * factor, scaled) == pytest.approx(
        reconstruction_error(NOISY, plain), rel=1e-3
    )


def test_tiny_and_huge_columns_side_by_side(method):
    matrix = NOISY * np.where(np.arange(60) % 2, 1e-200, 1e200)
    assert reconstruction_error(matrix, run(matrix, 8, method)) < 1


def test_a_row_and_a_column_of_nan(method):
    matrix = NOISY.copy()
    matrix[7], matrix[:, 11] = np.nan, np.nan
    result = run(matrix, 5, method)
    assert len(result.columns) == 5
    assert 11 not in result.columns
    assert result.gaps[7].all()
    assert result.gaps.sum() == 5


def test_whole_budget_gives_the_exact_projection(method):
    result = run(NOISY, 4, method, budget=1.0)
    assert reconstruction_error(NOISY, result) == pytest.approx(selection_error(NOISY, result))


def test_more_rows_than_columns(method):
    matrix = synthetic.low_rank((400, 20), 3, noise=0.01)
    assert selection_error(matrix, run(matrix, 6, method)) < 0.05


def test_gaps_in_chosen_columns_are_estimated(method):
    truth = synthetic.low_rank((80, 120), 3, noise=0.01)
    matrix = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    result = run(matrix, 5, method, budget=0.8)
    wanted = truth[:, result.columns][result.gaps]
    assert len(wanted) > 10
    assert np.linalg.norm(result.C[result.gaps] - wanted) < 0.4 * np.linalg.norm(wanted)
