"""What a run's cells give reason to warn of."""

import math
from collections.abc import Sequence

import numpy as np

from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.diagnostics import CoherenceWarning, vector_coherence
from streamcss.errors import DataWarning
from streamcss.model.fit import modelled
from streamcss.numerics.arrays import Floats
from streamcss.numerics.cell_index import CellIndex
from streamcss.readings.screening import Screening, Suspects

_MOST_NAMED = 5
_FEW_ROWS, _DOMINANT_SHARE, _FEWEST_ROWS = 0.02, 0.6, 30


def verdict(suspects: Suspects) -> str:
    """What is the matter with them, and what became of them."""
    looks = "they look " * suspects.is_stretch
    return f"{looks}{suspects.cause}. Set aside, and not used until corrected or confirmed"


def naming(suspects: Suspects, matrix: Description) -> str:
    cells, name = suspects.cells, matrix.name_of_cell
    if suspects.is_stretch:
        first, last = (name(cells.rows[at], cells.cols[at]) for at in (0, -1))
        return f"about {len(cells):,} values, recorded one after another from {first} to {last}"
    first_few = range(min(len(cells), _MOST_NAMED))
    named = (f"{name(cells.rows[at], cells.cols[at])} is {cells.values[at]:g}" for at in first_few)
    return ", ".join(named) + f", and {len(cells) - _MOST_NAMED:,} more" * (
        len(cells) > _MOST_NAMED
    )


def of_suspects(screening: Screening, matrix: Description) -> list[Warning]:
    return [DataWarning(f"{naming(each, matrix)}: {verdict(each)}") for each in screening.suspects]


def of_the_method(screening: Screening, screens_its_cells: bool) -> list[Warning]:
    """The paper's methods sample from every reading, as their proofs assume."""
    words = (
        "this method chose its columns with the readings that are now set aside. Correct them and "
        "run it again, or use the default method, which leaves them out"
    )
    return [DataWarning(words)] if screening.suspects and not screens_its_cells else []


def of_the_choice(
    screening: Screening, asked: CellIndex, matrix: Description, spec: Spec, chosen: Sequence[int]
) -> list[Warning]:
    """For a run that has finished."""
    if len(asked) == math.prod(matrix.shape):
        return []
    in_chosen = modelled(screening.kept, spec)[0].dense(np.array(chosen, dtype=np.int64))
    found = _of_columns_given_up(screening, asked, matrix), _of_dominance(in_chosen)
    return [warning for warning in found if warning is not None]


def _of_columns_given_up(
    screening: Screening, cells: CellIndex, matrix: Description
) -> DataWarning | None:
    asked = cells.counts_by_column(matrix.shape)
    columns = np.flatnonzero((screening.kept.counts == 0) & (asked > 0) & (asked < matrix.shape[0]))
    if not len(columns):
        return None
    names = ", ".join(map(repr, matrix.cols.names(columns[: 4 * _MOST_NAMED])))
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
