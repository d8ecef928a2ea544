"""A row's mean, and the columns that are chosen for it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import ArgumentError, DataWarning, GreedySelection, RowStream, plan, select
from streamcss_adapters import synthetic
from support import answer, described, panel


def benchmark(seed):
    """Answers of 60 weak models, of 30 more like them, and of 30 far better ones."""
    random = np.random.default_rng(seed)
    skill = np.r_[random.uniform(-3, 0, 90), random.uniform(2, 4, 30)][:, None]
    answers = 1.0 * (skill - 2.5 * random.normal(size=240) > random.logistic(size=(120, 240)))
    return answers[:60], answers[60:90], answers[90:]


def shrunk(old, **options):
    usual = {"budget": 0.4, "goal": "mean", "whole_columns": False, "seed": 0}
    return select(old, 30, **usual | options)


OLD, LIKE, BETTER = benchmark(0)
RESULT = shrunk(OLD)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("center", [False, True])
def test_new_rows_are_scored_better_than_by_random_columns_even_if_they_are_far_better(center):
    figures = []
    for seed in range(4):
        old, *kinds = benchmark(seed)
        result = shrunk(old, center=center)
        for new in kinds:
            truth, (value, low, high) = new.mean(axis=1), result.row_means(panel(new, result))
            # The mean absolute error of 30 columns that are drawn without replacement
            by_chance = np.sqrt(2 / np.pi * truth * (1 - truth) / 30 * (1 - 30 / 240))
            held = (low <= truth) & (truth <= high)
            figures.append([np.abs(value - truth).mean() / by_chance.mean(), held.mean()])
    ratios, held = np.reshape(figures, (4, 2, 2)).mean(axis=0).T
    assert ratios[0] < 0.9 and ratios[1] < 1.05
    assert (held > 0.85).all()


def test_columns_for_another_goal_say_which_rows_they_cannot_vouch_for():
    result = shrunk(OLD, goal=None, center=True)
    with pytest.warns(DataWarning, match="new row 0, and 29 more: it may lie beyond all the old"):
        result.row_means(panel(BETTER, result))
    usual = LIKE[np.abs(LIKE.mean(axis=1) - np.median(OLD.mean(axis=1))) < 0.07]
    with warnings.catch_warnings(action="error"):
        value = result.row_means(panel(usual, result)).value
    assert np.abs(value - usual.mean(axis=1)).mean() < 0.06


def test_so_does_a_panel_that_is_mostly_unmeasured():
    rows = panel(np.ones((1, 240)), RESULT)
    rows[:, RESULT.columns[10:]] = np.nan
    with pytest.warns(DataWarning, match="cannot vouch"):
        RESULT.row_means(rows)


@pytest.mark.slow
def test_the_runs_own_rows_and_rows_that_are_measured_whole():
    held = []
    for old in (benchmark(seed)[0] for seed in range(4)):
        (_, low, high), truth = shrunk(old).row_means(), old.mean(axis=1)
        held.append((low <= truth) & (truth <= high))
    assert np.mean(held) > 0.8
    np.testing.assert_allclose(RESULT.row_means().value, RESULT.complete().values.mean(axis=1))
    np.testing.assert_allclose(RESULT.row_means(BETTER), [BETTER.mean(axis=1)] * 3)


@pytest.mark.slow
def test_a_part_has_its_own_mean_and_a_wider_interval():
    held = []
    for seed in range(5):  # the rows of one run share its panel's luck
        old, like, rows = benchmark(seed)
        rows[:, :80] = like[:, :80]  # they fail one task
        result, truth = shrunk(old), rows[:, :80].mean(axis=1)
        whole, part = (result.row_means(panel(rows, result), columns=c) for c in (None, slice(80)))
        assert np.abs(part.value - truth).mean() < np.abs(whole.value - truth).mean() / 2
        assert (part.high - part.low).mean() > (whole.high - whole.low).mean()
        held.append((part.low <= truth) & (truth <= part.high))
    assert np.mean(held) > 0.85


def test_targets_are_weights_of_the_mean_and_of_the_choice():
    weights = np.repeat([8.0, 2.0, 0.0], 80)
    result = shrunk(OLD, targets=weights)
    counts = np.bincount(np.array(result.columns) // 80, minlength=3)
    assert counts.tolist() == pytest.approx([24, 6, 0], abs=3) and not counts[2]
    truth = np.average(BETTER, axis=1, weights=weights)
    np.testing.assert_allclose(result.row_means(BETTER).value, truth)
    assert np.abs(result.row_means(panel(BETTER, result)).value - truth).mean() < 0.08


def test_with_log_it_is_the_geometric_mean():
    matrix = np.exp(50 * synthetic.low_rank((40, 30), 2, noise=0.05))
    result = select(
        pd.DataFrame(matrix).add_prefix("c"), 6, budget=0.5, log=True, center=True, seed=0
    )
    np.testing.assert_allclose(result.row_means().value, np.exp(np.log(matrix).mean(1)), rtol=0.05)
    mixed = select(matrix, 6, budget=0.5, log=[0, 1], center=True, scale=True, seed=0)
    with pytest.raises(ArgumentError, match="different scales"):
        mixed.row_means()
    assert (mixed.row_means(columns=[0, 1]).low > 0).all()
    of_new_rows = mixed.row_means(matrix[:3], columns=[0, 1])
    np.testing.assert_allclose(of_new_rows.value, np.sqrt(matrix[:3, 0] * matrix[:3, 1]))


def test_it_takes_two_rounds_survives_a_pickle_and_keeps_its_panel_in_a_stream():
    assert len(plan(OLD.shape, 30, budget=0.4, goal="mean").rounds) == 2
    rows, stored = panel(BETTER, RESULT), pickle.loads(pickle.dumps(RESULT.without_cells()))
    np.testing.assert_array_equal(stored.row_means(rows), RESULT.row_means(rows))
    answer(stream := RowStream(RESULT, 40, n_rows=30, seed=0), np.vstack([OLD, LIKE]))
    assert set(stream.result.columns) == set(RESULT.columns)
    with pytest.raises(ArgumentError, match="goal"):
        shrunk(OLD, goal="median")


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_any_other_options_limits_hold_and_means_are_ordered(seed, data):
    random = np.random.default_rng(seed)
    matrix, rows, _ = described(seed, (24, 16), noise=random.choice([0, 0.3]))
    matrix = np.exp(matrix) * random.choice([1, 1e-12, 1e12]) * random.choice([1, 1, 1, 0], 16)
    matrix[random.random(matrix.shape) < 0.05] = np.nan
    prices = random.uniform(1, 3, 16)
    every = [
        {"center": True},
        {"scale": True} if seed % 2 else {"log": True},
        {"whole_columns": False},
        {"prices": prices, "max_panel_price": np.sort(prices)[:6].sum() + 3},
        {"targets": range(1, 12)},
        {"include": [2], "exclude": [3]},
        {"max_rounds": 2} if seed % 3 else {"target_error": 0.3},
    ]
    options = {"goal": "mean", "seed": seed}
    for each in every:
        options |= each if data.draw(st.booleans()) else {}
    result = select(matrix[:20], 6, budget=220, row_features=rows[:20], **options)
    assert result.cells_measured <= 220
    if data.draw(st.booleans()):
        options |= {"known": result.measured, "grown_from": (result.shape, result.columns)}
        answer(
            more := GreedySelection((24, 16), 6, budget=50, row_features=rows, **options), matrix
        )
        result = more.result
    assert len(set(result.columns)) == len(result.columns) > 0
    assert (result.panel_price or 0) <= options.get("max_panel_price", 0) + 1e-9
    for value, low, high in (result.row_means(), result.row_means(panel(matrix, result))):
        assert ((low <= value) & (value <= high)).all()
