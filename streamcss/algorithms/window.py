"""The rows in which the greedy method looks for structure, as a dense block with holes."""

import numpy as np

from streamcss.algorithms.observations import Observations
from streamcss.cells import cell_positions
from streamcss.numerics.arrays import Floats, Ints, among, scale_of, slices
from streamcss.numerics.direct_fits import DirectFits
from streamcss.numerics.low_rank import Doubt, LowRankModel
from streamcss.numerics.randomness import Stream

_SWEEP_WORK = 2**17  # cells; a window smaller than this can afford more sweeps a round


class Window:
    """For each column, `asked` counts its cells in the window, and `counts` those with a value."""

    def __init__(
        self, seen: Observations, rows: Ints, held_out: Ints, n_columns: int, stream: Stream
    ) -> None:
        n_rows, n_cols = seen.shape
        self._rows, self._stream = rows, stream
        self.block = np.full((len(rows), n_cols), np.nan)
        self.asked: Ints = np.zeros(n_cols, dtype=np.int64)
        place = np.full(n_rows, -1)
        place[rows] = np.arange(len(rows))
        keys, values = seen.index.entries()
        for part in slices(len(keys)):
            cell_rows, cols = cell_positions(keys[part], n_rows)
            inside = place[cell_rows] >= 0
            inside[np.searchsorted(keys[part], held_out[among(held_out, keys[part])])] = False
            self.block[place[cell_rows[inside]], cols[inside]] = values[part][inside]
            self.asked += np.bincount(cols[inside], minlength=n_cols)
        self.counts: Ints = np.count_nonzero(~np.isnan(self.block), axis=0)
        self._rank = min(2 * n_columns + 4, max(int(0.8 * self.counts.mean()), 4))
        self._scale, self._blank = 1.0, not (np.abs(self.block) > 0).any()
        self._model: LowRankModel | None = None
        self._rescale(scale_of(self.block))

    def add(self, columns: list[int], values: Floats) -> None:
        """Enter whole columns."""
        values = values[self._rows]
        scale = scale_of(values)
        if np.nan_to_num(values).any() and (self._blank or scale / 2**10 > self._scale):
            self._rescale(scale)  # the probe had missed the size of the matrix
            self._blank = False
        self.block[:, columns] = values / self._scale
        self.asked[columns] = len(self._rows)
        self.counts[columns] = np.count_nonzero(~np.isnan(values), axis=0)

    def filled(self, chosen: list[int]) -> tuple[Floats, Doubt | None]:
        """The best guess at the whole window, at a scale of its own, given the `chosen` columns."""
        block = self.block
        if (self.counts == len(block)).all():
            return block, None
        self._model = self._model or LowRankModel(block, self._rank, self._stream)
        filled, doubt = self._model.fill(block, int(np.clip(_SWEEP_WORK // block.size, 1, 5)))
        self._direct.overrule(block, self.counts, chosen, filled, doubt)
        # A column that has nothing more to tell can surprise no one.
        finished = self.asked == len(block)
        doubt.noise[finished], doubt.along[finished] = 0.0, 0.0
        return filled, doubt

    def _rescale(self, scale: float) -> None:
        self.block *= self._scale
        self.block /= scale
        self._scale, self._direct = scale, DirectFits(self.block.shape)
        self._model = None
