"""Pictures of a result. They need the `plot` extra. Each draws on `ax`, or on new axes."""

from __future__ import annotations

from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from streamcss import Cells, Selection
from streamcss.data.description import Axis, Description
from streamcss.extras import require
from streamcss.numerics.arrays import scale_of
from streamcss_adapters.printable import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_cells", "plot_columns", "plot_error", "plot_r2", "plot_selection"]

_MOST_BINS, _MOST_LABELS, _MOST_POINTS = 600, 40, 10


def plot_selection(result: Selection, figure: Figure | None = None) -> Figure:
    """All the pictures side by side.

    Parameters
    ----------
    result : Selection
    figure : Figure, optional
        Where to draw. By default in a new figure.
    """
    if figure is None:
        pyplot = require("matplotlib.pyplot", "plot")
        figure = pyplot.figure()
        if "inline" in pyplot.get_backend():
            # A notebook shows a cell's last value, and then every figure that is still open.
            vars(figure)["_repr_html_"] = partial(pyplot.close, figure)
    drawings = [plot_cells, plot_columns]
    if result.estimated_error:
        drawings.append(plot_error)
    if result.estimated_r2:
        drawings.append(plot_r2)
    figure.set_size_inches(4.4 * len(drawings), 4.6)
    figure.set_layout_engine("constrained")
    for draw, ax in zip(drawings, figure.subplots(1, len(drawings)), strict=True):
        draw(result, ax)
    return figure


def plot_cells(result: Selection, ax: Axes | None = None) -> Axes:
    """Which cells were measured, with a mark over each chosen column.

    Parameters
    ----------
    result : Selection
    ax : Axes, optional
        Where to draw. By default on new axes.
    """
    ax = draw_cells(result.measured, result.matrix, _axes(ax))
    above = np.full(len(result.columns), 1.015)
    ax.plot(result.columns, above, "C1v", ms=5, clip_on=False, transform=ax.get_xaxis_transform())
    return ax


def draw_cells(cells: Cells, matrix: Description, ax: Axes) -> Axes:
    """A large matrix is drawn in bins, shaded by the share of each that was measured."""
    n_rows, n_cols = matrix.shape
    edges = [np.r_[0 : size : ceil(size / _MOST_BINS), size] for size in matrix.shape]
    shares = np.histogram2d(cells.rows, cells.cols, edges)[0] / np.outer(*map(np.diff, edges))
    extent = -0.5, n_cols - 0.5, n_rows - 0.5, -0.5
    most = shares.max() or 1
    ax.imshow(
        shares, "Blues", vmin=0, vmax=most, aspect="auto", extent=extent, interpolation="none"
    )
    ax.set(xlabel="column", ylabel="row")
    _label(ax.yaxis, matrix.rows)
    _label(ax.xaxis, matrix.cols, rotation=90)
    ax.set_title(f"{len(cells):,} cells measured ({len(cells) / n_rows / n_cols:.1%})", pad=14)
    return ax


def plot_columns(result: Selection, ax: Axes | None = None) -> Axes:
    """The chosen columns' values, in order of choice. Gaps are grey.

    Parameters
    ----------
    result : Selection
    ax : Axes, optional
        Where to draw. By default on new axes.
    """
    ax, values = _axes(ax), result.measured_columns()
    ax.set(title=f"{len(result.columns)} chosen columns", ylabel="row", facecolor="lightgrey")
    if values.size:
        # Matplotlib cannot shade values near the ends of the floating-point range.
        unit = scale if not 1e-30 < (scale := scale_of(values)) < 1e30 else 1.0
        image = ax.imshow(values / unit, aspect="auto", interpolation="none")
        _label(ax.yaxis, result.matrix.rows)
        ax.figure.colorbar(image, ax=ax, label="" if unit == 1 else f"× {unit:.3g}")
        _name_ticks(ax.xaxis, result.labels or result.columns, rotation=90)
    return ax


def plot_r2(result: Selection, ax: Axes | None = None) -> Axes:
    """The estimated R² on new rows against the number of columns: how many are needed.

    Parameters
    ----------
    result : Selection
    ax : Axes, optional
        Where to draw. By default on new axes.
    """
    ax, (value, low, high) = _axes(ax), np.pad(np.array(result.r2_curve), ((0, 0), (1, 0)))
    ax.fill_between(range(len(value)), low, high, alpha=0.25, linewidth=0)
    ax.plot(value, "-o", markersize=4)
    ax.set(title="R² on new rows, 90% interval", xlabel="columns, most useful first")
    ax.set(ylabel="R² (column means give 0)", ylim=(max(np.nanmin(low), -0.5), 1))
    ax.locator_params(axis="x", integer=True)
    return ax


def plot_error(result: Selection, ax: Axes | None = None) -> Axes:
    """The estimated error of the best columns after each round, against the cells spent by then.

    The estimates are made now, with all the cells of the finished run.

    Parameters
    ----------
    result : Selection
    ax : Axes, optional
        Where to draw. By default on new axes.
    """
    ax = _axes(ax)
    ax.set(title="estimated error, 90% interval", xlabel="cells measured")
    if result.estimated_error is None:
        ax.text(0.5, 0.5, "this run held out no cells", ha="center", transform=ax.transAxes)
        return ax
    # A run that goes on from another has counted only its own cells, round by round.
    carried = result.cells_measured - result.progress[-1][0] if result.progress else 0
    earlier = [(carried + spent, columns) for spent, columns in result.progress[:-1] if columns]
    rounds = dict(earlier[:: ceil(len(earlier) / _MOST_POINTS) or 1])
    rounds[result.cells_measured] = result.columns
    value, low, high = np.array([*map(result.error_of, rounds.values())]).T
    ax.errorbar([*rounds], value, [value - low, high - value], fmt="-o", capsize=3)
    for (x, columns), y in zip(rounds.items(), high, strict=True):
        ax.annotate(str(len(columns)), (x, y), (3, 4), textcoords="offset points", fontsize=8)
    ax.set(ylim=(0, 1.1 * max(high.max(), 1e-9)), ylabel="relative error (labels: columns)")
    ax.margins(x=0.08)
    ax.locator_params(axis="x", nbins=5)
    return ax


def _label(ticks: Any, axis: Axis, **style: Any) -> None:
    if axis.labels and axis.size <= _MOST_LABELS:
        _name_ticks(ticks, axis.names(), **style)
    else:
        ticks.get_major_locator().set_params(integer=True)


def _name_ticks(ticks: Any, names: list[Any], **style: Any) -> None:
    places = range(0, len(names), ceil(len(names) / _MOST_LABELS))
    texts = [plain(names[at])[:24] for at in places]
    ticks.set_ticks(places, texts, fontsize=7, parse_math=False, **style)


def _axes(ax: Axes | None) -> Axes:
    axes: Axes = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return axes
