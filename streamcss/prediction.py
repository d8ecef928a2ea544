"""Predicted cells with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamcss.arguments import one_of
from streamcss.data.description import Axis
from streamcss.data.features import Features
from streamcss.data.table import Table
from streamcss.errors import ArgumentError
from streamcss.extras import require
from streamcss.model.censoring import opened, sides_of
from streamcss.numerics.arrays import Floats, Mask

if TYPE_CHECKING:
    from pandas import DataFrame

Part = Literal["values", "low", "high", "measured"]


@dataclass(frozen=True, eq=False)
class Prediction:
    """A table in which every cell is either measured or predicted.

    Attributes
    ----------
    values : ndarray
        Rows × columns. A measured cell is exactly as measured. A column in which the run has no
        value at all is NaN, unless it has features.
    low, high : ndarray
        The ends of each cell's interval. For a measured cell, both are its value, unless it
        has a standard error.
    measured : ndarray of bool
        True where `values` holds a measurement, and not a prediction.
    level : float
        The share of the predicted cells that their intervals are meant to hold.
    row_labels, col_labels : sequence
        The labels; without any, the indices.
    unusual : ndarray of bool
        For each row, True if its predictions cannot be trusted: it has no value, or it is a new
        row that is unlike all the old ones or has a reading that is set aside.
    set_aside : ndarray of bool
        True for a measured cell that looks wrong, and that no prediction has used.
    limits : ndarray or None
        The lower and the upper limit of each column's readings, if the run had any. An estimate or
        an interval's outer end that reaches one is infinite.
    """

    values: Floats
    low: Floats
    high: Floats
    measured: Mask
    level: float
    row_labels: Sequence[Any]
    col_labels: Sequence[Any]
    unusual: Mask
    set_aside: Mask
    limits: Floats | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release stored fewer fields."""
        nothing = np.zeros_like(state["measured"])
        vars(self).update({"unusual": nothing.any(axis=1), "set_aside": nothing} | state)

    @classmethod
    def around(
        cls,
        cells: Floats,
        predicted: Floats,
        level: float,
        row_labels: Sequence[Any],
        col_labels: Sequence[Any],
        unusual: Mask,
        set_aside: Mask,
        limits: Floats,
    ) -> Prediction:
        """The measured `cells`, and the `predicted` values and ends wherever those are NaN."""
        measured, has_limits = ~np.isnan(cells), np.isfinite(limits).any()
        if has_limits:
            predicted = opened(predicted, limits)
        np.copyto(predicted, cells, where=measured)
        values, low, high = predicted
        if has_limits:  # a bound stays as it was read, and its interval says what it means
            sides = sides_of(cells, limits) * ~set_aside
            low[sides < 0], high[sides > 0] = -np.inf, np.inf
        marks = unusual, set_aside, limits if has_limits else None
        return cls(values, low, high, measured, level, row_labels, col_labels, *marks)

    def within_limits(self) -> Prediction:
        """The same with the limit itself in place of each infinity, for sums and pictures."""
        if self.limits is None:
            return self
        lower, upper = self.limits
        values, low, high = (
            np.where(np.isinf(each), np.where(each > 0, upper, lower), each)
            for each in (self.values, self.low, self.high)
        )
        return replace(self, values=values, low=np.fmin(low, values), high=np.fmax(high, values))

    def to_frame(self, what: Part = "values") -> DataFrame:
        """One of "values", "low", "high" and "measured" as a labelled pandas DataFrame.

        Parameters
        ----------
        what : str
            Which of the four.
        """
        table = getattr(self, one_of("what", what, "values", "low", "high", "measured"))
        frame: type[DataFrame] = require("pandas", "pandas").DataFrame
        return frame(table, list(self.row_labels), list(self.col_labels), copy=True)

    def __repr__(self) -> str:
        (n_rows, n_cols), measured = self.values.shape, self.measured.sum()
        unusual = f", unusual rows: {self.unusual.sum():,}" if self.unusual.any() else ""
        return (
            f"<Prediction: {n_rows:,} x {n_cols:,}, {measured:,} cells measured, "
            f"{self.level:.0%} intervals{unusual}>"
        )


def checked_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ArgumentError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")
    return float(level)


def new_cells(new_rows: Any, columns: Axis, row_features: Any = None) -> tuple[Floats, Axis]:
    """Rows as wide as the matrix, and their labels."""
    if new_rows is None:
        if row_features is None:
            raise ArgumentError("give the new rows, or their row_features")
        features = Features.of(row_features, "row")
        names = row_features.index.tolist() if hasattr(row_features, "iloc") else features.labels
        count = len(features.values)
        return np.full((count, columns.size), np.nan), Axis("row", count, names)
    if hasattr(new_rows, "to_frame") and hasattr(new_rows, "iloc"):  # a Series
        new_rows = new_rows.to_frame().T
    elif np.ndim(new_rows[:1] if isinstance(new_rows, list | tuple) else new_rows) == 1:
        new_rows = np.ma.atleast_2d(new_rows)
    table = Table(new_rows)
    if (labels := table.description.col_labels) is None and table.shape[1] != columns.size:
        raise ArgumentError(
            f"the new rows have {table.shape[1]} columns, but the matrix has {columns.size}; give "
            "whole rows with NaN where nothing was measured, or a DataFrame with column labels"
        )
    places = [*map(columns.of_label, labels)] if labels else range(columns.size)
    for twice in np.flatnonzero(np.bincount(places) > 1):
        raise ArgumentError(f"the new rows have column {columns.names([twice])[0]!r} twice")
    cells = np.full((table.shape[0], columns.size), np.nan)
    try:
        cells[:, places] = table.columns(slice(None))
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"the new rows must hold real numbers: {error}") from None
    for row, col in np.argwhere(np.isinf(cells))[:1]:
        raise ArgumentError(f"cell ({row}, {col}) of the new rows is infinite")
    return cells, table.description.rows
