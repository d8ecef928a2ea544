"""Learns the factors of a dense block with holes, by variational Bayes.

Every row's scores and every column's loadings have a normal posterior with a full covariance. The
loadings share a prior that is learnt from all columns, so a thinly measured column is drawn
towards what is usual. A factor that the cells do not support fades, and is dropped.

This is Bayesian PCA with missing values (Ilin and Raiko, JMLR 11, 2010), with the rotation of
Luttinen and Ilin (Neurocomputing 73, 2010) in each sweep to make it converge in few sweeps.
"""

import numpy as np

from streamcss.model import tuning
from streamcss.model.factors import Factors, Prior, condition
from streamcss.model.starts import Start, least_noise, ordinary_start, start_from_whole_columns
from streamcss.numerics.arrays import Floats, Ints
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


def solve_dense(block: Floats, rank: int, last: Factors | None, fresh: int) -> Factors:
    """`block` has NaN for holes, and about unit variance within a column.

    It has at most `rank` factors. Beyond those of the `last` fit, `fresh` ones are tried.
    """
    alike = np.fmax.reduce(block, axis=1) == np.fmin.reduce(block, axis=1)
    alike &= (~np.isnan(block)).sum(axis=1) >= _FEWEST_ALIKE
    if len(block) / 2 < alike.sum() < len(block):
        # Any factors fit a row of zeros. Many such rows would pass for proof of an exact fit.
        factors = solve_dense(block[~alike], rank, last, fresh)
        return factors._replace(scores=condition(factors, block, np.arange(len(block.T))).means)
    rank = min(rank, len(block) - 1, block.shape[1])
    noise = tuning.FIRST_NOISE if last is None else min(last.expected_error, tuning.FIRST_NOISE)
    if start := start_from_whole_columns(block, rank, noise):
        factors = _converged(block, start)
        if np.median(factors.noise) < tuning.CLEARLY_LESS_NOISE * tuning.FIRST_NOISE:
            return factors  # otherwise those columns were no guide to the others
    factors = _converged(block, ordinary_start(block, rank, last, fresh))
    if last and last.expected_error < tuning.CLEARLY_LESS_NOISE * factors.expected_error:
        return solve_dense(block, rank, None, fresh)  # the last fit has led it astray
    return factors


def _converged(block: Floats, start: Start) -> Factors:
    state = _State(block, start)
    before = 0.0
    for sweep in range(1, _MOST_SWEEPS + 1):
        state.update_columns()
        state.update_noise()
        state.rotate_and_prune()
        state.update_prior()
        state.update_rows()
        factors = state.factors()
        settled = abs(factors.expected_error - before) < start.tolerance * before
        if settled and sweep >= start.fewest_sweeps:
            break
        before = factors.expected_error
    return factors


def _precision(covariance: Floats) -> Floats:
    """Loadings can follow exactly from each other. A precision that showed it would force its own
    rounding errors on them."""
    return inverse(covariance + 1e-10 * np.diag(np.diag(covariance)))


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))


class _State:
    loadings: Floats
    loading_covariances: Floats

    def __init__(self, block: Floats, start: Start) -> None:
        self._seen = (~np.isnan(block)).astype(float)
        self._values = np.nan_to_num(block)
        self._has_scores = start.has_scores
        self.scores, self.score_covariances = start.scores, start.score_covariances
        self.noise, self.prior = start.noise.copy(), start.prior
        self.usual_noise, self._least_noise = _geometric_mean(start.noise), 0 * start.noise
        self._prior_precision = _precision(self.prior.covariance)

    def factors(self) -> Factors:
        covariances = self.loading_covariances
        variances = np.einsum("jaa->j", covariances)
        return Factors(self.scores, self.loadings, self.noise, variances, covariances, self.prior)

    def update_columns(self) -> None:
        """A ridge regression of each column on the uncertain scores."""
        seen = self._seen * self._has_scores[:, None]
        score_doubt = weighted_sums(seen.T, self.score_covariances)
        grams = weighted_sums(seen.T, outer(self.scores))
        grams += score_doubt
        self._solve_columns(grams, (self._values * seen).T @ self.scores)
        noise, sizes, covariances = self.noise, self.prior.sizes, self.loading_covariances

        misfit = (self._values - self.scores @ self.loadings.T) * seen
        self._squares = np.einsum("ij,ij->j", misfit, misfit)
        # The fit has used up some cells, which say nothing about the noise (MacKay, 1992).
        by_loadings = len(self.scores.T) - flat(covariances) @ self._prior_precision.ravel() / sizes
        by_scores = np.maximum(row_dots(times(score_doubt, self.loadings), self.loadings), 0.0)
        self._spare_cells = np.maximum(seen.sum(axis=0) - by_loadings - by_scores / noise, 0.0)

    def _solve_columns(self, grams: Floats, pulls: Floats) -> None:
        """With next to no noise, and too few cells to determine a column's loadings, their prior
        would be lost in the rounding. Such a column is taken to be noisier than it is."""
        self.loadings, self.loading_covariances = np.empty_like(pulls), np.empty_like(grams)
        prior_pull = self.prior.centre @ self._prior_precision
        todo: Ints | slice = slice(None)
        while len(noise := self.noise[todo]):
            strengths = noise / self.prior.sizes[todo]
            precisions = strengths[:, None, None] * self._prior_precision
            precisions += grams[todo]
            sides = pulls[todo] + np.outer(strengths, prior_pull)
            self.loadings[todo], inverses = solution_and_inverse(precisions, sides)
            self.loading_covariances[todo] = inverses * noise[:, None, None]
            too_close = (inflation(grams[todo], inverses) > _MOST_INFLATION) & (noise < 1e-4)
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
        turn = turn[:, reliability >= tuning.LEAST_RELIABILITY]
        self.loadings = loadings @ turn
        self.loading_covariances = turn.T @ self.loading_covariances @ turn

    def update_prior(self) -> None:
        weights = 1 / self.prior.sizes
        centre = weights @ self.loadings / weights.sum()
        apart = self.loadings - centre
        covariance = (apart.T * weights) @ apart + np.tensordot(
            weights, self.loading_covariances, 1
        )
        covariance += self.usual_noise * np.eye(len(centre))
        covariance /= len(weights) + 1
        precision = _precision(covariance)
        distances = row_dots(apart @ precision, apart)
        distances += flat(self.loading_covariances) @ precision.ravel()
        sizes = (tuning.TAILS + np.maximum(distances, 0.0)) / (tuning.TAILS + len(centre))
        self.prior, self._prior_precision = Prior(centre, covariance, sizes), precision

    def update_rows(self) -> None:
        """The same regression for each row, on the uncertain loadings."""
        weights, rank = self._seen / self.noise, self.loadings.shape[1] - 1
        second_moments = outer(self.loadings)
        second_moments += self.loading_covariances
        moments = weighted_sums(weights, second_moments)
        pull = (self._values * weights) @ self.loadings[:, 1:] - moments[:, 1:, 0]
        scores, covariances = solution_and_inverse(moments[:, 1:, 1:] + np.eye(rank), pull)
        self.scores = np.column_stack([np.ones(len(weights)), scores])
        self.score_covariances = np.zeros_like(moments)
        self.score_covariances[:, 1:, 1:] = covariances
        self._has_scores = np.ones(len(weights), dtype=bool)
