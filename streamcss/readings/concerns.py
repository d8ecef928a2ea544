"""What a run's cells give reason to warn of."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.diagnostics import CoherenceWarning, vector_coherence
from streamcss.errors import DataWarning
from streamcss.model.fit import modelled
from streamcss.numerics.cell_index import CellIndex
from streamcss.readings.screening import Screening, Suspects

_FEW_ROWS, _DOMINANT_SHARE, _FEWEST_ROWS = 0.02, 0.6, 30


def first_few(names: Iterable[str], count: int, most: int = 5) -> str:
    return ", ".join(islice(names, most)) + f", and {count - most:,} more" * int(count > most)


def verdict(suspects: Suspects) -> str:
    """What is the matter with them, and what became of them."""
    looks = "they look " * suspects.is_stretch
    return f"{looks}{suspects.cause}. Set aside, and not used until corrected or confirmed"


def naming(suspects: Suspects, matrix: Description) -> str:
    cells, name = suspects.cells, matrix.name_of_cell
    if suspects.is_stretch:
        first, last = (name(cells.rows[at], cells.cols[at]) for at in (0, -1))
        return f"about {len(cells):,} values, recorded one after another from {first} to {last}"
    each = zip(cells.rows, cells.cols, cells.values, strict=True)
    return first_few((f"{name(row, col)} is {value:g}" for row, col, value in each), len(cells))


def of_the_method(screening: Screening, screens_its_cells: bool) -> Iterator[Warning]:
    """The paper's methods sample from every reading, as their proofs assume."""
    if screening.suspects and not screens_its_cells:
        yield DataWarning(
            "this method chose its columns with the readings that are now set aside. Correct them "
            "and run it again, or use the default method, which leaves them out"
        )


def of_the_choice(
    screening: Screening, asked: CellIndex, matrix: Description, spec: Spec, chosen: Sequence[int]
) -> Iterator[Warning]:
    """For a run that has finished: columns that it gave up, and rows that dominate its choice."""
    if len(asked) == math.prod(matrix.shape):
        return
    tried = asked.counts_by_column(matrix.shape)
    lost = np.flatnonzero((screening.kept.counts == 0) & (tried > 0) & (tried < matrix.shape[0]))
    if len(lost):
        names = first_few(map(repr, matrix.cols.names(lost)), len(lost), most=20)
        yield DataWarning(
            f"given up, for want of a value in any row that was tried: column"
            f"{'s' * (len(lost) > 1)} {names}. Any value that you add brings its column back "
            "into the predictions"
        )

    block = modelled(screening.kept, spec)[0].dense(np.array(chosen, dtype=np.int64))
    # In a column that is mostly gaps, the few values would seem to dominate.
    block = np.nan_to_num(block[:, np.isnan(block).mean(axis=0) < 0.5])
    block = block[:, block.any(axis=0)]
    if len(block) < _FEWEST_ROWS or not block.size:
        return
    squares = np.sort((block / np.abs(block).max(axis=0)) ** 2, axis=0)
    few = math.ceil(_FEW_ROWS * len(block))
    if (share := np.median(squares[-few:].sum(axis=0) / squares.sum(axis=0))) >= _DOMINANT_SHARE:
        yield CoherenceWarning(
            f"{few} of {len(block)} rows carry {share:.0%} of a typical chosen column (vector "
            f"coherence up to {vector_coherence(block):.0f}). Random cells can miss such rows, so "
            "the guarantees and the error estimate may not hold; scale the rows alike, or give "
            "those rows as known"
        )
