"""What the user asked for, in plain values that a session logs as they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from streamcss.description import Description
from streamcss.features import Features, PlainFeatures
from streamcss.likeness import Likeness, Sides
from streamcss.numerics.arrays import Floats, Ints


class Origin(NamedTuple):
    """The shape and the chosen columns of the run from which a matrix has grown."""

    shape: tuple[int, int]
    columns: list[int]


@dataclass(frozen=True)
class Spec:
    """`GreedySelection` describes the fields. The other methods leave most at their defaults."""

    goal: str | None = None  # None is to predict the columns
    center: bool = False
    scale: bool = False
    log: bool | Sequence[int] | None = None  # all columns, or these
    whole_columns: bool = True
    target_error: float | None = None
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
    def option_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.compare]

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Options that are no field of it are passed over."""
        given = {name: options[name] for name in cls.option_names() if name in options}
        if given.get("grown_from"):  # JSON has made lists of it
            (n_rows, n_cols), columns = given["grown_from"]
            given["grown_from"] = Origin((n_rows, n_cols), columns)
        return cls(**given)

    def as_options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in self.option_names()}
        return options | {"grown_from": self.grown_from and tuple(self.grown_from)}

    @property
    def predicts_new_rows(self) -> bool:
        """Whether the columns are for rows to come, and not only for the table at hand."""
        return self.center or not self.whole_columns or self.goal == "mean"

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

    def of_columns(self, columns: Ints) -> Self:
        """For a fresh choice in the matrix made of these columns, which must be in order."""
        place = {column: at for at, column in enumerate(columns.tolist())}
        prices, (of_rows, of_columns) = self.column_prices, self.likeness
        return replace(
            self,
            prices=None if prices is None else prices[columns].tolist(),
            targets=self.targets and np.array(self.targets)[columns].tolist(),
            log=self.log
            if self.log in (None, True)
            else [place[j] for j in cast(list[int], self.log) if j in place],
            include=[place[column] for column in self.include if column in place],
            exclude=[place[column] for column in self.exclude if column in place],
            grown_from=None,
            likeness=Sides(of_rows, of_columns and of_columns.take(columns)),
        )
