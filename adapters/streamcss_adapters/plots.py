"""Pictures of a result. They need the `plot` extra. Each draws on `ax`, or on new axes."""

from __future__ import annotations

from functools import partial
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
        figure = (pyplot := _pyplot()).figure()
        if "inline" in pyplot.get_backend():
            # A notebook shows a cell's last value, and then every figure that is still open.
            vars(figure)["_repr_html_"] = partial(pyplot.close, figure)
    drawings = [plot_cells, plot_columns] + [plot_error] * (result.estimated_error is not None)
    drawings += [plot_r2] * (result.estimated_r2 is not None)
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
    marks: dict[str, Any] = {"color": "C1", "clip_on": False, "transform": ax.get_xaxis_transform()}
    ax.plot(result.columns, np.full(len(result.columns), 1.015), "v", markersize=5, **marks)
    return ax


def draw_cells(cells: Cells, matrix: Description, ax: Axes) -> Axes:
    """A large matrix is drawn in bins, shaded by the share of each that was measured."""
    shape = matrix.shape
    steps = [-(-size // _MOST_BINS) for size in shape]
    heights, widths = (
        np.diff([*range(0, n, step), n]) for n, step in zip(shape, steps, strict=True)
    )
    bins = cells.rows // steps[0] * len(widths) + cells.cols // steps[1]
    counts = np.bincount(bins, minlength=len(heights) * len(widths))
    shares = counts.reshape(len(heights), -1) / np.outer(heights, widths)
    extent = (-0.5, len(widths) * steps[1] - 0.5, len(heights) * steps[0] - 0.5, -0.5)
    most = shares.max() or 1
    ax.imshow(
        shares, "Blues", vmin=0, vmax=most, aspect="auto", extent=extent, interpolation="none"
    )
    ax.set(xlabel="column", ylabel="row", xlim=(-0.5, shape[1] - 0.5), ylim=(shape[0] - 0.5, -0.5))
    _label(ax.yaxis, matrix.rows)
    _label(ax.xaxis, matrix.cols, rotation=90)
    ax.set_title(f"{len(cells):,} cells measured ({len(cells) / shape[0] / shape[1]:.1%})", pad=14)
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
        step = -(-len(result.columns) // _MOST_LABELS)
        names = [plain(name)[:24] for name in result.labels or result.columns][::step]
        places = range(0, len(result.columns), step)
        ax.set_xticks(places, names, rotation=90, fontsize=8, parse_math=False)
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
    *earlier, (last, _) = result.progress or [(0, [])]
    earlier = [point for point in earlier if point[1]]
    carried = len(result.progress) and result.cells_measured - result.progress[-1][0]
    rounds = dict(earlier[:: -(-len(earlier) // _MOST_POINTS) or 1]) | {last: result.columns}
    spent = np.r_[np.array(list(rounds)[:-1]) + carried, result.cells_measured]
    value, low, high = np.array([result.error_of(columns) for columns in rounds.values()]).T
    ax.errorbar(spent, value, [value - low, high - value], fmt="-o", capsize=3)
    for x, y, columns in zip(spent, high, rounds.values(), strict=True):
        ax.annotate(str(len(columns)), (x, y), (3, 4), textcoords="offset points", fontsize=8)
    ax.set(ylim=(0, 1.1 * max(high.max(), 1e-9)), ylabel="relative error (labels: columns)")
    ax.margins(x=0.08)
    ax.locator_params(axis="x", nbins=5)
    return ax


def _label(ticks: Any, axis: Axis, **style: Any) -> None:
    if axis.labels is not None and axis.size <= _MOST_LABELS:
        names = [plain(name)[:24] for name in axis.labels]
        ticks.set_ticks(range(axis.size), names, fontsize=7, parse_math=False, **style)
    else:
        ticks.get_major_locator().set_params(integer=True)


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def _axes(ax: Axes | None) -> Axes:
    axes: Axes = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
    return axes
