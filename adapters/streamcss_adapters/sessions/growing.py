"""Adds rows or columns to a session's matrix, and plans the run that goes on to measure them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from streamcss import Algorithm, ArgumentError, BudgetError
from streamcss.algorithms.greedy.funds import TooLittleMoney
from streamcss.arguments import budget_in_cells, matrix_shape
from streamcss.data.description import Axis, Description
from streamcss.data.labelled import by_position
from streamcss.data.matching import after_growth, without_new_lines
from streamcss.data.prices import Prices
from streamcss_adapters.identity import plain_labels
from streamcss_adapters.sessions.money import amount
from streamcss_adapters.sessions.planning import money_left, replan
from streamcss_adapters.sessions.state import State
from streamcss_adapters.sessions.view import RunView


def grown_matrix(
    state: State, row_labels: Sequence[Any], col_labels: Sequence[Any], shape: Any
) -> Description | None:
    """None if these have been added before."""
    run, now = state.chooser(), state.matrix
    old, first = now.resized(run.shape), state.line(run)[0]
    sizes = (None, None) if shape is None else matrix_shape(shape)
    had = shape is None or (shape[0] <= old.shape[0] and shape[1] <= old.shape[1])
    for axis, size, labels in (
        (now.rows, first.n_rows, row_labels),
        (now.cols, first.n_cols, col_labels),
    ):
        had &= {*plain_labels(labels)} <= {*(axis.labels or ())[size:]}
    if had and old.shape == now.shape != first.shape:
        warnings.warn("the matrix has grown by these already, so nothing is added", stacklevel=4)
        return None
    if not run.algorithm_class.chooses:
        raise ArgumentError(f"a {run.method} cannot grow; start another from its result")
    rows = _grown(old.rows, now.rows, row_labels, sizes[0])
    cols = _grown(old.cols, now.cols, col_labels, sizes[1])
    if (rows.size, cols.size) == old.shape:
        raise ArgumentError("nothing is added: name the new rows or columns, or give the new shape")
    about: Any = matrix_shape((rows.size, cols.size)), rows.labels, cols.labels, now.identity
    return Description(*about)


def grow(
    view: RunView,
    matrix: Description,
    cells: int | float,
    prices: Any,
    features: tuple[Any, Any],
    limit: float | None,
    check: Callable[[Algorithm], None] | None,
) -> None:
    """`cells` is a number, or a share of the new ones. The `features` are of rows and columns."""
    run, changes = view.run, {}
    sides = (view.matrix.rows, matrix.rows), (view.matrix.cols, matrix.cols)
    for (old, new), given in zip(sides, features, strict=True):
        had = run.options.get(name := f"{old.noun}_features")
        if given is not None:
            changes[name] = after_growth(had, given, old, new).plain()
        elif had is not None:
            changes[name] = without_new_lines(had, old, new).plain()
    if prices is not None:
        changes |= by_position({"prices": prices}, matrix)
    elif (own := view.spec.prices) and np.shape(own) not in (matrix.shape, matrix.shape[1:]):
        raise ArgumentError(
            f"the new cells have no prices: give one for each of the {matrix.shape[1]:,} columns, "
            "old and new, or for each cell, with --prices (in Python, prices)"
        )
    added = prod(matrix.shape) - prod(run.shape)
    count = budget_in_cells(cells, (added, 1) if isinstance(cells, float) else matrix.shape)
    unspent, money = (0, None) if run.result else (run.budget - run.asked, money_left(run))
    if money is not None:
        whole = Prices(changes.get("prices", view.spec.prices), matrix.shape)
        old_part = np.broadcast_to(whole.table, matrix.shape)[: run.n_rows, : run.n_cols].sum()
        money += count * (whole.total - float(old_part)) / added
        if not run.is_limited_by_cells:  # money stays its only limit
            unspent += added - count
    try:
        replan(
            view, "grown", count + unspent, money, changes, matrix=matrix, limit=limit, check=check
        )
    except TooLittleMoney as error:
        raise BudgetError(
            f"the run's own money and the price of {count:,} new cells come to "
            f"{amount(money or 0.0)}, but it needs at least {amount(error.money)}; give it "
            "more cells",
            least=error.least,
        ) from None
    except BudgetError as error:
        if (least := error.least - unspent) <= count:
            raise
        words = f"the new rows and columns need at least {least} cells, not {count}"
        raise BudgetError(words, least=least) from None


def _grown(old: Axis, now: Axis, added: Sequence[Any], size: int | None) -> Axis:
    """`now` is the file's, which a larger oracle may have made longer than the run's."""
    if isinstance(added, str):
        raise ArgumentError(f"the new {old.noun} labels must be a list, not {added!r}")
    if now.labels is None:
        if len(added):
            raise ArgumentError(f"the matrix has no {old.noun} labels; give its new shape instead")
        if size is not None and size < now.size:
            raise ArgumentError(f"the matrix has {now.size:,} {old.noun}s, and cannot shrink")
        return replace(now, size=size or now.size)
    added, labels = plain_labels(added), list(now.labels)
    if list(map(str, added)) != list(map(str, labels[old.size :])):
        taken = set(map(str, labels))
        for label in map(str, added):
            if label in taken:
                raise ArgumentError(f"the matrix would have the {old.noun} {label!r} twice")
            taken.add(label)
        labels += added
    if size not in (None, len(labels)):
        raise ArgumentError(f"the shape says {size:,} {old.noun}s, but {len(labels):,} have labels")
    return Axis(old.noun, len(labels), labels)
