"""A new row whose cells are chosen in turn."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmark_data import right_and_wrong
from streamcss import ArgumentError, DataWarning, Ledger, NewRow, drive, select
from support import Rig, answer, described, panel

SKILLS = np.r_[np.random.default_rng(0).uniform(-1.5, 1.5, 120), np.linspace(2.5, 3.5, 10)]
OLD, LIKE, BETTER = np.split(right_and_wrong(0, (130, 300), SKILLS), [60, 120])
RESULT = select(OLD, 30, budget=1.0, goal="mean", seed=0)


def scored(row, result=RESULT, *arguments, **options):
    """The algorithm at its end, and the columns of each request."""
    algorithm = NewRow(result, *arguments or (30,), **options)
    matrix = np.broadcast_to(row, algorithm.shape)
    return algorithm, [request.cols.tolist() for request in answer(algorithm, matrix)]


def joined(batches):
    return [column for batch in batches for column in batch]


def only(row, columns):
    return np.where(np.isin(np.arange(len(row)), columns), row, np.nan)


@pytest.mark.slow
def test_it_beats_the_panel_on_rows_like_the_old_and_its_intervals_hold():
    value, low, high = np.transpose([scored(row)[0].mean for row in LIKE])
    truth, fixed = LIKE.mean(axis=1), RESULT.row_means(panel(LIKE, RESULT)).value
    assert np.abs(value - truth).mean() < 0.85 * np.abs(fixed - truth).mean()
    assert ((low <= truth) & (truth <= high)).mean() > 0.85
    assert (high - low).mean() < (3.29 * np.sqrt(truth * (1 - truth) / 30)).mean()


@pytest.mark.slow
def test_with_a_width_it_stops_as_soon_as_it_can_and_its_intervals_hold():
    held = []
    for row in LIKE:
        algorithm, batches = scored(row, RESULT, 1.0, width=0.12)
        _, low, high = algorithm.mean
        before = NewRow(RESULT, known=only(row, joined(batches[:-1]))).mean
        assert high - low <= 0.12 < before.high - before.low
        held.append(low <= row.mean() <= high)
    assert np.mean(held) > 0.85


def test_it_says_if_the_cells_ran_out_before_the_width_was_reached():
    with pytest.warns(DataWarning, match="still wider than 0.01"):
        assert len(scored(LIKE[0], width=0.01)[1]) == 3


def test_a_row_beyond_the_old_ones_gets_the_even_panel():
    algorithm, batches = scored(BETTER[-1])
    assert set(joined(batches)) == set(RESULT.columns)
    assert algorithm.mean == pytest.approx(np.ravel(RESULT.row_means(panel(BETTER[-1:], RESULT))))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_it_makes_an_even_sample_of_its_own_after_a_run_with_another_goal():
    result = select(OLD[:30], 5, budget=0.6, seed=0)
    value = [scored(row, result, 40)[0].mean.value for row in BETTER]
    assert np.abs(value - BETTER.mean(axis=1)).mean() < 0.05


def test_from_answers_in_any_form_it_goes_on_as_if_it_had_asked_for_them():
    row = LIKE[np.argsort(LIKE.mean(axis=1))[30]]
    whole, batches = scored(row, RESULT, 25)
    assert [len(batch) for batch in batches] == [10, 10, 5]
    stored, done = pickle.loads(pickle.dumps(RESULT.without_cells())), batches[0] + batches[1]
    cells = scored(row, RESULT, 20)[0].measured
    for known in (only(row, done), {j: row[j] for j in done}, pd.Series(row)[done], cells):
        rest, last = scored(row, stored, 25, known=known)
        assert last == batches[2:] and rest.mean == whole.mean
    assert NewRow(RESULT, 15, known=cells).next_request() is None


def test_the_mean_and_the_prediction_follow_each_answer():
    algorithm = NewRow(RESULT)
    assert algorithm.mean.value == pytest.approx(OLD.mean(), abs=0.03)
    request = algorithm.next_request()
    request.part(np.arange(4)).fulfil(np.ones(4))
    assert algorithm.mean.value > OLD.mean() + 0.1
    assert np.flatnonzero(algorithm.latest.measured).tolist() == request.cols[:4].tolist()
    assert algorithm.latest.row_labels == [60] and (request.rows == 60).all()


def test_a_cell_that_cannot_be_measured_is_not_asked_for_again_and_a_code_is_set_aside():
    first = scored(LIKE[0])[1][0]
    lacking, coded = LIKE[0].copy(), LIKE[0].copy()
    lacking[first[:2]], coded[first[:2]] = np.nan, -999
    expected, batches = scored(lacking)
    assert len(set(joined(batches))) == 30
    with pytest.warns(DataWarning, match="2 of the new row's readings look wrong"):
        assert scored(coded)[0].mean == expected.mean


async def test_drive_takes_the_row_from_a_larger_matrix_or_from_an_oracle_of_its_own():
    rig, ledger, events = Rig(np.vstack([OLD, LIKE])), Ledger(), []
    result = await drive(
        algorithm := NewRow(RESULT, 30), rig, ledger=ledger, on_event=events.append
    )
    assert rig.measured[60].sum() == ledger.sent == result.cells_measured == 30
    assert result.shape == (61, 300) and result.columns == RESULT.columns
    await drive(alone := NewRow(RESULT, 30, row=0), Rig(LIKE[:1]), max_pending=5)
    assert algorithm.mean == alone.mean == scored(LIKE[0])[0].mean
    with pytest.raises(ArgumentError, match=r"row 60, but the oracle has 1 rows.*row="):
        await drive(NewRow(RESULT), Rig(LIKE[:1]))


def test_prices_targets_and_exclude():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(41, 3)) @ random.normal(1, 1, (3, 60))
    matrix += random.normal(size=matrix.shape)
    matrix[40] -= matrix[40].mean() - matrix.mean()
    prices, weights = np.tile([1.0, 20.0], 30), np.repeat([3.0, 1.0, 0.0], 20)
    options = {"prices": prices, "targets": weights, "exclude": [0, 2], "seed": 0}
    result = select(matrix[:40], 5, budget=0.6, goal="mean", **options)
    batches = scored(matrix[40], result, 20, 5)[1]
    assert prices[batches[2] + batches[3]].mean() < 5 and not {0, 2} & set(joined(batches))
    batches = scored(matrix[40], result, 60, 5, max_spend=100)[1]
    assert 80 < prices[joined(batches)].sum() <= 100
    known = only(matrix[40], batches[0])
    assert scored(matrix[40], result, 60, 5, max_spend=100, known=known)[1] == batches[1:]
    whole = NewRow(result, known=matrix[40]).mean
    assert whole == pytest.approx([np.average(matrix[40], weights=weights)] * 3)


def test_a_reading_with_a_large_known_error_counts_for_little():
    matrix = described(0)[0]
    result, means = select(matrix[1:], 6, budget=0.5, goal="mean", seed=0), []
    for shift, se in ((0, 0), (8, 50), (8, 0)):
        request = (algorithm := NewRow(result, 10)).next_request()
        is_first = np.arange(10) == 0
        request.fulfil(matrix[0, request.cols] + shift * is_first, se=se * is_first)
        means.append(algorithm.mean.value)
    assert abs(means[1] - means[0]) < abs(means[2] - means[0]) / 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch": 0}, "batch must be at least 1"),
        ({"width": -1}, "width must be above 0"),
        ({"width": 5}, "not in points"),
        ({"cells": "many"}, "cells must be"),
        ({"max_spend": 5}, "needs prices"),
        ({"known": LIKE[:2]}, "one row, not 2"),
        ({"known": np.ones(7)}, "have 7 columns"),
        ({"known": {300: 1.0}}, "between 0 and 299"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ArgumentError, match=words):
        NewRow(RESULT, **options)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 6), st.data())
def test_with_any_data_and_options_it_keeps_its_limits(seed, cells, batch, data):
    random = np.random.default_rng(seed)
    matrix, rows, _ = described(seed, (16, 14), noise=random.choice([0, 0.3]))
    matrix = [1.0 * (matrix > 0), matrix * 1e12, np.exp(matrix) * 1e-12, 0 * matrix][seed % 4]
    matrix[random.random(matrix.shape) < 0.05] = np.nan
    options = {"seed": seed}
    for each in (
        {"goal": "mean"},
        {"log": True} if seed % 4 == 2 else {"scale": True},
        {"prices": random.integers(0, 3, 14) + np.eye(14)[0]},
        {"targets": range(1, 10)},
        {"row_features": rows[:15]},
        {"limits": (None, np.nanmax(matrix) + 1e-20)},
    ):
        options |= each if data.draw(st.booleans()) else {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = select(matrix[:15], 3, budget=150, **options)
        algorithm, batches = scored(matrix[15], result, cells, batch)
        (value, low, high), table = algorithm.mean, algorithm.latest
        assert algorithm.result.complete().values.shape == (16, 14)
    asked = joined(batches)
    assert len(set(asked)) == len(asked) <= cells and max(map(len, batches)) <= batch
    assert low <= value <= high and np.isfinite(value)
    np.testing.assert_array_equal(
        table.values[table.measured], (v := matrix[15, sorted(asked)])[v == v]
    )
