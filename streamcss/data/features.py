"""What the user knows of the rows, or of the columns, without measuring: a table of features."""

import base64
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.feature_columns import Column, as_text, column_of, extended, places_among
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
    is_numbered: bool = False  # the labels may only be those that pandas gives by default

    @classmethod
    def of(cls, given: Any, noun: str) -> "Features":
        """From an array, a sparse matrix, a DataFrame, a Series, or the `plain` form."""
        if isinstance(given, Features):
            return given
        if isinstance(given, Mapping) and "packed" in given:
            about = dict(given)
            packed = zlib.decompress(base64.b64decode(about.pop("packed")))
            values = np.frombuffer(packed, about.pop("dtype"))
            return cls(values.reshape(-1, len(about["categories"])), **about)
        argument = f"{noun}_features"
        cells, names, labels = _taken_apart(given, argument)
        if not cells or not len(cells[0]):
            raise ArgumentError(f"{argument} is empty")
        named = zip(cells, names or range(len(cells)), strict=True)
        columns = [column_of(each, f"{name!r} of {argument}") for each, name in named]
        return replace(
            cls.of_columns(columns, names, labels, argument), is_numbered=_count_up(labels)
        )

    @classmethod
    def of_columns(
        cls, columns: list[Column], names: list[str] | None, labels: list[str] | None, argument: str
    ) -> Self:
        values = np.column_stack([column.values for column in columns])
        features = cls(values, [column.categories for column in columns], names, labels)
        for line, at in np.argwhere(np.isinf(values)):
            raise ArgumentError(
                f"{argument}: feature {features.name(at)} is infinite in line "
                f"{labels[line] if labels else line}; leave it empty instead"
            )
        for kind, listed in (("line", labels), ("feature", names)):
            for name, count in Counter(listed).most_common(1):
                if count > 1:
                    raise ArgumentError(f"{argument} has the {kind} {name!r} twice")
        return features._as_similarity()

    def _as_similarity(self) -> Self:
        """If it is one: a square table with the same names on both axes, or a symmetric one."""
        values, labels, names, count = self.values, self.labels, self.names, len(self.values)
        if len(self.categories) != count or count < 3 or any(self.categories):
            return self
        is_named = labels and not _count_up(names)
        if labels and names and set(labels) == set(names):
            values = values[:, places_among(labels, names)]
        elif is_named:
            return self
        lower = np.tri(count, k=-1, dtype=bool)
        for half in (lower, lower.T):
            if not np.nan_to_num(values[half]).any():  # one triangle is enough
                values = np.where(half, values.T, values)
        values = np.where(np.isnan(values), values.T, values)
        if is_named or np.allclose(values, values.T, equal_nan=True):
            return replace(self, values=values, names=labels, is_similarity=True)
        return self

    def all_different(self) -> list[str]:
        """The names of text features, such as a SMILES string, that no two lines share."""
        counts = (~np.isnan(self.values)).sum(axis=0)
        pairs = enumerate(self.categories)
        return [self.name(at) for at, texts in pairs if texts and len(texts) == counts[at]]

    def plain(self) -> PlainFeatures:
        """Fit for JSON. Fingerprints take a few bits each."""
        with np.errstate(over="ignore"):
            kind = "<f2" if np.array_equal(self.values.astype("<f2"), self.values, True) else "<f8"
        about = dict(vars(self))
        packed = zlib.compress(about.pop("values").astype(kind).tobytes(), 1)
        return about | {"dtype": kind, "packed": base64.b64encode(packed).decode()}

    def lines_of(self, axis: Axis) -> Ints:
        """The line of each of the axis's places, or -1. Without labels, they go in order."""
        if self.goes_by_label(axis):
            return self._lines_named(axis)
        places = np.arange(axis.size)
        return np.where(places < len(self.values), places, -1)

    def goes_by_label(self, axis: Axis) -> bool:
        if self.labels is None or axis.labels is None:
            return False
        return not (self.is_numbered and -1 in self._lines_named(axis))

    def _lines_named(self, axis: Axis) -> Ints:
        return places_among(list(map(str, axis.names())), self.labels or [])

    def take(self, lines: Ints) -> Floats:
        return np.where(lines[:, None] < 0, np.nan, self.values[lines].astype(float))

    def in_terms_of(self, earlier: "Features", argument: str) -> "Features":
        """With the `earlier` table's features, in its order. Its categories keep their places."""
        own, count = len(self.categories), len(earlier.categories)
        order: Ints = np.arange(count)
        # A similarity may have more lines than the matrix, which the model has not used.
        if self.names and earlier.names:
            order = places_among(earlier.names, self.names)
            if (order.max() if earlier.is_similarity else order.min()) < 0:
                raise ArgumentError(
                    f"{argument} lacks the feature {earlier.name(int(order.argmin()))}"
                )
        elif own < count or (own > count and not earlier.is_similarity):
            raise ArgumentError(f"{argument} has {own:,} features, but the run had {count:,}")
        values = np.where(order < 0, np.nan, self.values[:, order].astype(float))
        categories = list(earlier.categories)
        for at, known in enumerate(earlier.categories):
            texts, given = self.categories[order[at]], ~np.isnan(values[:, at])
            if known is not None:
                cells = [texts[int(x)] if texts else as_text(x) for x in values[given, at]]
                categories[at] = known = extended(known, cells)
                values[given, at] = places_among(cells, known)
            elif texts:
                raise ArgumentError(
                    f"{argument}: feature {earlier.name(at)} was a number, and now holds text"
                )
        return Features(values, categories, earlier.names, self.labels)

    def name(self, at: int) -> str:
        return repr(self.names[at]) if self.names else str(at)


def _count_up(names: list[str] | None) -> bool:
    """Whether they are 0, 1, 2 and so on."""
    return names == list(map(str, range(len(names or ()))))


def _taken_apart(given: Any, argument: str) -> tuple[list[Any], list[str] | None, list[str] | None]:
    """Each feature's cells, the features' names, and the lines' labels."""
    if hasattr(given, "iloc"):
        frame = given.to_frame() if given.ndim == 1 else given
        if given.ndim == 1 and len(given) and np.ndim(given.iloc[0]):  # such as fingerprints
            frame = type(frame)(given.tolist(), given.index)
        cells = [each for _, each in frame.items()]
        return cells, list(map(str, frame.columns)), list(map(str, frame.index))
    given = given.toarray() if hasattr(given, "toarray") else given
    array: Any = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
    if names := array.dtype.names:
        return [array[name] for name in names], list(names), None
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(object), np.nan)
    is_ragged = array.ndim == 1 and any(map(np.ndim, array))
    if array.ndim not in (1, 2) or is_ragged or array.dtype.kind == "c":
        raise ArgumentError(
            f"{argument} must be an array or a DataFrame of real numbers or text, with as many "
            f"features in every line, not {given!r:.60}"
        )
    return list(np.atleast_2d(np.asarray(array).T)), None, None
