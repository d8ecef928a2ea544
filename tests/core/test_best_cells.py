"""The search for the best cells, and the follow-up that pays for them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import ArgumentError, FollowUp, Ledger, LimitError, drive, select
from streamcss.results.best_cells import WAYS
from support import Rig, answer, described, times_asked

M = described(0, (80, 70))[0]
M = M - M.min()
IS_TOP = np.quantile(M, 0.98) <= M


def first(matrix=M, **options):
    return select(matrix, 3, **{"budget": 0.15, "center": True, "seed": 0} | options)


def followed(result, by, cells=400, matrix=M, **options):
    answer(run := FollowUp(result, cells, by, **options), matrix)
    return run.result


FIRST = first()


@pytest.mark.slow
def test_each_way_finds_what_it_looks_for():
    masks = {by: followed(FIRST, by).complete().measured for by in WAYS}
    wanted = {
        "high": IS_TOP,
        "low": np.quantile(M, 0.02) >= M,
        "row-high": M.max(axis=1, keepdims=True) == M,
        "row-low": M.min(axis=1, keepdims=True) == M,
    }
    for by, cells in wanted.items():
        shares = {way: mask[cells].mean() for way, mask in masks.items()}
        assert shares[by] == max(shares.values()) > 0.65, by


@pytest.mark.slow
@pytest.mark.parametrize(("high", "low"), [("high", "low"), ("row-high", "row-low")])
def test_low_values_are_the_high_ones_of_the_negated_matrix(high, low):
    ours, negated = followed(FIRST, high), followed(first(-M), low, matrix=-M)
    np.testing.assert_array_equal(ours.complete().measured, negated.complete().measured)


@pytest.mark.slow
@pytest.mark.parametrize("by", WAYS)
@pytest.mark.parametrize("shift", [0, -100])
def test_targets_come_first_whatever_the_sign_of_the_data(by, shift):
    result = first(M + shift, targets=[5, 6, 7, 8, 9, 10])
    assert set(result.next_cells(20, by)[1]) <= {5, 6, 7, 8, 9, 10}
    assert len(result.next_cells(10**6, by)[0]) == M.size - len(result.measured)


@pytest.mark.parametrize("by", ["uncertainty", "high", "row-low"])
def test_a_dear_cell_must_be_worth_more(by):
    prices = np.where(np.random.default_rng(0).random(M.shape) < 0.5, 100.0, 1.0)
    cells = {"known": FIRST.measured, "budget": 0, "include": FIRST.columns}
    assert (prices[first(prices=prices, **cells).next_cells(40, by)] == 1).mean() > 0.9
    assert (prices[first(**cells).next_cells(40, by)] == 1).mean() < 0.75


def test_learning_between_rounds_finds_more():
    once, often = (followed(FIRST, "high", 150, rounds=n).complete().measured for n in (1, 8))
    assert often[IS_TOP].sum() > once[IS_TOP].sum()


async def test_it_is_driven_and_billed_like_any_other():
    prices = np.random.default_rng(0).uniform(1, 2, M.shape)
    frame = pd.DataFrame(M).add_prefix("c")
    start, rig, ledger = first(frame, prices=prices), Rig(M), Ledger()
    result = await drive(FollowUp(start, 103, "high"), rig, ledger=ledger)
    assert (rig.measured.sum(), result.cells_measured, rig.calls) == (103, 103, 5)
    assert not rig.measured[start.measured.rows, start.measured.cols].any()
    assert ledger.cost == pytest.approx((prices * rig.measured).sum())
    assert result.labels == start.labels
    assert result.estimated_error is not None
    with pytest.raises(LimitError):
        await drive(FollowUp(start, 103), Rig(M), ledger=Ledger(limit=50))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((M, 5), "starts from a Selection"),
        ((FIRST, 5, "best"), "by"),
        ((FIRST, -1), "budget"),
        ((FIRST, 5, "low", 0), "rounds"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ArgumentError, match=words):
        FollowUp(*arguments)


@pytest.mark.parametrize("sign", [1, -1])
def test_best_cells_keep_the_measured_apart_from_the_predicted(sign):
    best, table = FIRST.best_cells(5, "high" if sign > 0 else "low"), FIRST.complete()
    measured = np.sort(sign * M[table.measured])[::-1]
    np.testing.assert_array_equal(sign * best.found.values, measured[:5])
    np.testing.assert_array_equal(M[best.found.rows, best.found.cols], best.found.values)
    assert (best.threshold, best.reached) == (best.found.values[-1], 5)
    assert not table.measured[best.rows, best.cols].any()
    np.testing.assert_allclose(best.predicted.high, table.high[best.rows, best.cols])
    assert (sign * M[best.rows, best.cols] > np.quantile(sign * M, 0.9)).all()


@pytest.mark.slow
def test_hidden_hits_are_counted_even_if_the_model_cannot_foresee_them():
    random = np.random.default_rng(0)
    matrix = M + 30 * (random.random(M.shape) < 0.02)
    for result in (start := first(matrix, budget=0.3), followed(start, "high", matrix=matrix)):
        truth = ((matrix > 25) & ~result.complete().measured).sum()
        hidden = result.best_cells(threshold=25).hidden
        assert hidden.low <= truth <= hidden.high
        assert hidden.value == pytest.approx(truth, rel=0.5)
    assert first(budget=1.0).best_cells().hidden == (0, 0, 0)
    assert first(np.minimum(M, 4)).best_cells(threshold=5).hidden == (0, 0, 0)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(WAYS), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_any_options_no_cell_is_asked_twice_and_the_budget_is_kept(seed, by, data):
    random = np.random.default_rng(seed)
    matrix, rows, cols = described(seed, (20, 14), noise=random.choice([0, 0.3]))
    matrix = np.exp(matrix) * random.choice([1, 1e-12, 1e12]) * random.choice([1, 1, 0], 14)
    matrix[random.random(matrix.shape) < 0.05] = matrix[:, seed % 14] = np.nan
    every = {
        "goal": "mean",
        "scale": True,
        "log": True,
        "whole_columns": False,
        "prices": random.uniform(0, 3, 14).round(),
        "targets": [1, 2],
        "row_features": rows,
        "column_features": cols,
    }
    options = {name: value for name, value in every.items() if data.draw(st.booleans())}
    start, cells = (
        select(matrix, 2, budget=120, seed=seed, **options),
        random.choice([0, 3, 40, 999]),
    )
    asked = times_asked(answer(run := FollowUp(start, cells, by, 3), matrix), matrix.shape)
    asked[start.measured.rows, start.measured.cols] += 1
    assert asked.max() == 1 and min(cells, 40) <= run.result.cells_measured <= cells
    assert run.result.columns == start.columns
    value, low, high = run.result.best_cells(3, random.choice(["high", "low"])).hidden
    assert 0 <= low <= value <= high
