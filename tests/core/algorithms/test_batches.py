"""Rounds that are a whole number of batches."""

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

from streamcss import ArgumentError, BudgetError, FollowUp, GreedySelection, plan, select
from support import answer, families

M = families(0, (50, 40))
PRICES = np.random.default_rng(0).uniform(0.2, 5, 40)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@given(
    batch=st.sampled_from([7, 24, 96, 384]),
    budget=st.sampled_from([0.15, 0.3, 0.6, 0.97, 1.0]),
    options=st.fixed_dictionaries(
        {},
        optional={
            "prices": st.just(PRICES),
            "whole_columns": st.just(False),
            "max_rounds": st.integers(2, 4),
            "target_error": st.just(0.6),
            "include": st.just([3]),
            "targets": st.just([1, 2, 5, 8]),
            "goal": st.just("mean"),
            "known": st.just(np.where(np.add.outer(range(50), range(40)) % 9, np.nan, M)),
        },
    ),
)
def test_every_round_but_the_last_is_whole_batches_within_all_limits(batch, budget, options):
    if "known" in options:
        rows, cols = np.nonzero(~np.isnan(options["known"]))
        options = options | {"known": (rows, cols, M[rows, cols])}
    try:
        algorithm = GreedySelection(M.shape, 3, budget=budget, batch=batch, seed=0, **options)
    except BudgetError:
        reject()
    requests = answer(algorithm, M)
    assert [len(each) % batch for each in requests[:-1]] == [0] * (len(requests) - 1)
    assert len(requests) <= options.get("max_rounds", 99)
    prices = options.get("prices", np.ones(40))
    assert sum(prices[each.cols].sum() for each in requests) <= budget * 50 * prices.sum() + 1e-6
    result = algorithm.result
    assert len(result.columns) == 3 or result.stop_reason == "target_error"
    assert not (options.get("whole_columns", True) and result.gaps.any())


def test_the_budget_is_used_and_the_plan_is_in_batches_too():
    algorithm = GreedySelection(M.shape, 3, budget=700, batch=96, seed=0)
    assert sum(map(len, answer(algorithm, M))) == 700
    rounds = plan(M.shape, 3, budget=700, batch=96).rounds
    assert sum(rounds) == 700
    assert {cells % 96 for cells in rounds[:-1]} == {0}


@pytest.mark.parametrize("money", [None, 600])
def test_a_follow_up_keeps_to_the_runs_batch(money):
    algorithm = GreedySelection(M.shape, 3, budget=0.3, batch=96, seed=0, prices=PRICES)
    answer(algorithm, M)
    sizes = list(map(len, answer(FollowUp(algorithm.result, 500, rounds=4, max_spend=money), M)))
    assert {cells % 96 for cells in sizes[:-1]} == {0}
    assert sum(sizes) == 500 if money is None else 96 < sum(sizes) < 500


def test_a_batch_that_the_budget_cannot_fill_is_refused():
    with pytest.raises(BudgetError) as refusal:
        GreedySelection(M.shape, 3, budget=400, batch=384)
    assert 384 < refusal.value.least <= 384 + 3 * 50
    with pytest.raises(ArgumentError, match="batch"):
        GreedySelection(M.shape, 3, budget=400, batch=0)


@pytest.mark.parametrize("budget", range(40, 48, 2))
def test_a_probe_that_is_cut_to_whole_batches_leaves_no_gap_in_the_kept_columns(budget):
    first = select(M[:15, :6], 3, budget=0.6, whole_columns=True, seed=0)
    earlier = {"known": first.measured, "grown_from": (first.shape, first.columns)}
    result = select(M[:21, :6], 3, budget=budget, batch=24, max_rounds=2, seed=0, **earlier)
    assert not result.gaps.any()
