"""Tells a faulty column from how unlikely its readings are.

Each reading is evidence for or against its column: the rarer it would be in a sound one, the more.
It can be rare as a hole, as a repeat of the last reading, or by its distance from what the rest of
its row predicts. Page's cumulative sum adds the evidence up, and counts it down again.
"""

import numpy as np

from streamcss.cells import Cells
from streamcss.model.posterior import Model
from streamcss.model.tuning import TAILS
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.readings.surprise import distances_from_the_rest
from streamcss.stream import tuning


def misfits(model: Model, values: Floats, watched: Mask) -> Floats:
    """The evidence against each `watched` value of a whole row, from how far it is from what the
    others predict. One that is far off is left out, or it would cast doubt on its neighbours."""
    from scipy.special import stdtr

    values, evidence = values.copy(), np.full(len(values), -np.inf)
    while (watched & (left := ~np.isnan(values))).any():
        distances = distances_from_the_rest(model, values)
        chances = 2 * stdtr(TAILS, -distances[left])
        evidence[left] = np.log(tuning.RARE / np.maximum(chances, 1e-300))
        if evidence[worst := np.nanargmax(distances)] <= 0:
            break
        values[worst] = np.nan
    return evidence


class FaultDetector:
    """`retired` has the columns whose evidence has reached the most, until it is back at 0."""

    def __init__(self, n_cols: int, earlier: Cells) -> None:
        """The `earlier` cells show how common holes and repeats are in each column."""
        self.retired: Mask = np.zeros(n_cols, dtype=bool)
        # The evidence, and the part of it that repeats gave.
        self._evidence, self._from_repeats = np.zeros((2, n_cols))
        # The row at which the evidence began, and that of the last reading.
        self.since, self._read_at = np.zeros((2, n_cols), dtype=int)
        self._last = np.full(n_cols, np.nan)
        cols, values = earlier.cols, earlier.values  # in order, column by column
        repeats = cols[1:][(np.diff(cols) == 0) & (values[1:] == values[:-1])]
        kinds = cols[np.isnan(values)], repeats, cols
        self._counts = np.array([np.bincount(each, minlength=n_cols) for each in kinds])

    def suspects(self, evidence: float) -> Mask:
        """The columns with more than this against them, which are not retired yet."""
        return (self._evidence > evidence) & ~self.retired

    @property
    def is_in_doubt(self) -> bool:
        rows = self._read_at - self.since
        return any(rows[self.suspects(tuning.DOUBTED)] < tuning.LONGEST_DOUBT)

    def due(self, row: int) -> Ints:
        """The retired columns to try in this row, the longest untried first."""
        is_mending = self._evidence < tuning.FAULT
        is_due = self.retired & (is_mending | (row - self._read_at >= tuning.RETRY_ROWS))
        return np.flatnonzero(is_due)[np.argsort(self._read_at[is_due], kind="stable")]

    def update(self, row: int, cols: Ints, values: Floats, watched: Mask, misfit: Floats) -> None:
        """The readings that are not `watched` show what is common in this row: holes or repeats
        all over it are no fault of a column."""
        is_repeat = values == self._last[cols]
        kinds = np.array([np.isnan(values), is_repeat])
        usual = (self._counts[:2, cols] + 0.5) / (self._counts[2, cols] + 1)
        if not watched.all():
            usual = np.maximum(usual, kinds[:, ~watched].mean(axis=1, keepdims=True))
        rarity = np.where(kinds, -np.log(usual), -np.inf).max(axis=0)
        # Sound columns stray for a while far more often than they stick, so that counts for less.
        steps = np.maximum(np.minimum(misfit, tuning.MOST_FOR_MISFIT), rarity)
        steps = np.clip(steps, -tuning.MOST_PER_ROW, tuning.MOST_PER_ROW)

        before, was_retired = self._evidence[cols], self.retired[cols]
        # A column whose reading moves was not stuck.
        refuted = self._from_repeats[cols] * ~(is_repeat | was_retired)
        evidence = np.clip(before + steps - refuted, 0, tuning.FAULT) * watched
        self._from_repeats[cols] = (self._from_repeats[cols] + evidence - before) * is_repeat
        self.since[cols[before == 0]] = self._read_at[cols] = row
        self._evidence[cols], self._last[cols] = evidence, values
        self._counts[:2, cols] += kinds & ~was_retired
        self._counts[2, cols] += ~was_retired
        self.retired[cols] = np.where(was_retired, evidence > 0, evidence >= tuning.FAULT)
