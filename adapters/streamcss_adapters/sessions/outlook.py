"""The outlook of a session's run, finished or not."""

from dataclasses import replace

import numpy as np

from streamcss import FollowUp, RowStream, Selection
from streamcss.model.estimate import Estimate
from streamcss.outlook import Outlook
from streamcss_adapters.sessions.export import provisional_selection
from streamcss_adapters.sessions.history import History
from streamcss_adapters.sessions.replaying import logged_selection

_FEWEST_CELLS = 3


def outlook_of(history: History) -> Outlook | None:
    """None for a stream, for a row's mean, and until the first round is in."""
    run = history.run
    if run.method == RowStream.method or history.spec.goal == "mean":
        return None
    result = None
    if run.result is not None or run.method == FollowUp.method:
        result = history.with_cells(logged_selection(history), history.store.cells())
        result = _with_logged_r2(result, history)
    elif history.complete_rounds() or len(history.known):
        result = provisional_selection(history)
    return result.outlook() if result is not None and can_forecast(result) else None


def can_forecast(result: Selection) -> bool:
    """With a cell or two in a column, even the model's own guess at R² has nothing to go by."""
    if not result.columns:
        return False
    counts = np.bincount(result.measured.cols, minlength=result.shape[1])
    return result.estimated_r2 is not None or bool(np.median(counts) >= _FEWEST_CELLS)


def _with_logged_r2(result: Selection, history: History) -> Selection:
    """So that the forecast starts from the figure that is shown, unless cells have come since."""
    r2 = (history.run.result or {}).get("estimated_r2")
    if not r2 or history.is_outdated() or len(result.cells or ()) > len(history.cells()):
        return result
    return replace(result, stored={**result.stored, "estimated_r2": Estimate(**r2)})
