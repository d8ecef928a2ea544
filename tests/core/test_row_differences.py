"""The difference between two rows' means."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ttest_1samp

from benchmark_data import right_and_wrong
from streamcss import ArgumentError, DataWarning, NewRow, select
from streamcss_adapters import synthetic
from support import answer, panel

OLD, NEW = np.split(right_and_wrong(1, (240, 400)), [40])
RESULT = select(pd.DataFrame(OLD).add_prefix("m", axis=0), 20, budget=0.7, goal="mean", seed=0)


def at_random(count, seed=0, shape=NEW.shape):
    """0 in `count` cells of each row, and NaN in the others."""
    places = np.random.default_rng(seed).random(shape).argsort(axis=1)
    return np.where(places < count, 0, np.nan)


def retrained(rows, gained, lost):
    chance = np.random.default_rng(1).random(rows.shape)
    return np.where(rows == 1, chance > lost, chance < gained) * 1.0


@pytest.mark.slow
@pytest.mark.parametrize(("gained", "lost", "count"), [(0.1, 0, 50), (0.15, 0.05, 150)])
def test_it_sees_a_gain_as_often_as_the_paired_t_test_and_holds(gained, lost, count):
    better, holes = retrained(NEW, gained, lost), at_random(count)
    _, low, high = RESULT.row_differences(better + holes, NEW + holes)
    gaps, truth = (better - NEW)[holes == 0].reshape(-1, count), (better - NEW).mean(axis=1)
    plain = ttest_1samp(gaps, 0, axis=1, alternative="greater").pvalue < 0.05
    assert (low > 0).mean() >= plain.mean() - 0.01 > 0.3
    assert ((low <= truth) & (truth <= high)).mean() > 0.87


def test_rows_that_agree_on_a_few_answers_may_still_differ():
    row = NEW[:1] + at_random(30)[:1]
    (value,), (low,), (high,) = RESULT.row_differences(row, row)
    assert value == 0 and -low == pytest.approx(high) and 0.05 < high < 0.1


@pytest.mark.slow
def test_questions_that_were_chosen_in_turn_do_not_overstate_it():
    holes = np.full((40, 400), np.nan)
    for row, own in zip(NEW, holes, strict=False):
        for request in answer(NewRow(RESULT, row=0), row[None]):
            own[request.cols] = 0
    value, low, high = RESULT.row_differences(NEW[:40] + holes, NEW[40:80] + holes)
    truth = (gaps := NEW[:40] - NEW[40:80]).mean(axis=1)
    assert np.abs(value - truth).mean() < 0.7 * np.abs(np.nanmean(gaps + holes, 1) - truth).mean()
    assert ((low <= truth) & (truth <= high)).mean() > 0.8


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(30, 400))
def test_only_shared_columns_count_and_the_order_only_turns_the_sign(seed, count):
    first, second = NEW[:3] + at_random(count, seed, (3, 400)), NEW[3:6].copy()
    value, low, high = found = RESULT.row_differences(first, second)
    np.testing.assert_allclose(RESULT.row_differences(first, second + 0 * first), found)
    turned = RESULT.row_differences(second, first)
    np.testing.assert_allclose(turned, [-value, -high, -low], atol=1e-12)
    assert ((low <= value) & (value <= high)).all()


def test_whole_rows_a_part_and_one_of_the_runs_own_rows():
    np.testing.assert_allclose(
        RESULT.row_differences(NEW[:3], NEW[3], columns=slice(50)),
        [(NEW[:3] - NEW[3])[:, :50].mean(axis=1)] * 3,
        atol=1e-12,
    )
    own = np.where(RESULT.complete().measured[7], OLD[7], np.nan)
    for name in ("m7", 7):
        found = RESULT.row_differences(NEW[:3], name)
        np.testing.assert_array_equal(found, RESULT.row_differences(NEW[:3], own))


def test_the_targets_weigh_it_however_the_columns_were_drawn():
    weights = np.repeat([9.0, 1.0], 200)
    result = select(OLD, 40, budget=0.5, goal="mean", targets=weights, seed=0)
    better = np.c_[retrained(NEW[:60, :200], 0.5, 0), NEW[:60, 200:]]
    truth = np.average(better - NEW[:60], axis=1, weights=weights)
    for holes in (at_random(100)[:60], 0 * panel(better, result)):
        value = result.row_differences(better + holes, NEW[:60] + holes).value
        assert abs(np.mean(value - truth)) < 0.025


@pytest.mark.parametrize("log", [False, True])
def test_other_data_in_the_users_units(log):
    matrix = 1e9 * np.exp(20 * synthetic.low_rank((40, 60), 2, noise=0.1))
    result = select(matrix[:30], 8, budget=0.5, goal="mean", log=log, seed=0)
    found = result.row_differences(panel(1.1 * matrix[30:], result), matrix[30:])
    means = np.exp(np.log(matrix[30:]).mean(axis=1)) if log else matrix[30:].mean(axis=1)
    np.testing.assert_allclose(found.value, 0.1 * means, rtol=0.2)


def test_pairs_that_cannot_be_compared():
    first = NEW[:2].copy()
    first[1, 1:] = np.nan
    with pytest.warns(DataWarning, match="1 of 2 pairs of rows share fewer than two columns"):
        assert np.isnan(RESULT.row_differences(first, NEW[2]).value).tolist() == [False, True]
    with pytest.raises(ArgumentError, match="first has 2 rows and second 3"):
        RESULT.row_differences(NEW[:2], NEW[:3])
    with pytest.raises(ArgumentError, match="no such row: 'm99'"):
        RESULT.row_differences(NEW[:2], "m99")
