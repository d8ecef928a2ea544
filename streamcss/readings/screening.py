"""Decides which of a run's readings are set aside.

Such a reading stays stored, and is shown with a mark. To the model, the search and every estimate
it is a cell without a value, until the user corrects or confirms it. The verdict is worked out
afresh from all the cells in hand, so later cells can clear a reading.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.data.spec import Spec, limit_arrays
from streamcss.model.transform import Transform
from streamcss.numerics.arrays import Ints, Mask, among
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.readings.outliers import code_places, far_places
from streamcss.readings.slips import MOST_CELLS, find_slips

CODE = "like a code for a missing value"
FAR = "far beyond all other values"
NEGATIVE = "negative, and so without a logarithm"

Order = Sequence[Ints]  # batches of keys, in the order in which the cells may have been recorded


class Suspects(NamedTuple):
    """Readings that look wrong for the same reason."""

    cells: Cells
    cause: str
    is_stretch: bool = False  # they were recorded one after another


class Screening(NamedTuple):
    suspects: list[Suspects]
    keys: Ints  # of them all, sorted
    kept: Sample  # the other readings

    def cells(self) -> Cells:
        return Cells.joined(each.cells for each in self.suspects)

    def slips(self) -> list[dict[str, Any]]:
        """As a spec holds them. A later run cannot find them again, as it lacks their order."""
        return [
            {"cause": cause}
            | {name: array.tolist() for name, array in vars(cells).items() if name != "se"}
            for cells, cause, is_stretch in self.suspects
            if is_stretch
        ]


def screen(sample: Sample, spec: Spec, *orders: Order, only_last: bool = False) -> Screening:
    """Each check sees what the earlier ones have left. Cells in no batch count as the first.

    With `only_last`, the earlier batches have been searched for slips, and had none.
    """
    if spec.confirmed is True:
        return Screening([], sample.keys[:0], sample)
    sieve = _Sieve(sample, spec)
    for slip in spec.slips or ():
        keys = cell_keys(np.array(slip["rows"]), np.array(slip["cols"]), sample.shape[0])
        unchanged = sieve.values_at(keys) == slip["values"]
        if unchanged.mean() > 0.5:  # or else it was corrected, but for its ends, which were right
            sieve.set_aside(keys[unchanged], slip["cause"], is_stretch=True)
    sieve.set_aside(sieve.kept.keys[code_places(sieve.kept)], CODE)
    for order in orders or [()]:
        for cells, cause in find_slips(sieve.batches(order), only_last):
            # A column may have its own unit, so a slip shows only beside that column's other cells.
            columns = np.unique(cells.cols)
            if sieve.kept.counts[columns].sum() - len(cells) >= len(columns):
                keys = cell_keys(cells.rows, cells.cols, sample.shape[0])
                sieve.set_aside(keys, cause, is_stretch=True)
    if spec.log:
        kept = sieve.kept
        is_negative = has_no_logarithm(kept.unscaled, kept.keys // kept.shape[0], spec)
        sieve.set_aside(kept.keys[is_negative], NEGATIVE)
    on_scale = Transform.of(sieve.kept, spec).of_sample(sieve.kept)
    sieve.set_aside(on_scale.keys[far_places(on_scale, bool(spec.scale))], FAR)
    return Screening(sieve.suspects, np.sort(sieve.keys), sieve.kept)


def has_no_logarithm(values: Any, cols: Ints, spec: Spec) -> Mask:
    """If the run took logarithms of its own accord, a negative value counts as 0 instead."""
    is_logged = np.isin(cols, spec.log) if isinstance(spec.log, Sequence) else bool(spec.log)
    return np.asarray((values < 0) & is_logged & (not spec.decided("log")))


class _Sieve:
    def __init__(self, sample: Sample, spec: Spec) -> None:
        self.kept, self.keys, self._n_rows = sample, sample.keys[:0], sample.shape[0]
        self.suspects: list[Suspects] = []
        self._limits = limit_arrays(spec.limits, sample.shape[1])
        rows, cols = np.array(spec.confirmed or [], dtype=np.int64).reshape(-1, 2).T
        self._confirmed = cell_keys(rows, cols, self._n_rows)[rows < self._n_rows]

    def values_at(self, keys: Ints) -> Any:
        """NaN for a cell that is not among the kept ones."""
        index = CellIndex()
        index.add(self.kept.keys, self.kept.unscaled)
        return index.find(keys)[1]

    def set_aside(self, keys: Ints, cause: str, is_stretch: bool = False) -> None:
        if not len(keys):
            return
        is_confirmed = np.isin(keys, self._confirmed)
        if is_stretch:  # its ends move a little as more cells come in
            is_confirmed |= is_confirmed.mean() > 0.5
        else:  # a value that was right once is right again, and so is a stated limit
            is_confirmed |= np.isin(values := self.values_at(keys), values[is_confirmed])
            is_confirmed |= (values == self._limits[:, keys // self._n_rows]).any(axis=0)
        if len(keys := keys[~is_confirmed]):
            self.suspects.append(Suspects(self._cells(keys), cause, is_stretch))
            self.keys = np.r_[self.keys, keys]
            self.kept = self.kept.without(self.kept.places_of(keys))

    def batches(self, order: Order) -> list[Cells]:
        """The kept readings, each once: two runs may have asked for the same cell."""
        if len(self.kept.keys) > MOST_CELLS:
            return []
        listed = np.concatenate([self.keys[:0], *order])
        is_first = np.zeros(len(listed), dtype=bool)
        distinct, first = np.unique(listed, return_index=True)
        is_first[first] = True
        masks = np.split(is_first, np.cumsum([len(keys) for keys in order], dtype=int))
        later = (keys[mask] for keys, mask in zip(order, masks, strict=False))
        earlier = self.kept.keys[~among(self.kept.keys, distinct)]
        return [self._cells(keys) for keys in (earlier, *later)]

    def _cells(self, keys: Ints) -> Cells:
        return Cells(*cell_positions(keys, self._n_rows), self.values_at(keys))
