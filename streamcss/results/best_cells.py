"""Which unmeasured cells are worth measuring, and which of all the cells are the best."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

import numpy as np

from streamcss.cells import Cells, cell_keys, cell_positions
from streamcss.errors import ArgumentError
from streamcss.goals import tuning
from streamcss.model.censoring import opened
from streamcss.model.estimate import Estimate, Estimates
from streamcss.model.tuning import TAILS
from streamcss.numerics.arrays import DENSE_CELLS, Floats, Ints, Mask, evenly, slices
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
    """Some rows in all columns, in the search's own units."""

    rows: Ints
    means: Floats
    deviations: Floats
    hopes: Floats  # the measured cells, and a hopeful guess in each hole; NaN outside the targets
    is_open: Mask  # was never asked for, and can be predicted


class CellSearch:
    """It goes through the table a few rows at a time, and keeps the best cells so far.

    In its own units, the cells of all columns compare, and higher is better.
    """

    def __init__(self, inference: Inference, by: str) -> None:
        self._inference, self._by, spec = inference, by, inference.spec
        self._sign = -1.0 if by.endswith("low") else 1.0
        self._n_rows, self._n_cols = inference.sample.shape
        targets = np.array(spec.targets or np.ones(self._n_cols))
        self._weights, self._is_target = targets / targets.max(), targets > 0
        self._model = model = inference.forecaster.model
        self._origins = np.nan_to_num(model.column_means()) * bool(spec.scale)
        self._units = model.units.unit

    def next_cells(self, count: int) -> tuple[Ints, Ints]:
        threshold = self._top_of_the_table() if self._by in ("high", "low") else None
        keys = self._most_worth(count, threshold, by_price=self._by != "value")
        again = np.setdiff1d(self._second_tries(), keys)[: max(count // 2, count - len(keys))]
        return cell_positions(np.r_[keys[: count - len(again)], again], self._n_rows)

    def _second_tries(self) -> Ints:
        """Keys in the columns that have had no value, unless they were tried more than others."""
        cols, rows = np.divmod(self._inference.asked.entries()[0], self._n_rows)
        tries = np.bincount(cols, minlength=self._n_cols)
        has_values = self._inference.kept.counts > 0
        usual = np.quantile(tries[has_values], 0.05) if has_values.any() else 0
        is_due = ~has_values & (tries < usual + tuning.SECOND_TRIES) & self._is_target
        best_known = np.argsort(-np.bincount(rows, minlength=self._n_rows), kind="stable")
        rows = best_known[: int(usual) + 2 * tuning.SECOND_TRIES]
        keys = cell_keys(rows, np.flatnonzero(is_due)[:, None], self._n_rows)
        is_new = ~self._inference.asked.find(keys)[0]
        return keys[is_new & (is_new.cumsum(axis=1) <= tuning.SECOND_TRIES)]

    def best_cells(self, count: int, threshold: float | None) -> BestCells:
        inference, sign = self._inference, self._sign
        measured = Cells(
            *cell_positions(inference.kept.keys, self._n_rows), inference.kept.unscaled
        )
        measured = measured.where(self._is_target[measured.cols])
        found = measured.where(np.argsort(-sign * measured.values, kind="stable")[:count])
        if threshold is None:
            if not found:
                raise ArgumentError("no cell has a value, so give a threshold")
            threshold = float(found.values[-1])
        reached = int((sign * measured.values >= sign * threshold).sum())

        # A value that equals the threshold reaches it, also where that is a bound.
        least = self._from_users(np.full(self._n_cols, threshold)) - 1e-12 / self._units
        if threshold < 0:  # all values on the log scale lie above it
            least[inference.transform.logged] = -sign * np.inf
        rows, cols = cell_positions(self._most_worth(count, least, by_price=False), self._n_rows)
        wanted, across = np.unique(cols, return_inverse=True)
        predicted = inference.of_rows(rows, wanted, 0.9)[:, np.arange(len(rows)), across]
        predicted = opened(predicted, inference.limits[:, cols])
        hidden = self._hidden(least)
        return BestCells(found, rows, cols, Estimates(*predicted), threshold, reached, hidden)

    def _most_worth(self, count: int, threshold: Floats | None, by_price: bool) -> Ints:
        """The keys of the open cells that are worth most, the best first."""
        prices = np.array((by_price and self._inference.spec.prices) or 1.0)
        prices = prices / (prices.max() or 1.0) + 1e-9  # a cell may be free
        worths, keys = np.empty(0), np.empty(0, dtype=np.int64)
        for block in self._blocks(self._n_rows):
            worth = self._worth(block, threshold)
            worth /= prices[block.rows] if prices.ndim == 2 else prices
            rows, cols = np.nonzero(block.is_open)
            worths = np.r_[worths, worth[rows, cols]]
            keys = np.r_[keys, cell_keys(block.rows[rows], cols, self._n_rows)]
            # The cells of columns that are no targets come when no other is left.
            first = np.lexsort((-worths, ~self._is_target[keys // self._n_rows]))[:count]
            worths, keys = worths[first], keys[first]
        return keys

    def _worth(self, block: _Block, threshold: Floats | None) -> Floats:
        from scipy.special import stdtr

        inference, weights = self._inference, np.where(self._is_target, self._weights, 1.0)
        if self._by == "uncertainty":
            _, low, high = self._from_users(
                inference.of_rows(block.rows, inference.all_columns, 0.9)
            )
            return np.asarray((high - low) ** 2 * weights)
        if self._by == "value":
            return block.means * weights ** (np.sign(block.means) / 2)
        if threshold is None:  # to be its row's best, a cell has to beat the best of the others
            hopes = np.nan_to_num(block.hopes, nan=-1e60)
            top_two = np.sort(hopes)[:, -2:]
            second, best = top_two[:, :1], top_two[:, -1:]
            threshold = np.where(hopes == best, second, best)
        margins = np.clip((block.means - threshold) / block.deviations, -1e50, 1e50)
        return np.asarray(stdtr(TAILS, margins) * weights)

    def _top_of_the_table(self) -> Floats:
        """The value from which a cell counts as a hit."""
        blocks = self._blocks(max(DENSE_CELLS // self._n_cols, 1))
        hopes = np.concatenate([block.hopes[~np.isnan(block.hopes)] for block in blocks])
        return np.asarray(np.quantile(hopes, 1 - tuning.HITS) if len(hopes) else 0.0)

    def _hidden(self, threshold: Floats) -> Estimate:
        """The model's own chances are far too low for rare hits. So they are corrected by a
        logistic regression on the measured cells, each predicted without itself."""
        from scipy.special import expit

        most_possible = self._from_sample(np.array([self._model.floor, self._model.ceiling]))
        counted = self._is_target & (threshold <= most_possible.max(axis=0))
        cols, *arrays = self._inference.cross_validated_cells
        values, means = self._from_sample(np.array(arrays[:2]), cols)
        terms = _terms(means - threshold[cols], arrays[2] / self._units[cols])
        usable = counted[cols] & ~np.isnan(means)
        weights, covariance = _logistic(terms[usable], (values >= threshold[cols])[usable])

        total, variance, gradient, most = 0.0, 0.0, np.zeros(3), 0
        for block in self._blocks(self._n_rows):
            hidden = block.is_open & counted
            terms = _terms((block.means - threshold)[hidden], block.deviations[hidden])
            chances = expit(terms @ weights)
            total += float(chances.sum())
            variance += float(chances @ (1 - chances))
            gradient += chances * (1 - chances) @ terms
            most += len(chances)
        # The doubt about the expected count is a factor; the luck of the cells comes on top.
        gradient /= total or 1.0
        spread = min(math.sqrt(gradient @ covariance @ gradient + tuning.HIDDEN_DOUBT**2), 10)
        below, above = np.hypot(total * np.expm1([-_Z * spread, _Z * spread]), _Z * variance**0.5)
        low, high = np.clip([np.floor(total - below), np.ceil(total + above)], 0, most).tolist()
        return Estimate(total, low, high)

    def _blocks(self, count: int) -> Iterator[_Block]:
        """Of at most so many rows, which are spread over the table."""
        inference, everything = self._inference, self._inference.all_columns
        all_rows = evenly(np.arange(self._n_rows), count)
        for part in slices(len(all_rows), self._n_cols // 4):
            rows = all_rows[part]
            posterior = self._model.of_rows(inference.sample, rows, inference.given)
            means = self._from_sample(posterior.mean(everything))
            deviations = posterior.deviation(everything) / self._units
            cells = self._from_sample(inference.sample.dense(everything, rows))
            hopes = np.where(np.isnan(cells), means + tuning.HOPE * deviations, cells)
            hopes[:, ~self._is_target] = np.nan
            asked, _ = inference.asked.find(cell_keys(rows[:, None], everything, self._n_rows))
            yield _Block(rows, means, deviations, hopes, ~asked & ~np.isnan(means))

    def _from_users(self, values: Floats) -> Floats:
        inference = self._inference
        return self._from_sample(inference.forecaster.scaled(values, inference.all_columns))

    def _from_sample(self, values: Floats, cols: Ints | slice = slice(None)) -> Floats:
        return self._sign * (values - self._origins[cols]) / self._units[cols]


def _terms(margins: Floats, deviations: Floats) -> Floats:
    """The log odds that the model gives, the margin itself, and a constant."""
    from scipy.special import logit, stdtr

    odds = logit(stdtr(TAILS, np.clip(margins / deviations, -1e3, 1e3)).clip(0, 1 - 1e-15))
    return np.column_stack([odds, np.clip(margins, -20, 20), np.ones(len(odds))])


def _logistic(terms: Floats, hits: Mask) -> tuple[Floats, Floats]:
    """The weights and their covariance. With few cells, they leave the model's odds as they are."""
    from scipy.optimize import minimize
    from scipy.special import expit

    start, precision = np.array([1.0, 0.0, 0.0]), np.array([4.0, 4.0, 0.25])

    def loss(weights: Floats) -> float:
        odds, penalty = terms @ weights, precision @ (weights - start) ** 2 / 2
        return float(np.sum(np.logaddexp(0, odds) - hits * odds) + penalty)

    weights = minimize(loss, start).x
    chances = expit(terms @ weights)
    return weights, np.linalg.inv(terms.T * chances * (1 - chances) @ terms + np.diag(precision))
