"""Lays a round's cells out on plates, and keeps each layout in the session's log."""

from typing import NamedTuple

import numpy as np

from streamcss import ArgumentError
from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss_adapters.files.bench.plate import SHAPES, Plate
from streamcss_adapters.files.worklist import Worklist
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.events import log
from streamcss_adapters.storage.keys import STRIDE, keys_of
from streamcss_adapters.storage.plates import load_layouts, load_plate_format
from streamcss_adapters.storage.runs import load_runs
from streamcss_adapters.storage.store import Store

_FEWEST_ALIKE = 8  # distinct values, for two plates not to be the same by chance


class Layout(NamedTuple):
    """Where each of some cells is, by plate and then by well."""

    plates: Ints
    wells: Ints
    rows: Ints
    cols: Ints

    @property
    def keys(self) -> Ints:
        return cell_keys(self.rows, self.cols, STRIDE)

    def where(self, chosen: Ints | Mask) -> "Layout":
        return Layout(*(each[chosen] for each in self))


async def save_plate(database: Database, plate: Plate) -> None:
    await log(database, None, "plate_format", wells=plate.size, controls=plate.controls)


async def load_plate(database: Database) -> Plate | None:
    """The session's kind of plate. Without controls, a run's batch is enough to tell it."""
    if stored := await load_plate_format(database):
        return Plate(*stored)
    batches = [run.options.get("batch") for run in await load_runs(database)]
    return next((Plate(batch) for batch in batches[::-1] if batch in SHAPES), None)


async def _layouts(database: Database) -> list[Layout]:
    return [Layout(*arrays) for arrays in await load_layouts(database)]


async def lay_out(store: Store, run: int, rows: Ints, cols: Ints) -> tuple[Plate, Layout] | None:
    """What is left of a round that is out keeps its wells. Any other round gets new plates."""

    async def work(database: Database) -> tuple[Plate, Layout] | None:
        if (plate := await load_plate(database)) is None:
            return None
        earlier, wanted = await _layouts(database), np.sort(cell_keys(rows, cols, STRIDE))
        for layout in earlier[::-1]:
            still_open = layout.where(~store.index.find(layout.keys)[0])
            if np.array_equal(np.sort(still_open.keys), wanted):
                return plate, still_open
        if not earlier and not await load_plate_format(database):
            await save_plate(database, plate)  # a later run's batch must not change it
        first = 1 + max((int(layout.plates.max()) for layout in earlier), default=0)
        layout = spread(rows, cols, plate, first)
        await log(database, run, "plates", **layout._asdict())
        return plate, layout

    return await store.write(work) if len(rows) else None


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
    shares: list[Floats] = [(np.arange(size) + 0.5) / max(size, 1) for size in sizes]
    return np.argsort(np.concatenate(shares), kind="stable")


async def find_plate(store: Store, number: int) -> tuple[Plate, Layout]:
    plate, layouts = await store.read(load_plate), await store.read(_layouts)
    if plate is None:
        raise ArgumentError(
            "this session has no plates; those come from init --batch 96, 384 or 1536"
        )
    for layout in layouts:
        if number in layout.plates:
            return plate, layout.where(layout.plates == number)
    so_far = f"the last is plate {layouts[-1].plates[-1]}" if layouts else "ask has written none"
    raise ArgumentError(f"there is no plate {number}: {so_far}")


async def told_as_other_plate(store: Store, own: Layout, readings: Worklist) -> int | None:
    """The plate that has these very readings in the same wells, if there is one."""
    by_well = np.full(max(SHAPES), np.nan)
    by_well[own.wells[np.isin(own.keys, keys_of(readings.cells))]] = readings.cells.values
    for layout in await store.read(_layouts):
        found, stored = store.index.find(layout.keys)
        given = by_well[layout.wells]
        both = found & ~np.isnan(stored) & ~np.isnan(given) & (layout.plates != own.plates[0])
        for number in np.unique(layout.plates[both & (stored == given)]):
            shared = both & (layout.plates == number)
            if (stored == given)[shared].all() and len(set(given[shared])) >= _FEWEST_ALIKE:
                return int(number)
    return None
