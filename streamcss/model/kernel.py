"""Corrects the scores of a row that has little more than the chosen columns.

The factor model is linear, and real matrices are not: rows that look alike in the chosen columns
stray from the model in the same way. Kernel ridge regression on the chosen columns learns that,
with Nyström landmarks (Williams and Seeger, NeurIPS 2000) and a penalty chosen by leaving one row
out. It moves the prior of a row's scores, so the more cells a row has, the less it matters.
"""

from typing import NamedTuple

import numpy as np

from streamcss.model import tuning
from streamcss.model.evidence import Evidence
from streamcss.model.factors import Factors, RowPrior, Shift, condition
from streamcss.numerics.arrays import Floats, Ints, divide, evenly
from streamcss.numerics.ridge import Ridge, distances_between, whitening

MOST_ROWS, _LANDMARKS, _FEWEST_ROWS = 2000, 150, 20
_PENALTIES = np.logspace(-2, 3, 11)


class KernelCorrection(NamedTuple):
    panel: Ints
    landmarks: Floats  # rows of the panel, less the columns' means
    reach: float  # the typical length of such a row
    weights: Floats  # landmarks × rank

    def shift(self, factors: Factors, cells: Floats, columns: Ints, known: Floats) -> Shift:
        """For `condition`. The more of the panel a row lacks, the less it is corrected."""
        _, places, shares = _places(factors, self.panel, columns, cells, known)
        change = _likeness(places, self.landmarks, self.reach) @ self.weights
        return Shift(change * shares[:, None], self.panel)


def learn_correction(
    evidence: Evidence, factors: Factors, panel: Ints, prior: RowPrior | None
) -> KernelCorrection | None:
    """From the rows that have most of the panel. None if they are too few, or show nothing."""
    linear, places, shares = _places(factors, panel, panel, *evidence.block(evidence.rows, panel))
    if (usable := shares > 1 / 2).sum() < _FEWEST_ROWS:
        return None
    if prior:
        linear = evidence.scores(factors.of_columns(panel), evidence.rows, panel, prior)[0]
    places, strays = places[usable], (factors.scores[evidence.rows] - linear)[usable, 1:]
    marks = evenly(np.arange(len(places)), _LANDMARKS)
    reach = float(np.sqrt((places**2).sum() / len(places))) or 1.0

    likeness = _likeness(places, places[marks], reach)
    to_basis = whitening(likeness[marks])
    # If every row is a landmark, the basis consists of the kernel's own eigenvectors.
    ridge = Ridge(likeness @ to_basis, is_orthogonal=len(marks) == len(places))
    penalty, _, gain = ridge.best(strays, _PENALTIES, factors.metric)
    if gain <= 0:
        return None
    return KernelCorrection(panel, places[marks], reach, to_basis @ ridge.weights(strays, penalty))


def _places(
    factors: Factors, panel: Ints, columns: Ints, cells: Floats, known: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each row's scores by its cells in the panel alone; those cells, centred and with their holes
    filled by the scores; and the share of them that it has."""
    given, in_panel, at = np.intersect1d(panel, columns, return_indices=True)
    cells, known = cells[:, at], known[..., at]
    scores = condition(factors, cells, given, known=known).means
    places = scores[:, 1:] @ factors.loadings[panel, 1:].T
    misfit = np.nan_to_num(cells - scores @ factors.loadings[given].T)
    places[:, in_panel] += misfit / (1 + known / factors.noise[given])
    return scores, places, divide((~np.isnan(cells)).sum(axis=1), len(panel))


def _likeness(places: Floats, landmarks: Floats, reach: float) -> Floats:
    return np.exp(-tuning.KERNEL_DECAY * distances_between(places, landmarks) / reach)
