"""Intervals whose width is set by the model's errors on cells that it has not seen.

Columns that a run has treated differently, such as its targets and the others, err differently.
So each group of columns is calibrated by its own errors.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.factors import RowPrior
from streamcss.model.posterior import Model, Posterior
from streamcss.model.transform import Transform
from streamcss.numerics.arrays import Floats, Ints, evenly

FEWEST_ERRORS = 60  # from which the ends of an interval can be read
_MOST_ERRORS = 5000


class Calibration(NamedTuple):
    groups: Ints  # for each column
    errors: list[Floats]  # of each group, in the standard deviations that were predicted for them

    @classmethod
    def of(cls, errors: Floats, cols: Ints, groups: Ints, censored: bool = False) -> "Calibration":
        """`cols` has each error's column. A group with too few errors goes by all of them.

        Among `censored` readings, a bound that was predicted as one shows nothing of its error.
        """
        is_known = np.isfinite(errors) & ~((np.abs(errors) < 1e-9) & censored)
        errors, of_group = errors[is_known], groups[cols[is_known]]
        owns = (errors[of_group == group] for group in range(groups.max() + 1))
        return cls(groups, [_thinned(own if len(own) >= FEWEST_ERRORS else errors) for own in owns])

    def with_group(self, columns: Ints, errors: Floats) -> "Calibration":
        """These columns go by errors of their own."""
        groups = self.groups.copy()
        groups[columns] = len(self.errors)
        return Calibration(groups, [*self.errors, _thinned(errors[np.isfinite(errors)])])

    def ends(self, level: float) -> Floats:
        """How many standard deviations from the value each column's interval starts, and ends."""
        by_group = np.array([_ends(errors, level) for errors in self.errors])
        return by_group[self.groups].T


def _thinned(errors: Floats) -> Floats:
    return np.sort(errors)[evenly(np.arange(len(errors)), _MOST_ERRORS)]


def _ends(errors: Floats, level: float) -> tuple[float, float]:
    tail = (1 - level) / 2
    if len(errors) < FEWEST_ERRORS:
        return _student(tail), -_student(tail)
    shown = max(tail, 3 / (len(errors) + 1))
    below, above = np.quantile(errors, [shown, 1 - shown], method="weibull")
    # Beyond what the errors can show, the tails go on as those of Student's t.
    stretch = _student(tail) / _student(shown) if shown > tail else 1.0
    return min(below * stretch, 0.0), max(above * stretch, 0.0)


def _student(share: float) -> float:
    """Its quantile. Usual intervals need none, which spares a command the slow import."""
    from scipy.special import stdtrit

    return float(stdtrit(tuning.TAILS, share))


@dataclass(frozen=True)
class Forecaster:
    """A model with its calibration. It gives values, low ends and high ends in the user's units."""

    model: Model
    calibration: Calibration
    transform: Transform
    # By level: a stream asks for them in every row.
    _ends: dict[float, Floats] = field(default_factory=dict, init=False, compare=False)

    def forecast(self, posterior: Posterior, wanted: Ints, level: float) -> Floats:
        """In the `wanted` columns."""
        if level not in self._ends:
            self._ends[level] = self.calibration.ends(level)
        values, deviations = posterior.mean(wanted), posterior.deviation(wanted)
        ends = (values + steps * deviations for steps in self._ends[level][:, wanted])
        arrays = np.array([values, *(np.clip(end, *posterior.bounds(wanted)) for end in ends)])
        arrays *= self.model.units.scale
        return self.transform.back(arrays, wanted)

    # New rows are in the user's units, as wide as the matrix, with NaN for holes.

    def of_new_rows(self, cells: Floats, level: float, prior: RowPrior | None = None) -> Floats:
        arrays = np.empty((3, *cells.shape))
        for part in self.model.parts(len(cells)):
            posterior = self.posterior(cells[part], prior and prior.of_rows(part))
            arrays[:, part] = self.forecast(posterior, np.arange(cells.shape[1]), level)
        return arrays

    def posterior(
        self, cells: Floats, prior: RowPrior | None = None, errors: Floats | None = None
    ) -> Posterior:
        """Of new rows. `errors` has a standard error for each column."""
        given = np.flatnonzero(~np.isnan(cells).all(axis=0))
        scaled = self.scaled(cells[:, given], given)
        if errors is not None:
            errors = self.scaled(cells[:, given] + errors[given], given) - scaled
        return self.model.posterior(scaled, given, prior, errors)

    def scaled(self, cells: Floats, columns: Ints) -> Floats:
        """The user's values at the sample's scale, and never so large that a square overflows."""
        units, cells = self.model.units, self.transform.forward(cells, columns)
        offset, reach = units.offset[columns], 1e50 * units.unit[columns]
        with np.errstate(over="ignore"):
            return np.asarray(np.clip(cells / units.scale, offset - reach, offset + reach))
