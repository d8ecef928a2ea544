"""The model's numerics, beside the same done plainly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from streamcss.model.factor_model import FactorModel
from streamcss.model.fitting import Units, fit
from streamcss.model.reconstruction import Projection

from streamcss.model import fitting
from streamcss.model.extremes import natural_bounds, wild_places
from streamcss.numerics.sample import Sample
from streamcss_adapters import synthetic


def sample_of(holes):
    return Sample(holes.shape, np.arange(holes.size), holes.T.ravel(), scale=1.0)


def with_holes(matrix, share, seed=0):
    return np.where(np.random.default_rng(seed).random(matrix.shape) < share, np.nan, matrix)


@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0, 0.9))
def test_conditioning_agrees_with_the_normal_distributions_formula(seed, rank, share):
    random = np.random.default_rng(seed)
    loadings, noise = random.normal(size=(9, 1 + rank)), random.uniform(0.1, 1, 9)
    model = FactorModel(loadings, noise, np.empty((0, 1 + rank)), np.ones(9))
    cells, everything = with_holes(random.normal(size=(5, 9)), share, seed), np.arange(9)
    posterior = model.condition(cells, everything)
    means, variances = posterior.scores @ loadings.T, model.variances(posterior, everything)
    covariance = loadings[:, 1:] @ loadings[:, 1:].T + np.diag(noise**2)
    for row, mean, variance in zip(cells, means, variances, strict=True):
        hole = np.isnan(row)
        gain = covariance[hole][:, ~hole] @ np.linalg.inv(covariance[~hole][:, ~hole])
        left = covariance[hole][:, hole] - gain @ covariance[~hole][:, hole]
        expected = loadings[hole, 0] + gain @ (row - loadings[:, 0])[~hole]
        np.testing.assert_allclose(mean[hole], expected, atol=1e-9)
        np.testing.assert_allclose(variance[hole], np.diag(left), atol=1e-9)


@pytest.mark.parametrize(
    "limits", [None, (2**21, 4000), (3000, 2**17)], ids=["whole", "core", "tiny"]
)
def test_a_fit_finds_the_means_and_the_noise_that_made_the_data(limits, monkeypatch):
    if limits:
        monkeypatch.setattr(fitting, "DENSE_CELLS", limits[0])
        monkeypatch.setattr(fitting, "_MEASURED_CELLS", limits[1])
    random = np.random.default_rng(0)
    means, noise = 5 * random.normal(size=120), random.uniform(0.2, 0.8, 120)
    signal = random.normal(size=(300, 3)) @ random.normal(size=(3, 120)) + means
    holes = with_holes(signal + noise * random.normal(size=signal.shape), 0.5)
    model = fit(sample_of(holes), np.arange(0), Units())
    assert np.std(model.scores @ model.loadings.T - signal) < 0.6 * noise.mean()
    assert np.corrcoef(model.noise, noise)[0, 1] > 0.85
    assert np.median(model.noise / noise) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("center", [False, True])
def test_coefficients_are_the_least_squares_fit_of_the_filled_table(center):
    matrix, chosen = synthetic.low_rank((40, 50), 4, noise=0.3) + 0.1, np.array([7, 3, 20])
    holes = with_holes(matrix, 0.5)
    holes[:, chosen] = matrix[:, chosen]
    model = fit(sample_of(holes), chosen, Units(center))
    filled = np.where(np.isnan(holes), model.scores @ model.loadings.T, holes)
    design = np.column_stack([np.full(40, float(center)), matrix[:, chosen]])
    found = Projection(sample_of(holes), model, matrix[:, chosen], Units(center)).coefficients(
        chosen
    )
    expected = np.linalg.lstsq(design, filled, rcond=None)[0]
    np.testing.assert_allclose(np.vstack(found), expected, atol=1e-10)


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_a_samples_parts_and_figures(seed, share):
    random = np.random.default_rng(seed)
    holes = with_holes(random.normal(size=(12, 15)), share, seed)
    sample, rows, cols = sample_of(holes), random.permutation(12)[:5], np.array([2, 3, 11])
    masked = np.ma.masked_invalid(holes)
    np.testing.assert_array_equal(sample.dense(cols, rows), holes[rows][:, cols])
    np.testing.assert_array_equal(sample.of_columns(cols).dense(np.arange(3)), holes[:, cols])
    np.testing.assert_allclose(sample.moments[0], masked.mean(axis=0).filled(0), atol=1e-12)
    squares = (masked.var(axis=0) * masked.count(axis=0)).filled(0)
    np.testing.assert_allclose(sample.moments[1], squares, atol=1e-12)


def test_wild_cells_are_few_and_alone():
    matrix = np.random.default_rng(0).random((30, 40))

    def wild(changed, by_column=False):
        return sample_of(changed).keys[wild_places(sample_of(changed), by_column)].tolist()

    typo = matrix.copy()
    typo[4, 2], typo[5, 9] = 8309, -77
    assert wild(typo) == wild(typo, by_column=True) == [2 * 30 + 4, 9 * 30 + 5]
    units = 10.0 ** np.linspace(-5, 5, 40)
    assert (wild(typo * units), wild(typo * units, True)) == ([], wild(typo))
    assert wild(matrix) == wild(matrix * units, True) == wild(np.eye(30, 40) * units) == []
    large_column = matrix.copy()
    large_column[:, 0] = np.r_[500, 600, 700, np.full(27, np.nan)]
    assert wild(large_column) == []


@pytest.mark.parametrize(
    ("values", "bounds"),
    [
        ([0.2, 0.9, 0.5], (0, 1)),
        ([2, 90, 50], (0, 100)),
        ([2, 900, 50], (0, np.inf)),
        ([-2, 9, 5], (-np.inf, np.inf)),
        ([-1, -1, -1, 0, 3.7, 3.7, 3.7], (-1, 3.7)),
    ],
)
def test_natural_bounds(values, bounds):
    found = natural_bounds(sample_of(np.array([values], dtype=float)), by_column=False)
    assert (found[0][0], found[1][0]) == bounds
