"""What is known of a matrix without measuring it, and finding its rows and columns by label."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from streamcss.arguments import matrix_shape, optional_count, whole_number
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Ints


@dataclass(frozen=True)
class Axis:
    """The rows, or the columns, of a matrix. A label matches as it is or as text."""

    noun: str
    size: int
    labels: Sequence[Any] | None

    def places(self, spell: Callable[[Any], str] = str) -> dict[str, int | None]:
        """Each name's place; None if several share it. Without labels, indices are the names."""
        places: dict[str, int | None] = {}
        for place, name in enumerate(map(spell, self.labels or range(self.size))):
            places[name] = None if name in places else place
        return places

    def has_label(self, label: Any) -> bool:
        return str(label) in self._places

    def of_label(self, label: Any) -> int:
        if (place := self._places.get(str(label))) is None:
            fault = "there is more than one" if self.has_label(label) else "there is no such"
            raise ArgumentError(f"{fault} {self.noun}: {label!r}")
        return place

    def place(self, name: Any) -> Any:
        """A label's place, or an index as it is. A number that could be either is refused."""
        if self.labels is None:
            return name
        if not (isinstance(name, Integral) and 0 <= int(name) < self.size):
            return self.of_label(name)
        if self._places.get(str(name), name) != name:
            raise ArgumentError(
                f"{name} could be a label or an index; name the {self.noun} by its label as text: "
                f"{str(name)!r}, or {str(self.labels[int(name)])!r} for the one at that index"
            )
        return name

    def part(self, which: slice | Iterable[Any] | None) -> Ints:
        """All, a slice, or a list of labels or indices."""
        if which is None or isinstance(which, slice):
            return np.arange(self.size)[which or slice(None)]
        if isinstance(which, str) or not isinstance(which, Iterable):
            raise ArgumentError(f"{self.noun}s must be a slice or a list, not {which!r}")
        places = (whole_number(f"a {self.noun}", self.place(n), 0, self.size - 1) for n in which)
        return np.fromiter(places, np.int64)

    def names(self, places: Iterable[Any] | None = None) -> list[Any]:
        """The labels of these places, or of all; without labels, their indices."""
        names = self.labels or range(self.size)
        return list(names) if places is None else [names[place] for place in places]

    @cached_property
    def _places(self) -> dict[str, int | None]:
        return self.places()


@dataclass(frozen=True)
class Description:
    shape: tuple[int, int]
    row_labels: list[Any] | None = None
    col_labels: list[Any] | None = None
    identity: str | None = None
    max_cells: int | None = None
    max_calls: int | None = None

    @property
    def rows(self) -> Axis:
        return Axis("row", self.shape[0], self.row_labels)

    @property
    def cols(self) -> Axis:
        return Axis("column", self.shape[1], self.col_labels)

    def resized(self, shape: tuple[int, int]) -> "Description":
        """Its first rows and columns. Rows beyond its own are labelled with their index."""
        rows = self.row_labels and [*self.row_labels, *range(self.shape[0], shape[0])][: shape[0]]
        cols = self.col_labels and self.col_labels[: shape[1]]
        return replace(self, shape=shape, row_labels=rows, col_labels=cols)

    def name_of_cell(self, row: int, col: int) -> str:
        labels = f" [{self.rows.names([row])[0]}, {self.cols.names([col])[0]}]"
        return f"cell ({row}, {col}){labels if self.row_labels or self.col_labels else ''}"


def describe(oracle: Any) -> Description:
    """An oracle's attributes, checked. The identity is left out: it can be slow to compute."""
    if not callable(getattr(oracle, "measure", None)):
        raise ArgumentError(
            f"{type(oracle).__name__} is not an oracle: it needs `shape` and "
            "`async def measure(rows, cols)`. For a matrix at hand, use SimulatedMatrix(matrix)"
        )
    shape = matrix_shape(getattr(oracle, "shape", None))
    return Description(
        shape,
        checked_labels("row_labels", getattr(oracle, "row_labels", None), shape[0]),
        checked_labels("col_labels", getattr(oracle, "col_labels", None), shape[1]),
        max_cells=optional_count("max_cells", getattr(oracle, "max_cells", None)),
        max_calls=optional_count("max_calls", getattr(oracle, "max_calls", None)),
    )


def checked_labels(name: str, labels: Any, size: int) -> list[Any] | None:
    if labels is None:
        return None
    listed: list[Any] = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if len(listed) != size:
        raise ArgumentError(f"there are {len(listed)} {name}, but the matrix needs {size}")
    return listed
