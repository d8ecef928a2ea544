"""What must be said wherever a session's result is shown."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from streamcss import Cells, DataWarning, RowStream, StreamCSSError
from streamcss.algorithms.registry import algorithm_class
from streamcss.cells import cell_keys
from streamcss.concerns import Concerns, Suspects
from streamcss.numerics.arrays import Ints
from streamcss.numerics.cell_index import CellIndex
from streamcss.spec import Spec
from streamcss_adapters.files.lines import listing
from streamcss_adapters.sessions.export import current_selection
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import logged_selection
from streamcss_adapters.storage.events import load_findings
from streamcss_adapters.storage.keys import as_cells, keys_of
from streamcss_adapters.storage.plates import load_layouts
from streamcss_adapters.storage.runs import load_requests, load_runs
from streamcss_adapters.storage.told import load_told_batches

OUTDATED = (
    "this result is outdated, as a value has been corrected since. streamcss resume or "
    "streamcss ask updates it"
)
PROVISIONAL = "this run has not finished, so what it shows is provisional, and will change"


class _ConcernsByPlate(Concerns):
    """At the bench, readings are found again by their plate, and not by their cells."""

    plates: Mapping[int, Cells]

    def naming(self, suspects: Suspects) -> DataWarning:
        keys, numbers, covered = keys_of(suspects.cells), [], 0
        for number, cells in self.plates.items() if suspects.is_stretch else ():
            hits = np.isin(keys, keys_of(cells)).sum()
            if 4 * hits >= min(len(keys), len(cells)):  # a stretch's ends can be off by a few
                numbers.append(number)
                covered += hits
        if covered < 0.75 * len(keys):
            return super().naming(suspects)
        return DataWarning(
            f"about {len(keys):,} values on {listing(numbers, 'plate')}: {suspects.words}. To "
            "replace them, tell the right ones with --correct"
        )


async def concerns_of(history: History) -> Concerns:
    """About all the file's cells, as they are now."""
    matrix, store, index, spec = history.matrix, history.store, CellIndex(), Spec()
    with suppress(StreamCSSError):  # another package's method may not be installed here
        spec = history.spec

    def keys(cells: Cells) -> Ints:
        cells = cells.within(matrix.shape)
        return cell_keys(cells.rows, cells.cols, matrix.shape[0])

    cells = as_cells(*history.cells(whole_file=True).entries()).within(matrix.shape)
    index.add(keys(cells), cells.values)
    # A sheet may have been sorted before it was told, so the plates and the requests count too.
    asked = [
        as_cells(request.keys, np.empty(len(request.keys)))
        for run in await store.read(load_runs)
        if run.method != RowStream.method
        for request in await store.read(load_requests, run)
    ]
    plates = {
        int(n): Cells(rows[numbers == n], cols[numbers == n], np.empty((numbers == n).sum()))
        for numbers, _, rows, cols in await store.read(load_layouts)
        for n in np.unique(numbers)
    }
    orders: dict[tuple[bytes, ...], list[Ints]] = {}  # they are often the same
    for order in filter(None, ([*plates.values()], await store.read(load_told_batches), asked)):
        batches = list(map(keys, order))
        orders.setdefault(tuple(batch.tobytes() for batch in batches), batches)
    concerns = _ConcernsByPlate(matrix, index, spec, *orders.values())
    concerns.plates = plates
    return concerns


async def cautions_of(history: History, concerns: Concerns | None = None) -> list[str]:
    """`concerns` are those of the file, if they have just been worked out."""
    run, found = history.run, [OUTDATED] * history.is_outdated()
    if run.method == RowStream.method:  # it goes by the rows that it remembers
        result = current_selection(history)[0] if history.checkpoint else logged_selection(history)
        return found + await _of_retired_columns(history) + list(map(str, result.warnings))
    found += [PROVISIONAL] * (run.result is None)
    concerns, is_default = concerns or await concerns_of(history), False
    with suppress(StreamCSSError):
        is_default = algorithm_class(run.method).compares_columns
    # Advice on units needs more cells than the first few.
    is_default &= history.complete_rounds() > 0 or run.result is not None
    columns = run.result["columns"] if run.result else None
    return found + [str(each) for each in concerns.warnings(columns, is_default)]


async def _of_retired_columns(history: History) -> list[str]:
    since: dict[int, int] = {}
    for event in await history.store.read(load_findings, history.run):
        if event["event"] == "column_retired":
            since[event["column"]] = event["since"]
        elif event["event"] == "column_restored":
            since.pop(event["column"], None)
    names = history.store.matrix.cols.names(list(since))
    return [
        f"column {name!r} has looked faulty since row {row:,}, and is retired. Its readings are "
        "stored, and the exported table and means still have them"
        for name, row in zip(names, since.values(), strict=True)
    ]
