import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import reference
from streamcss.numerics.forward import Forward
from streamcss.numerics.subset_search import best_among


@st.composite
def blocks(draw):
    """Tall or wide, with singular values that fall by up to six orders of magnitude."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_rows, n_cols = draw(st.integers(9, 25)), draw(st.integers(9, 25))
    sizes = np.logspace(0, -draw(st.sampled_from([0, 2, 6])), 9)
    return random.normal(size=(n_rows, 9)) * sizes @ random.normal(size=(9, n_cols))


@given(blocks(), st.integers(1, 7))
def test_updated_gains_pick_what_trying_every_column_picks(block, count):
    picked = Forward(block, []).extend(count, lambda _: np.ones(block.shape[1], dtype=bool))
    assert picked == reference.full_greedy(block, count)


@given(blocks(), st.integers(2, 5), st.sampled_from([7, None]))
def test_swaps_end_where_no_single_swap_helps(block, count, size):
    pool = list(range(block.shape[1]))[::-1][:size]
    chosen = best_among(block, np.zeros(block.shape[1]), pool[:1], np.array(pool[1:]), count)
    assert (chosen[0], len(set(chosen) & set(pool))) == (pool[0], count)
    error = reference.selection_error(block, chosen)
    for place in range(1, count):
        for other in set(pool) - set(chosen):
            swapped = [*chosen[:place], other, *chosen[place + 1 :]]
            assert reference.selection_error(block, swapped) > 0.99 * error
