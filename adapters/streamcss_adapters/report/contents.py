"""What a report says of a result, worked out once for all its sections."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streamcss import Goal, Selection
from streamcss.data.description import Description
from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Floats, Ints, divide, evenly
from streamcss_adapters.report.wording import Wording
from streamcss_adapters.sessions.results import Status
from streamcss_adapters.signs import moved, open_signs

_MOST_CELLS, _LONG_SIDE, _SHORT_SIDE = 150_000, 2000, 250  # of the table that is shown


class Contents:
    def __init__(self, status: Status, wording: Wording, result: Selection) -> None:
        self.status, self.wording = status, wording
        self.row, self.column, self.matrix = wording.row, wording.column, result.matrix
        self.signs = moved(status.state.signs, status.rows.tolist(), range(result.shape[1]))
        # It goes by index alone, since a label can look like an index. Features go by label.
        spec = result.spec.for_matrix(result.matrix)
        self.result = replace(result, matrix=Description(result.shape), spec=spec)

        self.goal: type[Goal] = spec.goal_class
        self.is_provisional = result.provisional and not status.is_stream
        # Whether R² is what the columns were chosen for, and has been checked.
        self.is_judged = self.goal is Goal and not self.is_provisional and bool(result.estimated_r2)
        # Whether the columns' values can be averaged and compared.
        self.has_one_scale = not result.scale and isinstance(result.log, bool)
        self.mean = "geometric mean" if result.log and not spec.decided("log") else "mean"
        self.mean_over = "the targets" if spec.targets else f"all {wording.column.many}"

        # The part of the filled table that is shown: all of it, unless it is large.
        self.rows, self.cols = _shown(result)
        table = self.result.complete(rows=self.rows, columns=self.cols)
        self.table, self.open_signs = table.within_limits(), open_signs(table)
        self.is_whole = table.values.shape == result.shape
        self.chosen = np.searchsorted(self.cols, result.columns)
        self.is_log = np.isfinite(result.log_offset[self.cols])

    @cached_property
    def row_means(self) -> Estimates:
        return self.result.row_means()

    @cached_property
    def standardised(self) -> Floats:
        """The shown values, on the model's scale, with columns of mean 0 and length 1."""
        values = self.table.values
        values = np.where(self.table.set_aside, np.median(values, axis=0), values)
        least = np.where(values > 0, values, np.inf).min(axis=0)  # stands in for zeros
        values = np.nan_to_num(np.where(self.is_log, np.log(np.maximum(values, least)), values))
        values = divide(values, abs(values).max(axis=0))
        values -= values.mean(axis=0)
        sizes = np.linalg.norm(values, axis=0)
        return divide(values, sizes * (sizes > 1e-9))


def _shown(result: Selection) -> tuple[Ints, Ints]:
    n_rows, n_cols = result.shape
    height = min(_LONG_SIDE, max(_MOST_CELLS // n_cols, _SHORT_SIDE))
    # Of many rows, those without any cell have nothing to show.
    rows = evenly(np.unique(result.measured.rows), height) if height < n_rows else np.arange(n_rows)
    cols = evenly(np.arange(n_cols), min(_MOST_CELLS // max(len(rows), 1), _LONG_SIDE))
    return rows, np.union1d(cols, result.columns).astype(np.int64)
