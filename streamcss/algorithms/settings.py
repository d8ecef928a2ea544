"""The arguments that every method takes, checked."""

import inspect
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from streamcss.arguments import budget_in_cells, column_list, matrix_shape, whole_number
from streamcss.data.description import Description
from streamcss.data.known import described, known_index
from streamcss.data.spec import Spec
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Ints, Mask
from streamcss.numerics.cell_index import CellIndex


@dataclass(frozen=True)
class Settings:
    shape: tuple[int, int]
    n_columns: int
    budget: int
    seed: int
    seed_was_drawn: bool
    known: CellIndex
    known_labels: Description
    spec: Spec

    @property
    def include(self) -> list[int]:
        return list(self.spec.include)

    @property
    def exclude(self) -> list[int]:
        return list(self.spec.exclude)

    def candidates(self) -> Mask:
        free = np.ones(self.shape[1], dtype=bool)
        free[self.include + self.exclude] = False
        return free

    def cost_after_probe(self, asked: Ints, level: int) -> int:
        """Of the chosen columns, once every column has at least `level` cells."""
        return self.cost_of_columns(self.shape[0] - np.maximum(asked, level))

    def cost_of_columns(self, missing: Ints, extra: int = 0, *, cheapest: bool = False) -> int:
        """The included columns and the dearest of the others, if each lacks `missing` cells."""
        others = np.sort(missing[self.candidates()])[:: 1 if cheapest else -1]
        count = self.n_columns + extra - len(self.include)
        return int(missing[self.include].sum() + others[:count].sum())


def checked_settings(
    shape: Any, n_columns: Any, budget: Any, seed: Any, known: Any, spec: Spec
) -> Settings:
    shape, n_columns = matrix_shape(shape), whole_number("n_columns", n_columns)
    budget, drawn = budget_in_cells(budget, shape), seed is None
    seed = secrets.randbits(32) if drawn else whole_number("seed", seed, 0)
    include = column_list("include", spec.include, shape[1])
    exclude = column_list("exclude", spec.exclude, shape[1])
    if both := sorted(set(include) & set(exclude)):
        raise ArgumentError(f"column {both[0]} is both included and excluded")
    if len(include) > n_columns:
        raise ArgumentError(f"include names {len(include)} columns, but n_columns is {n_columns}")
    if n_columns > (there := shape[1] - len(exclude)):
        raise ArgumentError(
            f"{n_columns} columns were asked for, but the matrix has only {there}"
            + (" that are not excluded" if exclude else "")
        )
    in_hand = known_index(known, shape), described(known, shape)
    return Settings(
        shape,
        n_columns,
        budget,
        seed,
        drawn,
        *in_hand,
        replace(spec, include=include, exclude=exclude),
    )


@cache
def option_defaults(classes: tuple[type, ...]) -> Mapping[str, Any]:
    """The keywords of a method's `__mro__` that are logged with a run, and their defaults."""
    defaults: dict[str, Any] = {}
    for cls in classes:
        own = inspect.signature(vars(cls).get("__init__", lambda: None)).parameters
        for name, parameter in own.items():
            if parameter.kind is parameter.KEYWORD_ONLY:
                defaults.setdefault(name, parameter.default)
    return {k: v for k, v in defaults.items() if k not in ("budget", "seed", "known")}
