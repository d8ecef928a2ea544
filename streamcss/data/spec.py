"""What the user asked for, in plain values that a session logs as they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from importlib.metadata import entry_points
from typing import Any, NamedTuple, Self

import numpy as np

from streamcss.arguments import one_of
from streamcss.data.description import Description
from streamcss.data.features import Features, PlainFeatures
from streamcss.data.likeness import Likeness, Sides
from streamcss.numerics.arrays import Floats, Ints

SCALE_OPTIONS = ("center", "scale", "log")
OPEN_OPTIONS = (*SCALE_OPTIONS, "whole_columns")  # which the run decides, unless they are given


# The classes of `goals`, by name. Each enters itself, so that the layers below can ask about it.
GOALS: dict[str, Any] = {}


class Origin(NamedTuple):
    """The shape and the chosen columns of the run from which a matrix has grown."""

    shape: tuple[int, int]
    columns: list[int]


@dataclass(frozen=True)
class Spec:
    """`GreedySelection` describes the fields. The other methods leave most at their defaults."""

    goal: str | None = None  # None is to predict the columns
    # These four are None while they are left to the run, and it has not decided yet.
    center: bool | None = False
    scale: bool | None = False
    log: bool | Sequence[int] | None = False  # all columns, or these
    whole_columns: bool | None = True
    reasons: Mapping[str, str] | None = None  # why the run decided as it did, by option
    limits: Sequence[Any] | None = None  # lower and upper: None, a number, or one for each column
    confirmed: bool | Sequence[Sequence[int]] | None = None  # all readings, or these (row, column)
    slips: Sequence[Mapping[str, Any]] | None = None  # wrong stretches that were found earlier
    target_error: float | None = None
    target_r2: float | None = None
    whole_rows: bool | None = None
    max_rounds: int | None = None
    batch: int | None = None
    prices: Sequence[Any] | None = None  # for each column, or for each cell
    max_spend: float | None = None
    max_panel_price: float | None = None
    targets: Sequence[float] | None = None  # a weight for each column
    grown_from: Origin | None = None
    include: Sequence[int] = ()
    exclude: Sequence[int] = ()
    row_features: PlainFeatures | None = None
    column_features: PlainFeatures | None = None
    # No option: `for_matrix` works it out from the features, which are matched by label.
    likeness: Sides = field(default=Sides(), compare=False)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Options that are no field of it are passed over."""
        given = {name: options[name] for name in _OPTION_NAMES if name in options}
        if settled := options.get("settled"):
            left_open = [name for name in OPEN_OPTIONS if given.get(name) is None]
            given |= {name: settled.get(name) for name in (*left_open, "slips")}
            reasons = settled.get("reasons") or {}
            taken = [name for name in left_open if name in reasons and given[name] is not None]
            given["reasons"] = {name: reasons[name] for name in taken} or None
            given["confirmed"] = all_confirmed(given.get("confirmed"), settled.get("confirmed"))
        if given.get("grown_from"):  # JSON has made lists of it
            (n_rows, n_cols), columns = given["grown_from"]
            given["grown_from"] = Origin((n_rows, n_cols), columns)
        return cls(**given)

    def as_options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in _OPTION_NAMES}
        return options | {"grown_from": self.grown_from and tuple(self.grown_from)}

    @property
    def goal_class(self) -> Any:
        name = self.goal or "columns"
        if name not in GOALS:  # another package may have it
            for plugin in entry_points(group="streamcss.goals", name=name):
                plugin.load()
        return GOALS[one_of("goal", name, *GOALS)]

    def decided(self, option: str) -> bool:
        """Whether the run, and not the user, has turned this option away from its plain setting."""
        return option in (self.reasons or ())

    def scale_as_settled(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*SCALE_OPTIONS, "reasons")}

    @property
    def predicts_new_rows(self) -> bool:
        """Whether the columns are for rows to come, and not only for the table at hand."""
        return self.center or self.whole_columns is False or self.goal_class.keeps_units

    @cached_property
    def column_prices(self) -> Floats | None:
        """What each column costs in one new row."""
        return None if self.prices is None else np.atleast_2d(self.prices).mean(axis=0)

    def for_matrix(self, matrix: Description) -> Self:
        """As the model takes it."""
        if any(self.likeness):
            return self
        sides = (self.row_features, matrix.rows), (self.column_features, matrix.cols)
        found = [Likeness.of(Features.of(p, axis.noun), axis) if p else None for p, axis in sides]
        return replace(self, likeness=Sides(*found))

    def for_new_rows(self) -> Self:
        """Without the price of every cell, which new rows have no use for."""
        prices = self.column_prices
        return replace(self, prices=None if prices is None else prices.tolist(), likeness=Sides())

    def of_rows(self, rows: Ints) -> Self:
        """For the matrix made of these rows, which must be in order."""
        place, confirmed = {row: at for at, row in enumerate(rows.tolist())}, self.confirmed
        if isinstance(confirmed, Sequence):
            confirmed = [[place[row], col] for row, col in confirmed if row in place]
        kept = (slip for slip in self.slips or () if place.keys() >= set(slip["rows"]))
        slips = [{**slip, "rows": [place[row] for row in slip["rows"]]} for slip in kept]
        return replace(self, confirmed=confirmed, slips=slips)

    def of_columns(self, columns: Ints) -> Self:
        """For a fresh choice in the matrix made of these columns, which must be in order."""
        place = {column: at for at, column in enumerate(columns.tolist())}
        prices, (of_rows, of_columns) = self.column_prices, self.likeness
        log, limits = self.log, self.limits
        if isinstance(log, Sequence):
            log = [place[column] for column in log if column in place]
        if limits:
            limits = [np.take(side, columns).tolist() if np.ndim(side) else side for side in limits]
        return replace(
            self,
            prices=None if prices is None else prices[columns].tolist(),
            targets=self.targets and np.take(self.targets, columns).tolist(),
            log=log,
            limits=limits,
            include=[place[column] for column in self.include if column in place],
            exclude=[place[column] for column in self.exclude if column in place],
            grown_from=None,
            likeness=Sides(of_rows, of_columns and of_columns.take(columns)),
        )


_OPTION_NAMES = [each.name for each in fields(Spec) if each.compare]


def all_confirmed(*each: Any) -> Any:
    """The readings that any of these confirms."""
    if any(confirmed is True for confirmed in each):
        return True
    return sorted(map(list, {tuple(cell) for cells in each for cell in cells or ()})) or None


def limit_arrays(limits: Sequence[Any] | None, n_cols: int) -> Floats:
    """The lower and the upper limit of each column, from a spec's. Infinite where there is none."""
    arrays = np.full((2, n_cols), np.nan)
    for array, side in zip(arrays, limits or (), strict=False):
        given = np.array(side, dtype=float)
        array[: len(given) if given.ndim else n_cols] = given
    return np.where(np.isnan(arrays), [[-np.inf], [np.inf]], arrays)
