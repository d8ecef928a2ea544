"""What a fit has to go by, and the standard units in which the solvers get it."""

from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Sides
from streamcss.model.factors import Factors, RowPrior, condition
from streamcss.numerics.arrays import Floats, Ints, divide, slices
from streamcss.numerics.projection import EXPLAINED
from streamcss.numerics.sample import Sample


class Units(NamedTuple):
    """The user's value is scale × (offset + unit × the standard value)."""

    scale: float  # the sample's
    offset: Floats  # for each column
    unit: Floats

    @classmethod
    def of(cls, sample: Sample, by_column: bool) -> "Units":
        """One unit for all columns, or else each column's own standard deviation."""
        means, counts, pooled = sample.moments[0], sample.counts, sample.pooled_variance() ** 0.5
        if pooled <= EXPLAINED * np.abs(means).max():  # no column has shown how it varies
            pooled = np.abs(means).max() or 1.0
        if not by_column:
            overall = divide(means @ counts, counts.sum())
            return cls(sample.scale, np.full(len(means), overall), np.full(len(means), pooled))
        deviations = sample.deviations()
        varies = deviations > EXPLAINED * np.abs(means)
        unit = np.where(varies, deviations, deviations[varies].min(initial=pooled))
        # A single cell tells nothing of its column's unit but its magnitude.
        unit = np.where(counts == 1, np.maximum(unit, np.abs(means)), unit)
        return cls(sample.scale, means, unit)

    def standard(self, cells: Floats, columns: Ints) -> Floats:
        return (cells - self.offset[columns]) / self.unit[columns]

    def variances(self, errors: Floats | None, columns: Ints) -> Floats:
        """From standard errors. One that is a million times the unit says no more than a hole."""
        return np.minimum((0 if errors is None else errors) / self.unit[columns], 1e6) ** 2

    def of_columns(self, columns: Ints) -> "Units":
        return Units(self.scale, self.offset[columns], self.unit[columns])


class Evidence(NamedTuple):
    sample: Sample
    units: Units
    chosen: Ints
    rows: Ints  # to learn from
    likeness: Sides = Sides()
    limits: Floats | None = None  # in standard units

    def thin_rows(self) -> Ints:
        """The other rows that have cells. They have little more than the chosen columns."""
        return np.setdiff1d(np.flatnonzero(self.sample.row_counts), self.rows)

    def block(self, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """These cells, with NaN for holes, and the variances of their own errors."""
        cells, errors = self.sample.dense(columns, rows), self.sample.dense_errors(columns, rows)
        return self.units.standard(cells, columns), self.units.variances(errors, columns)

    def scores(
        self, factors: Factors, rows: Ints, columns: Ints, prior: RowPrior | None = None
    ) -> tuple[Floats, Floats]:
        """These rows' scores given their cells in these columns, and the sum of their covariances.

        The `factors` are of these columns alone, but the `prior` is of all rows.
        """
        means, doubt = np.empty((len(rows), 1 + factors.rank)), np.zeros((factors.rank,) * 2)
        for part in slices(len(rows), len(columns) // 16):
            cells, known = self.block(rows[part], columns)
            own = prior and prior.of_rows(rows[part])
            found = condition(factors, cells, np.arange(len(columns)), None, own, known)
            means[part] = found.means
            doubt += np.tensordot(np.bincount(found.pattern), found.covariances, 1)
        return means, doubt
