"""The frame of a run: its size, its budget, its seed and its cells in hand. Its options are all in
the `Spec`."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from streamcss.data.spec import Spec
from streamcss.numerics.arrays import Mask
from streamcss.numerics.cell_index import CellIndex


@dataclass(frozen=True)
class Settings:
    shape: tuple[int, int]
    n_columns: int
    budget: int
    seed: int
    seed_was_drawn: bool
    known: CellIndex
    spec: Spec

    def candidates(self) -> Mask:
        return ~np.isin(np.arange(self.shape[1]), [*self.spec.include, *self.spec.exclude])


@cache
def option_defaults(classes: tuple[type, ...]) -> Mapping[str, Any]:
    """The keywords of a method's `__mro__` that are logged with a run, and their defaults."""
    defaults: dict[str, Any] = {}
    for cls in classes:
        for name, parameter in inspect.signature(cls.__init__).parameters.items():  # type: ignore[misc]
            if parameter.kind is parameter.KEYWORD_ONLY and name not in ("budget", "seed", "known"):
                defaults.setdefault(name, parameter.default)
    return defaults
