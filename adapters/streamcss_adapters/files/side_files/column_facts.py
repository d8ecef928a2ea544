"""Files that say something of a matrix's columns or cells: prices, targets, unavailable cells.

Each reader also returns notes, which say what it took.
"""

from pathlib import Path

import numpy as np

from streamcss.data.description import Axis, Description
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import numbers_lines
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import (
    TOP,
    Grid,
    Line,
    column_of,
    left_out,
    lines_below,
    listing,
)
from streamcss_adapters.files.matrix import first_duplicate
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import is_table, read_matrix, reading
from streamcss_adapters.files.side_files.amounts import amounts_in, heads, is_amount
from streamcss_adapters.files.side_files.label_list import LabelList, side_grids


def read_prices(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    """A line for each column, with its label and its price; or a table like the matrix."""
    array = None if is_table(path) else read_matrix(path, ReadOptions())
    with reading(path):
        if array:
            data = np.asarray(array.data, dtype=float)
            prices, notes = _arranged(data, array.row_labels, array.col_labels, matrix)
        else:
            prices, notes = _written_prices(path, matrix)
    read = f"read {prices.size:,} prices ({prices.min():g} to {prices.max():g}), {notes[0]}"
    return prices, [read, *notes[1:]]


def read_targets(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    """A line for each target, with its label and, if you like, its weight."""
    with reading(path):
        found = LabelList(side_grids(path), [matrix.cols], needs_amounts=False)
        found.refuse_further_labels()
        weights, source = found.amounts("weight", default="1")
        weights = _spread(found, weights, (matrix.shape[1],))
    targets = [column for column in dict.fromkeys(found.places[0].tolist()) if weights[column]]
    names = list(map(repr, matrix.cols.names(targets)))
    return np.nan_to_num(weights), [f"read the {listing(names, 'target')}, {source}", *found.notes]


def read_cells(path: Path, matrix: Description) -> tuple[tuple[Ints, Ints], list[str]]:
    """A line for each cell, with its row and its column."""
    with reading(path):
        found = LabelList(side_grids(path), [matrix.rows, matrix.cols], needs_amounts=False)
        found.refuse_further_labels()
        found.leave_out_all_but([])
    rows, cols = found.places
    read = (
        f"read {len(rows):,} cell{'s' * (len(rows) != 1)}, with the rows in "
        f"{found.label_source(0)} and the columns in {found.label_source(1)}"
    )
    return (rows, cols), [read, *found.notes]


def _written_prices(path: Path, matrix: Description) -> tuple[Floats, list[str]]:
    grids, (n_rows, n_cols) = side_grids(path), matrix.shape
    grid, top = grids[0], grids[0].lines[:TOP]
    known = KnownLabels.among(matrix.cols, top)
    width = max(line.filled for line in grid.lines)
    if width == 1 and not known.count(line.cells[0] for line in top):
        return _bare_prices(grid, n_cols)
    if _is_laid_out(grid, known, width):
        return _price_table(grid, known, matrix)
    by_cell = width > 2 and n_rows > 1 and len(grid.lines) >= n_rows * n_cols
    axes = [matrix.rows, matrix.cols] if by_cell else [matrix.cols]
    found = LabelList(grids, axes, needs_amounts=True)
    amounts, source = found.amounts("price")
    prices = _spread(found, amounts, tuple(axis.size for axis in axes))
    for gap in np.argwhere(np.isnan(prices))[:1].tolist():
        name = matrix.name_of_cell(*gap) if by_cell else f"column {matrix.cols.names(gap)[0]!r}"
        raise FormatError(f"the {name} has no price")
    return prices, [source, *found.notes]


def _is_laid_out(grid: Grid, known: KnownLabels, width: int) -> bool:
    """Whether the matrix's columns stand side by side, and not one below the other."""
    top, n_cols = grid.lines[:TOP], known.axis.size
    across = max(known.count(line.cells) for line in top)
    down = max(known.count(column_of(top, at)) for at in range(max(line.end for line in top)))
    if across > min(down, 2) or across == n_cols > 1:
        return True
    numbers = [sum(map(is_amount, line.cells)) for line in top]
    is_headed = not numbers[0] and any(heads("price", cell) for cell in top[0].cells[1:])
    is_short = width == 2 and len(grid.lines) in (2, 3)
    return max(numbers) >= n_cols and not (is_headed or is_short)


def _spread(found: LabelList, amounts: Floats, shape: tuple[int, ...]) -> Floats:
    """Each line's number in the place that it names, and NaN elsewhere."""
    spread = np.full(shape, np.nan)
    for line, amount, *place in zip(found.lines, amounts, *found.places, strict=True):
        if spread[*place] != amount and not np.isnan(spread[*place]):
            raise FormatError(f"line {line.number}: its column has another number further up")
        spread[*place] = amount
    return spread


def _bare_prices(grid: Grid, n_cols: int) -> tuple[Floats, list[str]]:
    cells = [(line.number, "".join(line.cells)) for line in grid.lines]
    start = next((at for at, (_, cell) in enumerate(cells) if is_amount(cell)), 0)
    prices = amounts_in(cells[start:], grid)
    if len(prices) != n_cols:
        raise FormatError(f"it has {len(prices):,} prices, for {n_cols:,} columns")
    return prices, ["in the order of the columns", *left_out(grid.lines[:start]), *grid.notes]


def _price_table(grid: Grid, known: KnownLabels, matrix: Description) -> tuple[Floats, list[str]]:
    """One line of prices, or one for each row. Labels, above and at one side, are optional."""
    head, lines = _head_and_body(grid, known, matrix.shape[0])
    if not lines:
        raise FormatError("it has headings, but no prices below them")
    titles = [line for line in grid.lines if line.number < (head or lines[0]).number]
    width = max(line.end for line in lines)
    filled = [at for at in range(width) if any(column_of(lines, at))]
    columns = [at for at in filled if any(map(is_amount, column_of(lines, at)))]
    if 0 < len(columns) - matrix.shape[1] <= 2 and (head or len(lines) > 1):
        del columns[: -matrix.shape[1]]  # line numbers, and labels that are numbers
    rows = _row_labels([column_of(lines, at) for at in filled if at not in columns], matrix.rows)
    is_short = head is not None and head.end < width and 0 not in columns
    if head and is_short and (head.cells[0] in known or width - 1 in columns):
        head = head.with_corner()
    cells = [(line.number, line.cell(at)) for line in lines for at in columns]
    data = amounts_in(cells, grid).reshape(len(lines), len(columns))
    prices, notes = _arranged(data, rows, head and list(map(head.cell, columns)), matrix)
    return prices, [*notes, *left_out(titles), *grid.notes]


def _row_labels(columns: list[list[str]], axis: Axis) -> list[str] | None:
    """Of equally good columns, not one that merely numbers the lines."""

    def merit(cells: list[str]) -> tuple[int, bool]:
        known = KnownLabels(axis, cells)
        return sum(cell in known for cell in cells), not numbers_lines(cells)

    return max(columns, key=merit, default=None)


def _head_and_body(grid: Grid, known: KnownLabels, n_rows: int) -> tuple[Line | None, list[Line]]:
    """Where the labels are numbers, the count of lines shows whether they are there."""
    lines = [line for line in grid.lines if any(line.cells[1:])] or grid.lines
    if (head := known.header_in(lines)) and known.count(head.cells) > 1:
        return head, lines_below(lines, head)
    on_top = set(filter(None, lines[0].cells))
    has_all = len(lines) > 1 and sum(cell in known for cell in on_top) >= known.axis.size
    one_more = len(lines) == n_rows + 1 or len(lines) == 2 != n_rows
    if has_all or one_more or known.count(on_top) > 1 or not any(map(is_amount, on_top)):
        return lines[0], lines[1:]
    return None, lines


def _arranged(
    data: Floats, rows: list[str] | None, cols: list[str] | None, matrix: Description
) -> tuple[Floats, list[str]]:
    """A table of prices in the matrix's order, and how that was found."""
    if data.shape not in (matrix.shape, (1, matrix.shape[1])):
        raise FormatError(
            f"it has {data.shape[0]:,} x {data.shape[1]:,} prices; give one for each of the "
            f"{matrix.shape[1]:,} columns, or one for each cell"
        )
    order, how = _order(cols, matrix.cols)
    if len(data) == 1:
        return data[0, order], [how]
    row_order, how_rows = _order(rows, matrix.rows)
    return data[np.ix_(row_order, order)], [f"{how_rows} and {how}"]


def _order(labels: list[str] | None, axis: Axis) -> tuple[Ints, str]:
    """Where each of the matrix's rows or columns stands in the table."""
    known = KnownLabels(axis, labels or [])
    found = [place for label in labels or [] if (place := known.get(label)) is not None]
    # A matrix without labels has no use for names, or for numbers that count from 1.
    are_indices = len(found) + 1 >= len(labels or []) and found != sorted(set(found))
    if labels is None or (axis.labels is None and not are_indices):
        return np.arange(axis.size), f"the {axis.noun}s in the matrix's order"
    places = [known.place(label) for label in labels]
    if pair := first_duplicate(list(map(str, places))):
        raise FormatError(f"it has the {axis.noun} {labels[pair[0]]!r} twice")
    return np.argsort(places), f"the {axis.noun}s by their labels"
