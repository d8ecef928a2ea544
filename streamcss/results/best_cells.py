"""Which unmeasured cells are worth measuring, and which of all the cells are the best."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

import numpy as np

from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.data.spec import Spec, limit_arrays
from streamcss.errors import ArgumentError
from streamcss.goals import tuning
from streamcss.model.censoring import opened
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.tuning import TAILS
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, Mask, evenly, slices
from streamcss.numerics.cell_index import CellIndex
from streamcss.numerics.sample import Sample
from streamcss.results.inference import Inference

By = Literal["uncertainty", "value", "high", "low", "row-high", "row-low"]
WAYS: tuple[By, ...] = get_args(By)
_Z = 1.645  # of a 90% interval


class BestCells(NamedTuple):
    """The best cells that were measured, apart from those that are only predicted.

    Attributes
    ----------
    found : Cells
        The best measured cells, the best first.
    rows, cols : ndarray of int
        The unmeasured cells that are likeliest to reach the threshold, the likeliest first.
    predicted
        Their `value`, and the `low` and `high` ends of their 90% intervals, as arrays.
    threshold : float
    reached : int
        How many measured cells reach it.
    hidden : Estimate
        How many unmeasured cells do. Go by its `low` and `high`: rare hits are hard to foresee, and
        its `value` is often a third to a half of the truth.
    """

    found: Cells
    rows: Ints
    cols: Ints
    predicted: Estimates
    threshold: float
    reached: int
    hidden: Estimate


class _Block(NamedTuple):
    """Some rows in all columns, at the sample's scale, and turned so that higher is better."""

    rows: Ints
    cells: Floats  # NaN for holes
    means: Floats
    deviations: Floats
    is_open: Mask  # was never asked for, and can be predicted


class CellSearch:
    """It goes through the table a few rows at a time, and keeps the best cells so far."""

    def __init__(
        self, inference: Inference, asked: CellIndex, kept: Sample, spec: Spec, by: By
    ) -> None:
        """Of the cells that were `asked` for, the `kept` ones have a value that counts."""
        self._inference, self._asked, self._kept, self._spec = inference, asked, kept, spec
        self._shape = shape = kept.shape
        self._by, self._sign = by, -1.0 if by.endswith("low") else 1.0
        targets = np.ones(shape[1]) if spec.targets is None else np.array(spec.targets)
        self._weights = targets / targets.max()

    def next_cells(self, count: int) -> tuple[Ints, Ints]:
        threshold = self._top_of_the_table() if self._by in ("high", "low") else None
        rows, cols = self._most_worth(count, threshold)
        keys = cell_keys(rows, cols, self._shape[0])
        again = np.setdiff1d(self._second_tries(), keys)[: max(count // 2, count - len(keys))]
        return cell_positions(np.r_[keys[: count - len(again)], again], self._shape[0])

    def _second_tries(self) -> Ints:
        """Keys in the columns that have had no value, unless they were tried more than others."""
        n_rows, keys = self._shape[0], self._asked.entries()[0]
        asked = self._asked.counts_by_column(self._shape)
        has_values = self._kept.counts > 0
        usual = np.quantile(asked[has_values], 0.05) if has_values.any() else 0
        is_due = ~has_values & (asked < usual + tuning.SECOND_TRIES) & (self._weights > 0)
        rows = np.argsort(-np.bincount(keys % n_rows, minlength=n_rows), kind="stable")
        rows = rows[: int(usual) + 2 * tuning.SECOND_TRIES]  # the best known
        keys = cell_keys(rows, np.flatnonzero(is_due)[:, None], n_rows)
        lacking = ~self._asked.find(keys.ravel())[0].reshape(keys.shape)
        return np.asarray(keys[lacking & (lacking.cumsum(axis=1) <= tuning.SECOND_TRIES)])

    def best_cells(self, count: int, threshold: float | None) -> BestCells:
        keys, values = self._kept.keys, self._kept.unscaled
        counted = self._weights[keys // self._shape[0]] > 0
        keys, values = keys[counted], values[counted]
        best = np.argsort(-self._sign * values, kind="stable")[:count]
        found = Cells(*cell_positions(keys[best], self._shape[0]), values[best])
        if threshold is None and not len(found):
            raise ArgumentError("no cell has a value, so give a threshold")
        threshold = float(found.values[-1]) if threshold is None else threshold
        # A value that equals the threshold reaches it, also where that is a bound.
        scaled = self._sign * self._inference.scaled(threshold) - 1e-12
        if threshold < 0:  # all values on the log scale lie above it
            scaled[self._inference.transform.logged] = -self._sign * np.inf
        rows, cols = self._most_worth(count, scaled, by_price=False)
        wanted, across = np.unique(cols, return_inverse=True)
        predicted = self._inference.of_rows(rows, wanted, 0.9)[:, np.arange(len(rows)), across]
        predicted = opened(predicted, limit_arrays(self._spec.limits, self._shape[1])[:, cols])
        reached = int((self._sign * (values - threshold) >= 0).sum())
        hidden = self._hidden(scaled)
        return BestCells(found, rows, cols, Estimates(*predicted), threshold, reached, hidden)

    def _most_worth(
        self, count: int, threshold: Floats | None, by_price: bool = True
    ) -> tuple[Ints, Ints]:
        n_rows, everything = self._shape[0], np.arange(self._shape[1])
        prices = None
        if self._spec.prices is not None and by_price and self._by != "value":
            prices = np.array(self._spec.prices)
            prices = prices / (prices.max() or 1.0) + 1e-9  # a cell may be free
        worths, keys = np.empty(0), np.empty(0, dtype=np.int64)
        for block in self._blocks(np.arange(n_rows)):
            worth = self._worth(block, threshold)
            if prices is not None:
                worth /= prices if prices.ndim == 1 else prices[block.rows]
            worths = np.r_[worths, worth[block.is_open]]
            keys = np.r_[keys, cell_keys(block.rows[:, None], everything, n_rows)[block.is_open]]
            # The cells of columns that are no targets come when no other is left.
            first = np.lexsort((-worths, self._weights[keys // n_rows] == 0))[:count]
            worths, keys = worths[first], keys[first]
        return cell_positions(keys, n_rows)

    def _worth(self, block: _Block, threshold: Floats | None) -> Floats:
        from scipy.special import stdtr

        weights = np.where(self._weights > 0, self._weights, 1.0)
        origin, unit = self._inference.comparable_units()
        if self._by == "uncertainty":
            return np.asarray((self._inference.interval_widths(block.rows) / unit) ** 2 * weights)
        if self._by == "value":
            values = (block.means - origin) / unit
            return np.asarray(values * weights ** (np.sign(values) / 2))
        if threshold is None:
            threshold = self._rivals(block)
        margins = np.clip((block.means - threshold) / block.deviations, -1e50, 1e50)
        return np.asarray(stdtr(TAILS, margins) * weights)

    def _rivals(self, block: _Block) -> Floats:
        """What each cell has to beat to be its row's best: the best of the others."""
        guesses, origin, unit = self._hoped_for(block)
        guesses = np.where(np.isnan(guesses), -1e60, guesses)
        ordered = np.sort(np.pad(guesses, ((0, 0), (1, 0)), constant_values=-1e60), axis=1)
        best, second = ordered[:, -1:], ordered[:, -2:-1]
        return np.asarray(origin + unit * np.where(guesses == best, second, best))

    def _top_of_the_table(self) -> Floats:
        """For each column, the value from which a cell counts as a hit."""
        rows = evenly(np.arange(self._shape[0]), max(DENSE_CELLS // self._shape[1], 1))
        tables, origins, units = zip(*map(self._hoped_for, self._blocks(rows)), strict=True)
        values = np.concatenate(tables)
        values = values[~np.isnan(values)]
        top = np.quantile(values, 1 - tuning.HITS) if len(values) else 0
        return np.asarray(origins[0] + units[0] * top)

    def _hoped_for(self, block: _Block) -> tuple[Floats, Floats, Floats]:
        """The cells that count, with a hopeful guess in each hole; and their origins and units."""
        origin, unit = self._inference.comparable_units()
        origin, guesses = self._sign * origin, block.means + tuning.HOPE * block.deviations
        guesses = (np.where(np.isnan(block.cells), guesses, block.cells) - origin) / unit
        return np.where(self._weights > 0, guesses, np.nan), origin, unit

    def _hidden(self, threshold: Floats) -> Estimate:
        """The model's own chances are far too low for rare hits. So they are corrected by a
        logistic regression on the measured cells, each predicted without itself."""
        from scipy.special import expit

        inference, sign = self._inference, self._sign
        unit = inference.comparable_units()[1]
        counted = (self._weights > 0) & inference.can_reach(sign * threshold, sign)
        cols, *arrays = inference.cross_validated_cells
        usable = counted[cols] & ~np.isnan(arrays[1])
        cols, (values, means, deviations) = cols[usable], (each[usable] for each in arrays)
        terms = _terms(sign * means - threshold[cols], deviations, unit[cols])
        weights, covariance = _logistic(terms, sign * values >= threshold[cols])

        total, variance, gradient, most = 0.0, 0.0, np.zeros(len(weights)), 0
        for block in self._blocks(np.arange(self._shape[0])):
            rows, cols = np.nonzero(block.is_open & counted)
            margins = block.means[rows, cols] - threshold[cols]
            terms = _terms(margins, block.deviations[rows, cols], unit[cols])
            chances = expit(terms @ weights)
            total += float(chances.sum())
            variance += float(chances @ (1 - chances))
            gradient += chances * (1 - chances) @ terms
            most += len(chances)
        if not total:
            return Estimate(0.0, 0.0, 0.0)
        # The doubt about the expected count is a factor; the luck of the cells comes on top.
        gradient /= total
        spread = min(math.sqrt(gradient @ covariance @ gradient + tuning.HIDDEN_DOUBT**2), 10)
        below = math.hypot(total * math.expm1(-_Z * spread), _Z * math.sqrt(variance))
        above = math.hypot(total * math.expm1(_Z * spread), _Z * math.sqrt(variance))
        low, high = max(math.floor(total - below), 0), min(math.ceil(total + above), most)
        return Estimate(total, float(low), float(high))

    def _blocks(self, rows: Ints) -> Iterator[_Block]:
        (n_rows, n_cols), everything = self._shape, np.arange(self._shape[1])
        for part in slices(len(rows), n_cols // 4):
            cells, means, deviations = self._inference.cells_and_guesses(rows[part])
            keys = cell_keys(rows[part, None], everything, n_rows)
            is_open = ~self._asked.find(keys.ravel())[0].reshape(keys.shape) & ~np.isnan(means)
            yield _Block(rows[part], self._sign * cells, self._sign * means, deviations, is_open)


def _terms(margins: Floats, deviations: Floats, unit: Floats) -> Floats:
    """The log odds that the model gives, the margin itself, and a constant."""
    from scipy.special import logit, stdtr

    odds = logit(stdtr(TAILS, np.clip(margins / deviations, -1e3, 1e3)).clip(0, 1 - 1e-15))
    return np.column_stack([odds, np.clip(margins / unit, -20, 20), np.ones(len(odds))])


def _logistic(terms: Floats, hits: Mask) -> tuple[Floats, Floats]:
    """The weights and their covariance. With few cells, they leave the model's odds as they are."""
    from scipy.optimize import minimize
    from scipy.special import expit

    start, precision = np.array([1.0, 0.0, 0.0]), np.diag([4.0, 4.0, 0.25])

    def loss(weights: Floats) -> tuple[float, Floats]:
        odds, pull = terms @ weights, precision @ (weights - start)
        value = np.sum(np.logaddexp(0, odds) - hits * odds) + pull @ (weights - start) / 2
        return value, (expit(odds) - hits) @ terms + pull

    weights = minimize(loss, start, jac=True).x
    chances = expit(terms @ weights)
    return weights, np.linalg.inv(terms.T * chances * (1 - chances) @ terms + precision)
