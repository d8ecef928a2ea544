"""Tells a faulty column from how unlikely its readings are.

Each reading is evidence for or against its column: the rarer it would be in a sound one, the more.
It can be rare as a hole, as a repeat of the last reading, or by its distance from what the rest of
its row predicts. Page's cumulative sum adds the evidence up, and counts it down again.
"""

from typing import Any

import numpy as np

from streamcss.cells import Cells
from streamcss.model.posterior import Model
from streamcss.model.tuning import TAILS
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.stream import tuning

_LEAST_NOISE = 1e-6  # of a column's variance; an exact model would blame a column for rounding


def misfits(model: Model, cols: Ints, values: Floats, watched: Mask) -> Floats:
    """The evidence against each `watched` reading, from how far it is from what the others predict.

    The distance is relative to how well those others fit, so a row that is strange all over blames
    no column. A reading that is far off is set aside, or it would cast doubt on its neighbours.
    """
    from scipy.special import stdtr

    root, noise = model.row_covariance()
    root, evidence = root[:, cols], np.full(len(cols), -np.inf)
    deviations = np.sqrt(np.maximum(noise[cols], _LEAST_NOISE * (root**2).sum(axis=0) + 1e-20))
    centred = (values - model.column_means()[cols]) / model.units.unit[cols] / deviations
    left = np.flatnonzero(~np.isnan(centred))
    while watched[left].any():
        design, targets = root[:, left] / deviations[left], centred[left]
        gain = np.linalg.solve(design @ design.T + np.eye(len(root)), design)
        residuals = targets - (gain @ targets) @ design
        squares = residuals**2 / np.maximum(1 - (design * gain).sum(axis=0), _LEAST_NOISE)
        of_others = (TAILS + np.maximum(targets @ residuals - squares, 0)) / (TAILS + len(left) - 1)
        chances = 2 * stdtr(TAILS, -np.sqrt(squares / of_others))
        evidence[left] = np.log(tuning.RARE / np.maximum(chances, 1e-300))
        if evidence[worst := left[evidence[left].argmax()]] <= 0:
            break
        left = left[left != worst]
    return evidence


class FaultDetector:
    """`retired` has the columns whose evidence has reached `enough`, until it is back at 0."""

    def __init__(self, n_cols: int, earlier: Cells, enough: float = tuning.FAULT) -> None:
        """The `earlier` cells show how common holes and repeats are in each column."""
        self._enough, self._evidence = enough, np.zeros(n_cols)
        self.retired: Mask = np.zeros(n_cols, dtype=bool)
        self.since: Ints = np.zeros(n_cols, dtype=np.int64)  # the row at which the evidence began
        self._read_at = np.zeros(n_cols, dtype=np.int64)
        self._last = np.full(n_cols, np.nan)
        self._from_repeats = np.zeros(n_cols)  # the part of the evidence that they gave
        order = np.lexsort((earlier.rows, earlier.cols))
        cols, values = earlier.cols[order], earlier.values[order]
        repeats = cols[1:][(cols[1:] == cols[:-1]) & (values[1:] == values[:-1])]
        kinds = cols[np.isnan(values)], repeats, cols
        self._counts = np.array([np.bincount(each, minlength=n_cols) for each in kinds])

    @property
    def suspects(self) -> Mask:
        return (self._evidence > tuning.SUSPECT) & ~self.retired

    @property
    def has_evidence(self) -> bool:
        """Against any column that is not retired."""
        return bool(self._evidence[~self.retired].any())

    @property
    def is_in_doubt(self) -> bool:
        doubted = (self._evidence > tuning.DOUBTED) & ~self.retired
        return bool(((self._read_at - self.since)[doubted] < tuning.LONGEST_DOUBT).any())

    def due(self, row: int) -> list[int]:
        """The retired columns to try in this row, the longest untried first."""
        cols = np.flatnonzero(self.retired)
        waited, is_mending = row - self._read_at[cols], self._evidence[cols] < self._enough
        order = np.argsort(-waited, kind="stable")
        return list(map(int, cols[order][(is_mending | (waited >= tuning.RETRY_ROWS))[order]]))

    def update(self, row: int, cols: Ints, values: Floats, watched: Mask, misfit: Floats) -> Ints:
        """Returns the columns that this row retires or restores.

        The readings that are not `watched` show what is common in this row: holes or repeats
        all over it are no fault of a column.
        """
        kinds = np.array([np.isnan(values), values == self._last[cols]])
        usual = (self._counts[:2, cols] + 0.5) / (self._counts[2, cols] + 1)
        if not watched.all():
            usual = np.maximum(usual, kinds[:, ~watched].mean(axis=1, keepdims=True))
        rarity = np.where(kinds, -np.log(usual), -np.inf).max(axis=0)
        # Sound columns stray for a while far more often than they stick, so that counts for less.
        steps = np.maximum(np.minimum(misfit, tuning.MOST_FOR_MISFIT), rarity)
        steps = np.clip(steps, -tuning.MOST_PER_ROW, tuning.MOST_PER_ROW)

        before, was_retired = self._evidence[cols], self.retired[cols]
        # A column whose reading moves was not stuck.
        refuted = self._from_repeats[cols] * ~(kinds[1] | was_retired)
        evidence = np.clip(before + steps - refuted, 0, self._enough) * watched
        self._from_repeats[cols] = (self._from_repeats[cols] + evidence - before) * kinds[1]
        self.since[cols[before == 0]] = self._read_at[cols] = row
        self._evidence[cols], self._last[cols] = evidence, values
        self._counts[:, cols] += np.vstack([kinds, np.ones(len(cols), bool)]) & ~was_retired
        self.retired[cols] = np.where(was_retired, evidence > 0, evidence >= self._enough)
        return np.asarray(cols[self.retired[cols] != was_retired])

    def state(self) -> dict[str, Any]:
        return {name.lstrip("_"): np.copy(value) for name, value in vars(self).items()}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name.lstrip("_")] for name in vars(self)})
