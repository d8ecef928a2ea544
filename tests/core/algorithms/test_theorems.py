"""The paper's error bounds, on inputs where as many columns chosen at random break them."""

import numpy as np
import pytest

from streamcss import reconstruction_error, select, selection_error, svd_error, theorem_requirements
from streamcss_adapters import synthetic
from support import select_quickly

SEEDS = range(10)


def share_within(bound, error, matrix, n_columns, **options):
    results = (select_quickly(matrix, n_columns, seed=seed, **options) for seed in SEEDS)
    return np.mean([error(matrix, result) <= bound for result in results])


def one_column_alone(shape, noise):
    """Rank 2, with one direction carried by column 0 alone; and the noise's relative norm."""
    random = np.random.default_rng(0)
    signal = np.outer(random.choice([-1, 1], shape[0]), random.normal(size=shape[1]))
    signal[:, 0] = random.choice([-1, 1], shape[0]) * np.sqrt(shape[1]) / 2
    noise = noise * random.normal(size=shape)
    return signal + noise, np.linalg.norm(noise) / np.linalg.norm(signal + noise)


@pytest.mark.slow
def test_theorem_1_norm_sampling_has_an_additive_bound():
    random, k, epsilon, delta = np.random.default_rng(0), 2, 0.3, 0.5
    matrix = random.choice([-1.0, 1.0], (600, 3000))  # so that every column has coherence 1
    matrix[:, :k] *= 300
    needs = theorem_requirements(matrix.shape, k=k, epsilon=epsilon, delta=delta)[0]
    paper = {"method": "norm", "m1": needs.samples, "m2": 40, "replace": True, "estimator": "paper"}
    results = [select_quickly(matrix, needs.columns, budget=0.3, seed=s, **paper) for s in SEEDS]
    best = svd_error(matrix, k)
    for error, allowance in ((selection_error, epsilon), (reconstruction_error, 2 * epsilon)):
        assert np.mean([error(matrix, each) <= best + allowance for each in results]) >= 1 - delta
    case = best + 2 * epsilon, selection_error, matrix, needs.columns
    assert share_within(*case, budget=0.3, method="uniform") < 1 - delta


def test_theorem_2_iterative_sampling_has_a_relative_bound_with_k_columns():
    (matrix, noise), delta = one_column_alone((150, 600), 0.01), 0.2
    case = (np.sqrt(2.5**2 * 6 / delta) * noise, selection_error, matrix, 2)
    assert share_within(*case, budget=0.2, method="iterative") >= 1 - delta
    assert share_within(*case, budget=0.2, method="uniform") < 1 - delta


@pytest.mark.slow
def test_theorem_2_oversampling_brings_the_reconstruction_near_the_noise():
    (matrix, noise), schedule = (
        one_column_alone((250, 700), 0.01),
        {"k": 2, "epsilon": 1, "delta": 0.8},
    )
    bound = np.sqrt(1 + 3) * noise
    paper = {"method": "iterative", "estimator": "paper", **schedule}
    assert share_within(bound, reconstruction_error, matrix, 57, budget=0.6, **paper) == 1
    assert share_within(bound, selection_error, matrix, 57, budget=0.6, method="uniform") < 0.5


def test_theorem_3_leverage_sampling_has_a_relative_bound_without_a_noise_model():
    matrix, _ = one_column_alone((150, 600), 0)
    matrix += np.cumsum(np.random.default_rng(1).normal(size=matrix.shape), axis=1) * 0.002
    needs = theorem_requirements(matrix.shape, k=2, epsilon=0.5, delta=0.2)[-1]
    case = (3 * 1.5 * svd_error(matrix, 2), selection_error, matrix, needs.columns)
    paper = {"method": "leverage", "k": 2, "m": needs.samples, "replace": True}
    assert share_within(*case, budget=0.3, **paper) >= 0.8
    assert share_within(*case, budget=0.3, method="uniform") < 0.8


@pytest.mark.parametrize(
    ("method", "worsens"), [("norm", True), ("block-omp", True), ("iterative", False)]
)
def test_repeated_columns_hurt_only_the_additive_methods(method, worsens):
    def median_error(repeats):
        matrices = [
            synthetic.coherent((50, 50), 15, repeats=repeats, noise=0.01, seed=s) for s in SEEDS
        ]
        results = [select(m, 15, budget=0.72, method=method, seed=0) for m in matrices]
        return np.median(list(map(selection_error, matrices, results)))

    assert (median_error(15) > 1.2 * median_error(1)) == worsens
