"""Corrects the scores of a row that has little more than the chosen columns.

The factor model is linear, and real matrices are not: rows that look alike in the chosen columns
stray from the model in the same way. Kernel ridge regression on the chosen columns learns that,
with Nyström landmarks (Williams and Seeger, NeurIPS 2000) and a penalty chosen by leaving one row
out. It moves the prior of a row's scores, so the more cells a row has, the less it matters.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.factors import Factors, Shift, condition
from streamcss.numerics.arrays import Floats, Ints, divide, evenly

MOST_ROWS, _LANDMARKS, _FEWEST_ROWS = 2000, 150, 20
_PENALTIES = np.logspace(-2, 3, 11)


class KernelCorrection(NamedTuple):
    panel: Ints
    landmarks: Floats  # rows of the panel, less the columns' means
    reach: float  # the typical length of such a row
    weights: Floats  # landmarks × rank

    def shift(self, factors: Factors, cells: Floats, columns: Ints) -> Shift:
        """For `condition`. The more of the panel a row lacks, the less it is corrected."""
        order, given = np.argsort(columns), np.isin(self.panel, columns)
        in_panel = np.full((len(cells), len(self.panel)), np.nan)
        in_panel[:, given] = cells[:, order[np.searchsorted(columns[order], self.panel[given])]]
        seen, places = ~np.isnan(in_panel), _places(factors, in_panel, self.panel)[1]
        change = _likeness(places, self.landmarks, self.reach) @ self.weights
        return Shift(change * seen.mean(axis=1, keepdims=True), self.panel)


def learn_correction(
    factors: Factors, cells: Floats, rows: Ints, panel: Ints
) -> KernelCorrection | None:
    """From the panel's `cells` in these rows. None if they are too few, or show nothing."""
    usable = (~np.isnan(cells)).sum(axis=1) > len(panel) / 2
    if usable.sum() < _FEWEST_ROWS:
        return None
    linear, places = _places(factors, cells[usable], panel)
    strays = (factors.scores[rows[usable]] - linear)[:, 1:]
    metric = factors.loadings[:, 1:].T @ factors.loadings[:, 1:]
    landmarks = places[evenly(np.arange(len(places)), _LANDMARKS)]
    reach = float(np.sqrt((places**2).sum(axis=1).mean())) or 1.0

    powers, axes = np.linalg.eigh(_likeness(landmarks, landmarks, reach))
    whitening = axes[:, powers > 1e-8] / np.sqrt(powers[powers > 1e-8])
    features = _likeness(places, landmarks, reach) @ whitening
    powers, axes = np.linalg.eigh(features.T @ features)
    features = features @ axes
    moments = features.T @ strays

    def left_out_error(penalty: float) -> float:
        shrunk = features / (powers + penalty)
        leverages = (shrunk * features).sum(axis=1, keepdims=True)
        errors = divide(strays - shrunk @ moments, 1 - leverages)
        return float((errors @ metric * errors).sum())

    penalty = min([np.inf, *_PENALTIES], key=left_out_error)
    if penalty == np.inf:
        return None
    weights = whitening @ (axes / (powers + penalty)) @ moments
    return KernelCorrection(panel, landmarks, reach, weights)


def _places(factors: Factors, cells: Floats, panel: Ints) -> tuple[Floats, Floats]:
    """The scores that the panel's cells alone give, and those cells, centred and without holes."""
    scores, loadings = condition(factors, cells, panel).means, factors.loadings[panel]
    return scores, np.where(np.isnan(cells), scores @ loadings.T, cells) - loadings[:, 0]


def _likeness(places: Floats, landmarks: Floats, reach: float) -> Floats:
    squares = (places**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares - 2 * places @ landmarks.T, 0.0)) / reach
    return np.asarray(np.exp(-tuning.KERNEL_DECAY * distances))
