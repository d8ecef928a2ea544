"""Learns the factors of a dense block with holes, by variational Bayes.

Every row's scores and every column's loadings have a normal posterior with a full covariance. The
loadings share a prior that is learnt from all columns, so a thinly measured column is drawn
towards what is usual. A factor that the cells do not support fades, and is dropped.

This is Bayesian PCA with missing values (Ilin and Raiko, JMLR 11, 2010), with the rotation of
Luttinen and Ilin (Neurocomputing 73, 2010) in each sweep to make it converge in few sweeps.
"""

from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Sides
from streamcss.model import tuning
from streamcss.model.censoring import beyond, sides_of
from streamcss.model.factors import Factors, Prior, RowPrior, condition
from streamcss.model.starts import Start, least_noise, ordinary_start, start_from_whole_columns
from streamcss.model.trend import TrendLearner
from streamcss.numerics.arrays import Floats, Ints, divide
from streamcss.numerics.stacks import (
    flat,
    inflation,
    inverse,
    outer,
    row_dots,
    solution_and_inverse,
    times,
    weighted_sums,
)

_MOST_SWEEPS = 40
_FEWEST_ALIKE = 5  # equal cells, from which a row counts as constant
_MOST_INFLATION = 1e9  # of a variance, by nearly dependent cells; beyond it, rounding takes over


class Block(NamedTuple):
    """Cells in standard units, with NaN for holes, and what else is known of them."""

    cells: Floats
    sides: Sides
    limits: Floats | None
    known: Floats | None  # the variances of the readings' own errors

    def of_rows(self, rows: Ints) -> "Block":
        sides = self.sides._replace(rows=self.sides.rows and self.sides.rows.take(rows))
        return Block(
            self.cells[rows], sides, self.limits, None if self.known is None else self.known[rows]
        )


def solve_dense(given: Block, rank: int, last: Factors | None, fresh: int) -> Factors:
    """With at most `rank` factors. Beyond those of the `last` fit, `fresh` ones are tried."""
    block = given.cells
    alike = np.fmax.reduce(block, axis=1) == np.fmin.reduce(block, axis=1)
    alike &= (~np.isnan(block)).sum(axis=1) >= _FEWEST_ALIKE
    if len(block) / 2 < alike.sum() < len(block):
        # Any factors fit a row of zeros. Many such rows would pass for proof of an exact fit.
        factors = solve_dense(given.of_rows(np.flatnonzero(~alike)), rank, last, fresh)
        return factors._replace(scores=condition(factors, block, np.arange(len(block.T))).means)
    rank = min(rank, len(block) - 1, block.shape[1])
    noise = tuning.FIRST_NOISE if last is None else min(last.expected_error, tuning.FIRST_NOISE)
    if start := start_from_whole_columns(block, rank, noise):
        factors = _converged(given, start)
        if np.median(factors.noise) < tuning.CLEARLY_LESS_NOISE * tuning.FIRST_NOISE:
            return factors  # otherwise those columns were no guide to the others
    factors = _converged(given, ordinary_start(block, rank, last, fresh))
    if last and last.expected_error < tuning.CLEARLY_LESS_NOISE * factors.expected_error:
        return solve_dense(given, rank, None, fresh)  # the last fit has led it astray
    return factors


def _converged(given: Block, start: Start) -> Factors:
    state, before = Sweeps(given, start), 0.0
    fewest = start.fewest_sweeps + tuning.SWEEPS_WITH_BOUNDS * (given.limits is not None)
    for sweep in range(1, _MOST_SWEEPS + 1):
        state.update_columns()
        state.update_noise()
        state.rotate_and_prune()
        state.update_prior()
        state.update_rows()
        state.update_bounds()
        error = (factors := state.factors()).expected_error
        settled = abs(error - before) < start.tolerance * before
        if settled and sweep >= fewest + tuning.SWEEPS_WITH_FEATURES * state.has_trend:
            break
        before = error
    return factors


def _precision(covariance: Floats) -> Floats:
    """Loadings can follow exactly from each other. A precision that showed it would force its own
    rounding errors on them."""
    return inverse(covariance + 1e-10 * np.diag(np.diag(covariance)))


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))


class Sweeps:
    loadings: Floats
    loading_covariances: Floats

    def __init__(self, given: Block, start: Start) -> None:
        block, sides, limits, self._known = given
        self._seen, self.has_trend = (~np.isnan(block)).astype(float), False
        self._row_learner = sides.rows and TrendLearner(sides.rows, self._seen.sum(axis=1))
        self._column_learner = sides.columns and TrendLearner(sides.columns, self._seen.sum(axis=0))
        self._values, self._block, self._limits = np.nan_to_num(block), block, limits
        self._unseen_squares = np.zeros(block.shape[1])  # of the bounds about what stands for them
        self._has_scores = start.has_scores
        self.scores, self.score_covariances = start.scores, start.score_covariances
        self.noise, self.prior = start.noise.copy(), start.prior
        self.usual_noise, self._least_noise = _geometric_mean(start.noise), 0 * start.noise
        self._prior_precision = _precision(self.prior.covariance)
        self._prior_means = np.tile(self.prior.centre, (block.shape[1], 1))

    def factors(self) -> Factors:
        covariances = self.loading_covariances
        variances = np.einsum("jaa->j", covariances)
        arrays = self.scores, self.loadings, self.noise, variances, covariances
        return Factors(*arrays, self.prior, self._limits)

    def _weights(self) -> Floats:
        """Each cell's precision, as a share of that of an exact reading."""
        return self._seen if self._known is None else self._seen / (1 + self._known / self.noise)

    def update_bounds(self) -> None:
        if self._limits is None:
            return
        at = np.nonzero(sides := sides_of(self._block, self._limits))
        fitted = (self.scores @ self.loadings.T)[at]
        self._values[at], variances = beyond(self._block[at], sides[at], fitted, self.noise[at[1]])
        self._unseen_squares[:] = np.bincount(at[1], variances, len(self.noise))

    def update_columns(self) -> None:
        """A ridge regression of each column on the uncertain scores."""
        seen = self._weights() * self._has_scores[:, None]
        score_covariance = weighted_sums(seen.T, self.score_covariances)
        grams = weighted_sums(seen.T, outer(self.scores))
        grams += score_covariance
        self._solve_columns(grams, (self._values * seen).T @ self.scores)
        noise, sizes, covariances = self.noise, self.prior.sizes, self.loading_covariances

        misfit = (self._values - self.scores @ self.loadings.T) * seen
        self._squares = np.einsum("ij,ij->j", misfit, misfit) + self._unseen_squares
        # The fit has used up some cells, which say nothing about the noise (MacKay, 1992).
        by_loadings = len(self.scores.T) - flat(covariances) @ self._prior_precision.ravel() / sizes
        by_scores = np.maximum(row_dots(times(score_covariance, self.loadings), self.loadings), 0.0)
        used, counts = by_loadings + by_scores / noise, seen.sum(axis=0)
        if self._known is not None:  # a noisy cell counts for less, among the used ones too
            used *= divide((seen**2).sum(axis=0), counts)
        self._spare_cells = np.maximum(counts - used, 0.0)

    def _solve_columns(self, grams: Floats, pulls: Floats) -> None:
        """With next to no noise, and too few cells to determine a column's loadings, their prior
        would be lost in the rounding. Such a column is taken to be noisier than it is."""
        self.loadings, self.loading_covariances = np.empty_like(pulls), np.empty_like(grams)
        prior_pulls = self._prior_means @ self._prior_precision
        todo: Ints | slice = slice(None)
        while len(noise := self.noise[todo]):
            strengths = noise / self.prior.sizes[todo]
            precisions = strengths[:, None, None] * self._prior_precision
            precisions += grams[todo]
            sides = pulls[todo] + strengths[:, None] * prior_pulls[todo]
            self.loadings[todo], inverses = solution_and_inverse(precisions, sides)
            self.loading_covariances[todo] = inverses * noise[:, None, None]
            if not (is_faint := noise < 1e-4).any():
                break
            too_close = is_faint & (inflation(grams[todo], inverses) > _MOST_INFLATION)
            todo = np.arange(len(grams))[todo][too_close]
            self.noise[todo] = self._least_noise[todo] = 1000 * self.noise[todo]

    def update_noise(self) -> None:
        least = least_noise(np.mean(self.loadings**2, axis=0)[1:])
        for _ in range(3):
            squares = self._squares + tuning.POOLED_NOISE * self.usual_noise
            noise = np.maximum(squares / (self._spare_cells + tuning.POOLED_NOISE), least)
            self.usual_noise = _geometric_mean(noise)
        self.noise = np.maximum(noise, self._least_noise)

    def rotate_and_prune(self) -> None:
        """Makes the scores standard normal again, and the factors uncorrelated, strongest first."""
        scores, loadings = self.scores[self._has_scores], self.loadings
        moment = scores.T @ scores / len(scores)
        moment += self.score_covariances.mean(axis=0) + 1e-14 * np.eye(len(moment))
        turn: Floats = np.linalg.cholesky(moment)
        strength = loadings.T @ loadings + self.loading_covariances.sum(axis=0)
        turn[:, 1:] = turn[:, 1:] @ np.linalg.svd(turn[:, 1:].T @ strength @ turn[:, 1:])[0]
        reliability = np.mean(np.linalg.solve(turn, scores.T) ** 2, axis=1)
        kept = reliability >= tuning.LEAST_RELIABILITY
        if self._row_learner:  # otherwise the next step has no use for the scores
            back = np.linalg.inv(turn)[kept]
            self.scores = self.scores @ back.T
            self.score_covariances = back @ self.score_covariances @ back.T
        turn = turn[:, kept]
        self.loadings = loadings @ turn
        self.loading_covariances = turn.T @ self.loading_covariances @ turn

    def update_prior(self) -> None:
        weights, learner = 1 / self.prior.sizes, self._column_learner
        centre = weights @ self.loadings / weights.sum()
        means = np.tile(centre, (len(weights), 1))
        covariance = overall = self._spread_about(means)
        if learner and (
            learnt := learner.learn(self.loadings[learner.teachers], np.eye(len(centre)))
        ):
            means = np.where(np.isnan(learnt[1]), means, learnt[1])
            covariance, self.has_trend = self._spread_about(means), True
        precision, apart = _precision(covariance), self.loadings - means
        distances = row_dots(apart @ precision, apart)
        distances += flat(self.loading_covariances) @ precision.ravel()
        sizes = (tuning.TAILS + np.maximum(distances, 0.0)) / (tuning.TAILS + len(centre))
        self.prior = Prior(centre, overall, sizes)
        self._prior_means, self._prior_precision = means, precision

    def _spread_about(self, means: Floats) -> Floats:
        weights, apart = 1 / self.prior.sizes, self.loadings - means
        covariance = (apart.T * weights) @ apart
        covariance += weighted_sums(weights[None], self.loading_covariances)[0]
        covariance += self.usual_noise * np.eye(len(covariance))
        return np.asarray(covariance / (len(weights) + 1))

    def _row_prior(self) -> RowPrior | None:
        learner, loadings = self._row_learner, self.loadings[:, 1:]
        if learner is None or not self._has_scores.all():
            return None
        scores = self.scores[learner.teachers, 1:]
        if not (learnt := learner.learn(scores, loadings.T @ loadings)):
            return None
        means, doubt = learnt[1], self.score_covariances[learner.teachers, 1:, 1:].sum(axis=0)
        covariance = RowPrior.spread(scores - means[learner.teachers], doubt)
        return RowPrior(means, covariance, np.isnan(means[:, 0]) * 1.0)

    def update_rows(self) -> None:
        """The same regression for each row, on the uncertain loadings."""
        weights, rank = self._weights() / self.noise, self.loadings.shape[1] - 1
        second_moments = outer(self.loadings)
        second_moments += self.loading_covariances
        moments = weighted_sums(weights, second_moments)
        pull = (self._values * weights) @ self.loadings[:, 1:] - moments[:, 1:, 0]
        precisions = moments[:, 1:, 1:] + np.eye(rank)
        if prior := self._row_prior():
            known, precision = prior.doubt == 0, inverse(prior.covariance)
            precisions[known] += precision - np.eye(rank)
            pull[known] += prior.means[known] @ precision
            self.has_trend = True
        scores, covariances = solution_and_inverse(precisions, pull)
        self.scores = np.column_stack([np.ones(len(weights)), scores])
        self.score_covariances = np.zeros_like(moments)
        self.score_covariances[:, 1:, 1:] = covariances
        self._has_scores = np.ones(len(weights), dtype=bool)
