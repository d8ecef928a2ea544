"""Learns the logits of 0/1 data, starting from the linear model.

It makes the sweeps of the dense solver. Between their steps, each answer is given the value and the
precision that match its logistic likelihood where the fit stands (Opper and Archambeau, 2009).
"""

from dataclasses import replace

import numpy as np

from streamcss.model import tuning
from streamcss.model.dense_solver import Sweeps
from streamcss.model.evidence import Evidence
from streamcss.model.logits import Logits, chances
from streamcss.model.posterior import Model
from streamcss.model.starts import Start
from streamcss.numerics.arrays import DENSE_CELLS, Floats, evenly
from streamcss.numerics.sample import Sample
from streamcss.numerics.stacks import flat, outer

_MOST_ROWS, _MOST_COLUMNS, _MOST_PEERS = 4000, 4000, 1000
_LEAST_PRECISION = 0.01
_NOISE = 4.0  # the variance of the most precise reading, which is at even odds


def is_binary(sample: Sample) -> bool:
    """Whether it has zeros and ones, and nothing else."""
    values = sample.unscaled
    return sample.errors is None and bool(
        np.isin(values, (0, 1)).all() and 0 < values.sum() < len(values)
    )


def with_logits(model: Model, evidence: Evidence) -> Model:
    """Of a large sample, a part of the columns gives the rows their scores."""
    n_cols, rows = evidence.sample.shape[1], evenly(evidence.rows, _MOST_ROWS)
    if not len(rows):
        return model
    linear = model.factors.scores[rows]
    n_parts = -(-n_cols // min(DENSE_CELLS // len(rows), _MOST_COLUMNS))
    for part in range(n_parts):
        columns = np.arange(part, n_cols, n_parts)
        # The linear model is least to be trusted near 0 and 1.
        guesses = np.clip(np.nan_to_num(model.fitted(columns, rows), nan=0.5), 0.1, 0.9)
        guesses = np.log(guesses / (1 - guesses))
        if part == 0:
            start = _first_start(linear[:, : 1 + tuning.LOGISTIC_FACTORS], guesses)
        state = _Sweeps(evidence, rows, columns, start)
        state.run(guesses, learns_rows=part == 0)
        if part == 0:  # the other parts take its scores and its prior as they are
            start = Start(state.scores, state.score_covariances, _NOISE, *state.prior[:2])
            loadings, variances = np.empty((n_cols, state.scores.shape[1])), np.empty(n_cols)
        loadings[columns], variances[columns] = state.loadings, state.factors().loading_variance
    scores = state.scores[:, 1:]
    peers = scores[evenly(np.arange(len(rows)), _MOST_PEERS)]
    spread = np.linalg.svd(peers, compute_uv=False).max(initial=0.0) / np.sqrt(len(peers))
    peers = peers * tuning.KINSHIP / max(spread, 1)
    from_linear = linear[:, 1:].T @ scores / len(rows)
    from_linear /= np.linalg.svd(from_linear, compute_uv=False).max(initial=1.0)
    return replace(model, logits=Logits(loadings, variances, peers, from_linear))


def _first_start(scores: Floats, guesses: Floats) -> Start:
    (n_rows, width), loadings = scores.shape, np.linalg.lstsq(scores, guesses, rcond=None)[0]
    covariance = 2 * np.cov(loadings, bias=True) + 0.02 * np.eye(width)
    return Start(
        scores, np.zeros((n_rows, width, width)), _NOISE, loadings.mean(axis=1), covariance
    )


class _Sweeps(Sweeps):
    def run(self, guesses: Floats, learns_rows: bool) -> None:
        self._read_at(guesses, 0 * guesses)
        for _ in range(tuning.LOGISTIC_SWEEPS):
            self.update_columns()
            self._update_readings()
            if learns_rows:
                self.rotate_and_prune()
                self.update_prior()
                self.update_rows()
                self._update_readings()

    def _update_readings(self) -> None:
        means = self.scores @ self.loadings.T
        of_rows = outer(self.scores) + self.score_covariances
        of_columns = outer(self.loadings) + self.loading_covariances
        self._read_at(means, np.maximum(flat(of_rows) @ flat(of_columns).T - means**2, 0))

    def _read_at(self, means: Floats, variances: Floats) -> None:
        chance, flattening = chances(means, variances)
        precisions = np.maximum(flattening * chance * (1 - chance), _LEAST_PRECISION)
        self._values = np.nan_to_num(means + (self._block - chance) / precisions)
        self._known = 1 / precisions - _NOISE
