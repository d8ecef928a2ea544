"""Tells the new rows that are unlike the old ones, and the cell that is most to blame.

Unless it says otherwise, cells are in the user's units, as wide as the matrix, with NaN for holes.
"""

from dataclasses import replace

import numpy as np

from streamcss.model import tuning
from streamcss.model.calibration import Forecaster
from streamcss.model.factors import Factors
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints, Mask, column_means, divide, evenly, scale_of

_MOST_OLD_ROWS = 2000
_LEAST_NOISE = 1e-6  # of a column's variance; an exact model would blame a column for rounding


class RowCheck:
    def __init__(self, forecaster: Forecaster, old: Floats, panel: Ints) -> None:
        """The `old` rows have only the columns of the `panel`."""
        self.forecaster, self._panel, factors = forecaster, panel, forecaster.model.factors
        # A column that has been quiet may yet have a hit, and a new row is never quite exact.
        least = max(factors.expected_error, tuning.LEAST_NOISE_IN_NEW_ROWS)
        noise = np.maximum(factors.own_variance, least)
        # The limit is learnt from the panel. Other columns may have heavier tails.
        errors = np.concatenate(forecaster.calibration.errors)
        outside = np.setdiff1d(range(len(noise)), panel)
        noise[outside] *= np.maximum(divide(errors @ errors, len(errors)), tuning.UNUSUAL)
        noisier = Factors(factors.scores, factors.loadings, noise, 0 * noise, limits=factors.limits)
        self._model = replace(forecaster.model, factors=noisier, correction=None, usual_errors=None)
        self._old = old[evenly(np.flatnonzero(self._is_mostly_known(old)), _MOST_OLD_ROWS)]
        usual = np.quantile(np.r_[self._surprises(self._old, panel), 1.0], 0.99, method="lower")
        self._limit = tuning.UNUSUAL * max(float(usual), 1.0)

    def surprising(self, cells: Floats) -> Mask:
        """The rows that vary far more about the model than the old ones, or far pass a bound. The
        bounds of columns outside the panel are less sure."""
        given = np.flatnonzero(~np.isnan(cells).all(axis=0))
        passes = (self._beyond_bounds(cells) > 1).any(axis=1)
        return passes | (self._surprises(cells[:, given], given) > self._limit)

    def out_of_scale(self, cells: Floats) -> Mask:
        """The rows whose values in the panel dwarf those of every old row, or the reverse. A model
        sees little wrong with fractions among per cents, or on the log scale with a factor."""
        if (count := len(self._old)) < tuning.ENOUGH_OLD_ROWS:
            return np.zeros(len(cells), dtype=bool)
        rows = np.abs(np.r_[self._old, cells[:, self._panel]])
        rows /= scale_of(rows)
        usual = column_means(rows[:count])
        rows = rows[:, usual > 0] / usual[usual > 0]
        old, new = np.split(column_means(rows.T), [count])
        is_far: Mask = (new < old.min() / tuning.DWARFED) | (new > old.max() * tuning.DWARFED)
        return is_far & (new > 0) & self._is_mostly_known(rows[count:])

    def oddest(self, row: Floats) -> int:
        """The column that passes a bound, or else lies furthest from what the others predict."""
        if (beyond := self._beyond_bounds(row)).max(initial=0) > 1:
            return int(self._panel[beyond.argmax()])
        values = self.forecaster.scaled(row, np.arange(len(row)))
        return int(np.nanargmax(distances_from_the_rest(self._model, values)))

    def _is_mostly_known(self, in_panel: Floats) -> Mask:
        counts: Ints = (~np.isnan(in_panel)).sum(axis=1)
        return 2 * counts > len(self._panel)

    def _beyond_bounds(self, cells: Floats) -> Floats:
        scaled = self.forecaster.scaled(cells[..., self._panel], self._panel)
        return beyond_bounds(self._model, scaled, self._panel)

    def _surprises(self, cells: Floats, columns: Ints) -> Floats:
        """Of rows that have only these columns."""
        scaled, found = self.forecaster.scaled(cells, columns), np.empty(len(cells))
        for part in self._model.parts(len(cells)):
            found[part] = self._model.posterior(scaled[part], columns).surprise
        return found


def beyond_bounds(model: Model, values: Floats, columns: Ints) -> Floats:
    """How far, in standard units. The `values` are at the model's scale."""
    beyond = np.maximum(model.floor[columns] - values, values - model.ceiling[columns])
    return np.fmax(beyond, 0) / model.units.unit[columns]


def distances_from_the_rest(model: Model, values: Floats) -> Floats:
    """How far each value of a row, at the model's scale, lies from what its others predict.

    That is Student's t. It is relative to how well those others fit, so a row that is strange all
    over blames no column.
    """
    root, noise = model.row_covariance()
    distances = (values - model.column_means()) / model.units.unit
    root = root[:, (known := ~np.isnan(distances))]
    deviations = np.sqrt(np.maximum(noise[known], _LEAST_NOISE * (root**2).sum(axis=0) + 1e-20))
    design, targets = root / deviations, distances[known] / deviations
    gain = np.linalg.solve(design @ design.T + np.eye(len(root)), design)
    residuals = targets - (gain @ targets) @ design
    squares = residuals**2 / np.maximum(1 - (design * gain).sum(axis=0), _LEAST_NOISE)
    of_others = tuning.TAILS + np.maximum(targets @ residuals - squares, 0)
    distances[known] = np.sqrt(squares / of_others * (tuning.TAILS + len(targets) - 1))
    return distances
