"""Lets the chosen columns overrule the low-rank model where they predict a column far better.

The model is only ever roughly right. For a copy of a chosen column, or in exact low rank, its
errors would pass for structure and waste picks. So each column's cells are also fitted directly:
by the single chosen column that suits them best, and by the span of all. A good fit is remembered,
because the span soon has too many dimensions for the column's few cells to judge.
"""

from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, divide, slices
from streamcss.numerics.low_rank import Doubt
from streamcss.numerics.projection import EXPLAINED, least_squares, span
from streamcss.numerics.sample import Sample

_MARGIN = 4  # how much better than the model a direct fit has to be
_LUCK = 20  # a fit counts as no better than one in this many would be by luck alone
_SPOT_CHECK = 24  # columns, which decide whether fitting the span to all is worth the time
_CHEAP = 2**23  # multiplications


class _Fit(NamedTuple):
    values: Floats
    expected: Floats  # each column's squared error over its holes
    cautious: Floats  # the same, allowing for luck


class DirectFits:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._values = np.zeros(shape[::-1])  # by column, so that untouched pages cost nothing
        self._expected, self._cautious = np.zeros(shape[1]), np.full(shape[1], np.inf)

    def overrule(
        self, block: Floats, counts: Ints, chosen: list[int], filled: Floats, doubt: Doubt
    ) -> None:
        """Changes `filled` and `doubt` in place."""
        bar = (doubt.noise + doubt.along.sum(axis=1)) / _MARGIN
        partial = (counts < len(block)) & (self._cautious > 0)
        if chosen:
            columns, basis = filled[:, chosen], span(filled[:, chosen])[0]
            judged = np.flatnonzero(partial & (counts > 1))
            for part in slices(len(judged), len(block)):
                self._keep(judged[part], _single_fit(block[:, judged[part]], columns), bar)
            judged = np.flatnonzero(partial & (counts > basis.shape[1]))
            few = judged[:: max(1, len(judged) // _SPOT_CHECK)]
            cheap = counts[judged].sum() * basis.shape[1] ** 2 < _CHEAP
            if cheap or (_span_fit(block[:, few], basis).cautious < bar[few]).mean() > 0.25:
                for part in slices(len(judged), len(block)):
                    self._keep(judged[part], _span_fit(block[:, judged[part]], basis), bar)
        taken = np.flatnonzero((self._cautious < bar) & (counts < len(block)))
        for part in slices(len(taken), len(block)):
            known = block[:, taken[part]]
            filled[:, taken[part]] = np.where(np.isnan(known), self._values[taken[part]].T, known)
        doubt.noise[taken], doubt.along[taken] = self._expected[taken], 0.0

    def _keep(self, columns: Ints, fit: _Fit, bar: Floats) -> None:
        better = fit.cautious < np.minimum(bar[columns], self._cautious[columns])
        columns = columns[better]
        self._values[columns] = fit.values[:, better].T
        self._expected[columns], self._cautious[columns] = (
            fit.expected[better],
            fit.cautious[better],
        )


def _single_fit(block: Floats, chosen: Floats) -> _Fit:
    holes = np.isnan(block)
    values = np.where(holes, 0.0, block)
    products = values.T @ chosen
    weights = divide(products, ~holes.T @ chosen**2)
    best = (weights * products).argmax(axis=1)
    fit = chosen[:, best] * weights[np.arange(len(best)), best]
    return _judge(values, ~holes, fit, unknowns=1, tries=chosen.shape[1])


def _span_fit(block: Floats, basis: Floats) -> _Fit:
    sample = Sample(block.shape, np.arange(block.size), block.T.ravel(), scale=1.0)
    fit = basis @ least_squares(sample, basis, np.arange(block.shape[1]))[0]
    return _judge(np.nan_to_num(block), ~np.isnan(block), fit, unknowns=basis.shape[1], tries=1)


def _judge(values: Floats, seen: Mask, fit: Floats, unknowns: int, tries: int) -> _Fit:
    misses = (values - fit) * seen
    squares = np.einsum("ij,ij->j", misses, misses)
    squares[squares <= EXPLAINED**2 * np.einsum("ij,ij->j", values, values)] = 0.0
    telling = np.count_nonzero(values, axis=0)  # in sparse data, zeros agree for nothing
    free = np.maximum(telling - unknowns, 1)
    expected = squares * telling / free**2 * (len(seen) - seen.sum(axis=0))
    cautious = np.where(
        (telling > unknowns) | (telling == 0), expected * (_LUCK * tries) ** (2 / free), np.inf
    )
    return _Fit(fit, expected, cautious)
