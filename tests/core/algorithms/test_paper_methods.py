"""The three algorithms against the paper's pseudocode and its figures."""

from collections import Counter
from itertools import permutations

import numpy as np
import pytest
from PIL import Image
from scipy.stats import chisquare

import reference
from streamcss import (
    ArgumentError,
    BudgetError,
    IterativeNormSampling,
    LeverageSampling,
    NormSampling,
    reconstruction_error,
    select,
    selection_error,
)
from streamcss_adapters import synthetic
from support import answer, select_quickly, times_asked

RANDOM = np.random.default_rng(5)
SMALL = RANDOM.normal(size=(12, 2)) @ RANDOM.normal(size=(2, 6)) + RANDOM.normal(size=(12, 6))
NOISY = synthetic.low_rank((60, 80), 4, noise=0.2)


def assert_distribution(draws, probabilities):
    counts = Counter(draws)
    assert set(counts) <= set(probabilities)
    expected = np.array(list(probabilities.values())) * len(draws)
    assert chisquare([counts[outcome] for outcome in probabilities], expected).pvalue > 1e-3


def pairs(method, runs=1500, **options):
    return [
        tuple(select_quickly(SMALL, 2, budget=1.0, method=method, seed=seed, **options).columns)
        for seed in range(runs)
    ]


WEIGHTS = {
    "norm": ({}, (SMALL**2).sum(axis=0)),
    "leverage": ({"k": 3}, reference.leverage_scores(SMALL, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", WEIGHTS)
def test_draws_without_replacement(method):
    options, weights = WEIGHTS[method]
    p = weights / weights.sum()
    expected = {(a, b): p[a] * p[b] / (1 - p[a]) for a, b in permutations(range(6), 2)}
    assert_distribution(pairs(method, **options), expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", WEIGHTS)
def test_draws_with_replacement(method):
    options, weights = WEIGHTS[method]
    p = weights / weights.sum()
    expected = {(a, b): p[a] * p[b] for a, b in permutations(range(6), 2)}
    expected |= {(a,): p[a] ** 2 for a in range(6)}
    assert_distribution(pairs(method, replace=True, **options), expected)


def test_repeats_are_the_reason_for_fewer_columns():
    result = select(synthetic.coherent((40, 40), 20), 15, budget=0.9, method="norm", replace=True)
    assert len(result.columns) < 15
    assert result.stop_reason == "repeats"


@pytest.mark.slow
def test_lazy_draw_has_the_distribution_of_the_pseudocode():
    # Wide enough that most draws are made by rejection, not after a refresh of all columns.
    random = np.random.default_rng(1)
    matrix = random.normal(size=(14, 2)) @ random.normal(size=(2, 40))
    matrix += random.normal(size=matrix.shape) * random.uniform(0.3, 1.5, 40)
    mask = random.permuted(np.tile(np.arange(14)[:, None] < 8, 40), axis=0)
    known = np.where(mask, matrix, np.nan)
    first = reference.iterative_probabilities(matrix, mask, [])
    second = np.array([reference.iterative_probabilities(matrix, mask, [a]) for a in range(40)])
    third = sum(
        first[a] * second[a, b] * reference.iterative_probabilities(matrix, mask, [a, b])
        for a, b in permutations(range(40), 2)
    )
    runs = [
        select_quickly(
            matrix, 3, budget=1.0, method="iterative", m=8, known=known, seed=seed
        ).columns
        for seed in range(2500)
    ]
    for place, expected in enumerate([first, first @ second, third]):
        assert_distribution([columns[place] for columns in runs], dict(enumerate(expected)))
    assert chisquare(np.bincount([run[2] for run in runs]), first * 2500).pvalue < 1e-9


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("shape", "rank"), [((50, 50), 5), ((200, 300), 15)])
def test_iterative_recovers_exact_rank_with_coherent_columns(shape, rank, seed):
    matrix = synthetic.coherent(shape, rank, repeats=15, seed=seed)
    result = select(matrix, rank, budget=0.3, method="iterative", seed=seed)
    assert len(result.columns) == rank
    assert selection_error(matrix, result) < 1e-8
    assert reconstruction_error(matrix, result) < 1e-8


def test_running_out_of_samples_is_not_an_exact_fit():
    result = select(NOISY, 12, budget=1.0, method="iterative", m=4, seed=0)
    assert (len(result.columns), result.stop_reason) == (12, "n_columns")


def test_iterative_stops_spending_when_all_is_explained():
    algorithm = IterativeNormSampling((60, 80), 10, budget=0.5, seed=0)
    assert len(answer(algorithm, synthetic.low_rank((60, 80), 3))) == 1 + 3


def test_oversampling_follows_the_schedule():
    matrix = synthetic.low_rank((200, 300), 2, noise=0.3)
    algorithm = IterativeNormSampling(
        matrix.shape, 100, budget=0.9, k=2, epsilon=1, delta=0.8, seed=0
    )
    requests = answer(algorithm, matrix)[1:]
    # T = ceil(3 ln 3) = 4 rounds: three of 5k, then 10k / (epsilon * delta).
    assert [len(set(request.cols)) for request in requests] == [1, 1, 10, 10, 10, 25]
    assert [request.phase for request in requests] == ["columns"] * 2 + ["oversampling"] * 4
    assert reconstruction_error(matrix, algorithm.result) < 0.3


@pytest.mark.parametrize(
    ("shape", "n_columns", "keywords", "message"),
    [
        ((200, 50), 50, {}, "takes 57 columns, but the matrix has 50"),
        ((200, 300), 20, {}, "takes 57 columns, but n_columns is 20"),
        ((200, 300), 57, {"m": 40}, "takes 57 columns, but .* m is 40"),
        ((200, 300), 57, {"k": None}, "give all three"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused_at_once(shape, n_columns, keywords, message):
    keywords = {"k": 2, "epsilon": 1, "delta": 0.8, **keywords}
    with pytest.raises(ArgumentError, match=message):
        IterativeNormSampling(shape, n_columns, budget=1.0, **keywords)


def test_the_papers_sample_sizes_are_honoured_within_the_budget():
    probe = answer(IterativeNormSampling(NOISY.shape, 4, budget=1.0, m=7), NOISY)[0]
    assert (np.bincount(probe.cols) == 7).all()
    rows = answer(LeverageSampling(NOISY.shape, 4, budget=1.0, m=9), NOISY)[0]
    assert (len(set(rows.rows)), len(rows)) == (9, 9 * 80)
    with pytest.raises(BudgetError, match=f"is {80 * (5 + 6) + 4 * 55} cells"):
        NormSampling(NOISY.shape, 4, budget=0.1, m1=5, m2=6)


@pytest.mark.parametrize("cls", [IterativeNormSampling, LeverageSampling])
def test_the_papers_coefficients_are_least_squares_on_the_samples(cls):
    algorithm = cls(NOISY.shape, 5, budget=0.4, seed=0, estimator="paper")
    mask = times_asked(answer(algorithm, NOISY), NOISY.shape) > 0
    expected = reference.fit_on_samples(NOISY, mask, algorithm.result.C)
    np.testing.assert_allclose(algorithm.result.reconstruct(), expected, atol=1e-12)


@pytest.mark.slow
def test_the_second_pass_follows_the_norms_and_is_unbiased():
    matrix = NOISY[:, :20] * np.r_[np.ones(10), np.full(10, 2.0)]
    mean, cells = np.zeros(matrix.shape), np.zeros(20)
    for seed in range(300):
        algorithm = NormSampling(
            matrix.shape, 2, budget=1.0, m1=20, m2=15, include=[0, 10], seed=seed, estimator="paper"
        )
        algorithm.run_state.has_warned = True
        cells += np.bincount(answer(algorithm, matrix)[-1].cols, minlength=20)
        mean += algorithm.result.reconstruct() / 300
    chosen = matrix[:, [0, 10]]
    projection = chosen @ np.linalg.pinv(chosen) @ matrix
    assert np.linalg.norm(mean - projection) < 0.05 * np.linalg.norm(projection)
    others = np.delete(np.arange(20), [0, 10])
    assert np.corrcoef(cells[others], (matrix**2).sum(axis=0)[others])[0, 1] > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_columns", "paper"),
    [
        (25, {"uniform": 0.151, "norm": 0.147, "iterative": 0.136, "leverage": 0.148}),
        (50, {"uniform": 0.104, "norm": 0.103, "iterative": 0.092, "leverage": 0.105}),
        (100, {"uniform": 0.064, "norm": 0.065, "iterative": 0.053, "leverage": 0.061}),
    ],
)
def test_the_papers_image_table(data, n_columns, paper):
    image = np.asarray(Image.open(data / "lena512.bmp").convert("L"))
    budget = 0.3 + 0.7 * n_columns / 512  # the paper's 30% leaves the chosen columns out
    ours = {
        method: np.mean(
            [
                selection_error(
                    image, select_quickly(image, n_columns, budget=budget, method=method, seed=seed)
                )
                for seed in range(10)
            ]
        )
        for method in paper
    }
    assert ours == pytest.approx(paper, abs=0.008)
    assert min(ours, key=ours.get) == "iterative"
