"""What must be said wherever a session's result is shown."""

from contextlib import suppress

import numpy as np

from streamcss import RowStream, StreamCSSError
from streamcss.algorithms.registry import algorithm_class
from streamcss.readings import concerns
from streamcss.readings.screening import Suspects
from streamcss_adapters.files.lines import listing
from streamcss_adapters.sessions.export import current_selection
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import logged_selection
from streamcss_adapters.storage.events import load_findings
from streamcss_adapters.storage.keys import keys_of

OUTDATED = (
    "this result is outdated, as a value has been corrected or confirmed since. streamcss resume "
    "or streamcss ask updates it"
)
PROVISIONAL = "this run has not finished, so what it shows is provisional, and will change"
TO_SETTLE = "Tell the right values with --correct, or if these are right, run streamcss confirm"


def caution_of(suspects: Suspects, history: History) -> str:
    """At the bench, readings are found again by their plate, and not by their cells."""
    keys, numbers, covered = keys_of(suspects.cells), [], 0
    for number, on_plate in history.plates.items() if suspects.is_stretch else ():
        hits = np.isin(keys, on_plate).sum()
        if 4 * hits >= min(len(keys), len(on_plate)):  # a stretch's ends can be off by a few
            numbers.append(number)
            covered += hits
    named = concerns.naming(suspects, history.matrix)
    if covered >= 0.75 * len(keys):
        named = f"about {len(keys):,} values on {listing(numbers, 'plate')}"
    return f"{named}: {concerns.verdict(suspects)}. {TO_SETTLE}"


async def cautions_of(history: History) -> list[str]:
    run, found = history.run, [OUTDATED] * history.is_outdated()
    if run.method == RowStream.method:  # it goes by the rows that it remembers
        result = current_selection(history)[0] if history.checkpoint else logged_selection(history)
        return found + await _of_retired_columns(history) + list(map(str, result.warnings))
    found += [PROVISIONAL] * (run.result is None)
    found += [caution_of(each, history) for each in history.screening.suspects]
    if run.result is not None:
        with suppress(StreamCSSError):  # another package's method may not be installed here
            screens = algorithm_class(run.method).compares_columns
            found += map(str, concerns.of_the_method(history.screening, screens))
            facts = history.all_cells(), history.matrix, history.spec, run.result["columns"]
            found += map(str, concerns.of_the_choice(history.screening, *facts))
    return found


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
