"""One model serves every kind of matrix. Each kind has a test, so that none is lost unseen."""

import numpy as np
import pytest

import reference
from streamcss import reconstruction_error, select, selection_error
from streamcss_adapters import synthetic
from support import families, panel, r_squared, share_held

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def error(matrix, guess):
    """The columns' means give 1."""
    return np.linalg.norm(matrix - guess) / np.linalg.norm(matrix - matrix.mean(axis=0))


def smooth(kind, seed):
    random, x = np.random.default_rng(seed), np.linspace(0, 1, 120)[:, None]
    if kind == "decays":
        return np.exp(-x * random.uniform(0, 25, 160))
    if kind == "peaks":
        return 1 / (1 + ((x - random.random(160)) / 0.5) ** 2)
    return np.sin(x * random.uniform(1, 14, 160) + random.random(160))


def answers(seed, n_rows, n_cols):
    """0 or 1, by each row's ability and each column's difficulty."""
    random = np.random.default_rng(seed)
    ability, difficulty = 1.5 * random.normal(size=(n_rows, 1)), 1.5 * random.normal(size=n_cols)
    return (random.logistic(size=(n_rows, n_cols)) < ability - difficulty) * 1.0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [1e-2, 1e-6])
def test_low_rank_with_little_noise_is_recovered_to_near_the_noise(noise, seed):
    matrix = synthetic.low_rank((120, 160), 8, noise=noise, seed=seed)
    result = select(matrix, 8, budget=0.2, seed=seed)
    assert error(matrix, result.complete().values) < 2.5 * noise
    assert error(matrix, result.reconstruct()) < 3 * noise
    assert 0.83 < share_held(result.complete(), matrix) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["decays", "peaks", "waves"])
def test_a_smooth_matrix_is_filled_about_as_well_as_by_cross_approximation(kind):
    ratios, held = [], []
    for seed in range(3):
        matrix = smooth(kind, seed)
        table = select(matrix, 7, budget=0.2, seed=seed).complete()
        plain = reference.cross_approximation(matrix, 7)
        ratios.append(error(matrix, table.values) / error(matrix, plain))
        held.append(share_held(table, matrix))
    assert np.median(ratios) < 1
    assert 0.85 < np.mean(held) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(150, 24), (60, 40), (40, 200)])
def test_a_thin_table_is_filled_no_worse_than_by_row_and_column_effects(shape):
    ratios = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        matrix = random.normal(size=(shape[0], 1)) * random.uniform(0.6, 1.4, shape[1])
        matrix += random.normal(size=shape[1]) + 0.6 * random.normal(size=shape)
        holes = np.where(random.random(shape) < 0.1, matrix, np.nan)
        ours = select(holes, 2, budget=1.0, center=True, seed=seed).complete().values
        plain = reference.row_and_column_effects(holes)
        ratios.append(error(matrix, np.where(np.isnan(ours), plain, ours)) / error(matrix, plain))
    assert np.mean(ratios) < 1.03


@pytest.mark.slow
@pytest.mark.parametrize("whole_columns", [False, True])
def test_more_chosen_columns_than_rows_is_ordinary(whole_columns):
    old, new = np.split(answers(0, 124, 150), [24])
    result = select(old, 30, budget=1.0, center=True, whole_columns=whole_columns, seed=0)
    prediction = result.predict(panel(new, result))
    assert (len(result.columns), result.stop_reason) == (30, "n_columns")
    assert 0 <= prediction.low.min() <= prediction.high.max() <= 1
    assert share_held(prediction, new) > 0.83
    assert r_squared(new, prediction.values, old) > 0.35


@pytest.mark.slow
def test_all_the_cells_predict_no_worse_than_a_part_of_them():
    old, new = np.split(answers(1, 140, 200), [40])
    figures = []
    for budget in (0.4, 1.0):
        result = select(old, 25, budget=budget, center=True, whole_columns=False, seed=0)
        figures.append(r_squared(new, result.predict(panel(new, result)).values, old))
    assert figures[1] > figures[0] - 0.02


def test_a_column_that_is_a_multiple_of_another_leaves_the_intervals_sane():
    matrix = 50 + 3 * np.random.default_rng(0).normal(size=(130, 6))
    matrix[:, 5] = 2 * matrix[:, 0]
    result = select(matrix[:30], 5, budget=1.0, center=True, seed=0)
    new = np.where(np.arange(6) < 2, matrix[30:], np.nan)
    prediction = result.predict(new)
    assert (prediction.high - prediction.low).max() < 8 * matrix[:, 1].std()
    assert share_held(prediction, matrix[30:], np.arange(6) < 5) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_without_noise_a_row_that_lacks_a_chosen_cell_is_not_certain(seed):
    old, new = np.split(synthetic.low_rank((190, 30), 3, seed=seed), [90])
    result = select(old, 3, budget=0.7, seed=0)
    rows = panel(new, result)
    rows[:, result.columns[0]] = np.nan
    assert share_held(result.predict(rows), new) > 0.8


@pytest.mark.parametrize("seed", range(4))
def test_genotypes_that_explain_each_other_are_no_proof_of_an_exact_fit(seed):
    random = np.random.default_rng(seed)
    blocks = [random.integers(2, size=(4, 20))[random.integers(4, size=(2, 80))] for _ in range(8)]
    matrix = np.hstack([block.sum(axis=0) for block in blocks]) - 1.0
    result = select(matrix, 10, budget=0.17, seed=seed)
    assert error(matrix, result.complete().values) < 1
    assert error(matrix, result.reconstruct()) < 1.1


@pytest.mark.parametrize("seed", range(3))
def test_as_many_columns_as_factors_are_chosen_so_that_they_do_not_amplify_the_noise(seed):
    matrix = synthetic.low_rank((60, 120), 10, noise=1e-4, seed=seed)
    assert selection_error(matrix, select(matrix, 10, budget=0.3, seed=seed)) < 3e-4


def test_intervals_are_wider_in_rows_that_vary_more():
    sizes = np.where(np.arange(500) % 4, 1.0, 4.0)[:, None]
    old, new = np.split(families(0, (500, 80)) * sizes, [200])
    result = select(old, 10, budget=0.35, center=True, seed=0)
    for prediction, truth in ((result.complete(), old), (result.predict(panel(new, result)), new)):
        large = sizes[: len(truth)] > 1
        assert share_held(prediction, truth, large) > 0.72
        assert share_held(prediction, truth, ~large) < 0.975


@pytest.mark.slow
def test_factors_that_fit_single_rows_are_not_used_for_new_ones():
    old, new = np.split(1 + answers(2, 130, 700), [30])  # zeros and ones have another model
    result = select(old, 25, budget=1.0, center=True, whole_columns=False, seed=0)
    columns, table_model = np.array(result.columns), result._inference.model
    with_all = table_model.posterior(new[:, columns], columns).mean(np.arange(700))
    with_all[:, columns] = new[:, columns]
    ours = result.predict(panel(new, result)).values
    assert r_squared(new, ours, old) > r_squared(new, with_all, old) + 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_that_goes_on_from_the_last_keeps_its_precision(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(150, 8)) * np.logspace(0, -2, 8) @ random.normal(size=(8, 200))
    matrix += 1e-6 * random.normal(size=matrix.shape)
    result = select(matrix, 8, budget=0.2, seed=seed)
    assert result.estimated_error.value < 2 * error(matrix, result.reconstruct()) < 1e-5
    assert 0.83 < share_held(result.complete(), matrix) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_copies_of_a_large_column_are_not_paid_for_twice(seed):
    matrix = synthetic.coherent((50, 50), 8, repeats=20, noise=1e-4, seed=seed)
    norms = np.linalg.norm(matrix, axis=0)
    copies = np.flatnonzero(norms > 0.99 * norms.max())
    result = select(matrix, 8, budget=0.24, seed=seed, scale=False)
    assert np.isin(result.columns, copies).sum() == 1
    assert selection_error(matrix, result) < 5e-4


@pytest.mark.slow
def test_the_error_estimate_is_not_biased_by_buying_the_hardest_cells():
    random, ratios = np.random.default_rng(0), []
    noise = np.where(random.random((150, 1)) < 0.15, 1.5, 0.1) * random.normal(size=(150, 150))
    matrix = random.normal(size=(150, 4)) @ random.normal(size=(4, 150)) + noise
    for seed in range(10):
        result = select(matrix, 4, budget=0.4, seed=seed)
        ratios.append(result.estimated_error.value / reconstruction_error(matrix, result))
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
