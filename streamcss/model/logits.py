"""The factor model of 0/1 data, and the scores that it gives to rows.

    the chance that value[i, j] is 1 = expit(scores[i] · loadings[j])

An answer stands in a fit for a normal reading of its logit, with a precision of its own.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model.factors import RowPrior
from streamcss.numerics.arrays import Floats, Ints
from streamcss.numerics.stacks import gram_matrices, inverse, outer, quadratic_forms, times

_STEPS, _DAMPING = 8, 0.9


class Logits(NamedTuple):
    loadings: Floats  # columns × (1 + rank)
    loading_variance: Floats  # what the doubt about them adds to the variance of a logit
    peers: Floats  # rows × rank: a new row's scores lie near one of these
    from_linear: Floats  # the scores to expect for each unit of the linear model's

    def of_columns(self, columns: Ints) -> "Logits":
        return Logits(self.loadings[columns], self.loading_variance[columns], *self[2:])


def chances(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Of a 1, for normal logits; and how much their variance flattens the curve (MacKay, 1992)."""
    from scipy.special import expit

    flattening = (1 + np.pi / 8 * variances) ** -0.5
    return expit(np.clip(flattening * means, -20, 20)), flattening


def scores_given(
    logits: Logits, answers: Floats, columns: Ints, prior: RowPrior | None
) -> tuple[Floats, Floats]:
    """The means and covariances for rows that have these `answers`, with NaN for holes.

    By expectation propagation (Minka, 2001): each answer is judged by what the others predict.
    """
    intercepts, design = logits.loadings[columns, 0], logits.loadings[columns, 1:]
    seen, rank = ~np.isnan(answers), design.shape[1]
    answers = np.clip(np.nan_to_num(answers), 0, 1)
    if prior:
        turn = logits.from_linear
        covariance = np.eye(rank) - turn.T @ (np.eye(len(turn)) - prior.covariance) @ turn
        prior = RowPrior(prior.means @ turn, covariance, prior.doubt)
        prior_precisions = prior.precisions()
        prior_pulls = times(prior_precisions, prior.centres())
    else:
        prior_precisions, prior_pulls = np.eye(rank), np.zeros(rank)

    # The readings that stand for the answers start as precise as any can be, and give way slowly.
    # Otherwise a row with surprising answers would swing between the extremes.
    precisions, pulls = seen / 4, seen * (answers - 0.5 - intercepts / 4)
    for step in range(1 + _STEPS):
        grams = gram_matrices(design, precisions)
        covariances = inverse(grams + prior_precisions)
        means = times(covariances, pulls @ design + prior_pulls)
        if step == _STEPS:
            break
        variances = quadratic_forms(covariances, design)
        left = 1 - variances * precisions
        others_mean = (means @ design.T - variances * pulls) / left
        others_variance = variances / left
        doubt = others_variance + logits.loading_variance[columns]
        chance, flattening = chances(intercepts + others_mean, doubt)
        curvature = flattening**2 * chance * (1 - chance)
        share = seen / (1 - others_variance * curvature)
        pull = curvature * others_mean + flattening * (answers - chance)
        precisions += _DAMPING * (share * curvature - precisions)
        pulls += _DAMPING * (share * pull - pulls)
    if prior is None and len(logits.peers):
        return _near_peers(logits.peers, grams, pulls @ design)
    return means, covariances


def _near_peers(peers: Floats, grams: Floats, pulls: Floats) -> tuple[Floats, Floats]:
    """Rows come in families, so the prior is a mixture with a normal law about each peer."""
    from scipy.special import softmax

    precision = inverse(np.eye(peers.shape[1]) - peers.T @ peers / len(peers))
    covariances, from_peers = inverse(grams + precision), peers @ precision
    fits = times(covariances, pulls) @ from_peers.T
    fits += (quadratic_forms(covariances, from_peers) - (from_peers * peers).sum(axis=1)) / 2
    shares = softmax(fits, axis=1)
    centres = shares @ from_peers
    spreads = gram_matrices(from_peers, shares) - outer(centres)
    return times(covariances, pulls + centres), covariances + covariances @ spreads @ covariances
