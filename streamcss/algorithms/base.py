"""What a method's author and its user see. The work is done by the modules beside this one."""

import inspect
import reprlib
import secrets
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import anyio.to_thread
import numpy as np
from numpy.typing import ArrayLike

from streamcss.algorithms.findings import provisional
from streamcss.algorithms.logged import Logged
from streamcss.algorithms.observations import Observations, Steps
from streamcss.algorithms.run_state import Choice, RunState, Settings
from streamcss.arguments import budget_in_cells, column_list, matrix_shape, whole_number
from streamcss.cells import Cells
from streamcss.data.description import Description
from streamcss.data.known import described, known_index, with_known_labels
from streamcss.data.prices import Prices
from streamcss.data.request import Request
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError, BudgetError, ProtocolError
from streamcss.events import Reporter
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss.selection import Selection

_MOST_CELLS = 2_000_000_000


def _setting(name: str) -> Any:
    return property(lambda self: getattr(self.run_state.settings, name))


class Algorithm(ABC):
    """One run of a method. To add a method, set `method` and write `choose`.

    `shape`, `n_columns`, `budget` and `seed` are attributes, which cannot be changed afterwards.
    The other keywords are in `options`.

    Parameters
    ----------
    shape : tuple of int
        The matrix's rows and columns.
    n_columns : int
        How many columns to choose.
    budget : int or float
        The most cells to ask for, the chosen columns included. An int is a number of cells and a
        float a share of the matrix: `1` is one cell, and `1.0` is all of them.
    seed : int, optional
        With the measured values, it decides the result. By default one is drawn and recorded.
    known : optional
        Cells in hand, which cost nothing: `Cells`, `(rows, cols, values)`, a dict keyed by
        `(row, col)`, a sparse matrix, or an array or DataFrame with NaN for the other cells.
    include, exclude : iterable of int
        Columns that must be chosen, and columns that must not.
    """

    method: ClassVar[str]
    revision: ClassVar[int] = 1  # raise it when the same seed and values give other requests

    row_by_row: ClassVar[bool] = False  # only the row that it asks for can be measured just then
    compares_columns: ClassVar[bool] = False  # it keeps the best of the candidates that it measures
    chooses: ClassVar[bool] = True  # or else it goes on from another run's columns
    # The options that the caller has given, if the others come from an earlier result.
    arguments: ClassVar[tuple[str, ...] | None] = None
    # Checked, and as they are logged. A method that takes the spec's options sets them first.
    _options: Mapping[str, Any] = {}

    shape: tuple[int, int] = _setting("shape")
    n_columns: int = _setting("n_columns")
    budget: int = _setting("budget")
    seed: int = _setting("seed")
    spec: Spec = _setting("spec")  # as far as it is decided before any cell is measured

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        *,
        budget: int | float,
        seed: int | None = None,
        known: Any = None,
        include: Iterable[int] = (),
        exclude: Iterable[int] = (),
    ) -> None:
        shape, n_columns = matrix_shape(shape), whole_number("n_columns", n_columns)
        budget, is_drawn = budget_in_cells(budget, shape), seed is None
        seed = secrets.randbits(32) if is_drawn else whole_number("seed", seed, 0)
        include = column_list("include", include, shape[1])
        exclude = column_list("exclude", exclude, shape[1])
        if both := set(include) & set(exclude):
            raise ArgumentError(f"column {min(both)} is both included and excluded")
        if len(include) > n_columns:
            raise ArgumentError(
                f"include names {len(include)} columns, but n_columns is {n_columns}"
            )
        if n_columns > (there := shape[1] - len(exclude)):
            raise ArgumentError(
                f"{n_columns} columns were asked for, but the matrix has only {there}"
                + (" that are not excluded" if exclude else "")
            )
        in_hand = known_index(known, shape)
        spec = replace(self.spec_from(self._options), include=include, exclude=exclude)
        settings = Settings(shape, n_columns, budget, seed, is_drawn, in_hand, spec)
        self.run_state = RunState(self, settings, Observations(shape, budget, in_hand))
        self.run_state.matrix = self._known_labels = described(known, shape)
        if budget < (least := self.least_budget()):
            size = shape[0] * shape[1]
            raise BudgetError(
                f"a budget of {self.budget} cells is too small to choose {self.n_columns} columns "
                f"of a {self.shape[0]} x {self.shape[1]} matrix by {self.method}: the least that "
                f"works is {least} cells (a share of {-(-least * 10_000 // size) / 10_000})",
                least=least,
            )

    def __repr__(self) -> str:
        usual = option_defaults(type(self).__mro__)
        options = "".join(
            f", {name}={reprlib.repr(value):.60}"
            for name, value in self.options.items()
            if value not in ([], usual[name])
        )
        return (
            f"{type(self).__name__}({self.shape}, {self.n_columns}, budget={self.budget}, "
            f"seed={self.seed}{options})"
        )

    # For users

    async def run(self, max_pending: int = 0) -> AsyncGenerator[Request, ArrayLike | None]:
        """Ask for cells, round by round. The numerics run in a worker thread.

        Parameters
        ----------
        max_pending : int
            The next request comes as soon as at most so many cells are open, and the loop ends when
            all are in. Above 0, answer in other tasks; the result then depends on their timing.

        Yields
        ------
        Request
            Answer each with `req.fulfil(values)`, or with `gen.asend(values)`.
        """
        state, max_pending = self.run_state, whole_number("max_pending", max_pending, 0)
        self.check_size()
        async with aclosing(state.requests(max_pending)) as requests:
            async for request in requests:
                if max_pending:
                    request.round.on_second_answer = Reporter().second_answer
                sent = yield request
                request.settle(sent, bool(max_pending or state.stop_reason))

    def next_request(self) -> Request | None:
        """Without async: the cells still wanted for this round, or None when the run is over."""
        self.check_size()
        request = self.run_state.next_request()
        self.run_state.warn_once()
        return request

    async def current(self) -> Selection:
        """The best result from the cells in hand at this moment, also in the middle of a round.

        Until the run is over, it is marked as `provisional`.
        """

        def work() -> Selection:
            result = self.run_state.result or self.so_far(self.measured)
            result.score  # noqa: B018  # worked out here, and not in the event loop
            return result

        return await anyio.to_thread.run_sync(work)

    def stop(self) -> None:
        """End the run with the cells in hand. `drive` first waits for the calls in flight."""
        self.run_state.stop("stopped")

    @property
    def result(self) -> Selection:
        """The `Selection`, once the run is over."""
        state = self.run_state
        if state.stop_reason:
            state.advance()
        if state.result is None:
            raise ProtocolError(
                "there is no result until the run is over; for one so far, await alg.current()"
            )
        state.warn_once()
        return state.result

    @property
    def measured(self) -> Cells:
        """Every cell in hand at this moment, `known` ones included. Fit to pass on as `known`."""
        return self.run_state.measured()

    @property
    def options(self) -> dict[str, Any]:
        """The keywords, beyond budget, seed and known, that make this run again."""
        others = [name for name in option_defaults(type(self).__mro__) if name not in self._options]
        return {**self._options, **{name: getattr(self, name) for name in others}}

    @property
    def include(self) -> list[int]:
        """The columns that must be chosen."""
        return list(self.spec.include)

    @property
    def exclude(self) -> list[int]:
        """The columns that must not."""
        return list(self.spec.exclude)

    # For methods to override

    @abstractmethod
    def choose(self) -> Choice:
        """Measure through `self.seen` and `self.probe`, and return the chosen columns."""

    def least_budget(self) -> int:
        """The fewest cells that the method can work with."""
        return self.cost_with_probe(1)

    def planned_rounds(self) -> list[int] | None:
        """For `plan`: the most cells that each round will ask for. None if that is not known."""
        return None

    @classmethod
    def from_settings(cls, shape: tuple[int, int], n_columns: int, **keywords: Any) -> Self:
        """How `select` and sessions make a run."""
        takes = option_defaults(cls.__mro__)
        if unknown := set(keywords) - {"budget", "seed", "known", *takes}:
            listed = ", ".join(takes)
            raise ArgumentError(f"{cls.method} has no option {min(unknown)}; it takes {listed}")
        return cls(shape, n_columns, **keywords)

    def so_far(self, cells: Cells, spec: Spec | None = None) -> Selection:
        """What the run would choose from these cells."""
        return provisional(self, cells, spec or self.spec)

    def matched(self, matrix: Description) -> Description:
        """Check that the run fits an oracle's matrix, and return the matrix of its result."""
        if matrix.shape != self.shape:
            raise ArgumentError(
                f"the algorithm is for a {self.shape} matrix, but the oracle's is {matrix.shape}"
            )
        return with_known_labels(matrix, self._known_labels)

    def checkpoint(self) -> dict[str, Any] | None:
        """Plain values and arrays, from which `restore` goes on without planning the rounds so far
        again. Its "taken" says how many of the first rounds `restore` does not need."""
        return None

    def restore(self, checkpoint: dict[str, Any], rounds: list[Request]) -> None:
        raise NotImplementedError

    @classmethod
    def spec_from(cls, options: Mapping[str, Any]) -> Spec:
        """What a run with these options asks for, in terms that all methods share."""
        return Spec(include=options.get("include", ()), exclude=options.get("exclude", ()))

    @classmethod
    def remembered(cls, run: Logged) -> tuple[Description, Cells, list[int] | None]:
        """The matrix and the cells that a logged run goes by, and its columns if it has any."""
        columns = run.result["columns"] if run.result else None
        return run.matrix, run.cells.within(run.matrix.shape), columns

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        """The options that differ in a run that follows on from a logged one.

        That is "extended", or has "grown", or "diverged" from its path. This keeps the columns that
        are paid for, since most methods cannot weigh them against others.
        """
        chosen = run.result["columns"] if run.result else run.whole_columns
        return {} if origin == "extended" else {"include": run.options["include"] + chosen}

    # For the driver

    @property
    def max_spend(self) -> float | None:
        return self.spec.max_spend

    @cached_property
    def price_list(self) -> Prices | None:
        """The run's bill goes by it."""
        return None if self.spec.prices is None else Prices(self.spec.prices, self.shape)

    def standing(self) -> tuple[list[int], Estimate | None]:
        """The best columns so far, and their score. Until it can be checked, the model's guess."""
        result = self.run_state.result or self.so_far(self.measured)
        is_rough = result.score is None and result.provisional and result.can_forecast
        return result.columns, result.outlook().r2 if is_rough else result.score

    def check_size(self) -> None:
        is_large = self.budget > _MOST_CELLS and not self.run_state.started
        if is_large and (cells := sum(self.planned_rounds() or [])) > _MOST_CELLS:
            raise ArgumentError(
                f"this run would measure {cells:,} cells, and hold them all in memory. The limit "
                f"is {_MOST_CELLS:,}; lower the budget"
            )

    # For methods to build on

    @property
    def seen(self) -> Observations:
        """The cells in hand, and the only way to measure more."""
        return self.run_state.seen

    def random(self, purpose: str) -> RandomSource:
        """Draws that repeat with the seed. What one `purpose` uses does not shift another's."""
        return RandomSource(self.seed, purpose)

    def candidates(self) -> Mask:
        """The columns left to the method's choice: neither included nor excluded."""
        return ~np.isin(np.arange(self.shape[1]), self.include + self.exclude)

    def cost_with_probe(self, level: int) -> int:
        """The most that `level` cells in every column, and then the chosen columns, can cost."""
        return int(np.maximum(level - self.seen.asked, 0).sum()) + self._cost_of_choice(level)

    def probe(self, level: int | None = None) -> Steps[None]:
        """Measure the included columns, and random cells until each column has `level`.

        By default, spend all that the chosen columns will not need.
        """
        seen, (n_rows, n_cols) = self.seen, self.shape
        levels = np.full(n_cols, self._deepest(self.cost_with_probe) if level is None else level)
        if level is None and levels[0] < n_rows:
            order = self.random("spare cells").permutation(n_cols)
            spare = seen.left - self.cost_with_probe(levels[0])
            levels[order[seen.asked[order] <= levels[0]][:spare]] += 1
        levels[self.include] = n_rows
        keys = seen.random_cells(self.random("probe"), levels)
        yield from seen.ask(seen.dealt_in_turn(keys, self.random("order")), "cells", "probe")

    def draw_columns(self, weights: Floats, *, replace: bool = False) -> Steps[list[int]]:
        """Draw the columns in proportion to `weights`, and measure them.

        With `replace`, a column that is drawn twice counts once.
        """
        random, allowed = self.random("columns"), self.candidates()
        count = self.n_columns - len(self.include)
        if replace and (weights * allowed).any():
            drawn = list(dict.fromkeys(random.with_replacement(weights * allowed, count).tolist()))
        else:  # columns that have given nothing but NaN come last
            lifeless = self.seen.lifeless
            drawn = random.without_replacement(weights, count, allowed & ~lifeless).tolist()
            drawn += np.flatnonzero(allowed & lifeless)[: count - len(drawn)].tolist()
        yield from self.seen.columns(columns := self.include + drawn)
        return columns

    def _cost_of_choice(self, level: int) -> int:
        """The included columns and the dearest others, once each has at least `level` cells."""
        missing = self.shape[0] - np.maximum(self.seen.asked, level)
        dearest_first = np.r_[missing[self.include], np.sort(missing[self.candidates()])[::-1]]
        return int(dearest_first[: self.n_columns].sum())

    def _deepest(self, cost: Callable[[int], int]) -> int:
        """The most cells per column whose `cost` is within the budget."""
        return bisect_right(range(self.shape[0] + 1), self.seen.left, key=cost) - 1

    def _probe_then_columns(self) -> list[int]:
        """The planned rounds of a method that makes just these two requests."""
        columns = self._cost_of_choice(self._deepest(self.cost_with_probe))
        return [max(self.seen.reach - columns, 0), min(columns, self.seen.left)]


@cache
def option_defaults(classes: tuple[type, ...]) -> Mapping[str, Any]:
    """The keywords of a method's `__mro__` that are logged with a run, and their defaults."""
    defaults: dict[str, Any] = {}
    for cls in classes:
        for name, parameter in inspect.signature(cls.__init__).parameters.items():  # type: ignore[misc]
            if parameter.kind is parameter.KEYWORD_ONLY and name not in ("budget", "seed", "known"):
                defaults.setdefault(name, parameter.default)
    return defaults
