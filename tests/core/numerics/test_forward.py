import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from streamcss.numerics.forward import Forward, best_among
from streamcss.numerics.low_rank import LowRankModel
from streamcss.numerics.randomness import Stream
from streamcss_adapters import synthetic


@st.composite
def blocks(draw):
    """Tall or wide, with singular values that fall by up to six orders of magnitude."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_rows, n_cols = draw(st.integers(9, 25)), draw(st.integers(9, 25))
    sizes = np.logspace(0, -draw(st.sampled_from([0, 2, 6])), 9)
    return random.normal(size=(n_rows, 9)) * sizes @ random.normal(size=(9, n_cols))


@given(blocks(), st.integers(1, 7))
def test_updated_gains_pick_what_trying_every_column_picks(block, count):
    picked = Forward(block, []).extend(count, np.ones(block.shape[1], dtype=bool))
    assert picked == reference.full_greedy(block, count)


@given(blocks(), st.integers(2, 5), st.sampled_from([7, None]))
def test_swaps_end_where_no_single_swap_helps(block, count, size):
    pool = list(range(block.shape[1]))[::-1][:size]
    chosen = best_among(block, None, pool, 1, count)
    assert (chosen[0], len(set(chosen) & set(pool))) == (pool[0], count)
    error = reference.selection_error(block, chosen)
    for place in range(1, count):
        for other in set(pool) - set(chosen):
            swapped = [*chosen[:place], other, *chosen[place + 1 :]]
            assert reference.selection_error(block, swapped) > 0.99 * error


def test_one_huge_row_does_not_spoil_the_filling_of_the_others():
    truth = synthetic.low_rank((60, 150), 3, noise=0.05)
    truth[0] = 1e3 * np.random.default_rng(1).normal(size=150) * truth.std()
    block = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, np.nan, truth)
    filled, _ = LowRankModel(block, 8, Stream(0, "test")).fill(block, 10)
    assert np.linalg.norm((filled - truth)[1:]) < 0.3 * np.linalg.norm(truth[1:])


def test_the_model_fills_holes_and_knows_how_well():
    truth = synthetic.low_rank((100, 150), 5, noise=0.3)
    holes = np.random.default_rng(0).random(truth.shape) < 0.6
    block = np.where(holes, np.nan, truth)
    filled, doubt = LowRankModel(block, 12, Stream(0, "test")).fill(block, 10)
    np.testing.assert_array_equal(filled[~holes], truth[~holes])
    error = ((filled - truth) ** 2).sum()
    assert error < 2 * 0.3**2 * 0.6  # twice the noise in the holes, which nothing can predict
    assert doubt.noise.sum() + doubt.along.sum() == pytest.approx(error, rel=0.5)
