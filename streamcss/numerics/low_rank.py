"""Fills the holes of a dense block from a low-rank model, and says how sure it is.

    block ≈ left @ right.T + noise

`left` has a standard normal prior, component k of `right` has variance `power[k]`, and each column
has its own noise level. Powers and noise are learnt from the data, so weak components fade and
there is no rank or penalty to tune. A sweep updates each factor by two steps of conjugate
gradients, which are all matrix products, in single precision.
"""

from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, divide
from streamcss.numerics.randomness import Stream

_FIRST_SWEEPS = 4
_LARGEST = 1e4  # in units; single precision must hold its products
_LOUDEST_ROW = 4  # times the median row's root mean square
_POOLED_NOISE_WEIGHT = 10  # in cells: how far a column's noise is drawn to that of all columns


class Doubt(NamedTuple):
    """The expected squared error of a filled block, for each column.

    `along[j, k]` lies along the unit vector `directions[:, k]`; `noise[j]` has no direction.
    """

    directions: Floats
    along: Floats
    noise: Floats


class LowRankModel:
    def __init__(self, block: Floats, rank: int, stream: Stream) -> None:
        """`block` has NaN for holes, and values of order 1 at most."""
        seen = ~np.isnan(block)
        # A column's noise is the same in every row, so rows far larger than most are scaled down.
        squares, counts = np.nansum(block**2, axis=1), seen.sum(axis=1)
        sizes = divide(squares, counts)
        usual = _LOUDEST_ROW**2 * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        excess = np.maximum(sizes / usual, 1.0)
        mean_square = float(divide((squares / excess).sum(), counts.sum())) or 1.0
        self._units = np.sqrt(mean_square * excess)[:, None]
        values, seen = self._split(block)
        (n_rows, n_cols), rank = block.shape, min(rank, *block.shape)
        # Start from the top singular vectors of the block with its holes set to zero.
        values /= np.maximum(seen.mean(axis=0), 1e-3)
        left = (stream.uniform(n_rows * rank).reshape(n_rows, rank) - 0.5).astype(np.float32)
        for _ in range(2):
            left = np.linalg.qr(values @ (values.T @ left))[0]
        right = values.T @ left
        power, rotation = np.linalg.eigh(right.T @ right)
        self._left: Floats = left @ rotation * n_rows**0.5
        self._right: Floats = np.zeros_like(right)
        self._power: Floats = np.maximum(power / block.size, 1e-7)
        self._noise: Floats = np.full(n_cols, 0.2, dtype=np.float32)
        self._sweeps_due = _FIRST_SWEEPS

    def fill(self, block: Floats, sweeps: int = 1) -> tuple[Floats, Doubt]:
        """Refit to `block`, which may have gained cells, and return it without holes."""
        values, seen = self._split(block)
        for _ in range(max(sweeps, self._sweeps_due)):
            left_variance, right_variance = self._sweep(values, seen)
        self._sweeps_due = 0
        left, right, units = self._left * self._units, self._right, self._units
        filled = left @ right.T
        np.copyto(filled, block, where=seen > 0)
        holes = np.subtract(1, seen, out=seen).T

        def over_holes(terms: Floats) -> Floats:
            largest = terms.max() or 1.0  # keeps the product within single precision
            sums: Floats = (holes @ (terms / largest).astype(np.float32)).astype(float)
            return sums * float(largest)

        noise = over_holes(units**2)[:, 0] * self._noise
        noise += (over_holes(left_variance * units**2) * (right**2 + right_variance)).sum(axis=1)
        directions = divide(left, np.linalg.norm(left, axis=0))
        return filled, Doubt(directions, over_holes(left**2) * right_variance, noise)

    def _split(self, block: Floats) -> tuple[Floats, Floats]:
        holes = np.isnan(block)
        # A column measured later can dwarf all that the units were taken from.
        values = np.clip(block, -_LARGEST * self._units, _LARGEST * self._units)
        values = np.divide(values, self._units, out=np.empty(block.shape, np.float32))
        values[holes] = 0
        return values, (~holes).astype(np.float32)

    def _sweep(self, values: Floats, seen: Floats) -> tuple[Floats, Floats]:
        weights = seen / self._noise
        right, right_variance = _regress(values, weights, self._left, self._right, 1 / self._power)
        left, left_variance = _regress(values.T, weights.T, right, self._left, np.float32(1))

        # A column's noise is its squared residual over the cells that the fit has not used up.
        counts = seen.sum(axis=0)
        used = (1 - right_variance / self._power).sum(axis=1)
        used += ((1 - left_variance).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)) @ seen
        free = np.maximum(counts - used, 0.1 * counts)
        residual = left @ right.T
        residual -= values
        residual *= seen
        squares = np.einsum("ij,ij->j", residual, residual)
        own_size = divide(np.einsum("ij,ij->j", values, values), counts)
        pooled = np.minimum(divide(squares.sum(), free.sum()), np.where(counts, own_size, np.inf))
        noise = (squares + _POOLED_NOISE_WEIGHT * pooled) / (free + _POOLED_NOISE_WEIGHT)
        self._noise = np.maximum(noise, 1e-6).astype(np.float32)

        # Turn the factors so that their priors hold again. This also speeds up convergence.
        root = np.linalg.cholesky(_second_moment(left, left_variance))
        power, rotation = np.linalg.eigh(root.T @ _second_moment(right, right_variance) @ root)
        for_left = np.linalg.solve(root.T, rotation).astype(np.float32)
        for_right = (root @ rotation).astype(np.float32)
        self._left, self._right = left @ for_left, right @ for_right
        self._power = np.maximum(power, 1e-7).astype(np.float32)
        return left_variance @ for_left**2, right_variance @ for_right**2


def _second_moment(factor: Floats, variance: Floats) -> Floats:
    precise = factor.astype(float)
    moment = precise.T @ precise / len(factor)
    return np.asarray(moment + np.diag(variance.mean(axis=0) + 1e-12 * (1 + moment.trace())))


def _regress(
    values: Floats, weights: Floats, design: Floats, start: Floats, penalty: Floats | np.float32
) -> tuple[Floats, Floats]:
    """Weighted ridge regression of every column on `design`: two steps, and rough variances."""

    def dot(a: Floats, b: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", a, b)[:, None])

    variance = 1 / (weights.T @ design**2 + penalty)
    work = np.matmul(design, start.T, out=np.empty_like(values))
    np.subtract(values, work, out=work)
    work *= weights
    gradient, solution = work.T @ design - penalty * start, start
    direction, previous = np.zeros_like(start), np.ones_like(start[:, :1])
    for _ in range(2):
        scaled = gradient * variance
        size = dot(gradient, scaled) + 1e-30
        direction, previous = scaled + size / previous * direction, size
        np.matmul(design, direction.T, out=work)
        work *= weights
        curvature = work.T @ design + penalty * direction
        step = size / np.maximum(dot(direction, curvature), 1e-30)
        solution, gradient = solution + step * direction, gradient - step * curvature
    return solution, variance
