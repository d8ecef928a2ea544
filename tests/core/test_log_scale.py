"""`log=True`: values that span decades, handed over as they are."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcss import (
    ArgumentError,
    DataWarning,
    GreedySelection,
    RowStream,
    reconstruction_error,
    select,
)
from support import answer, families, panel, r_squared, share_held

LOGS = 1.5 * families(0, (350, 50)) - 2
M, NEW = np.exp(LOGS[:150]), np.exp(LOGS[150:])
COUNTS = np.random.default_rng(0).poisson(np.exp(LOGS + 2.5)) * 1.0
OPTIONS = {"budget": 0.4, "center": True, "seed": 0}
RESULT = select(M, 6, log=True, **OPTIONS)


def test_it_is_the_same_as_taking_logarithms_beforehand():
    given_logs = select(np.log(M), 6, **OPTIONS)
    assert RESULT.columns == given_logs.columns
    assert RESULT.estimated_r2 == pytest.approx(given_logs.estimated_r2)
    assert RESULT.estimated_error == pytest.approx(given_logs.estimated_error)
    np.testing.assert_allclose(RESULT.coefficients, given_logs.coefficients, atol=1e-9)
    np.testing.assert_allclose(RESULT.reconstruct(), np.exp(given_logs.reconstruct()))
    np.testing.assert_array_equal(RESULT.C, M[:, RESULT.columns])
    np.testing.assert_array_equal(RESULT.next_cells(20), given_logs.next_cells(20))
    new = panel(NEW, RESULT)
    for ours, theirs in (
        (RESULT.complete(), given_logs.complete()),
        (RESULT.predict(new), given_logs.predict(np.log(new))),
    ):
        for part in ("values", "low", "high"):
            np.testing.assert_allclose(getattr(ours, part), np.exp(getattr(theirs, part)))
    error = np.linalg.norm(M - RESULT.reconstruct()) / np.linalg.norm(M)
    assert reconstruction_error(M, RESULT) == pytest.approx(error)


@pytest.mark.slow
def test_zeros_are_ordinary_and_lie_within_their_intervals():
    old, new = np.split(COUNTS, [150])
    result = select(old, 6, log=True, **OPTIONS)
    assert (result.log_offset == 1).all()
    linear = result.intercept + np.log1p(result.C) @ result.coefficients
    np.testing.assert_allclose(result.reconstruct(), np.expm1(linear).clip(0), atol=1e-9)
    prediction = result.predict(panel(new, result))
    assert prediction.low.min() == 0
    assert share_held(prediction, new) == pytest.approx(0.9, abs=0.04)
    results = (select(old, 6, log=True, **OPTIONS | {"seed": seed}) for seed in range(8))
    assert np.mean([share_held(r.predict(panel(new, r)), new, new == 0) for r in results]) > 0.8


def test_a_limit_of_the_assay_comes_back_exactly():
    capped = np.minimum(M, 0.3)
    assert select(capped, 6, log=True, **OPTIONS).complete().high.max() == 0.3


def test_a_first_zero_in_a_new_row_is_a_small_value():
    rows = np.tile(panel(NEW[:1], RESULT), (2, 1))
    rows[:, RESULT.columns[0]] = 0, RESULT.measured.values.min() / 2
    values = np.delete(RESULT.predict(rows).values, RESULT.columns[0], axis=1)
    np.testing.assert_allclose(values[0], values[1])


def test_some_columns_alone_by_label():
    mixed = pd.DataFrame(np.hstack([M[:, :10], LOGS[:150, 10:]])).add_prefix("c")
    result = select(mixed, 6, log=mixed.columns[:10], **OPTIONS)
    assert result.columns == RESULT.columns
    assert np.isnan(result.log_offset).tolist() == [j >= 10 for j in range(50)]
    table, expected = result.complete().values, RESULT.complete().values
    np.testing.assert_allclose(table[:, :10], expected[:, :10], rtol=1e-6)
    np.testing.assert_allclose(table[:, 10:], np.log(expected[:, 10:]), atol=1e-6)
    with pytest.raises(ArgumentError, match="no such column: 'd1'"):
        select(mixed, 6, log=["d1"], **OPTIONS)


def test_a_negative_reading_is_kept_named_and_left_out():
    below, lacking, everything = M.copy(), M.copy(), OPTIONS | {"budget": 1.0}
    below[4, 7], lacking[4, 7] = -0.02, np.nan
    with pytest.warns(DataWarning, match=r"cell \(4, 7\) is -0.02: negative"):
        result = select(below, 6, log=True, include=[7], **everything)
    assert result.complete().values[4, 7] == -0.02
    assert np.isfinite(result.reconstruct()).all()
    assert (
        result.estimated_r2 == select(lacking, 6, log=True, include=[7], **everything).estimated_r2
    )
    with pytest.warns(DataWarning, match="column 7 in the new row 0 is -0.02"):
        values = result.predict(panel(below[4:5], result)).values
    assert values[0, 7] == -0.02
    assert np.delete(values, 7).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [M, M * 1e-9, COUNTS, np.minimum(M**2 * 300, 8)])
def test_skewed_values_get_the_log_scale(matrix):
    with warnings.catch_warnings(action="error"):
        result, given = select(matrix, 4, **OPTIONS), select(matrix, 4, log=True, **OPTIONS)
    assert (result.log, result.columns, given.notes) == (True, given.columns, [])
    assert "log scale" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix",
    [LOGS, LOGS + 20, LOGS > -2, 1 / (1 + np.exp(-2 * LOGS)), 100 / (1 + np.exp(-2 * LOGS))],
    ids=["signed", "positive", "answers", "fractions", "per cents"],
)
def test_other_values_do_not(matrix):
    assert not select(matrix, 4, **OPTIONS).notes


def test_it_survives_a_pickle():
    new = panel(NEW, RESULT)
    for result in (RESULT, RESULT.without_cells()):
        loaded = pickle.loads(pickle.dumps(result))
        np.testing.assert_array_equal(loaded.predict(new).high, RESULT.predict(new).high)
        np.testing.assert_array_equal(loaded.reconstruct(), RESULT.reconstruct())


def test_a_stream_stays_on_the_log_scale():
    everything, stream, rows = np.exp(LOGS), RowStream(RESULT, 12, 80, seed=0), []
    while (request := stream.next_request()) is not None:
        request.fulfil(everything[request.rows, request.cols])
        rows.append(stream.latest.values[0])
    frozen = RESULT.predict(panel(NEW[:80], RESULT)).values
    ours, theirs = (r_squared(LOGS[150:230], np.log(each), LOGS) for each in (rows, frozen))
    assert ours > theirs
    assert stream.r2 == pytest.approx(RESULT.estimated_r2.value, abs=0.12)
    assert stream.result.complete().low.min() > 0


@pytest.mark.slow
@given(st.integers(0, 10**6), st.data())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_any_other_options_predictions_are_ordered_and_never_negative(seed, data):
    random = np.random.default_rng(seed)
    matrix = COUNTS[:24, :14] * random.choice([1, 1e-12, 1e12]) * random.choice([1, 1, 0], 14)
    matrix[random.random(matrix.shape) < 0.05] = random.choice([np.nan, -1.0])
    every = {
        "center": True,
        "scale": True,
        "whole_columns": False,
        "prices": random.uniform(1, 3, 14),
        "targets": [1, 2],
        "max_rounds": 3,
    }
    options = {name: value for name, value in every.items() if data.draw(st.booleans())}
    result = select(matrix[:20], 2, budget=0.7, log=True, seed=seed, **options)
    if data.draw(st.booleans()):
        earlier = {"known": result.measured, "grown_from": (result.shape, result.columns)}
        answer(
            run := GreedySelection((24, 14), 2, budget=40, log=True, seed=0, **options, **earlier),
            matrix,
        )
        result = run.result
    for each in (result.complete(), result.predict(panel(matrix, result))):
        guessed = ~each.measured & ~np.isnan(each.values)
        assert ((each.low >= 0) & (each.low <= each.values) & (each.values <= each.high))[
            guessed
        ].all()
