"""`complete`, `predict`, and the figures that say how far to trust them."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import (
    ArgumentError,
    BudgetError,
    DataWarning,
    ProtocolError,
    select,
    selection_error,
)
from support import METHODS, families, panel, r_squared, share_held

EVERYTHING = families(0, (400, 80)) + np.arange(80) / 40
M, NEW = EVERYTHING[:150], EVERYTHING[150:]
FRAME = pd.DataFrame(M).add_prefix("c").rename(index="r{}".format)
RESULT = select(FRAME, 8, budget=0.35, seed=0, center=True)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_fills_the_table_and_new_rows_with_honest_intervals(method):
    result = select(M, 8, budget=0.35, seed=0, method=method)
    table, cells, new = result.complete(), result.measured, result.predict(panel(NEW, result))
    assert table.measured.sum() == len(cells)
    for array in (table.values, table.low, table.high):
        np.testing.assert_array_equal(array[cells.rows, cells.cols], cells.values)
    np.testing.assert_array_equal(new.values[:, result.columns], NEW[:, result.columns])
    means = np.where(table.measured, M, M.mean(axis=0))
    assert r_squared(M, table.values, M) > r_squared(M, means, M) + 0.15
    truth, estimate = r_squared(NEW, new.values, M), result.estimated_r2
    assert estimate.value == pytest.approx(truth, abs=0.1)
    assert estimate.high - estimate.low < 0.25
    assert share_held(table, M) == pytest.approx(0.9, abs=0.05)
    assert share_held(new, NEW) == pytest.approx(0.9, abs=0.04)


def test_other_levels():
    results = [select(M, 8, budget=0.35, seed=seed) for seed in range(6)]
    for level in (0.5, 0.8, 0.99):
        held = [share_held(result.complete(level), M) for result in results]
        assert np.mean(held) == pytest.approx(level, abs=0.04)
        guess = RESULT.predict(panel(NEW, RESULT), level)
        assert share_held(guess, NEW) == pytest.approx(level, abs=0.05)


@pytest.fixture(scope="module")
def ten_seeds():
    return [select(M, 8, budget=0.35, seed=seed, center=True) for seed in range(10)]


@pytest.mark.slow
def test_a_row_without_cells_is_predicted_by_the_columns_means(ten_seeds):
    guesses = [result.predict(np.full(M.shape[1], np.nan)).values[0] for result in ten_seeds]
    assert np.abs(guesses - M.mean(axis=0)).mean() < 0.1


def test_a_row_is_predicted_from_whatever_cells_it_has():
    full = panel(NEW, RESULT)
    failed, richer = full.copy(), full.copy()
    failed[:, RESULT.columns[0]] = np.nan
    richer[:, ::3] = NEW[:, ::3]
    unseen = np.isnan(richer)
    predictions = [RESULT.predict(rows) for rows in (full * np.nan, failed, full, richer)]
    errors = [((each.values - NEW)[unseen] ** 2).mean() for each in predictions]
    widths = [(each.high - each.low)[unseen].mean() for each in predictions]
    assert (np.diff(errors) < 0).all()
    assert (np.diff(widths) < 0).all()
    np.testing.assert_allclose(RESULT.predict(richer[7]).values[0], predictions[3].values[7])


def test_rows_that_bend_are_predicted_better_than_by_any_linear_fit():
    random = np.random.default_rng(0)
    bent = np.maximum(random.normal(size=(900, 2)) @ random.normal(size=(2, 60)), 0)
    bent += 0.02 * random.normal(size=bent.shape)
    result = select(bent[:600], 3, budget=0.5, seed=0, center=True)
    design = np.column_stack([np.ones(300), bent[600:, result.columns]])
    linear = design @ np.linalg.lstsq(design, bent[600:], rcond=None)[0]
    ours = result.predict(panel(bent[600:], result)).values
    assert np.linalg.norm(ours - bent[600:]) < 0.8 * np.linalg.norm(linear - bent[600:])


def test_frames_go_by_label():
    some = pd.DataFrame(NEW[:2], index=["x", "y"]).add_prefix("c")[RESULT.labels[::-1]]
    expected = RESULT.predict(panel(NEW[:2], RESULT))
    frame = RESULT.predict(some).to_frame("high")
    assert (list(frame.index), list(frame.columns)) == (["x", "y"], list(FRAME.columns))
    np.testing.assert_allclose(frame, expected.high)
    np.testing.assert_allclose(RESULT.predict(some.loc["y"]).values, expected.values[1:])
    assert RESULT.complete().to_frame().index.equals(FRAME.index)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (NEW[:, :8], "have 8 columns, but the matrix has 80"),
        (pd.DataFrame({"c1": [1.0], "nope": [2.0]}), "no such column: 'nope'"),
        (pd.DataFrame([[1.0, 2.0]], columns=["c1", "c1"]), "column 'c1' twice"),
        (pd.DataFrame({"c1": ["high"]}), "does not hold real numbers"),
        (np.r_[np.inf, NEW[0, 1:]], r"cell \(0, 0\) of the new rows is infinite"),
    ],
)
def test_bad_rows_are_named(rows, words):
    with pytest.raises(ArgumentError, match=words):
        RESULT.predict(rows)


@pytest.mark.parametrize("level", [90, 1, 0, "0.9", np.nan])
def test_a_bad_level_is_named(level):
    with pytest.raises(ArgumentError, match="level must lie between 0 and 1"):
        RESULT.complete(level)


def test_parts_agree_with_the_whole():
    whole, part = RESULT.complete(), RESULT.complete(rows=["r9", 2, "r9"], columns=slice(5, 9))
    assert (part.row_labels, part.col_labels[0]) == (["r9", "r2", "r9"], "c5")
    for name in ("values", "low", "high", "measured"):
        np.testing.assert_allclose(getattr(part, name), getattr(whole, name)[[9, 2, 9], 5:9])
    with pytest.raises(ArgumentError, match="no such row: 150"):
        RESULT.complete(rows=[150])


@pytest.mark.parametrize("squash", [lambda m: m > 1, lambda m: 1 / (1 + np.exp(-3 * m))])
def test_bounded_data_stays_in_range(squash):
    result = select(squash(M), 6, budget=0.3, seed=0, center=True)
    for prediction in (result.complete(), result.predict(panel(squash(NEW), result))):
        assert 0 <= prediction.low.min() <= prediction.high.max() <= 1


def test_a_column_without_a_value_is_nan():
    result = select(np.where(np.arange(80) == 5, np.nan, M), 4, budget=0.3, seed=0)
    for prediction in (result.complete(), result.predict(panel(NEW, result))):
        assert np.isnan(prediction.values).any(axis=0).tolist() == [j == 5 for j in range(80)]
        assert np.isnan(prediction.low[:, 5]).all()
        assert not prediction.measured[:, 5].any()
    assert (result.next_cells(10**6)[1] == 5).sum() <= 3  # one more try, at most


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 14), st.integers(1, 14), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_odd_matrices_give_ordered_intervals(seed, n_rows, n_cols, data):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(n_rows, n_cols)).round(data.draw(st.sampled_from([-1, 0, 9])))
    matrix *= data.draw(st.sampled_from([1, 1e-200, 1e200]))
    matrix[random.random(matrix.shape) < data.draw(st.sampled_from([0, 0.3, 1]))] = np.nan
    options = {name: data.draw(st.booleans()) for name in ("center", "scale", "whole_columns")}
    count = data.draw(st.integers(1, n_cols))
    try:
        result = select(matrix, count, budget=0.7, seed=seed, **options)
    except BudgetError as error:
        result = select(matrix, count, budget=error.least, seed=seed, **options)
    valued = np.isin(np.arange(n_cols), result.measured.cols[~np.isnan(result.measured.values)])
    for each in (result.complete(), result.predict(panel(matrix, result))):
        assert ((each.low <= each.values) & (each.values <= each.high))[:, valued].all()
    assert len(result.r2_curve.value) == len(result.columns)
    assert len(result.r2_by_column.value) == n_cols
    assert np.isfinite(result.reconstruct()).all()


def true_r2_by_column(result):
    guess = result.predict(panel(NEW, result)).values
    return 1 - ((guess - NEW) ** 2).sum(axis=0) / ((NEW - M.mean(axis=0)) ** 2).sum(axis=0)


def test_r2_by_column_follows_the_truth(ten_seeds):
    pairs = ((result.r2_by_column.value, true_r2_by_column(result)) for result in ten_seeds)
    assert np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs]) > 0.85


def test_r2_by_column_and_by_number_of_columns():
    truth, (value, low, high) = true_r2_by_column(RESULT), RESULT.r2_by_column
    assert (value[RESULT.columns] == 1).all()
    assert ((low <= truth) & (truth <= high)).mean() > 0.85
    curve = RESULT.to_frame("r2_curve")
    assert tuple(curve.iloc[-1, 1:]) == RESULT.estimated_r2
    assert (np.diff(curve["value"][:5]) > 0).all()
    assert RESULT.to_frame("r2_by_column").index.equals(FRAME.columns)


def test_choosing_among_many_columns_of_noise_promises_nothing():
    noise, new = np.split(np.random.default_rng(0).normal(size=(130, 1500)), [30])
    result = select(noise, 5, budget=1.0, seed=0, center=True)
    truth = r_squared(new, result.predict(panel(new, result)).values, noise)
    assert truth - 0.02 < result.estimated_r2.value <= truth < 0.04  # from better means alone


def test_with_center_a_constant_changes_nothing():
    shifted = select(M + 300, 8, budget=0.35, seed=0, center=True)
    assert shifted.columns == RESULT.columns
    assert shifted.estimated_r2 == pytest.approx(RESULT.estimated_r2, abs=1e-6)
    assert shifted.estimated_error == pytest.approx(RESULT.estimated_error, abs=1e-6)
    np.testing.assert_allclose(shifted.complete().values - 300, RESULT.complete().values, atol=1e-5)
    np.testing.assert_allclose(shifted.reconstruct() - 300, RESULT.reconstruct(), atol=1e-5)
    assert not select(M, 8, budget=0.35, seed=0).intercept.any()


def test_with_center_and_scale_units_change_nothing():
    units, origins = 10.0 ** np.linspace(-4, 4, 80), np.arange(80.0) - 300
    plain, mixed = (
        select(matrix, 8, budget=0.35, seed=0, center=True, scale=True)
        for matrix in (M - 300, (M + origins) * units)
    )
    assert mixed.columns == plain.columns
    assert mixed.estimated_r2 == pytest.approx(plain.estimated_r2, abs=1e-5)
    back = mixed.complete().values / units - origins
    np.testing.assert_allclose(back, plain.complete().values + 300, atol=1e-4)


@pytest.mark.slow
def test_without_whole_columns_a_tall_matrix_needs_no_large_budget():
    tall = families(0, (20_000, 80))
    with pytest.raises(BudgetError):
        select(tall, 8, budget=10_000, seed=0, whole_columns=True)
    result = select(tall, 8, budget=10_000, seed=0, center=True, whole_columns=False)
    assert result.gaps.mean() > 0.98
    best = 1 - selection_error(tall, select(tall, 8, budget=1.0)) ** 2
    assert r_squared(tall, result.predict(panel(tall, result)).values, tall) > 0.85 * best


def test_a_wild_value_is_named_kept_and_left_out():
    typo, first = M.copy(), select(M, 8, budget=0.35, seed=0, center=True, max_rounds=2)
    row, col = first.measured.rows[500], first.measured.cols[500]
    typo[row, col] = 8309
    with pytest.warns(DataWarning, match=rf"cell \({row}, {col}\) is 8309"):
        result = select(typo, 8, budget=0.35, seed=0, center=True, max_rounds=2)
    assert len(set(result.columns) & set(first.columns)) >= 6
    assert result.estimated_error.value == pytest.approx(first.estimated_error.value, rel=0.1)
    assert result.complete().values[row, col] == 8309


def test_the_cells_to_measure_next():
    table = RESULT.complete()
    unsure, hits = RESULT.next_cells(200), RESULT.next_cells(200, by="value")
    for cells, worth in ((unsure, table.high - table.low), (hits, table.values)):
        np.testing.assert_allclose(worth[cells], np.sort(worth[~table.measured])[::-1][:200])
        assert not table.measured[cells].any()
    assert M[hits].mean() > M.mean() + 1.5 * M.std()

    unsure = RESULT.next_cells(1000)
    better = RESULT.updated((*unsure, M[unsure]))
    assert (better.columns, better.labels) == (RESULT.columns, RESULT.labels)
    after = better.complete()
    assert after.measured[unsure].all()
    errors = [((each.values - M)[~after.measured] ** 2).sum() for each in (after, table)]
    assert errors[0] < errors[1]
    with pytest.raises(ArgumentError, match="was measured as"):
        better.updated((*unsure, M[unsure] + 1))


@pytest.mark.parametrize("values", [[np.nan, 0.5], [0.5, np.nan], [0.5, 0.5]])
def test_a_cell_that_is_given_twice_keeps_its_one_value(values):
    row, col = np.argwhere(~RESULT.complete().measured)[0]
    cells = RESULT.updated(([row, row], [col, col], values)).measured
    assert cells.values[(cells.rows == row) & (cells.cols == col)].tolist() == [0.5]


def test_a_selection_without_its_cells_still_predicts():
    light = pickle.loads(pickle.dumps(RESULT.without_cells()))
    assert (light, light.estimated_r2) == (RESULT, RESULT.estimated_r2)
    new = panel(NEW, RESULT)
    np.testing.assert_array_equal(light.predict(new).low, RESULT.predict(new).low)
    np.testing.assert_array_equal(light.reconstruct(), RESULT.reconstruct())
    with pytest.raises(ProtocolError, match="without its cells"):
        light.complete()


def test_a_stored_answer_predicts_without_the_slow_import_of_scipy(monkeypatch):
    stored, rows = pickle.dumps(RESULT.worked_out()), panel(NEW, RESULT)
    table, new = RESULT.complete(), RESULT.predict(rows)
    monkeypatch.setitem(sys.modules, "scipy.special", None)  # importing it then fails
    np.testing.assert_allclose(pickle.loads(stored).complete().high, table.high)
    np.testing.assert_allclose(pickle.loads(stored).predict(rows).low, new.low)


def test_rows_that_are_taken_a_few_at_a_time_get_the_same_predictions(monkeypatch):
    def answers():
        table, new = RESULT.complete(), RESULT.predict(panel(NEW, RESULT))
        return table.values, table.low, new.values, new.high, *RESULT.row_means()

    at_once = answers()
    monkeypatch.setattr("streamcss.numerics.arrays.BLOCK", 300)
    for found, expected in zip(answers(), at_once, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
