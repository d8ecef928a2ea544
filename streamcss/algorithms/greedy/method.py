"""The default method's options. Its loop is in search.py."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamcss.algorithms.base import Algorithm, option_defaults
from streamcss.algorithms.greedy.buying import planned_rounds
from streamcss.algorithms.greedy.funds import check_money, why_not_whole_columns
from streamcss.algorithms.greedy.search import Search
from streamcss.algorithms.greedy.task import Task
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.run_state import Choice
from streamcss.arguments import matrix_shape, real_number
from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.features import Features
from streamcss.data.known import with_known_labels
from streamcss.data.matching import check_match
from streamcss.data.options import checked_options, labels_of, with_holes
from streamcss.data.prices import Prices
from streamcss.data.request import Request
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError
from streamcss.selection import Selection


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
    goal : str, optional
        What the chosen columns are for: by default to predict the others. With "mean", it is to
        estimate each row's mean, with `targets` as weights; see `Selection.row_means`.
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
    target_r2 : float, optional
        Stop once the goal's score, by default `r2_of_others`, is estimated to be this high. The
        budget is then a ceiling.
    whole_rows : bool, optional
        Measure few rows in full, for when preparing a row is the dear part.
    max_rounds : int, optional
        The most requests to make. It takes 2, unless every column has `known` cells.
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
    spec_from = staticmethod(Spec.from_options)
    _matched: Description | None = None  # the last matrix, so that nothing is warned of twice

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
        target_r2: float | None = None,
        whole_rows: bool | None = None,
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
        given = {name: value for name, value in locals().items() if name in _OPTIONS}
        shape = matrix_shape(shape)
        options = checked_options(given, shape)
        self._labels = {name: labels_of(given[name], shape) for name in _BY_POSITION}
        lacking = np.array(options["unavailable"] or (), np.int64).reshape(-1, 2).T
        if lacking.size:
            known = with_holes(known, lacking[0], lacking[1], shape)
        if prices is not None:
            price_list = Prices(options["prices"], shape)
            available = price_list.total - float(price_list(*lacking).sum())
            if isinstance(budget, float | np.floating):
                if grown_from:
                    raise ArgumentError(
                        "with grown_from and prices, the budget is a number of cells"
                    )
                share = real_number("budget", budget, 1) * available
                options["max_spend"] = min(share, math.inf if max_spend is None else max_spend)
                budget = None
        if budget is None and options["max_spend"] is None:
            raise ArgumentError("give a budget, or prices and max_spend")
        self._options = options
        budget = 1.0 if budget is None else budget
        super().__init__(
            shape,
            n_columns,
            budget=budget,
            seed=seed,
            known=known,
            include=include,
            exclude=exclude,
        )
        if max_rounds == 1 and not self.seen.asked.all():
            raise ArgumentError(
                "max_rounds must be at least 2, unless every column has known cells"
            )
        if prices is not None:
            check_money(self, self._least_demanding, available)
        if (spec := self.spec).whole_columns is None:
            if why_not := why_not_whole_columns(self):
                spec = replace(spec, reasons={**(spec.reasons or {}), "whole_columns": why_not})
            spec = replace(spec, whole_columns=not why_not)
            self.run_state.settings = replace(self.run_state.settings, spec=spec)

    @property
    def _least_demanding(self) -> Spec:
        """Whole columns are a must only if the user asks for them, or the earlier run had them."""
        if self.spec_from(self._options).whole_columns is not None:
            return self.spec
        had_them = bool(self.spec.grown_from) and not why_not_whole_columns(self)
        return replace(self.spec, whole_columns=had_them)

    def least_budget(self) -> int:
        if not (self.budget or self.spec.grown_from) and len(self.seen.sample().keys):
            return 0  # the cells in hand must do
        return int(Task(self, replace(self._least_demanding, max_spend=None)).least_to_start())

    def planned_rounds(self) -> list[int]:
        return planned_rounds(Task(self, self.spec))

    def matched(self, matrix: Description) -> Description:
        """Its labels must not contradict those that the arguments came with."""
        matrix, spec = super().matched(matrix), self.spec
        for name, labels in self._labels.items():
            with_known_labels(matrix, labels, name)
        for plain, axis in ((spec.row_features, matrix.rows), (spec.column_features, matrix.cols)):
            if plain is not None and matrix != self._matched:
                check_match(Features.of(plain, axis.noun), axis)
        self._matched = matrix
        return matrix

    @cached_property
    def _search(self) -> Search:
        return Search(self, self.spec.for_matrix(self.matched(self.run_state.matrix)))

    def choose(self) -> Choice:
        return self._search.run()

    def checkpoint(self) -> dict[str, Any] | None:
        return self._search.checkpoint() if "_search" in vars(self) else None

    def restore(self, checkpoint: dict[str, Any], rounds: list[Request]) -> None:
        self._search.restore(checkpoint, rounds)

    def so_far(self, cells: Cells, spec: Spec | None = None) -> Selection:
        """On the scale that the run has taken, once it has."""
        return super().so_far(cells, spec or (self._search.spec if self.seen.rounds else None))

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        """It weighs the columns in hand against the others, so none needs to be forced on it."""
        spec, has_diverged = run.spec, origin == "diverged"
        # A wrong value may have had a say in the scale of a run that has left its path.
        scale = run.options.get("settled") or {} if has_diverged else spec.scale_as_settled()
        settled = scale | {
            "slips": spec.slips,
            "confirmed": spec.confirmed,
            "reasons": spec.reasons,
        }
        changes: dict[str, Any] = {"settled": settled}
        if origin == "grown" and spec.targets:  # a new column is no target
            changes["targets"] = dict(enumerate(spec.targets))
        if has_diverged or run.result is None:  # a new part takes a round of its own
            settled["whole_columns"] = spec.whole_columns
            return changes | run.rounds_left(1 if has_diverged and run.rounds else 2)
        earlier = run.matrix.shape, run.result["columns"]
        changes["grown_from"] = earlier if origin == "grown" else None
        if origin == "grown" or run.result["stop_reason"].startswith("target"):
            changes |= {"target_error": None, "target_r2": None}  # or it would stop at once
        return changes


_OPTIONS = option_defaults(GreedySelection.__mro__).keys() - {"include", "exclude"}
_BY_POSITION = "prices", "targets", "unavailable"  # even if they come with labels
