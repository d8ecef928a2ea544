"""Spans of columns, and least squares against them from a column's measured cells alone."""

import numpy as np

from streamcss.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    column_means,
    divide,
    scale_of,
    slices,
    with_intercept,
)
from streamcss.numerics.sample import Sample

# A vector counts as explained when what is left of it is below this share of its norm.
EXPLAINED = 1e-10
_ALIKE = 1e-5  # the share of a column that a multiple of it leaves unexplained, at most


class Basis:
    """An orthonormal basis that grows by one column at a time."""

    def __init__(self, n_rows: int, capacity: int) -> None:
        self._vectors = np.zeros((n_rows, min(capacity, n_rows)))
        self.rank = 0

    @property
    def vectors(self) -> Floats:
        return self._vectors[:, : self.rank]

    def add(self, column: Floats) -> bool:
        """Whether the column adds a direction. Its gaps (NaN) are taken to add nothing."""
        vectors, gaps = self.vectors, np.isnan(column)
        left = column / scale_of(column)
        if gaps.any():
            left[gaps] = vectors[gaps] @ np.linalg.lstsq(vectors[~gaps], left[~gaps], 1e-6)[0]
        norm = np.linalg.norm(left)
        for _ in range(2):  # once is not enough when the column is nearly in the span
            left -= vectors @ (left @ vectors)
        if self.rank == self._vectors.shape[1] or np.linalg.norm(left) <= EXPLAINED * norm:
            return False
        self._vectors[:, self.rank] = left / np.linalg.norm(left)
        self.rank += 1
        return True


def span(columns: Floats) -> tuple[Floats, list[int]]:
    """An orthonormal basis, and the places of the columns that added to it, first to last."""
    basis = Basis(*columns.shape)
    independent = [place for place, column in enumerate(columns.T) if basis.add(column)]
    return basis.vectors, independent


def padded(vectors: Floats) -> Floats:
    """With the row of zeros that a batch's padding points to."""
    return np.vstack([vectors, np.zeros(vectors.shape[1])])


def full_rows(chosen: Floats) -> Mask:
    """The rows without a gap, columns that are nothing but gaps aside."""
    gaps = np.isnan(chosen)
    return np.asarray(~gaps[:, ~gaps.all(axis=0)].any(axis=1))


def exact_coordinates(
    sample: Sample, chosen: Floats, center: bool, complete: Mask
) -> tuple[Floats, Floats] | None:
    """A basis of the `chosen` values and all columns' coordinates in it, if that fits every cell.

    Rows in which a chosen column has a gap are left out. With `center`, the basis has a constant.
    A fit with no cells to spare is no evidence, unless the column is `complete`.
    """
    full, everything = full_rows(chosen), np.arange(sample.shape[1])
    vectors = span(np.nan_to_num(with_intercept(chosen) if center else chosen) * full[:, None])[0]
    usable, rank = sample if full.all() else sample.where(full[sample.rows]), vectors.shape[1]
    coordinates = np.zeros((rank, len(everything)))
    rounding = EXPLAINED**2 * usable.sums_of_squares()
    for part in slices(len(everything), int(sample.counts.mean() + 1) * (rank + 1)):
        coordinates[:, part], left = least_squares(usable, vectors, everything[part])
        if (left > rounding[part]).any():
            return None
    judged = (usable.informative_counts() > rank) | (sample.counts == 0)
    judged |= complete & (usable.counts == sample.counts)
    return (vectors, coordinates) if judged.all() and full.any() else None


def least_squares(sample: Sample, vectors: Floats, columns: Ints) -> tuple[Floats, Floats]:
    """Fit each column on its own measured rows: coordinates (rank × columns), squared residuals.

    Normal equations can be solved for many columns in one call, unlike a QR. A tiny ridge
    keeps them solvable where the sampled rows are rank deficient, and one step of refinement
    removes its bias and the rounding.
    """
    rank = vectors.shape[1]
    coordinates, residuals = np.zeros((rank, len(columns))), np.zeros(len(columns))
    vectors, diagonal = padded(vectors), np.arange(rank)
    for batch in sample.batches(columns, max(rank, 1)):
        design, left = vectors[batch.rows], batch.values[:, :, None]
        transposed = design.transpose(0, 2, 1)
        gram = transposed @ design
        size = gram[:, diagonal, diagonal].sum(axis=1, keepdims=True)
        gram[:, diagonal, diagonal] += 1e-14 * size + 1e-28
        for _ in range(2):
            step = np.linalg.solve(gram, transposed @ left)
            left = left - design @ step
            coordinates[:, batch.places] += step[:, :, 0].T
        residuals[batch.places] = (left**2).sum(axis=(1, 2))
    return coordinates, residuals


def multiples_of(cells: Floats, given: Mask, center: bool = False) -> Mask:
    """The other columns whose cells are a multiple of those of a `given` column, with `center` plus
    a constant. NaN is a hole.

    Three or four such cells say little to a factor model, but hardly ever happen by chance, unless
    their values repeat.
    """
    found, seen = np.zeros(len(given), dtype=bool), ~np.isnan(cells)
    if given.all() or not given.any():
        return found
    if center:
        cells = cells - column_means(cells)
    seen, others, known = seen[:, ~given], cells[:, ~given], np.nan_to_num(cells[:, given])
    spread = seen.T @ known**2 - center * divide((seen.T @ known) ** 2, seen.sum(axis=0)[:, None])
    squares = np.nansum(others**2, axis=0)[:, None] * spread
    alike = divide((np.nan_to_num(others).T @ known) ** 2, squares).max(axis=1) > 1 - _ALIKE
    steps = np.diff(np.sort(others if center else np.abs(others), axis=0)[:, alike], axis=0)
    alike[alike] = (steps > 0).sum(axis=0) > center
    found[~given] = alike
    return found
