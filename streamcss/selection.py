"""The result of a run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from streamcss.arguments import one_of
from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.extras import require
from streamcss.numerics.arrays import Floats, Mask
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.coefficients import Estimator, coefficients
from streamcss.numerics.completion import completed
from streamcss.numerics.holdout import ErrorEstimate, HeldOut, estimate_error
from streamcss.numerics.sample import Sample
from streamcss.numerics.shrinkage import shrunk_coordinates

StopReason = Literal["n_columns", "explained", "target_error", "repeats", "no_candidates"]


class Selection:
    """The chosen columns, and how to rebuild the rest of the matrix from them.

    Algorithms make these. Whatever takes time is computed on first use.
    """

    def __init__(
        self,
        *,
        shape: tuple[int, int],
        columns: Sequence[int],
        stop_reason: StopReason,
        method: str,
        seed: int,
        cells_measured: int,
        index: CellIndex,
        estimator: Estimator = shrunk_coordinates,
        held_out: HeldOut | None = None,
        progress: Sequence[tuple[int, Sequence[int]]] = (),
    ) -> None:
        self.shape, self.method, self.seed = shape, method, seed
        self.columns = [int(column) for column in columns]
        self.stop_reason = stop_reason
        self.cells_measured = cells_measured
        self._index, self._estimator = index, estimator
        self._held_out, self._progress = held_out, progress
        self._row_labels: Sequence[Any] | None = None
        self._col_labels: Sequence[Any] | None = None

    @property
    def labels(self) -> list[Any] | None:
        """The chosen columns' labels, if the matrix has any."""
        return None if self._col_labels is None else [self._col_labels[j] for j in self.columns]

    @property
    def measured(self) -> Cells:
        """Every cell that the run had, `known` ones included."""
        keys, values = self._index.entries()
        return Cells(*cell_positions(keys, self.shape[0]), values.copy())

    @cached_property
    def gaps(self) -> Mask:
        """True where `C` holds an estimate because the cell has no measured value."""
        gaps: Mask = np.isnan(self._as_measured())
        return gaps

    @cached_property
    def C(self) -> Floats:
        """The chosen columns, rows × len(columns)."""
        chosen = self._as_measured()
        if self.gaps.any():
            # Within the range of the measured values, so that no estimate can overflow.
            estimates = np.clip(completed(self._sample, np.array(self.columns)), -1.999, 1.999)
            chosen[self.gaps] = estimates[self.gaps] * self._sample.scale
        return chosen

    @cached_property
    def coefficients(self) -> Floats:
        """X, len(columns) × columns, such that C @ X estimates the matrix."""
        columns = np.array(self.columns, dtype=np.int64)
        return coefficients(self._sample, columns, self.C, self._estimator)

    @cached_property
    def estimated_error(self) -> ErrorEstimate | None:
        """The relative reconstruction error and a 90% interval, from held-out cells.

        None if the method holds out no cells (only greedy does), or the budget left too few.
        """
        return self._estimate(self.columns)

    def reconstruct(self) -> Floats:
        """C @ coefficients: an array as large as the whole matrix."""
        scale = self._sample.scale
        return (self.C / scale) @ self.coefficients * scale

    def to_frame(self, what: Literal["columns", "C", "coefficients"] = "columns") -> Any:
        """A pandas DataFrame: a line for each chosen column, or `C` or `coefficients` labelled."""
        frame, names = require("pandas", "pandas").DataFrame, self.labels or self.columns
        if one_of("what", what, "columns", "C", "coefficients") == "C":
            return frame(self.C, index=self._row_labels, columns=names, copy=True)
        if what == "coefficients":
            return frame(self.coefficients, index=names, columns=self._col_labels, copy=True)
        return frame({"column": self.columns, "label": names, "gaps": self.gaps.sum(axis=0)})

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self.shape, *self._index.entries())

    def _estimate(self, columns: Sequence[int]) -> ErrorEstimate | None:
        if self._held_out is None:
            return None
        return estimate_error(self._sample, np.array(columns, dtype=np.int64), self._held_out)

    def _as_measured(self) -> Floats:
        n_rows = self.shape[0]
        keys = cell_keys(np.arange(n_rows)[:, None], np.array(self.columns, dtype=np.int64), n_rows)
        return self._index.find(keys.ravel())[1].reshape(keys.shape)

    def _label(self, source: Any) -> Selection:
        """Take the labels of an oracle or a table, if it has any."""
        for name in ("row_labels", "col_labels"):
            if (labels := getattr(source, name, None)) is not None:
                setattr(self, f"_{name}", labels)
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Selection):
            return NotImplemented
        facts = ("shape", "method", "seed", "columns", "stop_reason", "cells_measured")
        return all(getattr(self, fact) == getattr(other, fact) for fact in facts) and (
            np.array_equal(self._as_measured(), other._as_measured(), equal_nan=True)
        )

    def __repr__(self) -> str:
        names = self.labels or self.columns
        shown = ", ".join(map(str, names[:8])) + (", ..." if len(names) > 8 else "")
        share = self.cells_measured / (self.shape[0] * self.shape[1])
        return (
            f"<Selection: {len(names)} of {self.shape[1]:,} columns [{shown}] by {self.method}, "
            f"{self.cells_measured:,} cells measured ({share:.1%}), "
            f"stop_reason {self.stop_reason}, seed {self.seed}>"
        )
