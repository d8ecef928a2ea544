"""The default method's options. Its loop is in search.py."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.greedy.options import (
    checked_limits,
    checked_origin,
    labels_of,
    log_columns,
    plain_features,
    target_weights,
    with_unavailable,
)
from streamcss.algorithms.greedy.purse import Purse, TooLittleMoney
from streamcss.algorithms.greedy.search import Search
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.greedy.whole_columns import as_before_growth, with_whole_columns_decided
from streamcss.algorithms.run_state import Choice
from streamcss.algorithms.sequel import Earlier, Sequel
from streamcss.algorithms.settings import option_defaults
from streamcss.arguments import (
    matrix_shape,
    one_of,
    optional_count,
    optional_number,
    optional_truth,
    real_number,
)
from streamcss.description import Description
from streamcss.errors import ArgumentError
from streamcss.features import Features
from streamcss.goals import GOALS
from streamcss.goals.panel import cheapest_panel, panel_limits
from streamcss.known import listed_cells, with_known_labels
from streamcss.matching import check_match
from streamcss.prices import Prices, within_limit
from streamcss.spec import Spec


class GreedySelection(Algorithm):
    """The default method: the columns that best predict the others, for a budget.

    Parameters
    ----------
    shape : tuple of int
        The matrix's rows and columns.
    n_columns : int
        How many columns to choose.
    budget : int or float
        The most cells to ask for, the chosen columns included. An int is a number of cells and a
        float a share of the matrix: `1` is one cell, and `1.0` is all of them. With `prices`, a
        float is a share of the whole matrix's price. It can be left out if `max_spend` is given.
    seed, known, include, exclude
        As for every `Algorithm`.
    goal : {"columns", "mean"}, optional
        What the chosen columns are for: by default to predict the others, or else to estimate each
        row's mean, with `targets` as weights. See `Selection.row_means`.
    center, scale, log, whole_columns : bool, optional
        Judge the columns about their means; judge each in its own standard deviations; model
        logarithms, of all columns or of a list of them; measure the chosen columns in every row.
        The run decides those that you leave out, and `Selection.notes` says what it took. With
        `log`, the choice and the estimates refer to the log scale, and predictions come back in
        your units.
    limits : (lower, upper), optional
        Of the assay. A reading that reaches one is only a bound, as in ">10". Each is None, a
        number, one for each column, or a dict by column.
    confirmed : optional
        Readings that are right, however they look, in any form that `unavailable` takes; or True
        for all. Others that look wrong are set aside.
    target_error : float, optional
        Stop once the estimated reconstruction error is this low. `n_columns` is then a ceiling.
    max_rounds : int, optional
        The most requests to make, at least 2.
    batch : int, optional
        Cells that are measured together, such as a plate's. Every round but the last is then a
        whole number of batches.
    prices : array_like, optional
        Of a cell: one for each column, or one for each cell. Cheap cells are sampled more.
    max_spend : float, optional
        The most money to spend on cells.
    max_panel_price : float, optional
        The most that the chosen columns may cost together in one new row.
    targets : optional
        The columns that must be predicted well, or a weight for each column. The estimates then
        refer to them.
    unavailable : optional
        Cells that cannot be measured: a mask of the matrix's shape, or a tuple `(rows, cols)`.
    row_features, column_features : array or DataFrame, optional
        What you know without measuring, with a line for each row or column: numbers in any units,
        0/1 fingerprints, or text as categories. Lines are matched by label, or else in order. A
        square table with the same labels on both axes is a similarity.
    grown_from : (shape, columns), optional
        Of an earlier run on the first rows and columns, whose cells are `known`. The budget then
        goes to the new part, and those columns stay unless others are clearly better.
    settled : dict, optional
        An earlier result's `settled`, so that this run keeps its scale and its verdicts on the
        `known` readings.

    References
    ----------
    Farahat, Ghodsi and Kamel, "An efficient greedy method for unsupervised feature selection",
    ICDM 2011, for the choice; Ilin and Raiko, "Practical approaches to principal component
    analysis in the presence of missing values", JMLR 11, 2010, for the model.

    Examples
    --------
    >>> import numpy as np
    >>> from streamcss import GreedySelection
    >>> matrix = np.cos(np.add.outer(np.arange(30), np.arange(40)))  # of rank 2
    >>> alg = GreedySelection(matrix.shape, n_columns=4, budget=0.4, seed=0)
    >>> while (request := alg.next_request()) is not None:
    ...     request.fulfil(matrix[request.rows, request.cols])
    >>> len(alg.result.columns), alg.result.stop_reason
    (2, 'explained')
    """

    method = "greedy"
    revision = 4
    compares_columns = True

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        *,
        budget: int | float | None = None,
        seed: int | None = None,
        known: Any = None,
        goal: str | None = None,
        center: bool | None = None,
        scale: bool | None = None,
        log: bool | Iterable[int] | None = None,
        whole_columns: bool | None = None,
        limits: Any = None,
        confirmed: Any = None,
        target_error: float | None = None,
        max_rounds: int | None = None,
        batch: int | None = None,
        prices: Any = None,
        max_spend: float | None = None,
        max_panel_price: float | None = None,
        targets: Any = None,
        unavailable: Any = None,
        row_features: Any = None,
        column_features: Any = None,
        grown_from: tuple[tuple[int, int], Iterable[int]] | None = None,
        settled: Mapping[str, Any] | None = None,
        include: Iterable[int] = (),
        exclude: Iterable[int] = (),
    ) -> None:
        self.center, self.scale = optional_truth("center", center), optional_truth("scale", scale)
        self.goal = (
            "mean"
            if one_of("goal", "columns" if goal is None else goal, *GOALS) == "mean"
            else None
        )
        self.whole_columns = optional_truth("whole_columns", whole_columns)
        self.target_error = optional_number("target_error", target_error, 1)
        self.max_rounds = optional_count("max_rounds", max_rounds, least=2)
        self.batch = optional_count("batch", batch)
        shape = matrix_shape(shape)
        self.log = log_columns(log, shape[1])
        self.grown_from = None if grown_from is None else checked_origin(grown_from, shape)
        self.targets = target_weights(targets, shape[1])
        self.limits = checked_limits(limits, shape[1])
        confirmed = None if confirmed is False else confirmed
        self.confirmed = confirmed is True or listed_cells("confirmed", confirmed, shape)
        if not (settled is None or isinstance(settled, Mapping)):
            raise ArgumentError(f"settled must be an earlier result's settled, not {settled!r:.80}")
        self.settled = settled and dict(settled)
        self._check_mean_has_one_scale(shape[1])
        self.unavailable = listed_cells("unavailable", unavailable, shape)
        lacking = np.array([col for _, col in self.unavailable or ()], dtype=np.int64)
        self._unavailable_counts = np.bincount(lacking, minlength=shape[1])
        sides = Description(shape)
        self.row_features = plain_features(row_features, sides.rows)
        self.column_features = plain_features(column_features, sides.cols)
        self.price_list = None if prices is None else Prices(prices, shape, self.unavailable or ())
        self.prices = self.price_list and self.price_list.table.tolist()
        self.max_spend = self._money("max_spend", max_spend)
        self.max_panel_price = self._money("max_panel_price", max_panel_price)
        if self.price_list and isinstance(budget, float | np.floating):
            if self.grown_from:
                raise ArgumentError("with grown_from and prices, the budget is a number of cells")
            share = real_number("budget", budget, 1) * self.price_list.available_total
            budget, self.max_spend = None, min(share, math.inf if max_spend is None else max_spend)
        if budget is None and self.max_spend is None:
            raise ArgumentError("give a budget, or prices and max_spend")
        if self.unavailable:
            known = with_unavailable(known, self.unavailable, shape)
        common = {"seed": seed, "known": known, "include": include, "exclude": exclude}
        super().__init__(shape, n_columns, budget=1.0 if budget is None else budget, **common)
        for name, given in (("prices", prices), ("targets", targets), ("unavailable", unavailable)):
            if labels := labels_of(given, shape):
                self.run_state.expect(partial(with_known_labels, known=labels, name=name))
        self.run_state.expect(self._check_features)
        if self.price_list is not None:
            self._check_money(self.price_list)
        self.spec = self._as_asked  # as far as it is decided before any cell is measured
        if self.spec.whole_columns is None:
            whole = self._task(replace(self.spec, whole_columns=True))
            self.spec = with_whole_columns_decided(whole)

    def choose(self) -> Choice:
        self.run_state.check_labels()
        spec = self.spec.for_matrix(self.run_state.matrix)
        return (yield from Search(self._task(spec), self.run_state.events).run())

    def _check_mean_has_one_scale(self, n_cols: int) -> None:
        if self.goal == "mean" and isinstance(self.log, list):
            counted = set(np.flatnonzero(self.targets or np.ones(n_cols)).tolist())
            if counted & set(self.log) and counted - set(self.log):
                raise ArgumentError("a mean needs one scale: give log for all its columns, or none")

    def _check_features(self, matrix: Description) -> None:
        for plain, axis in ((self.row_features, matrix.rows), (self.column_features, matrix.cols)):
            if plain is not None:
                check_match(Features.of(plain, axis.noun), axis)

    def least_budget(self) -> int:
        if not (self.budget or self.grown_from) and len(self.seen.sample().keys):
            return 0  # the cells in hand must do
        return self._task(self._least_demanding).least_budget()

    def planned_rounds(self) -> list[int]:
        return Search(self._task(self.spec), self.run_state.events).planned_rounds()

    @classmethod
    def spec_from(cls, options: dict[str, Any]) -> Spec:
        return Spec.from_options(options)

    @classmethod
    def plan_sequel(cls, options: dict[str, Any], earlier: Earlier) -> Sequel:
        if earlier.grown_from:
            weights = options.get("targets")
            targets = weights and dict(enumerate(weights))  # a new column is no target
            prices = options.get("prices") if earlier.prices is None else earlier.prices
            options = options | {"targets": targets, "prices": prices, "max_spend": earlier.money}
            if not earlier.extended:  # it has not chosen yet, so it goes on as if from the start
                return Sequel(options, True).within_max_rounds(earlier)
            return Sequel(options | {"grown_from": earlier.grown_from, "target_error": None}, True)
        if earlier.money is not None:
            options = options | {"max_spend": earlier.money}
        options = options | {"grown_from": None} if earlier.extended else options
        # It weighs the columns in hand against the others, so none needs to be forced on it.
        reached = earlier.stop_reason == "target_error"
        sequel = Sequel(options, earlier.extended or reached or not earlier.stop_reason)
        # With its target, an extension would stop where the run stopped before.
        sequel = sequel.without("target_error") if reached and earlier.extended else sequel
        return sequel.within_max_rounds(earlier)

    def _money(self, name: str, amount: Any) -> float | None:
        if amount is not None and self.price_list is None:
            raise ArgumentError(f"{name} needs prices")
        return None if amount is None else real_number(name, amount, zero=True)

    def _check_money(self, price_list: Prices) -> None:
        task, count = self._task(self._least_demanding), self.n_columns
        for prices, most in panel_limits(task.spec):
            least = prices[cheapest_panel(task.spec, task.free, count, prices)].sum()
            if not within_limit(least, most):
                raise ArgumentError(
                    f"max_panel_price is {most:g}, but even the cheapest {count} columns "
                    f"that may be chosen cost {least:g}; raise it, or ask for fewer columns"
                )
        if not self.budget or (money := self._money_needed(self.max_spend)) is None:
            return
        # Beside a budget of cells, more money makes cheap cells count for more, so ask again.
        while (more := self._money_needed(money)) is not None:
            money = max(more, _rounded_up(1.01 * money))
        raise TooLittleMoney(
            f"{self.max_spend:g} is too little money to choose {count} columns: "
            f"the least that works is {money:g} (a share of "
            f"{_rounded_up(money / price_list.available_total):g})",
            least=self.least_budget(),
            money=money,
        )

    def _money_needed(self, max_spend: float | None) -> float | None:
        """None if that is enough."""
        task = self._task(self._least_demanding, max_spend)
        purse = task.purse
        least = task.least_money(task.fewest_rows, self.n_columns)[0] + task.money_to_fill_a_batch()
        is_short = least > purse.left and purse.price_of_one
        return _rounded_up(least * purse.price_of_one) if is_short else None

    def _task(self, spec: Spec, max_spend: float | None = None) -> Task:
        purse = Purse(
            self.seen, self.price_list, self.max_spend if max_spend is None else max_spend
        )
        settings = self.run_state.settings
        return Task(settings, spec, self.seen, purse, self._unavailable_counts)

    @cached_property
    def _as_asked(self) -> Spec:
        # A subclass's keywords may not be set yet, so this does not go through `options`.
        names = option_defaults(GreedySelection.__mro__)
        spec = Spec.from_options({name: getattr(self, name) for name in names})
        return as_before_growth(spec, self.seen)

    @property
    def _least_demanding(self) -> Spec:
        return replace(self._as_asked, whole_columns=bool(self._as_asked.whole_columns))


def _rounded_up(amount: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(amount)) - 3)
    return math.ceil(amount * (1 + 1e-9) / unit) * unit
