"""0/1 data, whose predictions are probabilities."""

import pickle

import numpy as np
import pytest

from benchmark_data import right_and_wrong
from streamcss import select
from support import panel, share_held

SKILLS = np.r_[np.random.default_rng(0).uniform(-1.5, 1.5, 100), np.full(10, 4)]
OLD, LIKE, BETTER = np.split(right_and_wrong(2, (110, 150), SKILLS), [60, 100])
OPTIONS = {"budget": 0.6, "goal": "mean", "seed": 0}
RESULT = select(OLD, 30, **OPTIONS)


def brier(table, truth):
    return ((table.values - truth)[~table.measured] ** 2).mean()


def test_they_are_calibrated_never_certain_and_beat_the_linear_model():
    # With other numbers for its two values, the same data gets the linear model.
    linear = select(1 + OLD, 30, **OPTIONS)
    for truth, table, other in (
        (OLD, RESULT.complete(), linear.complete()),
        (LIKE, RESULT.predict(panel(LIKE, RESULT)), linear.predict(panel(1 + LIKE, linear))),
    ):
        chances, outcomes = table.values[~table.measured], truth[~table.measured]
        assert 0 < chances.min() <= chances.max() < 1
        fifths = np.array_split((chances - outcomes)[np.argsort(chances)], 5)
        assert np.mean([abs(fifth.mean()) for fifth in fifths]) < 0.04
        assert brier(table, truth) < brier(other, 1 + truth)
        assert 0.85 < share_held(table, truth) < 0.95


def test_a_row_beyond_the_old_ones_is_predicted_at_its_own_level():
    table = RESULT.predict(rows := panel(BETTER, RESULT))
    np.testing.assert_allclose(table.values.mean(axis=1), RESULT.row_means(rows).value, atol=0.04)
    assert table.values.mean() == pytest.approx(BETTER.mean(), abs=0.04)


def test_answers_that_contradict_the_model_give_a_mean_between_the_extremes():
    hard_first = np.argsort(OLD.mean(axis=0))
    rows = np.full((2, 150), np.nan)
    rows[0, hard_first[:20]], rows[0, hard_first[-20:]] = 1, 0
    rows[1, RESULT.columns] = np.arange(30) % 2
    assert np.abs(RESULT.predict(rows, confirmed=True).values.mean(axis=1) - 0.5).max() < 0.2


def test_data_that_the_linear_model_predicts_exactly_keeps_it():
    random = np.random.default_rng(0)
    copies = 1.0 * random.integers(0, 2, (80, 4))[:, random.integers(0, 4, 100)]
    table = select(copies, 4, budget=0.4, seed=0).complete()
    np.testing.assert_allclose(table.values, copies, atol=1e-4)


def test_a_stored_result_predicts_the_same():
    rows = panel(LIKE, RESULT)
    for stored in (RESULT.without_cells(), RESULT.worked_out()):
        found = pickle.loads(pickle.dumps(stored)).predict(rows)
        np.testing.assert_array_equal(found.values, RESULT.predict(rows).values)


def test_row_features_predict_a_row_that_has_no_answers():
    features = SKILLS[:100, None] + [0, 0.1] * np.random.default_rng(1).normal(size=(100, 2))
    result = select(OLD, 30, row_features=features[:60], **OPTIONS)
    values = result.predict(row_features=features[60:]).values
    assert 0 < values.min() <= values.max() < 1
    assert np.abs(values.mean(axis=1) - LIKE.mean(axis=1)).mean() < 0.05


@pytest.mark.slow
def test_a_benchmark_of_very_many_questions():
    matrix = right_and_wrong(0, (40, 11_000))
    result = select(matrix[:30], 10, budget=1.0, goal="mean", seed=0)
    table = result.predict(panel(matrix[30:], result))
    assert table.values[~table.measured].min() > 0 and table.values[~table.measured].max() < 1
    assert brier(table, matrix[30:]) < 0.92 * ((matrix[30:] - matrix[:30].mean(0)) ** 2).mean()
