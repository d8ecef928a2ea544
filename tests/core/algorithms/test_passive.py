import cvxpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from streamcss import ArgumentError, BlockOMP, GroupLasso, reconstruction_error, select
from streamcss.numerics.row_sparse import RowSparseFit
from streamcss_adapters import synthetic
from support import answer


def with_holes(shape, share, seed=0, noise=0.3):
    matrix = synthetic.low_rank(shape, 4, noise=noise, seed=seed)
    return matrix, np.random.default_rng(seed).random(shape) < share


@given(
    st.sampled_from([(15, 40), (40, 15), (60, 70)]),
    st.sampled_from([0.1, 0.5, 1]),
    st.integers(0, 999),
)
def test_block_omp_is_the_pseudocode(shape, share, seed):
    matrix, mask = with_holes(shape, share, seed)
    known = np.where(mask, matrix, np.nan)
    result = select(known, 5, budget=0, known=known, method="block-omp")
    assert result.columns == reference.block_omp(matrix, mask, 5)


def optimum(filled, penalty):
    weights = cvxpy.Variable((filled.shape[1],) * 2)
    loss = cvxpy.sum_squares(filled - filled @ weights)
    problem = cvxpy.Problem(
        cvxpy.Minimize(loss + penalty * cvxpy.sum(cvxpy.norm(weights, axis=1))),
        [cvxpy.diag(weights) == 0],
    )
    return problem.solve(solver="CLARABEL"), weights.value


@pytest.mark.parametrize("share", [0.5, 1])
def test_the_group_lasso_path_agrees_with_cvxpy(share):
    matrix, mask = with_holes((20, 16), share, noise=0.05)
    filled = 10 * matrix * mask
    fit = RowSparseFit(filled.T @ filled, np.ones(16, dtype=bool))
    assert not fit.solve(1.001 * fit.largest_penalty).any()
    for penalty in np.array([0.9, 0.4, 0.1, 0.01]) * fit.largest_penalty:
        fit.solve(penalty)
        ours = np.zeros((16, 16))
        ours[fit.rows] = fit.coefficients
        value, theirs = optimum(filled, penalty)
        reached = ((filled - filled @ ours) ** 2).sum() + penalty * np.linalg.norm(
            ours, axis=1
        ).sum()
        assert reached == pytest.approx(value, rel=1e-6)
        np.testing.assert_allclose(ours, theirs, atol=2e-3)
        np.testing.assert_allclose(np.diag(ours), 0, atol=1e-12)


def test_the_chosen_columns_are_the_support_of_an_optimum():
    matrix, mask = with_holes((20, 16), 0.7)
    known, filled = np.where(mask, matrix, np.nan), 10 * matrix * mask
    result = select(known, 4, budget=0, known=known, method="group-lasso")
    low, high = 0, 2 * np.linalg.norm(filled.T @ filled)
    for _ in range(30):
        support = np.flatnonzero(
            np.linalg.norm(optimum(filled, (low + high) / 2)[1], axis=1) > 1e-4
        )
        if len(support) == 4:
            break
        low, high = (low, (low + high) / 2) if len(support) < 4 else ((low + high) / 2, high)
    assert sorted(result.columns) == support.tolist()


@pytest.mark.parametrize("cls", [BlockOMP, GroupLasso])
def test_a_table_with_holes_is_enough(cls):
    matrix, mask = with_holes((80, 100), 0.5, noise=0.02)
    algorithm = cls(matrix.shape, 6, budget=0, known=np.where(mask, matrix, np.nan))
    assert answer(algorithm, matrix) == []
    np.testing.assert_array_equal(algorithm.result.gaps, ~mask[:, algorithm.result.columns])
    assert reconstruction_error(matrix, algorithm.result) < 0.15


def test_group_lasso_states_its_limit():
    with pytest.raises(ArgumentError, match="at most 2,000 columns, not 311,854"):
        GroupLasso((89, 311_854), 10, budget=0.3)
