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
from streamcss.model.fit import modelled
from streamcss.numerics.arrays import Floats, Ints, Mask, among
from streamcss.numerics.sample import Sample
from streamcss.readings.outliers import code_places, far_places
from streamcss.readings.slips import find_slips

CODE = "like a code for a missing value"
FAR = "far beyond all other values"
NEGATIVE = "negative, and so without a logarithm"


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


def screen(
    sample: Sample, spec: Spec, *orders: Sequence[Ints], only_last: bool = False
) -> Screening:
    """Each check sees what the earlier ones have left. An order has batches of keys, as the cells
    may have been recorded. With `only_last`, its earlier batches are known to have no slip."""
    if spec.confirmed is True:
        return Screening([], sample.keys[:0], sample)
    suspects, kept, (n_rows, n_cols) = list[Suspects](), sample, sample.shape
    rows, cols = np.array(spec.confirmed or [], dtype=np.int64).reshape(-1, 2).T
    confirmed = cell_keys(rows, cols, n_rows)[rows < n_rows]

    def set_aside(places: Ints, cause: str, is_stretch: bool = False) -> None:
        nonlocal kept
        keys, values = kept.keys[places], kept.unscaled[places]
        cells, is_right = Cells(*cell_positions(keys, n_rows), values), np.isin(keys, confirmed)
        if is_stretch:  # its ends move a little as more cells come in
            is_right |= 2 * is_right.sum() > len(cells)
        else:  # a value that was right once is right again, and so is a stated limit
            is_right |= np.isin(values, values[is_right])
            is_right |= (values == limit_arrays(spec.limits, n_cols)[:, cells.cols]).any(axis=0)
        if not is_right.all():
            suspects.append(Suspects(cells.where(~is_right), cause, is_stretch))
            kept = kept.without(places[~is_right])

    for slip in spec.slips or ():
        keys = cell_keys(np.array(slip["rows"]), np.array(slip["cols"]), n_rows)
        places = kept.places_of(keys)
        places = places[kept.unscaled[places] == np.array(slip["values"])[among(keys, kept.keys)]]
        if 2 * len(places) > len(keys):  # or else it was corrected, but for ends that were right
            set_aside(places, slip["cause"], is_stretch=True)
    set_aside(code_places(kept), CODE)
    for order in orders or [()]:
        for keys, cause in find_slips(kept, order, only_last):
            # A column may have its own unit, so a slip shows only beside that column's other cells.
            if (kept.counts[np.unique(keys // n_rows)] - 1).sum() >= len(keys):
                set_aside(kept.places_of(keys), cause, is_stretch=True)
    if spec.log:
        is_negative = has_no_logarithm(kept.unscaled, kept.cols, spec)
        set_aside(np.flatnonzero(is_negative), NEGATIVE)
    set_aside(far_places(modelled(kept, spec)[0], bool(spec.scale)), FAR)
    cells = Cells.joined(each.cells for each in suspects)
    return Screening(suspects, np.sort(cell_keys(cells.rows, cells.cols, n_rows)), kept)


def has_no_logarithm(values: Floats, cols: Ints, spec: Spec) -> Mask:
    """If the run took logarithms of its own accord, a negative value counts as 0 instead."""
    is_logged = np.isin(cols, spec.log) if isinstance(spec.log, Sequence) else bool(spec.log)
    return np.asarray((values < 0) & is_logged & (not spec.decided("log")))
