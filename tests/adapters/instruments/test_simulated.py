import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.stats import kstest

from streamcss import ArgumentError, TransientError, svd_error
from streamcss_adapters import SimulatedMatrix, synthetic

M = synthetic.low_rank((50, 60), 4)
ROWS, COLS = np.indices(M.shape).reshape(2, -1)


async def test_every_container_gives_the_same_values_and_identity(tmp_path):
    np.save(tmp_path / "m.npy", M)
    mapped = np.load(tmp_path / "m.npy", mmap_mode="r")
    for matrix in (mapped, scipy.sparse.csr_array(M), scipy.sparse.lil_matrix(M), pd.DataFrame(M)):
        oracle = SimulatedMatrix(matrix)
        np.testing.assert_array_equal(await oracle.measure(ROWS, COLS), M.ravel())
        assert oracle.identity == SimulatedMatrix(M).identity != SimulatedMatrix(-M).identity


async def test_noise_is_gaussian_and_belongs_to_the_cell():
    values = await SimulatedMatrix(M, noise=0.5, seed=3).measure(ROWS, COLS)
    backwards = await SimulatedMatrix(M, noise=0.5, seed=3).measure(ROWS[::-7], COLS[::-7])
    other = await SimulatedMatrix(M, noise=0.5, seed=4).measure(ROWS, COLS)
    np.testing.assert_array_equal(backwards, values[::-7])
    assert kstest((values - M.ravel()) / 0.5, "norm").pvalue > 0.01
    assert abs(np.corrcoef(values, other)[0, 1]) < 0.1


async def test_failures_do_not_depend_on_the_order_of_calls():
    async def attempts(order):
        oracle, counts = SimulatedMatrix(M, failure_rate=0.3, seed=1), np.zeros(400)
        for cell in order:
            while True:
                counts[cell] += 1
                try:
                    await oracle.measure(ROWS[[cell]], COLS[[cell]])
                    break
                except TransientError:
                    pass
        return counts

    forwards = await attempts(range(400))
    np.testing.assert_array_equal(forwards, await attempts(reversed(range(400))))
    assert 1 - 400 / forwards.sum() == pytest.approx(0.3, abs=0.06)


async def test_indices_do_not_wrap():
    with pytest.raises(ArgumentError, match="row -1 is outside"):
        await SimulatedMatrix(M).measure([-1], [0])


def test_synthetic_matrices():
    assert np.linalg.matrix_rank(M) == 4
    assert np.linalg.norm(synthetic.low_rank(M.shape, 4, noise=0.1) - M) == pytest.approx(0.1, 0.05)
    coherent = synthetic.coherent(M.shape, 4, repeats=7)
    copies, counts = np.unique(coherent.round(12), axis=1, return_counts=True)
    assert counts.max() == 7
    assert np.linalg.norm(copies, axis=0).argmax() == counts.argmax()
    assert svd_error(coherent, 4) < 1e-12


@pytest.mark.parametrize("shape", [M.shape, M.shape[1:]])
def test_all_of_the_noise_counts_in_the_identity(shape):
    noise, other = np.full((2, *shape), 0.5)
    other.flat[-1] = 0.7
    whole = SimulatedMatrix(M, noise=other)
    assert whole.identity != SimulatedMatrix(M, noise=noise).identity
    corner = noise[:20, :30] if noise.ndim == 2 else noise[:30]
    assert whole.identity_of_part((20, 30)) == SimulatedMatrix(M[:20, :30], noise=corner).identity


def test_one_level_of_noise_has_the_identity_that_sessions_have_stored():
    assert (
        SimulatedMatrix(np.eye(3), noise=0.1, seed=4).identity
        == "sha256:f4a95b9eb3de122550b611d0e15c5167"
    )
