"""Readings that are only bounds, such as >10."""

import pickle

import numpy as np
import pandas as pd
import pytest

from streamcss import ArgumentError, FollowUp, GreedySelection, RowStream, select
from streamcss_adapters import synthetic
from support import answer, panel

TRUTH = 100 * synthetic.low_rank((160, 50), 3, noise=0.25)
LIMIT = float(np.quantile(TRUTH, 0.6))
READ = np.minimum(TRUTH, LIMIT)
RESULT = select(READ[:120], 5, budget=0.35, seed=0, limits=(None, LIMIT))


def tables(result, read=READ):
    return (result.complete(), slice(120)), (
        result.predict(panel(read[120:], result)),
        slice(120, None),
    )


@pytest.mark.slow
@pytest.mark.parametrize("way", ["upper", "lower", "log"])
def test_intervals_hold_the_values_beyond_the_limit(way):
    turned = {"upper": np.positive, "lower": np.negative, "log": np.exp}[way]
    limits = (turned(LIMIT), None) if way == "lower" else (None, turned(LIMIT))
    result = select(turned(READ[:120]), 5, budget=0.35, seed=0, limits=limits, log=way == "log")
    for table, rows in tables(result, turned(READ)):
        held = (table.low <= turned(TRUTH[rows])) & (turned(TRUTH[rows]) <= table.high)
        assert held[table.measured].all()
        assert held[~table.measured].mean() > 0.85
        assert held[~table.measured & (TRUTH[rows] > LIMIT)].mean() > 0.85


def test_whatever_reaches_the_limit_is_open():
    for table, rows in tables(RESULT):
        guessed = ~table.measured
        assert (np.isinf(table.high) | (table.high < LIMIT)).all()
        assert (np.isinf(table.values) | (table.values < LIMIT))[guessed].all()
        assert table.low.max() == LIMIT
        np.testing.assert_array_equal(table.values[table.measured], READ[rows][table.measured])
        assert table.within_limits().high.max() == LIMIT


def test_the_model_tells_which_cells_lie_beyond():
    plain = select(READ[:120], 5, budget=0.35, seed=0)
    assert plain.columns == RESULT.columns
    for (ours, rows), (theirs, _) in zip(tables(RESULT), tables(plain), strict=True):
        right = [
            ((each.values >= LIMIT) == (TRUTH[rows] >= LIMIT)).mean() for each in (ours, theirs)
        ]
        assert right[0] > max(right[1] + 0.03, 0.85)


def test_a_mean_is_open_if_a_cell_may_pass_the_limit():
    for means, truth in (
        (RESULT.row_means(), TRUTH[:120]),
        (RESULT.row_means(READ[120:]), TRUTH[120:]),
    ):
        assert np.isinf(means.high).all()
        assert (means.low <= truth.mean(axis=1)).all()


def test_the_limits_pass_on():
    stream, hunt = RowStream(RESULT, 12, n_rows=5, seed=0), FollowUp(RESULT, 30, rounds=1)
    for run in (stream, hunt):
        answer(run, READ)
    small = pickle.loads(pickle.dumps(RESULT.without_cells()))
    np.testing.assert_array_equal(small.predict(READ[120:]).low, RESULT.predict(READ[120:]).low)
    for table in (stream.latest, hunt.result.complete(), small.predict(panel(READ, small))):
        assert np.isinf(table.high).any()


def test_limits_by_label():
    table = pd.DataFrame(np.where(np.arange(50) == 7, READ, TRUTH)).add_prefix("c")
    result = select(table, 3, budget=0.3, seed=0, limits=(None, {"c7": LIMIT}))
    assert np.flatnonzero(np.isinf(result.complete().high).any(axis=0)).tolist() == [7]


def test_a_limit_far_from_the_other_readings_is_not_set_aside():
    read = np.where(np.quantile(TRUTH, 0.95) < TRUTH, 999, TRUTH)
    result = select(read, 3, budget=0.3, seed=0, limits=(None, 999))
    assert not len(result.set_aside)
    assert not result.predict(read).set_aside.any()


@pytest.mark.parametrize("limits", [3, (1, 2, 3), (5, 1), ("low", 2), (None, [1, 2])])
def test_bad_limits_are_refused(limits):
    with pytest.raises(ArgumentError, match=r"limits must be \(lower, upper\)"):
        GreedySelection((20, 10), 2, budget=0.5, limits=limits)
