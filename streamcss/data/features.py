"""What the user knows of the rows, or of the columns, without measuring: a table of features."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from streamcss.data.description import Axis
from streamcss.data.feature_columns import Column, as_text, column_of, places_among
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
            return cls._unpacked(given)
        argument, names, labels = f"{noun}_features", None, None
        if hasattr(given, "iloc"):
            frame = given.to_frame() if given.ndim == 1 else given
            if given.ndim == 1 and len(given) and np.ndim(given.iloc[0]):  # such as fingerprints
                frame = type(frame)(given.tolist(), given.index)
            names, labels = list(map(str, frame.columns)), list(map(str, frame.index))
            cells = [frame.iloc[:, at] for at in range(len(names))]
        elif names := list(getattr(getattr(given, "dtype", None), "names", None) or ()) or None:
            cells = [given[name] for name in names]
        else:
            cells = list(_array(given, argument).T)
        if not cells or not len(cells[0]):
            raise ArgumentError(f"{argument} is empty")
        columns = [
            column_of(each, f"{names[at]!r} of {argument}" if names else f"{at} of {argument}")
            for at, each in enumerate(cells)
        ]
        is_numbered = labels == [str(at) for at in range(len(cells[0]))]
        return replace(cls.of_columns(columns, names, labels, argument), is_numbered=is_numbered)

    @classmethod
    def of_columns(
        cls, columns: list[Column], names: list[str] | None, labels: list[str] | None, argument: str
    ) -> Self:
        values = np.column_stack([column.values for column in columns])
        features = cls(values, [column.categories for column in columns], names, labels)
        features._check(argument)
        return features._as_similarity() or features

    def _check(self, argument: str) -> None:
        for line, at in np.argwhere(np.isinf(self.values))[:1]:
            raise ArgumentError(
                f"{argument}: feature {self.name(at)} is infinite in line "
                f"{self.labels[line] if self.labels else line}; leave it empty instead"
            )
        for kind, names in (("line", self.labels), ("feature", self.names)):
            if names and len(set(names)) < len(names):
                twice = next(k for k, v in Axis(kind, 0, names).places().items() if v is None)
                raise ArgumentError(f"{argument} has the {kind} {twice!r} twice")

    def _as_similarity(self) -> Self | None:
        values, (n_lines, count) = self.values, self.values.shape
        if count != n_lines or n_lines < 3 or any(self.categories):
            return None
        is_named = self.labels is not None and self.names != [str(at) for at in range(count)]
        if self.labels and self.names and set(self.labels) == set(self.names):
            values = values[:, places_among(self.labels, self.names)]
        elif is_named:
            return None
        for half in (np.tri(count, k=-1, dtype=bool), ~np.tri(count, dtype=bool)):
            if not np.nan_to_num(values[half]).any():  # one triangle is enough
                values = np.where(half, values.T, values)
        values = np.where(np.isnan(values), values.T, values)
        if is_named or np.allclose(values, values.T, equal_nan=True):
            return replace(self, values=values, names=self.labels, is_similarity=True)
        return None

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
        about = {each.name: plain[each.name] for each in fields(cls)[1:]}
        return cls(values.reshape(-1, len(plain["categories"])), **about)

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
        names = list(map(str, axis.labels))
        return not self.is_numbered or bool((places_among(names, self.labels) >= 0).all())

    def take(self, lines: Ints) -> Floats:
        return np.where(lines[:, None] < 0, np.nan, self.values[lines].astype(float))

    def in_terms_of(self, earlier: "Features", argument: str) -> "Features":
        """With the `earlier` table's features, in its order. Its categories keep their places."""
        count = len(earlier.categories)
        order: Ints = np.arange(count)
        if self.names and earlier.names:
            order = places_among(earlier.names, self.names)
            # A similarity may have had more lines than the matrix, which the model has not used.
            for at in np.flatnonzero((order < 0) & (not earlier.is_similarity or max(order) < 0))[
                :1
            ]:
                raise ArgumentError(f"{argument} lacks the feature {earlier.name(at)}")
        elif len(self.categories) != count and not (
            earlier.is_similarity and len(self.categories) > count
        ):
            raise ArgumentError(
                f"{argument} has {len(self.categories):,} features, but the run had {count:,}"
            )
        values, categories = self.values[:, order].astype(float), list(earlier.categories)
        values[:, order < 0] = np.nan
        for at, (own, known) in enumerate(zip(order, earlier.categories, strict=True)):
            texts, given = self.categories[own], ~np.isnan(values[:, at])
            if known is None and texts:
                raise ArgumentError(
                    f"{argument}: feature {earlier.name(at)} was a number, and now holds text"
                )
            if known is not None:
                cells = [texts[int(x)] if texts else as_text(x) for x in values[given, at]]
                unknown = (cells[i] for i in np.flatnonzero(places_among(cells, known) < 0))
                categories[at] = more = known + list(dict.fromkeys(unknown))
                values[given, at] = np.where(
                    (places := places_among(cells, known)) < 0, places_among(cells, more), places
                )
        return Features(values, categories, earlier.names, self.labels)

    def name(self, at: int) -> str:
        return repr(self.names[at]) if self.names else str(at)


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
