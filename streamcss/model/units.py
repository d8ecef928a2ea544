"""Between a sample's values and the standard units in which the model is fitted."""

from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, divide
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
