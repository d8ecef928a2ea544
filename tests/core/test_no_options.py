"""What a run decides for itself, and that it claims no more than it has checked."""

import asyncio
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import (
    ArgumentError,
    FollowUp,
    GreedySelection,
    RowStream,
    drive,
    plan,
    select,
    selection_error,
)
from streamcss_adapters import synthetic
from support import Rig, answer, families, panel, r_squared

BASE = families(0, (200, 40))
PLAIN = {"center": False, "scale": False, "log": False, "whole_columns": True}
UNITS = np.where(np.arange(40) % 2, 1000.0, 1.0)
AMOUNTS = np.exp(1.5 * BASE)
X = np.linspace(0, 1, 100)[:, None]


def taken(result):
    return {name for name in ("center", "scale", "log") if getattr(result, name)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (BASE + 300, {"center"}),
        (BASE * UNITS, {"center", "scale"}),
        (BASE * np.where(np.arange(40) == 3, 100, 1), {"center", "scale"}),
        (AMOUNTS, {"center", "log"}),
        (np.random.default_rng(0).poisson(5 * AMOUNTS), {"center", "log"}),
        (2 ** np.clip(np.rint(2 * BASE), -3, 6), {"center", "log"}),
        (AMOUNTS * UNITS**2, {"center", "scale", "log"}),
    ],
    ids=["means", "units", "one large column", "amounts", "counts", "dilutions", "both"],
)
def test_it_takes_what_the_data_calls_for_and_says_so(matrix, expected):
    result = select(matrix, 4, budget=0.3, seed=0)
    assert taken(result) == expected
    assert (len(result.notes), result.warnings) == (len(expected), [])
    fixed = {"center": result.center, "scale": result.scale, "log": result.log}
    assert result == select(matrix, 4, budget=0.3, seed=0, **fixed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "matrix",
    [
        BASE,
        BASE > 0,
        1 / (1 + np.exp(3 - 2 * BASE)),
        100 / (1 + np.exp(3 - 2 * BASE)),
        np.where(BASE > 1.8, 1, 0) + 0.01 * BASE[::-1],
        np.exp(-X * np.linspace(0, 25, 120)),
        1 / (3 + X + np.linspace(0, 1, 120)),
    ],
    ids=["signed", "answers", "fractions", "per cents", "rare hits", "decays", "far field"],
)
def test_data_that_needs_nothing_is_taken_as_it_is(matrix):
    result = select(matrix, 4, budget=0.3, seed=0)
    assert result.notes == []
    assert result == select(matrix, 4, budget=0.3, seed=0, **PLAIN)


@pytest.mark.parametrize("price", [3, 1000])
def test_dollars_beside_ratings_and_per_cents(price):
    parts = np.exp(1.5 * BASE[:, :4]), 1200 + 90 * BASE[:, 4:8], 100 / (1 + np.exp(-BASE[:, 8:24]))
    table = pd.DataFrame(np.hstack([parts[0] * price, *parts[1:]])).add_prefix("c")
    result = select(table, 4, budget=0.4, seed=0)
    assert (result.scale, result.log) == (True, [0, 1, 2, 3])
    assert result.notes[0].startswith("Columns c0, c1, c2, c3 are modelled on the log scale")


@pytest.mark.parametrize("name", ["center", "scale", "log"])
def test_true_or_false_fixes_the_choice(name):
    for matrix, value in ((AMOUNTS * UNITS**2, False), (BASE + 10, True)):
        result = select(matrix, 3, budget=0.3, seed=0, max_rounds=2, **{name: value})
        assert (getattr(result, name), f"{name}=" in repr(result)) == (value, False)


def test_a_controller_hears_of_the_choice_after_the_first_round():
    events = []
    algorithm = GreedySelection(AMOUNTS.shape, 3, budget=0.3, seed=0)
    asyncio.run(drive(algorithm, Rig(AMOUNTS), on_event=events.append))
    names = [each["event"] for each in events if each["event"] in ("request", "scale_chosen")]
    assert (names.count("scale_chosen"), names.index("scale_chosen")) == (1, 1)


def test_the_scale_stays_through_growth_a_follow_up_a_stream_and_a_pickle():
    first = select(AMOUNTS[:120, :20], 3, budget=0.4, seed=0)
    wider = np.hstack([AMOUNTS[:120, :20], 5 + BASE[:120, 20:] / 9])  # too plain for logarithms
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
    runs = [
        GreedySelection(wider.shape, 3, budget=900, **earlier),
        GreedySelection(wider.shape, 3, budget=900, settled=first.settled, **earlier),
        FollowUp(first, 50, rounds=1),
        RowStream(first, 8, n_rows=10, seed=0),
    ]
    for run in runs:
        answer(run, AMOUNTS if isinstance(run, RowStream) else wider)
        assert pickle.loads(pickle.dumps(run.result)).notes == first.notes
        assert taken(run.result) == {"center", "log"}


def test_added_columns_with_both_signs_stay_off_the_log_scale():
    first = select(AMOUNTS[:, :30], 3, budget=0.4, seed=0)
    wider = np.hstack([AMOUNTS[:, :30], BASE[:, 30:]])
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
    result = select(wider, 3, budget=900, **earlier)
    assert (result.log, len(result.set_aside)) == (list(range(30)), 0)
    assert result.complete().values[:, 30:].min() < -1


def test_a_slightly_negative_reading_is_no_fault_on_a_log_scale_that_the_run_took():
    result = select(AMOUNTS[:150], 3, budget=0.3, seed=0)
    row = panel(AMOUNTS[150:151], result)
    row[0, result.columns[0]] = -0.01
    assert not result.predict(row).set_aside.any()


def test_a_mean_is_geometric_only_if_the_user_asked_for_logarithms():
    result, truth = select(AMOUNTS[:150], 3, budget=0.3, seed=0), AMOUNTS[150:].mean(axis=1)
    assert result.log
    for each in (result, pickle.loads(pickle.dumps(result.without_cells()))):
        np.testing.assert_allclose(each.row_means(AMOUNTS[150:], confirmed=True).value, truth)
    assert taken(select(AMOUNTS, 8, budget=0.3, seed=0, goal="mean")) == {"center"}


def test_means_of_counts_on_the_log_scale_with_scale():
    counts = np.random.default_rng(0).poisson(AMOUNTS * np.geomspace(0.5, 50, 40))
    result = select(counts, 8, budget=0.4, seed=0, goal="mean", log=True, scale=True)
    truth = np.exp(np.log(counts + 1).mean(axis=1)) - 1
    _, low, high = result.row_means()
    assert ((low <= truth) & (truth <= high)).mean() > 0.8
    with pytest.raises(ArgumentError, match="a mean needs one scale"):
        GreedySelection(counts.shape, 8, budget=0.4, goal="mean", log=[0, 1])


def test_rain_beside_temperatures_is_never_negative():
    weather = np.where(np.arange(40) < 10, np.maximum(BASE, 0), BASE)
    result = select(weather[:150], 4, budget=0.3, seed=0)
    for table in (result.complete(), result.predict(panel(weather[150:], result))):
        assert table.low[:, :10].min() == 0 > table.low[:, 10:].min(axis=0).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "units", [np.logspace(-80, 80, 40), np.where(np.arange(40) == 3, 1e170, 1.0)]
)
@pytest.mark.parametrize("scale", [True, None])
def test_units_of_any_size_make_no_difference(units, scale):
    usual = select(BASE, 4, budget=0.3, seed=0, scale=True)
    result = select(BASE * units, 4, budget=0.3, seed=0, scale=scale)
    assert result.r2_of_others == pytest.approx(usual.r2_of_others, abs=0.05)
    for ours, theirs in (
        (result.complete().values, usual.complete().values),
        (result.intercept + result.C @ result.coefficients, usual.reconstruct()),
    ):
        assert np.linalg.norm(ours / units - BASE) < 1.05 * np.linalg.norm(theirs - BASE)


@pytest.mark.parametrize("factor", [1e-290, 1e290])
def test_the_log_scale_reaches_to_the_ends_of_the_numbers(factor):
    usual, result = (select(AMOUNTS * f, 3, budget=0.3, seed=0, log=True) for f in (1, factor))
    np.testing.assert_allclose(result.complete().high / factor, usual.complete().high, rtol=1e-3)


# The budget


TALL = families(1, (800, 20))


@pytest.mark.parametrize(("count", "is_whole"), [(2, True), (5, True), (6, False), (8, False)])
def test_columns_are_whole_if_enough_is_left_to_choose_by(count, is_whole):
    result = select(TALL, count, budget=0.31, seed=0)
    assert (result.whole_columns, result.gaps.any()) == (is_whole, not is_whole)
    assert any("not measured in every row" in note for note in result.notes) != is_whole
    assert result.r2_of_others.low > 0
    assert plan(TALL.shape, count, budget=0.31).cells >= result.cells_measured


def test_a_square_table_keeps_its_whole_columns():
    assert GreedySelection((512, 512), 130, budget=0.3).spec.whole_columns


@pytest.mark.parametrize("density", [0.15, 0.5, 0.95])
@pytest.mark.parametrize("options", [{}, {"whole_columns": True, "include": [1]}])
def test_a_table_with_holes_needs_no_budget(density, options):
    random = np.random.default_rng(0)
    matrix = families(0, (300, 100))
    holes = np.where(random.random(matrix.shape) < density, matrix, np.nan)
    algorithm = GreedySelection(matrix.shape, 5, budget=0, known=holes, seed=0, **options)
    assert answer(algorithm, matrix) == []
    by_chance = np.mean([selection_error(matrix, random.permutation(100)[:5]) for _ in range(20)])
    assert len(algorithm.result.columns) == 5
    assert selection_error(matrix, algorithm.result.columns) < 0.97 * by_chance


# Claims


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([1, 1.05, 1.2, 1.5, 2]), st.booleans())
def test_no_small_budget_claims_an_r2_that_is_not_there(seed, share, whole):
    matrix = families(seed, (260, 60))
    old, new = matrix[:60], matrix[60:]
    least = GreedySelection(old.shape, 6, budget=1.0, whole_columns=whole).least_budget()
    result = select(old, 6, budget=int(share * least), whole_columns=whole, seed=seed)
    truth = r_squared(new, result.predict(panel(new, result)).values, old)
    assert result.estimated_r2 is None or (share > 1 and result.estimated_r2.low < truth + 0.1)


def test_a_column_that_cannot_be_scored_counts_as_not_predicted():
    matrix = synthetic.low_rank((80, 40), 2, noise=0.01)
    matrix[1:, 28:] = np.nan
    assert 0.5 < select(matrix, 2, budget=1.0, seed=0).r2_of_others.value < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("price_per_row", [4.5, 6])
def test_a_stream_does_not_take_unchecked_columns_on_trust(price_per_row):
    """The cheap columns are easy to predict, and the dear ones hard."""
    random, is_dear = np.random.default_rng(0), np.arange(40) >= 10
    matrix = random.normal(size=(500, 3)) @ random.normal(size=(3, 40))
    matrix += random.standard_t(3, size=(500, 40)) * np.where(is_dear, 0.6, 0.05)
    money = {"prices": np.where(is_dear, 100.0, 1.0), "max_panel_price": 4}
    stream = RowStream(
        select(matrix[:200], 4, budget=0.3, seed=0, **money), 8, 300, 0, price_per_row
    )
    answer(stream, matrix)
    guess = stream.result.predict(panel(matrix[200:], stream.result)).values
    guess = np.where(np.isnan(guess), matrix[:200].mean(axis=0), guess)
    estimate, truth = stream.estimated_r2, r_squared(matrix[200:], guess, matrix[:200])
    assert estimate.low < truth < estimate.high < 0.95
    assert stream.r2 == estimate.value
