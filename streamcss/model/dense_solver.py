"""Learns the factors of a dense block with holes, by variational Bayes.

Every row's scores and every column's loadings have a normal posterior with a full covariance. The
loadings share a prior that is learnt from all columns, so a thinly measured column is drawn
towards what is usual. A factor that the cells do not support fades, and is dropped.

This is Bayesian PCA with missing values (Ilin and Raiko, JMLR 11, 2010), with the rotation of
Luttinen and Ilin (Neurocomputing 73, 2010) in each sweep to make it converge in few sweeps.
"""

import numpy as np

from streamcss.model import tuning
from streamcss.model.censoring import beyond, sides_of
from streamcss.model.evidence import Evidence
from streamcss.model.factors import Factors, Prior
from streamcss.model.features import TrendLearner, learn_row_trend
from streamcss.model.starts import Start, least_noise, ordinary_start, start_from_whole_columns
from streamcss.numerics.arrays import Floats, Ints, divide, with_intercept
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


def solve_dense(
    evidence: Evidence, rows: Ints, columns: Ints, rank: int, earlier: Factors | None, fresh: int
) -> Factors:
    """Of these rows and columns, with at most `rank` factors.

    Beyond those of an `earlier` fit to all the columns, `fresh` ones are tried.
    """
    block, last = evidence.block(rows, columns)[0], earlier and earlier.of_columns(columns)
    alike = np.fmax.reduce(block, axis=1) == np.fmin.reduce(block, axis=1)
    alike &= (~np.isnan(block)).sum(axis=1) >= _FEWEST_ALIKE
    if len(rows) / 2 < alike.sum() < len(rows):
        # Any factors fit a row of zeros. Many such rows would pass for proof of an exact fit.
        factors = solve_dense(evidence, rows[~alike], columns, rank, earlier, fresh)
        return factors._replace(scores=evidence.scores(factors, rows, columns)[0])
    rank = min(rank, len(rows) - 1, len(columns))
    noise = min(last.expected_error if last else 1, tuning.FIRST_NOISE)
    if start := start_from_whole_columns(block, rank, noise):
        factors = Sweeps(evidence, rows, columns, start).converged()
        if np.median(factors.noise) < tuning.CLEARLY_LESS_NOISE * tuning.FIRST_NOISE:
            return factors  # otherwise those columns were no guide to the others
    factors = Sweeps(evidence, rows, columns, ordinary_start(block, rank, last, fresh)).converged()
    if last and last.expected_error < tuning.CLEARLY_LESS_NOISE * factors.expected_error:
        return solve_dense(evidence, rows, columns, rank, None, fresh)  # it was led astray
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

    def __init__(self, evidence: Evidence, rows: Ints, columns: Ints, start: Start) -> None:
        self._block, self._known = evidence.block(rows, columns)
        self._seen, self._values = ~np.isnan(self._block), np.nan_to_num(self._block)
        self._limits = None if evidence.limits is None else evidence.limits[:, columns]
        of_rows, of_columns = evidence.likeness
        self._row_learner = of_rows and TrendLearner(of_rows.take(rows), self._seen.sum(axis=1))
        self._column_learner = of_columns and TrendLearner(
            of_columns.take(columns), self._seen.sum(axis=0)
        )
        self._start, self._has_trend, ones = start, False, np.ones(len(columns))
        self.scores, self.score_covariances = start.scores, start.score_covariances
        self.noise, self._least_noise = start.noise * ones, 0 * ones
        self._usual_noise = _geometric_mean(self.noise)
        self.prior = Prior(start.centre, start.covariance, start.sizes * ones)
        self._prior_means, self._prior_precision = start.centre, _precision(start.covariance)
        self._unseen_squares = 0 * ones  # of the bounds about what stands for them

    def converged(self) -> Factors:
        fewest = self._start.fewest_sweeps + tuning.SWEEPS_WITH_BOUNDS * (self._limits is not None)
        before = 0.0
        for sweep in range(1, _MOST_SWEEPS + 1):
            self._update_noise(*self.update_columns())
            self.rotate_and_prune()
            self.update_prior()
            self.update_rows()
            self._update_bounds()
            error = self.factors().expected_error
            settled = abs(error - before) < self._start.tolerance * before
            if settled and sweep >= fewest + tuning.SWEEPS_WITH_FEATURES * self._has_trend:
                break
            before = error
        return self.factors()

    def factors(self) -> Factors:
        covariances = self.loading_covariances
        variances = np.einsum("jaa->j", covariances)
        arrays = self.scores, self.loadings, self.noise, variances, covariances
        return Factors(*arrays, self.prior, self._limits)

    def _weights(self) -> Floats:
        """Each cell's precision, as a share of that of an exact reading."""
        return self._seen / (1 + self._known / self.noise)

    def _update_bounds(self) -> None:
        if self._limits is None:
            return
        at = np.nonzero(sides := sides_of(self._block, self._limits))
        fitted = (self.scores @ self.loadings.T)[at]
        self._values[at], variances = beyond(self._block[at], sides[at], fitted, self.noise[at[1]])
        self._unseen_squares[:] = np.bincount(at[1], variances, len(self.noise))

    def update_columns(self) -> tuple[Floats, Floats]:
        """A ridge regression of each column on the uncertain scores. It gives the cells' weights,
        and for each column the weighted sum of the scores' covariances."""
        weights = self._weights() * (self.scores[:, :1] != 0)  # some may have no scores yet
        doubts = weighted_sums(weights.T, self.score_covariances)
        grams = weighted_sums(weights.T, outer(self.scores)) + doubts
        pulls = (self._values * weights).T @ self.scores
        prior_pulls = self._prior_means @ self._prior_precision
        while True:
            strengths = (self.noise / self.prior.sizes)[:, None]
            self.loadings, inverses = solution_and_inverse(
                grams + strengths[:, None] * self._prior_precision, pulls + strengths * prior_pulls
            )
            # With next to no noise, and too few cells to determine a column's loadings, their prior
            # would be lost in the rounding. Such a column is taken to be noisier than it is.
            too_close = (self.noise < 1e-4) & (inflation(grams, inverses) > _MOST_INFLATION)
            if not too_close.any():
                self.loading_covariances = inverses * self.noise[:, None, None]
                return weights, doubts
            self.noise[too_close] = self._least_noise[too_close] = 1000 * self.noise[too_close]

    def _update_noise(self, weights: Floats, doubts: Floats) -> None:
        misfit = (self._values - self.scores @ self.loadings.T) * weights
        squares = (misfit**2).sum(axis=0) + self._unseen_squares
        # The fit has used up some cells, which say nothing about the noise (MacKay, 1992).
        by_prior = flat(self.loading_covariances) @ self._prior_precision.ravel() / self.prior.sizes
        by_scores = np.maximum(row_dots(times(doubts, self.loadings), self.loadings), 0.0)
        used, counts = len(self.scores.T) - by_prior + by_scores / self.noise, weights.sum(axis=0)
        # A noisy cell counts for less, among the used ones too.
        spare_cells = np.maximum(counts - used * divide((weights**2).sum(axis=0), counts), 0.0)

        least = least_noise(np.mean(self.loadings**2, axis=0)[1:])
        for _ in range(3):
            pooled = squares + tuning.POOLED_NOISE * self._usual_noise
            noise = np.maximum(pooled / (spare_cells + tuning.POOLED_NOISE), least)
            self._usual_noise = _geometric_mean(noise)
        self.noise = np.maximum(noise, self._least_noise)

    def rotate_and_prune(self) -> None:
        """Makes the scores standard normal again, and the factors uncorrelated, strongest first."""
        scores, loadings = self.scores[self.scores[:, 0] != 0], self.loadings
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
        means = centre = weights @ self.loadings / weights.sum()
        covariance = overall = self._spread_about(centre)
        if learner and (
            learnt := learner.learn(self.loadings[learner.teachers], np.eye(len(centre)))
        ):
            means = np.where(np.isnan(learnt[1]), means, learnt[1])
            covariance, self._has_trend = self._spread_about(means), True
        precision, apart = _precision(covariance), self.loadings - means
        distances = row_dots(apart @ precision, apart)
        distances += flat(self.loading_covariances) @ precision.ravel()
        sizes = (tuning.TAILS + np.maximum(distances, 0.0)) / (tuning.TAILS + len(centre))
        self.prior = Prior(centre, overall, sizes)
        self._prior_means, self._prior_precision = means, precision

    def _spread_about(self, means: Floats) -> Floats:
        weights, apart = 1 / self.prior.sizes, self.loadings - means
        covariance = (apart.T * weights) @ apart
        covariance += np.tensordot(weights, self.loading_covariances, 1)
        covariance += self._usual_noise * np.eye(len(covariance))
        return covariance / (len(weights) + 1)

    def update_rows(self) -> None:
        """The same regression for each row, on the uncertain loadings."""
        weights, learner = self._weights() / self.noise, self._row_learner
        moments = weighted_sums(weights, outer(self.loadings) + self.loading_covariances)
        pulls = (self._values * weights) @ self.loadings[:, 1:] - moments[:, 1:, 0]
        priors: Floats = np.eye(pulls.shape[1])
        if learner and self.scores[:, 0].all():  # once every row has scores
            taught = self.scores[learner.teachers]
            doubt = self.score_covariances[learner.teachers, 1:, 1:].sum(axis=0)
            if trend := learn_row_trend(learner, self.factors(), taught, doubt):
                priors, self._has_trend = trend.own_rows.precisions(), True
                pulls += times(priors, trend.own_rows.centres())
        scores, covariances = solution_and_inverse(moments[:, 1:, 1:] + priors, pulls)
        self.scores, self.score_covariances = with_intercept(scores), np.zeros_like(moments)
        self.score_covariances[:, 1:, 1:] = covariances
