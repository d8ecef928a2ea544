"""Learns the factors of a sample that is too large for the dense solver.

The rows get their scores from a dense core of the sample, and every column is then regressed on
the scores. All columns share one penalty, learnt by empirical Bayes from a few hundred of them.
Columns that were measured in the same rows thus share one solve, which is what makes it quick.
"""

import numpy as np

from streamcss.model.dense_solver import solve_dense
from streamcss.model.evidence import Evidence
from streamcss.model.factors import Factors
from streamcss.model.features import TrendLearner
from streamcss.model.starts import LEAST_NOISE, least_noise
from streamcss.model.tuning import FIRST_NOISE
from streamcss.numerics.arrays import (
    DENSE_CELLS,
    Floats,
    Ints,
    centred,
    divide,
    evenly,
    with_intercept,
)
from streamcss.numerics.projection import EXPLAINED, padded
from streamcss.numerics.sample import Batch
from streamcss.numerics.stacks import definite, inverse, row_dots, times

_CORE_NUMBERS = 2**19  # in the covariances of the core's columns, and as many in its rows'
_THIN = 0.1  # if fewer of the cells are measured, a part of the sample shows no factors
_LEARNING_COLUMNS, _LEARNING_STEPS = 250, 4


def solve_large(evidence: Evidence, rank: int, last: Factors | None, fresh: int) -> Factors:
    """The arguments are as for `solve_dense`."""
    sample, chosen, rows = evidence.sample, evidence.chosen, evidence.rows
    (n_rows, n_cols), lines = sample.shape, max(_CORE_NUMBERS // rank**2, 4 * rank)
    others = np.setdiff1d(np.arange(n_cols), chosen)
    if len(chosen) and sample.counts[others].sum() < _THIN * len(rows) * len(others):
        cells = evidence.block(np.arange(n_rows), chosen)[0]
        return _with_loadings(evidence, _principal_scores(cells))

    core_rows = evenly(rows, lines)
    columns = np.union1d(chosen, evenly(others, min(lines, DENSE_CELLS // len(core_rows))))
    block, known = evidence.block(core_rows, columns)
    if np.isnan(block).any() or known.any() or min(block.shape) < 2 * rank:
        core = solve_dense(evidence, core_rows, columns, rank, last, fresh)
    else:
        core = _principal_components(block, rank)
    scores = with_intercept(np.zeros((n_rows, core.rank)))
    scores[core_rows] = core.scores
    # Rows with next to nothing but the chosen columns are far quicker to score from those alone.
    for some, given in (np.setdiff1d(rows, core_rows), columns), (evidence.thin_rows(), chosen):
        in_given = core.of_columns(np.searchsorted(columns, given))
        scores[some] = evidence.scores(in_given, some, given)[0]
    prior = core.prior and core.prior._replace(sizes=np.ones(n_cols))
    return _with_loadings(evidence, scores)._replace(prior=prior)


def _with_loadings(evidence: Evidence, scores: Floats) -> Factors:
    factors = _regress_columns(evidence, scores, None)
    if not (likeness := evidence.likeness.columns):
        return factors
    learner = TrendLearner(likeness, evidence.sample.counts)
    learnt = learner.learn(factors.loadings[learner.teachers], np.eye(scores.shape[1]))
    return _regress_columns(evidence, scores, np.nan_to_num(learnt[1])) if learnt else factors


def _principal_components(block: Floats, rank: int) -> Factors:
    """A core without holes, and far larger than the rank, needs no sweeps."""
    means = block.mean(axis=0)
    vectors, sizes, axes = np.linalg.svd(block - means, full_matrices=False)
    # Noise alone gives singular values up to this (Marchenko and Pastur, 1967).
    deviation = np.sqrt(np.sum(sizes[rank:] ** 2) / np.prod(np.subtract(block.shape, rank)))
    edge = max(deviation * np.sqrt(block.shape).sum(), EXPLAINED * sizes[0])
    rank = int(np.sum(sizes[:rank] > edge))
    loadings = axes[:rank].T * sizes[:rank] / np.sqrt(len(block))
    noise = (axes[rank:].T ** 2) @ sizes[rank:] ** 2 / (len(block) - rank - 1)
    noise = np.maximum(noise, least_noise(np.mean(loadings**2, axis=0)))
    scores = with_intercept(vectors[:, :rank] * np.sqrt(len(block)))
    return Factors(scores, np.column_stack([means, loadings]), noise, noise * rank / len(block))


def _principal_scores(values: Floats) -> Floats:
    """Standard scores that span the chosen columns, with a gap at its column's mean."""
    vectors, sizes, _ = np.linalg.svd(centred(values), full_matrices=False)
    scores = vectors[:, sizes > EXPLAINED * np.abs(np.nan_to_num(values)).max(initial=0.0)]
    return with_intercept(scores * np.sqrt(len(values)))


def _regress_columns(evidence: Evidence, scores: Floats, means: Floats | None) -> Factors:
    """`means` are those of the loadings' prior, if they are not 0."""
    sample, units = evidence.sample, evidence.units
    width, design = scores.shape[1], padded(scores)

    def solve(batch: Batch, columns: Ints, penalty: Floats) -> tuple[Floats, Floats, Floats]:
        """Loadings, squared residuals, and the normal equations' matrices."""
        values = units.standard(batch.values.T, columns).T
        values *= batch.rows < len(scores)
        rows = design[batch.shared_rows]
        if means is not None:
            values -= times(rows, means[columns])
        if batch.errors is not None:
            roots = (1 + units.variances(batch.errors.T, columns).T / usual) ** -0.5
            rows, values = rows * roots[:, :, None], values * roots
        system = definite(rows.swapaxes(-1, -2) @ rows + penalty)
        if rows.ndim == 2:
            loadings = values @ np.linalg.solve(system, rows.T).T
        else:
            loadings = np.linalg.solve(system, (values[:, None] @ rows).swapaxes(1, 2))[:, :, 0]
        values -= times(rows, loadings)
        return loadings, row_dots(values, values), system

    measured = np.flatnonzero(sample.counts)
    learners = evenly(measured, _LEARNING_COLUMNS)
    batches = list(sample.batches(learners, width))
    penalty: Floats = 0.01 * np.eye(width)
    usual = FIRST_NOISE
    for _ in range(_LEARNING_STEPS):
        moment, doubt, squares = np.zeros((width, width)), np.zeros((width, width)), 0.0
        for batch in batches:
            loadings, left, system = solve(batch, learners[batch.places], penalty)
            moment, squares = moment + loadings.T @ loadings, squares + left.sum()
            doubt += inverse(system).reshape(-1, width, width).mean(axis=0) * len(left)
        # The cells that a column's fit uses up, and that therefore say nothing about its noise.
        used = width - np.sum(doubt * penalty) / len(learners)
        spare = max(sample.counts[learners].sum() - used * len(learners), 1.0)
        usual = max(squares / spare, LEAST_NOISE)
        covariance = (moment + usual * doubt) / len(learners)
        # Few columns cannot fix every correlation.
        covariance += np.diag(np.diag(covariance) * width / len(learners) + LEAST_NOISE)
        penalty = usual * inverse(covariance)

    loadings, left = np.zeros((sample.shape[1], width)), np.zeros(sample.shape[1])
    for batch in sample.batches(measured, width):
        columns = measured[batch.places]
        loadings[columns], left[columns], _ = solve(batch, columns, penalty)
    spare_cells = np.maximum(sample.counts - used, 0.0)
    noise = np.maximum((left + 2 * usual) / (spare_cells + 2), LEAST_NOISE)
    variances = noise * divide(used, np.maximum(spare_cells, used))
    return Factors(scores, loadings if means is None else loadings + means, noise, variances)
