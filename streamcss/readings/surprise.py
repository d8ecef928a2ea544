"""Tells the new rows that are unlike the old ones, and the cell that is most to blame.

Cells are in the user's units, with NaN for holes.
"""

import numpy as np

from streamcss.model import tuning
from streamcss.model.calibration import Forecaster
from streamcss.model.factors import Factors, condition
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, evenly, scale_of, slices
from streamcss.numerics.stacks import row_dots

_MOST_OLD_ROWS = 2000


class RowCheck:
    def __init__(self, forecaster: Forecaster, old: Floats, panel: Ints) -> None:
        """The `old` rows have the columns of the `panel`."""
        self.forecaster, self._panel, factors = forecaster, panel, forecaster.model.factors
        # A column that has been quiet may yet have a hit, and a new row is never quite exact.
        noise = factors.noise + factors.loading_variance
        noise = np.maximum(noise, max(float(noise.mean()), tuning.LEAST_NOISE_IN_NEW_ROWS))
        # The limit is learnt from the panel. Other columns may have heavier tails.
        errors = np.concatenate(forecaster.calibration.errors)
        outside = ~np.isin(np.arange(len(noise)), panel)
        noise[outside] *= max(float(divide(errors @ errors, len(errors))), tuning.UNUSUAL)
        self._factors = Factors(
            factors.scores, factors.loadings, noise, 0 * noise, limits=factors.limits
        )
        counts = (~np.isnan(old)).sum(axis=1)
        self._old = old[evenly(np.flatnonzero(2 * counts > len(panel)), _MOST_OLD_ROWS)]
        usual = np.quantile(np.r_[self._surprises(self._old, panel), 1.0], 0.99, method="lower")
        self._limit = tuning.UNUSUAL * max(float(usual), 1.0)

    def surprising(self, cells: Floats, columns: Ints) -> Mask:
        """The rows that vary far more about the model than the old ones, or far pass a bound."""
        passes = self._beyond_bounds(cells, columns).max(axis=1, initial=0.0) > 1
        return np.asarray(passes | (self._surprises(cells, columns) > self._limit))

    def out_of_scale(self, cells: Floats) -> Mask:
        """Of rows as wide as the matrix, those whose values in the panel dwarf those of every old
        row, or the reverse. A model sees little wrong with fractions among per cents, or on the log
        scale with a factor."""
        rows = np.abs(np.r_[self._old, cells[:, self._panel]])
        rows, count = rows / scale_of(rows), len(self._old)
        usual = divide(np.nansum(rows[:count], axis=0), (~np.isnan(rows[:count])).sum(axis=0))
        counts = (~np.isnan(rows) & (usual > 0)).sum(axis=1)
        sizes = divide(np.nansum(divide(rows, usual), axis=1), counts)
        old, new = sizes[:count], sizes[count:]
        if count < tuning.ENOUGH_OLD_ROWS:
            return np.zeros(len(cells), dtype=bool)
        is_far = (new < old.min() / tuning.DWARFED) | (new > old.max() * tuning.DWARFED)
        return np.asarray(is_far & (new > 0) & (2 * counts[count:] > len(self._panel)))

    def oddest(self, row: Floats, columns: Ints) -> int:
        """The place of the cell that lies furthest from what the row's others predict."""
        standard, factors = self._standard(row[None], columns), self._factors
        found, loadings = condition(factors, standard, columns), factors.loadings[columns]
        explained = row_dots(loadings[:, 1:] @ found.covariances[0], loadings[:, 1:])
        variances = np.maximum(factors.noise[columns] - explained, 1e-9 * factors.noise[columns])
        squares = (standard[0] - loadings @ found.means[0]) ** 2 / variances
        beyond = self._beyond_bounds(row[None], columns)[0]
        return int(beyond.argmax() if beyond.max() > 1 else np.nanargmax(squares))

    def usable(self, cells: Floats, columns: Ints) -> Mask:
        return ~np.isnan(self._standard(cells, columns))

    def _surprises(self, cells: Floats, columns: Ints) -> Floats:
        standard, found = self._standard(cells, columns), np.empty(len(cells))
        for part in slices(len(cells), self._factors.rank**2 // 8):
            found[part] = condition(self._factors, standard[part], columns).sizes
        return found

    def _beyond_bounds(self, cells: Floats, columns: Ints) -> Floats:
        """In standard units."""
        model, cells = self.forecaster.model, self.forecaster.scaled(cells, columns)
        beyond = np.maximum(model.floor[columns] - cells, cells - model.ceiling[columns])
        beyond = np.fmax(beyond, 0.0) * np.isin(columns, self._panel)  # the others' are less sure
        return np.asarray(beyond / model.units.unit[columns])

    def _standard(self, cells: Floats, columns: Ints) -> Floats:
        model = self.forecaster.model
        standard = model.units.standard(self.forecaster.scaled(cells, columns), columns)
        return np.where(model.has_values[columns], standard, np.nan)
