"""What a run that has not finished would choose from the cells that it has."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamcss.algorithms.findings import take_stock
from streamcss.algorithms.observations import Observations
from streamcss.algorithms.settings import Settings
from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.spec import Spec
from streamcss.goals import goal_for
from streamcss.goals.panel import panel_rules
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.goals.window import Window
from streamcss.model.fit import fit, modelled, well_measured_rows
from streamcss.numerics.arrays import DENSE_CELLS, evenly
from streamcss.results.inference import Provenance
from streamcss.selection import Selection

_MOST_GAPS = 0.3  # in the chosen columns; with more, cross-validation cannot judge them yet


def provisional(
    method: str, settings: Settings, matrix: Description, cells: Cells, spec: Spec
) -> Selection:
    """It has no columns while there is no value."""
    (n_rows, n_cols), count = settings.shape, settings.n_columns
    seen = Observations(settings.shape, 0, cells.indexed(n_rows))
    whole = take_stock(seen, spec.for_matrix(matrix))
    spec = replace(whole, limits=None)
    sample, columns = modelled(seen.sample(), spec)[0], list[int]()
    stored: dict[str, Any] = dict.fromkeys(["estimated_r2", "r2_of_others", "score"])
    if len(sample.keys):
        in_use = list(spec.grown_from.columns) if spec.grown_from else []
        kept = np.array(in_use or spec.include, np.int64)
        height = max(DENSE_CELLS // n_cols, ROWS_PER_COLUMN * count)
        rows = evenly(well_measured_rows(sample, kept), height)
        block = sample.dense(np.arange(n_cols), rows)
        counts, pool = (~np.isnan(block)).sum(axis=0), settings.candidates() & (sample.counts > 0)
        # Columns that have been measured as candidates are safer than any that only look good.
        if (tried := pool & (counts > (1 - _MOST_GAPS) * len(rows))).sum() + len(kept) >= count:
            pool = tried
        fitted = partial(fit, sample, spec, kept, n_columns=count)
        window, rules = Window.of(sample, rows, spec, count, fitted), panel_rules(spec, pool, count)
        columns = goal_for(spec, n_cols).choose(window, pool, count, rules, in_use)
        if columns and counts[columns].mean() > (1 - _MOST_GAPS) * len(rows):
            stored = {}
    facts, spent = (matrix, method, settings.seed, columns), len(cells) - len(settings.known)
    basis = seen.index, whole, Provenance(compared_columns=True)
    return Selection(*facts, "n_columns", spent, *basis, stored=stored, provisional=True)
