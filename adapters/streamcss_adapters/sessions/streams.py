"""What the log alone tells of a stream, for one that cannot be run again."""

from collections import Counter

import numpy as np

from streamcss import Algorithm, Cells, FollowUp, RowStream
from streamcss.algorithms.sequel import StreamPosition
from streamcss.numerics.arrays import Mask
from streamcss.stream import tuning
from streamcss_adapters.sessions.history import History
from streamcss_adapters.storage.database import Database
from streamcss_adapters.storage.keys import positions
from streamcss_adapters.storage.runs import load_known, load_runs

_ROWS_COMPARED = 100  # to tell the chosen columns from the spot checks
_FEWEST_NEW_ROWS = 20  # before those from before a change can be spared


def position(history: History) -> StreamPosition:
    run, open_request = history.run, None
    for request in history.requests[-1:]:
        if not history.store.index.find(request.keys)[0].all():
            open_request = positions(request.keys)[1].tolist()
    first_row = run.options["first_row"]
    next_row = first_row + len(history.requests) - bool(open_request)
    columns = run.result["columns"] if run.result else _columns_in_use(history)
    is_over = run.result is not None or first_row < run.n_rows <= next_row
    return StreamPosition(next_row, columns, open_request, is_over)


def _columns_in_use(history: History) -> list[int]:
    """Those asked for in the most rows running: spot checks differ from row to row."""
    options = history.run.options
    first: list[int] = options["columns"]
    if not history.requests:
        return first
    streaks: Counter[int] = Counter()
    unbroken = set(range(history.run.n_cols)) - set(options["exclude"])
    for request in reversed(history.requests[-_ROWS_COMPARED:]):
        unbroken &= set(positions(request.keys)[1].tolist())
        streaks.update(unbroken)
    # A column that was chosen just now looks like a spot check. The cheapest keeps the price limit.
    prices = options.get("column_prices") or [0.0] * history.run.n_cols
    used = sorted(streaks, key=lambda j: (-streaks[j], j not in first, prices[j], j))[: len(first)]
    return [j for j in first if j in used] + [j for j in used if j not in first]


def remembered(history: History, cells: Cells, next_row: int) -> Cells:
    """Those that a stream would still go by: its start and its recent rows, or those of them that
    came after a change. The readings of faulty columns are left out."""
    changes = [each["since"] for each in history.findings if each["event"] == "changed"]
    changes = [row for row in changes if next_row - row >= _FEWEST_NEW_ROWS]
    is_start = cells.rows < history.run.options["first_row"]
    is_recent = cells.rows >= next_row - tuning.RECENT_ROWS_RANGE[1]
    kept = (is_start | is_recent) & (cells.rows >= max(changes, default=0))
    kept &= (cells.rows < next_row) & ~_is_faulty(history, cells)
    return Cells(cells.rows[kept], cells.cols[kept], cells.values[kept])


def _is_faulty(history: History, cells: Cells) -> Mask:
    faulty = np.zeros(len(cells), dtype=bool)
    for each in history.findings:
        if "column" in each:
            later = (cells.cols == each["column"]) & (cells.rows >= each.get("since", each["row"]))
            faulty[later] = each["event"] == "column_retired"
    return faulty


async def of_another_revision(
    database: Database, algorithm: Algorithm, shape: tuple[int, int]
) -> int | None:
    """The stream or the follow-up that the same call started under another revision.

    The result that it starts from is often worked out anew, and then has other cells and columns.
    A new stream would go back to rows that are over, and a new follow-up would buy more cells.
    """
    if not isinstance(algorithm, RowStream | FollowUp):
        return None
    any_seed = algorithm.run_state.settings.seed_was_drawn
    decided = algorithm.options.get("reasons") or ()
    of_the_result = "columns", "held_out", "slips", "limits", "reasons", *decided
    wanted = {name: value for name, value in algorithm.options.items() if name not in of_the_result}
    known = len(algorithm.run_state.settings.known[0])
    for run in reversed(await load_runs(database)):
        if (
            (run.method, run.origin, run.n_rows, run.n_cols) == (algorithm.method, "new", *shape)
            and run.revision != str(algorithm.revision)
            and (any_seed or run.seed == algorithm.seed)
            and all((run.options.get(name) or None) == (wanted[name] or None) for name in wanted)
        ) and (
            isinstance(algorithm, RowStream)
            or (run.budget, len(await load_known(database, run))) == (algorithm.budget, known)
        ):
            return run.id
    return None
