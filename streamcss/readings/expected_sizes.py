"""How large the values of some cells should be, to judge by a model of the other cells."""

import numpy as np

from streamcss.cells import Cells, cell_keys
from streamcss.data.spec import Spec
from streamcss.model.fit import fit
from streamcss.numerics.arrays import Floats, Ints, slices
from streamcss.numerics.sample import Sample

_MOST_RATIO = 1e6  # of a value to the usual size


def expected_log_sizes(cells: Cells, others: Ints, at: Ints) -> Floats:
    """The model sees the `others`, none of which is 0, on a scale that no wrong plate dominates."""
    values = cells.values[others]
    if values.min() > 0:
        return _predicted(cells, others, np.log(values), at)[0]
    usual = np.median(np.abs(values))
    with np.errstate(over="ignore"):
        ratios = np.clip(values / usual, -_MOST_RATIO, _MOST_RATIO)
    means, deviations = _predicted(cells, others, np.arcsinh(ratios), at)
    with np.errstate(all="ignore"):
        return np.asarray(np.log(usual * np.sinh(np.hypot(means, deviations))))


def _predicted(cells: Cells, others: Ints, values: Floats, at: Ints) -> tuple[Floats, Floats]:
    """The means and the standard deviations `at` some cells, if the `others` have these values."""
    shape = int(cells.rows.max()) + 1, int(cells.cols.max()) + 1
    keys = cell_keys(cells.rows[others], cells.cols[others], shape[0])
    sample = Sample(shape, np.sort(keys), values[np.argsort(keys)], scale=1.0)
    columns, means, deviations = np.arange(shape[1]), np.empty(len(at)), np.empty(len(at))
    model = fit(sample, Spec(center=True), chosen=columns[:0])
    for part in slices(len(at), len(columns)):
        rows, down = np.unique(cells.rows[at[part]], return_inverse=True)
        wanted, across = np.unique(cells.cols[at[part]], return_inverse=True)
        posterior = model.posterior(sample.dense(columns, rows), columns)
        means[part] = posterior.mean(wanted)[down, across]
        deviations[part] = posterior.deviation(wanted)[down, across]
    return means, deviations
