"""From the user's values to those that the model sees, and back.

A column on the log scale becomes log(value + offset). The others stay as they are, unless their
units lie so far apart that the squares of the smaller ones would vanish.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from streamcss.data.spec import Spec
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.sample import Sample

_SMALL = 0.01  # the quantile of the positive values that is added to all, if some are zero
_DIGITS = 13  # that survive a logarithm and its inverse
_FAR_APART = 100  # powers of two between the units of two columns


def logged_columns(log: bool | Sequence[int] | None, n_cols: int) -> Mask:
    if log is None or isinstance(log, bool):
        return np.full(n_cols, bool(log))
    return np.isin(np.arange(n_cols), log)


class Transform(NamedTuple):
    offsets: Floats  # NaN for a column that is not on the log scale
    zero: float = 1.0  # stands for a 0 in a new row, if the run saw none and so has no offset
    units: Floats | None = None  # a power of two that each column is divided by

    @classmethod
    def of(cls, sample: Sample, spec: Spec) -> Self:
        logged = logged_columns(spec.log, sample.shape[1])
        offsets = np.where(logged, 0.0, np.nan)
        units = _units(sample, logged) if spec.scale else None
        if not logged.any():
            return cls(offsets, units=units)
        positive = sample.where(logged[sample.cols] & (sample.unscaled > 0))
        values = positive.unscaled if len(positive.keys) else np.ones(1)
        small = float(np.quantile(values, _SMALL, method="lower"))
        has_zeros = logged & (sample.column_extents[0] <= 0)
        if spec.scale and not spec.goal_class.keeps_units:  # which takes one offset for all
            offsets[has_zeros] = np.nan_to_num(positive.column_extents[0], nan=small)[has_zeros]
        elif has_zeros.any():
            offsets[logged] = small
        return cls(offsets, float(values.min()) / 2, units)

    @property
    def logged(self) -> Mask:
        return ~np.isnan(self.offsets)

    def forward(self, cells: Floats, columns: Ints) -> Floats:
        """On the log scale, a negative value counts as 0."""
        if (logged := self.logged[columns]).any():
            shifted = np.maximum(cells, 0.0) + self.offsets[columns]
            cells = np.where(logged, np.log(np.where(shifted == 0, self.zero, shifted)), cells)
        with np.errstate(over="ignore"):
            return cells if self.units is None else cells / self.units[columns]

    def back(self, values: Floats, columns: Ints) -> Floats:
        """A limit such as 0 or 8 comes back as just that, and what no float holds as infinity."""
        with np.errstate(all="ignore"):
            if self.units is not None:
                values = values * self.units[columns]
            if not (logged := self.logged[columns]).any():
                return values
            shifted = np.exp(values)
            steps = 10.0 ** (_DIGITS - np.ceil(np.log10(shifted)))
            exact = shifted - self.offsets[columns]
            rounded = np.rint(exact * steps) / steps
        return np.where(logged, np.maximum(np.where(np.isnan(rounded), exact, rounded), 0), values)

    def of_sample(self, sample: Sample) -> Sample:
        if self.units is None and not self.logged.any():
            return sample
        cols, errors = sample.cols, sample.errors
        if errors is not None:
            floored = np.maximum(sample.unscaled, 0)
            errors = self.forward(floored + errors, cols) - self.forward(floored, cols)
        return Sample(sample.shape, sample.keys, self.forward(sample.unscaled, cols), None, errors)


def _units(sample: Sample, logged: Mask) -> Floats | None:
    largest = np.maximum(*np.abs(sample.column_extents))
    powers = np.frexp(np.where(logged | ~(largest > 0), 1.0, largest))[1] - 1
    in_use = powers[largest > 0]
    return np.ldexp(1.0, powers) if len(in_use) and np.ptp(in_use) > _FAR_APART else None
