"""What a run's cells give reason to warn of."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.description import Description
from streamcss.diagnostics import CoherenceWarning, vector_coherence
from streamcss.errors import DataWarning
from streamcss.model.extremes import WILD, stray_places, wild_places
from streamcss.model.fit import log_scale_of
from streamcss.model.log_scale import NEGATIVE_ADVICE, needs_log_scale
from streamcss.model.slips import MOST_CELLS, find_slips
from streamcss.numerics.arrays import Floats, Ints, among, divide
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.spec import Spec

_WILD_ADVICE = (
    f"over {WILD} times as far out as any other value. Check for a typing error. Such a value "
    "stays stored, but is left out of the predictions and estimates, and of greedy's choice"
)
_STRAY_ADVICE = (
    "far beyond all other values. Check for a typing error, or a code for a missing value, which "
    "should be NA. Such a value is used as it stands"
)
_SLIP_ADVICE = "Unless they are right, do not trust any result of this run"
_LOG_ADVICE = (
    "the values span decades or are very skewed, so the choice and the estimates are about the "
    "largest alone. If ratios matter more than differences, use log=True and center=True "
    "(--log --center)"
)
_MOST_NAMED = 5
_FEW_COLUMNS, _DROWNING = 0.1, 0.9
_FEW_ROWS, _DOMINANT_SHARE, _FEWEST_ROWS = 0.02, 0.6, 30


class Suspects(NamedTuple):
    """Readings that may be wrong for the same reason."""

    cells: Cells
    words: str  # what is the matter with them
    is_stretch: bool = False  # they were recorded one after another


class Concerns:
    def __init__(
        self, matrix: Description, index: CellIndex, spec: Spec, *orders: Sequence[Ints]
    ) -> None:
        """Each of the `orders` has batches of keys, in an order in which the cells may have been
        recorded. Any other cells count as earlier."""
        self._matrix, self._index, self._spec = matrix, index, spec
        self._sample = sample = Sample(matrix.shape, *index.entries())
        on_scale = log_scale_of(sample, spec).of_sample(sample)
        wild = wild_places(on_scale, spec.scale)
        self._without_wild = tame = on_scale.without(wild)
        self.suspects = next(filter(None, map(self._slips, orders or [()])), [])
        slipped = [cell_keys(c.rows, c.cols, matrix.shape[0]) for c, *_ in self.suspects]
        slipped_keys = np.unique(np.concatenate([sample.keys[:0], *slipped]))
        rest = tame.without(tame.places_of(slipped_keys))
        stray = stray_places(rest, spec.scale)
        self._tame = tame.without(tame.places_of(rest.keys[stray]))
        single = {
            _WILD_ADVICE: on_scale.keys[wild],
            _STRAY_ADVICE: rest.keys[stray],
        }
        if len(on_scale.keys) < len(sample.keys):
            single[NEGATIVE_ADVICE] = sample.keys[~among(sample.keys, on_scale.keys)]
        for words, keys in single.items():
            if len(keys := np.setdiff1d(keys, slipped_keys)):
                self.suspects.append(Suspects(self._cells(keys), words))

    def warnings(self, chosen: Sequence[int] | None, is_default: bool) -> list[Warning]:
        """`chosen` is None until the run has finished. Only the default method can be told about
        units."""
        found: list[Warning | None] = [self.naming(each) for each in self.suspects]
        counts = self._sample.counts
        # Wrong readings are the likelier cause of odd units, unless they fill their columns.
        stretches = (each.cells for each in self.suspects if each.is_stretch)
        if is_default and all(counts[np.unique(c.cols)].sum() == len(c) for c in stretches):
            skewed = not self._spec.log and needs_log_scale(self._tame)
            found += [DataWarning(_LOG_ADVICE) if skewed else _of_units(self._tame, self._spec)]
        if chosen is not None and len(self._index) < math.prod(self._matrix.shape):
            found.append(self._of_columns_given_up())
            if not any(each.is_stretch or each.words == _WILD_ADVICE for each in self.suspects):
                found.append(
                    _of_dominance(self._without_wild.dense(np.array(chosen, dtype=np.int64)))
                )
        return [warning for warning in found if warning is not None]

    def _cells(self, keys: Ints) -> Cells:
        return Cells(*cell_positions(keys, self._matrix.shape[0]), self._index.find(keys)[1])

    def _slips(self, batches: Sequence[Ints]) -> list[Suspects]:
        if len(self._sample.keys) > MOST_CELLS:
            return []
        # Two runs may have asked for the same cell.
        listed = np.concatenate([self._sample.keys[:0], *batches])
        is_first = np.zeros(len(listed), dtype=bool)
        distinct, first = np.unique(listed, return_index=True)
        is_first[first] = True
        masks = np.split(is_first, np.cumsum([len(keys) for keys in batches], dtype=int))
        batches = [keys[mask] for keys, mask in zip(batches, masks, strict=False)]
        earlier = self._sample.keys[~among(self._sample.keys, distinct)]
        found = []
        for cells, cause in find_slips([self._cells(keys) for keys in (earlier, *batches)]):
            # If each column has its own unit, a slip shows only beside its columns' other cells.
            others = self._sample.counts[np.unique(cells.cols)].sum() - len(cells)
            if not self._spec.scale or others >= len(np.unique(cells.cols)):
                found.append(Suspects(cells, f"they look {cause}. {_SLIP_ADVICE}", True))
        return found

    def naming(self, suspects: Suspects) -> DataWarning:
        cells, name = suspects.cells, self._matrix.name_of_cell
        if suspects.is_stretch:
            first, last = (name(cells.rows[at], cells.cols[at]) for at in (0, -1))
            named = (
                f"about {len(cells):,} values, recorded one after another from {first} to {last}"
            )
        else:
            first_few = range(min(len(cells), _MOST_NAMED))
            named = ", ".join(
                f"{name(cells.rows[at], cells.cols[at])} is {cells.values[at]:g}"
                for at in first_few
            )
            named += f", and {len(cells) - _MOST_NAMED:,} more" * (len(cells) > _MOST_NAMED)
        return DataWarning(f"{named}: {suspects.words}")

    def _of_columns_given_up(self) -> DataWarning | None:
        n_rows, asked = self._matrix.shape[0], self._index.counts_by_column(self._matrix.shape)
        columns = np.flatnonzero((self._sample.counts == 0) & (asked > 0) & (asked < n_rows))
        if not len(columns):
            return None
        names = ", ".join(map(repr, self._matrix.cols.names(columns[: 4 * _MOST_NAMED])))
        names += f", and {len(columns) - 4 * _MOST_NAMED:,} more" * (len(columns) > 4 * _MOST_NAMED)
        return DataWarning(
            f"given up, for want of a value in any row that was tried: column"
            f"{'s' * (len(columns) > 1)} {names}. Any value that you add brings its column back "
            "into the predictions"
        )


def _of_dominance(chosen: Floats) -> CoherenceWarning | None:
    # In a column that is mostly gaps, the few values would seem to dominate.
    chosen = np.nan_to_num(chosen[:, np.isnan(chosen).mean(axis=0) < 0.5])
    chosen = chosen[:, np.abs(chosen).max(axis=0) > 0]
    if len(chosen) < _FEWEST_ROWS or not chosen.size:
        return None
    squares = np.sort((chosen / np.abs(chosen).max(axis=0)) ** 2, axis=0)
    few = math.ceil(_FEW_ROWS * len(chosen))
    share = float(np.median(squares[-few:].sum(axis=0) / squares.sum(axis=0)))
    if share < _DOMINANT_SHARE:
        return None
    return CoherenceWarning(
        f"{few} of {len(chosen)} rows carry {share:.0%} of a typical chosen column (vector "
        f"coherence up to {vector_coherence(chosen):.0f}). Random cells can miss such rows, so the "
        "guarantees and the error estimate may not hold; scale the rows alike, "
        "or give those rows as known"
    )


def _of_units(sample: Sample, spec: Spec) -> DataWarning | None:
    means, squares = sample.moments
    variances = divide(squares, sample.counts - 1)
    if not variances.any():
        return None
    few = int(_FEW_COLUMNS * len(means))
    share = np.sort(variances)[::-1][:few].sum() / variances.sum()
    if not spec.scale and share > _DROWNING and np.count_nonzero(variances) > len(means) / 2:
        return DataWarning(
            f"{few} of {len(means)} columns carry {share:.1%} of the variance, so the choice and "
            "the estimates are about those alone. If the columns have different units, use "
            "center=True and scale=True (--center --scale)"
        )
    weights = divide(1.0, variances) if spec.scale else np.ones(len(means))
    share = means**2 @ weights / ((means**2 + variances) @ weights)
    if not spec.center and share > _DROWNING:
        return DataWarning(
            f"the columns' means are {share:.1%} of the matrix, so the choice and the "
            "reconstruction error are mostly about them. To explain how rows differ, use "
            "center=True (--center)"
        )
    return None
