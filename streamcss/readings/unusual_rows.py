"""Sets aside the wrong readings of new rows, and warns of rows that cannot be trusted.

Cells are in the user's units, as wide as the matrix, with NaN for holes.
"""

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.matching import naming
from streamcss.data.spec import Spec, limit_arrays
from streamcss.errors import DataWarning
from streamcss.model.calibration import Forecaster
from streamcss.model.factors import RowPrior
from streamcss.numerics.arrays import Floats, Mask
from streamcss.readings.outliers import like_a_code
from streamcss.readings.screening import CODE, FAR, NEGATIVE, has_no_logarithm
from streamcss.readings.surprise import RowCheck
from streamcss.warning import warn

_MOST_NAMED = 5
# In standard deviations from a column's mean. A right hit in a quiet column can lie at a hundred.
_FAR_FOR_A_CODE, _FAR = 4, 1000


def wrong_readings(forecaster: Forecaster, spec: Spec, cells: Floats) -> dict[str, Mask]:
    """By cause. A single row has no tail to judge by, so the model of the old rows stands in."""
    model, everything = forecaster.model, np.arange(cells.shape[1])
    scaled, unit = forecaster.scaled(cells, everything), model.units.unit
    distances = np.abs(scaled - model.column_means()) / model.error_units(by_column=True)
    is_out = np.maximum(model.floor - scaled, scaled - model.ceiling) > unit
    is_out |= (cells < 0) & (forecaster.transform.logged | (model.floor >= 0))
    is_code = like_a_code(cells) & (is_out | (distances > _FAR_FOR_A_CODE) & (np.abs(cells) > 100))
    is_negative = has_no_logarithm(cells, everything, spec) & ~is_code
    is_far = (distances > _FAR) & ~is_code & ~is_negative
    # A row that is far out all over has another unit, and no cell to fall back on.
    is_far &= (2 * is_far.sum(axis=1) <= (~np.isnan(cells)).sum(axis=1))[:, None]
    is_exact = (cells != limit_arrays(spec.limits, len(everything))[:, None]).all(axis=0)
    return {CODE: is_code & is_exact, NEGATIVE: is_negative, FAR: is_far & is_exact}


def set_aside(forecaster: Forecaster, spec: Spec, cells: Floats, rows: Axis, cols: Axis) -> Mask:
    """It warns of them."""
    wrong = wrong_readings(forecaster, spec, cells)
    for cause, which in wrong.items():
        named = [_name(cells, i, j, rows, cols) for i, j in np.argwhere(which)[:_MOST_NAMED]]
        _say(named, int(which.sum()), f"{cause}. Set aside, and not used unless confirmed")
    return np.asarray(np.any(list(wrong.values()), axis=0))


def unusual_rows(
    check: RowCheck, cells: Floats, prior: RowPrior | None, rows: Axis, cols: Axis
) -> Mask:
    """`prior` is what the rows' features say."""
    given = np.flatnonzero(~np.isnan(cells).all(axis=0))
    out_of_scale, surprising = check.out_of_scale(cells), check.surprising(cells[:, given], given)
    lacks_features = np.ones(len(cells), dtype=bool) if prior is None else prior.doubt > 0.5
    empty = ~check.usable(cells[:, given], given).any(axis=1) & lacks_features

    first = np.flatnonzero(surprising)[:_MOST_NAMED]
    _say(
        [_name(cells, i, given[check.oddest(cells[i, given], given)], rows, cols) for i in first],
        int(surprising.sum()),
        "such a row is unlike all the old ones, so do not trust its predictions. Check its units, "
        "and look for a typing error",
    )
    reasons = {
        "its values are far smaller or larger than those of any old row, so do not trust its "
        "predictions. Check its units": out_of_scale & ~surprising,
        "it has no value to predict from, so it gets the columns' means": empty,
    }
    if check.forecaster.model.row_trend is not None:
        words = "the row_features are missing, or unlike those of any old row. The intervals are "
        reasons[f"{words}wider, and R² may fall short of its estimate"] = lacks_features
    for words, which in reasons.items():
        if which.any():
            warn(DataWarning(f"the new {naming(rows, np.flatnonzero(which))}: {words}"))
    return np.asarray(surprising | out_of_scale | empty)


def _name(cells: Floats, row: int, col: int, rows: Axis, cols: Axis) -> str:
    column, label = cols.names([col])[0], rows.names([row])[0]
    return f"column {column} in the new row {label} is {cells[row, col]:g}"


def _say(named: list[str], count: int, words: str) -> None:
    more = f", and {count - len(named):,} more" * (count > len(named))
    if count:
        warn(DataWarning(f"{', '.join(named)}{more}: {words}"))
