"""Reads the forms in which a caller can give the cells that they have already."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.data.answers import checked_cells, checked_positions
from streamcss.data.description import Description
from streamcss.data.table import Table
from streamcss.errors import ArgumentError
from streamcss.numerics.cell_index import CellIndex


def given_cells(known: Any, shape: tuple[int, int]) -> Cells:
    """In the order in which they are given, which may be that in which they were recorded."""
    rows, cols, values, *se = _arrays(known, shape)
    return checked_cells(*checked_positions(rows, cols, shape), values, se[0] if se else None)


def known_index(known: Any, shape: tuple[int, int]) -> CellIndex:
    """A cell may be given again with the same value, or with its first one in place of NaN."""
    cells = given_cells(known, shape)
    cells = cells.where(np.argsort(np.isnan(cells.values), kind="stable"))
    keys, values = cell_keys(cells.rows, cells.cols, shape[0]), cells.values
    _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
    kept = values[first][copy_of]
    for at in np.flatnonzero((kept != values) & ~np.isnan(values)):
        raise ArgumentError(
            f"known would give cell ({cells.rows[at]}, {cells.cols[at]}) two values: it was "
            f"measured as {kept[at]}, and then as {values[at]}"
        )
    return cells.where(first).indexed(shape[0])


def listed_cells(name: str, cells: Any, shape: tuple[int, int]) -> list[list[int]] | None:
    """As (row, column) pairs. From those, from `Cells`, a tuple (rows, cols), or a mask."""
    if cells is None:
        return None
    if isinstance(cells, Cells):
        cells = cells.rows, cells.cols
    if not (isinstance(cells, tuple) and len(cells) == 2):
        given = cells.toarray() if hasattr(cells, "toarray") else cells
        given = np.asarray(list(given) if isinstance(given, Set) else given)
        if given.dtype == bool and given.shape == shape:
            cells = np.nonzero(given)
        elif not given.size or (given.dtype.kind in "iu" and given.shape[1:] == (2,)):
            cells = given.reshape(-1, 2).T
        else:
            raise ArgumentError(
                f"{name} must be a {shape[0]:,} x {shape[1]:,} array of True and False, a "
                "tuple (rows, cols), or a list of (row, column) pairs"
            )
    keys = np.unique(cell_keys(*checked_positions(cells[0], cells[1], shape), shape[0]))
    return list(np.column_stack(cell_positions(keys, shape[0])).tolist()) or None


def described(known: Any, shape: tuple[int, int]) -> Description:
    """With the labels of `known`, if it is a DataFrame."""
    return Table(known).description if hasattr(known, "iloc") else Description(shape)


def with_known_labels(matrix: Description, known: Description, name: str = "known") -> Description:
    """A DataFrame of cells is read by position, so its labels must not say otherwise."""
    for given, own in ((known.rows, matrix.rows), (known.cols, matrix.cols)):
        if not own.labels or given.names() == list(range(given.size)):
            continue
        for at, (ours, theirs) in enumerate(zip(given.names(), own.labels, strict=True)):
            if str(ours) != str(theirs):
                raise ArgumentError(
                    f"{own.noun} {at} is {ours!r} in {name}, but {theirs!r} in the matrix; align "
                    f"them with {name}.reindex, or give {name}.to_numpy() to go by position"
                )
    labels = matrix.row_labels or known.row_labels, matrix.col_labels or known.col_labels
    return Description(matrix.shape, *labels)


def _arrays(known: Any, shape: tuple[int, int]) -> tuple[Any, ...]:
    if known is None:
        return [], [], []
    if isinstance(known, Cells):
        return known.rows, known.cols, known.values, known.se
    if isinstance(known, tuple) and len(known) in (3, 4):
        return known
    if isinstance(known, Mapping) and not hasattr(known, "tocsc"):
        if not all(isinstance(cell, tuple) and len(cell) == 2 for cell in known):
            raise ArgumentError("the keys of known must be (row, column) pairs")
        return [cell[0] for cell in known], [cell[1] for cell in known], list(known.values())
    table = Table(known)
    if table.shape != shape:
        raise ArgumentError(f"known is {table.shape}, but the matrix is {shape}")
    if table.sparse:
        stored = table.data.tocoo()
        return stored.row, stored.col, stored.data
    # In a table with holes, NaN means "not measured yet".
    rows, cols = np.nonzero(np.ma.filled(table.data == table.data, False))
    return rows, cols, table.take(rows, cols)
