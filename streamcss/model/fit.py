"""Fits the model to a sample of any size."""

from dataclasses import replace

import numpy as np

from streamcss.data.spec import Spec, limit_arrays
from streamcss.model import tuning
from streamcss.model.bounds import natural_bounds
from streamcss.model.dense_solver import solve_dense
from streamcss.model.evidence import Evidence, Units
from streamcss.model.factors import Factors, Prior
from streamcss.model.features import fit_empty_columns, fit_row_trend
from streamcss.model.kernel import MOST_ROWS, learn_correction
from streamcss.model.large_solver import solve_large
from streamcss.model.logistic_solver import with_logits
from streamcss.model.posterior import Model
from streamcss.model.transform import Transform, logged_columns
from streamcss.numerics.arrays import DENSE_CELLS, Ints, divide, evenly, with_intercept
from streamcss.numerics.sample import Sample
from streamcss.numerics.stacks import definite

_DENSE_LINES = 10_000  # rows and columns together, each of which has a covariance
_NO_NOISE = 1e-10  # a variance, in standard units


def modelled(sample: Sample, spec: Spec) -> tuple[Sample, Transform]:
    """The cells as the model is to see them, and the way back to the user's units."""
    transform = Transform.of(sample, spec)
    return transform.of_sample(sample), transform


def fit(
    sample: Sample,
    spec: Spec,
    chosen: Ints,
    *,
    n_columns: int = 0,
    start: Model | None = None,
    more_factors: bool = True,
) -> Model:
    """The model has room for `n_columns` columns, if that is more than are `chosen` so far.

    It is quicker from the `start` of an earlier fit to much the same cells, and then looks for
    `more_factors` than that had. The spec's limits must be transformed as the sample is.
    """
    (n_rows, n_cols), units = sample.shape, Units.of(sample, bool(spec.scale))
    rank = max(max(len(chosen), n_columns) + tuning.SPARE_FACTORS, tuning.FEWEST_FACTORS)
    last, fresh = _in_units(start, units) if start else None, tuning.FRESH_FACTORS * more_factors
    rows, everything = _rows_to_learn_from(sample, chosen), np.arange(n_cols)
    if any(spec.likeness) and _is_small(n_rows, n_cols):
        rows = sample.counts_beyond(chosen)[0]  # a stray cell says more, with features to go by
    limits = limit_arrays(spec.limits, n_cols) / sample.scale
    standard_limits = units.standard(limits, everything) if spec.limits else None
    evidence = Evidence(sample, units, chosen, rows, spec.likeness, standard_limits)

    if not len(rows):
        factors = Factors(np.ones((n_rows, 1)), np.zeros((n_cols, 1)), *np.ones((2, n_cols)))
    elif _is_small(len(rows), n_cols):
        factors = solve_dense(evidence, rows, everything, rank, last, fresh)
        factors = _with_all_rows(evidence, factors)
    else:
        factors = solve_large(evidence, rank, last, fresh)
    (of_rows, of_columns), has_values = spec.likeness, sample.counts > 0
    row_trend = of_rows and fit_row_trend(evidence, factors, of_rows)
    # With `scale`, the unit of an empty column is unknown.
    blend = None if spec.scale else of_columns and fit_empty_columns(evidence, factors, of_columns)
    if blend:
        has_values[blend.empty] = True

    bounds = natural_bounds(sample, bool(spec.scale), logged_columns(spec.log, n_cols))
    # A bound is a guess from the sample. Where there is no noise, the factors know better.
    is_exact = np.median(factors.own_variance) < _NO_NOISE
    floor, ceiling = np.where(np.isfinite(limits) | is_exact, limits, bounds)
    usual_errors = None
    if sample.errors is not None:
        (usual_errors,) = sample.with_values(sample.errors / sample.scale).quantiles(1 / 2)
    return Model(factors, units, floor, ceiling, has_values, None, row_trend, blend, usual_errors)


def as_logistic(model: Model, sample: Sample, spec: Spec, chosen: Ints) -> Model:
    """For a sample of zeros and ones, to which the `model` is fitted."""
    as_they_are = Units(1.0, np.zeros(sample.shape[1]), np.ones(sample.shape[1]))
    rows = _rows_to_learn_from(sample, chosen)
    return with_logits(model, Evidence(sample, as_they_are, chosen, rows, spec.likeness))


def with_panel(model: Model, sample: Sample, chosen: Ints, panel: Ints | None = None) -> Model:
    """With what its sample shows of rows that have only the `panel`, by default the `chosen`."""
    if model.logits:  # whose peers do the same job
        return model
    panel = chosen if panel is None else panel
    rows = evenly(well_measured_rows(sample, chosen), MOST_ROWS)
    evidence = Evidence(sample, model.units, chosen, rows)
    panel, prior = panel[model.has_values[panel]], model.row_trend and model.row_trend.own_rows
    return replace(model, correction=learn_correction(evidence, model.factors, panel, prior))


def well_measured_rows(sample: Sample, chosen: Ints) -> Ints:
    """The rows that have more than a stray cell or two outside the chosen columns."""
    rows, counts = sample.counts_beyond(chosen)
    return rows[counts >= tuning.THIN_ROW * divide(counts @ counts, counts.sum())]


def _rows_to_learn_from(sample: Sample, chosen: Ints) -> Ints:
    """Rows with only stray cells would take much time, so they are left out if they hold few."""
    rows, counts = sample.counts_beyond(chosen)
    well_measured = np.isin(rows, well_measured_rows(sample, chosen))
    if counts[well_measured].sum() < (1 - tuning.THIN_ROW) * counts.sum():
        return rows
    return rows[well_measured]


def _is_small(n_rows: int, n_cols: int) -> bool:
    return n_rows + n_cols <= _DENSE_LINES and n_rows * n_cols <= DENSE_CELLS


def _with_all_rows(evidence: Evidence, factors: Factors) -> Factors:
    """`factors` has the scores of the rows to learn from alone.

    The thin rows have the chosen columns, which show where the scores lie and how they spread.
    """
    chosen, rows, thin = evidence.chosen, evidence.rows, evidence.thin_rows()
    scores = with_intercept(np.zeros((evidence.sample.shape[0], factors.rank)))
    scores[rows] = factors.scores
    if not len(thin):
        return factors._replace(scores=scores)
    scores[thin], doubt = evidence.scores(factors.of_columns(chosen), thin, chosen)
    moment = len(rows) * np.eye(1 + factors.rank) + scores[thin].T @ scores[thin]
    moment[1:, 1:] += doubt
    # In these axes, the scores of all the rows together are standard normal.
    turn = np.linalg.cholesky(definite(moment / (len(rows) + len(thin))))
    _, loadings, noise, _, covariances, prior, limits = factors
    assert covariances is not None and prior
    scores, covariances = np.linalg.solve(turn, scores.T).T, turn.T @ covariances @ turn
    prior = Prior(prior.centre @ turn, turn.T @ prior.covariance @ turn, prior.sizes)
    variances = np.einsum("jaa->j", covariances)
    return Factors(scores, loadings @ turn, noise, variances, covariances, prior, limits)


def _in_units(model: Model, units: Units) -> Factors | None:
    """Its factors in other standard units. None if they are too far off to be a good start."""
    old, factors = model.units, model.factors
    growth = old.scale / units.scale
    if not 1e-6 < growth < 1e6:
        return None
    ratios = np.where(model.has_values, old.unit * growth / units.unit, 1.0)
    if not 1e-6 < ratios.min() <= ratios.max() < 1e6:
        return None
    moved = model.has_values * (old.offset * growth - units.offset) / units.unit
    loadings = factors.loadings * ratios[:, None]
    loadings[:, 0] += moved
    prior = factors.prior
    if prior is not None and model.has_values.any():
        ratio, shifts = np.median(ratios[model.has_values]), moved[model.has_values]
        centre, covariance = prior.centre * ratio, prior.covariance * ratio**2
        centre[0] += shifts.mean()
        covariance[0, 0] += shifts.var()
        prior = Prior(centre, covariance, prior.sizes)
    variances = factors.noise * ratios**2, factors.loading_variance * ratios**2
    limits = None if factors.limits is None else factors.limits * ratios + moved
    return Factors(factors.scores, loadings, *variances, None, prior, limits)
