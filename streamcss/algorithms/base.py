"""What a method's author and its user see. The work is done by the modules beside this one."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Iterable
from copy import copy
from typing import Any, ClassVar, Self

import anyio.to_thread
from numpy.typing import ArrayLike

from streamcss.algorithms import sampling
from streamcss.algorithms.observations import Observations, Steps
from streamcss.algorithms.run_state import Choice, RunState
from streamcss.algorithms.sequel import Earlier, Sequel
from streamcss.algorithms.settings import checked_settings, option_defaults
from streamcss.cells import Cells
from streamcss.errors import ArgumentError, BudgetError, ProtocolError
from streamcss.events import Reporter
from streamcss.numerics.arrays import Floats, Mask
from streamcss.numerics.randomness import RandomSource
from streamcss.prices import Prices
from streamcss.request import Request
from streamcss.selection import Selection
from streamcss.spec import Spec

_MOST_CELLS = 2_000_000_000
_SETTINGS = ("shape", "n_columns", "budget", "seed", "include", "exclude")


class _Setting:
    """A copy of one of the run's settings."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, algorithm: "Algorithm | None", _: type) -> Any:
        return algorithm and copy(getattr(algorithm.run_state.settings, self._name))


def _setting(name: str) -> Any:
    return _Setting(name)


class Algorithm(ABC):
    """One run of a method. To add a method, set `method` and write `choose`.

    The settings are attributes, which cannot be changed afterwards.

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
    # A method that plans with prices sets these. Its bill then uses the prices.
    price_list: Prices | None = None
    max_spend: float | None = None

    shape: tuple[int, int] = _setting("shape")
    n_columns: int = _setting("n_columns")
    budget: int = _setting("budget")
    seed: int = _setting("seed")
    include: list[int] = _setting("include")
    exclude: list[int] = _setting("exclude")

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
        settings = checked_settings(shape, n_columns, budget, seed, known, include, exclude)
        for name in _SETTINGS:  # a subclass may have kept an unchecked copy
            vars(self).pop(name, None)
        self.run_state = RunState(getattr(self, "method", ""), settings, self._choose_within_memory)
        if self.budget < (least := self.least_budget()):
            size = self.shape[0] * self.shape[1]
            raise BudgetError(
                f"a budget of {self.budget} cells is too small to choose {self.n_columns} columns "
                f"of a {self.shape[0]} x {self.shape[1]} matrix by {self.method}: the least that "
                f"works is {least} cells (a share of {-(-least * 10_000 // size) / 10_000})",
                least=least,
            )

    def __setattr__(self, name: str, value: Any) -> None:
        # Another package's method may go on using its own options' attributes as it likes.
        ours = type(self).__module__.startswith("streamcss.")
        if "run_state" in vars(self) and name in (*_SETTINGS, *(self.options if ours else ())):
            raise AttributeError(f"{name} is fixed once a run is made; make a new algorithm")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        given = self.options.items()
        usual = option_defaults(type(self).__mro__)
        options = "".join(
            f", {k}={reprlib.repr(v):.60}" for k, v in given if v not in ([], usual[k])
        )
        return (
            f"{type(self).__name__}({self.shape}, {self.n_columns}, budget={self.budget}, "
            f"seed={self.seed}{options})"
        )

    def _choose_within_memory(self) -> Choice:
        if self.budget > _MOST_CELLS and (cells := sum(self.planned_rounds() or [])) > _MOST_CELLS:
            raise ArgumentError(
                f"this run would measure {cells:,} cells, and hold them all in memory. The limit "
                f"is {_MOST_CELLS:,}; lower the budget"
            )
        return self.choose()

    # For users

    async def run(self) -> AsyncGenerator[Request, ArrayLike | None]:
        """Ask for cells, round by round. The numerics run in a worker thread.

        Yields
        ------
        Request
            Answer each with `req.fulfil(values)`, or with `gen.asend(values)`.
        """
        state, unwatched = self.run_state, Reporter()
        while True:
            request = await anyio.to_thread.run_sync(self.next_request)
            while state.events:
                event, fields = state.events.popleft()
                (state.report or unwatched)(event, **fields)
            if request is None:
                break
            request.settle((yield request))
        state.warn_once()

    def next_request(self) -> Request | None:
        """Without async: the cells still wanted for this round, or None when the run is over."""
        request = self.run_state.next_request()
        self.run_state.warn_once()
        return request

    @property
    def result(self) -> Selection:
        """The `Selection`, once the run is over."""
        if self.run_state.result is None:
            raise ProtocolError("there is no result until alg.run() has come to its end")
        self.run_state.warn_once()
        return self.run_state.result

    @property
    def measured(self) -> Cells:
        """Every cell in hand at this moment, `known` ones included. Fit to pass on as `known`."""
        return self.run_state.measured()

    @property
    def options(self) -> dict[str, Any]:
        """The keywords, beyond budget, seed and known, that make this run again."""
        return {name: getattr(self, name) for name in option_defaults(type(self).__mro__)}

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
        if unknown := sorted(set(keywords) - {"budget", "seed", "known", *takes}):
            listed = ", ".join(takes)
            raise ArgumentError(f"{cls.method} has no option {unknown[0]}; it takes {listed}")
        return cls(shape, n_columns, **keywords)

    @classmethod
    def spec_from(cls, options: dict[str, Any]) -> Spec:
        """For sessions: what a run with these options asks for, in terms that all methods share."""
        return Spec(include=options.get("include", ()), exclude=options.get("exclude", ()))

    @classmethod
    def plan_sequel(cls, options: dict[str, Any], earlier: Earlier) -> Sequel:
        """For sessions: the options of a run that follows on from one that had these."""
        if earlier.prices is not None:
            raise ArgumentError(f"{cls.method} takes no prices")
        kept = options["include"] + ([] if earlier.extended else earlier.bought)
        kept += earlier.grown_from[1] if earlier.grown_from else []
        return Sequel(options | {"include": kept}, earlier.extended or not earlier.stop_reason)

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
        return self.run_state.settings.candidates()

    def cost_with_probe(self, level: int) -> int:
        """The most that `level` cells in every column, and then the chosen columns, can cost."""
        return sampling.cost_with_probe(self.run_state.settings, self.seen, level)

    def probe(self, level: int | None = None) -> Steps[None]:
        """Measure the included columns, and random cells until each column has `level`.

        By default, spend all that the chosen columns will not need.
        """
        return sampling.probe(self.run_state.settings, self.seen, level)

    def draw_columns(self, weights: Floats, *, replace: bool = False) -> Steps[list[int]]:
        """Draw the columns in proportion to `weights`, and measure them.

        With `replace`, a column that is drawn twice counts once.
        """
        return sampling.draw_columns(self.run_state.settings, self.seen, weights, replace)
