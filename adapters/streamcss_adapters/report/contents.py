"""What a report says, worked out from a session."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcss import Goal, Prediction, Selection
from streamcss.data.description import Description
from streamcss.model.estimate import Estimates
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, evenly
from streamcss_adapters.report.wording import Wording
from streamcss_adapters.sessions.state import Run
from streamcss_adapters.sessions.status import Status
from streamcss_adapters.signs import Signs, moved, open_signs

_MOST_CELLS, _LONG_SIDE, _SHORT_SIDE = 150_000, 2000, 250  # of the table that is shown
LISTED = 10


class Part(NamedTuple):
    """Of the filled table: all of it, unless it is large."""

    rows: Ints
    cols: Ints
    table: Prediction  # within its limits
    signs: NDArray[np.str_]  # of its values, low ends and high ends that have reached a limit


@dataclass
class Contents:
    status: Status
    run: Run
    wording: Wording
    matrix: Description  # of a stream, only the rows that it remembers
    shape: tuple[int, int]  # of the whole matrix
    signs: Signs
    result: Selection | None = None  # by index alone, since a label can look like an index
    part: Part | None = None

    @classmethod
    def of(cls, status: Status, wording: Wording) -> "Contents":
        state, result, rows = status.state, status.result, status.rows
        run = status.run or state.run()
        self = cls(status, run, wording, state.matrix.resized(run.shape), run.shape, state.signs)
        if result is not None and rows is not None:
            self.matrix, self.shape = result.matrix, (int(rows[-1]) + 1, result.shape[1])
            self.signs = moved(state.signs, rows.tolist(), range(result.shape[1]))
            spec = result.spec.for_matrix(result.matrix)  # while there are labels to match
            self.result = replace(result, matrix=Description(result.shape), spec=spec)
            rows, cols = _shown(self.result)
            table = self.result.complete(rows=rows, columns=cols)
            self.part = Part(rows, cols, table.within_limits(), open_signs(table))
        return self

    @property
    def is_provisional(self) -> bool:
        return self.result is None or (self.result.provisional and not self.status.is_stream)

    @property
    def goal(self) -> type[Goal]:
        goal: type[Goal] = self.result.spec.goal_class if self.result else Goal
        return goal

    @property
    def looks_for_low(self) -> bool:
        """Whether the latest search for hits did."""
        ways = (run.options.get("by") for run in self.status.state.runs)
        searches = [by for by in ways if by not in (None, "uncertainty")]
        return searches[-1:] in (["low"], ["row-low"])

    @property
    def is_judged(self) -> bool:
        """Whether R² is what the columns were chosen for, and has been checked."""
        if self.result is None or self.is_provisional or self.goal is not Goal:
            return False
        return self.result.estimated_r2 is not None

    @cached_property
    def row_means(self) -> Estimates:
        assert self.result is not None
        return self.result.row_means()

    @property
    def is_whole(self) -> bool:
        return self.part is not None and self.part.table.values.shape == self.matrix.shape

    def stands_for(self) -> list[Ints]:
        """For each chosen column, the shown ones that are more like it than like another."""
        if self.result is None or self.part is None or not self.result.columns:
            return []
        cols, standard = self.part.cols, self._standardised
        chosen = np.searchsorted(cols, self.result.columns)
        likeness = np.abs(standard[:, chosen].T @ standard)
        likeness[:, chosen] = 0.0
        nearest, order = likeness.argmax(axis=0), np.argsort(-likeness.max(axis=0), kind="stable")
        order = order[likeness.max(axis=0)[order] > 0]
        return [cols[order[nearest[order] == at]] for at in range(len(chosen))]

    def like_with_like(self) -> tuple[Ints, Ints]:
        """An order of the shown rows, and one of the shown columns."""
        return _by_likeness(self._standardised), _by_likeness(self._standardised.T)

    @cached_property
    def _standardised(self) -> Floats:
        """The shown values, on the model's scale, with columns of mean 0 and length 1."""
        assert self.part is not None
        table, is_log = self.part.table, self.on_log_scale()
        values = np.where(table.set_aside, np.median(table.values, axis=0), table.values)
        least = np.where(values > 0, values, np.inf).min(axis=0)  # stands in for zeros
        values[:, is_log] = np.log(np.maximum(values, least)[:, is_log])
        return _standard(values)

    def on_log_scale(self) -> Mask:
        """For each shown column."""
        assert self.result is not None
        assert self.part is not None
        return np.asarray(np.isfinite(self.result.log_offset[self.part.cols]))

    def least_certain(self) -> tuple[Ints, Ints]:
        """As places in the part that is shown."""
        assert self.result is not None
        assert self.part is not None
        if self.is_whole:
            return self.result.next_cells(LISTED)
        table = self.part.table
        worth = np.where(table.measured, np.nan, table.high - table.low)
        first = np.argsort(-worth, axis=None)[: min(LISTED, int(np.isfinite(worth).sum()))]
        return np.divmod(first, worth.shape[1])


def _by_likeness(points: Floats) -> Ints:
    from scipy.cluster.hierarchy import leaves_list, linkage

    order = leaves_list(linkage(points, "ward")) if len(points) > 2 else range(len(points))
    return np.array(order, dtype=np.int64)


def _shown(result: Selection) -> tuple[Ints, Ints]:
    (n_rows, n_cols), rows = result.shape, np.arange(result.shape[0])
    height = min(n_rows, _LONG_SIDE, max(_MOST_CELLS // n_cols, _SHORT_SIDE))
    if height < n_rows:  # rows without any cell have nothing to show
        rows = evenly(np.unique(result.measured.rows), height)
    cols = evenly(np.arange(n_cols), min(_MOST_CELLS // max(len(rows), 1), _LONG_SIDE))
    return rows, np.union1d(cols, result.columns).astype(np.int64)


def _standard(values: Floats) -> Floats:
    values = np.nan_to_num(values)
    values = divide(values, np.abs(values).max(axis=0))
    values -= values.mean(axis=0)
    sizes = np.linalg.norm(values, axis=0)
    return divide(values, sizes * (sizes > 1e-9))
