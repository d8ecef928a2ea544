"""The model's numerics, beside the same done plainly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcss.data.spec import Spec
from streamcss.model import fit as fitting
from streamcss.model.bounds import natural_bounds
from streamcss.model.coefficients import Projection
from streamcss.model.evidence import Units
from streamcss.model.factors import Factors
from streamcss.model.fit import fit
from streamcss.model.posterior import Model
from streamcss.numerics.sample import Sample
from streamcss.readings.outliers import far_places
from streamcss_adapters import synthetic


def sample_of(holes):
    return Sample(holes.shape, np.arange(holes.size), holes.T.ravel(), scale=1.0)


def with_holes(matrix, share, seed=0):
    return np.where(np.random.default_rng(seed).random(matrix.shape) < share, np.nan, matrix)


def model_of(loadings, noise, covariances=None, unit=1.0):
    count, doubt = (
        len(noise),
        0 * noise if covariances is None else np.einsum("jaa->j", covariances),
    )
    factors = Factors(loadings[:0], loadings, noise, doubt, covariances)
    units, far = Units(1.0, np.zeros(count), np.ones(count) * unit), np.full(count, np.inf)
    return Model(factors, units, -far, far, np.ones(count, dtype=bool))


@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0, 0.9))
def test_the_posterior_agrees_with_the_normal_distributions_formula(seed, rank, share):
    random = np.random.default_rng(seed)
    loadings, noise = random.normal(size=(9, 1 + rank)), random.uniform(0.01, 1, 9)
    unit, weights, everything = random.uniform(0.1, 9, 9), random.normal(size=9), np.arange(9)
    cells = with_holes(random.normal(size=(5, 9)), share, seed)
    posterior = model_of(loadings, noise, unit=unit).posterior(cells, everything)
    means, deviations = posterior.mean(everything), posterior.deviation(everything)
    sums, sum_deviations = posterior.weighted_sum(weights)

    centre = loadings[:, 0] * unit
    covariance = (loadings[:, 1:] @ loadings[:, 1:].T + np.diag(noise)) * np.outer(unit, unit)
    for at, row in enumerate(cells):
        hole = np.isnan(row)
        precision, apart = np.linalg.inv(covariance[~hole][:, ~hole]), (row - centre)[~hole]
        gain = covariance[hole][:, ~hole] @ precision
        size = (5 + apart @ precision @ apart) / (5 + len(apart))  # as for Student's t
        left = size * (covariance[hole][:, hole] - gain @ covariance[~hole][:, hole])
        filled = row.copy()
        filled[hole] = centre[hole] + gain @ apart
        np.testing.assert_allclose(means[at, hole], filled[hole], atol=1e-8)
        np.testing.assert_allclose(deviations[at, hole] ** 2, np.diag(left), rtol=1e-7)
        assert sums[at] == pytest.approx(filled @ weights, abs=1e-7)
        assert sum_deviations[at] ** 2 == pytest.approx(weights[hole] @ left @ weights[hole])


def test_variances_in_turn_are_those_of_a_regression_that_gains_a_cell_at_a_time():
    random = np.random.default_rng(0)
    loadings, cells = random.normal(size=(4, 3)), random.normal(size=(7, 2))
    roots = random.normal(size=(4, 3, 3)) * np.array([0, 0, 1, 1])[:, None, None]
    covariances, noise = roots @ roots.swapaxes(1, 2), np.array([1e-10, 1e-10, 0.1, 0.2])
    posterior = model_of(loadings, noise, covariances).posterior(cells, np.arange(2))
    found = posterior.variance_in_turn(np.array([3]), np.ones((7, 1)), depth=7)[:, 0]

    scores = np.linalg.solve(loadings[:2, 1:], (cells - loadings[:2, 0]).T).T
    design, own = np.column_stack([np.ones(7), scores]), 0.2 * posterior.surprise
    precision, waiting = np.linalg.inv(covariances[3]), list(range(7))
    while waiting:
        variances = own + np.diag(design @ np.linalg.inv(precision) @ design.T)
        waiting.remove(row := max(waiting, key=variances.__getitem__))
        assert found[row] == pytest.approx(variances[row], rel=1e-5)
        precision += np.outer(design[row], design[row]) / own[row]


@pytest.mark.parametrize("holes_share", [0.0, 0.5])
@pytest.mark.parametrize("solver", ["dense", "large"])
def test_a_fit_finds_the_means_and_the_noise_that_made_the_data(solver, holes_share, monkeypatch):
    if solver == "large":
        monkeypatch.setattr(fitting, "_DENSE_LINES", 0)
        monkeypatch.setattr("streamcss.model.large_solver._CORE_NUMBERS", 0)
    random = np.random.default_rng(0)
    means, noise = 5 * random.normal(size=120), random.uniform(0.2, 0.8, 120)
    signal = random.normal(size=(300, 3)) @ random.normal(size=(3, 120)) + means
    holes = with_holes(signal + noise * random.normal(size=signal.shape), holes_share)
    model = fit(sample_of(holes), Spec(), np.arange(0))
    found = np.sqrt(model.factors.noise) * model.units.unit
    assert np.std(model.fitted(np.arange(120)) - signal) < 0.6 * noise.mean()
    assert np.corrcoef(found, noise)[0, 1] > 0.85
    assert np.median(found / noise) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("rank", [1, 4, 9])
def test_the_number_of_factors_follows_the_evidence(rank):
    holes = with_holes(synthetic.low_rank((80, 100), rank, noise=0.01), 0.5)
    assert rank <= fit(sample_of(holes), Spec(), np.arange(0)).factors.rank <= rank + 1


@pytest.mark.parametrize("center", [False, True])
def test_coefficients_are_the_least_squares_fit_of_the_filled_table(center):
    matrix, chosen = synthetic.low_rank((40, 50), 4, noise=0.3) - 0.01, np.array([7, 3, 20])
    holes = with_holes(matrix, 0.5)
    holes[:, chosen] = matrix[:, chosen]
    model = fit(sample_of(holes), Spec(center=center), chosen)
    filled = np.where(np.isnan(holes), model.fitted(np.arange(50)), holes)
    design = np.column_stack([np.full(40, float(center)), matrix[:, chosen]])
    found = Projection(sample_of(holes), lambda: model, chosen, center).coefficients(chosen)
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
    filled = sample.counts > 0
    for column, found in zip(holes.T[filled], sample.quantiles(0, 0.3, 1).T[filled], strict=True):
        assert found.tolist() == np.nanquantile(column, [0, 0.3, 1], method="nearest").tolist()


def test_wild_cells_are_few_and_alone():
    matrix = np.random.default_rng(0).random((30, 40))

    def wild(changed, by_column=False):
        return sample_of(changed).keys[far_places(sample_of(changed), by_column)].tolist()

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
    found = natural_bounds(
        sample_of(np.array([values], dtype=float)), False, np.zeros(len(values), bool)
    )
    assert (found[0][0], found[1][0]) == bounds
