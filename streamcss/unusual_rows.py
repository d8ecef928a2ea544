"""Warns of the new rows whose predictions cannot be trusted."""

import numpy as np

from streamcss.description import Axis
from streamcss.errors import DataWarning
from streamcss.matching import naming
from streamcss.model.factors import RowPrior
from streamcss.model.log_scale import NEGATIVE_ADVICE
from streamcss.model.surprise import RowCheck
from streamcss.numerics.arrays import Floats, Mask
from streamcss.warning import warn

_MOST_NAMED = 5


def unusual_rows(
    check: RowCheck, cells: Floats, prior: RowPrior | None, rows: Axis, cols: Axis
) -> Mask:
    """`cells` is as wide as the matrix, and `prior` is what the rows' features say."""
    out_of_scale, given = check.out_of_scale(cells), np.flatnonzero(~np.isnan(cells).all(axis=0))
    cells, forecaster = cells[:, given], check.forecaster
    surprising = check.surprising(cells, given)
    negative = (cells < 0) & forecaster.log_scale.logged[given]
    lacks_features = np.ones(len(cells), dtype=bool) if prior is None else prior.doubt > 0.5
    empty = ~check.usable(cells, given).any(axis=1) & lacks_features

    def name(row: int, place: int) -> str:
        column, label = cols.names([given[place]])[0], rows.names([row])[0]
        return f"column {column} in the new row {label} is {cells[row, place]:g}"

    def say(named: list[str], count: int, words: str) -> None:
        more = f", and {count - len(named):,} more" * (count > len(named))
        if count:
            warn(DataWarning(f"{', '.join(named)}{more}: {words}"))

    first = np.flatnonzero(surprising)[:_MOST_NAMED]
    say(
        [name(row, check.oddest(cells[row], given)) for row in first],
        int(surprising.sum()),
        "such a row is unlike all the old ones, so do not trust its predictions. Check its units, "
        "and look for a typing error or a code for a missing value",
    )
    say([name(*cell) for cell in np.argwhere(negative)[:1]], int(negative.sum()), NEGATIVE_ADVICE)
    reasons = {
        "its values are far smaller or larger than those of any old row, so do not trust its "
        "predictions. Check its units": out_of_scale & ~surprising,
        "it has no value to predict from, so it gets the columns' means": empty,
    }
    if forecaster.model.row_trend is not None:
        words = "the row_features are missing, or unlike those of any old row. The intervals are "
        reasons[f"{words}wider, and R² may fall short of its estimate"] = lacks_features
    for words, which in reasons.items():
        if which.any():
            warn(DataWarning(f"the new {naming(rows, np.flatnonzero(which))}: {words}"))
    return np.asarray(surprising | out_of_scale | empty | negative.any(axis=1))
