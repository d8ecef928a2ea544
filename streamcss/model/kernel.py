"""Corrects the scores of a row that has little more than the chosen columns.

The factor model is linear, and real matrices are not: rows that look alike in the chosen columns
stray from the model in the same way. Kernel ridge regression on the chosen columns learns that,
with Nyström landmarks (Williams and Seeger, NeurIPS 2000) and a penalty chosen by leaving one row
out. It moves the prior of a row's scores, so the more cells a row has, the less it matters.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.factors import Factors, RowPrior, Shift, condition
from streamcss.numerics.arrays import Floats, Ints, evenly
from streamcss.numerics.ridge import Ridge, distances_between, whitening

MOST_ROWS, _LANDMARKS, _FEWEST_ROWS = 2000, 150, 20
_PENALTIES = np.logspace(-2, 3, 11)


class KernelCorrection(NamedTuple):
    panel: Ints
    landmarks: Floats  # rows of the panel, less the columns' means
    reach: float  # the typical length of such a row
    weights: Floats  # landmarks × rank

    def shift(self, factors: Factors, cells: Floats, columns: Ints, known: Floats | None) -> Shift:
        """For `condition`. The more of the panel a row lacks, the less it is corrected."""
        order, given = np.argsort(columns), np.isin(self.panel, columns)
        at = order[np.searchsorted(columns[order], self.panel[given])]
        in_panel, errors = np.full((len(cells), len(self.panel)), np.nan), None
        in_panel[:, given] = cells[:, at]
        if known is not None:
            (errors := np.zeros(in_panel.shape))[:, given] = known[..., at]
        seen, places = ~np.isnan(in_panel), _places(factors, in_panel, self.panel, errors)[1]
        change = _likeness(places, self.landmarks, self.reach) @ self.weights
        return Shift(change * seen.mean(axis=1, keepdims=True), self.panel)


def learn_correction(
    factors: Factors,
    cells: Floats,
    rows: Ints,
    panel: Ints,
    prior: RowPrior | None,
    known: Floats | None,
) -> KernelCorrection | None:
    """From the panel's `cells` in these rows. None if they are too few, or show nothing."""
    usable = (~np.isnan(cells)).sum(axis=1) > len(panel) / 2
    if usable.sum() < _FEWEST_ROWS:
        return None
    linear, places = _places(
        factors, cells[usable], panel, None if known is None else known[usable]
    )
    if prior is not None:
        linear = condition(factors, cells, panel, prior=prior, known=known).means[usable]
    strays = (factors.scores[rows[usable]] - linear)[:, 1:]
    metric = factors.loadings[:, 1:].T @ factors.loadings[:, 1:]
    landmarks = places[evenly(np.arange(len(places)), _LANDMARKS)]
    reach = float(np.sqrt((places**2).sum(axis=1).mean())) or 1.0

    to_basis = whitening(_likeness(landmarks, landmarks, reach))
    ridge = Ridge(_likeness(places, landmarks, reach) @ to_basis)
    errors = ridge.left_out_errors(strays, _PENALTIES)
    squares = (errors @ metric * errors).sum(axis=(1, 2))
    if squares.min() >= (strays @ metric * strays).sum():
        return None
    weights = to_basis @ ridge.weights(strays, _PENALTIES[squares.argmin()])
    return KernelCorrection(panel, landmarks, reach, weights)


def _places(
    factors: Factors, cells: Floats, panel: Ints, known: Floats | None
) -> tuple[Floats, Floats]:
    """The scores that the panel's cells alone give, and those cells, centred and without holes."""
    scores, loadings = condition(factors, cells, panel, known=known).means, factors.loadings[panel]
    fitted = scores @ loadings.T
    if known is not None:
        cells = fitted + (cells - fitted) / (1 + known / factors.noise[panel])
    return scores, np.where(np.isnan(cells), fitted, cells) - loadings[:, 0]


def _likeness(places: Floats, landmarks: Floats, reach: float) -> Floats:
    return np.exp(-tuning.KERNEL_DECAY * distances_between(places, landmarks) / reach)
