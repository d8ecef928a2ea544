"""How the greedy method divides its budget, and which cells it probes.

The constants here came from trials on images, assays, genotypes and feature tables. The results
change little within a factor of two of each.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.cells import cell_keys
from streamcss.numerics.arrays import Ints
from streamcss.numerics.randomness import RowOrders

# Shares of what the chosen columns leave of the budget.
_EXTRA_COLUMNS_SHARE, _HELD_OUT_SHARE = 0.3, 0.04
_HELD_OUT_RANGE = (150, 2500)
_SPREAD = (2, 4)  # rows of the window for each cell that a column gets
_ROWS_PER_COLUMN = 3  # greedy overfits unless it has more rows than it picks columns
# A window larger than this is probed in whole rows, which need no model and are far faster.
_MODELLED_CELLS = 2**21
_BATCHES, _THIN_PROBE_WORK = 5, 2**19


class Layout(NamedTuple):
    rows: Ints  # the window, in the order in which it grows
    level: int  # cells of each column within it
    held_out: int
    extra_columns: int  # measured beyond `n_columns`, so that the least useful can be dropped
    batch: int  # columns a round


def lay_out(algorithm: Algorithm, staged: bool) -> Layout:
    seen, (n_rows, n_cols), wanted = algorithm.seen, algorithm.shape, algorithm.n_columns
    known = np.bincount(seen.index.entries()[0] % n_rows, minlength=n_rows)
    order = algorithm.random("rows").permutation(n_rows)
    order = order[np.argsort(-known[order], kind="stable")]

    spare = seen.left - algorithm.cost_with_probe(0)
    held_out = min(int(np.clip(_HELD_OUT_SHARE * spare, *_HELD_OUT_RANGE)), spare // 8)
    if seen.left >= n_rows * n_cols - known.sum():
        return Layout(order, n_rows, held_out if staged else 0, 0, wanted)

    others = n_cols - len(algorithm.exclude) - wanted
    extra = min(2 * wanted, int(_EXTRA_COLUMNS_SHARE * spare / n_rows), others)
    depth = (spare - held_out - extra * n_rows) / max(n_cols - wanted - extra, 1)
    depth += known.sum() / n_cols
    # The model needs enough cells in each row, so a narrow matrix gets a denser window.
    height = min(depth * np.clip(n_cols / (4 * wanted), *_SPREAD), _MODELLED_CELLS / n_cols)
    rows_with_known = int(np.searchsorted(np.cumsum(known[order]), 0.9 * known.sum()))
    height = max(height, _ROWS_PER_COLUMN * wanted, min(rows_with_known, 5 * depth))

    def cost_of_rows(count: int) -> int:
        columns = algorithm._cost_of_columns(np.maximum(seen.held, count))
        return int((n_cols - known[order[:count]]).sum()) + columns + held_out

    if height < 1.25 * depth and (count := algorithm._most(cost_of_rows)) >= depth / 1.25:
        return Layout(order[:count], count, held_out, 0, wanted)

    rows = order[: math.ceil(max(height, 1.25 * depth))]
    held = _held_within(algorithm, rows, order[:0])

    def cost(level: int) -> int:
        added = np.maximum(min(level, len(rows)) - held, 0)
        return int(added.sum()) + algorithm._cost_of_columns(seen.held + added, extra) + held_out

    level, batches = min(algorithm._most(cost), len(rows)), _BATCHES
    if level < 2 * wanted:  # a thin probe needs frequent feedback, as far as time allows
        batches = max(batches, _THIN_PROBE_WORK // (len(rows) * n_cols))
    # A batch can be all wrong, so it risks no more than the extra columns can make good.
    return Layout(
        rows, level, held_out, extra, min(math.ceil((wanted + extra) / batches), 1 + extra)
    )


def deepened(
    algorithm: Algorithm, layout: Layout, asked: Ints, rank: int, bought: int
) -> Layout | None:
    """Trades extra columns for a probe with more cells a column than the matrix has directions.

    None if the probe has them already, or if the budget does not allow it.
    """
    if layout.level >= rank + 2:
        return None
    for level in range(min(rank + 3, len(layout.rows) - 1), max(rank, layout.level), -1):
        left = algorithm.seen.left - int(np.maximum(level - asked, 0).sum())
        most = bought + left // (algorithm.shape[0] - level)
        if most >= max(algorithm.n_columns, bought + 1):
            extra = min(layout.extra_columns, most - algorithm.n_columns)
            return layout._replace(level=level, extra_columns=extra)
    return None


def probe_keys(algorithm: Algorithm, layout: Layout, rows: Ints, held_out: Ints) -> Ints:
    """The probe's sorted cells within `rows` of the window, as if none were held out."""
    seen, (n_rows, n_cols) = algorithm.seen, algorithm.shape
    if layout.level >= len(layout.rows):
        return cell_keys(rows, np.arange(n_cols)[:, None], n_rows).ravel()
    held, level = (
        _held_within(algorithm, rows, held_out),
        math.ceil(layout.level * len(rows) / len(layout.rows)),
    )
    # A column's known cells may all lie in the rest of the window; the budget has counted on them.
    owed = np.maximum(layout.level - _held_within(algorithm, layout.rows, held_out), 0)
    orders = RowOrders(algorithm.random("probe"), (len(rows), n_cols))
    return seen.random_cells(orders, np.minimum(level, held + owed), held, rows, held_out)


def held_out_keys(algorithm: Algorithm, count: int) -> Ints:
    """A sorted uniform sample of the cells that are not in hand."""
    have = algorithm.seen.index.entries()[0]
    unknown = algorithm.shape[0] * algorithm.shape[1] - len(have)
    stream = algorithm.random("held out")
    drawn = (
        stream.permutation(unknown) if unknown <= 4 * count else stream.integers(4 * count, unknown)
    )
    ranks = np.sort(np.array(list(dict.fromkeys(drawn.tolist()))[:count], dtype=np.int64))
    return ranks + np.searchsorted(have - np.arange(len(have)), ranks, side="right")


def _held_within(algorithm: Algorithm, rows: Ints, held_out: Ints) -> Ints:
    n_rows, n_cols = algorithm.shape
    inside = np.zeros(n_rows, dtype=bool)
    inside[rows] = True
    have, aside = (
        np.bincount(keys[inside[keys % n_rows]] // n_rows, minlength=n_cols)
        for keys in (algorithm.seen.index.entries()[0], held_out)
    )
    return have - aside
