import asyncio

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from streamcss import BudgetError, Ledger, drive
from streamcss_adapters.genetics.cover import Goal, TagCover, greedy_cover
from streamcss_adapters.genetics.linkage import links
from support import Rig


def panel(n_people, n_snps, seed, missing=0.02):
    """Each SNP is its neighbour with some haplotypes changed, or else starts a new block."""
    random, haplotypes = np.random.default_rng(seed), np.zeros((2 * n_people, n_snps))
    for j in range(n_snps):
        if j == 0 or random.random() < 0.15:
            frequency, change = random.uniform(0, 0.5), 1
        else:
            change = random.choice([0, 0.03, 0.1])
        new = random.random(2 * n_people) < frequency
        haplotypes[:, j] = np.where(random.random(2 * n_people) < change, new, haplotypes[:, j - 1])
    values = haplotypes[::2] + haplotypes[1::2] - 1
    return np.where(random.random(values.shape) < missing, np.nan, values)


def plain_r2(values):
    return np.nan_to_num(pd.DataFrame(values).corr().to_numpy() ** 2)


def plain_cover(chances, count):
    tags, best = [], np.zeros(len(chances))
    while len(tags) < count and (gains := np.maximum(chances - best, 0).sum(axis=1)).any():
        tags.append(int(gains.argmax()))
        best = np.maximum(best, chances[tags[-1]])
    return tags


def tags_of(oracle, count, budget, seed=0, coverage=None, ledger=None):
    stretches, goal = [range(oracle.shape[1])], Goal(coverage=coverage)
    run = TagCover(oracle.shape, count, stretches, goal, budget, seed)
    return asyncio.run(drive(run, oracle, ledger=ledger)).columns


@pytest.mark.parametrize(("n_people", "reach"), [(40, 3), (40, 200), (4200, 10)])
def test_links_are_the_pairs_within_reach_on_one_chromosome(n_people, reach):
    values, places = panel(n_people, 200, 0), np.arange(200)
    values[:, 7], values[:, 8] = 1, np.nan
    r2, second = plain_r2(values), places >= 150
    near = (abs(places[:, None] - places) <= reach) & (second[:, None] == second)
    found = links(values, [range(150), range(150, 200)], reach, 0.31).toarray()
    np.testing.assert_allclose(found, r2 * near * (r2 >= 0.31), atol=1e-6)


def test_the_heap_gives_the_same_tags_as_trying_every_snp():
    chances = np.random.default_rng(0).choice([0, 0, 0, 0, 0, 0.25, 0.5], (60, 60))
    np.fill_diagonal(chances, 1)
    assert list(greedy_cover(sparse.csr_array(chances))) == plain_cover(chances, 60)


def test_with_every_genotype_it_is_greedy_set_cover():
    values = panel(30, 200, 1)  # more tags than people, so they are linearly dependent
    expected = plain_cover(1.0 * (plain_r2(values) >= 0.8 - 1e-9), 45)
    assert len(expected) == 45
    assert tags_of(Rig(values), 45, 1.0) == expected


def test_it_covers_more_than_set_cover_on_the_same_pilot():
    gains = []
    for seed in range(8):
        values = panel(90, 400, seed)
        truth, tags = plain_r2(values) >= 0.8, tags_of(rig := Rig(values), 60, None, seed)
        pilot = values[rig.measured.all(axis=1)]
        plain = plain_cover(1.0 * (plain_r2(pilot) >= 0.8), 60)
        gains.append(truth[tags].any(axis=0).mean() - truth[plain].any(axis=0).mean())
    assert np.mean(gains) > 0.01


@given(
    st.integers(1, 40),
    st.integers(1, 50),
    st.none() | st.integers(1, 15),
    st.floats(0.05, 1),
    st.integers(0, 1000),
)
def test_the_budget_is_hard_and_only_measured_cells_count(n_people, n_snps, count, share, seed):
    values, coverage = panel(n_people, n_snps, seed), None if count else 0.9
    budget, rig, ledger = int(share * values.size), Rig(values), Ledger()
    try:
        tags = tags_of(rig, count, budget, seed, coverage, ledger)
    except BudgetError as error:
        assert budget < error.least and not rig.measured.any()
        budget = error.least
        tags = tags_of(rig, count, budget, seed, coverage, ledger)
    assert ledger.sent == rig.measured.sum() <= budget
    assert len(set(tags)) == len(tags) <= (count or n_snps)
    assert rig.measured[:, tags].all()
    assert (pd.DataFrame(values[:, tags]).nunique() > 1).all()
    others = np.where(rig.measured, values, panel(n_people, n_snps, seed + 1))
    assert tags_of(Rig(others), count, budget, seed, coverage) == tags
