"""Sets aside the wrong readings of new rows, and warns of rows that cannot be trusted.

Cells are in the user's units, as wide as the matrix, with NaN for holes.
"""

from collections.abc import Iterable

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.matching import naming
from streamcss.data.spec import Spec, limit_arrays
from streamcss.errors import DataWarning
from streamcss.model.calibration import Forecaster
from streamcss.model.factors import RowPrior
from streamcss.numerics.arrays import Floats, Mask
from streamcss.readings.concerns import first_few
from streamcss.readings.outliers import like_a_code
from streamcss.readings.screening import CODE, FAR, NEGATIVE, has_no_logarithm
from streamcss.readings.surprise import RowCheck, beyond_bounds
from streamcss.warning import warn

# In standard deviations from a column's mean. A right hit in a quiet column can lie at a hundred.
_FAR_FOR_A_CODE, _FAR = 4, 1000


def wrong_readings(forecaster: Forecaster, spec: Spec, cells: Floats) -> dict[str, Mask]:
    """By cause, in one row or in several. A single row has no tail to judge by, so the model of the
    old rows stands in."""
    model, everything = forecaster.model, np.arange(cells.shape[-1])
    scaled = forecaster.scaled(cells, everything)
    distances = np.abs(scaled - model.column_means()) / model.error_units(by_column=True)
    is_out = beyond_bounds(model, scaled, everything) > 1
    is_out |= (cells < 0) & (forecaster.transform.logged | (model.floor >= 0))
    is_code = like_a_code(cells) & (is_out | (distances > _FAR_FOR_A_CODE) & (np.abs(cells) > 100))
    is_negative = has_no_logarithm(cells, everything, spec) & ~is_code
    is_far = (distances > _FAR) & ~is_code & ~is_negative
    # A row that is far out all over has another unit, and no cell to fall back on.
    is_far &= (2 * is_far.sum(axis=-1) <= np.isfinite(cells).sum(axis=-1))[..., None]
    lower, upper = limit_arrays(spec.limits, len(everything))
    is_open = (cells != lower) & (cells != upper) & (spec.confirmed is not True)
    return {CODE: is_code & is_open, NEGATIVE: is_negative & is_open, FAR: is_far & is_open}


def set_aside(forecaster: Forecaster, spec: Spec, cells: Floats, rows: Axis, cols: Axis) -> Mask:
    """It warns of them."""
    aside = np.zeros(cells.shape, dtype=bool)
    for cause, which in wrong_readings(forecaster, spec, cells).items():
        if which.any():
            named = _naming(cells, np.argwhere(which), which.sum(), rows, cols)
            warn(DataWarning(f"{named}: {cause}. Set aside, and not used unless confirmed"))
            aside |= which
    return aside


def unusual_rows(
    check: RowCheck, cells: Floats, prior: RowPrior | None, rows: Axis, cols: Axis
) -> Mask:
    """`prior` is what the rows' features say."""
    model = check.forecaster.model
    out_of_scale, surprising = check.out_of_scale(cells), check.surprising(cells)
    lacks_features = np.ones(len(cells), dtype=bool) if prior is None else prior.doubt > 0.5
    empty: Mask = (np.isnan(cells) | ~model.has_values).all(axis=1) & lacks_features
    if surprising.any():
        oddest = ((row, check.oddest(cells[row])) for row in np.flatnonzero(surprising).tolist())
        warn(
            DataWarning(
                f"{_naming(cells, oddest, surprising.sum(), rows, cols)}: such a row is unlike all "
                "the old ones, so do not trust its predictions. Check its units, and look for a "
                "typing error"
            )
        )
    reasons = {
        "its values are far smaller or larger than those of any old row, so do not trust its "
        "predictions. Check its units": out_of_scale & ~surprising,
        "it has no value to predict from, so it gets the columns' means": empty,
        "the row_features are missing, or unlike those of any old row. The intervals are wider, "
        "and R² may fall short of its estimate": lacks_features & bool(model.row_trend),
    }
    for words, which in reasons.items():
        if which.any():
            warn(DataWarning(f"the new {naming(rows, np.flatnonzero(which))}: {words}"))
    return surprising | out_of_scale | empty


def _naming(
    cells: Floats, places: Iterable[Iterable[int]], count: int, rows: Axis, cols: Axis
) -> str:
    names = (
        f"column {cols.names([col])[0]} in the new row {rows.names([row])[0]} is "
        f"{cells[row, col]:g}"
        for row, col in places
    )
    return first_few(names, count)
