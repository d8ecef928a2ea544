"""Prices, a limit on the panel, targets and unavailable cells."""

import itertools
import re

import anyio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcss import (
    ArgumentError,
    BudgetError,
    GreedySelection,
    Ledger,
    RowStream,
    drive,
    plan,
    select,
    selection_error,
)
from support import METHODS, Rig, answer, families, panel, r_squared, share_held, times_asked

EVERYTHING = families(0, (400, 60))
M, NEW = EVERYTHING[:120], EVERYTHING[120:]
PRICES = 10 ** np.random.default_rng(0).uniform(-1, 2, 60)


@pytest.mark.parametrize("seed", range(6))
def test_a_column_is_not_given_up_for_its_unavailable_cells(seed):
    lost = np.random.default_rng(seed).random((20, 16)) < 0.2
    prices = np.r_[np.full(13, 10.0), 1, 1, 1]  # only the last three fit into the panel
    options = {"prices": prices, "max_panel_price": 3, "unavailable": lost, "targets": [1, 2, 5]}
    result = select(M[:20, :16], 3, budget=40, whole_columns=False, seed=seed, **options)
    assert sorted(result.columns) == [13, 14, 15]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    st.integers(0, 10**6),
    st.floats(0.02, 1),
    st.sampled_from(["columns", "cells", "some free", "equal"]),
    st.none() | st.floats(1, 4),
    st.none() | st.integers(40, 300),
    st.fixed_dictionaries(
        {},
        optional={
            "whole_columns": st.just(False),
            "max_rounds": st.integers(2, 4),
            "target_error": st.just(0.5),
            "include": st.just([3]),
            "exclude": st.just([0, 1]),
            "targets": st.just([1, 2, 5]),
            "unavailable": st.just(np.random.default_rng(0).random((20, 16)) < 0.2),
        },
    ),
)
def test_no_spend_and_no_panel_passes_its_limit(seed, share, kind, slack, cells, options):
    random, matrix = np.random.default_rng(seed), families(seed, (20, 16))
    prices = 10 ** random.uniform(-2, 1, (20, 16) if kind == "cells" else 16)
    prices = {"some free": prices * (prices > 0.05), "equal": np.full(16, 0.1)}.get(kind, prices)
    each, options = np.broadcast_to(prices, (20, 16)), {**options, "prices": prices, "seed": seed}
    if slack:
        free = np.delete(each.mean(axis=0), [0, 1, 3])
        options["max_panel_price"] = slack * (np.sort(free)[:3].sum() + each[:, 3].mean())
    try:
        run = GreedySelection((20, 16), 3, budget=cells, max_spend=share * each.sum(), **options)
    except BudgetError as error:
        if not (least := re.search(r"money.*works is (\S+)", str(error))) or cells:
            return
        run = GreedySelection((20, 16), 3, max_spend=float(least[1]), **options)
    asked = times_asked(requests := answer(run, matrix), (20, 16))
    assert (asked * each).sum() <= run.max_spend * (1 + 1e-12)
    assert asked.sum() <= (cells or 320)
    assert len(requests) <= options.get("max_rounds", 99)
    assert not (asked * options.get("unavailable", 0)).any()
    columns = run.result.columns
    assert each.mean(axis=0)[columns].sum() <= options.get("max_panel_price", np.inf) * (1 + 1e-9)
    assert len(columns) == 3 or run.result.stop_reason != "no_candidates"
    assert run.seen.whole[columns].all() or not run.result.whole_columns
    assert run.result.whole_columns or "whole_columns" in options or run.result.notes


def test_equal_prices_change_nothing():
    priced = select(M, 5, budget=0.3, prices=np.full(60, 0.1), seed=0)
    assert priced == select(M, 5, budget=0.3, seed=0)


async def test_cheap_cells_are_sampled_more_and_plan_and_ledger_agree():
    options, ledger = {"budget": 0.1, "prices": PRICES, "seed": 0}, Ledger()
    result = await drive(GreedySelection(M.shape, 5, **options), Rig(M), ledger=ledger)
    counts, outline = np.bincount(result.measured.cols), plan(M.shape, 5, **options)
    assert ledger.cost == pytest.approx(counts @ PRICES)
    assert 0.97 * outline.cost < ledger.cost <= outline.cost == pytest.approx(12 * PRICES.sum())
    assert np.median(counts[PRICES < 1]) > 3 * np.median(counts[PRICES > 20])
    assert outline.cells == pytest.approx(result.cells_measured, rel=0.3)
    assert result.panel_price == pytest.approx(PRICES[result.columns].sum())


def limited_panels():
    matrix, prices = M[:, :14], PRICES[:14]
    allowed = [c for c in itertools.combinations(range(14), 3) if prices[list(c)].sum() <= 12]
    options = {"budget": 1.0, "prices": prices, "max_panel_price": 12}
    return matrix, allowed, [select(matrix, 3, seed=seed, **options) for seed in range(8)]


def test_a_limit_that_rules_out_the_best_panel_is_kept():
    matrix, allowed, results = limited_panels()
    assert all(tuple(sorted(result.columns)) in allowed for result in results)
    assert PRICES[select(matrix, 3, budget=1.0, seed=0).columns].sum() > 12


def test_the_panel_is_nearly_the_best_that_the_limit_allows():
    matrix, allowed, results = limited_panels()
    best = min(selection_error(matrix, columns) for columns in allowed)
    assert max(selection_error(matrix, result) for result in results) < 1.02 * best


@pytest.mark.parametrize("seed", range(12))
def test_the_panel_is_nearly_the_best_under_random_prices(seed):
    matrix, prices = families(seed, (40, 12)), 10 ** np.random.default_rng(seed).uniform(-1, 1, 12)
    limit = max(1.2 * np.sort(prices)[:3].sum(), 2.5 * np.median(prices))
    allowed = [c for c in itertools.combinations(range(12), 3) if prices[list(c)].sum() <= limit]
    result = select(matrix, 3, budget=1.0, prices=prices, max_panel_price=limit, seed=0)
    assert selection_error(matrix, result) < 1.02 * min(selection_error(matrix, c) for c in allowed)


def test_stand_ins_for_targets_and_estimates_that_refer_to_them():
    targets, common = [4, 9, 17, 33, 41, 58], {"budget": 0.4, "center": True, "seed": 0}
    aimed = select(M, 4, targets=targets, exclude=targets, **common)
    plain = select(M, 4, exclude=targets, **common)
    ours, theirs = (
        r_squared(NEW[:, targets], r.predict(panel(NEW, r)).values[:, targets], M[:, targets])
        for r in (aimed, plain)
    )
    assert ours > theirs + 0.1
    assert aimed.estimated_r2.low < ours < aimed.estimated_r2.high
    error = np.linalg.norm((aimed.reconstruct() - M)[:, targets]) / np.linalg.norm(M[:, targets])
    assert aimed.estimated_error.low < error < aimed.estimated_error.high
    assert np.isfinite(aimed.r2_by_column.value).all()
    assert set(aimed.next_cells(20)[1]) <= set(targets)


def test_every_form_of_an_option_means_the_same():
    frame = pd.DataFrame(M[:40, :12]).add_prefix("c")
    weights, mask = np.isin(range(12), [2, 7]), np.eye(40, 12, dtype=bool)
    for name, forms in {
        "targets": [[2, 7], ["c7", "c2"], weights, weights * 1, weights * 3.0, {"c2": 1, 7: 1}],
        "prices": [PRICES[:12], pd.Series(PRICES[:12], frame.columns)[::-1], [PRICES[:12]] * 40],
        "unavailable": [mask, np.nonzero(mask), np.argwhere(mask).tolist(), pd.DataFrame(mask)],
    }.items():
        runs = [select(frame, 3, budget=0.5, seed=0, **{name: form}) for form in forms]
        assert all(run == runs[0] for run in runs), name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prices": PRICES[:9]}, "each of the 60 columns"),
        ({"prices": PRICES - 1}, "not negative"),
        ({"prices": np.where(np.arange(60) == 7, np.nan, 1)}, "nan for column 7"),
        ({"prices": {0: 1.0}}, "has no price"),
        ({"prices": ["1"] * 60}, "must be numbers"),
        ({"max_spend": 5}, "max_spend needs prices"),
        ({"prices": PRICES, "max_spend": 5}, "least that works"),
        ({"prices": PRICES, "max_panel_price": 0.1}, "even the cheapest 5"),
        ({"targets": []}, "at least one column"),
        ({"targets": [60]}, "between 0 and 59"),
        ({"unavailable": M > 0, "budget": None}, "give a budget"),
        ({"unavailable": M}, "True and False"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ArgumentError, match=message):
        select(M, 5, **{"budget": 0.3} | options)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("name", ["prices", "targets", "unavailable", "max_spend"])
def test_the_other_methods_refuse(method, name):
    with pytest.raises(ArgumentError, match=f"{method} has no option {name}"):
        select(M, 5, budget=0.3, method=method, **{name: [1]})


@pytest.mark.slow
async def test_a_stream_keeps_to_the_limit_on_the_panel():
    start = select(M, 4, budget=0.3, prices=PRICES, max_panel_price=5, seed=0)
    changed = np.vstack([M, np.tile(NEW[:, ::-1] + np.arange(60), (2, 1))])
    result = await drive(RowStream(start, 30, seed=0), Rig(changed), ledger=(ledger := Ledger()))
    assert ledger.cost > 3 * ledger.sent
    assert set(result.columns) != set(start.columns)
    assert result.panel_price <= 5


async def test_a_series_is_never_read_against_its_index():
    backwards, limit = pd.Series(PRICES)[::-1], {"max_spend": 9000, "seed": 0}
    assert select(M, 3, prices=backwards, **limit) == select(M, 3, prices=PRICES, **limit)
    run = GreedySelection(M.shape, 3, prices=backwards.rename("c{}".format), **limit)
    with pytest.raises(ArgumentError, match="column 0 is 'c59' in prices, but 'c0'"):
        await drive(run, Rig(M, col_labels=[f"c{j}" for j in range(60)]))


def test_growth_keeps_the_limit_on_the_panel_when_prices_rise():
    first = select(M[:100], 3, budget=0.2, prices=PRICES, max_panel_price=3, seed=0)
    dearer = np.where(np.arange(60) == first.columns[0], 50, PRICES)
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns), "seed": 0}
    grown = select(M, 3, budget=600, prices=dearer, max_panel_price=3, **earlier)
    assert (len(grown.columns), grown.panel_price <= 3) == (3, True)


@pytest.mark.filterwarnings("ignore::streamcss.DataWarning")
def test_quiet_targets_do_not_set_the_other_columns_intervals():
    quiet, random = np.arange(60) < 12, np.random.default_rng(0)
    matrix = np.where(quiet, random.random((400, 60)) < 0.02, EVERYTHING)
    targets, held = np.flatnonzero(quiet).tolist(), []
    for seed in range(3):
        result = select(matrix[:250], 4, budget=0.3, targets=targets, exclude=targets, seed=seed)
        held.append(share_held(result.complete(), matrix[:250], ~quiet))
        held.append(share_held(result.predict(panel(matrix[250:], result)), matrix[250:], ~quiet))
    assert np.mean(np.reshape(held, (3, 2)), axis=0) == pytest.approx([0.9, 0.9], abs=0.04)


def test_the_later_rounds_also_prefer_cheap_cells():
    prices = np.where(np.arange(60) % 2, 1.0, 4.0)
    run = GreedySelection(M.shape, 4, budget=0.2, prices=prices, exclude=range(30), seed=0)
    later = np.concatenate([request.cols for request in answer(run, M)[1:-1]])
    never_candidates = later[later < 30]
    assert len(never_candidates) > 50
    assert np.mean(prices[never_candidates] == 1) > 0.75


def test_a_provisional_panel_keeps_to_the_limit_on_its_price():
    run = GreedySelection(M.shape, 4, budget=0.3, prices=PRICES, max_panel_price=2, seed=0)
    request = run.next_request()
    request.fulfil(M[request.rows, request.cols])
    result = anyio.run(run.current)
    assert (len(result.columns), result.panel_price <= 2) == (4, True)
    assert PRICES[select(M, 4, budget=0.3, seed=0).columns].sum() > 2


@pytest.mark.parametrize(
    ("options", "count"),
    [({"budget": 0.5, "max_panel_price": 3.5}, 2), ({}, 2)],
    ids=["the panel's price", "the budget"],
)
def test_a_cheap_dead_column_leaves_as_large_a_panel_as_the_limits_allow(options, count):
    matrix, prices = M[:40, :20].copy(), np.geomspace(1, 10, 20)
    matrix[:, 0] = np.nan
    if "max_panel_price" not in options:
        options = {"max_spend": 40 * prices[:3].sum() + prices[3:].sum() + 0.1}
    result = select(matrix, 3, prices=prices, seed=0, whole_columns=True, **options)
    assert (len(result.columns), result.gaps.any()) == (count, False)
    assert result.stop_reason == "no_candidates"
