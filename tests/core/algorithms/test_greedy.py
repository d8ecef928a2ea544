import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import qr
from scipy.signal import lfilter

import reference
from streamcss import ArgumentError, GreedySelection, reconstruction_error, select, selection_error
from streamcss.algorithms.greedy import layout
from streamcss.algorithms.registry import make_algorithm
from streamcss_adapters import synthetic
from support import METHODS, answer, families, select_quickly, times_asked


def with_lone_columns(seed, count, size, noise=0.0, shape=(100, 150), rank=8):
    matrix = synthetic.low_rank(shape, rank - count, noise=noise, seed=seed)
    lone = np.random.default_rng(seed + 100).normal(size=(shape[0], count))
    matrix[:, 40 : 40 + count] = lone * size / np.sqrt(matrix.size)
    return matrix


def drifting(seed):
    """Neighbouring columns are alike, as in an image."""
    steps = np.random.default_rng(seed).normal(size=(150, 150))
    return lfilter([1], [1, -0.95], steps * np.linspace(0.2, 1, 150))


def mean_error(make, n_columns, budget, seeds=5, **options):
    return np.mean(
        [
            selection_error(
                make(seed),
                select_quickly(make(seed), n_columns, budget=budget, seed=seed, **options),
            )
            for seed in range(seeds)
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(100, 150), (300, 60), (50, 400)])
def test_it_is_the_default_and_beats_pivoted_qr_from_30_percent(shape):
    matrices = [families(seed, shape) for seed in range(5)]
    pivoted = np.mean([selection_error(m, qr(m, pivoting=True)[2][:6]) for m in matrices])
    assert mean_error(matrices.__getitem__, 6, 0.3) < pivoted
    assert select(matrices[0], 6, budget=0.3).method == "greedy"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "n_columns", "budget"),
    [
        (lambda seed: synthetic.coherent((50, 50), 15, repeats=15, noise=0.1, seed=seed), 15, 0.51),
        (lambda seed: synthetic.coherent((50, 50), 50, seed=seed), 15, 0.72),
        (lambda seed: with_lone_columns(seed, 1, 0.1, noise=0.001), 8, 0.3),
        (drifting, 30, 0.26),
        (lambda seed: synthetic.coherent((50, 50), 5, noise=0.001, seed=seed), 5, 0.5),
        (lambda seed: synthetic.coherent((100, 100), 3, noise=1e-6, seed=seed), 3, 0.3),
        (lambda seed: synthetic.coherent((60, 200), 3, noise=0.01, seed=seed), 4, 0.4),
    ],
)
def test_cases_in_which_it_is_no_worse_than_iterative_norm_sampling(make, n_columns, budget):
    iterative = mean_error(make, n_columns, budget, method="iterative")
    assert mean_error(make, n_columns, budget, scale=False) <= 1.02 * iterative


@pytest.mark.slow
@given(
    st.integers(0, 99),
    st.floats(0.4, 0.55),
    st.sampled_from([0, 0.1]),
    st.sampled_from([{}, {"max_rounds": 5}, {"target_error": 1e-9}, {"include": [3]}]),
)
def test_pinning_down_a_matrix_of_low_rank_keeps_the_budget_and_the_rounds(
    seed, budget, known_share, options
):
    matrix = with_lone_columns(seed, 1, 0.1, 0, (50, 50), rank=12)
    known = np.where(np.random.default_rng(seed).random((50, 50)) < known_share, matrix, np.nan)
    algorithm = GreedySelection((50, 50), 15, budget=budget, seed=seed, known=known, **options)
    requests = answer(algorithm, matrix)
    asked = times_asked(requests, (50, 50))
    assert (asked + ~np.isnan(known)).max() == 1
    assert asked.sum() <= algorithm.budget
    assert len(requests) <= options.get("max_rounds", 50)
    assert 11 <= len(algorithm.result.columns) <= 15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: synthetic.coherent((100, 150), 8, repeats=40, seed=seed),
        lambda seed: with_lone_columns(seed, 1, 1.0),
        lambda seed: with_lone_columns(seed, 4, 1e-3),
    ],
)
def test_exact_low_rank_is_recovered_exactly(make, seed):
    result = select(make(seed), 8, budget=0.3, seed=seed)
    assert reconstruction_error(make(seed), result) < 1e-8
    assert result.estimated_error.value < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0.33, 0.4])
@pytest.mark.parametrize("center", [False, True])
def test_exact_low_rank_is_recovered_from_few_more_cells_than_its_rank(budget, center):
    matrix = synthetic.low_rank((70, 200), 12, seed=1) + center * np.arange(200) / 1000
    result = select(matrix[:60], 12, budget=budget, seed=0, center=center)
    np.testing.assert_allclose(result.reconstruct(), matrix[:60], atol=1e-10)
    np.testing.assert_allclose(result.complete().values, matrix[:60], atol=1e-9)
    new = np.where(np.isin(np.arange(200), result.columns), matrix[60:], np.nan)
    np.testing.assert_allclose(result.predict(new).values, matrix[60:], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("max_rounds", [None, 3])
@pytest.mark.parametrize("seed", range(4))
def test_copies_waste_no_picks(seed, max_rounds):
    distinct = families(seed, (100, 30))
    result = select(np.tile(distinct, 5), 10, budget=0.3, seed=seed, max_rounds=max_rounds)
    assert len({column % 30 for column in result.columns}) == 10


@pytest.mark.parametrize("seed", range(5))
def test_with_the_whole_budget_it_matches_full_greedy_and_knows_its_error(seed):
    matrix = families(seed, (30, 40))
    result = select(matrix, 6, budget=1.0, seed=seed)
    error = selection_error(matrix, result)
    assert error <= reference.selection_error(matrix, reference.full_greedy(matrix, 6)) + 1e-12
    assert result.estimated_error == pytest.approx((error,) * 3)


def test_a_large_matrix_is_probed_in_whole_rows(monkeypatch):
    monkeypatch.setattr(layout, "DENSE_CELLS", 1000)
    matrix, algorithm = families(0, (400, 150)), GreedySelection((400, 150), 6, budget=0.3, seed=0)
    probe, _ = answer(algorithm, matrix)
    assert (np.bincount(probe.rows) == 150).sum() > 90
    iterative = mean_error(lambda _: matrix, 6, 0.3, method="iterative")
    assert selection_error(matrix, algorithm.result) < iterative


def test_known_cells_take_the_place_of_the_probe():
    matrix = families(0, (60, 80))
    fresh = GreedySelection(matrix.shape, 4, budget=1500, seed=0)
    probe = fresh.next_request()
    known = probe.rows, probe.cols, matrix[probe.rows, probe.cols]
    later = GreedySelection(matrix.shape, 4, budget=1500 - len(probe), known=known, seed=0)
    first, *others = map(len, answer(later, matrix))
    assert first < 0.15 * later.budget
    assert first + sum(others) > 0.98 * later.budget
    some_columns = np.where(np.arange(80) < 30, matrix, np.nan)  # which say nothing of the others
    later = GreedySelection(matrix.shape, 4, budget=later.budget, known=some_columns, seed=0)
    assert np.bincount(later.next_request().cols, minlength=80)[30:].min() >= 3


@pytest.mark.slow
def test_known_cells_improve_the_choice():
    matrix = families(0)
    known = np.where(np.random.default_rng(0).random(matrix.shape) < 0.4, matrix, np.nan)
    assert mean_error(lambda _: matrix, 6, 0.07, known=known) < 0.97 * mean_error(
        lambda _: matrix, 6, 0.07
    )


@pytest.mark.slow
def test_the_interval_holds_the_true_error():
    matrix, held, widths = families(1, (60, 100)), [], []
    for seed in range(100):
        result = select_quickly(matrix, 5, budget=0.3, seed=seed, max_rounds=2)
        estimate, truth = result.estimated_error, reconstruction_error(matrix, result)
        held.append(estimate.low <= truth <= estimate.high)
        widths.append((estimate.high - estimate.low) / truth)
    assert np.mean(held) >= 0.85
    assert np.mean(widths) < 0.35


@pytest.mark.slow
def test_the_estimate_on_a_very_wide_matrix():
    matrix = families(0, (60, 8000))
    result = select(matrix, 4, budget=0.3, seed=0, max_rounds=3)
    assert result.estimated_error.value == pytest.approx(reconstruction_error(matrix, result), 0.05)


def test_without_held_out_cells_there_is_no_estimate():
    assert select(families(0), 5, budget=0.3, method="norm").estimated_error is None


@pytest.mark.slow
def test_a_target_error_stops_the_columns_and_the_spending():
    matrix = synthetic.low_rank((150, 200), 4, noise=0.1)
    result = select(matrix, 30, budget=0.5, target_error=0.2, seed=0)
    assert result.stop_reason == "target_error"
    assert 4 <= len(result.columns) <= 7
    assert result.cells_measured < 0.25 * matrix.size
    assert result.estimated_error.value <= 0.2
    assert reconstruction_error(matrix, result) < 0.23
    unreachable = select(matrix, 6, budget=0.5, target_error=0.01, seed=0)
    assert (len(unreachable.columns), unreachable.stop_reason) == (6, "n_columns")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["greedy", "iterative"])
@given(st.integers(2, 6), st.integers(1, 12), st.floats(0.35, 1), st.sampled_from([None, 0.5]))
def test_max_rounds_is_kept(method, max_rounds, n_columns, budget, target):
    matrix = families(0, (40, 50))
    options = {"target_error": target} if method == "greedy" else {}
    algorithm = make_algorithm(
        method,
        (40, 50),
        n_columns,
        budget=budget,
        seed=0,
        max_rounds=max_rounds,
        include=[3],
        **options,
    )
    assert len(answer(algorithm, matrix)) <= max_rounds
    assert (
        len(algorithm.result.columns) == n_columns or algorithm.result.stop_reason == "target_error"
    )


@pytest.mark.slow
@given(st.integers(1, 8), st.floats(0.45, 1), st.floats(0.05, 0.9), st.sampled_from([0, 0.3]))
def test_a_staged_run_keeps_its_budget(n_columns, budget, target, known_share):
    matrix = families(0, (20, 25))
    known = np.where(np.random.default_rng(0).random(matrix.shape) < known_share, matrix, np.nan)
    algorithm = GreedySelection(
        matrix.shape, n_columns, budget=budget, seed=0, target_error=target, known=known
    )
    asked = times_asked(answer(algorithm, matrix), matrix.shape)
    assert asked.max() == 1
    assert asked.sum() <= algorithm.budget


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_staged_run_keeps_a_thin_budget_beside_known_cells(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(30, 200))
    known = np.where(random.random(matrix.shape) < 0.3, matrix, np.nan)
    result = select(matrix, 5, budget=200, known=known, target_error=0.1, seed=seed)
    assert (len(result.columns), result.stop_reason) == (5, "n_columns")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::streamcss.CoherenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_very_sparse_data_gives_neither_a_false_estimate_nor_an_early_end(seed):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(200, 300)) * (random.random((200, 300)) < 0.01)
    result = select(matrix, 10, budget=0.05, target_error=0.6, seed=seed)
    assert result.estimated_error is None
    assert len(result.columns) >= 7  # one column in eight is all zeros


def test_one_round_is_refused():
    with pytest.raises(ArgumentError, match="max_rounds must be at least 2"):
        GreedySelection((40, 50), 3, budget=0.5, max_rounds=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["greedy", "iterative", "leverage", "norm"])
@pytest.mark.parametrize("budget", [0.17, 0.2, 0.3, 0.6])
def test_regularised_coefficients_beat_least_squares_on_the_same_cells(method, budget):
    matrix = families(0)
    algorithm = make_algorithm(method, matrix.shape, 10, budget=budget, seed=0)
    mask = times_asked(answer(algorithm, matrix), matrix.shape) > 0
    plain = reference.fit_on_samples(matrix, mask, algorithm.result.C)
    error = reconstruction_error(matrix, algorithm.result)
    assert error <= np.linalg.norm(matrix - plain) / np.linalg.norm(matrix)
    assert error < (1 if method == "leverage" else 0.9)  # its columns all share the same few rows


@pytest.mark.parametrize("method", METHODS)
def test_zeros_that_match_are_no_proof_of_an_exact_fit(method):
    matrix = np.zeros((100, 150))
    matrix[:15] = families(0, (15, 150))
    result = select(matrix, 10, budget=0.3, seed=0, method=method)
    assert (len(result.columns), result.stop_reason) == (10, "n_columns")


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"leverage"}))  # which samples whole rows
def test_a_matrix_of_mostly_zeros_is_fitted_better_than_by_zeros(method):
    matrix = np.zeros((100, 150))
    matrix[:15] = families(0, (15, 150))
    assert reconstruction_error(matrix, select(matrix, 10, budget=0.3, seed=0, method=method)) < 1


@pytest.mark.slow
def test_the_kinase_screen(data):
    matrix = pd.read_csv(data / "pkis1.csv", sep=" ", index_col=0).to_numpy()
    uniform, full_greedy = 0.5330, 0.3956
    assert (uniform - mean_error(lambda _: matrix, 16, 0.3)) / (uniform - full_greedy) > 0.8


@pytest.mark.slow
@settings(max_examples=120)
@given(st.integers(0, 10**6), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_mix_of_options_keeps_the_budget_and_the_rounds(seed, data):
    random = np.random.default_rng(seed)
    shape, count = tuple(random.integers(2, 40, 2).tolist()), int(random.integers(1, 7))
    matrix = synthetic.low_rank(shape, 2, noise=random.choice([0, 0.3]), seed=seed)
    matrix[random.random(shape) < random.choice([0, 0.2])] = np.nan
    every = {
        "center": True,
        "scale": True,
        "whole_columns": False,
        "max_rounds": int(random.integers(2, 5)),
        "target_error": 0.2,
        "include": [1],
        "known": np.where(random.random(shape) < random.random(), matrix, np.nan),
    }
    options = {name: value for name, value in every.items() if data.draw(st.booleans())}
    count = min(count, shape[1])
    least = GreedySelection(shape, count, budget=1.0, seed=seed, **options).least_budget()
    budget = least + int(random.choice([0, 0.05, 0.3, 0.9]) * (matrix.size - least))
    algorithm = GreedySelection(shape, count, budget=budget, seed=seed, **options)
    requests = answer(algorithm, matrix)
    assert times_asked(requests, shape).max() <= 1
    assert sum(map(len, requests)) <= budget
    assert len(requests) <= options.get("max_rounds", 99)
    assert len(algorithm.result.columns) == count or algorithm.result.stop_reason != "n_columns"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::streamcss.DataWarning")
@pytest.mark.parametrize("seed", [16, 17])
def test_a_faint_direction_of_an_exact_matrix_is_not_missed(seed):
    random = np.random.default_rng(seed)
    left = random.normal(size=(120, 12)) * np.logspace(0, -5, 12)
    matrix = left @ (random.normal(size=(12, 200)) * (random.random((12, 200)) < 0.15))
    assert selection_error(matrix, select(matrix, 12, budget=0.3, seed=seed)) < 1e-10
