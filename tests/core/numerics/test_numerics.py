import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

import reference
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.projection import least_squares, span
from streamcss.numerics.randomness import RandomSource, RowOrders
from streamcss.numerics.sample import Sample
from streamcss.numerics.spectrum import column_leverage


@given(st.lists(st.lists(st.integers(0, 200), unique=True), max_size=12))
def test_an_index_behaves_as_a_dict(batches):
    index, model = CellIndex(), {}
    for batch in batches:
        new = [key for key in batch if key not in model]
        model |= {key: key / 7 for key in new}
        index.add(np.array(new, dtype=np.int64), np.array(new) / 7)
        found, values = index.find(np.arange(201)[::-1])
        assert dict(zip(np.arange(201)[::-1][found], values[found], strict=True)) == model
    assert index.entries()[0].tolist() == sorted(model)


def test_an_index_keeps_its_entries_as_it_grows():
    keys, index = np.random.default_rng(0).permutation(400_000) * 1024, CellIndex()
    for batch in np.split(keys[:300_000], [1023, 1024, 5000, 100_000]):
        index.add(batch, batch / 7)
    found, values = index.find(keys)
    np.testing.assert_array_equal(found, np.arange(400_000) < 300_000)
    np.testing.assert_array_equal(values, np.where(found, keys / 7, np.nan))


@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0.6, 1))
def test_least_squares_agrees_with_lapack(seed, rank, rate):
    random = np.random.default_rng(seed)
    matrix, mask = random.normal(size=(30, 12)), random.random((30, 12)) < rate
    vectors, _ = span(random.normal(size=(30, rank)))
    sample = Sample(matrix.shape, np.flatnonzero(mask.T), matrix.T[mask.T], scale=1.0)
    coordinates, residuals = least_squares(sample, vectors, np.arange(12))
    fitted = reference.fit_on_samples(matrix, mask, vectors)
    np.testing.assert_allclose(vectors @ coordinates, fitted, atol=1e-9)
    np.testing.assert_allclose(residuals, (((matrix - fitted) * mask) ** 2).sum(axis=0))


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_leverage_agrees_with_the_svd(shape):
    block = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(column_leverage(block, 3), reference.leverage_scores(block, 3))
    assert column_leverage(np.outer(block[:, 0], block[0]), 3).sum() == pytest.approx(1)


def test_row_orders_are_permutations_that_favour_no_row():
    orders = RowOrders(RandomSource(0, "test"), (24, 3000))
    rows = orders.first(slice(0, 3000), np.full(3000, 24))[0].reshape(3000, 24)
    assert (np.sort(rows) == np.arange(24)).all()
    assert chisquare(np.bincount(rows[:, :5].ravel())).pvalue > 1e-3
    few = orders.first(slice(10, 12), np.array([3, 2]))[0]
    assert few.tolist() == [*rows[10, :3], *rows[11, :2]]


def test_the_random_stream_is_pinned():
    """Stored sessions resume and replay only while these numbers stay."""
    assert RandomSource(0, "probe").permutation(8).tolist() == [2, 0, 6, 7, 5, 4, 1, 3]
    assert RandomSource(7, "columns").uniform(1)[0] == 0.22270808016177968
