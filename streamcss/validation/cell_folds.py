"""Cross-validation over cells. A splitter gives folds: for each, the places of some of a sample's
cells, which are then predicted by a fit without them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from streamcss.model.fit import with_panel
from streamcss.model.posterior import Model
from streamcss.numerics.arrays import Floats, Ints, evenly
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample
from streamcss.validation.row_folds import FOLDS

_ENOUGH_CELLS = 4000


class Guesses(NamedTuple):
    """Some measured cells, and what a model that has not seen them expects there."""

    cols: Ints
    values: Floats
    means: Floats
    deviations: Floats

    @property
    def standardised(self) -> Floats:
        return (self.values - self.means) / self.deviations


def by_cell(sample: Sample, chosen: Ints, n_folds: int = FOLDS) -> list[Ints]:
    """Random cells outside the chosen columns, in only as many of the folds as it takes."""
    places = np.flatnonzero(~np.isin(sample.cols, chosen))
    folds = np.array_split(places[RandomSource(0, "cell folds").permutation(len(places))], n_folds)
    return folds[: 1 + _ENOUGH_CELLS // (len(folds[0]) + 1)]


def by_column(sample: Sample, chosen: Ints) -> list[Ints]:
    columns = np.setdiff1d(np.flatnonzero(sample.counts), chosen)
    columns = columns[RandomSource(0, "column folds").permutation(len(columns))]
    return [np.flatnonzero(np.isin(sample.cols, each)) for each in np.array_split(columns, FOLDS)]


def cross_validated(
    sample: Sample,
    folds: Iterable[Ints],
    fitted: Callable[[Sample], Model],
    chosen: Ints,
    given: Ints,
) -> Guesses:
    """Each row is predicted from its other cells in the `given` columns."""
    found = [Guesses(np.empty(0, np.int64), *np.empty((3, 0)))]
    for places in (np.sort(fold) for fold in folds if len(fold)):
        training = sample.without(places)
        model = with_panel(fitted(training), training, chosen)
        rows, cols, values = sample.cells(places := evenly(places, 5 * _ENOUGH_CELLS))
        means, deviations = model.guess_cells(training, rows, cols, given)
        if sample.errors is not None:
            deviations = np.hypot(deviations, sample.errors[places] / sample.scale)
        found.append(Guesses(cols, values, means, deviations))
    return Guesses._make(np.concatenate(each) for each in zip(*found, strict=True))
