"""Lays a round's cells out on plates, and keeps each layout in the session's log."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcss import ArgumentError
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.plates import SHAPES, Plate, read_plate
from streamcss_adapters.files.worklist import Results
from streamcss_adapters.sessions.events import Event, Note, Plated
from streamcss_adapters.sessions.state import State
from streamcss_adapters.storage.keys import keys_of, positions

_FEWEST_ALIKE = 8  # distinct values, for two plates not to be the same by chance


class Layout(NamedTuple):
    """Where each of some cells is, by plate and then by well."""

    plates: Ints
    wells: Ints
    rows: Ints
    cols: Ints

    def where(self, chosen: Ints | Mask) -> "Layout":
        return Layout(*(each[chosen] for each in self))


def plate_of(state: State) -> Plate | None:
    """The session's kind of plate. Without controls, a run's batch is enough to tell it."""
    if stored := state.settings["plate_format"]:
        return Plate(stored["wells"], tuple(stored["controls"]))
    batches = [run.options.get("batch") for run in state.runs]
    return next((Plate(batch) for batch in batches[::-1] if batch in SHAPES), None)


def keys_by_plate(state: State) -> dict[int, Ints]:
    keys, plates = keys_of(Layout(*state.layout)), state.layout[0]
    return {number: keys[plates == number] for number in np.unique(plates).tolist()}


def lay_out(state: State, plate: Plate, run: int, keys: Ints) -> tuple[Layout, list[Event]]:
    """Cells that have gone out before keep their last wells. The others get new plates."""
    earlier = Layout(*state.layout)
    old = keys_of(earlier)
    last = np.sort(len(old) - 1 - np.unique(old[::-1], return_index=True)[1])
    kept = earlier.where(last[np.isin(old[last], keys)])
    if not len(new := keys[~np.isin(keys, old)]):
        return kept, []
    layout = spread(*positions(new), plate, 1 + int(earlier.plates.max(initial=0)))
    events: list[Event] = [Plated(run, *layout)]
    if not state.settings["plate_format"]:  # a later run's batch must not change it
        events.append(Note(None, "plate_format", {"wells": plate.size, "controls": []}))
    return Layout(*np.hstack([kept, layout])), events


def spread(rows: Ints, cols: Ints, plate: Plate, first: int) -> Layout:
    """Deals each column's cells to the plates in turn, and gives it its share of wells at the edge.

    All plates are full but the last, which is filled from its first well on.
    """
    random, free = RandomSource(first, "plates"), np.array(plate.free_wells)
    at_edge = np.array(list(map(plate.is_at_edge, plate.free_wells)))
    sizes = [min(len(free), len(rows) - start) for start in range(0, len(rows), len(free))]
    wells = []
    for number, size in enumerate(sizes):
        shuffled = random.permutation(size)
        kinds = [shuffled[at_edge[shuffled] == kind] for kind in (True, False)]
        in_turn = np.concatenate(kinds)[_interleaved(list(map(len, kinds)))]
        wells.append(free[np.roll(in_turn, -number)])  # so that plates do not all begin at the edge
    places = _interleaved(sizes)
    plates, dealt = np.repeat(first + np.arange(len(sizes)), sizes), np.empty_like(places)
    columns = random.permutation(int(cols.max()) + 1)[cols]
    dealt[places] = np.lexsort((random.permutation(len(rows)), columns))
    layout = Layout(plates, np.concatenate(wells), rows[dealt], cols[dealt])
    return layout.where(np.lexsort((layout.wells, plates)))


def _interleaved(sizes: list[int]) -> Ints:
    """An order for groups that lie end to end, in which any stretch has its share of each."""
    shares = [(np.arange(size) + 0.5) / max(size, 1) for size in sizes]
    return np.argsort(np.concatenate(shares), kind="stable")


def read_grid(
    state: State, number: int, path: Path, options: ReadOptions, grid: int | None, correct: bool
) -> Results:
    """A plate reader's file for this plate. Unless it is to `correct`, not another plate's."""
    plate, layout = plate_of(state), Layout(*state.layout)
    if plate is None:
        raise ArgumentError(
            "this session has no plates; those come from init --batch 96, 384 or 1536"
        )
    if number not in layout.plates:
        last = layout.plates.max(initial=0)
        so_far = f"the last is plate {last}" if last else "ask has written none"
        raise ArgumentError(f"there is no plate {number}: {so_far}")
    own = layout.where(layout.plates == number)
    results = read_plate(path, plate, own.wells, own.rows, own.cols, options, grid)

    by_well = np.full(max(SHAPES), np.nan)
    by_well[own.wells[np.isin(keys_of(own), keys_of(results.cells))]] = results.cells.values
    stored, given = state.cells.find(keys_of(layout))[1], by_well[layout.wells]
    for other in np.setdiff1d(layout.plates[stored == given], number):
        shared = (layout.plates == other) & ~np.isnan(stored + given)
        is_alike = (stored == given)[shared].all() and len(set(given[shared])) >= _FEWEST_ALIKE
        if is_alike and not correct:
            raise FormatError(
                f"{path}: these readings are stored already, as plate {other}; if they do belong "
                f"to plate {number}, say --correct, and then correct plate {other} too"
            )
    return results
