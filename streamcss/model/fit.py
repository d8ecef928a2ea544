"""Fits the model to a sample of any size."""

from dataclasses import replace

import numpy as np

from streamcss.data.likeness import Sides
from streamcss.data.spec import Spec, limit_arrays
from streamcss.model import tuning
from streamcss.model.bounds import natural_bounds
from streamcss.model.dense_solver import Block, solve_dense
from streamcss.model.empty_columns import with_empty_columns
from streamcss.model.factors import Factors, Prior, condition
from streamcss.model.kernel import MOST_ROWS, learn_correction
from streamcss.model.large_solver import solve_large
from streamcss.model.logistic_solver import with_logits
from streamcss.model.posterior import Model
from streamcss.model.row_trend import with_row_trend
from streamcss.model.transform import Transform, logged_columns
from streamcss.model.units import Units
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, divide, evenly
from streamcss.numerics.sample import Sample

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
    last = None if start is None else _in_units(start, units)

    of_rows, of_columns = spec.likeness
    limits = limit_arrays(spec.limits, n_cols) / sample.scale
    standard_limits = units.standard(limits, np.arange(n_cols))

    def solve_block(block: Floats, rows: Ints, columns: Ints) -> Factors:
        fresh = tuning.FRESH_FACTORS * more_factors
        sides = Sides(of_rows and of_rows.take(rows), of_columns and of_columns.take(columns))
        ends = standard_limits[:, columns] if spec.limits else None
        known = units.variances(sample.dense_errors(columns, rows), columns)
        return solve_dense(
            Block(block, sides, ends, known), rank, last and last.of_columns(columns), fresh
        )

    rows = _rows_to_learn_from(sample, chosen)
    if any(spec.likeness) and n_rows * n_cols <= DENSE_CELLS and n_rows + n_cols <= _DENSE_LINES:
        rows = sample.counts_beyond(chosen)[0]  # a stray cell says more, with features to go by
    if not len(rows):
        factors = Factors(np.ones((n_rows, 1)), np.zeros((n_cols, 1)), *np.ones((2, n_cols)))
    elif len(rows) + n_cols <= _DENSE_LINES and len(rows) * n_cols <= DENSE_CELLS:
        columns = np.arange(n_cols)
        factors = solve_block(units.standard(sample.dense(columns, rows), columns), rows, columns)
        factors = _with_all_rows(factors, sample, units, rows, chosen)
    else:
        factors = solve_large(sample, units, rows, chosen, rank, solve_block, of_columns)
    row_trend, blend, has_values = None, None, sample.counts > 0
    if of_rows is not None and len(rows) and factors.rank:
        factors, row_trend = with_row_trend(factors, sample, units, of_rows, rows, chosen)
    if of_columns is not None and len(rows) and not spec.scale:  # or else their units are unknown
        factors, blend = with_empty_columns(factors, sample, units, of_columns, rows)
        if blend is not None:
            has_values[blend.empty] = True

    floor, ceiling = natural_bounds(sample, bool(spec.scale), logged_columns(spec.log, n_cols))
    # A bound is a guess from the sample. Where there is no noise, the factors know better.
    if np.median(factors.noise + factors.loading_variance) < _NO_NOISE:
        floor, ceiling = np.full(n_cols, -np.inf), np.full(n_cols, np.inf)
    floor, ceiling = np.where(np.isfinite(limits), limits, [floor, ceiling])
    return Model(
        factors, units, floor, ceiling, has_values, None, row_trend, blend, _usual_errors(sample)
    )


def as_logistic(model: Model, sample: Sample, spec: Spec, chosen: Ints) -> Model:
    """For a sample of zeros and ones, to which the `model` is fitted."""
    return with_logits(model, sample, _rows_to_learn_from(sample, chosen), spec.likeness)


def _usual_errors(sample: Sample) -> Floats | None:
    """Each column's median."""
    if sample.errors is None or not len(sample.keys):
        return None
    ordered = sample.errors[np.lexsort((sample.errors, sample.keys // sample.shape[0]))]
    middles = np.cumsum(sample.counts) - sample.counts // 2 - 1
    return np.asarray(ordered[middles] / sample.scale)


def with_panel(model: Model, sample: Sample, chosen: Ints, panel: Ints | None = None) -> Model:
    """With what its sample shows of rows that have only the `panel`, by default the `chosen`."""
    if model.logits:  # whose peers do the same job
        return model
    panel = chosen if panel is None else panel
    panel = panel[model.has_values[panel]]
    rows = evenly(well_measured_rows(sample, chosen), MOST_ROWS)
    cells = model.units.standard(sample.dense(panel, rows), panel)
    known = model.units.variances(sample.dense_errors(panel, rows), panel)
    correction = learn_correction(model.factors, cells, rows, panel, model.prior_of(rows), known)
    return replace(model, correction=correction)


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


def _with_all_rows(
    factors: Factors, sample: Sample, units: Units, rows: Ints, chosen: Ints
) -> Factors:
    """`factors` has the scores of these `rows` alone.

    The other rows have the chosen columns, which show where the scores lie and how they spread.
    """
    scores = np.zeros((sample.shape[0], 1 + factors.rank))
    scores[:, 0], scores[rows] = 1.0, factors.scores
    others = np.setdiff1d(np.flatnonzero(sample.row_counts), rows)
    if not len(others):
        return factors._replace(scores=scores)
    moment = len(rows) * np.eye(1 + factors.rank)
    for part, cells in sample.blocks(chosen, others):
        known = units.variances(sample.dense_errors(chosen, others[part]), chosen)
        found = condition(factors, units.standard(cells, chosen), chosen, known=known)
        scores[others[part]] = found.means
        moment += found.means.T @ found.means
        moment[1:, 1:] += np.tensordot(np.bincount(found.pattern), found.covariances, 1)
    moment /= len(rows) + len(others)
    return factors._replace(scores=scores).standardised(moment)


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
