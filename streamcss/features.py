"""What the user knows of the rows, or of the columns, without measuring: a table of features."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamcss.description import Axis
from streamcss.errors import ArgumentError
from streamcss.numerics.arrays import Floats, Ints

PlainFeatures = Mapping[str, Any]  # what a session logs, and a pickle holds


@dataclass(frozen=True, eq=False)
class Features:
    """A line for each row or column, and perhaps for others that the matrix may get later."""

    values: Floats  # lines × features, with NaN for holes
    categories: list[list[str] | None]  # of a feature that is text; its values are places in this
    names: list[str] | None = None
    labels: list[str] | None = None
    is_similarity: bool = False  # then feature j is the similarity to line j

    @classmethod
    def of(cls, given: Any, noun: str) -> "Features":
        """From an array, a sparse matrix, a DataFrame, a Series, or the `plain` form."""
        if isinstance(given, Features):
            return given
        if isinstance(given, Mapping) and "packed" in given:
            return cls._unpacked(given)
        argument, names, labels = f"{noun}_features", None, None
        if hasattr(given, "iloc"):
            frame = given.to_frame() if given.ndim == 1 else given
            names, labels = list(map(str, frame.columns)), list(map(str, frame.index))
            columns = [_from_series(frame.iloc[:, at]) for at in range(len(names))]
        else:
            columns = list(_array(given, argument).T)
        if not columns or not len(columns[0]):
            raise ArgumentError(f"{argument} is empty")
        numbers, categories = zip(*map(_numbers_or_categories, columns), strict=True)
        features = cls(np.column_stack(numbers), list(categories), names, labels)
        return features.checked(argument)

    def checked(self, argument: str) -> Self:
        """It also finds out whether the table is a similarity."""
        for line, at in np.argwhere(np.isinf(self.values))[:1]:
            raise ArgumentError(
                f"{argument}: feature {self.name(at)} is infinite in line "
                f"{self.labels[line] if self.labels else line}; leave it empty instead"
            )
        for kind, names in (("line", self.labels), ("feature", self.names)):
            if names and len(set(names)) < len(names):
                twice = next(k for k, v in Axis(kind, 0, names).places().items() if v is None)
                raise ArgumentError(f"{argument} has the {kind} {twice!r} twice")
        values, n_lines = self.values, len(self.values)
        if values.shape[1] != n_lines or n_lines < 3 or any(self.categories):
            return self
        if self.labels is None or self.names is None or self.is_numbered:
            return replace(self, is_similarity=np.allclose(values, values.T, equal_nan=True))
        if set(self.labels) != set(self.names):
            return self
        values = values[:, places_among(self.labels, self.names)]
        values = np.where(np.isnan(values), values.T, values)  # one triangle is enough
        return replace(self, values=values, names=self.labels, is_similarity=True)

    def all_different(self) -> list[str]:
        """The names of text features, such as a SMILES string, that no two lines share."""
        counts = (~np.isnan(self.values)).sum(axis=0)
        pairs = enumerate(self.categories)
        return [self.name(at) for at, texts in pairs if texts and len(texts) == counts[at]]

    def plain(self) -> PlainFeatures:
        """Fit for JSON. Fingerprints take a few bits each."""
        with np.errstate(over="ignore"):
            kind = "<f2" if np.array_equal(self.values.astype("<f2"), self.values, True) else "<f8"
        packed = base64.b64encode(zlib.compress(self.values.astype(kind).tobytes(), 1)).decode()
        about = {name: value for name, value in vars(self).items() if name != "values"}
        return about | {"dtype": kind, "packed": packed}

    @classmethod
    def _unpacked(cls, plain: PlainFeatures) -> Self:
        values = np.frombuffer(zlib.decompress(base64.b64decode(plain["packed"])), plain["dtype"])
        about = (plain[name] for name in ("categories", "names", "labels", "is_similarity"))
        return cls(values.reshape(-1, len(plain["categories"])), *about)

    def lines_of(self, axis: Axis) -> Ints:
        """The line of each of the axis's places, or -1. Without labels, they go in order."""
        if self.goes_by_label(axis):
            assert self.labels is not None
            return places_among(list(map(str, axis.names())), self.labels)
        places = np.arange(axis.size)
        return np.where(places < len(self.values), places, -1)

    def goes_by_label(self, axis: Axis) -> bool:
        if self.labels is None or axis.labels is None:
            return False
        return not self.is_numbered or set(map(str, axis.labels)) <= set(self.labels)

    def take(self, lines: Ints) -> Floats:
        return np.where(lines[:, None] < 0, np.nan, self.values[lines].astype(float))

    def in_terms_of(self, earlier: "Features", argument: str) -> "Features":
        """With the `earlier` table's features, in its order. Its categories keep their places."""
        count = len(earlier.categories)
        order: Ints = np.arange(count)
        if self.names and earlier.names:
            order = places_among(earlier.names, self.names)
            for at in np.flatnonzero(order < 0)[:1]:
                raise ArgumentError(f"{argument} lacks the feature {earlier.name(at)}")
        elif len(self.categories) != count and not (
            earlier.is_similarity and len(self.categories) > count
        ):
            raise ArgumentError(
                f"{argument} has {len(self.categories):,} features, but the run had {count:,}"
            )
        values, categories = self.values[:, order].astype(float), list(earlier.categories)
        for at, (own, known) in enumerate(zip(order, earlier.categories, strict=True)):
            texts, given = self.categories[own], ~np.isnan(values[:, at])
            if known is None and texts:
                raise ArgumentError(
                    f"{argument}: feature {earlier.name(at)} was a number, and now holds text"
                )
            if known is not None:
                cells = [texts[int(x)] if texts else _as_text(x) for x in values[given, at]]
                categories[at] = more = list(dict.fromkeys(known + cells))
                values[given, at] = places_among(cells, more)
        return Features(values, categories, earlier.names, self.labels)

    def name(self, at: int) -> str:
        return repr(self.names[at]) if self.names else str(at)

    @property
    def is_numbered(self) -> bool:
        """As pandas numbers the lines of a table that was given no labels."""
        return all(label == str(at) for at, label in enumerate(self.labels or ()))


def places_among(wanted: list[str], among: list[str]) -> Ints:
    """-1 for one that is not there."""
    place = {name: at for at, name in enumerate(among)}
    return np.array([place.get(name, -1) for name in wanted], dtype=np.int64)


def _array(given: Any, argument: str) -> Any:
    given = given.toarray() if hasattr(given, "toarray") else given
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(object), np.nan)
    array = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
    is_ragged = array.ndim == 1 and array.dtype == object and any(map(np.ndim, array))
    if array.ndim not in (1, 2) or is_ragged or array.dtype.kind == "c":
        raise ArgumentError(
            f"{argument} must be an array or a DataFrame of real numbers or text, with as many "
            f"features in every line, not {given!r:.60}"
        )
    return np.asarray(array[:, None] if array.ndim == 1 else array)


def _from_series(series: Any) -> Any:
    if series.dtype.kind in "fiub":
        return series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind in "mM":
        return series.to_numpy(f"{series.dtype.kind}8[ms]")
    cells = series.to_numpy(object, na_value=None)
    # A number that is declared a category, such as that of a plate, has no order.
    if hasattr(series, "cat"):
        return _Text([None if cell is None else _as_text(cell) for cell in cells])
    return cells


class _Text(list[str | None]):
    """Cells that are categories, even if they look like numbers."""


def _numbers_or_categories(cells: Any) -> tuple[Floats, list[str] | None]:
    if not isinstance(cells, _Text):
        if cells.dtype.kind in "mM":
            seconds = cells.astype(f"{cells.dtype.kind}8[ms]").astype(float) / 1000
            return np.where(np.isnat(cells), np.nan, seconds), None
        if cells.dtype.kind in "fiub":
            return cells.astype(float), None
        cells = [None if cell is None or cell != cell or cell == "" else cell for cell in cells]
        try:
            return np.array([np.nan if cell is None else float(cell) for cell in cells]), None
        except (TypeError, ValueError):
            cells = [None if cell is None else _as_text(cell) for cell in cells]
    categories = list(dict.fromkeys(cell for cell in cells if cell is not None))
    places = places_among(cells, categories)
    return np.where(places < 0, np.nan, places), categories


def _as_text(cell: Any) -> str:
    """The same for 3 and 3.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
