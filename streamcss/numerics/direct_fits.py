"""Lets the chosen columns overrule the low-rank model where they predict a column far better.

The model is only ever roughly right. For a copy of a chosen column, or in exact low rank, its
errors would pass for structure and waste picks. So each column's cells are also fitted directly:
by the single chosen column that suits them best, and by the span of all. A good fit is remembered,
because the span soon has too many dimensions for the column's few cells to judge.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Ints, Mask, divide, slices
from streamcss.numerics.low_rank import Doubt
from streamcss.numerics.projection import EXPLAINED, least_squares, span
from streamcss.numerics.sample import Sample

_MARGIN = 4  # how much better than the model a direct fit has to be
_FAR = 100  # a model this many times the fit's own error away from it is wrong, however sure
_LUCK = 20  # a fit counts as no better than one in this many would be by luck alone
_SPOT_CHECK = 24  # columns, which decide whether fitting the span to all is worth the time
CHEAP_FIT = 2**23  # multiplications


class _Fit(NamedTuple):
    values: Floats
    expected: Floats  # each column's squared error over its holes
    cautious: Floats  # the same, allowing for luck
    ceiling: Floats  # on the model's doubt; infinite where the fit sets none


class DirectFits:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._values = np.zeros(shape[::-1])  # by column, so that untouched pages cost nothing
        self._expected, self._cautious = np.zeros(shape[1]), np.full(shape[1], np.inf)

    def overrule(
        self, block: Floats, counts: Ints, chosen: list[int], filled: Floats, doubt: Doubt
    ) -> None:
        """Changes `filled` and `doubt` in place."""
        claimed = doubt.noise + doubt.along.sum(axis=1)

        def beats_model(columns: Ints, values: Floats, cautious: Floats) -> Mask:
            apart = (values - filled[:, columns]) * np.isnan(block[:, columns])
            distance = np.einsum("ij,ij->j", apart, apart)
            return np.asarray(cautious < np.maximum(claimed[columns] / _MARGIN, distance / _FAR))

        least = claimed.copy()
        for columns, fit in self._fits(block, counts, filled[:, chosen], claimed / _MARGIN):
            least[columns] = np.minimum(least[columns], fit.ceiling)
            better = fit.cautious < self._cautious[columns]
            better[better] = beats_model(
                columns[better], fit.values[:, better], fit.cautious[better]
            )
            self._values[columns[better]] = fit.values[:, better].T
            self._expected[columns[better]] = fit.expected[better]
            self._cautious[columns[better]] = fit.cautious[better]

        # A fit too weak to replace the model can still show that a column is a near copy.
        share = divide(least, claimed)
        doubt.noise[:] *= share
        doubt.along[:] *= share[:, None]

        fitted = np.flatnonzero((self._cautious < np.inf) & (counts < len(block)))
        for part in slices(len(fitted), len(block)):
            columns = fitted[part]
            taken = columns[beats_model(columns, self._values[columns].T, self._cautious[columns])]
            known = block[:, taken]
            filled[:, taken] = np.where(np.isnan(known), self._values[taken].T, known)
            doubt.noise[taken], doubt.along[taken] = self._expected[taken], 0.0

    def _fits(
        self, block: Floats, counts: Ints, chosen: Floats, bar: Floats
    ) -> Iterator[tuple[Ints, _Fit]]:
        if not chosen.size:
            return
        partial, basis = (counts < len(block)) & (self._cautious > 0), span(chosen)[0]
        judged = np.flatnonzero(partial & (counts > 1))
        for part in slices(len(judged), len(block)):
            yield judged[part], _single_fit(block[:, judged[part]], chosen)
        judged = np.flatnonzero(partial & (counts > basis.shape[1]))
        few = judged[:: max(1, len(judged) // _SPOT_CHECK)]
        cheap = counts[judged].sum() * basis.shape[1] ** 2 < CHEAP_FIT
        if cheap or (_span_fit(block[:, few], basis).cautious < bar[few]).mean() > 0.25:
            for part in slices(len(judged), len(block)):
                yield judged[part], _span_fit(block[:, judged[part]], basis)


def _single_fit(block: Floats, chosen: Floats) -> _Fit:
    holes = np.isnan(block)
    values = np.where(holes, 0.0, block)
    products = values.T @ chosen
    weights = divide(products, ~holes.T @ chosen**2)
    best = (weights * products).argmax(axis=1)
    fit = chosen[:, best] * weights[np.arange(len(best)), best]
    expected, likely, free = _judge(values, ~holes, fit, unknowns=1)
    # The best of many fits has had more chances of luck.
    return _Fit(fit, expected, likely * chosen.shape[1] ** (2 / free), likely)


def _span_fit(block: Floats, basis: Floats) -> _Fit:
    sample = Sample.of_block(block)
    fit = basis @ least_squares(sample, basis, np.arange(block.shape[1]))[0]
    expected, likely, _ = _judge(np.nan_to_num(block), ~np.isnan(block), fit, basis.shape[1])
    return _Fit(fit, expected, likely, np.full(len(likely), np.inf))


def _judge(values: Floats, seen: Mask, fit: Floats, unknowns: int) -> tuple[Floats, Floats, Ints]:
    """The squared error to expect over the holes, the most that is likely, and the spare cells."""
    misses = (values - fit) * seen
    squares = np.einsum("ij,ij->j", misses, misses)
    squares[squares <= EXPLAINED**2 * np.einsum("ij,ij->j", values, values)] = 0.0
    telling = np.count_nonzero(values, axis=0)  # in sparse data, zeros agree for nothing
    free = np.maximum(telling - unknowns, 1)
    expected = squares * telling / free**2 * (len(seen) - seen.sum(axis=0))
    likely = np.where((telling > unknowns) | (telling == 0), expected * _LUCK ** (2 / free), np.inf)
    return expected, likely, free
