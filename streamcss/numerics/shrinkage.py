"""Regularised coordinates, which hold up when a column has few more samples than unknowns.

Empirical Bayes: the coordinates of column j are normal with covariance size[j] * prior, and its
cells have variance noise[j] about the span. The prior is learnt from the columns together, so a
thinly sampled column is drawn towards what is usual. With many samples this is least squares.
"""

from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, divide
from streamcss.numerics.projection import EXPLAINED, least_squares, padded
from streamcss.numerics.sample import Batch, Sample

_LEARNING_COLUMNS, _LEARNING_NUMBERS, _LEARNING_STEPS = 600, 2**21, 8
_SETTLING_STEPS = 3
_POOLED_WEIGHT = 4  # in cells or coordinates: how far a column's own figure is drawn to the usual


class _Columns(NamedTuple):
    """What the posterior needs to know of some columns' samples."""

    gram: Floats
    moment: Floats
    squares: Floats
    counts: Ints

    @classmethod
    def of(cls, batch: Batch, vectors: Floats) -> "_Columns":
        design = vectors[batch.rows]
        return cls(
            design.transpose(0, 2, 1) @ design,
            (batch.values[:, None] @ design)[:, 0],
            (batch.values**2).sum(axis=1),
            # A zero where the span is zero too, as in the padding, says nothing about the noise.
            (np.asarray(vectors.any(axis=1))[batch.rows] | (batch.values != 0)).sum(axis=1),
        )


class _Prior:
    def __init__(self, covariance: Floats, mean_square: float) -> None:
        self.mean_square, self.noise = mean_square, 0.1 * mean_square
        self.set_covariance(covariance)

    def set_covariance(self, covariance: Floats) -> None:
        powers, axes = np.linalg.eigh(covariance)
        self.precision = axes / np.maximum(powers, 1e-12 * powers[-1]) @ axes.T

    def first_guess(self, columns: _Columns) -> tuple[Floats, Floats]:
        size = (columns.squares / self.mean_square + 1) / (columns.counts + 1)
        return size, self.noise * size

    def step(self, columns: _Columns, size: Floats, noise: Floats) -> tuple[Floats, ...]:
        """Posterior means and covariances, and the sizes and noise levels that they suggest."""
        gram, moment, squares, counts = columns
        penalty = (noise / size)[:, None, None] * self.precision
        system, diagonal = gram + penalty, np.arange(gram.shape[1])
        system[:, diagonal, diagonal] += 1e-14 * np.trace(system, axis1=1, axis2=2)[:, None]
        inverse = np.linalg.inv(system)
        mean = (inverse @ moment[:, :, None])[:, :, 0]
        used = np.clip(np.einsum("bij,bij->b", inverse, gram), 0, counts)
        fitted = (gram @ mean[:, :, None])[:, :, 0]
        residual = np.maximum(squares + ((fitted - 2 * moment) * mean).sum(axis=1), 0.0)
        usual = np.minimum(self.noise, squares / counts)
        new_noise = (residual + _POOLED_WEIGHT * usual) / (counts - used + _POOLED_WEIGHT)
        new_noise = np.maximum(new_noise, 1e-12 * (squares / counts) + 1e-30 * self.mean_square)
        spread = ((mean @ self.precision) * mean).sum(axis=1)
        new_size = (spread + _POOLED_WEIGHT) / (used + _POOLED_WEIGHT)
        return mean, inverse * noise[:, None, None], new_size, new_noise, residual, counts - used


def shrunk_coordinates(sample: Sample, vectors: Floats) -> Floats:
    (n_rows, n_cols), rank = sample.shape, vectors.shape[1]
    coordinates, squares = np.zeros((rank, n_cols)), sample.sums_of_squares()
    partial = np.flatnonzero((sample.counts < n_rows) & (squares > 0))
    plain = [np.flatnonzero(sample.counts == n_rows)]
    nonzero = np.zeros(n_cols, dtype=np.int64)
    if len(partial):
        prior, extended = _learn(sample, vectors, partial, squares), padded(vectors)
        for batch in sample.batches(partial, rank):
            columns = _Columns.of(batch, extended)
            size, noise = prior.first_guess(columns)
            for _ in range(_SETTLING_STEPS):
                mean, _, size, noise, residual, _ = prior.step(columns, size, noise)
            coordinates[:, partial[batch.places]] = mean.T
            # These may lie in the span exactly, which no shrinkage should spoil.
            close = (residual < 0.05 * columns.squares) & (columns.counts >= rank)
            plain.append(partial[batch.places[close]])
            nonzero[partial[batch.places]] = np.count_nonzero(batch.values, axis=1)
    candidates = np.concatenate(plain)
    exact, left = least_squares(sample, vectors, candidates)
    counts = sample.counts[candidates]
    explained = (counts > rank) & (left <= EXPLAINED * squares[candidates])
    if (explained & (counts < n_rows)).sum() < len(partial) / 2:
        explained &= nonzero[candidates] > rank + 1  # in sparse data, zeros agree for nothing
    take = explained | (counts == n_rows)
    coordinates[:, candidates[take]] = exact[:, take]
    return coordinates


def _learn(sample: Sample, vectors: Floats, partial: Ints, squares: Floats) -> _Prior:
    """Expectation-maximisation on a few hundred columns, evenly spread."""
    n_rows, rank = vectors.shape
    count = min(len(partial), _LEARNING_COLUMNS, max(_LEARNING_NUMBERS // rank**2, 2 * rank))
    learners = partial[np.linspace(0, len(partial) - 1, count).astype(np.int64)]
    extended = padded(vectors)
    batches = [_Columns.of(batch, extended) for batch in sample.batches(learners, rank)]
    columns = _Columns(*map(np.concatenate, zip(*batches, strict=True)))
    mean_square = float(np.mean(squares[partial] / sample.counts[partial])) + 1e-280

    # Start from the whole columns, the chosen ones among them: the others are likely to be alike.
    fullest = np.argsort(-sample.counts, kind="stable")[: 3 * rank]
    fullest = fullest[sample.counts[fullest] > 0.9 * sample.counts[fullest[0]]]
    known = vectors.T @ np.nan_to_num(sample.dense(fullest))
    known = divide(known, np.linalg.norm(known, axis=0))
    start = known @ known.T / len(fullest)
    start = (start + np.diag(np.diag(start) + 1e-6)) / 2 * n_rows * mean_square

    prior, least_noise = _Prior(start, mean_square), 1e-14 * mean_square
    if np.median(columns.counts) <= rank + 1:
        # The cells cannot show the noise, but how well the whole columns explain each other can.
        alone = 1 / np.maximum((np.linalg.pinv(known[:, :rank], 1e-7) ** 2).sum(axis=1), 1.0)
        least_noise = mean_square * float(alone.mean())
    size, noise = prior.first_guess(columns)
    for _ in range(_LEARNING_STEPS):
        mean, covariance, new_size, noise, residual, free = prior.step(columns, size, noise)
        moments = (mean.T / new_size) @ mean + np.einsum("bij,b->ij", covariance, 1 / size)
        moments, size = (moments + moments.T) / (2 * count), new_size
        # Few columns cannot fix every correlation.
        weight = rank / (rank + count)
        prior.set_covariance((1 - weight) * moments + weight * np.diag(np.diag(moments)))
        prior.noise = max(float(np.median(divide(residual, free))), least_noise)
    return prior
