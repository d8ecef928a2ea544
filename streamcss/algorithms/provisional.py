"""What a run that has not finished would choose from the cells that it has."""

from dataclasses import replace

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.findings import take_stock
from streamcss.algorithms.greedy.purse import Purse
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.observations import Observations
from streamcss.cells import Cells
from streamcss.goals.panel import panel_rules
from streamcss.goals.tuning import ROWS_PER_COLUMN
from streamcss.goals.window import Window
from streamcss.inference import Provenance
from streamcss.known import known_entries
from streamcss.model.fit import fit, modelled, well_measured_rows
from streamcss.numerics.arrays import DENSE_CELLS, evenly
from streamcss.selection import Selection
from streamcss.spec import Spec

_MOST_GAPS = 0.3  # in the chosen columns; with more, cross-validation cannot judge them yet


def provisional(algorithm: Algorithm, cells: Cells, spec: Spec) -> Selection | None:
    """None while there is no value."""
    shape, count = algorithm.shape, algorithm.n_columns
    seen = Observations(shape, 0, known_entries(cells, shape))
    matrix = algorithm.run_state.matrix
    whole = take_stock(seen, spec.for_matrix(matrix))
    spec = replace(whole, limits=None)
    task = Task(algorithm.run_state.settings, spec, seen, Purse(seen, None, None))
    sample, kept = modelled(seen.sample(), spec)[0], np.array(task.in_use or spec.include, np.int64)
    if not len(sample.keys):
        return None
    height = max(DENSE_CELLS // shape[1], ROWS_PER_COLUMN * count)
    rows = evenly(well_measured_rows(sample, kept), height)
    block = sample.dense(np.arange(shape[1]), rows)
    window = Window.of(block, rows, spec, count, lambda: fit(sample, spec, kept, n_columns=count))
    rules = panel_rules(spec, task.free, count)
    columns = task.goal.choose(window, task.free & (sample.counts > 0), count, rules, task.in_use)
    facts = matrix, algorithm.method, algorithm.seed, columns
    result = Selection(
        *facts, "n_columns", len(cells), seen.index, whole, Provenance(compared_columns=True)
    )
    if columns and np.isnan(sample.dense(np.array(columns), rows)).mean() < _MOST_GAPS:
        return result
    return replace(result, stored={"estimated_r2": None, "r2_of_others": None})
