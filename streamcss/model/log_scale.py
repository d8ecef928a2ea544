"""The log scale, for values that span decades. The model then sees log(value + offset)."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, evenly
from streamcss.numerics.sample import Sample

NEGATIVE_ADVICE = "a negative value has no logarithm. It is kept, but left out of the model"
_SMALL = 0.01  # the quantile of the positive values that is added to all, if some are zero
_DIGITS = 13  # that survive a logarithm and its inverse
# Values are advised a log scale if their logarithms have this standard deviation, or are more
# nearly normal by this log likelihood per cell.
_DECADES, _CLEARLY_SKEWED = 1.3, 0.7
_FEWEST_CELLS, _MOST_CELLS = 30, 50_000


def logged_columns(log: bool | Sequence[int] | None, n_cols: int) -> Mask:
    if log is None or isinstance(log, bool):
        return np.full(n_cols, bool(log))
    return np.isin(np.arange(n_cols), log)


class LogScale(NamedTuple):
    offsets: Floats  # NaN for a column that is taken as it is
    zero: float = 1.0  # stands for a 0 in a new row, if the run saw none and so has no offset

    @classmethod
    def of(cls, sample: Sample, logged: Mask, by_column: bool) -> Self:
        """One offset for all columns, or else one in each column's own unit."""
        offsets = np.where(logged, 0.0, np.nan)
        if not logged.any():
            return cls(offsets)
        cols = sample.keys // sample.shape[0]
        cols, values = cols[logged[cols]], sample.unscaled[logged[cols]]
        positive = values[values > 0] if (values > 0).any() else np.ones(1)
        small = float(np.quantile(positive, _SMALL, method="lower"))
        if by_column:
            least = np.full(len(logged), np.inf)
            np.minimum.at(least, cols[values > 0], values[values > 0])
            with_zeros = np.unique(cols[values == 0])
            offsets[with_zeros] = np.where(np.isinf(least), small, least)[with_zeros]
        elif (values == 0).any():
            offsets[logged] = small
        return cls(offsets, float(positive.min()) / 2)

    @property
    def logged(self) -> Mask:
        return ~np.isnan(self.offsets)

    def forward(self, cells: Floats, columns: Ints) -> Floats:
        """From the user's units. A negative value has no logarithm, and becomes NaN."""
        if not (logged := self.logged[columns]).any():
            return cells
        shifted = np.where(logged & (cells >= 0), cells + self.offsets[columns], np.nan)
        return np.where(logged, np.log(np.where(shifted == 0, self.zero, shifted)), cells)

    def back(self, values: Floats, columns: Ints) -> Floats:
        """To the user's units. A limit such as 0 or 8 comes back as just that."""
        if not (logged := self.logged[columns]).any():
            return values
        shifted = np.exp(np.clip(values, -600, 700))
        steps = 10.0 ** np.clip(_DIGITS - np.ceil(np.log10(shifted)), -300, 300)
        rounded = np.rint((shifted - self.offsets[columns]) * steps) / steps
        return np.where(logged, np.maximum(rounded, 0.0), values)

    def of_sample(self, sample: Sample) -> Sample:
        if not self.logged.any():
            return sample
        values = self.forward(sample.unscaled, sample.keys // sample.shape[0])
        return Sample(sample.shape, sample.keys, values)


def needs_log_scale(sample: Sample) -> bool:
    """Whether the values are never negative, and span decades or are clearly skewed."""
    _, cols, values = sample.cells(evenly(np.arange(len(sample.keys)), _MOST_CELLS))
    if np.count_nonzero(values) < _FEWEST_CELLS or values.min() < 0:
        return False
    high, highest = np.quantile(values, [0.99, 1]) * sample.scale
    if any(whole / 2 < high <= highest <= whole for whole in (1, 100)):
        return False  # fractions or per cents, whose large values are the ones that matter
    cols, values = cols[values > 0], values[values > 0]
    logs = np.log(values)
    plain, logged = (_variance_within(each, cols) for each in (values, logs))
    if not (plain and logged):
        return False
    # As in a Box-Cox test. Columns in different units are for `scale`, so their means do not count.
    gain = np.log(plain / logged) / 2 - logs.mean()
    is_wide = logged > _DECADES**2 / 4 and logs.std() > _DECADES
    return bool(is_wide or (gain > _CLEARLY_SKEWED and logged > 0.1))


def _variance_within(values: Floats, cols: Ints) -> float:
    means = np.bincount(cols, values)[cols] / np.bincount(cols)[cols]
    return float(np.mean((values - means) ** 2))
